"""`capacity`, against a loop in plain OpenDSS."""

import json

import numpy as np
import opendssdirect
import pytest
from support import SMALL_FEEDER, cli, write_scenario

import voltvar
from voltvar.workflows import capacity as workflow
from workflows.test_tune import in_process  # noqa: F401
from workflows.tuning.test_stages import REGULATED

SUN = np.clip(np.sin((np.arange(25) - 6) / 12 * np.pi), 0, 1).round(4)
LOAD = (0.6 + 0.3 * np.cos((np.arange(25) - 19) / 12 * np.pi)).round(4)
RATED = SMALL_FEEDER.replace("length=0.1 ", "length=0.1 normamps=135 ")


def scenario_of(folder, feeder=RATED, **changes):
    folder.mkdir(exist_ok=True)
    for name, values in (("pv", SUN), ("load", LOAD)):
        (folder / f"{name}.csv").write_text("\n".join(map(str, values)))
    profiles = {
        f"{name}{key}": x
        for name in ("pv", "load")
        for key, x in (("", f"{name}.csv"), ("_step", "1h"), ("_unit", "pu"))
    }
    keys = {
        "placements": 4,
        "site_share": 0.6,
        "step": "1h",
        "strategies": "none",
        "max_unbalance": 0.2,
    }
    settings = {"time": {"duration": "1d"}, "profiles": profiles, "capacity": keys}
    return write_scenario(folder, feeder, **settings | changes)


def study(folder, feeder=RATED, **changes):
    return voltvar.capacity(scenario_of(folder, feeder, **changes), folder / "out")


def capacity_in_opendss(master, ders):
    """Add PV little by little, until a voltage or the line's current is too high."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Commands(f'Redirect "{master}"\nSet tolerance=1e-7')
    for der in ders.itertuples():
        nodes = [pair.split(".")[0] for pair in str(der.phases).split()]
        kv = 0.4 if len(nodes) == 3 else 0.231
        dss.Command(
            f"New Generator.{der.der} bus1={der.bus}.{'.'.join(nodes)} phases={len(nodes)} "
            f"kv={kv} pf=1 vmaxpu=2"
        )
    for total_kw in np.arange(40, 300, 0.4):
        for sun, load in zip(SUN[11:14], LOAD[11:14], strict=True):
            for der in ders.itertuples():
                dss.Command(f"Generator.{der.der}.kw={total_kw * der.share * sun}")
            dss.Commands(f"Set loadmult={load}\nSolve")
            dss.Circuit.SetActiveElement("line.one")
            if max(dss.CktElement.CurrentsMagAng()[:6:2]) > 135:
                return total_kw, "loading"
            if max(dss.Circuit.AllBusMagPu()) > 1.05:
                return total_kw, "overvoltage"
    return None


def test_without_control_it_agrees_with_a_loop_in_plain_opendss(tmp_path):
    result = study(tmp_path, capacity__placements=6)
    placements, found = result.table("placements"), result.table("capacity")
    for row in found.drop_duplicates("capacity_kw").itertuples():
        kw, limit = capacity_in_opendss(
            tmp_path / "small.dss", placements[placements.placement == row.placement]
        )
        assert (row.capacity_kw, row.limit) == (pytest.approx(kw, rel=0.01), limit)
    assert set(found.limit) == {"loading", "overvoltage"}
    assert result.summary["peak_load_kw"] == pytest.approx(39 * 0.9)
    assert result.summary["strategies"]["none"]["median_kw"] == found.capacity_kw.median()


def test_control_raises_it_until_another_limit_binds(tmp_path):
    (tmp_path / "mine.csv").write_text("der,power_factor\npvb,-0.9\n")
    names = ["none", "ieee1547-b", "tuned", "mine.csv"]
    keys = {"capacity__site_share": 1, "capacity__levels": 4, "capacity__max_curtailment": 0.01}
    result = study(tmp_path, SMALL_FEEDER, capacity__strategies=names, tune__groups="one", **keys)
    found = result.table("capacity").set_index("strategy")
    assert (
        1.05 * found.capacity_kw["none"]
        < found.capacity_kw["ieee1547-b"]
        < found.capacity_kw["tuned"] / 1.05
    )
    assert (found.limit["mine.csv"], found.limit["none"]) == ("curtailment", "overvoltage")
    assert any("only one placement" in note for note in result.summary["notes"])
    assert any("default rating" in note for note in result.summary["notes"])


def test_a_limit_that_is_broken_without_pv_binds_only_where_pv_makes_it_worse(tmp_path):
    result = study(tmp_path, feeder__source_pu=0.97, capacity__site_share=1)
    (row,) = result.table("capacity").itertuples()
    assert "undervoltage at c.2" in result.summary["warnings"][0]
    assert (row.limit, row.element, row.capacity_kw > 50) == ("loading", "line.one", True)


def test_more_pv_is_not_taken_to_be_worse(tmp_path):
    """A capacitor that opens at high voltage mends what a little PV breaks."""
    switched = SMALL_FEEDER + (
        "New Capacitor.bank bus1=b kv=0.4 kvar=60\n"
        "New CapControl.bank capacitor=bank element=line.two terminal=2 type=voltage ptratio=1 "
        "on=225 off=246\n"
    )
    still = {"profiles": {"pv": 1.0, "load": 1.0}, "time": {"duration": "1h"}}
    keys = {"capacity__site_share": 1, "capacity__max_penetration": 3, "capacity__levels": 12}
    result = study(tmp_path, switched, feeder__controls="acting", **still, **keys)
    (row,) = result.table("capacity").itertuples()
    assert row.holds_again_kw > 1.2 * row.capacity_kw > 0
    assert "hold again" in result.summary["verdict"][0]


def test_it_takes_up_where_it_was_interrupted(tmp_path, monkeypatch):
    whole = study(tmp_path / "whole").table("capacity")
    path, out, grown = scenario_of(tmp_path), tmp_path / "out", []

    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        voltvar.capacity(path, out, progress=interrupt)
    assert json.loads((out / "summary.json").read_text())["status"] == "failed"
    next((out / "parts").iterdir()).write_text("{")
    grow = workflow.grow_placement
    monkeypatch.setattr(workflow, "grow_placement", lambda *job: grown.append(1) or grow(*job))
    assert voltvar.capacity(path, out).table("capacity").equals(whole)
    assert len(grown) == 2
    with pytest.raises(voltvar.InputError, match="other settings"):
        voltvar.capacity(path, out, overrides={"limits.v_max_pu": 1.06})
    with pytest.raises(voltvar.InputError, match="Did you mean 'hawaii-14h'"):
        voltvar.capacity(path, out, strategies=["hawai-14h"], overwrite=True)
    assert voltvar.Result(out).table("capacity").equals(whole)


def test_the_command_runs_in_other_processes_and_gives_the_answer(tmp_path):
    path = scenario_of(tmp_path, capacity__placements=2)
    done = cli("capacity", path, "--out", tmp_path / "out", "--jobs=1", "--strategy=hawaii-14h")
    assert done.returncode == 0, done.stderr
    assert "With hawaii-14h, the feeder hosts" in done.stdout


def with_own_profiles(folder, feeder, pv=SUN, load=LOAD, **changes):
    path = scenario_of(folder, feeder, capacity__site_share=1, **changes)
    for name, values in (("pv", pv), ("load", load)):
        (folder / f"{name}.csv").write_text("\n".join(map(str, values)))
    return voltvar.capacity(path, folder / "out")


def test_a_limit_that_only_vars_at_night_pass_is_reported_apart(tmp_path):
    """At midnight the line is just within its rating, until the new inverters absorb vars."""
    feeder = SMALL_FEEDER.replace("length=0.1 ", "length=0.1 normamps=66 ")
    keys = {"capacity__strategies": ["none", "ieee1547-a"], "feeder__source_pu": 1.04}
    load = np.where(np.arange(25) % 24, 0.5, 0.885)
    result = with_own_profiles(tmp_path, feeder, SUN, load, **keys)
    found, apart = result.table("capacity").set_index("strategy"), result.table("apart")
    assert found.capacity_kw["ieee1547-a"] > found.capacity_kw["none"] > 10
    assert 10 <= found.hour["ieee1547-a"] <= 14
    rows = apart[["strategy", "why", "limit", "element", "hour"]].drop_duplicates()
    assert rows.to_numpy().tolist() == [["ieee1547-a", "without sun", "loading", "line.one", 0]]
    assert (apart.value > 1).all()
    assert "loading at line.one" in " ".join(result.summary["warnings"])
    assert "without sun" in result.summary["verdict"][1]


OLD_PV = "New PVSystem.old bus1=b kv=0.4 kva=110 pmpp=100\n"


def test_a_strategy_that_mends_a_violation_is_judged_from_the_same_baseline(tmp_path):
    (tmp_path / "pf.csv").write_text("der,power_factor\nold,-0.92\n")
    keys = {"capacity__strategies": ["none", "pf.csv"], "capacity__max_curtailment": 1.0}
    result = with_own_profiles(tmp_path, SMALL_FEEDER + OLD_PV, **keys)
    levels = result.table("levels").query("holds").sort_values("pv_kw").groupby("strategy")
    before, at_capacity = levels.v_max_pu.first(), levels.v_max_pu.last()
    assert before["pf.csv"] < 1.05 < before["none"]
    assert before["none"] < at_capacity["none"] <= before["none"] + 0.001
    assert 1.05 < at_capacity["pf.csv"] <= before["none"] + 0.001
    assert set(result.table("apart").why) == {"without added PV or control"}


def test_what_a_strategy_passes_without_added_pv_gives_no_capacity_of_zero(tmp_path):
    """The old PV's vars overload the line, and its rating then curtails it."""
    (tmp_path / "pf.csv").write_text("der,power_factor\nold,-0.75\n")
    feeder = SMALL_FEEDER.replace("length=0.1 ", "length=0.1 normamps=140 ") + OLD_PV
    result = with_own_profiles(tmp_path, feeder, capacity__strategies="pf.csv")
    own = result.table("apart").query("why == 'without added PV'")
    assert set(own.limit) == {"loading", "curtailment"}
    assert result.table("capacity").capacity_kw[0] > 0.5
    assert "already past a limit" in result.summary["verdict"][0]


def test_pv_is_kept_off_a_load_that_is_lumped_at_the_substation(tmp_path):
    lumped = SMALL_FEEDER.replace("bus1=head basekv", "bus1=grid basekv").replace(
        "Set Volt",
        "New Line.breaker bus1=grid bus2=head switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0\n"
        "New Load.others bus1=head kv=0.4 kw=200\nSet Volt",
    )
    result = study(tmp_path, lumped, capacity__site_share=1)
    assert set(result.table("placements").bus) == {"a", "b", "c"}
    assert result.summary["lumped_buses"] == ["head"]
    assert "No PV is placed at 'head'" in " ".join(result.summary["notes"])
    asked = study(tmp_path / "asked", lumped, capacity__site_share=1, ders__buses=["head", "b"])
    assert set(asked.table("placements").bus) == {"head", "b"}


def test_it_warns_of_a_period_without_sun(tmp_path):
    dark = study(tmp_path, profiles={"pv": 0.0, "load": 0.5}, capacity__site_share=1)
    assert "The PV gives nothing" in dark.summary["warnings"][0]


@pytest.mark.slow
def test_in_worlds_a_regulator_keeps_its_history(tmp_path, monkeypatch):
    """Against settling every instant of every world. A wide band makes the tap's history count."""
    feeder = REGULATED.replace("vreg=120 band=2", "vreg=124 band=4.4")
    keys = {"feeder__controls": "acting", "capacity__site_share": 1, "capacity__levels": 2}
    keys |= {"time": {"duration": "3d"}, "profiles": {"cloud_cover": 0}}
    keys |= {"uncertainty": {"source_pu": 0.01, "source_wander_pu": 0.01}}
    found = study(tmp_path, feeder, **keys).table("capacity")
    monkeypatch.setattr("voltvar.optimizer.robust.hosting.HostingWorlds._deciding", lambda *_: None)
    whole = study(tmp_path / "whole", feeder, **keys).table("capacity")
    assert 0 < found.capacity_kw[0] == pytest.approx(whole.capacity_kw[0], rel=0.005)


def test_it_holds_wherever_in_its_band_a_regulator_starts(tmp_path):
    """A band so wide that the tap never moves again, so a higher start is worse all day."""
    feeder = REGULATED.replace("vreg=120 band=2", "vreg=120 band=14")
    keys = {"feeder__controls": "acting", "capacity__site_share": 1, "capacity__levels": 4}
    found = study(tmp_path, feeder, **keys).table("capacity")
    assert found.limit[0] == "overvoltage"
    held_kw = [
        study(
            tmp_path / str(tap),
            feeder,
            **keys | {"feeder__controls": "held"},
            feeder__taps={"reg": tap},
        )
        .table("capacity")
        .capacity_kw[0]
        for tap in (0, 4)
    ]
    assert held_kw[0] > 1.2 * found.capacity_kw[0] == pytest.approx(1.2 * held_kw[1], rel=0.005)
