"""A device's earlier settings on disk, so that they can be put back after any crash.

The file is written before each setting is first changed, and removed once all are back. So a file
that nobody holds is a hand-back that never finished. This module needs no extra.
"""

import os
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from ..disk import remove, retry_while_in_use
from ..errors import InputError

FOLDER = "device-settings"  # beside the scenario
_LOCK_POLL_S = 0.1


class SavedRecord(BaseModel):
    """What every such file holds. A protocol's subclass adds what it needs to restore a device.

    `scenario` is the name of the scenario file whose run changed the device.
    """

    format: Literal[1] = 1
    scenario: str
    protocol: str = "sunspec"  # the files of release 0.2 name none


_Record = TypeVar("_Record", bound=SavedRecord)


class SavedSettings:
    """The file of one device. `scenario` is the name of the scenario file that changes it."""

    def __init__(self, path: Path, scenario: str = "") -> None:
        self.path, self.scenario = path, scenario

    @classmethod
    def beside(cls, scenario: Path, *address: str | int) -> "SavedSettings":
        """The file of the device with this `address`, which is its table's in the scenario."""
        name = re.sub(r"[^\w.-]", "_", "-".join(map(str, address)).lower(), flags=re.ASCII)
        return cls(scenario.resolve().parent / FOLDER / f"{name}.json", scenario.name)

    def read(self, kind: type[_Record]) -> _Record | None:
        """Return what is saved, or None if the device has been handed back."""
        try:
            return kind.model_validate_json(self.path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}. Make it readable.") from None
        except ValidationError:
            raise InputError(
                f"{self.path}: it is damaged, or a later voltvar wrote it. Check the device's "
                "settings with the maker's tool, and then delete the file."
            ) from None

    def write(self, record: SavedRecord) -> None:
        """Replace the file whole, and return once that would outlast a power cut."""
        draft = self.path.with_name(f".{self.path.name}")
        with self._writing():
            with draft.open("w", encoding="utf-8") as stream:
                stream.write(record.model_dump_json())
                stream.flush()
                os.fsync(stream.fileno())
            retry_while_in_use(lambda: draft.replace(self.path))
            if os.name == "posix":
                folder = os.open(self.path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)

    def remove(self) -> None:
        with self._writing():
            remove(self.path)

    @contextmanager
    def held(self, wait_s: float) -> Iterator[None]:
        """Lock other runs, guardians and restores out. The lock ends with the process."""
        with self._writing():
            self.path.parent.mkdir(exist_ok=True)
            lock = self.path.with_name(f".{self.path.stem}.lock").open("ab")
        with lock:
            deadline_s = time.monotonic() + wait_s
            while not _try_lock(lock):
                if time.monotonic() >= deadline_s:
                    raise InputError(
                        f"{self.path}: another run is using this device, or is still handing it "
                        "back. Let it end, and try again."
                    )
                time.sleep(_LOCK_POLL_S)
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.path}: {error.strerror}. A device's settings are saved there before any "
                "is changed, so keep the scenario in a folder that can be written."
            ) from None


def unfinished(scenario: Path, addresses: Iterable[tuple[str | int, ...]]) -> list[SavedSettings]:
    """The files left for the devices at these addresses, or by this scenario's runs.

    A run may have had other addresses, from `--set` or before the scenario was edited.
    """
    named = {SavedSettings.beside(scenario, *address).path for address in addresses}
    paths = sorted((scenario.resolve().parent / FOLDER).glob("[!.]*.json"))
    files = [SavedSettings(path, scenario.name) for path in paths]
    return [saved for saved in files if saved.path in named or _is_of_its_scenario(saved)]


def _is_of_its_scenario(saved: SavedSettings) -> bool:
    try:
        return getattr(saved.read(SavedRecord), "scenario", None) == saved.scenario
    except InputError:
        return True  # it may be, and whoever reads it next says what is wrong


def _try_lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
