"""The bridge federate, on the wall clock, with an emulated inverter."""

import os
import signal
from contextlib import ExitStack

import numpy as np
import pytest
from support import HELICS, VOLTVAR, process_of, started, summary_of, wait_for

import voltvar

emulator = pytest.importorskip("voltvar.devices.emulator.server")
SETTINGS = {"protection__enabled": False, "limits__v_max_pu": 1.04}


def bridged(scenario, device, duration, law="incremental", **settings):
    return scenario(
        time={"start": "13:00", "duration": duration, "wall_clock": True},
        devices={
            "pvb": {"host": "127.0.0.1", "port": device.port, "revert_time": "2s", **settings}
        },
        control__law=law,
        **SETTINGS,
    )


@pytest.mark.parametrize(("law", "series"), [("incremental", "700"), ("band", "legacy")])
@pytest.mark.slow_after(1)
def test_a_device_settles_at_the_laws_equilibrium(scenario, tmp_path, law, series):
    with emulator.EmulatedInverter(kva=52, series=series, lag_s=0.1) as device:
        result = voltvar.run(bridged(scenario, device, "8s", law), tmp_path / "out")
        assert not device.controlled
    gains = result.table("gains").iloc[0]
    v = result.trace("voltages")[["b.1", "b.2", "b.3"]].to_numpy(float)[-20:]
    q = result.trace("ders").filter(like="q_kvar:pvb").sum(axis=1).iloc[-20:].mean()
    pull = (np.clip(v, gains.low_pu, gains.high_pu) - v).sum(1).mean()
    assert q < -2 and q == pytest.approx(gains.base_kva * pull / gains.s, rel=0.03)
    assert result.summary["loop_wall_s"] > 7.8 and "late_steps" in result.summary


@pytest.mark.slow
def test_a_read_only_device_gives_its_own_power(scenario, tmp_path):
    with emulator.EmulatedInverter(kva=52, available_kw=12) as device:
        result = voltvar.run(
            bridged(scenario, device, "1s", "droop", read_only=True), tmp_path / "out"
        )
    last = result.trace("ders").iloc[-1]
    assert last.filter(like="p_kw:pvb").to_numpy() == pytest.approx(np.full(3, 4), abs=0.01)
    assert not last.filter(like="q_kvar:pvb").any()


def test_a_killed_bridge_ends_the_run_and_its_guardian_hands_back(scenario, tmp_path):
    out = tmp_path / "out"
    with emulator.EmulatedInverter(kva=52, volt_var=True) as device:
        before, path = device.settings(), bridged(scenario, device, "10min", "droop")
        with started(*VOLTVAR, "run", path, "--out", out) as run:
            wait_for(lambda: device.controlled and device.q_kvar < -1)
            process_of(out, "bridge:pvb").kill()
            assert "warning: Turned off Volt/Var (705.Ena)" in run.communicate(timeout=40)[0]
        wait_for(lambda: device.settings() == before, 30)
    summary = summary_of(out)
    assert run.returncode == 1 and "bridge pvb" in summary["cause"]
    assert any("Turned off Volt/Var" in text for text in summary["warnings"])


@pytest.mark.skipif(os.name != "posix", reason="Ctrl-C is sent as a POSIX signal")
def test_a_slow_device_is_handed_back_after_ctrl_c_under_helics_run(scenario):
    with emulator.EmulatedInverter(
        kva=52, series="legacy", volt_var=True, request_s=0.15
    ) as device:
        before = device.settings()
        (runner,) = voltvar.write_runner(
            bridged(scenario, device, "10min", "droop", revert_time=10)
        )
        with started(*HELICS, "run", "--path", runner, start_new_session=True) as run:
            wait_for(lambda: device.controlled and device.q_kvar < -1)
            os.killpg(run.pid, signal.SIGINT)
            run.wait(30)
            wait_for(lambda: device.settings() == before, 30)


def test_a_device_runs_the_designs_curve_within_its_nameplate(scenario, tmp_path):
    options = {"kvar_inject": 0, "kvar_absorb": 20, "voltage_pu": 1.02, "stored_curves": 2}
    with emulator.EmulatedInverter(kva=52, request_s=0.02, **options) as device:
        before, device.writes = device.settings(), []
        path = bridged(scenario, device, "5s", mode="curve", poll_period="200ms")
        result = voltvar.run(path, tmp_path / "out")
        assert device.settings() == before
    gains = result.table("gains").iloc[0]
    q = result.trace("ders").filter(like="q_kvar:pvb").sum(axis=1).iloc[-1]
    assert -20 < q == pytest.approx(3 * gains.base_kva * -0.02 / gains.s, rel=0.05)
    assert gains.delay_s == pytest.approx(0.4)
    assert {key for key, _ in device.writes} == {705} and device.writes.count((705, "Ena")) == 2
    warning = "0 kvar injected and 20 kvar absorbed"
    assert warning in " ".join(result.summary["warnings"])
    assert warning in voltvar.report([result.folder]).read_text()


@pytest.mark.slow
def test_a_device_that_goes_away_ends_the_run(scenario, tmp_path):
    out = tmp_path / "out"
    with ExitStack() as serving:
        device = serving.enter_context(emulator.EmulatedInverter(kva=52))
        path = bridged(scenario, device, "10min", "droop", reconnect_time="1s")
        with started(*VOLTVAR, "run", path, "--out", out) as run:
            wait_for(lambda: device.q_kvar < -1)
            serving.close()
            assert run.wait(30) == 1
    assert "did not come back" in summary_of(out)["cause"]
    assert "hold" in set(voltvar.Result(out).table("events").event)
