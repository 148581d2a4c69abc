"""The plain layout: a row per time, or no times at all, and a column per series."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..clock import DAY_S
from ..errors import InputError, suggest
from ..notes import Notes
from .readings import Channel, Readings, Request
from .tables.cells import MISSING, parse_number
from .tables.table import Table, fold
from .times.columns import find_times, is_counter
from .times.zones import Times
from .units import split_meter_unit, split_unit

LOGGER_BLANKS = (-9999.0, -99999.0)

_DAY_STEPS_S = (1, 5, 10, 60, 300, 600, 900, 1800, 3600)
_YEAR_HOURS = (8760, 8784)
_YEAR_STEPS_S = (3600, 1800, 900)


def read_plain(table: Table, request: Request) -> Readings:
    times = table_times(table, request)
    notes = table.notes + times.notes
    chosen = value_columns(table, times.columns, request, notes)
    channels = [Channel(*split_unit(table.names[col] if table.names else "")) for col in chosen]
    readings = in_order(table, times, chosen, channels, notes)
    for place, col in enumerate(chosen):
        if np.isnan(readings.values[:, place]).all():
            raise InputError(
                f"{table.where(0, col)}: the column has no values. "
                f"Fill it in, or leave it out with {request.key}_columns."
            )
    return readings


def table_times(table: Table, request: Request) -> Times:
    if len(table) < 2:
        raise InputError(f"{table.where(0)}: a series needs at least two rows. Add more.")
    times = find_times(
        table, timezone=request.timezone, day_first=request.day_first, step_s=request.step_s
    )
    return times or _bare_times(table, request.step_s, request.key)


def in_order(
    table: Table, times: Times, columns: list[int], channels: list[Channel], notes: Notes
) -> Readings:
    """The numbers of some columns, with the rows in order of time."""
    order = np.argsort(times.time_s, kind="stable")
    time_s = times.time_s[order]
    steps_s = np.diff(time_s)
    if not steps_s.all():
        first, second = (int(row) for row in order[steps_s.argmin() :][:2])
        earlier = table.where(first).rpartition(", ")[2]
        raise InputError(
            f"{table.where(second, times.columns[0])}: the same time as in {earlier}. Remove one "
            "of the rows, or set files.timezone if the clocks went back here."
        )
    values = table.block(columns)
    if (np.diff(order) < 0).any():
        notes.info("data", f"{table.path}: the rows were put in order of time.")
        values = np.asfortranarray(values[order])
    for blank in LOGGER_BLANKS:
        values[values == blank] = math.nan
    return Readings(table.path, replace(times, time_s=time_s), values, channels, notes)


def _bare_times(table: Table, step_s: float | None, key: str) -> Times:
    rows, notes = np.arange(len(table)), Notes()
    if table.lines and np.ptp(np.diff(table.lines)):
        # In a single column, a blank cell and a blank line look alike.
        spread = np.array(table.lines) - table.lines[0]
        if implied_step_s(spread[-1] + 1) and not implied_step_s(len(rows)):
            rows, meaning = spread, "missing values"
        else:
            meaning = "spacing, not as missing values. Write NaN for a missing value"
        notes.info("data", f"{table.path}: blank lines between the rows are taken as {meaning}.")
    count = int(rows[-1]) + 1
    if step_s is None:
        step_s = implied_step_s(count)
        if step_s is None:
            across = "If time runs along the rows, transpose it. " * (table.width > count)
            raise InputError(
                f"{table.path}: {count:,} rows and no time column. {across}Set {key}_step to the "
                "time between rows, or add time stamps or a column 'time_s'."
            )
        notes.info(
            "data",
            f"{table.path}: {count:,} rows without times are taken as one "
            f"{'year' if count * step_s > 2 * DAY_S else 'day'} in steps of {step_s} s. "
            f"Set {key}_step if not.",
        )
    return Times(rows * float(step_s), [], None, notes)


def implied_step_s(count: int) -> int | None:
    """Return the usual step at which this many rows make exactly a day or a year."""
    for step_s in _YEAR_STEPS_S:
        if count * step_s / 3600 in _YEAR_HOURS:
            return step_s
    return next((step_s for step_s in _DAY_STEPS_S if count - DAY_S // step_s in (0, 1)), None)


def value_columns(
    table: Table, time_columns: list[int], request: Request, notes: Notes
) -> list[int]:
    others = sorted(set(range(table.width)) - set(time_columns))
    if request.wanted:
        headers = [table.names[col] if table.names else str(col + 1) for col in others]
        return [others[i] for i in pick(request.wanted, headers, table.path, request.key)]
    chosen = []
    for col in others:
        name = table.names[col] if table.names else ""
        if len(others) > 1 and holds_no_series(table, col):
            label = f"'{name}'" if name else col + 1
            notes.change(
                "data", f"{table.path}: column {label} holds no measurements and is left out."
            )
        else:
            chosen.append(col)
    if not chosen:
        raise InputError(f"{table.where(0)}: there is no column of values. Add one.")
    return chosen


def holds_no_series(table: Table, col: int) -> bool:
    """Tell a column of labels or row numbers. One with any other number in it is a series."""
    index = table.names and fold(table.names[col]) in ("", "#", "index", "row", "no", "unnamed:0")
    if index and all(map(str.isdecimal, table.texts(col))):
        return is_counter(table.numbers(col))

    def has_number(cells: list[str]) -> bool:
        return any(
            parse_number(cell, mark) is not None
            for cell in dict.fromkeys(cells)
            if cell.lower() not in MISSING
            for mark in ".,"
        )

    return not (has_number(table.texts(col, 20)) or has_number(table.texts(col)))


class Names:
    """Finds the headers or meters that a name means, by the strictest match there is."""

    def __init__(self, headers: list[str]) -> None:
        stems = [split_meter_unit(header)[0] or header for header in headers]
        self._spellings: list[dict[str, list[int]]] = []
        for spelled in (headers, stems, map(fold, headers), map(fold, stems)):
            self._spellings.append({})
            for index, name in enumerate(spelled):
                self._spellings[-1].setdefault(name, []).append(index)

    def find(self, name: str) -> list[int]:
        for known in self._spellings:
            if found := sorted({*known.get(name, ()), *known.get(fold(name), ())}):
                return found
        return []


def pick(wanted: list[str], headers: list[str], path: Path, key: str) -> list[int]:
    """Return the position of the header that each name means."""
    names, positions = Names(headers), []
    for name in wanted:
        found = names.find(name)
        if len(found) > 1:
            raise InputError(f"{path}: '{name}' in {key}_columns fits several. Rename one of them.")
        if not found:
            listed = ", ".join(f"'{header}'" for header in headers[:8])
            raise InputError(
                f"{path}: {key}_columns names '{name}', which is not among {listed}"
                f"{', ...' * (len(headers) > 8)}.{suggest(name, headers) or ' Correct the name.'}"
            )
        positions += found
    return positions
