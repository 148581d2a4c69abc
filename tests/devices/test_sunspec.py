"""The SunSpec client against the emulated inverter."""

import json
import math
import socket
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import sunspec2
from pymodbus.client import ModbusTcpClient

from voltvar.devices.emulator.server import EmulatedInverter
from voltvar.devices.sunspec.client import DeviceUnreachable, SunSpecDevice
from voltvar.errors import InputError

HOST = "127.0.0.1"
both_series = pytest.mark.parametrize("series", ["700", "legacy"])


def emulated(changes=(), **options):
    inverter = EmulatedInverter(**{"lag_s": 0.0, **options})
    inverter.writes = []
    change(inverter, changes)
    return inverter


def change(inverter, changes):
    with inverter.registers() as registers:
        for (model_id, name), value in dict(changes).items():
            registers.set(model_id, name, value)


def client(inverter, **options):
    return closing(SunSpecDevice(HOST, inverter.port, **{"timeout_s": 5.0, **options}))


def power(inverter):
    return pytest.approx((inverter.p_kw, inverter.q_kvar), abs=0.03)


@contextmanager
def raw_registers(port):
    """Read points with none of voltvar's code: pymodbus, and offsets from SunSpec's JSON."""
    with ModbusTcpClient(HOST, port=port) as modbus:

        def read(model_id, name):
            address = 40002
            while True:
                found, length = modbus.read_holding_registers(address, count=2).registers
                if found == model_id:
                    break
                address += length + 2
            path = Path(sunspec2.__file__).parent / "models" / "json" / f"model_{model_id}.json"
            for entry in json.loads(path.read_text())["group"]["points"]:
                if entry["name"] == name:
                    return modbus.read_holding_registers(address, count=entry["size"]).registers
                address += entry["size"]
            raise KeyError(name)

        yield read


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
    with emulated(series=series) as inverter, client(inverter, revert_s=30) as device:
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


def test_a_split_phase_device_that_reports_power_per_phase_only():
    changes = {(701, "ACType"): 1, (702, "VNomRtg"): 240, (701, "VL1"): 120, (701, "VL2"): 126}
    changes |= {(701, "Var"): None, (701, "VarL1"): 300, (701, "VarL2"): 200}
    with emulated(changes) as inverter, client(inverter) as device:
        assert device.connect().phases == 2
        reading = device.read()
        assert (*reading.v_pu, reading.q_kvar) == pytest.approx((1.0, 1.05, 0.5))


def test_nominal_voltage_from_a_line_to_line_vref_or_from_the_user():
    with emulated({(121, "VRef"): 400}, series="legacy") as inverter:
        with client(inverter) as device:
            assert device.connect().nominal_v == pytest.approx(230.94, abs=0.01)
        with client(inverter, nominal_v=220.0) as device:
            device.connect()
            assert device.read().v_pu[0] == pytest.approx(230.94 / 220)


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


def test_a_server_that_accepts_and_never_answers():
    with socket.create_server((HOST, 0)) as server:
        port = server.getsockname()[1]
        started_s = time.monotonic()
        with pytest.raises(DeviceUnreachable, match=f"{HOST}:{port}.*within 0.2 s"):
            SunSpecDevice(HOST, port, timeout_s=0.2).connect()
        assert time.monotonic() - started_s < 3


def test_a_modbus_server_without_sunspec(monkeypatch):
    monkeypatch.setattr("voltvar.devices.emulator.register_map.MARKER", (1, 2))
    with emulated() as inverter, client(inverter) as device:
        with pytest.raises(InputError, match="no SunSpec map"):
            device.connect()
        assert inverter.writes == []


def test_bad_settings_are_reported_together():
    with pytest.raises(InputError) as caught:
        SunSpecDevice("", 0, unit_id=300, timeout_s=0, var_sign=0, revert_s=0, nominal_v=math.nan)
    assert len(caught.value.problems) == 7
