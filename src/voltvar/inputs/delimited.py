"""Find the delimiter, the header and the data rows in the text of a table."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from ..errors import InputError
from .cells import MISSING, is_value, parse_number

SAMPLE_ROWS = 300
# Above this, a Python string per cell costs more than importing Arrow.
ARROW_CELLS = 1_000_000

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
# "#1" is a name and "#N/A" a missing value.
_COMMENT = re.compile(r'\s*"?(?:#(?!\d|N/?[AV]\b|[A-Z/0]+[!?])|//|!|% |```)')
_BLANK = re.compile(r'(?:[\s,;|"]*|[\s|+:=-]*[-=]{3}[\s|+:=-]*)$')
_WORD = r'"([^"]*)"|({}\d+:[\d:.]+ [AaPp][Mm]\b|[A-Za-z]\S* [(\[]\S+[)\]]|{}\S+)'
_WORDS = re.compile(_WORD.format("", ""))
_WORDS_AND_STAMPS = re.compile(_WORD.format(*[r"(?:\d+[-/.]\w+[-/.]\d+ (?=\d+:))?"] * 2))
_UNIT = re.compile(r"[(\[]?(|-|s|sec|min|h|[km]?(?:w|va|var|v)|p\.?u\.?|%|utc)[)\]]?", re.I)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|totale|totaal|somme)\W*", re.I)

Row = tuple[int, list[str]]


@dataclass
class Layout:
    """A table's cells by column (lists of str, or Arrow arrays), with each row's line number."""

    names: list[str]
    columns: list[Any]
    lines: Sequence[int]
    delimiter: str
    notes: list[str]


def split_table(text: str, path: Path, decimal: str | None) -> Layout:
    """Split text into columns, leaving out what surrounds the data."""
    lines = text.split("\n")
    kept = [i for i, line in enumerate(lines) if line[:1].isalnum() or not _is_filler(line)]
    declared = _SEP_LINE.fullmatch(lines[kept[0]].strip(" ")) if kept else None
    if declared:
        kept.pop(0)
    if not kept:
        raise InputError(f"{path}: there are no rows of data. Add them, or name another file.")
    sample = [lines[i] for i in kept[:SAMPLE_ROWS]]
    delimiter = declared[1] if declared else _find_delimiter(sample, decimal)
    splitter = _Splitter(lines, delimiter, path)
    head = list(islice(splitter.rows(kept), SAMPLE_ROWS))
    if delimiter == " ":
        splitter.words = _WORDS_AND_STAMPS
        joined = list(splitter.rows(kept[:SAMPLE_ROWS]))
        if _mode(joined)[1] > _mode(head)[1]:
            head = joined
        else:
            splitter.words = _WORDS
    names, first = _find_header(head)
    if first == len(head):
        raise InputError(
            f"{path}, line {head[-1][0] + 1}: there are no rows of data under this header. "
            "Add them, or name another file."
        )
    names = names or _commented_header(splitter, head[first])
    width = len(names) or _mode(head[first:])[0]
    start = kept.index(head[first][0])
    notes = []
    if not names and start:
        notes.append(f"{path}: the text above line {kept[start] + 1} is taken as a title.")
    header_line = lines[kept[start - 1]] if names and start else None
    body = [i for i in kept[start:] if lines[i] != header_line]
    while len(body) > 1 and _is_footer(splitter, body[-1], head[first][1], width):
        notes.append(f"{path}, line {body.pop() + 1}: left out as a total or a footer.")

    columns = None
    if len(body) * width > ARROW_CELLS and delimiter.strip(" "):
        columns = _arrow_columns([lines[i] for i in body], delimiter, width)
    if columns is None:
        body, columns = splitter.columns(body, width)
    for col in reversed(range(1, width)):
        if (names and names[col]) or any(map(str, columns[col])):
            break
        del columns[col], names[col:]
    return Layout(names, columns, [i + 1 for i in body], delimiter, notes)


def _is_filler(line: str) -> bool:
    return bool(_BLANK.match(line) or _COMMENT.match(line))


class _Splitter:
    """Splits chosen lines into trimmed cells. The delimiter "" stands for a single column."""

    def __init__(self, lines: list[str], delimiter: str, path: Path) -> None:
        self.lines, self.delimiter, self.path = lines, delimiter, path
        self.words = _WORDS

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
                        f"{self.path}, line {index + 1}: a quotation mark is never closed. "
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

    def columns(self, indices: list[int], width: int) -> tuple[list[int], list[list[str]]]:
        lines = [self.lines[i] for i in indices]
        mark = self.delimiter or "\x00"
        joined = mark.join(lines)
        regular = mark != " " and all(line.count(mark) == width - 1 for line in lines)
        if regular and '"' not in joined:
            cells = list(map(str.strip, joined.split(mark)))
            return indices, [cells[col::width] for col in range(width)]
        starts, cells = [], []
        for index, row in self.rows(indices):
            # Without a delimiter, nothing shows which cell of a short row is the missing one.
            if any(row[width:]) or (mark == " " and len(row) < width):
                raise InputError(
                    f"{self.path}, line {index + 1}: {len(row)} cells where the table has {width} "
                    "columns. Give each row one cell per column, and put quotation marks around "
                    "a cell that holds the delimiter, such as a decimal comma."
                )
            starts.append(index)
            cells += (row + [""] * width)[:width]
        return starts, [cells[col::width] for col in range(width)]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line and delimiter != '"':
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass  # An oversized cell is not quoted text, and fails later as the value it is not.
    return line.split(delimiter)


def _mode(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest width, the later one in a tie, and how many rows have it."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0]


def _find_delimiter(sample: list[str], decimal: str | None) -> str:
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


def _commas_are_decimal(sample: list[str], data: list[str], decimal: str | None) -> bool:
    """Tell "0,5" in a table without delimiters from the two cells 0 and 5."""
    words = [word for line in data for word in line.split() if "," in word]
    number = re.compile(r"[-+−]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
    first = next((i for i, line in enumerate(sample) if line.strip() in data[:1]), 0)
    above = sample[first - 1] if first else ""
    if not words or "," in above or not all(map(number.fullmatch, words)):
        return False
    if decimal == "," or not all("," in line for line in data):
        return True
    if len(data[0].split()) > 1 or len(above.split()) == 1:
        return True
    starts = [parse_number(word, ",") or 0.0 for word in (w.split(",")[0] for w in words)]
    # What always rises before the comma is a time column.
    return len(starts) < 2 or any(after <= before for before, after in pairwise(starts))


def _find_header(rows: list[Row]) -> tuple[list[str], int]:
    """Return the column names, if any, and the position of the first data row."""
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    values = Counter(col for cells in later for col, cell in enumerate(cells) if is_value(cell))
    numeric = [col for col, count in values.items() if 2 * count >= len(later)]
    used = {col for cells in later for col, cell in enumerate(cells) if cell}
    width = _mode(rows)[0]
    top = rows[0][1]
    if len(top) > 1 and top == ["", *map(str, range(len(top) - 1))] and 0 in numeric:
        # pandas numbers the columns that have no names.
        return top, 1

    def is_data(cells: list[str]) -> bool:
        held = [cells[col] for col in numeric if col < len(cells)]
        if width > 1 and (len(cells) < 2 or not any(map(is_value, held))):
            return False
        return all(is_value(cell) or cell.lower() in MISSING for cell in held)

    first = next((i for i, (_, cells) in enumerate(rows) if numeric and is_data(cells)), None)
    above = [cells for _, cells in rows[:first]]
    candidates = [i for i, cells in enumerate(above) if width == 1 or any(cells[1:])]
    if not candidates:
        return [], first or 0

    def fitness(i: int) -> tuple[bool, bool, int, bool, int]:
        cells = above[i]
        labels = sum(not is_value(cell) for col, cell in enumerate(cells) if cell and col in used)
        units = all(map(_UNIT.fullmatch, cells))
        # A first row of damaged or missing numbers must not displace the header above it.
        damaged = any(
            cell and (cell[0] in "#-0123456789" or cell.lower() in MISSING)
            for col, cell in enumerate(cells)
            if col in numeric
        )
        # With no numbers to show where the data start, the first full row is the header.
        return (
            not units,
            len(cells) > max(used, default=0),
            labels,
            not damaged,
            -i if first is None else i,
        )

    best = max(candidates, key=fitness)
    names = [" ".join(name.split()) if "\n" in name else name for name in above[best]]
    units = above[best + 1] if first is not None and best + 1 < len(above) else []
    if any(units) and all(map(_UNIT.fullmatch, units)):
        for col, unit in enumerate(units[: len(names)]):
            names[col] += f" ({unit.strip('()[]')})" if unit.strip("()[]-") else ""
        best += 1
    return names, best + 1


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


def _arrow_columns(lines: list[str], delimiter: str, width: int) -> list[Any] | None:
    """Split regular rows in compiled code, or return None to leave them to the general route."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    names = [str(col) for col in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer("\n".join(lines).encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except ValueError:
        return None
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    if len(table) != len(lines) or any('"' in column[0].as_py() for column in columns):
        return None
    return columns
