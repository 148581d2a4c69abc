"""The limit on each count that sizes an allocation in the readers of tables and series."""

from pathlib import Path

from ..errors import InputError

MAX_FILE_BYTES = 2**30
MAX_COLUMNS = 100_000
MAX_ROWS = 35_000_000  # a year at 1 s
MAX_CELLS = 200_000_000
MAX_UNPACKED_BYTES = 2**28
MAX_WORKBOOK_BYTES = 2**28
MAX_SHEET_ROWS = 2**20
MAX_SHEET_CELLS = 10_000_000
MAX_MARKUP_MIB = 128  # XML and JSON, which are parsed into a tree
MAX_NEM12_READINGS = 5_000_000
# Meter readings are read a piece at a time, so their files may be larger.
MAX_METER_FILE_BYTES = 2**34
MAX_METER_READINGS = 250_000_000
MAX_METER_TIMES = 5_000_000


def require_within(
    path: Path,
    count: float,
    limit: float,
    what: str,
    cure: str = "Keep only the part that the study needs.",
) -> None:
    """Refuse a file that has too many of `what`, before memory is taken for them."""
    if count > limit:
        raise InputError(
            f"{path}: it has {count:,.0f} {what} and the limit is {limit:,.0f}. {cure}"
        )


def require_size(path: Path, rows: int, columns: int) -> None:
    cure = "Keep only the part that the study needs. If time runs along the rows, transpose it."
    require_within(path, columns, MAX_COLUMNS, "columns", cure)
    require_within(path, rows, MAX_ROWS, "rows")
    require_within(path, rows * columns, MAX_CELLS, "cells")
