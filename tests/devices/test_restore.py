"""A device's settings on disk, and putting them back after a death."""

import os
import subprocess
import sys

import pytest

from devices.test_control import eventually
from devices.test_curves import CURVE, STEEP, quick_adoption  # noqa: F401
from devices.test_sunspec import HOST, both_series, change, client, emulated
from voltvar.devices.saved import SavedSettings
from voltvar.devices.sunspec.client import SunSpecDevice
from voltvar.devices.sunspec.link import Link
from voltvar.errors import InputError, RunError
from voltvar.workflows.restore import restore

# Values that differ from those that we write, and from neutral ones.
LIVED_IN = {
    "700": {(704, "WMaxLimPct"): 80, (704, "VarSetPct"): 7, (704, "VarSetEna"): 1},
    "legacy": {(123, "WMaxLimPct"): 80, (123, "VArMaxPct"): 7, (123, "OutPFSet_Ena"): 1},
}


class Killed(BaseException):
    pass


def study(tmp_path, inverter):
    path = tmp_path / "scenario.toml"
    path.write_text(
        f'[feeder]\ncase = "lv42"\n[time]\nwall_clock = true\n'
        f'[devices.pv10]\nhost = "{HOST}"\nport = {inverter.port}\n'
    )
    return path, SavedSettings.beside(path, HOST, inverter.port, 1)


def abandon(inverter, saved):
    """Take the device as a run does, and never hand it back."""
    with saved.held(0):
        device = SunSpecDevice(HOST, inverter.port, saved=saved, timeout_s=5)
        device.connect()
        device.write(10.0, 5.0, True)
        device._link.close()


@both_series
@pytest.mark.parametrize("mode", ["setpoints", "curve"])
def test_a_death_after_any_write_is_undone_by_restore(tmp_path, monkeypatch, series, mode):
    """That includes the writes of the hand-back itself."""
    write, left = Link.write, [0]

    def dying(link, *what):
        if left[0] == 0:
            raise Killed
        write(link, *what)
        left[0] -= 1
        if left[0] == 0:
            raise Killed

    monkeypatch.setattr(Link, "write", dying)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    with emulated(LIVED_IN[series], series=series, volt_var=True, stored_curves=2) as inverter:
        (path, saved), before, deaths = study(tmp_path, inverter), inverter.settings(), 0
        while True:
            left[0] = deaths + 1
            device = SunSpecDevice(HOST, inverter.port, saved=saved, mode=mode, timeout_s=5)
            try:
                with saved.held(0):
                    device.connect()
                    device.write(10.0, 5.0, True)
                    device.load_curve(CURVE, 25, 25)
                    device.load_curve(STEEP, 25, 25)
                    device.close()
                break
            except Killed:
                device._link.close()
            deaths, left[0] = deaths + 1, -1
            assert len(restore(path)) == 1
            assert inverter.settings() == before and restore(path) == []
        assert deaths > 12 and inverter.settings() == before and not saved.path.exists()


@both_series
def test_the_next_start_warns_and_keeps_the_first_settings(tmp_path, series, caplog):
    with emulated(LIVED_IN[series], series=series, volt_var=True) as inverter:
        (_, saved), before = study(tmp_path, inverter), inverter.settings()
        abandon(inverter, saved)
        inverter.writes.clear()
        with client(inverter, saved=saved, read_only=True) as device:
            device.connect()
        assert "voltvar restore" in caplog.text and not inverter.writes and saved.path.exists()
        with client(inverter, saved=saved) as device:
            device.connect()
            device.write(3.0, -3.0, True)
        assert "were put back before this run" in caplog.text
        assert inverter.settings() == before and not saved.path.exists()


def test_settings_are_kept_until_the_right_device_takes_them(tmp_path):
    inverter = emulated(volt_var=True)
    with inverter:
        (path, saved), before = study(tmp_path, inverter), inverter.settings()
        abandon(inverter, saved)
    with pytest.raises(RunError, match=r"unreachable.*are kept"):
        restore(path)
    with emulated({(1, "SN"): "another"}, port=inverter.port) as other:
        with pytest.raises(RunError, match="serial another is there now"):
            restore(path)
        with client(other, saved=saved) as device, pytest.raises(InputError, match="delete"):
            device.connect()
        assert other.writes == []
    path.write_text("not [ toml")  # neither this nor a forgotten --set stands in the way
    with inverter:
        assert "Put back" in restore(path)[0]
        assert inverter.settings() == before
    with pytest.raises(InputError, match=r"scenario\.toml"):
        restore(path)


def test_nothing_is_written_unless_the_settings_can_be_saved(tmp_path):
    with emulated(volt_var=True) as inverter:
        _, saved = study(tmp_path, inverter)
        saved.path.parent.touch()
        with client(inverter, saved=saved) as device, pytest.raises(InputError, match="written"):
            device.connect()
        assert inverter.writes == []


def test_a_device_in_use_and_a_damaged_file_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.workflows.restore._GUARDIAN_WAIT_S", 0)
    with emulated() as inverter:
        path, saved = study(tmp_path, inverter)
        abandon(inverter, saved)
        with saved.held(0), pytest.raises(RunError, match="another run is using this device"):
            restore(path)
        saved.path.write_text(saved.path.read_text()[:50])
        with pytest.raises(RunError, match="damaged"):
            restore(path)


GUARDED = """
import sys, time
from pathlib import Path
from voltvar.devices.guardian import Guardian
from voltvar.devices.saved import SavedSettings
from voltvar.devices.sunspec.client import SunSpecDevice
saved = SavedSettings(Path(sys.argv[2]))
with saved.held(0):
    guardian = Guardian(saved.path, 10, saved.path.parent.parent / "guardian.log")
    device = SunSpecDevice("127.0.0.1", int(sys.argv[1]), saved=saved, timeout_s=5)
    device.connect()
    device.write(10.0, 5.0, True)
    time.sleep(60)
"""


def test_a_guardian_outlives_a_kill(tmp_path):
    with emulated(series="legacy", volt_var=True) as inverter:
        change(inverter, LIVED_IN["legacy"])
        (_, saved), before = study(tmp_path, inverter), inverter.settings()
        with subprocess.Popen(
            [sys.executable, "-c", GUARDED, str(inverter.port), saved.path]
        ) as run:
            try:
                assert eventually(lambda: inverter.q_kvar > 4.9)
            finally:
                run.kill()
        assert eventually(lambda: not saved.path.exists())
        assert inverter.settings() == before
