"""A large table a piece at a time, so that its text never has to fit in memory."""

import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ...errors import InputError
from ...notes import Notes
from ..limits import MAX_METER_FILE_BYTES
from ..readings import Request
from ..text import wide_encoding
from .containers import is_archive, is_array, is_parquet, parquet_layouts
from .delimited import Layout, arrow_columns, split_more
from .table import Table, table_of_text, text_of

PIECE_BYTES = 2**25
PIECE_ROWS = 2**20
_HEAD_LINES = 12
_LONGEST_LINE_BYTES = 2**26


def open_pieces(path: Path, request: Request) -> tuple[Table, Iterator[Table]] | None:
    """The start of a large delimited or Parquet file, and the rest. None for any other file."""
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
        layouts = parquet_layouts(path, path, PIECE_ROWS)
        head = Table(path, next(layouts), request.decimal)
        second = next(layouts, None)
        return (head, map(head.continued, chain([second], layouts))) if second else None
    if size <= PIECE_BYTES // 4 or is_archive(start) or is_array(start):
        return None
    pieces = _whole_lines(path, wide_encoding(start))
    text, notes = text_of(next(pieces), path, request.encoding)
    if re.match(r'\s*([<{]|"?LOCATION|"?100"?.{1,2}NEM12)', text):
        return None
    head = table_of_text(text, path, request.decimal, notes)
    if not head.layout.delimiter.strip(" "):
        return None
    return head, _later_tables(head, pieces, text.count("\n") + 1, request)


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
                if size == short and left.count(mark) < _HEAD_LINES + 2:
                    cut = 0
                else:
                    cut = left.rfind(mark, 0, -1 if size == short else -short // 8) + 1
                if cut:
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
    head: Table, pieces: Iterator[bytes], line: int, request: Request
) -> Iterator[Table]:
    path, like = head.path, head.layout
    for piece in pieces:
        notes = Notes()
        if not piece.strip(b"\x00\x1a \r\n"):
            line += piece.count(b"\n")
            continue
        if len(piece) < PIECE_BYTES // 32 or not piece.isascii() or b"\n" not in piece:
            text, notes = text_of(piece, path, request.encoding)
            piece = text.encode()
        count = piece.count(b"\n")
        columns = _plain_rows(piece, count, like) if len(piece) > PIECE_BYTES // 32 else None
        if columns:
            layout = Layout(like.names, columns, range(line, line + count), like.delimiter, Notes())
        else:
            layout = split_more(text_of(piece, path, None)[0], line, path, like)
        layout.notes += notes
        line += count
        if layout.lines:
            yield head.continued(layout)
        else:
            head.notes += layout.notes


def _plain_rows(piece: bytes, count: int, like: Layout) -> list[object] | None:
    """The cells of a piece that has only rows of data, split in compiled code."""
    import pyarrow.compute as pc

    columns = arrow_columns(piece, count, like.delimiter, like.row_width)
    if not columns:
        return None
    # Blank rows, comments, totals and repeated headers show in the first cell.
    header = like.names[0] if like.header_line else None
    for cell in pc.unique(columns[0]).to_pylist():
        if cell[:1] in '#/!%="' or cell == header or cell[:3].lower() in ("tot", "sum"):
            return None
    return columns[: len(like.columns)]
