"""A large table a piece at a time, so that its text never has to fit in memory."""

import io
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from ...errors import InputError
from ..limits import MAX_METER_FILE_BYTES
from ..text import table_text, wide_encoding
from .containers import is_archive, is_array, is_parquet, parquet_tables
from .delimited import arrow_columns, split_more, split_table
from .table import Table

PIECE_BYTES = 2**25
PIECE_ROWS = 2**20
_HEAD_LINES = 12
_LONGEST_LINE_BYTES = 2**26


def open_pieces(
    path: Path,
    *,
    encoding: str | None,
    decimal: str | None,
    header_at: int | None,
    is_table: Callable[[str], bool],
) -> tuple[Table, Iterator[Table]] | None:
    """The start of a large delimited or Parquet file, and the rest. None for any other file.

    `is_table` tells from the start of a text whether it is delimited.
    """
    try:
        size = path.stat().st_size if path.is_file() else 0
        if not size:
            return None
        with path.open("rb") as stream:
            start = stream.read(4096)
    except (OSError, ValueError):
        return None  # reading it whole will say why
    if size > MAX_METER_FILE_BYTES:
        raise InputError(
            f"{path}: the file has {size / 2**30:,.0f} GiB and the limit for meter readings is "
            f"{MAX_METER_FILE_BYTES // 2**30} GiB. Keep only the part that the study needs."
        )
    if is_parquet(start):
        parts = parquet_tables(path, path, decimal, PIECE_ROWS)
        head, second = next(parts), list(islice(parts, 1))
        rest = (head.continued(part.columns, part.lines) for part in chain(second, parts))
        return (head, rest) if second else None
    if size <= PIECE_BYTES // 4 or is_archive(start) or is_array(start):
        return None
    pieces = _whole_lines(path, wide_encoding(start))
    text, notes = table_text(next(pieces), path, encoding)
    if not is_table(text):
        return None
    head = split_table(text, path, decimal, notes, header_at=header_at)
    if not head.delimiter.strip(" "):
        return None
    return head, _later_tables(head, pieces, text.count("\n") + 1, encoding)


def _whole_lines(path: Path, encoding: str | None) -> Iterator[bytes]:
    """Pieces that end with a line. The first and the last are short, for the header and footer."""
    short = max(PIECE_BYTES // 64, 1)
    try:
        with path.open("rb") as raw:
            wide = io.TextIOWrapper(raw, encoding, newline="") if encoding else None
            size, left = short, b""
            while more := wide.read(size).encode() if wide else raw.read(size):
                left += more
                mark = b"\n" if b"\n" in left else b"\r"
                cut = left.rfind(mark, 0, -1 if size == short else -short // 8) + 1
                if cut and (size != short or left.count(mark) >= _HEAD_LINES + 2):
                    yield left[:cut]
                    size, left = PIECE_BYTES, left[cut:]
                elif len(left) > _LONGEST_LINE_BYTES:
                    break
            else:
                yield left
                return
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Save it again as UTF-8.") from None
    raise InputError(
        f"{path}: its lines run to over {_LONGEST_LINE_BYTES // _HEAD_LINES // 2**20} MiB each, "
        "which is past the limit on columns. If time runs along the rows, transpose it."
    )


def _later_tables(
    head: Table, pieces: Iterator[bytes], line: int, encoding: str | None
) -> Iterator[Table]:
    for piece in pieces:
        if piece.strip(b"\x00\x1a \r\n"):
            if len(piece) < PIECE_BYTES // 32 or not piece.isascii() or b"\n" not in piece:
                text, notes = table_text(piece, head.path, encoding)
                piece = text.encode()
                head.notes += notes
            table = _plain_rows(piece, line, head) if len(piece) > PIECE_BYTES // 32 else None
            table = table or split_more(table_text(piece, head.path, None)[0], line, head)
            if table.lines:
                yield table
        line += piece.count(b"\n")


def _plain_rows(piece: bytes, line: int, head: Table) -> Table | None:
    """A piece that has only rows of data, split in compiled code."""
    import pyarrow.compute as pc

    lines = range(line, line + piece.count(b"\n"))
    columns = arrow_columns(piece, len(lines), head.delimiter, head.row_width)
    if not columns:
        return None
    # Blank rows, comments, totals and repeated headers show in the first cell.
    header = head.names[0] if head.header_line else None
    for cell in pc.unique(columns[0]).to_pylist():
        if cell[:1] in '#/!%="' or cell == header or cell[:3].lower() in ("tot", "sum"):
            return None
    return head.continued(columns, lines)
