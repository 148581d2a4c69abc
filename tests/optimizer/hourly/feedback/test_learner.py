"""Designs on a wrong model, in settled runs on the real one."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import SMALL_FEEDER, study_of

import voltvar
from voltvar.closed_loop.ac import Settler
from voltvar.control.fleet import Fleet
from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.optimizer.hourly.feedback.readings import MeterReadings
from voltvar.recording import folder as files
from voltvar.scenario.uncertainty import ERRORS
from voltvar.simulation.direct import designs, run_direct

from ..test_regulators import FEEDER as REGULATED

HOUR_S = 3600
DAY = {
    "time__start": "04:00",
    "time__duration": "11h",
    "time__step": "5min",
    "time__settled": True,
    "forecast": {"period": "1h", "pv_error": 0.01, "load_error": 0.02},
    "profiles__load": 0.3,
    "protection__enabled": False,
}
METERS = {"design__feedback": "meters", "meters__error_pu": 0.001}
# The real source is 0.008 pu higher than the designer's, and the real lines are a fifth longer.
REAL = SMALL_FEEDER.replace("pu=1.02", "pu=1.028")
REAL = REAL.replace("length=0.1 ", "length=0.12 ").replace(
    "length=0.12 units=km\nNew Line.spur", "length=0.144 units=km\nNew Line.spur"
)


def run(path, readings=lambda period: period, forecast=lambda ensemble: ensemble):
    """A run whose optimizer gets its readings and its forecasts through these functions."""

    class Misled(Optimizer):
        def design(self, start_s, ensembles, readings):
            return super().design(start_s, [*map(forecast, ensembles)], None, map(told, readings))

    study, told = study_of(path), readings
    folder = files.claim_new(path.parent, "run")
    known = study.designer
    run_direct(study, folder, lambda *_: None, Misled(known.scenario, known.feeder.reloaded()))
    return voltvar.Result(folder)


def risk(result):
    return result.summary["worst_hour_violation_fraction"]


def test_meters_mend_a_wrong_model_at_little_cost(scenario, tmp_path):
    (tmp_path / "model.dss").write_text(SMALL_FEEDER)
    keys = DAY | {"feeder": REAL, "ders__penetration": 2.4}
    true = run(scenario(**keys))
    blind = run(scenario(**keys, feeder__design_path="model.dss"))
    learned = run(scenario(**keys, **METERS, feeder__design_path="model.dss"))
    last = learned.table("feedback").iloc[-1]
    assert risk(blind) > 0.5 and risk(learned) <= 0.05
    assert learned.summary["reactive_kvarh"] < 1.25 * true.summary["reactive_kvarh"]
    assert last.source_offset_pu == pytest.approx(0.008, abs=0.001)
    assert last.impedance > 0.05 and last.meters == 7 and not learned.summary["warnings"]


def test_meters_show_the_band_law_that_the_inverters_read_low(scenario, tmp_path):
    keys = DAY | {"control__law": "band", "uncertainty": {"sensing_common_pu": 0.02, "world": 8}}
    study = study_of(scenario(**keys))
    (error_pu,) = set(study.world.sensing_pu)
    sure = study_of(scenario(**DAY, control__law="band"))
    blind = files.claim(tmp_path / "blind")
    run_direct(study, blind, lambda *_: None, Optimizer(sure.scenario, sure.feeder))
    margin, learned = (run(scenario(**keys, **more)) for more in ({}, METERS))
    assert error_pu < -0.006 and risk(voltvar.Result(blind)) > 0.5
    assert risk(margin) <= 0.05 and risk(learned) <= 0.05
    assert learned.summary["reactive_kvarh"] < 0.8 * margin.summary["reactive_kvarh"]
    assert learned.table("feedback").sensing_rms_pu.iloc[-1] == pytest.approx(-error_pu, abs=0.002)


def test_the_forecasts_error_is_not_taken_for_the_models(scenario):
    """Each hour's PV is far from its forecast, but within the members' spread."""
    rng = np.random.default_rng(1)

    def unsure(ensemble):
        hidden, spread = rng.standard_normal(), rng.standard_normal((len(ensemble.pv), 1))
        return replace(ensemble, pv=ensemble.pv * np.clip(1 + 0.25 * (hidden + spread), 0, 2))

    feedback = run(scenario(**DAY, **METERS), forecast=unsure).table("feedback").iloc[2:]
    assert feedback.surprise_pu.max() > 0.005
    assert feedback.correction_pu.abs().max() < 0.002
    assert feedback.source_offset_pu.abs().max() < 0.001


def test_margins_grow_under_a_forecast_that_is_always_too_sure(scenario):
    def low(ensemble):  # and wide below, so that the readings can be put down to the weather
        return replace(
            ensemble,
            pv=ensemble.pv * np.linspace(0.9, 0.5, 8)[np.arange(len(ensemble.pv)) % 8, None],
        )

    keys = DAY | {"time__duration": "35h"}
    blind, learned = (run(scenario(**keys, **more), forecast=low) for more in ({}, METERS))
    late = [
        r.table("intervals").query("start_s > 86400").violation_fraction.mean()
        for r in (blind, learned)
    ]
    assert learned.table("feedback").learned_over_pu.iloc[-1] > 0.001
    assert late[0] > 0.2 and late[1] < late[0] / 3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda v: 230 * v, "no voltage from 0.7 to 1.3 pu"),
        (lambda v: float("nan"), "no voltage from 0.7 to 1.3 pu"),
        (lambda v: v + 0.04, "the other meters and the model put"),
        (lambda v: 1.017, "stood still"),
    ],
)
def test_a_faulty_meter_is_left_out_and_named(scenario, fault, words):
    path = scenario(**DAY, **METERS, uncertainty={"source_pu": 0.01, "world": 1})
    result = run(path, lambda p: p._replace(v_pu=p.v_pu | {"b.2": fault(p.v_pu["b.2"])}))
    feedback = result.table("feedback")
    (warning,) = result.summary["warnings"]
    assert "'b.2'" in warning and words in warning
    assert set(feedback.left_out) == {"", "b.2"} and feedback.left_out.iloc[-1] == "b.2"
    assert feedback.source_offset_pu.iloc[-1] == pytest.approx(
        study_of(path).world.offset_pu, abs=0.001
    )
    assert risk(result) <= 0.05


def test_without_readings_it_designs_from_the_uncertainty_until_they_return(scenario):
    keys = DAY | {"uncertainty": {"source_pu": 0.01, "sensing_pu": 0.003, "world": 1}}
    without = run(scenario(**keys)).table("gains").s

    def interrupted(period):
        return period._replace(v_pu={}) if 8 * HOUR_S <= period.start_s < 13 * HOUR_S else period

    result = run(scenario(**keys, **METERS, meters__max_age="2h"), interrupted)
    feedback, s = result.table("feedback"), result.table("gains").s
    spells = [(basis, len([*same])) for basis, same in itertools.groupby(feedback.basis)]
    assert spells == [("uncertainty", 1), ("meters", 6), ("uncertainty", 3), ("meters", 1)]
    assert s[7:10].tolist() == pytest.approx(without[7:10].tolist(), rel=0.05)
    assert feedback.margin_over_pu[10] < feedback.margin_over_pu[9] / 2
    assert "readings stopped" in result.summary["warnings"][0]


def test_a_step_in_the_source_is_followed_within_the_hour(scenario):
    def stepped(period):
        step_pu = 0.015 * (period.start_s >= 2 * HOUR_S)
        return period._replace(v_pu={name: v + step_pu for name, v in period.v_pu.items()})

    night = DAY | {"time__start": "00:00", "time__duration": "4h"}
    feedback = run(scenario(**night, **METERS), stepped).table("feedback")
    assert feedback.source_offset_pu.tolist() == pytest.approx([0, 0, 0, 0.015], abs=0.0015)
    assert not feedback.left_out.any()


@pytest.mark.slow
def test_without_meters_the_limits_hold_in_the_stated_share_of_worlds(scenario):
    errors = {"source_pu": 0.01, "sensing_pu": 0.005, "impedance": 0.15, "impedance_common": 0.1}
    keys = DAY | {"time__start": "12:00", "time__duration": "1h", "ders__penetration": 2.0}
    fleets, held = {}, {0.5: 0, 0.9: 0}
    for confidence in held:
        study = study_of(scenario(**keys, uncertainty=errors | {"confidence": confidence}))
        fleets[confidence] = Fleet(study.inverters)
        fleets[confidence].set_gains(next(designs(study)).gains)
    for world in range(1, 41):
        real = study_of(scenario(**keys, uncertainty=errors | {"world": world}))
        settler = Settler(real.feeder, real.profiles, real.scenario.feeder)
        for confidence, fleet in fleets.items():
            (block,) = settler.blocks(12 * HOUR_S + 60.0 * np.arange(60), fleet)
            over = real.feeder.topology.judged_meter(block.volts) > 1.05
            held[confidence] += over.mean(0).max() <= 0.05
    assert held[0.9] >= 34 and 16 <= held[0.5] <= 28


def test_regulators_that_act_undo_the_sources_error_in_the_model_too(scenario):
    keys = DAY | {"feeder": REGULATED, "feeder__controls": "acting", "ders__penetration": 2.2}
    keys |= {"control__base_kva": 1000, "design__verify": True}
    errors = {"source_pu": 0.02, "sensing_pu": 0.01, "impedance": 0.3, "world": 1}
    result = run(scenario(**keys, **METERS, uncertainty=errors))
    assert risk(result) <= 0.05 and not result.summary["warnings"]
    assert result.table("feedback").surprise_pu[2:].max() < 0.008


def test_learning_goes_on_across_a_planned_switching(scenario):
    switching = [{"time": "09:20", "open": ["spur"]}]
    path = scenario(
        **DAY, **METERS, switching=switching, uncertainty={"source_pu": 0.01, "world": 1}
    )
    result = run(path)
    last = result.table("feedback").iloc[-1]
    assert (last.basis, last.meters) == ("meters", 6)
    assert last.left_out == "c.2"  # which is de-energised
    assert last.source_offset_pu == pytest.approx(study_of(path).world.offset_pu, abs=0.001)


@pytest.mark.slow
def test_the_report_shows_the_correction(scenario):
    result = run(scenario(**DAY, **METERS, uncertainty={"source_pu": 0.01, "world": 1}))
    voltvar.report([result.folder])
    drawn = pd.read_csv(result.folder / "figures/correction.csv")
    shown = drawn[drawn.series == "correction_pu"].value.to_numpy()
    assert shown[::2] == pytest.approx(result.table("feedback").correction_pu, abs=1e-6)


def test_readings_that_never_come_are_warned_of(scenario):
    result = run(
        scenario(**DAY | {"time__duration": "5h"}, **METERS), lambda p: p._replace(v_pu={})
    )
    assert set(result.table("feedback").basis) == {"uncertainty"}
    assert "never came" in result.summary["warnings"][0]


def test_readings_on_another_clock_are_warned_of(scenario):
    path = scenario(**DAY | {"time__duration": "2h"}, **METERS)
    result = run(path, lambda p: p._replace(start_s=p.start_s + 1.7e9, end_s=p.end_s + 1.7e9))
    assert set(result.table("feedback").basis) == {"uncertainty"}
    assert "seconds from midnight" in result.summary["warnings"][0]


def test_the_world_reaches_the_optimizer_through_the_readings_alone(scenario):
    def gains(world, v_pu):
        def readings(by_s):
            return [MeterReadings(by_s - 1800, by_s - 900, {"b.1": v_pu, "b.2": v_pu})]

        errors = dict.fromkeys(ERRORS, 0.01) | {"noncompliant": 0.5, "load": 0.3, "world": world}
        noon = {"time__start": "11:00", "time__duration": "2h", "forecast__model": "history"}
        study = study_of(scenario(**DAY | noon, **METERS, uncertainty=errors))
        return [design.gains for design in designs(study, readings=readings)]

    assert gains(1, 1.04) == gains(2, 1.04) != gains(2, 1.045)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "keys",
    [
        {"time__step": "1h"},
        {"meters__period": "1h", "time__start": "02:00", "forecast": {"period": "30min"}},
        {"meters__bias_pu": 0.001, "meters__share": 0.01, "meters__error_pu": 0},
        {"time__step": "10min", "time__start": "07:03", "meters__delay": "7min"},
        {"control__balanced": True, "design__joint": True, "design__verify": True},
        {"design__solver": "sca", "design__sensitivity": "branch_flow"},
        {"control__law": "band", "curve__preset": "as4777-a", "limits__except_buses": ["a"]},
        {"uncertainty__noncompliant": 1, "uncertainty__confidence": 0.99},
        {"uncertainty__wrong_phase": 0.3, "uncertainty__load": 0.3, "feeder__solver": "opendss"},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_the_source_is_found_whatever_else_the_study_has(scenario, keys):
    hours = {"time__start": "06:00", "time__duration": "5h"}
    world = {"uncertainty__source_pu": 0.01, "uncertainty__world": 1}
    path = scenario(**DAY | METERS | hours | world | keys)
    last, offset_pu = run(path).table("feedback").iloc[-1], study_of(path).world.offset_pu
    assert offset_pu > 0.008 and last.basis == "meters" and not last.left_out
    assert last.source_offset_pu == pytest.approx(offset_pu, abs=0.0025)


def test_an_error_that_the_feeder_cannot_have_changes_no_design(scenario, tmp_path):
    keys = {"feeder__case": "lv42", "time": {"start": "12:00", "duration": "1h"}}
    sure, doubting = (
        voltvar.design(scenario(**keys, uncertainty__wrong_phase=share), tmp_path / str(share))
        for share in (0, 0.2)
    )
    assert doubting.table("gains").s[0] == pytest.approx(sure.table("gains").s[0], rel=1e-9)
    assert sure.table("feedback").empty and not doubting.table("feedback").margin_over_pu[0]
