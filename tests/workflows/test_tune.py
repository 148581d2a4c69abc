"""`tune`, against a search by brute force and ordinary runs."""

import copy
import itertools
import json

import numpy as np
import pytest
from support import SMALL_FEEDER, study_of, write_scenario

import voltvar
from voltvar.closed_loop.ac import Settler
from voltvar.control.codes import PRESETS, range_problems
from voltvar.control.curves import Curve
from voltvar.control.fleet import Fleet
from voltvar.workflows import jobs

DAY = {
    "time": {"duration": "1d"},
    "ders__penetration": 3.2,
    "tune__step": "15min",
    "tune__proof_days": 0,
}
TIE = "New Line.tie bus1=head bus2=b linecode=wire length=0.1 units=km\nSet Volt"


class InProcess(jobs.LocalPool):
    """Saves starting a Python for each test."""

    def outcomes(self, job, arguments, started):
        return ((index, job(*given)) for index, given in enumerate(arguments))


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    monkeypatch.setattr(jobs, "LocalPool", InProcess)


def tuned(folder, **changes):
    return voltvar.tune(write_scenario(folder, **copy.deepcopy(DAY | changes)), folder / "out")


def curves_of(result):
    configs = study_of(result.folder / "scenario.toml").inverters
    return {config.name: config.curve for config in configs}


@pytest.mark.parametrize("protected", [True, False])
def test_a_common_curve_is_within_two_percent_of_a_search_by_brute_force(tmp_path, protected):
    changes = {
        "tune__groups": "one",
        "tune__max_q_share": 0.44,
        "protection__enabled": protected,
        "design__epsilon": 0.25,
    }
    result = tuned(tmp_path, profiles__cloud_cover=0.3, **changes)
    study = study_of(result.folder / "runs" / "tuned" / "scenario.toml")
    feeder, settler, time_s = (
        study.feeder,
        Settler(study.feeder, study.profiles, study.scenario.feeder),
        np.arange(96) * 900.0,
    )

    def cost_kvarh(v3, width, absorb):
        curve = Curve((v3 - 0.08, v3 - 0.06, v3, v3 + width), (0, 0, 0, -absorb), 5)
        (block,) = settler.blocks(time_s, Fleet([c.with_curve(curve) for c in study.inverters]))
        v_pu = feeder.topology.judged_meter(block.volts).reshape(24, 4, -1)
        if (
            block.tripping.any()
            or max((v_pu > 1.05).mean(1).max(), (v_pu < 0.95).mean(1).max()) > 0.25
        ):
            return np.inf
        return (np.abs(block.q_kvar).sum() + 3 * (block.available_kw.sum() - block.p_kw.sum())) / 4

    best = np.inf
    for width, absorb in itertools.product((0.02, 0.025, 0.04), np.arange(0.44, 0.1, -0.03)):
        holds, fails = 0.95, 1.08  # a lower edge only adds vars, so the highest that holds is best
        for _ in range(12):
            middle = (holds + fails) / 2
            best = min(best, cost := cost_kvarh(middle, width, absorb))
            holds, fails = (middle, fails) if cost < np.inf else (holds, middle)
    assert result.summary["feasible"]
    assert 5 < best < np.inf
    assert result.summary["cost_kvarh"] == pytest.approx(best, rel=0.02)


def test_settings_for_each_der_are_legal_cheaper_and_verified(tmp_path):
    week = {"time__duration": "8d", "profiles__cloud_cover": 0.3, "tune__proof_days": 1}
    result = tuned(tmp_path, tune__loop_step="5s", **week)
    summary, strategies = result.summary, result.table("strategies").set_index("strategy")
    assert summary["feasible"]
    assert strategies.meets_limits.to_dict() == {
        "tuned": True,
        "common": True,
        "default": False,
        "none": False,
        "current": False,
    }
    assert (summary["recommended"], strategies["rank"]["tuned"]) == ("tuned", 1)
    assert (result.folder / "settings.csv").read_text() == (result.folder / "tuned.csv").read_text()
    assert strategies.cost_kvarh["tuned"] < 0.95 * strategies.cost_kvarh["common"]
    assert not any(map(range_problems, curves_of(result).values()))
    assert summary["stability"]["response_time_s"] > 5  # the code's own is too fast for 5 s steps

    days, found = result.table("days"), summary["verification"]
    assert days.reactive_kvarh.sum() == pytest.approx(summary["reactive_kvarh"], rel=1e-3)
    assert (found["design_days"], found["unseen_days"], found["confirmed"]) == (6, 2, False)
    assert found["risk_bound"] == pytest.approx(1 - 0.05**0.5)
    assert "too few days" in " ".join(summary["verdict"])
    (proof,) = summary["proof"]
    assert days.role[proof["day"]] == "unseen"
    assert voltvar.Result(result.folder / proof["folder"]).summary["steps"] == 86400 / 5

    # The folder runs as it is, wherever it is moved.
    moved = result.folder.rename(tmp_path / "moved")
    noon = {"time.start": "12:00", "time.duration": "10min", "protection.enabled": False}
    again = voltvar.run(moved / "scenario.toml", tmp_path / "run", engine="direct", overrides=noon)
    assert again.trace("extremes").v_max_pu.iloc[-1] < 1.05 < again.summary["v_max_pu"]


def test_a_day_that_the_design_did_not_see_can_fail_it(tmp_path):
    sun = np.clip(np.sin((np.arange(96) - 24) / 48 * np.pi), 0, 1)
    shares = np.outer([0.7, 0.7, 0.95, 0.7], sun).ravel()
    (tmp_path / "pv.csv").write_text("\n".join(map(str, [*shares, 0.0])))
    profile = {"pv": "pv.csv", "pv_step": "15min", "pv_unit": "pu", "load": 0.3}
    result = tuned(tmp_path, time__duration="4d", profiles=profile, tune__groups="one")
    summary = result.summary
    assert list(result.table("days").role) == ["design", "design", "redesign", "design"]
    assert summary["feasible"]
    assert summary["verification"]["holds"] is False
    assert not summary["verification"]["independent"]
    assert "no unseen day confirms" in " ".join(summary["verdict"])


def test_undervoltage_is_mended_by_injection_in_every_planned_topology(tmp_path):
    weak = {"feeder__source_pu": 0.98, "profiles": {"pv": 0.0, "load": 1.3}, "tune__groups": "one"}
    meshed = SMALL_FEEDER.replace("Set Volt", TIE)
    alone = tuned(tmp_path / "meshed", feeder=meshed, **weak)
    events = [{"time": "20:00", "open": "tie"}, {"time": "21:00", "close": "tie"}]
    switched = tuned(tmp_path / "switched", feeder=meshed, switching=events, **weak)
    assert alone.summary["reactive_kvarh"] < 0.5
    assert switched.summary["feasible"]
    assert switched.table("strategies").set_index("strategy").v_min_pu["none"] < 0.945
    assert switched.table("days").v_min_pu[0] == pytest.approx(0.95, abs=3e-4)
    assert "No day was kept" in " ".join(switched.summary["verdict"])


def test_what_cannot_be_met_is_placed_and_explained(tmp_path):
    result = tuned(tmp_path, ders__penetration=5, tune__groups="one", tune__max_q_share=0.1)
    failure = result.table("failures").iloc[0]
    assert result.summary["feasible"] is False
    assert 10 <= failure.hour <= 14
    assert failure.value > failure.allowed == 1.05
    assert "tune.max_q_share" in failure.cause
    assert failure.element in result.summary["verdict"][1]
    assert all(curve.q_share[3] == -0.1 for curve in curves_of(result).values())
    assert "not ranked, as it asks for more vars" in " ".join(result.summary["verdict"])
    new, old = result.table("strategies").set_index("strategy").v_max_pu[["tuned", "current"]]
    assert new < old
    assert all(f"to {v_pu:.4f} pu" in result.summary["verdict"][3] for v_pu in (new, old))


def test_volt_watt_is_used_only_where_vars_cannot_do_it_and_within_its_cap(tmp_path):
    high = {"ders__penetration": 4, "limits__v_max_pu": 1.07, "protection__enabled": False}
    assert not tuned(tmp_path / "vars", **high).summary["volt_watt"]
    high |= {"tune__max_q_share": 0.05}
    assert not tuned(tmp_path / "off", tune__volt_watt=False, **high).summary["feasible"]

    def shares(cap):
        result = tuned(tmp_path / str(cap), tune__max_curtailment=cap, **high)
        assert result.summary["feasible"]
        assert not any(map(range_problems, curves_of(result).values()))
        ders = voltvar.Result(result.folder / "runs" / "tuned").table("ders")
        return (ders.curtailed_kwh / ders.available_kwh).max()

    cap = round(0.85 * shares(1.0), 3)
    assert 0.01 < shares(cap) <= cap


def test_ders_that_are_not_ours_stay_and_a_column_groups_the_rest(tmp_path):
    rows = ["name,bus,kva,law,preset,street", "old,a,10,none,,", "coded,a,10,,hawaii-14h,"]
    rows += ["one,a,35,,,North", "two,b,35,,,north", "three,b,50,,,South", "theirs,c.2,6,,,South"]
    (tmp_path / "ders.csv").write_text("\n".join(rows))
    now = {"control__law": "curve", "curve__power_factor": -0.98, "tune__fixed": "theirs"}
    result = tuned(tmp_path, ders={"table": "ders.csv"}, tune__groups="street", **now)
    curves = curves_of(result)
    assert result.summary["feasible"]
    assert (result.summary["tuned_ders"], result.summary["fixed_ders"]) == (3, 3)
    assert curves["one"] == curves["two"] != curves["three"]
    assert curves["coded"].v_pu == PRESETS["hawaii-14h"].curve.v_pu
    assert (curves["theirs"].power_factor, curves["one"].power_factor) == (-0.98, None)
    for strategy in ("tuned", "none"):
        used = voltvar.Result(result.folder / "runs" / strategy).table("ders").set_index("name")
        assert used.reactive_kvarh["old"] == 0 < used.reactive_kvarh["theirs"]


def test_loading_and_unbalance_can_be_limits_and_losses_a_cost(tmp_path):
    rated = SMALL_FEEDER.replace("length=0.1 ", "length=0.1 normamps=60 ")
    evening = {"feeder": rated, "profiles": {"pv": 0.0, "load": 1.0}, "time__duration": "1h"}

    def run(name, **keys):
        result = tuned(tmp_path / name, **evening, **keys)
        assert result.summary["feasible"]
        return voltvar.Result(result.folder / "runs" / "tuned").summary

    free = run("free")
    loading, unbalance = 0.97 * free["loading"]["stated"]["max"], 0.95 * free["unbalance"]["max"]
    assert run("loading", tune__max_loading=loading)["loading"]["stated"]["max"] == pytest.approx(
        0.999 * loading, rel=1e-3
    )
    assert run("unbalance", tune__max_unbalance=unbalance)["unbalance"]["max"] == pytest.approx(
        0.985 * unbalance, rel=0.015
    )
    assert run("losses", tune__loss_price=200)["loss_kwh"] < 0.95 * free["loss_kwh"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tune__groups": "eahc"}, "Did you mean 'each'"),
        ({"tune__fixed": "pvz"}, "no DER 'pvz'"),
        ({"tune__fixed": "pva"}, "no fixed curve"),
        ({"tune__fixed": ["pva", "pvb", "pvc"], "control__law": "none"}, "no DER is left"),
        ({"tune__step": "7min"}, "divide an hour"),
        ({"tune__step": "1s", "time__duration": "300d"}, "too many"),
    ],
)
def test_bad_input_is_refused_before_the_folder_is_made(tmp_path, changes, words):
    with pytest.raises(voltvar.InputError, match=words):
        tuned(tmp_path, **changes)
    assert not (tmp_path / "out").exists()


def test_an_earlier_result_is_kept_unless_it_is_to_be_replaced(scenario, tmp_path):
    path, out = scenario(tune__groups="one"), tmp_path / "out"
    first = voltvar.tune(path, out).summary
    assert (first["feasible"], first["proof"][0]["trips"]) == (True, 0)
    with pytest.raises(voltvar.InputError, match="--overwrite"):
        voltvar.tune(path, out)
    with pytest.raises(voltvar.InputError, match="holds the input"):
        voltvar.tune(out / "scenario.toml", out, overwrite=True)
    assert json.loads((out / "summary.json").read_text()) == first
