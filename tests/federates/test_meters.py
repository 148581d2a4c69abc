"""The meter federate, with real HELICS and real processes."""

import json
import sys

import numpy as np
import pytest
from support import (
    ROOT,
    VOLTVAR,
    free_port,
    largest_gap,
    process_of,
    started,
    summary_of,
    wait_for,
)

import voltvar

# Ten designs in 20 s from 12:59:50, each after the readings of a period or two.
QUICK = {
    "time": {"start": "12:59:50", "duration": "20s"},
    "design": {"period": "2s", "lead": "500ms", "samples": 40, "feedback": "meters"},
    "forecast__period": "2s",
    "meters": {"period": "1s", "error_pu": 0.001, "max_age": "3s"},
    "uncertainty": {"source_pu": 0.01, "sensing_pu": 0.004, "impedance": 0.1, "world": 1},
    "protection__enabled": False,
}
START_S = 46790


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "keys",
    [
        {"meters__delay": "1500ms"},  # readings arrive in the very step in which a design begins
        {"meters__period": "100ms", "federation__placement": "fleet", "control__law": "band"},
        {"meters__delay": "3s", "federation__on_design_loss": "continue", "meters__share": 0.7},
    ],
)
def test_helics_gives_the_direct_readings_and_gains(scenario, tmp_path, keys):
    path = scenario(**QUICK, **keys)
    helics, direct = (voltvar.run(path, tmp_path / e, engine=e) for e in ("helics", "direct"))
    assert largest_gap(helics, direct, "readings") < 1e-6
    assert largest_gap(helics, direct) < 1e-6
    ours, theirs = helics.table("feedback"), direct.table("feedback")
    assert ours.basis.iloc[[0, -1]].tolist() == ["uncertainty", "meters"]
    assert ours[["basis", "meters", "age_s"]].equals(theirs[["basis", "meters", "age_s"]])
    assert ours.correction_pu.to_numpy() == pytest.approx(theirs.correction_pu, abs=1e-6)
    assert abs(ours.correction_pu.iloc[-1]) > 5e-4


@pytest.mark.slow
def test_somebody_elses_meters_are_heard_until_they_stop(scenario, tmp_path):
    def message(second, **v_pu):
        span = {"start_s": START_S + second - 1, "end_s": START_S + second}
        return second, {"intervals": [span | {"v_pu": {"A.1": 1.04, "a.2": 1.04} | v_pu}]}

    # No run has these voltages, so they can only have come through the message.
    messages = [message(1), message(2, **{"b.1": 239.0, "x.1": 1.0, "b.2": None}), (3, [1.04])]
    with free_port() as port:
        peer = [sys.executable, ROOT / "tests" / "peer.py", port, "meters", ""]
        with started(*peer, json.dumps(messages)):
            keys = {"federation__external": ["meters"], "federation__port": port}
            result = voltvar.run(scenario(**QUICK, **keys), tmp_path / "out")
    assert result.trace("readings")["a.1"].to_dict() == pytest.approx(
        {START_S: 1.04, START_S + 1: 1.04}
    )
    feedback = result.table("feedback")
    assert feedback.basis.tolist() == ["uncertainty"] + ["meters"] * 4 + ["uncertainty"] * 5
    assert feedback.left_out[2] == "b.1 x.1" and feedback.meters[2] == 2
    said = " ".join(result.summary["warnings"])
    for words in ("'b.1'", "'x.1'", "readings stopped", "A message of the meters was left out"):
        assert words in said
    assert result.table("events").query("event == 'refused'").name.tolist() == ["meters"]


@pytest.mark.slow
def test_the_designs_go_on_when_the_meters_are_killed(scenario, tmp_path):
    keys = {"time__wall_clock": True, "federation__on_design_loss": "continue"}
    out = tmp_path / "out"
    with started(*VOLTVAR, "run", scenario(**QUICK, **keys), "--out", out) as run:
        wait_for(lambda: ",meters," in (out / "feedback.csv").read_text().partition("\n")[2])
        process_of(out, "meters").kill()
        output = run.communicate(timeout=90)[0]
    assert run.returncode == 0, output
    result = voltvar.Result(out)
    assert summary_of(out)["steps"] == 200
    assert result.table("events").query("event == 'lost'").name.tolist() == ["meters"]
    assert result.table("feedback").basis.iloc[-1] == "uncertainty"


def test_a_runner_has_the_meters_only_if_the_scenario_does(scenario, tmp_path):
    def names(**keys):
        voltvar.write_runner(scenario(**keys), tmp_path / "runner.json")
        return [f["name"] for f in json.loads((tmp_path / "runner.json").read_text())["federates"]]

    assert names() == ["broker", "grid", "forecast", "optimizer"]
    assert np.setdiff1d(names(design__feedback="meters"), names()).tolist() == ["meters"]
    assert "meters" in names(meters__share=0.5, control__law="droop")
    assert "meters" not in names(meters__share=0.5, federation__external=["meters"])
