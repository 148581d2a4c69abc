"""Find the delimiter, the header and the data rows in the text of a table."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...notes import Notes
from ..limits import MAX_COLUMNS, require_size
from .cells import MISSING, is_value, parse_number
from .headers import Row, commonest_width, declared_header, find_header
from .table import Table

SAMPLE_ROWS = 300
_SAMPLE_CHARACTERS = 2_000_000
# Above this, a Python string per cell costs more than importing Arrow.
ARROW_CELLS = 1_000_000

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
# "#1" is a name and "#N/A" a missing value.
_COMMENT = re.compile(r'\s*"?(?:#(?!\d|N/?[AV]\b|[A-Z/0]+[!?])|//|!|% |```)')
_BLANK = re.compile(r'(?:[\s,;|"]*|[\s|+:=-]*[-=]{3}[\s|+:=-]*)$')
_WORD = r'"([^"]*)"|({}\d+:[\d:.]+ [AaPp][Mm]\b|[A-Za-z]\S* [(\[]\S+[)\]]|{}\S+)'
_WORDS = re.compile(_WORD.format("", ""))
_WORDS_AND_STAMPS = re.compile(_WORD.format(*[r"(?:\d+[-/.]\w+[-/.]\d+ (?=\d+:))?"] * 2))
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|totale|totaal|somme)\W*", re.I)


def split_table(
    text: str,
    path: Path,
    decimal: str | None,
    notes: Notes,
    delimiter: str | None = None,
    *,
    header_at: int | None = None,
) -> Table:
    """Split text into columns, leaving out what surrounds the data. It adds to `notes`.

    `header_at` is the line of the header, counted from 1, or 0 if there is none.
    """
    require_size(path, text.count("\n"), 1)
    lines = text.split("\n")
    if len(text) > 2 * MAX_COLUMNS:
        require_size(path, 1, _most_cells(max(lines, key=len)))
    kept = _filled(lines)
    declared = _SEP_LINE.fullmatch(lines[kept[0]].strip(" ")) if kept else None
    if declared:
        kept.pop(0)
    if header_at:
        kept = [header_at - 1] * (header_at <= len(lines)) + [i for i in kept if i >= header_at]
    if not kept:
        raise InputError(f"{path}: there are no rows of data. Add them, or name another file.")
    longest = max(len(lines[i]) + 1 for i in kept[:SAMPLE_ROWS])
    sampled = min(SAMPLE_ROWS, max(_SAMPLE_CHARACTERS // longest, 12))
    sample = [lines[i] for i in kept[:sampled]]
    delimiter = delimiter or (declared[1] if declared else _find_delimiter(sample, decimal))
    splitter = _Splitter(lines, delimiter, path)
    head = list(islice(splitter.rows(kept), sampled))
    if delimiter == " ":
        with_stamps = replace(splitter, words=_WORDS_AND_STAMPS)
        joined = list(with_stamps.rows(kept[:sampled]))
        if commonest_width(joined)[1] > commonest_width(head)[1]:
            splitter, head = with_stamps, joined
    if header_at is None:
        names, first = find_header(head)
    else:
        names, first = declared_header(head) if header_at else ([], 0)
    if first == len(head):
        raise InputError(
            f"{path}, line {head[-1][0] + 1}: there are no rows of data under this header. "
            "Add them, or name another file."
        )
    names = names or (_commented_header(splitter, head[first]) if header_at is None else [])
    width = len(names) or commonest_width(head[first:])[0]
    start = kept.index(head[first][0])
    if not names and start:
        notes.change("data", f"{path}: the text above line {kept[start] + 1} is taken as a title.")
    header_line = lines[kept[start - 1]] if names and start else None
    body = [i for i in kept[start:] if lines[i] != header_line]
    require_size(path, len(body), width)
    splitter.drop_footers(body, head[first][1], width, notes, keep=1)
    numbers, columns = splitter.columns(body, width)
    for col in reversed(range(1, width)):
        if (names and names[col]) or any(map(str, columns[col])):
            break
        del columns[col], names[col:]
    return Table(
        path,
        names,
        columns,
        numbers,
        decimal=decimal,
        delimiter=delimiter,
        notes=notes,
        preamble=[cells for _, cells in head[: first - bool(names)]] if first else [],
        comments=[
            re.split(r"\s*[,;\t]\s*", line[mark.end() :].strip()[:500])
            for line in lines[: min(head[first][0], SAMPLE_ROWS)]
            if (mark := _COMMENT.match(line))
        ],
        header_line=header_line,
        row_width=width,
    )


def split_more(text: str, first_line: int, head: Table) -> Table:
    """Split later lines of the file that `head` begins, the first of which is `first_line`."""
    splitter = _Splitter(text.split("\n"), head.delimiter, head.path, first_line)
    body = [i for i in _filled(splitter.lines) if splitter.lines[i] != head.header_line]
    first = [str(column[0]) for column in head.columns]
    splitter.drop_footers(body, first, head.row_width, head.notes, keep=0)
    numbers, columns = splitter.columns(body, head.row_width)
    return head.continued(columns, numbers)


def _most_cells(line: str) -> int:
    marks = max(line.count(mark) for mark in ",;\t|")
    return marks + 1 if marks else len(line.split(maxsplit=100 * MAX_COLUMNS))


def _filled(lines: list[str]) -> list[int]:
    return [
        i
        for i, line in enumerate(lines)
        if line[:1].isalnum() or not (_BLANK.match(line) or _COMMENT.match(line))
    ]


@dataclass
class _Splitter:
    """Splits chosen lines into trimmed cells. The delimiter "" stands for a single column."""

    lines: list[str]
    delimiter: str
    path: Path
    first_line: int = 1
    words: re.Pattern[str] = _WORDS  # what a cell is, where spaces are the delimiter

    def where(self, index: int) -> str:
        return f"{self.path}, line {index + self.first_line}"

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return [quoted or bare for quoted, bare in self.words.findall(line)]
        return [cell.strip() for cell in _split(line, self.delimiter or "\x00")]

    def rows(self, indices: list[int]) -> Iterator[Row]:
        remaining = iter(indices)
        for index in remaining:
            line = self.lines[index]
            while '"' in line and self._is_open(line):
                following = next(remaining, None)
                if following is None or following > index + 50:
                    raise InputError(
                        f"{self.where(index)}: a quotation mark is never closed. "
                        "Close it or remove it."
                    )
                line += "\n" + self.lines[following]
            cells = self.split(line)
            if '="' in line:
                # Exports write ="007" to keep Excel from dropping the zeros.
                cells = [re.sub(r'^="([^"]*)"$', r"\1", cell) for cell in cells]
            yield index, cells

    def _is_open(self, line: str) -> bool:
        """Tell whether the line ends inside a quoted cell, so that the row goes on."""
        # A quotation mark added at the end vanishes only if it closes a cell.
        return line.count('"') % 2 == 1 and self.split(line + '\x01"')[-1].endswith("\x01")

    def drop_footers(
        self, body: list[int], first: list[str], width: int, notes: Notes, *, keep: int
    ) -> None:
        while len(body) > keep and _is_footer(self, body[-1], first, width):
            notes.change("data", f"{self.where(body.pop())}: left out as a total or a footer.")

    def columns(self, indices: list[int], width: int) -> tuple[list[int], list[Any]]:
        """The numbers of the lines on which the rows start, and their cells by column."""
        lines, numbers = [self.lines[i] for i in indices], [i + self.first_line for i in indices]
        if len(lines) * width > ARROW_CELLS and self.delimiter.strip(" "):
            data = "\n".join(lines).encode()
            if columns := arrow_columns(data, len(lines), self.delimiter, width):
                return numbers, columns
        mark = self.delimiter or "\x00"
        joined = mark.join(lines)
        regular = mark != " " and all(line.count(mark) == width - 1 for line in lines)
        if regular and '"' not in joined:
            cells = list(map(str.strip, joined.split(mark)))
            return numbers, [cells[col::width] for col in range(width)]
        starts, cells = [], []
        for index, row in self.rows(indices):
            # Without a delimiter, nothing shows which cell of a short row is the missing one.
            if any(row[width:]) or (mark == " " and len(row) < width):
                raise InputError(
                    f"{self.where(index)}: {len(row)} cells where the table has {width} "
                    "columns. Give each row one cell per column, and put quotation marks around "
                    "a cell that holds the delimiter, such as a decimal comma."
                )
            starts.append(index + self.first_line)
            cells += (row + [""] * width)[:width]
        return starts, [cells[col::width] for col in range(width)]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line and delimiter != '"':
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass  # An oversized cell is not quoted text, and fails later as the value it is not.
    return line.split(delimiter)


def _find_delimiter(sample: list[str], decimal: str | None) -> str:
    proven = [mark for mark in "\t;|," if _delimits_a_block(sample, mark)]
    if len(proven) == 1:
        return proven[0]
    counts, firsts = {}, {}
    for mark in "\t;|,":
        split = [i for i, line in enumerate(sample) if len(_split(line.strip(" "), mark)) > 1]
        # A mark that only the title has does not delimit anything.
        if split and 2 * len(split) > len(sample) - split[0]:
            counts[mark], firsts[mark] = len(split), sample[split[0]]
    # Commas also serve as decimal marks and in titles, so the other marks go first.
    for mark in sorted(counts, key=lambda mark: (mark == ",", -counts[mark])):
        padding = mark == "\t" and re.search(r"[,;]\t|\t[,;]|^[^\t]*[,;][^\t]*\t$", firsts[mark])
        header = counts[mark] > 1 and "," not in firsts[mark]
        if mark != "," and not padding and (header or counts[mark] >= counts.get(",", 0)):
            return mark
    data = [line.strip() for line in sample if re.match(r'\s*"?[-+−]?[.,]?\d', line)]
    if "," in counts and (decimal == "." or not _commas_are_decimal(sample, data, decimal)):
        return ","
    rows = data if 2 * len(data) >= len(sample) else sample
    if all(re.fullmatch(r"[-+−]?\d{1,3}(\s\d{3})*([.,]\d+)?", row) for row in rows) and any(
        len(row.split()) == 1 for row in rows
    ):
        return ""
    return " " if 2 * sum(len(_WORDS.findall(row)) > 1 for row in rows) > len(rows) else ""


def _delimits_a_block(sample: list[str], mark: str) -> bool:
    """Tell whether a header and its first rows have this mark alike, under text that has not.

    In a short file, the text above and below the data outnumbers it.
    """
    counts = [line.count(mark) for line in sample[:150]]
    numeric = [bool(re.match(r'"?\d', line)) for line in sample[:150]]
    return any(
        counts[i - 1] != counts[i] == counts[i + 1] == counts[i + 2] > 1
        and numeric[i : i + 3] == [False, True, True]
        for i in range(1, len(counts) - 2)
    )


def _commas_are_decimal(sample: list[str], data: list[str], decimal: str | None) -> bool:
    """Tell "0,5" in a table without delimiters from the two cells 0 and 5."""
    words = [word for line in data for word in line.split() if "," in word]
    number = re.compile(r"[-+−]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
    first = next((i for i, line in enumerate(sample) if line.strip() in data[:1]), 0)
    above = sample[first - 1] if first else ""
    if not words or "," in above or not all(map(number.fullmatch, words)):
        return False
    spaced = len(data[0].split()) > 1 or len(above.split()) == 1
    if decimal == "," or spaced or not all("," in line for line in data):
        return True
    starts = [parse_number(word, ",") or 0.0 for word in (w.split(",")[0] for w in words)]
    # What always rises before the comma is a time column.
    return len(starts) < 2 or any(after <= before for before, after in pairwise(starts))


def _commented_header(splitter: _Splitter, first: Row) -> list[str]:
    """Return the names in a line such as "# time,pv", which is how NumPy writes a header."""
    line = splitter.lines[first[0] - 1].strip() if first[0] else ""
    if not line.startswith("#"):
        return []
    names = splitter.split(line[1:].strip(" "))
    prose = len(names) == 1 and " " in re.sub(r"\s*[(\[].*", "", names[0])
    return [] if prose or len(names) != len(first[1]) or is_value(names[0]) else names


def _is_footer(splitter: _Splitter, index: int, first: list[str], width: int) -> bool:
    cells = splitter.split(splitter.lines[index])
    filled = [cell for cell in cells if cell]
    if not filled or splitter.lines[index].count('"') % 2 or filled[0].lower() in MISSING:
        return False
    label = filled[0]
    if _TOTAL.fullmatch(label):
        return all(map(is_value, filled[1:]))
    if is_value(label) and not re.search("[a-z]{4}", label):
        return False
    if is_value(first[0]) and re.fullmatch(
        r"(average|avg|mean|min|max|m[ia][nx]imum|count)\W*", label, re.I
    ):
        return True
    prose = " " in label or label.lower() in ("end", "eof")
    if splitter.delimiter == " ":
        return is_value(first[0]) and len(cells) != width and label[0].isalpha()
    if len(filled) > 1:
        # Only under time stamps is a label sure not to be the name of a row.
        return prose and is_value(first[0]) and ":" in first[0]
    return prose and (is_value(first[0]) or width > 1)


def arrow_columns(data: bytes, rows: int, delimiter: str, width: int) -> list[Any] | None:
    """Split regular rows in compiled code, or return None to leave them to the general route."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    names = [str(col) for col in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except ValueError:
        return None
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    if len(table) != rows or any('"' in column[0].as_py() for column in columns):
        return None
    return columns
