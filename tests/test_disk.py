"""Files that are replaced while they are read, under Windows's rules on any system."""

import errno
import os
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from voltvar import RunError, disk


@pytest.fixture
def in_use(monkeypatch):
    """As on Windows, a file is held while it is read or replaced, and is refused to all others."""
    lock, refusals = threading.Lock(), []

    @contextmanager
    def held():
        if not lock.acquire(blocking=False):
            refusals.append(1)
            raise PermissionError(errno.EACCES, "in use by another process")
        try:
            yield
            time.sleep(0.002)
        finally:
            lock.release()

    for method in ("read_text", "replace"):
        monkeypatch.setattr(Path, method, held()(getattr(Path, method)))
    monkeypatch.setattr(disk, "_IN_USE_S", 30.0)
    held.refusals = refusals
    return held


def test_a_file_is_replaced_and_read_at_the_same_time(tmp_path, in_use):
    path, seen = tmp_path / "summary.json", []
    disk.write_whole(path, "0")

    def write():
        for count in range(1, 31):
            disk.write_whole(path, str(count))
            time.sleep(0.001)

    (writer := threading.Thread(target=write)).start()
    while writer.is_alive():
        seen.append(int(disk.read_whole(path)))
        time.sleep(0.002)
    assert in_use.refusals and seen == sorted(seen)
    assert disk.read_whole(path) == "30" and os.listdir(tmp_path) == [path.name]


def test_a_file_that_stays_open_is_not_blamed_on_a_full_disk(tmp_path, in_use, monkeypatch):
    path = tmp_path / "summary.json"
    disk.write_whole(path, "old")
    monkeypatch.setattr(disk, "_IN_USE_S", 0.05)
    with in_use(), pytest.raises(RunError, match="close any program that has it open") as raised:
        disk.write_whole(path, "new")
    assert "space" not in str(raised.value).replace(str(path), "")
    assert disk.read_whole(path) == "old" and os.listdir(tmp_path) == [path.name]


def test_a_full_disk_is_called_one(tmp_path):
    with pytest.raises(RunError, match="Free some space"), disk.writing(tmp_path):
        raise OSError(errno.ENOSPC, "")
