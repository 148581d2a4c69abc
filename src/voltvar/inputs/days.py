"""Tables with no time column: bare values in steps, or an array of days by slots."""

import re
from dataclasses import replace

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import Notes
from .declaration import Layout, offer
from .readings import Request
from .tables import Table, fold, is_counter
from .times.columns import time_columns
from .times.stamps import has_date, is_clock
from .times.zones import Times

SLOTS_A_DAY = (24, 48, 96, 144, 288)
_DAY_STEPS_S = (1, 5, 10, 60, 300, 600, 900, 1800, 3600)
_YEAR_DAYS = (365, 366)
_YEAR_STEPS_S = (3600, 1800, 900)
_MOST_DAYS = 3660


def bare_times(table: Table, step_s: float | None, key: str) -> Times:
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
                "time between rows, or add time stamps or a column 'time_s'. If a column has the "
                f"times, name it in {key}_layout.time."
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
    years = [step_s for step_s in _YEAR_STEPS_S if count * step_s / DAY_S in _YEAR_DAYS]
    days = [step_s for step_s in _DAY_STEPS_S if count - DAY_S // step_s in (0, 1)]
    return next(iter(years + days), None)


def slot_columns(table: Table, request: Request, layout: Layout) -> list[int]:
    """The columns that each are one interval, if the rows are days that have no dates."""
    if layout.slots and not (layout.time or layout.meter or (table.names and time_columns(table))):
        first, last = table.columns_named(layout.slots, f"{request.key}_layout.slots")
        dated = has_date(table.headers[first])
        return [] if dated else list(range(min(first, last), max(first, last) + 1))
    if layout.time or layout.names_readings or request.columns or request.mapped:
        return []
    if table.width < min(SLOTS_A_DAY) or len(table) > _MOST_DAYS or time_columns(table):
        return []
    columns = list(range(int(_numbers_the_days(table)), table.width))
    names = [table.headers[col] for col in columns]
    # Columns of one family differ only in their numbers.
    if len({re.sub(r"\d+", "#", name) for name in names}) > 1 and not all(map(is_clock, names)):
        return []
    if any(map(request.knows, names)) or not all(map(table.holds_series, columns[:2])):
        return []
    if len(columns) in _YEAR_DAYS and len(table) in SLOTS_A_DAY and len(request.known) < 365:
        raise InputError(
            f"{table.path}: its {len(columns)} columns may be the days of one series, or a series "
            "each. Transpose it so that each row is a day, or set "
            f'{request.key}_columns = "*" to take each column as a series.'
        )
    if len(columns) not in SLOTS_A_DAY or len(table) < 2:
        return []
    return columns if is_clock(names[0]) or _rows_are_days(table, columns, request) else []


def _numbers_the_days(table: Table) -> bool:
    headed = fold(table.headers[0]) in ("", "day", "doy", "dayofyear", "tag", "dag", "jour", "dia")
    if not headed or table.width - 1 not in SLOTS_A_DAY or not table.holds_series(0):
        return headed and table.width - 1 in SLOTS_A_DAY
    numbers = table.numbers(0, np.nan)
    return is_counter(numbers) and numbers[1] - numbers[0] == 1


def _rows_are_days(table: Table, columns: list[int], request: Request) -> bool:
    """Refuses a table that may as well have a row per time and a column per series."""
    rows, step_s = len(table), request.step_s
    if step_s and step_s * len(columns) != DAY_S and step_s != DAY_S:
        return False
    if rows in _YEAR_DAYS:
        return True
    step_s = step_s or implied_step_s(rows)
    if step_s and step_s < DAY_S and rows % (DAY_S / step_s) in (0, 1):
        # Neighbouring slots of a day are alike, where neighbouring series are not.
        means = np.nan_to_num(table.block(columns)).mean(axis=0)
        if len(columns) == len(request.known) or 2 * np.var(np.diff(means)) >= np.var(means):
            return False
    ends = [table.reference(columns[0]), table.reference(columns[-1])]
    options = [
        ("If each row is a day", Layout(slots=ends)),
        ("If each column is a series", Layout(values=list(map(table.reference, columns)))),
    ]
    raise InputError(
        f"{table.path}: its {rows:,} rows may be days of {len(columns)} slots, or the times of "
        f"{len(columns)} series, which need a {request.key}_step. {offer(request.key, options)}"
    )


def slot_times(table: Table, slots: int) -> Times:
    """The start of each slot of each day in turn."""
    step_s, notes = DAY_S / slots, Notes()
    notes.info(
        "data",
        f"{table.path}: its {len(table):,} rows are taken as days, each of {slots} intervals of "
        f"{step_s:g} s.",
    )
    times = Times(np.arange(len(table) * slots) * step_s, [], notes=notes)
    return replace(times, stamps="start", span_s=np.full(len(times.time_s), step_s))
