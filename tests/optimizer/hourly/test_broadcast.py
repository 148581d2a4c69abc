"""The gains message keeps its keys, and another party's is taken as it comes."""

import json

import pytest
from support import hour_problem

from voltvar.optimizer.hourly.broadcast import Broadcast
from voltvar.recording.folder import append_design
from voltvar.recording.tables import TABLES

GAINS = {"start_s": 0, "end_s": 3600, "eta": 0.5, "alpha": 1, "base_kva": 100}
ALWAYS = {
    *GAINS,
    *("low_pu", "high_pu", "status", "epsilon_met", "s", "x_norm", "epsilon", "predicted_risk"),
    *("unsolved_samples", "unsettled_samples", "calm", "delay_s", "source_pu", "sample_s"),
    "solve_s",
}
VERIFIED = {"verified_risk", "verified_bound", "corrections"}


@pytest.mark.parametrize(
    ("changes", "more"),
    [({}, set()), ({"design__solver": "sca"}, {"sca"}), ({"design__verify": True}, VERIFIED)],
)
def test_a_message_has_the_published_keys(scenario, changes, more):
    optimizer, forecast, _ = hour_problem(scenario(**changes), 12)
    design = optimizer.design(12 * 3600, forecast)
    assert json.loads(design.encode()).keys() == ALWAYS | more
    assert Broadcast.decode(design.encode()) == design


def test_gains_csv_has_a_column_for_each_figure_of_a_message():
    assert set(TABLES["gains"]) == (ALWAYS | VERIFIED | {"time_s"}) - {"start_s"}


@pytest.mark.parametrize(
    "report",
    [{}, {"status": 7, "s": "steep", "mine": [1], "sca": "none"}, {"sca": [{"s": 1, "x": 2}, 3]}],
)
def test_any_report_beside_good_gains_is_recorded(tmp_path, report):
    design = Broadcast.decode(json.dumps(GAINS | report))
    append_design(tmp_path, design)
    assert not design.report.doubtful
    row = (tmp_path / "gains.csv").read_text().splitlines()[1]
    assert row.startswith(f"0.0,0.5,1.0,{report.get('status', '')},,,3600.0,{report.get('s', '')},")
    if design.report.sca:
        assert (tmp_path / "sca.csv").read_text().splitlines()[1:] == ["0.0,,,,1,,,,"]
