"""Dates, clock times and zones in text, as seconds."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache

import numpy as np

from ...clock import DAY_S
from ...errors import InputError

EPOCH = datetime(1970, 1, 1)

_MANY = 20_000  # stamps, above which Arrow saves more time than its import takes

Where = Callable[[int], str]

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
ZONE_HOURS: dict[str, float] = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1}
ZONE_HOURS |= {"CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "HST": -10, "AKST": -9, "SAST": 2}
ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
ZONE_HOURS |= {"PST": -8, "PDT": -7, "BST": 1, "AEST": 10, "AEDT": 11, "AWST": 8}
ZONE_HOURS |= {"ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?:(\d{4}|\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?([-/. ]) ?(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ] ?(\d{4}|\d\d?)(?![\d:])|((?:19|20)\d\d)([01]\d)([0-3]\d))(?:,? +(?:at )?|[T_:])?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:(\d{1,4})(?::(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?)?)? *(?:([ap])\.?m\.?)? *"
    r"([a-z]{1,4})? *(?:([-+−])(\d\d?):?(\d\d)?)?(?:\[[\w/+-]+\])?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stamps:
    """Wall-clock seconds since 1970, or since midnight if undated, and UTC offsets (NaN: none)."""

    wall_s: np.ndarray
    offset_s: np.ndarray
    dated: bool


def midnight_s(day: date) -> int:
    """The start of a day, in wall-clock seconds since 1970."""
    return (day - EPOCH.date()).days * DAY_S


def has_date(cell: str) -> bool:
    """Tell whether a cell is a date, with or without a time of day."""
    match = _DATE.match(cell)
    if not match or _clock(cell[match.end() :], dated=True) is None:
        return False
    return any(_day(match, day_first) is not None for day_first in (True, False))


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day, or a duration written like one."""
    return _clock(cell, dated=False) is not None


def parse_stamps(cells: list[str], where: Where, day_first: bool | None) -> Stamps:
    """Read cells that are all dates with times, or all clock times."""
    if len(cells) > _MANY and (stamps := _parse_in_halves(cells, where, day_first)):
        return stamps
    dated = has_date(cells[0]) or not is_clock(cells[0])
    # Days and times of day repeat, so each spelling is parsed once.
    dates: dict[str, tuple[int, re.Match[str]]] = {}
    parse_clock, spellings, times = cache(_clock), [], []
    for row, cell in enumerate(cells):
        match = _DATE.match(cell) if dated else None
        times.append(parse_clock(cell[match.end() :] if match else cell, dated))
        if times[-1] is None or (dated and not match):
            example = "2024-06-21 13:05:00" if dated else "13:05:00"
            problem = f"'{cell[:60]}' is not a time" if cell else "the time is blank"
            raise InputError(f"{where(row)}: {problem}. Write it like {example}.")
        if match:
            dates.setdefault(match[0], (row, match))
            spellings.append(match[0])
    wall_s, offset_s = np.array(times, dtype=float).T
    if dated:
        days = dict(zip(dates, _days(list(dates.values()), where, day_first), strict=True))
        wall_s = wall_s + DAY_S * np.array([days[text] for text in spellings], dtype=float)
    return Stamps(wall_s, offset_s, dated)


def _parse_in_halves(cells: list[str], where: Where, day_first: bool | None) -> Stamps | None:
    """Cut all stamps where the first one's date ends. None if that is not where theirs end."""
    import pyarrow as pa
    import pyarrow.compute as pc

    first = _DATE.match(cells[0])
    if not first or first[0][-1] not in " T":
        return None
    column = pa.array(cells)
    dates = pc.dictionary_encode(pc.utf8_slice_codeunits(column, 0, first.end()))
    clocks = pc.dictionary_encode(pc.utf8_slice_codeunits(column, first.end(), 200))
    matches = [_DATE.fullmatch(text) for text in dates.dictionary.to_pylist()]
    times = [_clock(text, True) for text in clocks.dictionary.to_pylist()]
    day_of_row = dates.indices.to_numpy()
    rows = np.unique(day_of_row, return_index=True)[1].tolist()
    found = [(row, m) for row, m in zip(rows, matches, strict=True) if m and m[0][-1] in " T"]
    if len(found) < len(matches) or None in times:
        return None
    clock_s, offset_s = np.array(times, dtype=float)[clocks.indices.to_numpy()].T
    days = np.array(_days(found, where, day_first), dtype=float)[day_of_row]
    return Stamps(clock_s + DAY_S * days, offset_s, True)


def _clock(text: str, dated: bool) -> tuple[float, float] | None:
    if dated and (compact := re.match(r"(\d\d)\.?(\d\d)\.?(\d\d)?(?![\d:])", text)):
        text = f"{compact[1]}:{compact[2]}:{compact[3] or 0}{text[compact.end() :]}"
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hours, minutes, seconds, half, zone, sign, zone_h, zone_min = match.groups()
    if not dated and not (hours and (minutes or half)):
        return None
    hour, minute = int(hours or 0), int(minutes or 0)
    second = float((seconds or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + 12 * (half.lower() == "p")
    time_s = 3600 * hour + 60 * minute + second
    if (dated and time_s > DAY_S) or (zone and zone.upper() not in ZONE_HOURS):
        return None
    if sign:
        offset_s = 3600 * int(zone_h) + 60 * int(zone_min or 0)
        return (time_s, offset_s if sign == "+" else -offset_s) if int(zone_h) < 15 else None
    return time_s, 3600 * ZONE_HOURS[zone.upper()] if zone else np.nan


def _day(match: re.Match[str], day_first: bool) -> int | None:
    """Return the days since 1970, or None if there is no such date."""
    first, _, second, third = match.groups()[:4]
    if match[5]:
        year, month, day = match.groups()[4:]
    elif len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        parsed = date(century + int(year), number, int(day))
    except ValueError:
        return None
    return (parsed - EPOCH.date()).days if 1900 <= parsed.year <= 2200 else None


def _days(
    found: list[tuple[int, re.Match[str]]], where: Where, day_first: bool | None
) -> list[int | None]:
    if day_first is None and all(match[2] == "." for _, match in found):
        # No convention writes the month first with points.
        day_first = all(_day(match, True) is not None for _, match in found) or None
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_day(match, order) for _, match in found] for order in orders]
    valid = [days for days in readings if None not in days]
    if not valid:
        row, match = found[max(days.index(None) for days in readings)]
        raise InputError(
            f"{where(row)}: '{match[0].strip()}' is not a date, in the order of day and month "
            "that applies to this file. Correct it, or check files.day_first."
        )
    for (row, match), one, other in zip(found, valid[0], valid[-1], strict=True):
        if one != other:
            raise InputError(
                f"{where(row)}: '{match[0].strip()}' may have the day or the month first. "
                "Set files.day_first to true or false."
            )
    return valid[0]
