"""What `tune` recommends, against ordinary runs of the same settings."""

import numpy as np
import pandas as pd
import pytest
from support import SMALL_FEEDER, write_scenario

import voltvar
from voltvar.control.codes import PRESETS
from voltvar.recording import TuneSummary
from workflows.test_tune import DAY, curves_of, in_process, tuned  # noqa: F401

ONE = {"tune__groups": "one", "tune__step": "1h"}
REGULATED = SMALL_FEEDER.replace("Line.two bus1=a ", "Line.two bus1=r ").replace(
    "Set Volt",
    "New Transformer.reg buses=[a r] kvs=[0.4 0.4] kvas=[500 500] xhl=0.1 %loadloss=0.01\n"
    "New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=1.9245\nSet Volt",
)


def rerun(path, out, **keys):
    """An ordinary run of a scenario, settled at the hours that `tune` settled."""
    hourly = {"time.settled": True, "time.step": "1h", "time.loop_step": "1s"}
    return voltvar.run(path, out, engine="direct", overrides=hourly | keys)


def test_the_default_is_kept_if_it_holds_and_is_cheapest(tmp_path):
    """Behind a source at 1 pu, a light feeder stays inside the default's deadband."""
    light = {"feeder__source_pu": 1.0, "ders__penetration": 0.5, "profiles__load": 0.2}
    result = tuned(tmp_path, control__law="curve", **ONE, **light)
    summary = result.summary
    assert (summary["recommended"], summary["in_force"]) == ("default", "default")
    assert "keep the default" in summary["verdict"][0]
    assert summary["changed_ders"] == 0
    assert set(curves_of(result).values()) == {PRESETS["ieee1547-b"].curve}
    changes = result.table("changes")
    v3 = changes[changes.setting == "Volt/Var V3"]  # IEEE 1547 is written in pu
    assert v3[["unit", "new"]].to_numpy().tolist() == [["pu", "1.02"]] * 3
    assert changes.old.equals(changes.new)


def test_a_default_at_the_very_share_that_is_allowed_is_ranked(tmp_path):
    """VDE-AR-N 4105 asks for 0.484 of the rated power, which is 0.4356 of these DERs' kVA."""
    (tmp_path / "ders.csv").write_text("name,bus,kva,kw_max\npv,b,10,9\n")
    keys = {"ders": {"table": "ders.csv"}, "curve__preset": "vde4105", "tune__max_q_share": 0.4356}
    result = tuned(tmp_path, **keys, **ONE)
    assert pd.read_csv(result.folder / "runs/default.csv").q1_share[0] == pytest.approx(0.4356)
    assert result.table("strategies")["rank"].notna().all()


def test_no_vars_are_recommended_where_they_are_not_needed(tmp_path):
    result = tuned(tmp_path, control__law="curve", ders__penetration=0.8, **ONE)
    summary, strategies = result.summary, result.table("strategies").set_index("strategy")
    assert (summary["recommended"], summary["reactive_kvarh"]) == ("none", 0)
    assert strategies.meets_limits["default"]
    assert strategies.cost_kvarh["current"] == strategies.cost_kvarh["default"] > 1
    assert summary["changed_ders"] == 3
    assert rerun(result.folder / "scenario.toml", tmp_path / "again").summary["reactive_kvarh"] == 0
    assert len(voltvar.export(result.folder, tmp_path / "files", format="epri")) == 3


def test_todays_settings_stay_if_no_design_does_better(tmp_path):
    """They have more vars than a new curve may ask for."""
    today = {"v_pu": [0.92, 0.98, 1.02, 1.04], "q_share": [0.44, 0, 0, -0.6], "response_time": 10}
    result = tuned(tmp_path, control__law="curve", curve=today, tune__max_q_share=0.05, **ONE)
    assert (result.summary["recommended"], result.summary["feasible"]) == ("current", True)
    assert result.summary["verdict"][0].startswith("Change nothing")
    assert {curve.v_pu for curve in curves_of(result).values()} == {tuple(today["v_pu"])}


@pytest.mark.parametrize(
    "today",
    [
        {"control__law": "curve", "curve__power_factor": -0.9},
        {"control__law": "droop", "control__response_time": 5},
    ],
)
def test_side_effects_are_those_of_ordinary_runs(tmp_path, today):
    keys = {"feeder": REGULATED, "feeder__controls": "acting", "ders__penetration": 4.2}
    result = tuned(tmp_path, **keys, **today, **ONE)
    summary, verdict = result.summary, " ".join(result.summary["verdict"])
    assert summary["recommended"] != "current"
    for which, folder in (("today", tmp_path), ("recommended", result.folder)):
        run = rerun(folder / "scenario.toml", tmp_path / which)
        found, ders = summary["side_effects"][which], run.table("ders")
        assert found["tap_operations"] == run.summary["tap_operations"] > 0
        assert found["loss_kwh"] == pytest.approx(run.summary["loss_kwh"], rel=1e-4)
        assert found["max_loading"] == pytest.approx(run.summary["loading"]["stated"]["max"], 1e-4)
        lost = (ders.curtailed_kwh / ders.available_kwh).max()
        assert found["max_curtailed_share"] == pytest.approx(lost, abs=1e-4)
    new, old = (summary["side_effects"][key]["tap_operations"] for key in ("recommended", "today"))
    assert f"Tap operations: {new}, against {old} today" in verdict
    assert "Held constant: the source's voltage, at 1.02 pu; the settings of 1 regulator" in verdict


def test_under_a_designed_law_today_is_what_the_model_has(tmp_path):
    own = SMALL_FEEDER + "New PVSystem.old bus1=b kv=0.4 kva=60 pmpp=50 pf=-0.95\n"
    result = tuned(tmp_path, feeder=own, ders={"rule": "none"}, **ONE)
    ders = voltvar.Result(result.folder / "runs" / "current").table("ders")
    ratio = ders.reactive_kvarh[0] / ders.available_kwh[0]
    assert ratio == pytest.approx(np.tan(np.arccos(0.95)), rel=1e-3)
    assert "the model's own InvControls and power factors" in " ".join(result.summary["notes"])
    assert "assumed" in result.summary["verdict"][1]


@pytest.mark.parametrize("command", [voltvar.tune, voltvar.capacity])
def test_ders_that_stay_on_a_designed_law_are_refused_in_one_way(tmp_path, command):
    (tmp_path / "ders.csv").write_text("name,bus,kva,law\nold,a,10,band\nnew,b,50,\n")
    by_table = {"ders": {"table": "ders.csv"}, "control__law": "curve"}
    for keys in (by_table, {"tune__fixed": "pva", "control__law": "band"}):
        with pytest.raises(voltvar.InputError, match="would stay on 'band', which is no fixed"):
            command(write_scenario(tmp_path, **DAY | keys), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_unseen_days_are_judged_as_days_csv_has_them(tmp_path):
    """Day 1's PV pushes the tap down. A wide band leaves it there, too low for day 2's load."""
    pv, load = np.zeros((4, 24)), np.full((4, 24), 0.05)
    pv[1, 10:14], load[2, 18:21] = 1.0, 1.5
    profiles = {}
    for name, shares in (("pv", pv), ("load", load)):
        (tmp_path / f"{name}.csv").write_text("\n".join(map(str, [*shares.ravel(), 0.0])))
        profiles |= {name: f"{name}.csv", f"{name}_step": "1h", f"{name}_unit": "pu"}
    keys = {"feeder": REGULATED.replace("band=2", "band=9"), "feeder__controls": "acting"}
    keys |= {"time__duration": "4d", "profiles": profiles, "protection__enabled": False}
    keys |= {"tune__max_q_share": 0.01, "tune__volt_watt": False}
    result = tuned(tmp_path, ders__penetration=6, **keys, **ONE)
    found, days = result.summary["verification"], result.table("days")
    assert days.violation_fraction[days.role == "unseen"].tolist() == [3 / 24]
    assert (found["worst_hour_violation_fraction"], found["holds"]) == (1, False)
    day = {"time.start": "48:00", "time.duration": "1d"}
    alone = rerun(result.folder / "scenario.toml", tmp_path / "alone", **day)
    assert alone.summary["violation_fraction"] == 0


def test_it_is_green_only_with_enough_unseen_days_that_held(tmp_path):
    light = {"ders__penetration": 0.5, "time__duration": "28d", "design__epsilon": 0.4}
    result = tuned(tmp_path, **ONE, **light)
    summary = TuneSummary.model_validate(result.summary)
    assert summary.verification.unseen_days == 7
    assert summary.tone == "good"
    summary.verification.holds = False
    assert summary.tone == "mixed"


def random_study(rng):
    """A random tree with some single-phase spurs, perhaps a regulator, and random settings."""
    lines = [
        f"Clear\nNew Circuit.tree bus1=n0 basekv=0.4 pu={rng.uniform(0.98, 1.045):.4f} r1=0.002 "
        "x1=0.012 r0=0.002 x0=0.012"
    ]
    regulated, x_ohm = rng.random() < 0.5, rng.uniform(0.08, 0.4)
    for bus in range(1, rng.integers(4, 8)):
        ends = f"n{rng.integers(bus > 2, bus)}", f"n{bus}"
        if regulated and bus == 2:
            lines += [
                "New Transformer.reg buses=[n1 n2] kvs=[0.4 0.4] kvas=[500 500] xhl=0.1",
                f"New RegControl.reg transformer=reg winding=2 vreg={rng.integers(119, 126)} "
                "band=2 ptratio=1.9245",
            ]
        else:
            lines.append(
                f"New Line.l{bus} bus1={ends[0]} bus2={ends[1]} r1=0.3 x1={x_ohm:.3f} r0=0.5 "
                f"x0=0.6 length={rng.uniform(0.03, 0.2):.3f} units=km"
            )
        place = f".{rng.integers(1, 4)} phases=1 kv=0.23" if rng.random() < 0.3 else " kv=0.4"
        lines.append(f"New Load.d{bus} bus1=n{bus}{place} kw={rng.uniform(3, 15):.1f} pf=0.95")
    today = [
        {"control__law": "incremental"},
        {"control__law": "curve"},
        {"control__law": "curve", "curve__power_factor": -0.95},
        {"control__law": "droop", "control__response_time": 10},
    ]
    return today[rng.integers(len(today))] | {
        "feeder": "\n".join([*lines, "Set VoltageBases=[0.4]", "CalcVoltageBases"]),
        "feeder__controls": "acting",
        "seed": int(rng.integers(1000)),
        "time__duration": "4d",
        "profiles__cloud_cover": 0.3,
        "ders__penetration": float(rng.uniform(0.5, 5)),
        "protection__enabled": bool(rng.random() < 0.5),
        "tune__step": "30min",
        "tune__groups": str(rng.choice(["one", "each"])),
        "tune__regulators": bool(regulated and rng.random() < 0.5),
    }


SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]


@pytest.mark.parametrize("seed", SEEDS)
def test_on_random_feeders_the_advice_is_never_beaten_on_both_risk_and_cost(tmp_path, seed):
    result = tuned(tmp_path, **random_study(np.random.default_rng(seed)))
    summary, rows = result.summary, result.table("strategies").set_index("strategy")
    assert {"tuned", "default", "none", "current"} <= set(rows.index)
    # The figures of settings.csv come from a run of their own, and not from the table.
    ran = rerun(result.folder / "scenario.toml", tmp_path / "again", **{"time.step": "30min"})
    risk = ran.summary["worst_hour_violation_fraction"]
    cost = ran.summary["reactive_kvarh"] + 3 * ran.summary["curtailed_kwh"]
    assert (risk, cost) == pytest.approx(
        tuple(rows.loc[summary["recommended"], ["worst_hour_violation_fraction", "cost_kvarh"]]),
        abs=1e-3,
    )
    assert not ((rows.worst_hour_violation_fraction < risk) & (rows.cost_kvarh < cost)).any()
    assert summary["feasible"] == rows.meets_limits.any() == result.table("failures").empty
    assert cost <= rows.cost_kvarh[rows.meets_limits].min() + 1e-3 or not summary["feasible"]
