"""Readings, from each kind of measurement model."""

import struct

import pytest

from devices.emulation import both_series, change, client, emulated, raw_registers
from voltvar.devices.base import DeviceUnreachable
from voltvar.errors import InputError


def test_a_split_phase_device_that_reports_power_per_phase_only():
    changes = {(701, "ACType"): 1, (702, "VNomRtg"): 240, (701, "VL1"): 120, (701, "VL2"): 126}
    changes |= {(701, "Var"): None, (701, "VarL1"): 300, (701, "VarL2"): 200}
    with emulated(changes) as inverter, client(inverter) as device:
        assert device.connect().phases == 2
        reading = device.read()
        assert (*reading.v_pu, reading.q_kvar) == pytest.approx((1.0, 1.05, 0.5))


def test_scale_factors_and_gaps_are_followed_from_reading_to_reading():
    with emulated(series="legacy") as inverter, client(inverter) as device:
        device.connect()
        change(inverter, {(103, "W_SF"): 2})
        assert device.read().p_kw == 22.5
        change(inverter, {(103, "W"): None})
        with pytest.raises(DeviceUnreachable, match="stopped reporting"):
            device.read()
        change(inverter, {(103, "W"): 0, (123, "Conn"): 0})
        assert not device.read().connected


@both_series
def test_a_device_with_only_a_meter_can_be_read(series, caplog):
    with emulated(series=series, phases=1, meter_only=True) as inverter:
        with client(inverter) as device, pytest.raises(InputError, match="read_only"):
            device.connect()
        with client(inverter, read_only=True, nominal_v=220.0) as device:
            device.connect()
            assert device.read().v_pu == pytest.approx((230.94 / 220,))
        with inverter.registers() as registers:
            registers.set(*((701, "Var") if series == "700" else (101, "VAr")), None)
        with client(inverter, read_only=True) as device:
            device.connect()
            reading = device.read()
    assert (reading.p_kw, reading.q_kvar, reading.v_pu) == (22.5, 0, ())
    assert "reports no vars" in caplog.text


@pytest.mark.parametrize("phases", [1, 3])
def test_the_float_models(phases):
    options = {"series": "legacy", "floats": True, "phases": phases, "voltage_pu": 1.03}
    with emulated(**options) as inverter, client(inverter) as device:
        assert device.connect().phases == phases
        device.write(10.0, -5.0, True)
        reading = device.read()
        with raw_registers(inverter.port) as read:
            assert struct.unpack(">f", struct.pack(">2H", *read(110 + phases, "VAr"))) == (-5000,)
    assert (reading.p_kw, reading.q_kvar) == (10, -5)
    assert reading.v_pu == pytest.approx((1.03,) * phases)
