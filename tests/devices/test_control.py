"""Taking control of a device, losing it and handing it back."""

import math
import subprocess
import sys
import time
from contextlib import closing

import pytest

from devices.test_sunspec import HOST, both_series, change, client, emulated, power
from voltvar.devices.sunspec.client import DeviceUnreachable, SunSpecDevice
from voltvar.errors import InputError, RunError

VOLT_VAR = {"700": (705, "Ena"), "legacy": (126, "ModEna")}
VAR_TIMER = {"700": (704, "VarSetRvrtTms"), "legacy": (123, "VArPct_RvrtTms")}
VAR_ENABLE = {"700": (704, "VarSetEna"), "legacy": (123, "VArPct_Ena")}
LIMIT_ENABLE = {"700": (704, "WMaxLimPctEna"), "legacy": (123, "WMaxLim_Ena")}


def point(inverter, model_id, name):
    with inverter.registers() as registers:
        return registers.get(model_id, name)


def snapshot(inverter):
    with inverter.registers() as registers:
        return registers.words()


def eventually(condition):
    deadline_s = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline_s:
        time.sleep(0.02)
    return condition()


@both_series
def test_read_only_writes_nothing(series):
    with emulated({VOLT_VAR[series]: 1}, series=series, reversion=False) as inverter:
        with client(inverter, read_only=True) as device:
            device.connect()
            device.write(1.0, 1.0, False)
            assert device.read().p_kw == 22.5
        assert inverter.writes == []


@both_series
def test_a_device_without_timers_needs_consent(series):
    with emulated(series=series, reversion=False) as inverter:
        with client(inverter) as device, pytest.raises(InputError, match="allow_no_reversion"):
            device.connect()
        assert inverter.writes == []
        with client(inverter, allow_no_reversion=True) as device:
            device.connect()
            device.write(10.0, 5.0, True)
            assert power(inverter) == (10, 5)
        assert not inverter.controlled


@both_series
@pytest.mark.parametrize(("points", "message"), [(VAR_TIMER, "allow_no"), (VOLT_VAR, "Volt/Var")])
def test_a_refused_write_while_taking_control_is_rolled_back(series, points, message):
    with emulated({VOLT_VAR[series]: 1}, series=series) as inverter, client(inverter) as device:
        with inverter.registers() as registers:
            registers.locked.add(points[series])
        before = snapshot(inverter)
        with pytest.raises(InputError, match=message):
            device.connect()
        assert inverter.writes
        assert snapshot(inverter) == before


@both_series
def test_own_modes_are_suspended_and_everything_is_restored(series):
    power_factor = (704, "PFWInjEna") if series == "700" else (123, "OutPFSet_Ena")
    changes = {VOLT_VAR[series]: 1, power_factor: 1}
    with emulated(changes, series=series, voltage_pu=1.05) as inverter, client(inverter) as device:
        before = snapshot(inverter)
        assert inverter.q_kvar == pytest.approx(-5.5)
        device.connect()
        assert len(device.suspended_modes) == 2
        assert point(inverter, *power_factor) == 0
        device.write(10.0, 3.0, True)
        assert power(inverter) == (10, 3)
        device.close()
        device.close()
        assert snapshot(inverter) == before
        with pytest.raises(RunError, match="not connected"):
            device.read()


def test_timers_and_revert_values_are_set_before_any_setpoint():
    unsafe = {(704, "VarSetPctRvrt"): 80, (704, "VarSetEnaRvrt"): 1, (704, "WMaxLimPctRvrt"): 0}
    with emulated(unsafe) as inverter, client(inverter) as device:
        device.connect()
        assert not inverter.controlled
        assert [point(inverter, *key) for key in unsafe] == [0, 0, 100]
        assert point(inverter, 704, "VarSetRvrtTms") == 10
        assert point(inverter, 704, "WMaxLimPctRvrtTms") == 10


def test_a_standing_limit_is_a_ceiling_and_outlives_the_run():
    standing = {(704, "WMaxLimPct"): 60, (704, "WMaxLimPctEna"): 1}
    standing |= {(704, "VarSetPct"): 8, (704, "VarSetEna"): 1}
    with emulated(standing) as inverter:
        before = snapshot(inverter)
        with client(inverter, revert_s=1) as device:
            device.connect()
            device.write(25.0, 0.0, True)
            assert inverter.p_kw == pytest.approx(15)
            device.write(5.0, 5.0, True)
            assert eventually(lambda: power(inverter) == (15, 0))
        assert snapshot(inverter) == before


def test_nan_is_refused_and_nothing_is_sent():
    with emulated() as inverter, client(inverter) as device:
        device.connect()
        for p_kw, q_kvar in [(math.nan, 0.0), (1.0, math.nan), (1.0, math.inf)]:
            with pytest.raises(RunError, match="not a number"):
                device.write(p_kw, q_kvar, True)
        assert not inverter.controlled


@both_series
def test_a_steady_setpoint_is_repeated_and_lost_timers_are_rearmed(series):
    with emulated(series=series) as inverter, client(inverter, revert_s=1) as device:
        device.connect()
        device.write(10.0, 5.0, True)
        change(inverter, {VAR_TIMER[series]: 0})
        inverter.writes.clear()

        def repeated():
            device.write(10.0, 5.0, True)
            return VAR_ENABLE[series] in inverter.writes

        assert eventually(repeated)
        assert inverter.writes[0] == VAR_TIMER[series]
        assert LIMIT_ENABLE[series] in inverter.writes


def test_a_timer_that_does_not_count_ends_the_run(monkeypatch):
    monkeypatch.setattr("voltvar.devices.emulator.dynamics.Plant.written", lambda *_: None)
    monkeypatch.setattr("voltvar.devices.sunspec.setpoint_control._FEEDS_PER_REVERSION", math.inf)
    with emulated() as inverter, client(inverter) as device:
        device.connect()
        device.write(10.0, 5.0, True)
        with pytest.raises(RunError, match="does not run its reversion timer"):
            device.write(10.0, 5.0, True)


CLIENT_PROCESS = """
import sys, time
from voltvar.devices.sunspec.client import SunSpecDevice
device = SunSpecDevice("127.0.0.1", int(sys.argv[1]), revert_s=1, timeout_s=5)
device.connect()
while True:
    device.write(10.0, -5.0, sys.argv[2] == "True")
    time.sleep(0.1)
"""


@both_series
@pytest.mark.parametrize(("connected", "held"), [(True, (10, -5)), (False, (0, 0))])
def test_the_device_reverts_after_the_client_is_killed(series, connected, held):
    with emulated(series=series) as inverter:
        command = [sys.executable, "-c", CLIENT_PROCESS, str(inverter.port), str(connected)]
        with subprocess.Popen(command) as process:
            try:
                assert eventually(lambda: power(inverter) == held)
            finally:
                process.kill()
        assert eventually(lambda: not inverter.controlled)
        assert power(inverter) == (22.5, 0)


@both_series
def test_a_killed_runs_setpoints_are_not_restored_by_the_next(series):
    with emulated(series=series) as inverter, client(inverter) as abandoned:
        abandoned.connect()
        abandoned.write(2.0, 5.0, True)
        with client(inverter) as device:
            device.connect()
            device.write(20.0, 0.0, True)
            assert power(inverter) == (20, 0)
        assert not inverter.controlled


@both_series
def test_reconnection_after_a_restart_rearms_the_timers(series):
    with emulated(series=series) as first:
        device = SunSpecDevice(HOST, first.port)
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
        device = SunSpecDevice(HOST, first.port)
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
        device = SunSpecDevice(HOST, inverter.port)
        device.connect()
        device.write(10.0, 5.0, True)
    with inverter:
        device.close()
        assert not inverter.controlled
        assert point(inverter, 705, "Ena") == 1


def test_a_standing_var_setpoint_comes_back_although_nothing_was_sent():
    standing = {(704, "VarSetMod"): 1, (704, "VarSetPct"): 8, (704, "VarSetEna"): 1}
    with emulated(standing) as inverter:
        with client(inverter, revert_s=1) as device:
            device.connect()
            assert eventually(lambda: not inverter.controlled)
        assert inverter.q_kvar == pytest.approx(2)
