"""The settings that a design may change: their gangs, their ranges, and changing them in place."""

import numpy as np
import pytest
from support import SMALL_FEEDER, study_of, write_scenario

from feeder.compiled.test_flow import CONTROLS, regulated
from voltvar.feeder.compiled.flow import PowerFlow
from voltvar.feeder.compiled.layout import CONTROL
from voltvar.feeder.elements.controls import apply_settings, control_gangs, tap_gangs


def study_with(folder, text):
    return study_of(write_scenario(folder, text, feeder__controls="acting", control__law="none"))


def values(setting):
    return [setting.after(steps) for steps in range(-99, 100) if setting.allows(steps)]


def test_the_phases_of_a_regulator_are_one_gang(tmp_path, reference_data):
    master = reference_data / "feeders/123Bus/IEEE123Master.dss"
    gangs = control_gangs(study_with(tmp_path, f'Redirect "{master}"').feeder)
    names = [[one.device[-2:] for one in gang.settings["set"]] for gang in gangs]
    assert sorted(names) == [["1a"], ["2a"], ["3a", "3c"], ["4a", "4b", "4c"]]
    last = next(gang for gang in gangs if len(gang.settings["r"]) == 3)
    assert [one.after(1) for one in last.settings["r"]] == [1.6, 2.4, 1.2]


@pytest.mark.parametrize(("tap", "least_v"), [("", 1.5), ("numtaps=16", 2.5)])
def test_a_band_is_never_made_so_narrow_that_a_tap_could_cross_it(tmp_path, tap, least_v):
    regulator = control_gangs(study_with(tmp_path, regulated(tap, "band=3")).feeder)[0]
    assert values(regulator.settings["band"][0]) == np.arange(least_v, 6.1, 0.5).tolist()
    assert values(regulator.settings["set"][0]) == np.arange(100, 135.1, 0.5).tolist()


def test_a_control_in_primary_volts_takes_steps_to_scale(tmp_path):
    text = regulated(reg="ptratio=1 vreg=7200 band=120")
    assert control_gangs(study_with(tmp_path, text).feeder)[0].settings["set"][0].after(2) == 7260


@pytest.mark.parametrize(
    ("cap", "on", "off", "allowed"),
    [
        ("type=voltage ptratio=60 on=118 off=124", 2, 2, (119, 125)),
        ("type=voltage ptratio=60 on=118 off=124", 1, 0, None),
        ("type=kvar on=600 off=-300", -2, 0, (480, -300)),
        ("type=kvar on=600 off=-300", -3, 0, None),  # its own 600 kvar would nearly span the gap
        ("type=time on=8 off=22", 1, 3, (8.5, 23.5)),
        ("type=time on=8 off=22", 0, 4, None),
        ("type=pf on=0.95 off=0.99", 0, 3, (0.95, -0.98)),
    ],
)
def test_a_capacitors_thresholds_stay_apart(tmp_path, cap, on, off, allowed):
    gang = control_gangs(study_with(tmp_path, regulated(cap=cap)).feeder)[1]
    assert gang.allows({"on": on, "off": off}) == bool(allowed)
    if allowed:
        assert (gang.settings["on"][0].after(on), gang.settings["off"][0].after(off)) == allowed


@pytest.mark.parametrize(
    ("taps", "winding", "expected"),
    [
        ("", 1, [0.95, 0.975, 1, 1.025, 1.05]),
        ("wdg=2 tap=1.01", 2, [0.95, 0.975, 1, 1.01, 1.025, 1.05]),
        ("wdg=2 mintap=0.96 maxtap=1.02 numtaps=3", 2, [0.96, 0.98, 1, 1.02]),
    ],
)
def test_an_off_load_tap_has_the_models_steps_or_else_the_usual(tmp_path, taps, winding, expected):
    unit = f"New Transformer.t buses=[mv head] kvs=[11 0.4] kvas=[200 200] {taps}\nNew LineCode"
    text = SMALL_FEEDER.replace("head basekv=0.4", "mv basekv=11").replace("New LineCode", unit)
    (gang,) = tap_gangs(study_with(tmp_path, text).feeder, ["transformer.t"])
    (tap,) = gang.settings["tap"]
    assert (tap.winding, values(tap)) == (winding, expected)
    assert bool(gang.assumed) == ("numtaps" not in taps)


OVERRIDE = "type=kvar on=500 off=-250 ptratio=60 voltoverride=yes vmin=116 vmax=127"


@pytest.mark.parametrize("model", [*CONTROLS.values(), ("", "", "", OVERRIDE)])
def test_settings_changed_in_place_are_those_of_the_same_commands_in_a_script(tmp_path, model):
    study = study_with(tmp_path, regulated(*model))
    flow, rng = PowerFlow(study.feeder, study.scenario.feeder), np.random.default_rng(1)
    settings = [
        one for g in control_gangs(study.feeder) for own in g.settings.values() for one in own
    ]
    new = [(one, one.after(int(rng.integers(1, 4)))) for one in settings]
    foreseen = flow.devices.records({(one.device, one.key.lower()): x for one, x in new})
    apply_settings(study.feeder, new)
    flow.take_settings(branches=False)

    other = study_with(tmp_path, regulated(*model) + "\n".join(one.command(x) for one, x in new))
    loaded = PowerFlow(other.feeder, other.scenario.feeder).circuit().controls
    for field in set(CONTROL.names) - {"columns"}:  # which follows from where a tap starts
        assert flow.circuit().controls[field] == pytest.approx(loaded[field])
        assert foreseen[field] == pytest.approx(loaded[field])
