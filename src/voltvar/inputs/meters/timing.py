"""When a meter's readings are from: a stamp, a start and an end, or a column for each interval."""

import re
from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ...clock import DAY_S
from ...errors import InputError
from ..days import SLOTS_A_DAY
from ..readings import Request, usual_step_s
from ..tables import Table, fold
from ..times.columns import find_times, with_format
from ..times.stamps import EPOCH, Stamps, is_clock, midnight_s, parse_stamps
from ..times.stated import stated_zone
from ..times.zones import (
    STAMP_SHARE,
    Times,
    find_zone,
    midnight,
    offset_of,
    since_midnight,
    zone_offsets,
)
from ..units import split_meter_unit
from .time_columns import RANGE, TimeColumns, halves, slot_text

_HOUR_S = 3600.0


def read_timing(
    stamps: Table, columns: TimeColumns, head: Table, request: Request, doubled: np.ndarray
) -> Times:
    """The times of a table of different stamps, which has the `columns.columns` of `head`.

    With slots there is a time for each stamp and slot, NaN where the clocks skip it. `doubled` says
    which stamps have twice the usual number of rows.
    """
    cells = {col: stamps.texts(index) for index, col in enumerate(columns.columns)}
    names = dict(zip(columns.columns, stamps.names, strict=False))

    study = find_zone(request.timezone, stamps.path)
    own = stated_zone(head, columns.start, study) if columns.start else None

    def parse(which: list[int], half: int, timezone: str | None, zoned: bool = False) -> Times:
        texts = [
            [halves(cell)[half] for cell in cells[col]]
            if col in columns.start and col in columns.end
            else cells[col]
            for col in which
        ]
        headers = [
            "time" if columns.stamps and re.fullmatch(r"\d{10,}", cells[c][0]) else names[c]
            for c in which
            if names
        ]
        # Lengths and days are counted on the wall clock.
        fixed = zoned or (own and not isinstance(own, ZoneInfo))
        table = replace(stamps, names=headers, columns=texts, zone=stamps.zone if fixed else "")
        table = with_format(table, columns.form)
        times = find_times(
            table,
            timezone=timezone,
            day_first=request.day_first,
            step_s=request.step_s,
            in_order=False,
        )
        if times is None:
            raise InputError(
                f"{table.where(0, 0)}: '{texts[0][0][:60]}' is not a time. Correct it, or say how "
                f"it is written in {request.key}_layout.time_format."
            )
        return times

    # The clock that the slots and the periods of a day are on.
    on_own = replace(request, timezone=own.key) if isinstance(own, ZoneInfo) else request
    if columns.slots:
        days = parse(columns.start, 0, None) if columns.start else Times(np.zeros(1), [])
        return _slot_timing(days, columns, head, on_own)
    if columns.number:
        return _numbered_timing(parse(columns.start, 0, None), stamps, on_own)
    if study and own and own.utcoffset(None) and head.zone is None and doubled.any():
        # An hour that comes twice shows local time, whatever standard time the header names.
        wall = parse(columns.start, 0, None)
        wall_s = wall.time_s[doubled] + midnight_s(wall.first_day or EPOCH.date())
        if np.greater(*zone_offsets(wall_s, study)).any():
            stamps, own = replace(stamps, zone=""), None
    times = parse(columns.start, 0, request.timezone, zoned=True)
    if columns.end:
        span_s = _span_s(parse(columns.start, 0, None), parse(columns.end, 1, None), stamps)
        return replace(times, stamps="start", span_s=span_s)
    if columns.duration:
        span_s = _duration_s(stamps, columns.columns.index(columns.duration[0]))
        return replace(times, stamps=request.stamps or columns.stamps or "start", span_s=span_s)
    return replace(times, stamps=columns.stamps)


def _span_s(starts: Times, ends: Times, table: Table) -> np.ndarray:
    """From each start to its end, which may be written as the last minute or second inside."""
    if starts.first_day and ends.first_day:
        ahead_s = starts.zone.offset_s - ends.zone.offset_s if starts.zone and ends.zone else 0
        span_s = ends.time_s - starts.time_s + (ends.first_day - starts.first_day).days * DAY_S
        span_s += ahead_s
        span_s[span_s <= -DAY_S / 2] += DAY_S  # an end at midnight, under the day that it closes
    else:
        span_s = (ends.time_s - starts.time_s - 1e-6) % DAY_S + 1e-6
    span_s = np.round(span_s, 3)
    span_s += np.where(span_s % 60 == 59, 1, np.where(span_s % 300 == 240, 60, 0))
    usual_s = float(np.quantile(span_s, 0.5, method="lower"))
    # The interval in which the clocks change reads an hour too long or too short.
    off_s = np.abs((span_s - usual_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    hour = (starts.time_s + usual_s) % DAY_S / _HOUR_S
    span_s[(off_s == _HOUR_S) & (hour >= 1) & (hour <= 4) & (starts.zone is None)] = usual_s
    if (span_s <= 0).any():
        raise InputError(
            f"{table.where(int((span_s <= 0).argmax()))}: the interval does not end after it "
            "starts. Correct it."
        )
    return span_s


def _duration_s(table: Table, col: int) -> np.ndarray:
    cells = table.texts(col)
    if is_clock(cells[0]):
        span_s = parse_stamps(cells, table.where, None).wall_s
    else:
        span_s, header = table.numbers(col), table.names[col].lower()
        in_seconds = re.search(r"sec|[\s_(\[]s\b", header) or (
            "min" not in header and np.median(span_s) > 120 and np.median(span_s) != 1440
        )
        span_s = span_s * (1 if in_seconds else 60)
    if not ((span_s > 0) & (span_s < 400 * DAY_S)).all():
        row = int(((span_s <= 0) | (span_s >= 400 * DAY_S)).argmax())
        raise InputError(f"{table.where(row, col)}: '{cells[row]}' is not an interval's length.")
    return span_s


def _numbered_timing(days: Times, table: Table, request: Request) -> Times:
    """Intervals that are counted through the day, from 0 or from 1."""
    number, header = table.numbers(table.width - 1), fold(table.headers[-1])
    if not ((number >= 0) & (number < 1e5)).all():
        row = int(((number < 0) | (number >= 1e5)).argmax())
        raise InputError(f"{table.where(row, table.width - 1)}: no day has this interval.")
    # The day on which the clocks go back has an hour more.
    highest = next((n for n in SLOTS_A_DAY if number.max() == n + n // 24), number.max())
    ending = "ending" in header or header == "he"
    from_one = ending or request.stamps == "end" or (number.min() > 0 and highest in SLOTS_A_DAY)
    if header.startswith(("h", "stunde")) and header != "halfhour":
        step_s = _HOUR_S
        if not from_one and not request.stamps and number.min() > 0 and "beg" not in header:
            table.notes.info(
                "data",
                f"{table.path}: hour 1 is taken to start at 01:00. If it ends then, set "
                f'{request.key}_stamps = "end".',
            )
    else:
        from_one = number.min() > 0
        count = highest + 1 - from_one
        if not request.step_s and count not in SLOTS_A_DAY:
            raise InputError(
                f"{table.where(int(number.argmax()), table.width - 1)}: the intervals of a day are "
                f"counted to {number.max():g}. Set {request.key}_step to their length."
            )
        step_s = request.step_s or DAY_S / count
    into_day_s = (number - from_one) * step_s
    elapsed = _since_local_midnights(days, into_day_s, step_s, table, request)
    return elapsed or _on_the_clock(days, days.time_s + into_day_s, step_s, table, request)


def _since_local_midnights(
    days: Times, into_day_s: np.ndarray, step_s: float, table: Table, request: Request
) -> Times | None:
    """For intervals that are counted on through days of 23 and 25 hours. None if they are not."""
    starts_s, day = np.unique(days.time_s, return_inverse=True)
    lengths_s = np.zeros(len(starts_s))
    np.maximum.at(lengths_s, day, into_day_s + step_s)
    zone = find_zone(request.timezone, table.path)
    if not (zone and days.first_day) or days.zone or days.typical:
        if (lengths_s == DAY_S + _HOUR_S).any() and len(starts_s) > 1:
            raise InputError(
                f"{table.where(int(into_day_s.argmax()))}: this day has 25 hours. Set "
                "files.timezone, so that the clocks can go back on it."
            )
        return None
    midnights = [midnight(days.first_day) + timedelta(seconds=s) for s in starts_s.tolist()]
    offsets_s, next_s = (
        np.array([offset_of(moment + timedelta(later), zone) for moment in midnights])
        for later in (0, 1)
    )
    if not ((offsets_s != next_s) & (lengths_s == DAY_S + offsets_s - next_s)).any():
        return None
    utc_s = midnight_s(days.first_day) + (starts_s - offsets_s)[day] + into_day_s
    stamps = Stamps(utc_s + offsets_s[day], offsets_s[day], True)
    times = since_midnight(stamps, [0], zone, table.where, table)
    return replace(times, stamps="start", span_s=np.full(len(day), step_s))


def _slot_timing(days: Times, columns: TimeColumns, head: Table, request: Request) -> Times:
    headers = [head.headers[col] for col in columns.slots]
    texts = [slot_text(header) or "" for header in headers]
    if not all(texts):
        step_s = DAY_S / len(headers)
        start_s = np.arange(len(headers)) * step_s
    else:
        stamped = replace(
            head, names=["time"], columns=[texts], lines=[head.lines[0] - 1] * len(texts)
        )
        found = find_times(stamped, timezone=None, day_first=request.day_first)
        if found is None:
            raise InputError(f"{stamped.where(0)}: '{texts[0]}' is not a time. Correct it.")
        start_s, step_s = found.time_s, usual_step_s(np.sort(found.time_s))
        if step_s <= 0:
            raise InputError(f"{stamped.where(0)}: a time heads two columns. Keep one of them.")
        if found.first_day:
            days = replace(found, time_s=np.zeros(1))
        closes_day = start_s[0] == step_s and start_s[-1] % DAY_S == 0
        ranges = RANGE.fullmatch(split_meter_unit(headers[0])[0])
        stamps = "start" if ranges else request.stamps or ("end" if closes_day else "start")
        if not (ranges or request.stamps or closes_day or start_s[0] == 0):
            head.notes.info(
                "data",
                f"{head.path}: each column's time is taken as the start of its interval. "
                f'If it is the end, set {request.key}_stamps = "end".',
            )
        start_s = start_s - step_s * STAMP_SHARE[stamps]
    return _on_the_clock(days, (days.time_s[:, None] + start_s).ravel(), step_s, head, request)


def _on_the_clock(
    days: Times, wall_s: np.ndarray, step_s: float, table: Table, request: Request
) -> Times:
    """Intervals that start at wall-clock times. A day has all, even if the clocks skip some."""
    span_s = np.full(len(wall_s), step_s)
    zone = find_zone(request.timezone, table.path)
    if not (zone and days.first_day) or days.zone or days.typical:
        return replace(days, time_s=wall_s, repeat_s=None, stamps="start", span_s=span_s)
    wall_s = wall_s + midnight_s(days.first_day)
    real = ~np.less(*zone_offsets(wall_s, zone))
    if not real.any():
        raise InputError(f"{table.path}: clocks in {zone.key} skip all of its times. Check them.")
    stamps = Stamps(wall_s[real], np.full(real.sum(), np.nan), True)
    table = replace(table, zone="")
    times = since_midnight(stamps, [0], zone, lambda _: str(table.path), table, in_order=False)
    time_s, repeat_s = np.full(len(wall_s), np.nan), np.zeros(len(wall_s))
    time_s[real], repeat_s[real] = times.time_s, times.repeat_s
    if not real.all():
        times.notes.change(
            "data", f"{table.path}: readings in the hour that the clocks skip are left out."
        )
    return replace(times, time_s=time_s, repeat_s=repeat_s, stamps="start", span_s=span_s)
