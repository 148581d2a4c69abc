"""Writing files that another process may be reading."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from .errors import RunError

Value = TypeVar("Value")

# How long a file may be in use by another process. Only on Windows does that stand in the way.
_IN_USE_S = 5.0 if os.name == "nt" else 0.0


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a RunError that names the path and the cure."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        cure = "Free some space"
        if isinstance(error, PermissionError):
            cure = "Check its permissions, close any program that has it open"
        raise RunError(
            f"cannot write {path}: {reason}. {cure}, or write the results elsewhere."
        ) from None


def retry_while_in_use(action: Callable[[], Value]) -> Value:
    """Open, replace, rename or delete a file that another process may be using.

    Windows refuses to move or delete a file that is open, and to open one that is being replaced.
    Both look like a lack of permission, and usually pass within milliseconds.
    """
    deadline = time.monotonic() + _IN_USE_S
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.01)
    return action()


def write_whole(path: Path, text: str) -> None:
    """Readers see the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with writing(path):
        try:
            draft.write_text(text, encoding="utf-8")
            retry_while_in_use(lambda: draft.replace(path))
        finally:
            draft.unlink(missing_ok=True)


def remove(path: Path) -> None:
    retry_while_in_use(lambda: path.unlink(missing_ok=True))


def read_whole(path: Path) -> str:
    """The text of a file that `write_whole` may be replacing."""
    return retry_while_in_use(lambda: path.read_text(encoding="utf-8"))
