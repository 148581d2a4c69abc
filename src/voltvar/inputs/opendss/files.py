"""Find the files that an OpenDSS script names, as the Windows machine it came from would."""

import os
import re
import tempfile
import unicodedata
from array import array
from contextlib import suppress
from functools import cache
from pathlib import Path

from ...errors import InputError, suggest
from ...notes import Notes
from ..text import decode, read_bytes

_LONG_ROWS = 1000
_ABSOLUTE = re.compile(r"[A-Za-z]:|/")
_NULS_AT_AN_END = re.compile(rb"(?<![^\r\n])\x00++|(?<!\x00)\x00++(?=[ \t]*+(?:[\r\n!]|\Z))")
_PLAIN_PATH = re.compile(r"[\w/\\:.-]+", re.ASCII)


class ModelFiles:
    """Looks up and reads a model's files, and keeps the list of those that were read."""

    def __init__(self, master: Path, scratch: Path, encoding: str | None, notes: Notes) -> None:
        self.root = master.parent
        self.read: dict[Path, None] = {}
        self._scratch, self._encoding, self._notes = scratch, encoding, notes
        # A model names the same folders and data files many times over.
        self._listing = cache(_listing)
        self.for_engine, self.as_doubles = cache(self._for_engine), cache(self._as_doubles)

    def find(
        self, name: str, folders: list[Path], where: str, *, folder: bool = False
    ) -> Path | None:
        """Return what `name` means from the first of `folders` that has it, or None."""
        name = name.strip().replace("\\", "/")
        bases = list(dict.fromkeys([*folders, self.root]))
        absolute = _ABSOLUTE.match(name)
        for base in [Path(absolute[0] + "/")] if absolute else bases:
            parts = name[absolute.end() if absolute else 0 :].split("/")
            if base.is_absolute() and (found := self._walk(base, parts, where, folder)):
                return found
        if not absolute:
            return None
        # The longest tail that exists near the model is the best evidence of where a file went.
        parts = [part for part in name.split("/") if part]
        above = [parent for base in bases for parent in base.parents[:3]]
        for start in range(1, len(parts)):
            for base in bases + (above if folder or start < len(parts) - 1 else []):
                if found := self._walk(base, parts[start:], where, folder):
                    self._notes.change(
                        "model", f"{where}: '{name}' is not here, so {found} is used."
                    )
                    return found
        return None

    def require(self, name: str, folders: list[Path], where: str) -> Path:
        """Return the file that `name` means, or refuse."""
        if found := self.find(name, folders, where):
            return found
        near = [entry for entries in self._listing(folders[0]).values() for entry in entries]
        hint = suggest(re.split(r"[\\/]", name)[-1], near)
        raise InputError(
            f"{where}: cannot find '{name}' from {folders[0]}. "
            f"Put the file there, or correct the path.{hint}"
        )

    def text(self, path: Path) -> str:
        """Return a file's text, which may be empty: exporters write a file for every class."""
        self.read[path] = None
        text, notes = decode(_without_stray_nuls(read_bytes(path)), path, self._encoding)
        # Accents in comments are common, and not worth a note.
        if notes and not re.sub(r"(!|//).*", "", text).isascii():
            self._notes.info("model", notes[0].text)
        return text

    def _for_engine(self, path: Path, *, binary: bool) -> str:
        """Return an absolute path at which the engine can read a data file, copied if need be."""
        self.read[path] = None
        clean = data = read_bytes(path)
        if not binary:
            clean = decode(_without_stray_nuls(data), path, self._encoding)[0].encode()
            data = data.replace(b"\r\n", b"\n")
        usable = clean == data and _PLAIN_PATH.fullmatch(str(path))
        return str(path) if usable else self._copy(clean, path)

    def _as_doubles(self, path: Path) -> str | None:
        """Return a binary copy of a long column of plain numbers, or None for any other file.

        The engine reads it many times faster, and a feeder may have thousands of yearly shapes.
        """
        data = read_bytes(path).replace(b"\r\n", b"\n")
        if data.count(b"\n") >= _LONG_ROWS and not data.translate(None, b"0123456789+-.eE\n"):
            with suppress(ValueError):  # a blank line, for one, is left to the engine
                values = array("d", map(float, data.removesuffix(b"\n").split(b"\n")))
                self.read[path] = None
                return self._copy(values.tobytes(), path)
        return None

    def _copy(self, data: bytes, source: Path) -> str:
        try:
            handle, name = tempfile.mkstemp(".dat", "data", os.path.abspath(self._scratch))
            with open(handle, "wb") as file:
                file.write(data)
        except OSError as error:
            raise InputError(
                f"{source}: cannot be copied to {self._scratch} ({error.strerror}). "
                "Make room in the temporary folder."
            ) from None
        return name

    def _walk(self, path: Path, parts: list[str], where: str, folder: bool) -> Path | None:
        for position, part in enumerate(parts, 1):
            if part in ("", ".", ".."):
                path = path.parent if part == ".." else path
                continue
            is_file = position == len(parts) and not folder
            fits = os.path.isfile if is_file else os.path.isdir
            if fits(path / part):
                path /= part
                continue
            spellings = (part, part + ".dss") if is_file else (part,)
            found = [
                name
                for word in spellings
                for name in self._listing(path).get(_fold(word), [])
                if fits(path / name)
            ]
            if not found:
                return None
            if len(found) > 1 and _fold(found[0]) == _fold(found[1]):
                raise InputError(
                    f"{where}: '{part}' may be '{found[0]}' or '{found[1]}' in {path}. "
                    "Remove one of them, or write the name in its exact letter case."
                )
            path /= found[0]
        return path if os.path.isdir(path) == folder else None


def _listing(folder: Path) -> dict[str, list[str]]:
    """A folder's entries, by their names as Windows compares them."""
    listing: dict[str, list[str]] = {}
    with suppress(OSError):
        for name in sorted(os.listdir(folder)):
            listing.setdefault(_fold(name), []).append(name)
    return listing


def _without_stray_nuls(data: bytes) -> bytes:
    """Some exporters leave a NUL at a line's end. Where they are many, the file is UTF-16."""
    clean = _NULS_AT_AN_END.sub(b"", data) if b"\x00" in data else data
    return clean if b"\x00" not in clean else data


def _fold(name: str) -> str:
    # An archive from Windows can unpack to names that are still in its code page.
    if re.search("[\udc80-\udcff]", name):
        name = os.fsencode(name).decode("cp1252", "replace")
    return unicodedata.normalize("NFC", name).casefold().rstrip(". ")
