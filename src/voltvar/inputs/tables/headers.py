"""Find the header among the first rows of a table, under titles and account details."""

import re
from collections import Counter

from .cells import MISSING, is_value

_UNIT = re.compile(
    r"[(\[]?(|-|s|sec|min|h|[km]?(?:wh?|vah?|varh?|v)|k?wh?/m\^?[2²]|°c|m/s|p\.?u\.?|%|utc)[)\]]?",
    re.I,
)
_TIME_WORD = re.compile(r"date|time|stamp|hour|day|start|period|interval|datum|zeit|fecha", re.I)

Row = tuple[int, list[str]]


def commonest_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest width, the later one in a tie, and how many rows have it."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0]


def find_header(rows: list[Row]) -> tuple[list[str], int]:
    """Return the column names, if any, and the position of the first data row."""
    skipped = _account_details(rows)
    names, first = _fittest_header(rows[skipped:])
    return names, skipped + first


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
        for col, unit in enumerate(units[: len(names)]):
            names[col] += f" ({unit.strip('()[]')})" if unit.strip("()[]-") else ""
        best += 1
    return names, best + 1
