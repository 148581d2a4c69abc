"""The rows of a file in EPRI's common format.

Its values mix words and numbers, so it is known by its header, and not read as other tables are.
"""

import csv
import re
from pathlib import Path

from ...errors import InputError
from ...inputs.text import decode, read_bytes

MAX_BYTES = 1_000_000  # a DER's file has about 3,000
_HEADER = re.compile(
    r"""^[ \t,;]*["']?parameter["']?[ ]*([,;\t|])[ ]*["']?value""", re.IGNORECASE | re.MULTILINE
)
_SWALLOWED = re.compile(r"\n\w+_\w+(-[AS]S)?[,;\t|]")
_NOT_TEXT = (b"PK\x03\x04", b"PAR1")  # a workbook or Parquet, which a table may be


def epri_lines(path: Path, encoding: str | None) -> list[tuple[int, str, str]] | None:
    """Each row's line number, parameter and value, or None for a file without that header."""
    data = read_bytes(path)
    if data.startswith(_NOT_TEXT):
        return None
    text = decode(data, path, encoding)[0].replace("\u00a0", " ")
    if not (header := _HEADER.search(text, endpos=10_000)):
        return None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: over 1 MB, so not one DER's settings. Give each DER a file.")
    above, delimiter = text.count("\n", 0, header.start()), header[1]
    reader = csv.reader(
        text[header.start() :].splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True
    )
    rows = []
    try:
        names = [name.strip().lower() for name in next(reader)]
        first = next(i for i, name in enumerate(names) if name)
        for cells in reader:
            if any(_SWALLOWED.search(cell) for cell in cells):
                raise csv.Error("a quoted value takes in other rows")
            label, value = (cell.strip() for cell in [*cells[first:], "", ""][:2])
            if any(cell.strip() for cell in cells[len(names) :]):
                # A comma too many. In a number, that is refused where the number is read.
                value = ", ".join(cells[first + 1 :])
            if (label or value) and not label.startswith("#"):
                rows.append((above + reader.line_num, label, value))
    except csv.Error as error:
        place = f"{path}, line {above + reader.line_num}"
        raise InputError(f"{place}: {error}. Look for a stray quotation mark.") from None
    return rows
