"""A table's cells, their reading as numbers, and the finding of its columns by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, suggest
from ...notes import Notes, listed
from ..limits import MAX_COLUMNS
from ..units import split_any_unit
from .cells import MISSING, decimal_marks, is_ambiguous, is_value, parse_number

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# "1.2" under these headers is a name or a pair of phases, and says nothing of decimal marks.
_LABELS = re.compile(r"name|bus|phase|node|id$|date")

Cells = tuple[str, ...]


@lru_cache(MAX_COLUMNS)
def fold(name: str) -> str:
    """Reduce a header to what tells it apart: no case, spaces, underscores or bracketed unit."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b-]", "", _BRACKETS.sub("", name) or name)


def positions(names: Iterable[str]) -> dict[str, list[int]]:
    """Where each name stands in a sequence of them."""
    found: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        found.setdefault(name, []).append(index)
    return found


@dataclass(eq=False)
class Table:
    """Cells kept as written, and read as numbers only on request."""

    path: Path
    names: list[str]  # empty if there is no header
    columns: list[Any]  # lists of str, or Arrow arrays
    lines: Sequence[int]  # each row's number in the file
    decimal: str | None = None
    line_word: str = "line"  # "row" in a file that is not text
    delimiter: str = ","
    notes: Notes = field(default_factory=Notes)
    preamble: list[list[str]] = field(default_factory=list)  # the rows above the header
    comments: list[list[str]] = field(default_factory=list)  # the cells of those above the data
    zone: str | None = None  # of its stamps, where a reader or the scenario says; "" for none
    header_line: str | None = None
    row_width: int = 0  # cells in a row, with the empty ones at its end

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def headers(self) -> list[str]:
        """A name for each column, which is "" if there is no header."""
        return self.names or [""] * self.width

    @cached_property
    def references(self) -> list[str]:
        """What a declaration calls each column: its header, if that is its own, or its number."""
        count = Counter(self.headers)
        return [n if n and count[n] == 1 else str(col + 1) for col, n in enumerate(self.headers)]

    def reference(self, col: int) -> str:
        return self.references[col]

    def columns_named(self, names: Sequence[str], key: str) -> list[int]:
        """The column that each name means, as a header or as a number from 1."""
        columns: list[int] = []
        matches = match_headers(names, self.headers) if names else []
        for name, found in zip(names, matches, strict=True):
            numbered = name.isdecimal() and len(name) < 9 and 1 <= int(name) <= self.width
            if len(found) > 1 and not numbered:
                raise InputError(f"{self.path}: '{name}' in {key} fits several. Give its number.")
            if not found and not numbered:
                raise InputError(
                    f"{self.path}: {key} names '{name}', which is not among its columns "
                    f"{listed(self.references, 12, quoted=True)}."
                    f"{suggest(name, self.references[:2000]) or ' Correct the name.'}"
                )
            columns.append(found[0] if len(found) == 1 else int(name) - 1)
        return columns

    def stated(self, label: str) -> list[str]:
        """What the text above the header has after a label, or under it in a table of its own."""
        found: list[str] = []
        for rows in (self.preamble, self.comments):
            for row, below in zip(rows, [*rows[1:], []], strict=False):
                # A row of labels has no numbers. Two cells may also be a label and its value.
                headed = not any(map(is_value, row)) and len(below) >= len(row) - 1
                for col, cell in enumerate(row[:50]):
                    name, *value = re.split(r"\s*[:=]\s*", cell[:200], maxsplit=1)
                    if re.fullmatch(label, name, re.I):
                        after = row[col + 1 :][: not headed or sum(map(bool, row)) < 3]
                        found += list(filter(None, value)) or after + below[col:][:headed]
        return found

    def find(self, *aliases: str) -> int | None:
        """Return the column named by the first alias that names one, or None."""
        for alias in aliases:
            found = [col for col, name in enumerate(self.names) if fold(name) == fold(alias)]
            if len(found) > 1:
                columns = listed((f"{col + 1} ('{self.names[col]}')" for col in found), len(found))
                raise InputError(
                    f"{self.path}: columns {columns} all stand for '{alias}'. Keep one of them."
                )
            if found:
                return found[0]
        return None

    def texts(self, col: int, limit: int | None = None) -> list[str]:
        """Return a column's cells as written, without padding; the first `limit` if given."""
        column = self.columns[col][:limit]
        return column if isinstance(column, list) else _arrow_texts(column)

    def numbers(self, col: int, blank: float | None = None) -> np.ndarray:
        """Return a column as floats. Blank, NaN and infinite cells are errors, or `blank`."""
        values = self._arrow_numbers(self.columns[col])
        if values is None:
            values = self._text_numbers(col)
        absent = ~np.isfinite(values)
        if blank is not None:
            return np.where(absent, blank, values)
        if absent.any():
            row = int(absent.argmax())
            cell = self.texts(col, row + 1)[row]
            found = f"'{cell}' is not a finite number" if cell else "the cell is blank"
            raise InputError(f"{self.where(row, col)}: {found}. Enter a number.")
        return values

    def holds_series(self, col: int) -> bool:
        """False for a column of labels or row numbers. One with any other number is a series."""
        index = self.names and fold(self.names[col]) in ("", "#", "index", "row", "no", "unnamed:0")
        if index and all(map(str.isdecimal, self.texts(col))):
            return not is_counter(self.numbers(col))
        return any(
            parse_number(cell, mark) is not None
            for limit in (20, None)  # the first few cells nearly always settle it
            for cell in dict.fromkeys(self.texts(col, limit))
            if cell.lower() not in MISSING
            for mark in ".,"
        )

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

        arrays = [self.columns[col] for col in columns]
        arrays = [pa.array(a, pa.string()) if isinstance(a, list) else a for a in arrays]
        codes = numbered(arrays[0]) if arrays else np.zeros(len(self), np.int32)
        for array in arrays[1:]:
            codes = numbered(pa.array(codes.astype(np.int64) << 32 | numbered(array)))
        # Codes are given out in rising order, so each new one raises the highest so far.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        cells = [_arrow_texts(array.take(first)) for array in arrays]
        return list(zip(*cells, strict=True)) or [()], first, codes

    def select(self, columns: Sequence[int]) -> "Table":
        """Return some columns as a table."""
        names = [self.names[col] for col in columns if self.names]
        return replace(self, names=names, columns=[self.columns[col] for col in columns])

    def sample(self, columns: Sequence[int], rows: int) -> "Table":
        """Return the first `rows` of some columns, as text."""
        return replace(self.select(columns), columns=[self.texts(col, rows) for col in columns])

    def continued(self, columns: list[Any], lines: Sequence[int]) -> "Table":
        """Return a later part of the same file, with the same notes and the same decimal mark."""
        decimal = self.decimal or (min(self._table_marks) if len(self._table_marks) == 1 else None)
        return replace(self, columns=columns[: self.width], lines=lines, decimal=decimal)

    def where(self, row: int, col: int | None = None) -> str:
        """Name the place of a row (counted from 0) or a cell, for a message."""
        place = self.at_line(self.lines[row]) if self.lines else f"{self.path}, row {row + 1}"
        return place if col is None else f"{place}, column {self.label(col)}"

    def at_line(self, number: int) -> str:
        return f"{self.path}, {self.line_word} {number}"

    def label(self, col: int) -> str:
        return f"'{self.names[col]}'" if self.headers[col] else str(col + 1)

    @cached_property
    def _table_marks(self) -> set[str]:
        return decimal_marks(
            cell
            for col in range(self.width)
            if not _LABELS.search(fold(self.headers[col]))
            for cell in self.texts(col, 1 + 50_000 // self.width)
        )

    def _joined_numbers(self, columns: Sequence[int]) -> np.ndarray | None:
        """Very many short columns of text are read as one, which is much quicker."""
        arrays = [self.columns[col] for col in columns]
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
                marks = {self.decimal} if self.decimal else self._table_marks
                if marks == {","} and not pc.any(pc.match_substring(column, ".")).as_py():
                    column = pc.replace_substring(column, ",", ".")
                elif marks != {"."} and (marks or self.delimiter != ","):
                    return None
                column = pc.if_else(pc.equal(column, ""), None, column)
            return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        except pa.ArrowException:
            return None

    def _text_numbers(self, col: int) -> np.ndarray:
        cells = self.texts(col)
        joined = "".join(cells)
        mark = self.decimal or self._decimal_mark(col, cells, joined)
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
        if "," not in joined and ("." not in joined or self.delimiter not in (";", "\t")):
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


def is_counter(values: np.ndarray) -> bool:
    """Tell whether values rise in equal steps, as times and row numbers do."""
    steps = np.diff(values)
    return bool(steps.size and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def match_headers(wanted: Sequence[str], headers: list[str]) -> list[list[int]]:
    """The positions of the headers or meters that each name means, by its strictest match."""
    stems = [split_any_unit(header)[0] or header for header in headers]
    spellings = list(map(positions, (headers, stems, map(fold, headers), map(fold, stems))))

    def find(name: str) -> list[int]:
        found = ({*known.get(name, ()), *known.get(fold(name), ())} for known in spellings)
        return sorted(next(filter(None, found), ()))

    return list(map(find, wanted))


def pick(wanted: list[str], headers: list[str], path: Path, key: str) -> list[int]:
    """Return the position of the one header that each name in `{key}_columns` means."""
    matches = match_headers(wanted, headers)
    for name, found in zip(wanted, matches, strict=True):
        if len(found) > 1:
            raise InputError(f"{path}: '{name}' in {key}_columns fits several. Rename one of them.")
        if not found:
            raise InputError(
                f"{path}: {key}_columns names '{name}', which is not among "
                f"{listed(headers, 8, quoted=True)}."
                f"{suggest(name, headers) or ' Correct the name.'}"
            )
    return [found[0] for found in matches]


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
