"""Find a table's time columns, and read them as seconds since the first local midnight."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache, partial
from zoneinfo import ZoneInfo

import numpy as np

from ...clock import DAY_S
from ...errors import InputError
from ...notes import Note, Notes
from ..tables import Table, fold, is_counter
from .stamps import EPOCH, Stamps, Where, has_date, is_clock, parse_stamps
from .typical import LEAP_YEAR, mixes_years
from .zones import Times, as_typical, find_zone, since_midnight

_UNITS_S = {
    **dict.fromkeys(("ms", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    "days": 86_400.0,
}
_TIME_NAME = re.compile(
    r"(?:t|(?:elapsed|unix|epoch|sim|valid|local|utc|date)?(?:time(?:stamp)?)?|ts|zeit|temps|tiempo)"
    rf"(?:utc|local)?(?:in|/)?({'|'.join(_UNITS_S)})?(?:ofday|ofyear)?"
)
_CALENDAR = (("year",), ("month", "mo"), ("day", "dy"))
_HHMM = re.compile(r"(?:[01]?\d|2[0-3])?[0-5]\d|\d|2400", re.ASCII)
_EXCEL_EPOCH_DAYS = 25_569
_LARGEST = 1e19  # above Unix time in nanoseconds


def require_times(table: Table, *, timezone: str | None, day_first: bool | None) -> Times:
    """Return the times of a table that must have some. Assumptions go to the table's notes."""
    times = find_times(table, timezone=timezone, day_first=day_first)
    if times is None:
        raise InputError(
            f"{table.where(0)}: there is no time column. "
            "Add time stamps, or seconds under the header 'time_s'."
        )
    table.notes.extend(times.notes)
    return times


def with_format(table: Table, form: str | None) -> Table:
    """A table of time columns as one of stamps, given their format in the codes of strptime."""
    if form is None:  # numbers are times only under such a header
        return table if table.width > 1 or time_columns(table) else replace(table, names=["time"])
    dated = bool(re.search("%[djx]", form))
    stamps: dict[str, str] = {}
    cells = list(map(" ".join, zip(*map(table.texts, range(table.width)), strict=True)))
    for cell in dict.fromkeys(cells):
        try:
            moment = datetime.strptime(cell, form)
        except (ValueError, re.error) as error:
            raise InputError(
                f"{table.where(cells.index(cell), 0)}: '{cell[:60]}' does not fit the time_format "
                f"'{form}' ({str(error)[:80]}). Correct one of them."
            ) from None
        stamps[cell] = moment.isoformat(" ") if dated else moment.timetz().isoformat()
    return replace(
        table, names=[" ".join(table.names) or "time"], columns=[[stamps[cell] for cell in cells]]
    )


def time_columns(table: Table) -> list[int]:
    """Return the columns that the times will come from, without reading them."""
    named, columns, calendar = _stamp_columns(table)
    counted = list(_counted_columns(table, named))
    return list(dict.fromkeys(calendar + columns + counted if calendar or columns else named))


def _stamp_columns(table: Table) -> tuple[list[int], list[int], list[int]]:
    """The columns named like a time; those of the stamps; and those of year, month and day."""
    named = [col for col, name in enumerate(table.names) if _is_time_name(name)]
    # A column called "time" goes before one such as "issued".
    order = list(dict.fromkeys([*named, *range(table.width)]))
    heads = {col: [cell for cell in table.texts(col, 5) if cell] for col in order}
    dates = [
        col
        for col in order
        # Eight bare digits are a date only under a header that says so.
        if any(has_date(cell) and (not _is_number(cell) or col in named) for cell in heads[col])
    ]
    clocks = [col for col in order if any(map(is_clock, heads[col]))]
    if clocks and not dates:
        headed = [col for col in order if fold(table.headers[col]).endswith("date")]
        dates = [col for col in headed if heads[col] and all(map(_is_day_number, heads[col]))]
    if dates and any(":" in cell for cell in heads[dates[0]]):
        # Spreadsheets export a date column with a midnight on every row.
        midnights = clocks and all(
            re.search(r"[ T]00?:00(:00)?$", c) for c in table.texts(dates[0])
        )
        columns = [dates[0], clocks[0]] if midnights else dates[:1]
    else:
        columns = dates[:1] + clocks[:1]
    parts = [table.find(*names) for names in _CALENDAR] if not dates else [None]
    calendar = [col for col in parts if col is not None] if None not in parts[-2:] else []
    return named, columns, calendar


def find_times(
    table: Table,
    *,
    timezone: str | None,
    day_first: bool | None,
    step_s: float | None = None,
    in_order: bool = True,
) -> Times | None:
    """Return the table's times, or None if it holds bare values. See `local_to_utc` on order."""
    zone = find_zone(timezone, table.path)
    named, columns, calendar = _stamp_columns(table)
    if not columns and not calendar:
        return _numeric_times(table, named, zone, step_s)
    cells = [table.texts(col) for col in columns]
    if len(cells) == 2:
        if _is_day_number(cells[0][0]):
            cells[0] = list(map(cache(_spell_day_number), cells[0]))
        cells[0] = [re.sub(r"[ T]00?:00(:00)?$", "", cell) for cell in cells[0]]
        if "" in cells[1]:
            row = cells[1].index("")
            raise InputError(f"{table.where(row, columns[1])}: the time is blank. Enter it.")
    if calendar:
        days = zip(*(_numbers(table, col).tolist() for col in calendar), strict=True)
        form = "{:g}-{:g}-{:g}" if len(calendar) == 3 else f"{LEAP_YEAR}-{{:g}}-{{:g}}"
        cells.insert(0, [form.format(*day) for day in days])
    joined = cells[0] if len(cells) == 1 else list(map(" ".join, zip(*cells, strict=True)))
    where = partial(table.where, col=(columns or calendar)[0])
    stamps = _parse_as_headed(
        joined, table.headers[columns[0]] if columns else "", where, day_first
    )
    if not stamps.dated:
        return Times(_unwrap(stamps.wall_s), columns)
    has_clock = any(is_clock(column[0]) for column in cells)
    if not has_clock and not (stamps.wall_s % DAY_S).any():
        counted = _counted_columns(table, [col for col in named if col not in columns])
        wall_s = stamps.wall_s + sum(_into_day_s(table, col, unit) for col, unit in counted.items())
        stamps, columns = Stamps(wall_s, stamps.offset_s, True), columns + list(counted)
    columns = calendar + columns
    where = partial(table.where, col=columns[0])
    if len(calendar) == 2 or mixes_years(stamps.wall_s):
        # Such data keep standard time all year.
        return as_typical(since_midnight(stamps, columns, None, where, table))
    return since_midnight(stamps, columns, zone, where, table, in_order=in_order)


def _numbers(table: Table, col: int, blank: float | None = None) -> np.ndarray:
    """A column of times as numbers, none of which overflows when it is put in seconds."""
    values = table.numbers(col, blank)
    if (huge := np.abs(values) > _LARGEST).any():
        raise InputError(f"{table.where(int(huge.argmax()), col)}: it is too large. Correct it.")
    return values


def is_hhmm(table: Table, col: int) -> bool:
    """Whether a column of hours has times such as 0930 or 2400, as loggers write them."""
    cells = table.texts(col, 2000)
    return any(len(cell) > 2 for cell in cells) and all(map(_HHMM.fullmatch, cells))


def _into_day_s(table: Table, col: int, unit_s: float) -> np.ndarray:
    values = _numbers(table, col)
    if unit_s == 3600 and is_hhmm(table, col):
        return values // 100 * 3600 + values % 100 * 60
    return values * unit_s


def _parse_as_headed(cells: list[str], header: str, where: Where, day_first: bool | None) -> Stamps:
    """A header such as "Date (MM/DD/YYYY)" settles the order, unless the dates contradict it."""
    stated = re.search(r"(mm|dd)([/.-])(?:dd|mm)\2yy", header.lower())
    if stated and stated[2] in cells[0]:
        with suppress(InputError):
            return parse_stamps(cells, where, stated[1] == "dd")
    return parse_stamps(cells, where, day_first)


def _is_number(cell: str) -> bool:
    return cell.replace(".", "", 1).isdigit()


def _is_day_number(cell: str) -> bool:
    """Tell a date that a spreadsheet shows as its number."""
    return bool(re.fullmatch(r"[3-6]\d{4}", cell, re.ASCII))


def _spell_day_number(cell: str) -> str:
    if not _is_day_number(cell):
        return cell
    return str(EPOCH.date() + timedelta(int(cell) - _EXCEL_EPOCH_DAYS))


def _is_time_name(name: str) -> bool:
    # Alone, these are more often a minimum, an apparent power or somebody's initials.
    return fold(name) not in ("", "min", "s", "ms", "in") and bool(_TIME_NAME.fullmatch(fold(name)))


def _unit_s(name: str) -> float | None:
    if bracketed := re.search(r"[(\[]\s*(\w+)\s*[)\]]", name):
        unit = bracketed[1].lower()
        return _UNITS_S.get("days" if unit in ("d", "day") else unit)
    match = _TIME_NAME.fullmatch(fold(name))
    return _UNITS_S.get(match[1]) if match else None


def _counted_columns(table: Table, named: list[int]) -> dict[int, float]:
    """Return the columns "hour", "minute" and "second", which add up to a time, with units."""
    return {
        col: _UNITS_S[fold(table.names[col])] for col in named if fold(table.names[col]) in _UNITS_S
    }


def _numeric_times(
    table: Table, named: list[int], zone: ZoneInfo | None, step_s: float | None
) -> Times | None:
    counted = _counted_columns(table, named)
    if len(counted) > 1 and all(
        _numbers(table, col).max() < 60 for col, unit in counted.items() if unit < 3600
    ):
        total_s = np.sum([_numbers(table, col) * unit for col, unit in counted.items()], axis=0)
        return Times(_unwrap(total_s), list(counted))
    if named:
        col = min(named, key=lambda col: col in counted)
        values, unit_s = _numbers(table, col), _unit_s(table.names[col])
    elif not table.names and table.width > 1:
        col, values, unit_s = 0, _numbers(table, 0, np.nan), None
        if not (is_counter(values) or is_counter(values[::-1])) and (
            step_s or not (np.diff(values) > 0).all()
        ):
            return None
    else:
        return None
    where = partial(table.where, col=col)
    low, high = values.min(), values.max()
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= low / per_second <= high / per_second < 5e9:
            stamps = Stamps(values / per_second, np.zeros(len(values)), True)
            return since_midnight(stamps, [col], zone, where, table)
    if max(-low, high) * (unit_s or 1) >= 3e8:
        raise InputError(
            f"{where(int(np.abs(values).argmax()))}: this is neither an elapsed time nor in line "
            "with Unix time stamps. Correct it."
        )
    if unit_s:
        return Times(np.round(values * unit_s, 6), [col])
    steps = np.diff(np.unique(values))
    spacing = float(np.median(steps)) if steps.size else 1.0
    if 30_000 < low <= high < 70_000 and spacing < 0.05:
        wall_s = np.round((values - _EXCEL_EPOCH_DAYS) * DAY_S)
        times = since_midnight(Stamps(wall_s, wall_s * np.nan, True), [col], zone, where, table)
        times.notes.info("data", f"{where(0)}: the times are taken as spreadsheet day numbers.")
        return times
    if step_s:
        note = f"{where(0)}: the times have no unit, so their spacing is taken as {step_s:g} s."
        return Times(
            np.round(values * step_s / spacing, 6), [col], notes=Notes([Note("data", note)])
        )
    # Exactly a day or a year in another unit is too likely to be one.
    for whole, unit in ((1, "days"), (24, "hours"), (1440, "minutes"), (8760, "hours")):
        if len(steps) >= 12 and low <= spacing and whole - 1.01 * spacing <= high <= whole:
            raise InputError(
                f"{where(0)}: the times run to {high:g} and may be {unit} or seconds. "
                "Name the column 'time_s', 'time_min' or 'time_h'."
            )
    note = f"{where(0)}: times without a unit are taken as seconds."
    return Times(values, [col], notes=Notes([Note("data", note)]))


def _unwrap(clock_s: np.ndarray) -> np.ndarray:
    """Count the days in clock times that run past midnight. Shuffled rows stay in one day."""
    for direction in (1, -1):
        ordered_s = clock_s[::direction]
        steps_s = np.diff(ordered_s)
        back = steps_s < 0
        if 2 * back.sum() <= len(steps_s) and (steps_s[back] <= -DAY_S / 2).all():
            return (ordered_s + DAY_S * np.r_[0, np.cumsum(back)])[::direction]
    return clock_s
