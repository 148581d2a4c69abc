"""A device that runs our curve itself."""

from dataclasses import replace

import numpy as np
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from devices.emulation import (
    CURVE,
    HOST,
    STEEP,
    both_series,
    change,
    client,
    emulated,
    eventually,
    point,
)
from voltvar.control.codes import PRESETS
from voltvar.control.curves import Curve, VoltWatt, WattVar
from voltvar.errors import InputError, RunError


def settled(inverter):
    """Where the device's power is heading, without waiting out its response time."""
    with inverter.registers():
        return pytest.approx(inverter._dynamics._target(), abs=0.03)


@both_series
@pytest.mark.parametrize("volt_var", [False, True])
def test_curves_are_adopted_once_and_the_old_ones_come_back(series, volt_var):
    conflicting = (704, "PFWInjEna") if series == "700" else (123, "OutPFSet_Ena")
    watt = VoltWatt((1.03, 1.05), (1.0, 0.2))
    options = {"series": series, "stored_curves": 3, "voltage_pu": 1.04, "volt_var": volt_var}
    with emulated({conflicting: 1}, **options) as inverter:
        before = inverter.settings()
        with client(inverter, mode="curve") as device:
            device.connect()
            assert inverter.writes == []
            device.load_curve(CURVE, 20, 20)
            assert settled(inverter) == (22.5, -0.75 * 0.44 * 20)
            assert inverter.settings()[conflicting] == 0 and not inverter.controlled
            requests = inverter.requests
            device.load_curve(CURVE, 20, 20)
            assert inverter.requests == requests
            for later in (STEEP, CURVE, replace(STEEP, volt_watt=watt)):
                device.load_curve(later, 20, 20)
            assert settled(inverter) == (0.6 * 20, -0.44 * 20)
        assert inverter.settings() == before


def test_pysunspec2_reads_the_curve_that_we_meant():
    for series, key in (("700", 705), ("legacy", 126)):
        with (
            emulated(series=series, stored_curves=2) as inverter,
            client(inverter, mode="curve") as device,
        ):
            device.connect()
            device.load_curve(replace(CURVE, response_s=10), 25, 25)
            other = SunSpecModbusClientDeviceTCP(ipaddr=HOST, ipport=inverter.port)
            other.scan()
        model = other.models[key][0]
        if key == 705:
            curve = model.Crv[0]
            points = [(point.V.cvalue, point.Var.cvalue) for point in curve.Pt]
            assert (model.Ena.value, curve.DeptRef.value, curve.RspTms.cvalue) == (1, 1, 10)
        else:
            curve = model.curve[model.ActCrv.value - 1]
            points = [
                (curve.points[f"V{n}"].cvalue, curve.points[f"VAr{n}"].cvalue) for n in "1234"
            ]
            # 10 s to 90 % is 13.01 s to 95 %.
            assert (model.ModEna.value, curve.DeptRef.value, curve.RmpTms.value) == (1, 2, 14)
        assert np.allclose(points, [(95.5, 44), (97.5, 0), (102.5, 0), (104.5, -44)])


@both_series
def test_the_device_follows_any_curve_within_its_var_limits(series):
    rng = np.random.default_rng(5)
    for _ in range(6):
        v_pu, inject, absorb = rng.uniform(0.95, 1.05), *rng.choice([0, 4.4, 12], 2, replace=False)
        curve = replace(CURVE, v_pu=0.94 + np.cumsum(rng.integers(15, 35, 4)) / 1000)
        options = {"voltage_pu": v_pu, "kvar_inject": inject, "kvar_absorb": absorb}
        with (
            emulated(series=series, stored_curves=2, **options) as inverter,
            client(inverter, mode="curve") as device,
        ):
            device.connect()
            device.load_curve(curve, 25, 25)
            wanted = np.clip(25 * np.interp(v_pu, curve.v_pu, curve.q_share), -absorb, inject)
            # An end that is moved in is rounded to 0.001 pu.
            assert settled(inverter).expected[1] == pytest.approx(wanted, abs=0.4)


def test_the_emulated_response_takes_the_curves_time():
    with emulated(stored_curves=2, voltage_pu=1.05) as inverter:
        with client(inverter, mode="curve") as device:
            device.connect()
            device.load_curve(CURVE, 25, 25)
            assert device.read().q_kvar > -0.9 * 11
            assert eventually(lambda: device.read().q_kvar < -0.9 * 11)
        assert not inverter.controlled


@pytest.mark.parametrize(
    ("options", "changes", "curve", "words"),
    [
        ({"stored_curves": 1}, {}, CURVE, "no curve that may be written"),
        ({"series": "legacy", "stored_curves": 1}, {}, CURVE, "no curve that may be written"),
        ({}, {(705, "ID"): 64001}, CURVE, "lacks SunSpec models.*705"),
        ({}, {(705, "V_SF"): 0}, CURVE, "steps of 1 %, too coarse for 95.5"),
        ({}, {(705, "V_SF"): -3}, CURVE, "cannot hold 100 in VRef"),
        ({"standard_curves_only": True}, {}, STEEP, "did not adopt.*Pt.4.V = 101.*grid code"),
        ({}, {}, replace(CURVE, power_factor=0.9), "constant power factor"),
        (
            {},
            {(706, "ID"): 64001},
            replace(CURVE, volt_watt=VoltWatt((1.06, 1.1), (1, 0))),
            "no Volt/Watt model 706",
        ),
    ],
)
def test_a_curve_that_the_device_cannot_take_is_refused(options, changes, curve, words):
    with emulated(changes, **{"stored_curves": 2, "volt_var": True} | options) as inverter:
        before = inverter.settings()
        with (
            client(inverter, mode="curve") as device,
            pytest.raises((InputError, RunError), match=words),
        ):
            device.connect()
            device.load_curve(curve, 25, 25)
        assert inverter.settings() == before


def test_an_off_centre_curve_is_written_around_its_vref_or_else_where_it_is():
    curve = replace(CURVE, v_pu=(0.97, 0.99, 1.04, 1.06))
    lacking = {(705, f"Crv.{slot}.VRef"): None for slot in (1, 2)}
    for changes, v_ref in (({}, 101), (lacking, None)):
        options = {"stored_curves": 2, "voltage_pu": 1.05, "standard_curves_only": not changes}
        with emulated(changes, **options) as inverter, client(inverter, mode="curve") as device:
            device.connect()
            device.load_curve(curve, 25, 25)
            assert point(inverter, 705, "Crv.1.VRef") == pytest.approx(v_ref)
            assert settled(inverter) == (22.5, -0.22 * 25)


def test_a_curve_that_is_cut_to_the_vars_keeps_the_codes_least_width(caplog):
    curve = replace(PRESETS["ieee1547-b"].curve, v_pu=(0.92, 0.98, 1.02, 1.05))
    options = {"stored_curves": 2, "standard_curves_only": True}
    with (
        emulated(kvar_inject=5.5, kvar_absorb=5.5, **options) as inverter,
        client(inverter, mode="curve") as device,
    ):
        device.connect()
        device.load_curve(curve, 25, 25)
        ends = [point(inverter, 705, f"Crv.1.Pt.{number}.V") for number in (1, 4)]
    assert ends == pytest.approx([95, 104])  # the upper would be at 103.5 on its own slope
    assert "gentler" in caplog.text


def test_watt_var_takes_the_place_of_volt_var_until_the_device_is_handed_back():
    curve = Curve(watt_var=WattVar((0.2, 0.5, 1.0), (0, 0, -0.4)))
    with emulated(stored_curves=2, volt_var=True, voltage_pu=1.08, available_kw=20) as inverter:
        before = inverter.settings()
        with client(inverter, mode="curve") as device:
            device.connect()
            device.load_curve(curve, 25, 25)
            assert settled(inverter) == (20, -0.24 * 25)
        assert inverter.settings() == before


def test_a_stored_curve_that_differs_from_the_one_in_force_comes_back_whole():
    with emulated(stored_curves=2) as inverter:
        # One point already has our value, and one is never written by us.
        change(inverter, {(705, "Crv.2.Pt.1.V"): 95.5, (705, "Crv.2.VRefAutoTms"): 900})
        before = inverter.settings()
        with client(inverter, mode="curve") as device:
            device.connect()
            device.load_curve(CURVE, 25, 25)
        assert inverter.settings() == before


def test_another_client_can_write_every_point_of_a_curve():
    with emulated(stored_curves=2) as inverter:
        other = SunSpecModbusClientDeviceTCP(ipaddr=HOST, ipport=inverter.port)
        other.scan()
        curve = other.models[705][0].Crv[1]
        curve.VRefAutoEna.value, curve.VRefAutoTms.value, curve.RspTms.cvalue = 0, 600, 7
        curve.write()
        assert point(inverter, 705, "Crv.2.VRefAutoTms") == 600
