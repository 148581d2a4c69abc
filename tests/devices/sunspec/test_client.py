"""The SunSpec client against the emulated inverter."""

import math
import socket
import time
from contextlib import closing

import pytest

from devices.emulation import (
    HOST,
    VAR_TIMER,
    both_series,
    client,
    emulated,
    point,
    power,
    raw_registers,
    sunspec_device,
)
from voltvar.devices.base import DeviceUnreachable
from voltvar.errors import InputError, RunError
from voltvar.scenario.file import load_scenario


@both_series
@pytest.mark.parametrize(("phases", "kva", "nominal_v"), [(1, 2.5, 120.0), (3, 800.0, 277.13)])
def test_nameplate_reading_and_setpoints(series, phases, kva, nominal_v):
    options = {"phases": phases, "kva": kva, "nominal_v": nominal_v, "voltage_pu": 1.04}
    with emulated(series=series, **options) as inverter, client(inverter) as device:
        plate = device.connect()
        assert (plate.series, plate.phases) == (series, phases)
        assert (plate.kva, plate.kw, plate.kvar_inject, plate.kvar_absorb, plate.nominal_v) == (
            pytest.approx((kva, kva, kva, kva, nominal_v), rel=1e-3)
        )
        assert "emulated" in plate.description
        assert not inverter.controlled
        device.write(0.5 * kva, -0.3 * kva, True)
        before = inverter.requests
        reading = device.read()
        assert inverter.requests == before + 1
        assert reading.v_pu == pytest.approx((1.04,) * phases, rel=1e-3)
        assert (reading.p_kw, reading.q_kvar) == pytest.approx((0.5 * kva, -0.3 * kva), rel=1e-3)
        assert reading.connected


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (
            "700",
            {
                1: {"DA": [1]},
                701: {"W": [1000], "W_SF": [1], "Var": [65536 - 500], "VL3": [23094]},
                702: {"VNomRtg": [40000], "V_SF": [65536 - 2], "VAMaxRtg": [2500]},
                703: {"ES": [1]},
                704: {
                    "WMaxLimPct": [4000],
                    "WMaxLimPct_SF": [65536 - 2],
                    "WMaxLimPctEna": [1],
                    "WMaxLimPctRvrt": [10000],
                    "WMaxLimPctEnaRvrt": [0],
                    "WMaxLimPctRvrtTms": [0, 30],
                    "VarSetEna": [1],
                    "VarSetMod": [1],
                    "VarSetPct": [65536 - 2000],
                    "VarSetPct_SF": [65536 - 2],
                    "VarSetPctRvrt": [0],
                    "VarSetEnaRvrt": [0],
                    "VarSetRvrtTms": [0, 30],
                    "VarSet": [0x8000, 0],
                },
                705: {"L": [13 + 10 + 4 * 2]},
            },
        ),
        (
            "legacy",
            {
                103: {"W": [1000], "W_SF": [1], "VAr": [65536 - 500], "PhVphC": [23094], "L": [50]},
                120: {"VArRtgQ4": [65536 - 2500], "VArRtg_SF": [1]},
                123: {
                    "Conn": [1],
                    "WMaxLimPct": [400],
                    "WMaxLimPct_SF": [65536 - 1],
                    "WMaxLim_Ena": [1],
                    "WMaxLimPct_RvrtTms": [30],
                    "VArMaxPct": [65536 - 2000],
                    "VArPct_SF": [65536 - 2],
                    "VArPct_Mod": [2],
                    "VArPct_Ena": [1],
                    "VArPct_RvrtTms": [30],
                },
                126: {"L": [10 + 54]},
            },
        ),
    ],
)
def test_raw_registers_follow_the_sunspec_definitions(series, expected):
    with emulated(series=series) as inverter, client(inverter, revert_time=30) as device:
        device.connect()
        device.write(10.0, -5.0, True)
        with raw_registers(inverter.port) as read:
            found = {key: {at: read(key, at) for at in names} for key, names in expected.items()}
    assert found == expected


@both_series
@pytest.mark.parametrize(("ours", "theirs", "q_kvar"), [(-1, -1, 5.0), (1, -1, -5.0)])
def test_var_sign(series, ours, theirs, q_kvar):
    with emulated(series=series, var_sign=theirs) as inverter:
        with client(inverter, var_sign=ours) as device:
            device.connect()
            device.write(10.0, 5.0, True)
            # A wrong sign cancels in the reading: only the device itself shows it.
            assert (device.read().q_kvar, inverter.q_kvar) == pytest.approx((5.0, q_kvar))
        assert not inverter.controlled


@pytest.mark.parametrize(
    ("series", "changes"),
    [
        ("700", {(702, "WMax"): 20e3, (702, "VarMaxInjRtg"): 15e3, (702, "VarMaxAbs"): 8e3}),
        ("legacy", {(121, "WMax"): 20e3, (120, "VArRtgQ1"): 15e3, (121, "VArMaxQ4"): -8e3}),
    ],
)
def test_setpoints_are_clipped_to_the_lower_of_rating_and_setting(series, changes):
    with emulated(changes, series=series) as inverter, client(inverter) as device:
        plate = device.connect()
        assert (plate.kw, plate.kvar_inject, plate.kvar_absorb) == (20, 15, 8)
        for asked, given in [
            ((math.inf, 99), (20, 15)),
            ((-3, -99), (0, -8)),
            ((12, 6), (12, 6)),
            ((12, -6), (12, -6)),
        ]:
            device.write(*asked, True)
            assert given == power(inverter)


@pytest.mark.parametrize(
    ("series", "absent", "v_count", "kvar"),
    [
        ("700", [(701, "VL2"), (701, "ConnSt"), (702, "WMax"), (702, "VAMaxRtg")], 0, 25),
        ("700", [(701, "ACType"), (704, "VarSetPctRvrt"), (704, "VarSetRvrtRem")], 3, 25),
        ("700", [(701, "V_SF"), (702, "Var_SF")], 0, 11),
        ("legacy", [(123, "VArMaxPct"), (121, "VArMax_SF"), (121, "VAMax")], 3, 25),
    ],
)
def test_missing_optional_points(series, absent, v_count, kvar):
    with emulated(dict.fromkeys(absent), series=series) as inverter, client(inverter) as device:
        plate = device.connect()
        device.write(10.0, 4.0, True)
        reading = device.read()
        assert (plate.phases, plate.kvar_absorb, len(reading.v_pu)) == (3, kvar, v_count)
        assert (reading.p_kw, reading.q_kvar, reading.connected) == (10, 4, True)


@pytest.mark.parametrize(
    ("series", "changes", "message"),
    [
        ("700", {(701, "Var"): None}, "active and reactive"),
        ("700", {(704, "VarSetPct_SF"): None}, "704.VarSetPct.*read_only"),
        ("700", {(704, "VarSetPct_SF"): -4}, "scale factor"),
        ("700", {(704, "ID"): 64001}, "lacks SunSpec models.*it has 1, 701, 702, 705"),
        ("700", {(702, "VNomRtg"): None}, "Set nominal_v"),
        ("700", {(702, "VNomRtg"): 230}, "Set nominal_v"),
        ("700", {(702, "W_SF"): None, (702, "VA_SF"): None}, "neither a W nor a VA"),
        ("700", {(702, "VarMaxInj"): 0, (702, "VarMaxAbs"): 0}, "var limits of zero"),
        ("legacy", {(103, "V_SF"): None}, "Set nominal_v"),
        ("legacy", {(123, "WMaxLimPct"): 60, (123, "WMaxLim_Ena"): 1}, "allow_no_reversion"),
    ],
)
def test_an_unfit_device_is_refused_untouched(series, changes, message):
    with emulated(changes, series=series) as inverter, client(inverter) as device:
        with pytest.raises(InputError, match=message):
            device.connect()
        assert inverter.writes == []


def test_nominal_voltage_from_a_line_to_line_vref_or_from_the_user():
    with emulated({(121, "VRef"): 400}, series="legacy") as inverter:
        with client(inverter) as device:
            assert device.connect().nominal_v == pytest.approx(230.94, abs=0.01)
        with client(inverter, nominal_v=220.0) as device:
            device.connect()
            assert device.read().v_pu[0] == pytest.approx(230.94 / 220)


def test_a_server_that_accepts_and_never_answers():
    with socket.create_server((HOST, 0)) as server:
        port = server.getsockname()[1]
        started_s = time.monotonic()
        with pytest.raises(DeviceUnreachable, match=f"{HOST}:{port}.*within 0.2 s"):
            sunspec_device(port, timeout=0.2).connect()
        assert time.monotonic() - started_s < 3


def test_a_modbus_server_without_sunspec(monkeypatch):
    monkeypatch.setattr("voltvar.devices.emulator.register_map.MARKER", (1, 2))
    with emulated() as inverter, client(inverter) as device:
        with pytest.raises(InputError, match="no SunSpec map"):
            device.connect()
        assert inverter.writes == []


def test_bad_settings_are_reported_together(scenario):
    keys = {"host": " ", "port": 0, "unit_id": 300, "timeout": 0, "var_sign": 0}
    path = scenario(devices={"pvb": keys | {"revert_time": 0, "nominal_v": math.nan}})
    with pytest.raises(InputError) as caught:
        load_scenario(path)
    assert len(caught.value.problems) == 7


@both_series
def test_reconnection_after_a_restart_rearms_the_timers(series):
    with emulated(series=series) as first:
        device = sunspec_device(first.port)
        device.connect()
        device.write(10.0, 5.0, True)
    for _ in range(2):
        with pytest.raises(DeviceUnreachable, match=f"{HOST}:{first.port}"):
            device.read()
    with emulated(series=series, port=first.port) as second, closing(device):
        device.write(10.0, 5.0, True)
        assert power(second) == (10, 5)
        assert point(second, *VAR_TIMER[series]) == 10


def test_another_device_at_the_address_is_never_written_to(caplog):
    with emulated({(705, "Ena"): 1}) as first:
        device = sunspec_device(first.port)
        device.connect()
    with emulated({(1, "SN"): "another"}, port=first.port) as second:
        with pytest.raises(DeviceUnreachable):
            device.read()
        for _ in range(2):
            with pytest.raises(RunError, match="not the one"):
                device.write(10.0, 5.0, True)
        device.close()
        assert second.writes == []
    assert "Turn back on: Volt/Var (705.Ena)" in caplog.text


def test_close_reconnects_to_hand_control_back():
    inverter = emulated({(705, "Ena"): 1})
    with inverter:
        device = sunspec_device(inverter.port)
        device.connect()
        device.write(10.0, 5.0, True)
    with inverter:
        device.close()
        assert not inverter.controlled
        assert point(inverter, 705, "Ena") == 1
