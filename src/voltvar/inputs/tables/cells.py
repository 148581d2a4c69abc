"""Numbers as people and spreadsheets write them in a table's cells."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "\\n"}
    | {"nan", "-nan", "nat", "<na>", "null", "none", "missing"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
)
LOGGER_BLANKS = (-9999.0, -99999.0)  # what data loggers write for a missing value
_PLAIN = str.maketrans("−–‑\u00a0\u202f\u2009'’", "---     ")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?:[ {group}]\d{{2,3}})*[ {group}]\d{{3}}|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_VALUE = re.compile(
    r"[-+−–(]?[.,]?\d[\d\s.,:/'’+\-−TZ)]*(?:e[-+−]?\d+|[ap]\.?m\.?|utc|gmt)?"
    r"|.{0,30}\d:\d\d(?::\d\d)?.{0,25}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}",
    re.IGNORECASE,
)


def is_value(cell: str) -> bool:
    """Tell a number, a date or a time from a label."""
    return _VALUE.fullmatch(cell) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, NaN if it says that there is none, or None for other text."""
    if cell.lower() in MISSING:
        return math.nan
    cell = cell.translate(_PLAIN)
    # Accounting formats put the sign after the number, or brackets around it.
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    group = "," if decimal == "." else "."
    return float(cell.replace(" ", "").replace(group, "").replace(decimal, "."))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves: 0,5 proves a comma and 1,234 nothing."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark in ".," if parse_number(cell, mark) is not None] for cell in marked)
    return {marks[0] for marks in fits if len(marks) == 1}


def is_ambiguous(cell: str) -> bool:
    """Tell whether the cell is a different number under each decimal mark."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and abs(point - comma) > 0
