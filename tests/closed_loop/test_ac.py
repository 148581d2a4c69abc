"""Settled studies against the loop run in time, which is what they stand for."""

import numpy as np
import pytest
from feeder.compiled.test_flow import regulated
from support import ROOT, study_of

import voltvar
from voltvar.closed_loop.ac import Settler
from voltvar.control.fleet import make_fleet

STEEP = {"v_pu": [0.97, 0.98, 1.02, 1.03], "q_share": [0.44, 0, 0, -0.44]}
LAWS = {
    "incremental": {},
    "band": {"control__law": "band"},
    "droop": {"control__law": "droop", "control__response_time": "2s"},
    "none": {"control__law": "none"},
    "volt-watt": {
        "control__law": "curve",
        "feeder__source_pu": 1.06,
        "curve": {"volt_watt": True, "response_time": "2s", "volt_watt_response_time": "2s"},
    },
    "steep": {"control__law": "curve", "control__balanced": False, "curve": STEEP},
}


def settled(step="15min", **more):
    return {"start": "12:00", "duration": step, "step": step, "settled": True} | more


def run(scenario, out, **changes):
    return voltvar.run(scenario(**changes), out, engine="direct")


@pytest.mark.parametrize("changes", LAWS.values(), ids=LAWS)
def test_each_law_ends_where_the_loop_in_time_does(scenario, tmp_path, changes):
    changes = changes | {"protection__enabled": False, "output__trace_step": "1s"}
    still = {"start": "12:00", "duration": "5min", "profile_step": "1h"}
    timed = run(scenario, tmp_path / "timed", time=still, **changes)
    ours = run(scenario, tmp_path / "settled", time=settled("5min"), **changes)
    for trace, tolerance in (("voltages", 1e-5), ("ders", 0.01), ("feeder", 0.02)):
        assert np.abs(ours.trace(trace).iloc[0] - timed.trace(trace).iloc[-1]).max() < tolerance
    assert ours.summary["oscillating_steps"] == ours.summary["unsettled_steps"] == 0
    assert ours.summary["solver"] == "compiled"


@pytest.mark.parametrize(
    "response_s, delay_s, swings", [(0, 0, True), (5, 0, False), (1, 1, True), (20, 1, False)]
)
def test_an_equilibrium_is_reported_just_when_the_real_loop_misses_it(
    scenario, tmp_path, response_s, delay_s, swings
):
    changes = {
        "control": {"law": "curve", "delay": delay_s},
        "curve": {**STEEP, "v_pu": [0.96, 0.97, 1.03, 1.04], "response_time": response_s},
        "protection__enabled": False,
    }
    still = {"start": "12:00", "duration": "2min", "profile_step": "1h"}
    timed = run(scenario, tmp_path / "timed", time=still, **changes).trace("voltages")
    assert (np.ptp(timed.to_numpy()[-100:], axis=0).max() > 1e-4) == swings
    summary = run(scenario, tmp_path / "out", time=settled(), **changes).summary
    assert summary["oscillating_steps"] == swings
    assert any("would oscillate" in text for text in summary["warnings"]) == swings


def test_an_hourly_step_needs_no_other_key_and_takes_every_design(scenario, tmp_path):
    switching = [{"time": "11:20", "open": ["spur"]}]
    path = scenario(time=settled("1h", start="10:10", duration="4h"), switching=switching)
    result = voltvar.run(path, tmp_path / "out")
    assert (result.summary["status"], result.summary["steps"]) == ("complete", 4)
    assert len(result.table("gains")) == 5
    assert (result.trace("ders")["p_kw:pvc.2"] > 0).tolist() == [True, True, False, False]
    assert "fallback" not in set(result.table("events").event)


def test_a_der_past_its_threshold_counts_as_a_trip_and_goes_on(scenario, tmp_path):
    time = settled("1h", start="00:00", duration="2d")
    result = run(
        scenario, tmp_path / "out", time=time, control__law="none", protection__sustained_pu=1.045
    )
    over = result.trace("voltages").filter(like="b.").max(axis=1).to_numpy() > 1.045
    trips = result.table("events").query("event == 'trip' and name == 'pvb'")
    assert trips.time_s.tolist() == (3600.0 * (np.flatnonzero(over[1:] > over[:-1]) + 1)).tolist()
    assert len(trips) >= 2
    assert result.summary["curtailed_kwh"] == pytest.approx(0, abs=1e-9)
    assert any("does not disconnect" in text for text in result.summary["warnings"])


def test_regulators_rest_inside_their_band_with_either_solver(scenario, tmp_path):
    results = [
        run(
            scenario,
            tmp_path / solver,
            feeder=regulated(),
            feeder__controls="acting",
            feeder__solver=solver,
            ders__penetration=1.2,
            control__law="curve",
            time=settled("30min", start="00:00", duration="24h"),
        )
        for solver in ("auto", "opendss")
    ]
    for result in results:
        sensed_v = result.trace("voltages")["b.1"] * 12470 / 3**0.5 / 60
        assert (sensed_v - 122).abs().max() < 0.5 + 1e-3
        assert result.summary["tap_operations"] > 4
        flows = result.trace("feeder")
        assert flows.loss_kw.between(0, 300).all()
    ours, theirs = (result.summary for result in results)
    assert ours["solver"] == "compiled"
    assert ours["loss_kwh"] == pytest.approx(theirs["loss_kwh"], rel=0.01)


def test_blocks_flag_instants_without_a_solution_and_give_the_laws_own_answer(scenario):
    study = study_of(scenario(time=settled(), control__law="curve", curve=STEEP))
    fleet, time_s = make_fleet(study.inverters), 43200 + 600.0 * np.arange(6)
    (block,) = Settler(study.feeder, study.profiles, study.scenario.feeder).blocks(time_s, fleet)
    p_kw, q_kvar = fleet.settled(block.v_der_pu.T, block.available_kw.T)
    assert np.abs(q_kvar).max() > 1
    assert np.abs(np.r_[p_kw.T - block.p_kw, q_kvar.T - block.q_kvar]).max() < 0.01

    fleet.phases["kva"] = fleet.phases["p_max_kw"] = 1e6
    huge = np.outer([0, 1e5, 0], np.ones(3))
    (block,) = Settler(study.feeder, study.profiles, study.scenario.feeder).blocks(
        time_s[:3], fleet, lambda _: huge
    )
    assert block.solved.tolist() == [True, False, True]
    assert np.isnan(block.volts[1]).all()


@pytest.mark.parametrize(
    "changes, key",
    [
        ({"control__law": f"{ROOT}/examples/own_law.py:Proportional"}, "time.settled"),
        ({"time__wall_clock": True}, "time.wall_clock"),
        ({"control__delay": "250ms"}, "time.loop_step"),
    ],
)
def test_what_cannot_be_settled_is_refused(scenario, tmp_path, changes, key):
    with pytest.raises(voltvar.InputError, match=key):
        run(scenario, tmp_path / "out", time=settled(), **changes)
