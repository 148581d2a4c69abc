"""Where compiled code is kept between runs.

What is read from here is unpickled and run, so nobody else may be able to put it there. Owners and
permissions are checked on POSIX systems. Windows keeps LOCALAPPDATA private by itself.
"""

import functools
import hashlib
import os
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_UNUSED_FOR_S = 90 * 86400


def load(name: str, key: str) -> bytes | None:
    """What was stored for a function under a key, unless it is damaged or others can write it."""
    if folder := cache_folder():
        with suppress(OSError):
            _require_private(path := folder / f"{name}-{key}.code")
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                path.touch()
                return stored[32:]
    return None


def store(name: str, key: str, payload: bytes) -> None:
    """Write a file in one move, so that processes need no lock, and delete the function's files
    that have long been unused. A failure only costs a later compilation.
    """
    if folder := cache_folder():
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(".code", f"{name}-", folder)  # private under any umask
            with open(handle, "wb") as stream:
                stream.write(hashlib.sha256(payload).digest() + payload)
            os.replace(draft, folder / f"{name}-{key}.code")
            for other in folder.glob(f"{name}-*.code"):
                if other.stat().st_mtime < time.time() - _UNUSED_FOR_S:
                    other.unlink()


def _candidates() -> Iterator[str | Path]:
    if chosen := os.environ.get("VOLTVAR_CACHE"):
        yield chosen
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        yield Path(base, "voltvar")
    with suppress(RuntimeError):  # an account without a home
        yield Path.home() / ".cache" / "voltvar"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"voltvar-cache-{getattr(os, 'getuid', str)()}")


@functools.cache
def cache_folder() -> Path | None:
    """The first place for compiled code that this user, and nobody else, can write."""
    for base in _candidates():
        try:
            return _private_folder(Path(base).absolute())
        except OSError as error:
            if base == os.environ.get("VOLTVAR_CACHE"):
                print(
                    f"note: VOLTVAR_CACHE is passed over. {error.filename}: {error.strerror}. "
                    "Compiled code is run from there, so name a folder that only you can write, "
                    "inside folders that others cannot write.",
                    file=sys.stderr,
                )
    return None


def _private_folder(base: Path) -> Path:
    """Make the folder for the files inside `base`. Raises OSError if it cannot be trusted."""
    folder = base / "compiled"
    _secure_path(base)
    _require_private(base.resolve())
    folder.mkdir(mode=0o700, exist_ok=True)
    _require_private(folder)
    if not os.access(folder, os.W_OK):
        raise PermissionError(None, "You cannot write it", folder)
    return folder


def _secure_path(path: Path) -> None:
    """Make each missing folder on a path, and check that nobody else can rename or replace one."""
    for place in (*reversed(path.parents), path):
        if not place.exists():
            place.mkdir(mode=0o700, exist_ok=True)
        _require_private(place, on_the_way=True)
        if place.is_symlink():
            _secure_path(place.parent / place.readlink())


def _require_private(path: Path, on_the_way: bool = False) -> None:
    """Raise OSError unless a file or folder is this user's alone, and is no link.

    What is only `on_the_way` to one may also be the system's, or a link, or sticky like /tmp, in
    which others cannot rename what is not theirs.
    """
    if hasattr(os, "geteuid"):
        status, is_link = path.lstat(), path.is_symlink()
        system = (0, os.stat("/").st_uid) if on_the_way else ()  # these differ in some containers
        if status.st_uid not in (os.geteuid(), *system):
            raise PermissionError(None, "It belongs to another user", path)
        is_exempt = on_the_way and (is_link or status.st_mode & stat.S_ISVTX)
        if not is_exempt and (is_link or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
            reason = "It is a link" if is_link else "Others can write it (see chmod go-w)"
            raise PermissionError(None, reason, path)
