"""A run's figures, against recounts and against plain OpenDSS."""

import datetime

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from scipy.stats import norm
from support import SMALL_FEEDER, study_of

import voltvar
from voltvar.clock import Timeline
from voltvar.recording.compliance import Compliance
from voltvar.recording.metrics import VoltageTally
from voltvar.recording.risk import HourlyRisk
from voltvar.recording.scores import crps
from voltvar.recording.summary import HourAtRisk
from voltvar.simulation import recorder
from voltvar.simulation.screening.voltages import write_uncontrolled


def test_metrics_equal_a_recount_of_the_full_traces(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_BLOCK_VALUES", 1)  # so that streaks cross blocks
    path = scenario(
        control={"law": "droop", "response_time": "5s"},
        profiles__cloud_cover=0.3,
        time={"start": "12:57", "duration": "8min"},
        ders__penetration=6,
        protection={"sustained_time": "20s", "reconnect_time": "9s"},
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    summary, ders, totals = (
        result.summary,
        result.trace("ders"),
        result.trace("feeder").astype(float),
    )
    v = result.trace("voltages").drop(columns=["head.1", "head.2", "head.3"])
    bad, hours = ((v > 1.05) | (v < 0.95)).any(axis=1), 0.1 / 3600
    q = ders.filter(like="q_kvar").to_numpy(float)
    off = ders.filter(regex=r"p_kw:pv.\.2").to_numpy() == 0
    load_kw = totals.filter(like="load_kw").sum(axis=1)
    expected = {
        "violation_fraction": bad.mean(),
        "worst_node_violation_fraction": (v > 1.05).groupby(v.index // 1800).mean().max(axis=None),
        "longest_violation_s": bad.groupby((~bad).cumsum()).sum().max() / 10,
        "trips": (np.diff(off.astype(int), axis=0) == 1).sum(),
        "reactive_kvarh": np.abs(q).sum() * hours,
        "q_squared_kvar2h": (q**2).sum() * hours,
        "curtailed_kwh": (totals.filter(like="pv_kw").sum(axis=1) - totals.der_kw).sum() * hours,
        "loss_kwh": (totals.source_kw + totals.der_kw - load_kw).sum() * hours,
    }
    assert min(expected.values()) > 0
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def plain_opendss(text):
    dss = opendssdirect.dss
    for line in text.splitlines():
        dss.Text.Command(line)
    dss.Text.Command("Set tolerance=1e-9")
    dss.Solution.Solve()
    return dss


def test_loading_unbalance_and_reverse_power_are_opendss_own(scenario, tmp_path):
    model = SMALL_FEEDER.replace(
        "Set VoltageBases=[0.4]",
        "Edit Line.one normamps=50\n"
        "New Transformer.t buses=[b t] conns=[delta wye] kvs=[0.4 0.4] kvas=[30 30] xhl=4\n"
        "New Load.t bus1=t.1 phases=1 kv=0.23 kw=9 vminpu=0.7\n"
        "Set VoltageBases=[0.4]",
    )
    (tmp_path / "ders.csv").write_text("bus,kva\na,120\n")
    path = scenario(
        feeder=model,
        ders={"table": "ders.csv"},
        control__law="none",
        profiles={"pv": 1, "load": 1},
        time={"start": "12:00", "duration": "2s"},
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    dss = plain_opendss(model + "New Generator.g bus1=a kv=0.4 kw=120 pf=1")

    branches = result.table("branches").set_index("name")
    names = [name.lower() for name in dss.PDElements.AllNames()]
    expected = dict(zip(names, np.array(dss.PDElements.AllPctNorm()) / 100, strict=True))
    assert branches.max_loading.to_dict() == pytest.approx(expected, rel=1e-4)
    assert set(branches.index[branches.default_rating]) == {"line.two", "line.spur"}
    loading = result.summary["loading"]
    assert (loading["element"], loading["overload_fraction"]) == ("line.one", 1)

    for bus, unbalance in result.table("unbalance").set_index("bus").max_unbalance.items():
        dss.Circuit.SetActiveBus(bus)
        _, positive, negative = dss.Bus.SeqVoltages()
        assert unbalance == pytest.approx(negative / positive, rel=1e-3)
    assert result.summary["unbalance"]["bus"] == "t"
    export_kw = dss.Circuit.TotalPower()[0]
    assert result.summary["reverse_power"].pop("bus") == "head"
    assert result.summary["reverse_power"] == pytest.approx(
        {"max_kw": export_kw, "kwh": export_kw / 1800, "fraction": 1, "time_s": 43200}, rel=1e-4
    )
    assert result.network["buses"]["c"]["distance"] == pytest.approx(0.27)


def in_random_blocks(rng, count):
    return np.split(np.arange(count), np.unique(rng.integers(1, count, 40)))


@pytest.mark.parametrize("step_s", [60, 900])
def test_risks_and_standards_equal_a_recount_in_pandas(scenario, step_s):
    """Nine days over a month's end, from inside a 10-minute window, in blocks of any length."""
    study, rng = study_of(scenario()), np.random.default_rng(step_s)
    feeder, start_s, count = study.feeder, 3 * step_s, 9 * 86400 // step_s
    time = study.scenario.time.model_copy(
        update={"start": start_s, "step": step_s, "duration": count * step_s}
    )
    settings, at = (
        study.scenario.model_copy(update={"time": time}),
        np.flatnonzero(feeder.topology.judged),
    )
    time_s = start_s + step_s * np.arange(count, dtype=float)
    swing = np.sin(time_s / 86400 * 2 * np.pi)[:, None] * rng.uniform(0.02, 0.095, len(at))
    v_pu = 1.005 + swing + 0.004 * rng.standard_normal(swing.shape)
    tally = VoltageTally(feeder, settings, datetime.date(2024, 2, 25))
    standards = Compliance(feeder, [], settings.timeline)
    for rows in in_random_blocks(rng, count):
        tally.add(time_s[rows], v_pu[rows] + 0.01, at)
        standards.add_voltages(time_s[rows], v_pu[rows], at)
    tally.intervals.close()

    stamps = pd.Timestamp("2024-02-25") + pd.to_timedelta(time_s, unit="s")
    v = pd.DataFrame(v_pu, stamps, [feeder.network.points[i].name for i in at])
    outside = pd.concat({"under": v + 0.01 < 0.95, "over": v + 0.01 > 1.05}, axis=1)
    hourly, found = outside.groupby([stamps.month, stamps.hour]).mean(), tally.summary()
    worst = found.worst_hour
    assert found.worst_hour_violation_fraction == hourly.max(axis=None)
    cell = hourly.loc[(worst.month, worst.hour), (worst.side, worst.node)]
    assert cell == hourly.max(axis=None)
    assert (found.v_max_node, found.v_max_time_s) == (
        v.max().idxmax(),
        time_s[v_pu.max(1).argmax()],
    )
    intervals = pd.DataFrame(tally.intervals.take())
    by_interval = outside.resample("30min").mean().max(axis=1)
    assert intervals.worst_node_violation_fraction.to_list() == by_interval.to_list()

    means = v.resample("10min").mean().iloc[1:-1] if step_s < 600 else v
    verdicts = standards.summary()
    assert verdicts.windows == len(means)
    for name, low, high in (("ansi_a", 0.95, 1.05), ("ansi_b", 110 / 120, 127 / 120)):
        shares, verdict = ((means < low) | (means > high)).mean(), getattr(verdicts, name)
        assert (verdict.met, verdict.fraction) == (False, pytest.approx(shares.max()))
        assert verdict.v_pu == pytest.approx(means[verdict.node].max())
    assert verdicts.en50160.met == (means.max(axis=None) <= 1.1)


@pytest.mark.parametrize(
    ("low_means", "level_pu", "met"), [(50, 0.89, 1), (51, 0.89, 0), (1, 0.84, 0)]
)
def test_en_50160_allows_5_percent_of_each_week(scenario, low_means, level_pu, met):
    feeder, time_s = study_of(scenario()).feeder, 600.0 * np.arange(2 * 1008 + 3)
    v_pu = np.ones((len(time_s), len(feeder.network.points)))
    v_pu[1100 : 1100 + low_means, -1] = v_pu[-2:, -2] = level_pu
    standards = Compliance(feeder, [], Timeline(0, 600, len(time_s)))
    standards.add_voltages(time_s, v_pu, np.arange(len(feeder.network.points)))
    assert standards.summary().en50160.met == met


def test_the_worst_hour_is_a_share_of_that_hour_in_that_month():
    risk, time_s = HourlyRisk(["a", "b"], datetime.date(2023, 1, 30)), 900.0 * np.arange(96 * 12)
    over = np.zeros((len(time_s), 2), dtype=bool)
    over[13 * 4, 1] = True  # 1 of January's 8 quarters at 13:00
    over[[96 * day + 12 * 4 for day in (3, 4, 5, 6)], 0] = True  # 4 of February's 40 at 12:00
    risk.add(time_s, over)
    assert risk.worst() == (1 / 8, HourAtRisk(node="b", side="over", hour=13, month=1))
    assert "other_side_fraction" not in risk.worst()[1].as_json()


def test_crps_is_the_closed_form_for_a_gaussian():
    z = np.array([-1.5, 0.2, 3])
    closed = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi)
    members = 10 + 2 * norm.ppf((np.arange(4000) + 0.5) / 4000)
    assert crps(members[::-1], 10 + 2 * z) == pytest.approx(2 * closed.mean(), rel=1e-3)


def test_the_contrast_is_a_run_without_control_or_protection(scenario, tmp_path):
    changes = {
        "profiles__cloud_cover": 0.4,
        "switching": [{"time": "13:00", "open": ["two"]}],
        "control__law": "none",
        "protection__enabled": False,
    }
    result = voltvar.run(scenario(**changes), tmp_path / "out", engine="direct")
    write_uncontrolled(study_of(scenario(**changes | {"control__law": "band"})), tmp_path / "out")
    contrast = result.table("uncontrolled").set_index("time_s")
    whole_seconds = np.arange(46795.0, 46805)  # when the run takes up new profiles
    assert contrast.loc[whole_seconds].to_numpy() == pytest.approx(
        result.trace("extremes").loc[whole_seconds].to_numpy(), abs=1e-5
    )
