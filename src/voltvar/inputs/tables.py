"""The one reader for every table: delimited text and Parquet."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .cells import decimal_marks, is_ambiguous, parse_number
from .delimited import Layout, split_table
from .text import decode, read_bytes, require_western

MAX_CELLS = 200_000_000

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# "1.2" under these headers is a name or a pair of phases, and says nothing of decimal marks.
_LABELS = re.compile(r"name|bus|phase|node|id$|date")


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
        self._layout = layout
        self._decimal = decimal

    def __len__(self) -> int:
        return len(self._layout.columns[0])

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
        column = self._layout.columns[col][:limit]
        return column if isinstance(column, list) else _arrow_texts(column)

    def numbers(self, col: int, blank: float | None = None) -> np.ndarray:
        """Return a column as floats. Blank, NaN and infinite cells are errors, or `blank`."""
        values = self._arrow_numbers(col)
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

    def where(self, row: int, col: int | None = None) -> str:
        """Name the place of a row (counted from 0) or a cell, for a message."""
        lines = self.lines
        place = f"{self.path}, line {lines[row]}" if lines else f"{self.path}, row {row + 1}"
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

    def _arrow_numbers(self, col: int) -> np.ndarray | None:
        column = self._layout.columns[col]
        if isinstance(column, list):
            return None
        import pyarrow as pa
        import pyarrow.compute as pc

        try:
            if pa.types.is_string(column.type):
                marks = {self._decimal} if self._decimal else self._table_marks
                if marks == {","} and not pc.any(pc.match_substring(column, ".")).as_py():
                    column = pc.replace_substring(column, ",", ".")
                elif marks != {"."} and (marks or self._layout.delimiter != ","):
                    return None
                column = pc.if_else(pc.equal(column, ""), None, column)
            return np.array(column.cast(pa.float64(), safe=False).to_numpy())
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
        if "," not in joined and ("." not in joined or self._layout.delimiter not in (";", "\t")):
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


def read_table(path: Path, *, encoding: str | None = None, decimal: str | None = None) -> Table:
    """Read a delimited text file or a Parquet file, told apart by content and not by name."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: files.decimal is "{decimal}". Set it to "." or ",".')
    data = read_bytes(path)
    if data.startswith(b"PAR1") and b"\x00" in data[:4096]:
        return Table(path, _read_parquet(data, path), decimal)
    text, notes = decode(data, path, encoding)
    del data
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Save it again with its content.")
    if notes:
        cure = "Set files.encoding (such as 'cp1251', 'gbk' or 'shift_jis'), or save it as UTF-8."
        require_western(text, path, cure)
    layout = split_table(text.replace("\u00a0", " "), path, decimal)
    layout.notes[:0] = notes
    return Table(path, layout, decimal)


def _read_parquet(data: bytes, path: Path) -> Layout:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        cells = file.metadata.num_rows * file.metadata.num_columns
        if cells > MAX_CELLS:
            raise InputError(
                f"{path}: the table has {cells:,} cells and the limit is {MAX_CELLS:,}. "
                "Keep only the part that the study needs."
            )
        table = file.read(use_threads=False)
        columns = [_plain_column(column) for column in table.columns]
        # pandas stores an index that has no name under a made-up one.
        names = [re.sub(r"^__index_level_\d+__$", "", name.strip()) for name in table.column_names]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read as Parquet ({error}). "
            "Export it again, with columns of numbers, text or times."
        ) from None
    if not cells:
        raise InputError(f"{path}: there are no rows of data. Add them, or name another file.")
    return Layout(names, columns, [], ",", [])


def _plain_column(column: Any) -> Any:
    """Keep numbers, and turn the rest into the text that a CSV export would hold."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_duration(column.type):
        spans_s = column.to_numpy() / np.timedelta64(1, "s")
        return [f"{s // 3600:.0f}:{s % 3600 // 60:02.0f}:{s % 60:09.6f}" for s in spans_s]
    return pc.utf8_trim_whitespace(column.cast(pa.string()))


def _arrow_texts(column: Any) -> list[str]:
    return [cell or "" for cell in column.cast("string").to_pylist()]
