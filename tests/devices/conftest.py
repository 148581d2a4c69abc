import pytest


@pytest.fixture(autouse=True)
def own_folder(monkeypatch, tmp_path):
    """A client saves its device's settings in the working folder, unless a test names a file."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("voltvar.devices.emulator.dynamics.ADOPTION_S", 0.02)
    monkeypatch.setattr("voltvar.devices.sunspec.changes._ADOPTION_POLL_S", 0.02)
    monkeypatch.setattr("voltvar.devices.sunspec.existing_limit._SECOND_READING_S", 0.0)
