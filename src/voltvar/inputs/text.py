"""Turn a user's file into text, whichever program and platform saved it."""

import codecs
import re
import stat
from pathlib import Path

from ..errors import InputError
from ..notes import Notes
from .limits import MAX_FILE_BYTES, require_within

# UTF-32 LE starts with the mark of UTF-16 LE, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Which of each four bytes are mostly zero, in text that is mostly ASCII.
_BY_ZERO_BYTES: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_NOT_TEXT = (
    (b"PK\x03\x04", "an Excel workbook or a zip archive. Save the sheet as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook. Save it as .xlsx or CSV"),
    (b"\x1f\x8b", "a gzip archive. Unpack it"),
    (b"%PDF", "a PDF document. Export the data as text"),
)
# Windows gives the five unassigned bytes of cp1252 their Latin-1 meaning; Python refuses them.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_STRAY = re.compile("[\udc80-\udcff]")
# Read as Windows-1252, other scripts give runs of accented letters that no Western word has.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\u00a0]{4}")


def read_text(path: Path) -> str:
    """Return the text of a file that has no encoding setting, with "\\n" line ends."""
    return _checked_text(read_bytes(path), path, None, "Save it as UTF-8.")[0]


def table_text(data: bytes, path: Path, encoding: str | None) -> tuple[str, Notes]:
    """Return a table's text, and a note if its code page was assumed."""
    cure = "Set files.encoding (such as 'cp1251', 'gbk' or 'shift_jis'), or save it as UTF-8."
    text, notes = _checked_text(data, path, encoding, cure)
    return text.replace("\u00a0", " "), notes


def _checked_text(data: bytes, path: Path, encoding: str | None, cure: str) -> tuple[str, Notes]:
    """Refuse text that is empty, or was assumed to be Windows-1252 and does not look it."""
    text, assumed = decode(data, path, encoding)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Save it again with its content.")
    if assumed and (foreign := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"{path}, line {line}: the text is neither UTF-8 nor Western European. {cure}"
        )
    return text, assumed


def read_bytes(path: Path) -> bytes:
    """Return the content of an ordinary file, after checking its size."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or a device. Save the data to a file.")
        require_within(path, status.st_size / 2**20, MAX_FILE_BYTES / 2**20, "MiB")
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, Notes]:
    """Return the text in `data`, which may be empty, and a note if its code page was assumed."""
    for magic, kind in _NOT_TEXT:
        if data.startswith(magic):
            raise InputError(f"{path}: this is {kind}.")
    notes = Notes()
    if wide := wide_encoding(data):
        text = _decode_as(data, wide, path)
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            # One setting serves all the files of a study, so UTF-8 among them must still read.
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            if encoding:
                text = _decode_as(data, encoding, path)
            else:
                text = "".join(map(_decode_line, data.splitlines(keepends=True)))
                notes.info(
                    "data",
                    f"{path}: not UTF-8, so read as Windows-1252. "
                    "Set files.encoding if names look wrong.",
                )
    # Files that were joined together keep a byte-order mark at each joint.
    text = text.rstrip("\x00").replace("\ufeff", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x1a" in text or "\x00" in text:
        text = text.rstrip("\x00\x1a\n ") + "\n"
    sample = text[:4096]
    controls = sum(character < " " and character not in "\t\n\f\v" for character in sample)
    if "\x00" in text or controls > 2 + len(sample) // 50:
        line = text.count("\n", 0, max(text.find("\x00"), 0)) + 1
        raise InputError(f"{path}, line {line}: this is binary data. Save the file as UTF-8 text.")
    return text, notes


def wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or by where the zero bytes of ASCII fall."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    sample = data[:4096].rstrip(b"\x00")
    zero = tuple(2 * sample[i::4].count(0) >= len(sample[i::4]) for i in range(4))
    return _BY_ZERO_BYTES.get(zero) if b"\x00" in sample else None


def _decode_as(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if not data[error.start :].strip(b"\x00\x1a"):
            return data[: error.start].decode(encoding)
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text. "
            "Correct files.encoding, or save the file as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: '{encoding}' is not a text encoding. "
            "Set files.encoding to a name such as 'cp1252'."
        ) from None


def _decode_line(line: bytes) -> str:
    """Decode one line by itself, since a file that two editors touched mixes encodings."""
    text = line.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if sum(character > "\x7f" for character in text) < 2 * strays:
        return line.decode("latin-1").translate(_CP1252)
    return _STRAY.sub(lambda stray: chr(ord(stray[0]) - 0xDC00).translate(_CP1252), text)
