"""The study's date and clock, and each file's place on them."""

import datetime
from dataclasses import dataclass, replace
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from ..clock import DAY_S
from ..inputs.readings import Place, Series
from ..inputs.times.stamps import midnight_s
from ..inputs.times.typical import LEAP_YEAR, PLAIN_YEAR
from ..inputs.times.zones import FileZone, find_zone, midnight, offset_of, standard_offset_s
from ..notes import Notes
from ..scenario import Scenario

_HOUR_S = 3600.0


@dataclass(frozen=True)
class StudyClock:
    """Study time zero is midnight on `date`, on a clock that is `utc_offset_s` ahead of UTC.

    Either may be unknown. Study time is elapsed time, so it keeps the first day's offset.
    """

    date: datetime.date | None = None
    utc_offset_s: float | None = None
    daylight_saving_s: float = 0.0  # the part of that offset which is not standard time

    @property
    def midnight_s(self) -> float:
        """Study time zero, as Unix time. A study with a site has one."""
        assert self.date is not None and self.utc_offset_s is not None
        return midnight_s(self.date) - self.utc_offset_s

    def shift_s(
        self, first_day: datetime.date | None, zone: FileZone | None, typical: bool = False
    ) -> float:
        """What to add to a file's times to get study time."""
        if first_day is None or self.date is None:
            return 0.0
        if zone and self.utc_offset_s is not None:
            ahead_s = self.utc_offset_s - zone.offset_s
        else:
            ahead_s = self.daylight_saving_s if typical else 0.0
        return (first_day - self.date).days * DAY_S + ahead_s

    def spell(self, time_s: float) -> str:
        """A time, for a message."""
        if self.date is None or abs(time_s) > 200 * 365 * DAY_S:
            return f"{time_s / 3600:.2f} h"
        moment = midnight(self.date) + datetime.timedelta(seconds=float(time_s))
        return f"{moment:%Y-%m-%d %H:%M}"


def study_clock(
    scenario: Scenario, files: list[Series], place: Place | None, notes: Notes
) -> StudyClock:
    date = scenario.time.date or _common_day(files, notes)
    if date is None and place and not any(series.first_day for series in files):
        date = datetime.date(PLAIN_YEAR, 6 if place.latitude >= 0 else 12, 21)
        date = next(filter(None, map(_new_year, files)), date)
        notes.info("data", f"Nothing gives a date, so the sun is that of {date}. Set time.date.")
    if date is None:
        return StudyClock()
    if zone := find_zone(scenario.files.timezone, f"{scenario.source}: files"):
        return _in_zone(date, zone)
    offset_s = _files_offset_s(files, date)
    zoneless = [series for series in files if series.zone is None]
    if offset_s is None and place:
        solar_s = _HOUR_S * round(place.longitude / 15)
        all_in_utc = files and not zoneless
        offset_s = 0.0 if all_in_utc and abs(solar_s) <= _HOUR_S else solar_s
        if offset_s or not all_in_utc:
            notes.info(
                "data",
                f"The study's clock is {name_offset(offset_s)}, going by the longitude, with no "
                "daylight saving. Set files.timezone if the clocks there differ.",
            )
    elif offset_s is not None and any(s.first_day and not s.typical for s in zoneless):
        notes.info(
            "data",
            f"Times without a zone are taken as {name_offset(offset_s)}, like the other file's. "
            "Set files.timezone if they follow daylight saving, or another zone.",
        )
    return StudyClock(date, offset_s)


def name_offset(offset_s: float) -> str:
    return f"UTC{offset_s / _HOUR_S:+g}" if offset_s else "UTC"


def _in_zone(date: datetime.date, zone: ZoneInfo) -> StudyClock:
    offset_s = offset_of(midnight(date), zone)
    return StudyClock(date, offset_s, offset_s - standard_offset_s(zone, date.year))


def _files_offset_s(files: list[Series], date: datetime.date) -> float | None:
    """The local offset on a date, from the first file that has one. UTC alone is not local."""
    for series in files:
        if (zone := series.zone) and series.first_day:
            if zone.local_offset_s is not None:
                return zone.local_offset_s
            if zone.offset_s or zone.changes:
                return zone.offset_at((date - series.first_day).days * DAY_S)
    return None


def _common_day(files: list[Series], notes: Notes) -> datetime.date | None:
    """The first day that all dated files cover. Weather and typical years fit any year."""
    dated = [series for series in files if series.first_day]
    fixed = [series for series in dated if not series.typical] or dated
    spans = [(series.first_day, series.time_s[-1]) for series in fixed if series.first_day]
    if not spans:
        return None
    day = max(first for first, _ in spans)
    if all((day - first).days * DAY_S < max(last_s, 1) for first, last_s in spans):
        return day
    if fixed[-1].is_weather:
        return fixed[0].first_day
    notes.change(
        "data", "The load and PV files share no date, so each starts on its own first day."
    )
    return None


def _days_of(series: Series) -> float:
    return float((series.end_s or series.time_s[-1] + series.step_s) - series.time_s[0]) / DAY_S


def _new_year(series: Series) -> datetime.date | None:
    """The first day of a series that has no dates and is a year long, or 52 weeks."""
    days = _days_of(series)
    if series.first_day or not 360 <= days <= 367 or abs(series.time_s[0]) > DAY_S:
        return None
    return datetime.date(LEAP_YEAR if days - series.step_s / DAY_S > 365.001 else PLAIN_YEAR, 1, 1)


def on_the_calendar(
    series: Series, scenario: Scenario, key: str, clock: StudyClock, notes: Notes
) -> Series:
    """In a study that has a date, a year without dates is a typical year."""
    if series.first_day or clock.date is None:
        return series
    cure = f"If it starts on another day, set {key}_first_day."
    if (first_day := _new_year(series)) is None:
        if _days_of(series) > 1.5:
            has_seasons = _days_of(series) > 31 and (clock.date.month, clock.date.day) != (1, 1)
            (notes.warn if has_seasons else notes.info)(
                "data",
                f"{key} has no dates, so it starts on the study's first day (time.date), "
                f"{clock.date}. {cure}",
            )
        return series
    notes.info(
        "data",
        f"{key} is a year without dates. It is taken to start on 1 January, so that time.date "
        f"picks its day. {cure}",
    )
    zone = find_zone(scenario.files.timezone, f"{scenario.source}: files")
    own = FileZone.on(datetime.date(clock.date.year, 1, 1), zone)
    return replace(series, first_day=first_day, typical=True, zone=own)


def in_study_time(series: Series, clock: StudyClock) -> Series:
    """The series on the study's clock."""
    shift_s = clock.shift_s(series.first_day, series.zone, series.typical)
    return _joined(series, [(-np.inf, np.inf, shift_s)], np.inf)


def from_other_years(
    series: Series, clock: StudyClock, start_s: float, end_s: float, max_gap_s: float
) -> Series | None:
    """The series on the study's clock, with the same day of another year for each that it lacks.

    The days before the run go back only as far as the file does from there, so that its end
    never serves as the past. None if the file lacks the run's first day in every year.
    """
    first_day = series.first_day
    assert first_day is not None
    shift_s = clock.shift_s(first_day, series.zone, series.typical)
    days = np.unique(series.time_s // DAY_S).astype(int).tolist()
    dates = {day: first_day + datetime.timedelta(day) for day in days}
    # A lone row at midnight only closes the day before.
    last = days[-1] - (len(days) > 1 and series.time_s[-1] % DAY_S == 0)
    by_name = {(date.month, date.day): day for day, date in dates.items() if day <= last}
    if (2, 28) in by_name:
        by_name.setdefault((2, 29), by_name[2, 28])

    def source(day: int) -> int | None:
        date = first_day + datetime.timedelta(day)
        return day if day in dates and day <= last else by_name.get((date.month, date.day))

    first, final = int((start_s - shift_s) // DAY_S), int((end_s - shift_s) // DAY_S) + 1
    if (begin := source(first)) is None:
        return None
    pieces: list[tuple[float, float, float]] = []
    for day in range(first - min(begin - days[0], 366), final + 1):
        own = source(day)
        if own is None or (day < first and own > begin):
            continue
        moved_s = (day - own) * DAY_S + shift_s
        if pieces and pieces[-1][1:] == (own * DAY_S, moved_s):
            pieces[-1] = (pieces[-1][0], (own + 1) * DAY_S, moved_s)
        else:
            pieces.append((own * DAY_S, (own + 1) * DAY_S, moved_s))
    return _joined(series, pieces, max(max_gap_s, 1.5 * series.step_s))


def _joined(series: Series, pieces: list[tuple[float, float, float]], longest_s: float) -> Series:
    """Spans of a series (from, to, and how far it is moved) one after another."""
    parts = [(slice(*np.searchsorted(series.time_s, (a, b))), moved_s) for a, b, moved_s in pieces]
    times = [series.time_s[rows] + moved_s for rows, moved_s in parts]
    joints = [(float(a[-1]), float(b[0])) for a, b in pairwise(times)]
    gaps = [
        sorted(
            [(a_s, b_s) for a_s, b_s in joints if b_s - a_s > longest_s]
            + [
                (max(start_s, from_s) + moved_s, min(end_s, to_s) + moved_s)
                for from_s, to_s, moved_s in pieces
                for start_s, end_s in own
                if start_s < to_s and end_s > from_s
            ]
        )
        for own in series.column_gaps
    ]
    values = [series.values[rows] for rows, _ in parts]
    ready_s = np.concatenate([series.ready_s[rows] + moved_s for rows, moved_s in parts])
    _, to_s, moved_s = pieces[-1]
    return replace(
        series,
        time_s=np.concatenate(times),
        values=values[0] if len(values) == 1 else np.concatenate(values),
        column_gaps=gaps,
        ready_s=np.maximum.accumulate(ready_s),
        end_s=None if series.end_s is None else min(series.end_s, to_s) + moved_s,
    )
