"""What a report says, and the files beside it."""

import itertools
import json
import re
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from reports import change_summary, charts_of, opening
from support import ROOT, SMALL_FEEDER, write_scenario

import voltvar
from voltvar.analysis.reduction import Extremes, one_per_cell, side_by_side, thin
from voltvar.analysis.tables import gini
from voltvar.recording.traces import Traces


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    path = write_scenario(folder, ders__penetration=3.2)
    return path, folder / "out", voltvar.compare(path, folder / "out", yardstick=True, jobs=1)


@pytest.fixture
def page_only(monkeypatch):
    """Leaves out the figures' files, which take nearly all of the time."""
    monkeypatch.setattr("voltvar.analysis.page.save", lambda *_: None)


@pytest.fixture
def copy_of(compared, tmp_path, page_only):
    return lambda label: shutil.copytree(compared[1] / label, tmp_path / label)


def test_compare_reports_everything_and_skips_what_is_done(compared, page_only):
    path, out, results = compared
    table = pd.read_csv(out / "headline.csv", index_col="run")
    assert list(table.index) == ["incremental-0.05", "incremental-0.2", "droop", "droop-5s", "none"]
    assert table.reactive_kvarh.tolist() == pytest.approx(
        [r.summary["reactive_kvarh"] for r in results[:5]]
    )
    assert table.q_squared_over_yardstick.iloc[0] > table.q_squared_over_yardstick.iloc[1] > 1
    page = (out / "report.html").read_text()
    assert 'id="claims"' in page
    charts = charts_of(out)
    assert {"envelope", "network", "profile", "loading", "curves", "energy"} <= charts.keys()
    assert "day_by_hour" not in charts
    for name in charts:
        assert len(pd.read_csv(out / "figures" / f"{name}.csv"))
        assert (out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    said, again = [], shutil.copytree(out, out.with_name("again"))
    voltvar.compare(path, again, strategies=["none"], announce=said.append)
    assert said == ["none: complete and unchanged"]
    path.with_name("small.dss").write_text(SMALL_FEEDER.replace("kw=14", "kw=15"))
    with pytest.raises(voltvar.InputError, match="--overwrite"):
        voltvar.compare(path, again, strategies=["none"])
    path.with_name("small.dss").write_text(SMALL_FEEDER)


def test_the_answer_names_the_worst_place_and_time(copy_of):
    folder = copy_of("none")
    voltages = voltvar.Result(folder).trace("voltages")
    text = opening(voltvar.report([folder]))
    assert text.startswith("The voltage limits did not hold")
    v_pu, node = voltages.max().max(), voltages.max().idxmax()
    assert f"{v_pu:.4f} pu ({v_pu * 400 / 3**0.5:.1f} V), at node {node} at 1" in text
    assert "knew the day" not in text  # no forecast was used
    assert not {"energy", "curves", "gains", "node_reactive"} & charts_of(folder).keys()


def test_a_forecast_that_knew_the_day_is_owned_up_to(compared, copy_of):
    assert "The forecast knew the day" in opening(compared[1] / "report.html")
    folder = copy_of("incremental-0.05")
    assert "The forecast knew the day" in opening(voltvar.report([folder]))
    change_summary(folder, forecast="history")
    assert "knew the day" not in opening(voltvar.report([folder]))


CLEAN = {"violation_fraction": 0, "worst_hour_violation_fraction": 0, "trips": 0, "loading": None}


@pytest.mark.parametrize(
    ("changes", "tone", "words"),
    [
        ({}, "good", "held at every step."),
        ({"violation_fraction": 0.2, "worst_hour_violation_fraction": 0.05}, "good", "risk of 5 %"),
        ({"violation_fraction": 0.01, "worst_hour_violation_fraction": 0.051}, "bad", "not hold"),
        ({"trips": 3}, "mixed", "but DERs tripped 3 times"),
        ({"oscillating_steps": 10}, "bad", "would oscillate at 10 % of the steps"),
        ({"unsettled_steps": 1}, "bad", "no equilibrium"),
        ({"status": "failed", "cause": "a peer left."}, "bad", "a peer left."),
        ({"v_min_pu": None, "v_max_pu": None}, "bad", "No voltage was judged"),
        ({"warnings": ["pva ignores its limit."]}, "good", "Warning: pva ignores its limit."),
    ],
)
def test_the_verdict(copy_of, monkeypatch, changes, tone, words):
    monkeypatch.setattr("voltvar.analysis.report._plots", lambda *_: {})
    folder = copy_of("incremental-0.05")
    change_summary(folder, **CLEAN | changes)
    page = voltvar.report([folder])
    assert words in opening(page)
    assert f'id="answer" class="{tone}"' in page.read_text()


def test_a_loop_that_swings_is_not_passed(scenario, tmp_path, page_only):
    for response, swings in ((0, True), (5, False)):
        changes = {"control__law": "droop", "control__response_time": response}
        path = scenario(
            ders__penetration=12, profiles__pv=0.1, protection__enabled=False, **changes
        )
        page = voltvar.report([voltvar.run(path, tmp_path / str(response), engine="direct").folder])
        assert ("swung from step to step" in opening(page)) == swings
        assert ("oscillation" in charts_of(page.parent)) == swings


def test_a_swing_is_found_at_any_step_and_noise_is_not_one():
    noise = np.random.default_rng(0).normal(1, 0.005, (100_000, 2))
    trace = pd.DataFrame(noise, 5.0 * np.arange(len(noise)), ["v_min_pu", "v_max_pu"])
    assert not Extremes([trace], (0, 5e5), (0.95, 1.05), 10).oscillates
    trace.iloc[500:550, 1] = 1 + 0.002 * (np.arange(50) % 2)
    assert Extremes([trace.iloc[:525], trace.iloc[525:]], (0, 5e5), (0.95, 1.05), 10).oscillates


def test_a_comparison_names_the_cheapest_that_holds(compared):
    table = pd.read_csv(compared[1] / "headline.csv", index_col="run")
    holding = table[(table.worst_hour_violation_fraction <= 0.05) & (table.trips == 0)]
    assert 0 < len(holding) < len(table)
    assert f"was {holding.reactive_kvarh.idxmin()}." in opening(compared[1] / "report.html")


@pytest.mark.parametrize(
    "change",
    [{}, {"time__start": "02:00"}, {"time__duration": "5s"}, {"seed": 1}, {"profiles__pv": 0}],
)
def test_only_like_runs_are_ranked(compared, scenario, tmp_path, monkeypatch, change):
    monkeypatch.setattr("voltvar.analysis.report._plots", lambda *_: {})
    path = scenario(ders__penetration=3.2, design__epsilon=0.2, **change)
    other = {"feeder.path": str(compared[0].with_name("small.dss"))}
    folders = [compared[1] / "incremental-0.05", tmp_path / "other"]
    voltvar.run(path, folders[1], engine="direct", overrides=other)
    page = voltvar.report(folders, tmp_path / "report")
    assert ('id="claims"' in page.read_text()) == (not change)
    assert ("not ranked" in opening(page)) == bool(change)


def test_a_result_of_the_first_release_gives_a_report(tmp_path, page_only):
    stored = ROOT / "tests/stored/format-1"
    text = opening(voltvar.report([stored], tmp_path))
    assert text.startswith("The voltage limits held at every step")
    assert "1.0304 pu" in text and "The forecast knew the day" in text
    dots = charts_of(tmp_path)["network"]["panels"][0]["series"]
    assert max(max(s["values"]) for s in dots if s["name"]) == pytest.approx(1.0304, abs=1e-4)


def test_the_report_of_a_hosting_capacity(scenario, tmp_path, page_only):
    changes = {"capacity__placements": 3, "capacity__levels": 3, "capacity__strategies": ["none"]}
    path = scenario(ders__penetration=0.2, time__start="12:00", time__duration="1h", **changes)
    result = voltvar.capacity(path, tmp_path / "out", jobs=1)
    assert opening(voltvar.report([result.folder])).startswith(result.summary["verdict"][0])
    charts = charts_of(result.folder)
    (hosting,) = charts["capacity"]["panels"][0]["series"]
    assert hosting["x"][1:] == pytest.approx(sorted(result.table("capacity").capacity_kw))
    dots = charts["penetration_v_max_pu"]["panels"][0]["series"][1:]
    assert max(s["y"].max() for s in dots) == pytest.approx(result.table("levels").v_max_pu.max())
    with pytest.raises(voltvar.InputError, match="Report on it alone"):
        voltvar.report([result.folder, result.folder])


def test_mistyped_names_are_errors(compared):
    result = compared[2][0]
    with pytest.raises(voltvar.InputError, match="Did you mean 'voltages'"):
        result.trace("voltage")
    with pytest.raises(voltvar.InputError, match=r"Did you mean 'v_max_pu'"):
        result.trace("extremes", ["vmax_pu"])
    with pytest.raises(voltvar.InputError, match="Did you mean 'gains'"):
        result.table("gain")


def test_a_long_run_keeps_its_peaks_in_a_small_file_and_little_memory(copy_of):
    folder, steps = copy_of("none"), 366 * 8640 - 4680
    scenario = (folder / "scenario.toml").read_text().replace("\nstep = 0.1", "\nstep = 10.0")
    (folder / "scenario.toml").write_text(scenario)
    change_summary(folder, steps=steps, date="2024-01-01")
    shutil.rmtree(folder / "traces/extremes")
    traces, rng = (
        Traces(folder / "traces", {"extremes": ["v_min_pu", "v_max_pu"]}),
        np.random.default_rng(0),
    )
    for rows in np.array_split(np.arange(steps), 32):
        time_s = 46795 + 10.0 * rows
        low, high = rng.uniform([0.97, 1.02], [0.98, 1.03], (len(rows), 2)).T
        traces.add("extremes", time_s, low, np.where(time_s == 200 * 86400 + 36005, 1.09, high))
    traces.close()
    tracemalloc.start()
    page = voltvar.report([folder])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert page.stat().st_size < 6e6
    assert peak_bytes < 16 * steps + 20e6  # far less than the trace beside the page
    charts = charts_of(folder)
    highest = charts["envelope"]["panels"][0]["series"][0]
    assert highest["x"][highest["y"].argmax()] == 200 * 86400 + 36005
    cells = charts["day_by_hour"]["panels"][0]["series"][0]["values"].reshape(24, -1)
    assert np.argwhere(cells > 1.05).tolist() == [[10, 200]]


@pytest.mark.parametrize("seed", range(8))
def test_reductions_do_not_depend_on_how_a_trace_is_cut(seed):
    rng = np.random.default_rng(seed)
    walk = 1.04 + np.cumsum(rng.normal(0, 0.003, 3000)) % 0.03
    trace = pd.DataFrame({"v_min_pu": walk - 0.06, "v_max_pu": walk}, 5.0 * np.arange(3000))
    trace = trace.astype("f4")
    trace.iloc[100:170] = np.nan

    def cut():
        edges = np.unique(np.r_[0, rng.integers(1, 3000, 90), 3000])
        return [trace.iloc[a:b] for a, b in itertools.pairwise(edges)]

    line = thin(cut(), (0, 15000), 50)["v_max_pu"]
    assert len(line) <= 102
    for pick in ("min", "max"):
        wanted = trace.v_max_pu.groupby(trace.index // 300).agg(pick)
        np.testing.assert_array_equal(line.groupby(line.index // 300).agg(pick), wanted)
    found = Extremes(cut(), (0, 14995), (0.95, 1.05), 50)
    flags = "".join("x" if bad else " " for bad in trace.v_max_pu > np.float32(1.05))
    assert sorted(found.violation_steps.elements()) == sorted(map(len, flags.split()))
    np.testing.assert_array_equal(
        found.hourly[1, :5], trace.v_max_pu.groupby(trace.index // 3600).max()
    )
    median = found.distributions[1].quantiles(np.array([0.5]))[0]
    assert median == pytest.approx(trace.v_max_pu.median(), abs=5e-5)
    pairs = list(side_by_side(cut(), cut()))
    assert all(a.index.equals(b.index) for a, b in pairs) and sum(len(a) for a, _ in pairs) == 3000
    x, y, worst = rng.random((3, 5000))
    kept = one_per_cell(x, y, worst, 300)
    assert 50 < len(kept) <= 300 and kept[-1] == worst.argmax()


def test_hostile_names_stay_text(scenario, tmp_path):
    bus, name = "=$x$<script>_'a b", '=<script>alert("$1$")</script>'
    feeder = SMALL_FEEDER.replace("=c.2", f'="{bus}.2"')
    path = scenario(feeder=feeder, name=name, output__report=True)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    page = (result.folder / "report.html").read_text()
    assert "<script>alert" not in page and "<script>_" not in page and "&lt;script&gt;alert" in page
    assert result.table("ders").bus.tolist() == ["a", "b", bus]
    assert f"{bus}.2" in result.trace("voltages")
    for file in result.folder.rglob("*.csv"):
        assert not re.search(r'(^|,)"?=', file.read_text(), re.MULTILINE), file
    (runner,) = voltvar.write_runner(path, overrides={"federation.placement": "process"})
    assert not any("<" in entry["exec"] for entry in json.loads(runner.read_text())["federates"])


def test_gini():
    assert gini(np.ones(5)) == 0 and gini(np.array([0, 0, 0, 8.0])) == 0.75
