"""Find the header among the first rows of a table, under titles and account details."""

import re
from collections import Counter

from .cells import MISSING, is_value

_UNIT = re.compile(
    r"[(\[]?(|-|s|sec|min|h|[km]?(?:wh?|vah?|varh?|v)|k?wh?/m\^?[2²]|°c|m/s|p\.?u\.?|%|utc)[)\]]?",
    re.I,
)
_DATE_FORMAT = re.compile(
    r"[(\[]?(?:dd?|mm?|yy(?:yy)?|tt|jjjj|hh)[-/.:][-/.: dmyhsjtap]+[)\]]?", re.I
)
_OTHER_UNIT = re.compile(r"[(\[].{1,20}[)\]]|ts|rn|a|hz|deg ?[cf]?|°f?|m?m|k?ohm|hpa|mbar", re.I)
# What loggers write under a name, to say how the values were taken.
_TREATMENT = re.compile(r"|avg|average|mean|smp|min|max|tot|sum|std|analog|counter|status", re.I)
_STAMP = re.compile(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d\d?:\d\d")
_MOST_HEADER_ROWS = 8
_TIME_WORD = re.compile(r"date|time|stamp|hour|day|start|period|interval|datum|zeit|fecha", re.I)

Row = tuple[int, list[str]]


def commonest_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest width, the later one in a tie, and how many rows have it."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0]


def find_header(rows: list[Row]) -> tuple[list[str], int]:
    """Return the column names, if any, and the position of the first data row."""
    if stacked := _stacked_header(rows):
        return stacked
    skipped = _account_details(rows)
    names, first = _fittest_header(rows[skipped:])
    return names, skipped + first


def declared_header(rows: list[Row]) -> tuple[list[str], int]:
    """The same, where the first row is known to hold the names."""
    names = list(rows[0][1])
    first = next((i for i, (_, cells) in enumerate(rows) if i and any(map(is_value, cells))), 1)
    for _, cells in rows[1:first]:
        if _is_unit_row(cells, 0):
            _add_units(names, cells)
    return names, first


def _is_unit_row(cells: list[str], time_col: int) -> bool:
    """It has a unit, and little or nothing that is none."""
    others = [cell for col, cell in enumerate(cells) if cell and col != time_col]
    units = sum(map(_is_unit, others))
    mostly = 3 * units > 2 * len(others) or _DATE_FORMAT.fullmatch(cells[time_col])
    return bool(mostly) and any(_UNIT.fullmatch(c) or _DATE_FORMAT.fullmatch(c) for c in others)


def _add_units(names: list[str], units: list[str]) -> None:
    for col, unit in enumerate(units[: len(names)]):
        names[col] += f" ({unit.strip('()[]')})" if unit.strip("()[]-") else ""


def _stacked_header(rows: list[Row]) -> tuple[list[str], int] | None:
    """A header of several rows over time stamps: devices, quantities, units and the like.

    A column's name takes in the rows from the lowest up, until it differs from the others.
    """
    cells = [row for _, row in rows[:150]]
    stamped = [[bool(_STAMP.match(cell)) for cell in row[:50]] for row in cells]
    starts = (
        i for i in range(2, len(cells) - 1) if any(stamped[i]) and stamped[i] == stamped[i + 1]
    )
    first = next((i for i in starts if not any(stamped[i - 1])), None)
    if first is None:
        return None
    time_col = stamped[first].index(True)
    width = max(col + 1 for row in cells[first : first + 2] for col, c in enumerate(row) if c)
    labels, units, time_name, taken = list[list[str]](), list[str](), "", 0
    for row in cells[max(first - _MOST_HEADER_ROWS, 0) : first][::-1]:
        if (
            len(row) < max(width, time_col + 1)
            or width < 2
            or (labels and _tell_apart(labels, time_col, width))
        ):
            break
        own, others = row[time_col], row[:time_col] + row[time_col + 1 :]
        is_units = not units and _is_unit_row(row, time_col)
        # Units that repeat, or stand in square brackets, are under names, whatever leads them.
        under = len(set(others)) < len(others) or any(cell.startswith("[") for cell in others)
        led = _DATE_FORMAT.fullmatch(own) or _is_unit(own) or re.fullmatch("units?", own, re.I)
        if own and not (is_units and (led or (under and not labels))):
            if time_name:
                break
            time_name = own
        if is_units:
            units = ["" if cell is own and own == time_name else cell for cell in row]
        elif not all(map(_TREATMENT.fullmatch, others)):
            if not (labels or own) and all(is_value(c) or c.lower() in MISSING for c in others):
                return None  # a row of data that lacks its time
            labels.insert(0, row)
        taken += 1
    if taken < 2 or not labels:
        return None
    names = _joined_labels(labels, max(map(len, labels)))
    names[time_col] = time_name
    _add_units(names, units)
    return [name.strip() for name in names], first


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or _OTHER_UNIT.fullmatch(cell))


def _tell_apart(labels: list[list[str]], time_col: int, width: int) -> bool:
    names = [name for col, name in enumerate(_joined_labels(labels, width)) if col != time_col]
    return len(set(filter(None, names))) == len(list(filter(None, names)))


def _joined_labels(labels: list[list[str]], width: int) -> list[str]:
    """A label over several columns is written once, as merged cells are saved."""
    columns: list[list[str]] = [[] for _ in range(width)]
    for row in labels:
        spread = ""
        for col, cell in enumerate(row[:width]):
            under = labels[-1][col] if col < len(labels[-1]) else ""
            spread = cell or (spread if row is not labels[-1] and under else "")
            columns[col] += [" ".join(spread.split())] * bool(spread)
    return [" ".join(dict.fromkeys(words)) for words in columns]


def _account_details(rows: list[Row]) -> int:
    """Count the rows above one that names a time and has data under it.

    In a short file the details outnumber the data, and their numbers would pass for it.
    """
    cells = [row for _, row in rows]

    def values(index: int) -> set[int]:
        return {col for col, cell in enumerate(cells[index][:50]) if is_value(cell)}

    for index in range(min(len(rows) - 2, 150)):
        labels = [cell for col, cell in enumerate(cells[index][:50]) if not is_value(cell)]
        if not any(map(_TIME_WORD.search, labels)) or sum(map(bool, cells[index])) < 2:
            continue
        own = values(index)
        units = index + 3 < len(rows) and all(map(_UNIT.fullmatch, cells[index + 1]))
        under_labels = (values(index + 1 + units) & values(index + 2 + units)) - own
        if own and (len(own) < 20 or not under_labels):  # unless the columns are times of day
            continue
        if own or len(under_labels) > 1:
            above = cells[index - 1] if index else []
            # A row of labels may be the header, with its units in this one.
            paired = sum(map(bool, above)) > 1 and not values(index - 1)
            return index - 1 if paired and len(above) == len(cells[index]) else index
    return 0


def _fittest_header(rows: list[Row]) -> tuple[list[str], int]:
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    values = Counter(col for cells in later for col, cell in enumerate(cells) if is_value(cell))
    numeric = {col for col, count in values.items() if 2 * count >= len(later)}
    used = {col for cells in later for col, cell in enumerate(cells) if cell}
    width = commonest_width(rows)[0]
    top = rows[0][1]
    if len(top) > 1 and top == ["", *map(str, range(len(top) - 1))] and 0 in numeric:
        # pandas numbers the columns that have no names.
        return top, 1

    def clocks(cells: list[str]) -> int:
        return sum(":" in cell for cell in cells[:50])

    def is_data(cells: list[str]) -> bool:
        held = [cells[col] for col in numeric if col < len(cells)]
        if width > 1 and (len(cells) < 2 or not any(map(is_value, held))):
            return False
        if len(rows) > 1 and clocks(cells) > clocks(rows[-1][1]) + 2 and len(cells) == width:
            return False  # a header of times, over a column for each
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
        _add_units(names, units)
        best += 1
    return names, best + 1
