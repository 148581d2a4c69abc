"""The one reader for every table: delimited text, Parquet, Excel workbooks and NumPy arrays."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...notes import Notes
from ..limits import MAX_COLUMNS
from ..text import decode, read_bytes, require_western
from .cells import decimal_marks, is_ambiguous, parse_number
from .containers import (
    array_layout,
    is_archive,
    is_array,
    is_parquet,
    parquet_layouts,
    unpack,
    workbook_text,
)
from .delimited import Layout, split_table

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# "1.2" under these headers is a name or a pair of phases, and says nothing of decimal marks.
_LABELS = re.compile(r"name|bus|phase|node|id$|date")

Cells = tuple[str, ...]


@lru_cache(MAX_COLUMNS)
def fold(name: str) -> str:
    """Reduce a header to what tells it apart: no case, spaces, underscores or bracketed unit."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b-]", "", _BRACKETS.sub("", name) or name)


class Table:
    """Cells kept as written, and read as numbers only on request."""

    def __init__(self, path: Path, layout: Layout, decimal: str | None) -> None:
        self.path = path
        self.names = layout.names
        self.notes = layout.notes
        self.width = len(layout.columns)
        self.lines = layout.lines
        self.preamble = layout.preamble
        self.layout = layout
        self._decimal = decimal

    def __len__(self) -> int:
        return len(self.layout.columns[0])

    def find(self, *aliases: str) -> int | None:
        """Return the column named by the first alias that names one, or None."""
        for alias in aliases:
            found = self._by_name.get(fold(alias), [])
            if len(found) > 1:
                listed = " and ".join(f"{col + 1} ('{self.names[col]}')" for col in found)
                raise InputError(
                    f"{self.path}: columns {listed} all stand for '{alias}'. Keep one of them."
                )
            if found:
                return found[0]
        return None

    def texts(self, col: int, limit: int | None = None) -> list[str]:
        """Return a column's cells as written, without padding; the first `limit` if given."""
        column = self.layout.columns[col][:limit]
        return column if isinstance(column, list) else _arrow_texts(column)

    def numbers(self, col: int, blank: float | None = None) -> np.ndarray:
        """Return a column as floats. Blank, NaN and infinite cells are errors, or `blank`."""
        values = self._arrow_numbers(self.layout.columns[col])
        if values is None:
            values = self._text_numbers(col)
        absent = ~np.isfinite(values)
        if absent.any():
            if blank is None:
                row = int(absent.argmax())
                cell = self.texts(col, row + 1)[row]
                found = f"'{cell}' is not a finite number" if cell else "the cell is blank"
                raise InputError(f"{self.where(row, col)}: {found}. Enter a number.")
            values = np.where(absent, blank, values)
        return values

    def block(self, columns: Sequence[int], dtype: type = float) -> np.ndarray:
        """Return some columns as rows by columns, with NaN for what is missing."""
        values: np.ndarray = np.empty((len(self), len(columns)), dtype, order="F")
        with np.errstate(over="ignore"):
            if (joined := self._joined_numbers(columns)) is not None:
                values[:] = joined.reshape(len(columns), -1).T
                values[np.isinf(values)] = np.nan
                return values
            for place, col in enumerate(columns):
                values[:, place] = self.numbers(col, np.nan)
        return values

    def distinct(self, columns: Sequence[int]) -> tuple[list[Cells], np.ndarray, np.ndarray]:
        """Return the different rows of some columns, where each first is, and which each row is."""
        import pyarrow as pa
        import pyarrow.compute as pc

        def numbered(column: Any) -> np.ndarray:
            whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
            return pc.dictionary_encode(whole, null_encoding="encode").indices.to_numpy()

        arrays = [self.layout.columns[col] for col in columns]
        arrays = [pa.array(a, pa.string()) if isinstance(a, list) else a for a in arrays]
        codes = numbered(arrays[0]) if arrays else np.zeros(len(self), np.int32)
        for array in arrays[1:]:
            codes = numbered(pa.array(codes.astype(np.int64) << 32 | numbered(array)))
        # Codes are given out in rising order, so each new one raises the highest so far.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        cells = [_arrow_texts(array.take(first)) for array in arrays]
        return list(zip(*cells, strict=True)) or [()], first, codes

    def row_numbers(self, rows: np.ndarray) -> list[int]:
        """Return the lines of some rows, or their numbers in a file without lines."""
        if self.lines:
            return [self.lines[row] for row in rows.tolist()]
        return (rows + self.layout.start + 1).tolist()

    def like(self, names: list[str], columns: list[list[str]], numbers: list[int]) -> "Table":
        """Return a table of other cells, which come from these `row_numbers` of the same file."""
        layout = Layout(names, columns, numbers, self.layout.delimiter, Notes())
        layout.counts_lines = bool(self.lines) and self.layout.counts_lines
        return Table(self.path, layout, self._decimal)

    def continued(self, layout: Layout) -> "Table":
        """Return a later part of the same file, which keeps to the decimal mark seen here."""
        marks = self._table_marks
        return Table(self.path, layout, self._decimal or (min(marks) if len(marks) == 1 else None))

    def where(self, row: int, col: int | None = None) -> str:
        """Name the place of a row (counted from 0) or a cell, for a message."""
        word = "line" if self.lines and self.layout.counts_lines else "row"
        place = f"{self.path}, {word} {self.row_numbers(np.array([row]))[0]}"
        if col is None:
            return place
        named = self.names and self.names[col]
        return f"{place}, column '{named}'" if named else f"{place}, column {col + 1}"

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for col, name in enumerate(self.names):
            columns.setdefault(fold(name), []).append(col)
        return columns

    @cached_property
    def _table_marks(self) -> set[str]:
        return decimal_marks(
            cell
            for col in range(self.width)
            if not (self.names and _LABELS.search(fold(self.names[col])))
            for cell in self.texts(col, 1 + 50_000 // self.width)
        )

    def _joined_numbers(self, columns: Sequence[int]) -> np.ndarray | None:
        """Very many short columns of text are read as one, which is much quicker."""
        arrays = [self.layout.columns[col] for col in columns]
        if len(columns) < max(len(self), 100) or not all(hasattr(a, "chunks") for a in arrays):
            return None
        import pyarrow as pa

        if len({array.type for array in arrays}) > 1:
            return None
        return self._arrow_numbers(pa.concat_arrays([c for a in arrays for c in a.chunks]))

    def _arrow_numbers(self, column: Any) -> np.ndarray | None:
        if isinstance(column, list):
            return None
        import pyarrow as pa
        import pyarrow.compute as pc

        try:
            if pa.types.is_string(column.type):
                marks = {self._decimal} if self._decimal else self._table_marks
                if marks == {","} and not pc.any(pc.match_substring(column, ".")).as_py():
                    column = pc.replace_substring(column, ",", ".")
                elif marks != {"."} and (marks or self.layout.delimiter != ","):
                    return None
                column = pc.if_else(pc.equal(column, ""), None, column)
            return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        except pa.ArrowException:
            return None

    def _text_numbers(self, col: int) -> np.ndarray:
        cells = self.texts(col)
        joined = "".join(cells)
        mark = self._decimal or self._decimal_mark(col, cells, joined)
        # float() would also take "1_0", and a point that is a thousands separator.
        if "_" not in joined and (mark == "." or "." not in joined):
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.array([float(cell or "nan") for cell in plain])
            except ValueError:
                pass  # The loop below knows more spellings, and names the cell that has none.
        parsed = {cell: parse_number(cell, mark) for cell in dict.fromkeys(cells)}
        for cell, value in parsed.items():
            if value is None:
                cure = "Enter a plain number, with any unit in the header."
                if parse_number(cell, "," if mark == "." else ".") is not None:
                    cure = f"The decimal mark is '{mark}' here: use one mark, or set files.decimal."
                raise InputError(
                    f"{self.where(cells.index(cell), col)}: '{cell[:60]}' is not a number. {cure}"
                )
        return np.array([parsed[cell] for cell in cells], dtype=float)

    def _decimal_mark(self, col: int, cells: Sequence[str], joined: str) -> str:
        if "," not in joined and ("." not in joined or self.layout.delimiter not in (";", "\t")):
            return "."
        for cell in cells:
            if marks := decimal_marks([cell]):
                return marks.pop()
        if len(self._table_marks) == 1:
            return next(iter(self._table_marks))
        for row, cell in enumerate(cells):
            if is_ambiguous(cell):
                raise InputError(
                    f"{self.where(row, col)}: '{cell}' may hold a decimal mark or a thousands "
                    'separator. Set files.decimal to "." or ",".'
                )
        return "."


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Sequence[str] = (),
    data: bytes | None = None,
) -> Table:
    """Read a table in any container, told apart by content. `data` is the file, if at hand."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: files.decimal is "{decimal}". Set it to "." or ",".')
    data = unpack(read_bytes(path) if data is None else data, path)
    if is_parquet(data):
        return Table(path, next(parquet_layouts(data, path)), decimal)
    if is_array(data):
        return Table(path, array_layout(data, path), decimal)
    if is_archive(data):
        notes = Notes()
        text = workbook_text(data, path, sheet, decimal, notes)
        table = table_of_text(text, path, decimal, notes, ",")
        table.layout.counts_lines = False
        return table
    text, notes = text_of(data, path, encoding)
    del data
    return table_of_text(text, path, decimal, notes)


def text_of(data: bytes, path: Path, encoding: str | None) -> tuple[str, Notes]:
    """Return a table's text, and a note if its code page was assumed."""
    text, notes = decode(data, path, encoding)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Save it again with its content.")
    if notes:
        cure = "Set files.encoding (such as 'cp1251', 'gbk' or 'shift_jis'), or save it as UTF-8."
        require_western(text, path, cure)
    return text.replace("\u00a0", " "), notes


def table_of_text(
    text: str, path: Path, decimal: str | None, notes: Notes, delimiter: str | None = None
) -> Table:
    layout = split_table(text, path, decimal, delimiter)
    layout.notes[:0] = notes
    return Table(path, layout, decimal)


def _arrow_texts(column: Any) -> list[str]:
    if zone := getattr(column.type, "tz", None):
        return _zoned_texts(column, zone)
    return [cell or "" for cell in column.cast("string").to_pylist()]


def _zoned_texts(column: Any, zone: str) -> list[str]:
    """Stamps as local times with their offsets.

    Arrow must never look up a zone itself: that aborts a process in which HELICS, with its own C++
    runtime, was loaded first.
    """
    import pandas as pd
    import pyarrow as pa

    utc = pd.DatetimeIndex(np.asarray(column.cast(pa.timestamp(column.type.unit))))
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    minutes = np.nan_to_num((local - utc).total_seconds() / 60).astype(int).tolist()
    offsets = {
        m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02d}{abs(m) % 60:02d}" for m in set(minutes)
    }
    if zone == "UTC":
        offsets[0] = "Z"
    texts = _arrow_texts(pa.array(local))
    return [text and text + offsets[m] for text, m in zip(texts, minutes, strict=True)]
