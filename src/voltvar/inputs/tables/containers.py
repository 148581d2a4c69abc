"""A table from any container: text, an archive, an Excel workbook, a NumPy array or Parquet."""

import csv
import datetime
import gzip
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, suggest
from ...notes import Notes, listed
from ..limits import (
    MAX_FILE_BYTES,
    MAX_SHEET_CELLS,
    MAX_SHEET_ROWS,
    MAX_UNPACKED_BYTES,
    MAX_WORKBOOK_BYTES,
    require_size,
)
from ..text import read_bytes, table_text
from .delimited import split_table
from .table import Table

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Sequence[str] = (),
    data: bytes | None = None,
    header_at: int | None = None,
) -> Table:
    """Read a table, telling its container by the content.

    Parameters
    ----------
    path
        The file.
    encoding, decimal, sheet
        The scenario's keys of these names, under [files].
    data
        The file's content, if it has been read already.
    header_at
        The line or row of the header, counted from 1, or 0 if there is none. Left out, it is found.
    """
    data = unpack(read_bytes(path) if data is None else data, path)
    if is_parquet(data):
        return next(parquet_tables(data, path, decimal))
    if is_array(data):
        return _array_table(data, path, decimal)
    if is_archive(data):
        return _workbook_table(data, path, sheet, decimal, header_at)
    text, notes = table_text(data, path, encoding)
    del data
    return split_table(text, path, decimal, notes, header_at=header_at)


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\x00" in data[:4096]


def is_array(data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY")


def is_archive(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\x1f\x8b"))


def unpack(data: bytes, path: Path) -> bytes:
    """The one file in a zip or gzip archive. A workbook and all other data stay as they are."""
    if not is_archive(data):
        return data
    try:
        if data.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED_BYTES + 1)
            _require_room(path, len(content), MAX_UNPACKED_BYTES)
            return content
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", member.filename)
        ]
        if any(member.compress_type not in (0, 8) for member in members):
            raise ValueError("it is not packed with deflate")  # the others unpack without bound
        if any(member.filename == "[Content_Types].xml" for member in members):
            _require_room(path, sum(m.file_size for m in archive.infolist()), MAX_WORKBOOK_BYTES)
            return data
        if len(members) != 1:
            raise InputError(
                f"{path}: this archive holds {len(members):,} files. Unpack it and name one, or "
                "save it as .xlsx or CSV if it is a spreadsheet."
            )
        _require_room(path, members[0].file_size, MAX_UNPACKED_BYTES)
        return archive.open(members[0]).read(members[0].file_size)
    except _ZIP_ERRORS as error:
        raise InputError(
            f"{path}: cannot be opened as an Excel workbook or an archive ({error}). "
            "Save it again, without a password."
        ) from None


def _require_room(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path}: it unpacks to more than the limit of {limit // 2**20:,} MiB. "
            "Save the data as plain CSV, or keep only the part that the study needs."
        )


def _workbook_table(
    data: bytes, path: Path, sheet: Sequence[str], decimal: str | None, header_at: int | None
) -> Table:
    """A workbook's sheet, read as comma-separated text with a line for each row."""
    import openpyxl

    text, notes = io.StringIO(), Notes()
    try:
        _require_plain_parts(data)
        with warnings.catch_warnings(action="ignore"):  # about styles, which hold no data
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            rows = _sheet_rows(_choose_sheet(book.worksheets, path, sheet, notes), path)
            csv.writer(text, lineterminator="\n").writerows(
                [_cell_text(cell, decimal) for cell in row] for row in rows
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"{path}: cannot be read as an Excel workbook ({str(error)[:150]}). "
            "Save it again as .xlsx, or as CSV."
        ) from None
    table = split_table(text.getvalue(), path, decimal, notes, ",", header_at=header_at)
    return replace(table, line_word="row")


def _require_plain_parts(data: bytes) -> None:
    """Whichever XML parser openpyxl finds, it gets no entities and no more than was declared."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in archive.infolist():
        with archive.open(member) as part:
            tail = b""
            while piece := part.read(2**20):
                piece = tail + piece.replace(b"\x00", b"")
                if b"<!ENTITY" in piece:
                    raise ValueError("it declares XML entities")
                tail = piece[-8:]


def _sheet_rows(sheet: Any, path: Path) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # what a sheet says of its own size is often wrong
    cells = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        if cells > MAX_SHEET_CELLS or count > MAX_SHEET_ROWS:
            raise InputError(
                f"{path}: sheet '{sheet.title}' is over the limit of {MAX_SHEET_CELLS:,} cells or "
                f"{MAX_SHEET_ROWS:,} rows. Save it as CSV."
            )
        yield row


def _choose_sheet(sheets: list[Any], path: Path, wanted: Sequence[str], notes: Notes) -> Any:
    by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    for name in wanted:
        if name.strip().casefold() in by_name:
            return by_name[name.strip().casefold()]

    def has_table(sheet: Any) -> bool:
        rows = zip(range(200), _sheet_rows(sheet, path), strict=False)
        return sum(any(isinstance(c, int | float) for c in row) for _, row in rows) > 1

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = visible if len(visible) == 1 else list(filter(has_table, visible)) or visible[:1]
    titles = [sheet.title for sheet in tables]
    if len(tables) > 1:
        hint = suggest(wanted[0], titles) if wanted else ""
        raise InputError(
            f"{path}: the sheets {listed(titles, 8, quoted=True)} each hold a table. "
            f"Name the one to read in files.sheet.{hint}"
        )
    if len(sheets) > 1:
        notes.change("data", f"{path}: of its {len(sheets)} sheets, only '{titles[0]}' is read.")
    return tables[0]


def _cell_text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return (str(int(cell)) if cell.is_integer() else repr(cell)).replace(".", decimal or ".")
    if isinstance(cell, datetime.datetime) and cell.year > 1900:
        # A spreadsheet's day numbers miss the second by a little.
        rounded = cell + datetime.timedelta(microseconds=5000)
        return rounded.isoformat(" ", "milliseconds")[:-1].removesuffix(".00")
    if isinstance(cell, datetime.datetime):  # a time of 24:00 or more
        cell = cell - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return _clock_text(round(cell.total_seconds(), 2)).removesuffix(".000000")
    return "" if cell is None else " ".join(str(cell).splitlines())


def _clock_text(span_s: float) -> str:
    return f"{span_s // 3600:.0f}:{span_s % 3600 // 60:02.0f}:{span_s % 60:09.6f}"


def _array_table(data: bytes, path: Path, decimal: str | None) -> Table:
    """A .npy file: one series, rows by series, or records with named fields."""
    import pyarrow as pa

    stream = io.BytesIO(data)
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
        kinds = {dtype[name].kind for name in dtype.names} if dtype.names else {dtype.kind}
        if not kinds <= set("iufMU" if dtype.names else "iuf"):
            raise ValueError(f"it holds {'Python objects' if dtype.hasobject else dtype}")
        if not 0 < len(shape) <= (1 if dtype.names else 2) or min(shape) < 1:
            raise ValueError(f"its shape is {shape}")
        require_size(path, shape[0], len(dtype.names or ()) or math.prod(shape[1:]))
        if math.prod(shape) * dtype.itemsize > len(data):
            raise ValueError("it is cut short")
        array = np.load(io.BytesIO(data), allow_pickle=False)
        fields = [array[name] for name in dtype.names or ()] or array.reshape(shape[0], -1).T
        columns = [
            field.astype(str).tolist()
            if field.dtype.kind in "MU"
            else pa.array(field.astype(float))
            for field in fields
        ]
    except InputError:
        raise
    except Exception as error:  # a damaged header fails in Python's own parser
        raise InputError(
            f"{path}: cannot be read as a NumPy array ({str(error)[:150]}). Save numbers with "
            "numpy.save, with a row per time and a column per series."
        ) from None
    rows = range(1, shape[0] + 1)
    return Table(path, list(dtype.names or ()), columns, rows, decimal, line_word="row")


def parquet_tables(
    source: bytes | Path, path: Path, decimal: str | None, rows: int | None = None
) -> Iterator[Table]:
    """A Parquet file whole, or some `rows` at a time."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(source) if isinstance(source, bytes) else source)
        about = file.metadata
        if not about.num_rows * about.num_columns:
            raise InputError(f"{path}: there are no rows of data. Add them, or name another file.")
        sizes = [about.row_group(i).total_byte_size for i in range(about.num_row_groups)]
        require_size(path, 1 if rows else about.num_rows, about.num_columns)
        _require_room(path, max(sizes) if rows else sum(sizes), 4 * MAX_FILE_BYTES)
        if rows:
            parts = file.iter_batches(max(rows * 4 // about.num_columns, 2), use_threads=False)
        else:
            parts = [file.read(use_threads=False)]
        numbers = range(1, 1)
        for part in parts:
            # pandas stores an index that has no name under a made-up one.
            names = [re.sub(r"^__index_level_\d+__$", "", n.strip()) for n in part.column_names]
            numbers = range(numbers.stop, numbers.stop + len(part))
            columns = list(map(_plain_column, part.columns))
            yield Table(path, names, columns, numbers, decimal, line_word="row")
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read as Parquet ({error}). "
            "Export it again, with columns of numbers, text or times."
        ) from None


def _plain_column(column: Any) -> Any:
    """Keep numbers and stamps, and turn the rest into the text that a CSV export would hold."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz:
        try:  # now, and not at a later use
            pd.Timestamp(0, tz=kind.tz)
        except (KeyError, ValueError):
            raise ValueError(f"its time zone {kind.tz!r} is unknown") from None
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_timestamp(kind):
        return column
    if pa.types.is_duration(kind):
        return list(map(_clock_text, np.asarray(column) / np.timedelta64(1, "s")))
    return pc.utf8_trim_whitespace(column.cast(pa.string()))
