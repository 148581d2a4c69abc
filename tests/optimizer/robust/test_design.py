"""`tune` with an [uncertainty] table, judged in the worlds that runs have."""

import numpy as np
import pytest
from feeder.elements.test_edits import OVERHEAD
from support import SMALL_FEEDER, study_of, write_scenario
from workflows.test_tune import in_process, tuned  # noqa: F401
from workflows.tuning.test_stages import REGULATED

from voltvar.optimizer.fixed.period import Period
from voltvar.optimizer.robust.chance import smooth_quantile
from voltvar.optimizer.robust.network import DrawnNetwork
from voltvar.optimizer.robust.screening import DecidingInstants, with_history
from voltvar.optimizer.robust.tally import WorldRow
from voltvar.optimizer.robust.trials import is_decided
from voltvar.scenario import load_scenario
from voltvar.workflows.tuning.setup import varied
from voltvar.worlds import imagined_world, real_world

ERRORS = {"source_pu": 0.008, "sensing_pu": 0.005}
KEYS = {"protection__enabled": False, "tune__step": "30min", "ders__penetration": 2.8}


def test_the_smooth_quantile_is_the_quantile_and_has_its_slopes():
    values = np.random.default_rng(0).normal(0, 0.002, 20_000)
    assert smooth_quantile(values, 0.95, 0.08)[0] == pytest.approx(1.645 * 0.002, rel=0.03)
    few, step = values[:50], np.random.default_rng(1).normal(0, 1e-6, 50)
    step -= (few - few.mean()) * (step @ (few - few.mean())) / (50 * few.var())  # same spread
    before, slopes = smooth_quantile(few, 0.9, 0.3)
    assert smooth_quantile(few + step, 0.9, 0.3)[0] - before == pytest.approx(slopes @ step, 0.05)


def test_a_trial_stops_only_when_it_is_decided(tmp_path):
    """0.9 ** 29 is the first power under 5 %, and 11 failures leave fewer than 90 of 100."""
    scenario = load_scenario(write_scenario(tmp_path, uncertainty=ERRORS), [])
    for holds, enough in ((True, 29), (False, 11)):
        rows = [WorldRow("common", 1, holds, 0.0)] * enough
        assert is_decided(scenario, rows)
        assert not any(is_decided(scenario, rows[:count]) for count in range(enough))
    assert not is_decided(scenario, rows[:1] + [rows[0]._replace(holds=True)] * 98)


def test_a_shared_network_and_the_deciding_instants_give_what_a_whole_world_does(tmp_path):
    table = ERRORS | {"source_wander_pu": 0.004, "noncompliant": 0.2, "load": 0.2}
    time = {"duration": "14d", "step": "10min", "settled": True}
    keys = {"profiles__cloud_cover": 0.2, "control__law": "curve", "uncertainty": table}
    study = study_of(write_scenario(tmp_path, time=time, **keys))
    period = Period(study.scenario, study.feeder, study.profiles)
    limits, time_s = period.limits([], None, None), period.time_s
    model = period.evaluate(study.inverters, limits, time_s)
    deciding = DecidingInstants(period, model, [x.excess for x in model.outcomes], aimed=False)
    worlds = [imagined_world(study.scenario, study.feeder, number) for number in range(5)]
    shared = DrawnNetwork(period, worlds.pop())
    for world in worlds:
        whole = period.in_world(world).evaluate(world.inverters(study.inverters), limits, time_s)
        few_s = time_s[deciding(world.source_pu(time_s))]
        few = shared.evaluate(world, study.inverters, limits, few_s, among_s=time_s)
        assert len(few_s) < len(time_s) / 4
        assert few.outcomes[0].worst == pytest.approx(whole.outcomes[0].worst, abs=2e-5)
        assert abs(whole.outcomes[0].worst - model.outcomes[0].worst) > 1e-4


SWITCHED = REGULATED.replace(
    "Set Volt",
    "New Capacitor.c bus1=b kv=0.4 kvar=10\n"
    "New CapControl.c capacitor=c element=Line.two type=current ctratio=1 on=25 off=18\nSet Volt",
)


@pytest.mark.parametrize(
    ("feeder", "more"), [(SWITCHED, {}), (OVERHEAD, {}), (SMALL_FEEDER, {"wrong_phase": 0.5})]
)
def test_a_network_that_is_redrawn_is_the_one_that_is_loaded_anew(tmp_path, feeder, more):
    table = ERRORS | {"impedance": 0.3, "impedance_common": 0.2, "load": 0.2} | more
    time = {"duration": "1d", "step": "30min", "settled": True}
    keys = {"feeder__controls": "acting", "control__law": "curve", "uncertainty": table}
    study = study_of(write_scenario(tmp_path, feeder, time=time, **keys))
    period = Period(study.scenario, study.feeder, study.profiles)
    work = study.inverters, period.limits([], None, None), period.time_s
    first, *worlds = (imagined_world(study.scenario, study.feeder, number) for number in range(3))
    network = DrawnNetwork(period, first)
    for world in worlds:
        stale = network.evaluate(world, *work).extreme("undervoltage")
        network.redraw(world)
        ours, anew = (x.evaluate(world, *work) for x in (network, DrawnNetwork(period, world)))
        assert ours.extreme("undervoltage") == pytest.approx(anew.extreme("undervoltage"), abs=1e-5)
        assert stale != pytest.approx(anew.extreme("undervoltage"), abs=1e-4)
        assert np.array_equal(ours.positions, anew.positions)
    assert not any(x.settler.flow.why_opendss for x in network._period.topologies)


def test_the_deciding_instants_keep_a_regulators_history(tmp_path):
    """Against whole worlds. A wide band makes the tap's history count."""
    feeder = REGULATED.replace("vreg=120 band=2", "vreg=124 band=4.4")
    time = {"duration": "7d", "step": "15min", "settled": True}
    keys = {"feeder__controls": "acting", "profiles__cloud_cover": 0.1, "control__law": "curve"}
    table = {"source_pu": 0.01, "source_wander_pu": 0.01}
    study = study_of(write_scenario(tmp_path, feeder, time=time, uncertainty=table, **keys))
    period = Period(study.scenario, study.feeder, study.profiles)
    limits, time_s, errors_pu = period.limits([], None, None), period.time_s, []
    model = period.evaluate(study.inverters, limits, time_s)
    deciding = DecidingInstants(period, model, [x.excess for x in model.outcomes], aimed=False)
    worlds = [imagined_world(study.scenario, study.feeder, number) for number in range(10)]
    network = DrawnNetwork(period, worlds[0])
    for world in worlds:
        few = deciding(world.source_pu(time_s))
        whole, *parts = (
            network.evaluate(world, study.inverters, limits, time_s[x], time_s).outcomes[0].worst
            for x in (slice(None), few, with_history(period, time_s, few))
        )
        errors_pu.append(np.abs(np.subtract(parts, whole)))
    alone_pu, with_history_pu = np.max(errors_pu, axis=0)
    assert with_history_pu < 2e-5 < 1e-3 < alone_pu


def test_tuned_settings_hold_in_real_worlds_and_the_verdict_gives_the_price(tmp_path):
    result = tuned(tmp_path, uncertainty=ERRORS, **KEYS)
    found, verdict = result.summary["robustness"], " ".join(result.summary["verdict"])
    assert result.summary["feasible"] and found["met"] and found["recommended"]["held"] >= 90
    assert found["nominal"]["share"] < 0.7
    assert result.summary["cost_kvarh"] > 1.1 * found["nominal_cost_kvarh"] > 0
    assert "allowing for the errors costs" in verdict

    # The worlds of a run are drawn apart from all that the design imagined.
    study = study_of(result.folder / "runs" / result.summary["recommended"] / "scenario.toml")
    period, held = Period(study.scenario, study.feeder, study.profiles), []
    network = DrawnNetwork(period, imagined_world(study.scenario, study.feeder, 0))
    for number in range(1, 101):
        world = real_world(varied(study.scenario, {"uncertainty.world": number}), study.feeder)
        there = network.evaluate(
            world, study.inverters, period.limits([], None, None), period.time_s
        )
        held.append(there.worst_hour_violation_fraction <= 0.05)
    assert 90 <= sum(held) < 100


@pytest.mark.slow
def test_the_tuner_sees_neither_the_world_nor_the_real_feeder(tmp_path):
    (tmp_path / "model.dss").write_text(SMALL_FEEDER)
    plain = tuned(tmp_path / "plain", uncertainty=ERRORS, **KEYS)
    hidden = tuned(
        tmp_path / "hidden",
        feeder=SMALL_FEEDER.replace("length=0.12", "length=0.2"),
        feeder__design_path="../model.dss",
        uncertainty=ERRORS | {"world": 3},
        **KEYS,
    )
    one, other = ((x.folder / "settings.csv").read_text() for x in (plain, hidden))
    assert one == other
    assert study_of(hidden.folder / "scenario.toml").world


@pytest.mark.slow
def test_an_impossible_table_is_blamed_on_the_right_error(tmp_path):
    table = {"source_pu": 0.06, "load": 0.05}
    result = tuned(tmp_path, uncertainty=table, tune__groups="one", **KEYS)
    assert not result.summary["feasible"] and not result.summary["robustness"]["met"]
    assert list(result.table("failures").limit) == ["worlds"]
    assert list(result.table("errors").error) == ["source_pu", "load"]
    assert "in enough worlds" in result.summary["verdict"][0]
    assert "the source's offset (uncertainty.source_pu)" in result.summary["verdict"][1]


@pytest.mark.slow
def test_no_control_is_not_advised_where_only_the_model_can_do_without(tmp_path):
    keys = KEYS | {"ders__penetration": 1.6, "tune__groups": "one"}
    assert tuned(tmp_path / "exact", **keys).summary["recommended"] == "none"
    result = tuned(tmp_path / "doubted", uncertainty={"source_pu": 0.025}, **keys)
    assert result.summary["feasible"] and result.summary["recommended"] == "tuned"
    assert result.table("strategies").set_index("strategy").misses["none"] == "worlds"


@pytest.mark.slow
def test_volt_watt_is_switched_on_where_only_the_worlds_need_it(tmp_path):
    keys = KEYS | {
        "tune__groups": "one",
        "tune__max_q_share": 0.1,
        "tune__max_curtailment": 0.3,
        "limits__v_max_pu": 1.075,
        "ders__penetration": 4.0,
    }
    exact = tuned(tmp_path / "exact", **keys).summary
    assert exact["feasible"] and not exact["volt_watt"]
    doubted = tuned(tmp_path / "doubted", uncertainty={"source_pu": 0.02}, **keys).summary
    assert doubted["feasible"] and doubted["volt_watt"]
