"""Taking control of a device by setpoints, losing it and handing it back."""

import math
import subprocess
import sys

import pytest

from devices.emulation import (
    LIMIT_ENABLE,
    VAR_ENABLE,
    VAR_TIMER,
    VOLT_VAR,
    both_series,
    change,
    client,
    emulated,
    eventually,
    point,
    power,
    snapshot,
)
from voltvar.errors import InputError, RunError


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
def test_own_modes_are_suspended_and_everything_is_restored(series, caplog):
    power_factor = (704, "PFWInjEna") if series == "700" else (123, "OutPFSet_Ena")
    changes = {VOLT_VAR[series]: 1, power_factor: 1}
    with emulated(changes, series=series, voltage_pu=1.05) as inverter, client(inverter) as device:
        before = snapshot(inverter)
        assert inverter.q_kvar == pytest.approx(-5.5)
        device.connect()
        assert caplog.text.count("Turned off") == 2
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


def test_nan_is_refused_and_nothing_is_sent():
    with emulated() as inverter, client(inverter) as device:
        device.connect()
        for p_kw, q_kvar in [(math.nan, 0.0), (1.0, math.nan), (1.0, math.inf)]:
            with pytest.raises(RunError, match="not a number"):
                device.write(p_kw, q_kvar, True)
        assert not inverter.controlled


@both_series
def test_a_steady_setpoint_is_repeated_and_lost_timers_are_rearmed(series):
    with emulated(series=series) as inverter, client(inverter, revert_time=1) as device:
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
    monkeypatch.setattr(
        "voltvar.devices.emulator.dynamics.InverterDynamics.written", lambda *_: None
    )
    monkeypatch.setattr(
        "voltvar.devices.sunspec.setpoint_control._RENEWALS_PER_REVERSION", math.inf
    )
    with emulated() as inverter, client(inverter) as device:
        device.connect()
        device.write(10.0, 5.0, True)
        with pytest.raises(RunError, match="does not run its reversion timer"):
            device.write(10.0, 5.0, True)


CLIENT_PROCESS = """
import sys, time
from pathlib import Path
from voltvar.devices.saved import SavedSettings
from voltvar.devices.sunspec.client import SunSpecDevice
from voltvar.scenario.federation import Device
settings = Device(host="127.0.0.1", port=int(sys.argv[1]), revert_time=1, timeout=5)
device = SunSpecDevice(settings, SavedSettings(Path("saved.json")))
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


def test_an_existing_var_setpoint_comes_back_although_nothing_was_sent():
    existing = {(704, "VarSetMod"): 1, (704, "VarSetPct"): 8, (704, "VarSetEna"): 1}
    with emulated(existing) as inverter:
        with client(inverter, revert_time=1) as device:
            device.connect()
            assert eventually(lambda: not inverter.controlled)
        assert inverter.q_kvar == pytest.approx(2)


@both_series
def test_a_var_limit_of_zero_on_one_side_leaves_the_other(series):
    with emulated(series=series, kvar_inject=0, kvar_absorb=4.4) as inverter:
        with client(inverter) as device:
            device.connect()
            for asked_kvar, given_kvar in ((3, 0), (-3, -3), (-9, -4.4)):
                device.write(10.0, asked_kvar, True)
                assert power(inverter) == (10, given_kvar)
        assert not inverter.controlled


@both_series
@pytest.mark.parametrize("repeat_enable", [False, True])
def test_only_what_changed_is_written(series, repeat_enable):
    options = {"deadband": 0.01, "repeat_enable": repeat_enable, "revert_time": 600}
    with emulated(series=series) as inverter, client(inverter, **options) as device:
        device.connect()
        device.write(0.2, 5.0, True)
        inverter.writes.clear()
        for q_kvar in (5.0, 5.1, 5.2, 5.3):
            device.write(0.2, q_kvar, True)
        assert inverter.writes[1:] == [VAR_ENABLE[series]] * repeat_enable
        assert power(inverter) == (0.2, 5.3)
        device.write(0.2, 5.3, False)
        assert (inverter.p_kw, inverter.q_kvar) == (0, 0)


@both_series
@pytest.mark.parametrize("reversion", [True, False])
def test_a_steady_setpoint_costs_only_the_writes_that_restart_timers(
    series, reversion, monkeypatch
):
    monkeypatch.setattr(
        "voltvar.devices.sunspec.setpoint_control._RENEWALS_PER_REVERSION", float("inf")
    )
    with (
        emulated(series=series, reversion=reversion) as inverter,
        client(inverter, allow_no_reversion=True) as device,
    ):
        device.connect()
        device.write(10.0, 5.0, True)
        inverter.writes.clear()
        device.write(10.0, 5.0, True)
        assert inverter.writes == [LIMIT_ENABLE[series], VAR_ENABLE[series]] * reversion
