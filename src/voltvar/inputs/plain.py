"""The plain layout: a row per time, or no times at all, and a column per series."""

from dataclasses import replace

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import Notes
from .readings import Channel, Readings, Request
from .tables import LOGGER_BLANKS, Table, pick
from .times.columns import find_times
from .times.zones import Times
from .units import split_unit

_DAY_STEPS_S = (1, 5, 10, 60, 300, 600, 900, 1800, 3600)
_YEAR_HOURS = (8760, 8784)
_YEAR_STEPS_S = (3600, 1800, 900)


def read_plain(table: Table, request: Request) -> Readings:
    times = table_times(table, request)
    notes = table.notes + times.notes
    chosen = value_columns(table, times.columns, request)
    for col in [] if request.wanted else sorted({*range(table.width)} - {*times.columns, *chosen}):
        notes.change(
            "data",
            f"{table.path}: column {table.label(col)} holds no measurements and is left out.",
        )
    channels = [Channel(*split_unit(table.headers[col])) for col in chosen]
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
        values[values == blank] = np.nan
    return Readings(table.path, replace(times, time_s=time_s), values, channels, notes)


def _bare_times(table: Table, step_s: float | None, key: str) -> Times:
    rows, notes = np.arange(len(table)), Notes()
    if table.lines[-1] - table.lines[0] >= len(table) and np.ptp(np.diff(table.lines)):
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
    return Times(rows * float(step_s), [], notes=notes)


def implied_step_s(count: int) -> int | None:
    """Return the usual step at which this many rows make exactly a day or a year."""
    years = [step_s for step_s in _YEAR_STEPS_S if count * step_s / 3600 in _YEAR_HOURS]
    days = [step_s for step_s in _DAY_STEPS_S if count - DAY_S // step_s in (0, 1)]
    return next(iter(years + days), None)


def value_columns(table: Table, time_columns: list[int], request: Request) -> list[int]:
    others = sorted(set(range(table.width)) - set(time_columns))
    if request.wanted:
        headers = [table.names[col] if table.names else str(col + 1) for col in others]
        return [others[i] for i in pick(request.wanted, headers, table.path, request.key)]
    chosen = [col for col in others if len(others) == 1 or table.holds_series(col)]
    if not chosen:
        raise InputError(f"{table.where(0)}: there is no column of values. Add one.")
    return chosen
