"""Folders of `tune`, `capacity` and `export` that release 0.2 wrote, with paths made relative."""

import shutil

import pandas as pd
import pytest
from reports import change_summary, charts_of, opening
from support import ROOT, summary_of

import voltvar
from voltvar.optimizer.fixed.rows import GrownPlacement
from voltvar.recording.capacity import CAPACITY_TABLES, CapacitySummary
from voltvar.recording.folder import read_as
from voltvar.recording.tuning import TUNE_TABLES, TuneSummary
from voltvar.workflows.export import ExportSummary
from workflows.test_tune import in_process  # noqa: F401


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.analysis.page.save", lambda *_: None)  # the figures' files
    for name in ("tune", "capacity", "export"):
        shutil.copytree(ROOT / "tests/stored/release-0.2" / name, tmp_path / name)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "kind", "tables"),
    [
        ("tune", TuneSummary, TUNE_TABLES),
        ("capacity", CapacitySummary, CAPACITY_TABLES),
        ("export", ExportSummary, {}),
    ],
)
def test_the_types_have_the_stored_keys_and_derive_the_stored_values(stored, name, kind, tables):
    whole = summary_of(stored / name)
    inputs = summary_of(stored / name)
    if name == "tune":
        del inputs["verification"]["confirmed"], inputs["verification"]["days_needed"]
    if name == "capacity":
        del inputs["verdict"]
    typed = kind.model_validate(inputs)
    assert not typed.model_extra
    assert typed.as_json() == read_as(stored / name, kind).as_json() == whole
    for table, columns in tables.items():
        then = tuple(voltvar.Result(stored / name).table(table).columns)
        assert then == columns[: len(then)]  # later columns go at the end


@pytest.mark.parametrize(("name", "chart"), [("tune", "days"), ("capacity", "capacity")])
def test_they_have_a_report(stored, name, chart):
    page = voltvar.report([stored / name])
    assert opening(page).startswith(summary_of(stored / name)["verdict"][0])
    assert chart in charts_of(stored / name)


@pytest.mark.parametrize(
    ("feasible", "risk_bound", "trips", "tone"),
    [
        (True, 0.04, 0, "good"),
        (True, 0.06, 0, "mixed"),
        (True, 0.04, 1, "mixed"),
        (False, 0.04, 0, "bad"),
    ],
)
def test_the_colour_of_a_verdict_follows_the_evidence(stored, feasible, risk_bound, trips, tone):
    day = {"day": 0, "folder": "", "violation_fraction": 0, "v_max_pu": 1, "step_s": 1}
    summary = summary_of(stored / "tune") | {
        "feasible": feasible,
        "proof": [day | {"trips": trips}],
    }
    summary["verification"]["risk_bound"] = risk_bound
    assert TuneSummary.model_validate(summary).tone == tone


def points_in_force(path):
    """A SunSpec file's values, with the Volt/Var points where its VRef puts them."""
    values = pd.read_csv(path, index_col=["der", "model", "point"]).value
    points = values.index.get_level_values("point")
    values[points.str.endswith(".V")] += values[points == "Crv.VRef"].item() - 100
    return values[points != "Crv.VRef"]


def test_a_tuning_exports_the_same_settings(stored):
    paths = voltvar.export(stored / "tune", stored / "again", format="sunspec")
    assert len(paths) == 3
    for path in paths:
        then = points_in_force(stored / "export" / path.name)
        pd.testing.assert_series_equal(points_in_force(path), then, rtol=1e-6)
    assert summary_of(stored / "again") == summary_of(stored / "export")
    with pytest.raises(voltvar.InputError, match="`export` leaves no settings"):
        voltvar.export(stored / "export", stored / "twice", format="epri")


def test_a_settings_table_runs_to_the_same_voltages(stored):
    then = voltvar.Result(stored / "tune/runs/tuned")
    now = voltvar.run(then.folder / "scenario.toml", stored / "run", engine="direct")
    assert now.scenario["curve"]["settings"] == str(stored / "tune/settings.csv")
    pd.testing.assert_frame_equal(now.trace("extremes"), then.trace("extremes"), rtol=0, atol=1e-6)
    assert now.summary["reactive_kvarh"] == pytest.approx(then.summary["reactive_kvarh"], rel=1e-5)


def test_a_half_finished_capacity_of_other_code_is_started_again_only_if_asked(stored):
    out, said = stored / "capacity", []
    scenario = shutil.copy(out / "scenario.toml", stored / "tune/capacity.toml")
    then = {table: voltvar.Result(out).table(table) for table in CAPACITY_TABLES}
    first, second = sorted((out / "parts").iterdir())
    assert GrownPlacement.model_validate_json(first.read_text()).capacity.limit == "overvoltage"
    second.unlink()
    change_summary(out, status="failed", cause="Interrupted.")
    with pytest.raises(voltvar.InputError, match="no capacity to report on: Interrupted"):
        voltvar.report([out])
    with pytest.raises(voltvar.InputError, match="other settings, files or code"):
        voltvar.capacity(scenario, out)
    assert first.exists()
    now = voltvar.capacity(scenario, out, overwrite=True, announce=said.append)
    assert not said  # no part was taken up
    for table, rows in then.items():
        pd.testing.assert_frame_equal(now.table(table), rows, atol=1e-6)
