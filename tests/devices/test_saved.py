"""A device's settings on disk, and putting them back after a death."""

import json
import os

import pytest
from support import ROOT

from devices.emulation import (
    CURVE,
    HOST,
    IN_USE,
    STEEP,
    both_series,
    change,
    client,
    emulated,
    study,
    sunspec_device,
)
from voltvar.devices.sunspec.link import Link
from voltvar.errors import InputError, RunError
from voltvar.workflows.restore import restore


class Killed(BaseException):
    pass


def abandon(inverter, saved):
    """Take the device as a run does, and never hand it back."""
    with saved.held(0):
        device = sunspec_device(inverter.port, saved=saved, timeout=5)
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
    with emulated(IN_USE[series], series=series, volt_var=True, stored_curves=2) as inverter:
        (path, saved), before, deaths = study(tmp_path, inverter), inverter.settings(), 0
        while True:
            left[0] = deaths + 1
            device = sunspec_device(inverter.port, saved=saved, mode=mode, timeout=5)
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
    with emulated(IN_USE[series], series=series, volt_var=True) as inverter:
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


@both_series
@pytest.mark.parametrize("mode", ["setpoints", "curve"])
def test_settings_saved_by_release_0_2_are_restored(tmp_path, series, mode):
    """Each sample is the file that 0.2.0 saved, and the points that it left in the emulator."""
    sample = ROOT / "tests/stored/release-0.2/devices" / f"{series}-{mode}"
    (file,) = sample.glob(f"{HOST}-*.json")
    left = json.loads((sample / "left-in-device.json").read_text())
    with emulated(series=series, volt_var=True, stored_curves=2) as inverter:
        (path, saved), before = study(tmp_path, inverter), inverter.settings()
        change(inverter, {(model, name): value for model, name, value in left})
        assert inverter.settings() != before
        # Only the port differs from the sample's, as this emulator took a free one.
        then, now = file.name.split("-")[1], str(inverter.port)
        copy = tmp_path / "device-settings" / file.name.replace(f"-{then}-", f"-{now}-")
        copy.parent.mkdir()
        copy.write_text(file.read_text().replace(f'"port": {then}', f'"port": {now}'))
        assert copy == saved.path
        assert "Put back" in restore(path)[0]
        assert inverter.settings() == before and not copy.exists()
