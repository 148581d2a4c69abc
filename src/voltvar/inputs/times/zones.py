"""A file's times as seconds since its first local midnight, and how its clock stands to UTC."""

from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ...clock import DAY_S
from ...errors import InputError, suggest
from ...notes import Note, Notes
from ..declaration import OpenReading
from ..tables import Table
from .stamps import EPOCH, Stamps, Where, midnight_s
from .stated import ALL_YEAR_NAMES, stated_zone
from .typical import into_one_year

# How far into its interval a stamp lies, by the value of a key such as `profiles.load_stamps`.
STAMP_SHARE = {"start": 0.0, "middle": 0.5, "end": 1.0}


class UtcNote(Note):
    """Says that the time of day is in UTC, which is untrue if the study finds a local clock."""


@dataclass(frozen=True)
class FileZone:
    """How a file's clock stands to UTC: at its first midnight, and from each later change on."""

    offset_s: float
    changes: tuple[tuple[float, float], ...] = ()  # the file's time, and the new offset
    local_offset_s: float | None = None  # the place's standard time, where the file states it

    @classmethod
    def on(cls, day: date, zone: ZoneInfo | None) -> "FileZone | None":
        """For times that are counted from a day's midnight in a zone, if there is one."""
        return cls(offset_of(midnight(day), zone)) if zone else None

    def offset_at(self, time_s: float) -> float:
        return next((o for at_s, o in reversed(self.changes) if at_s <= time_s), self.offset_s)


@dataclass
class Times:
    """Seconds per row in file order, the columns they come from, and what was assumed."""

    time_s: np.ndarray
    columns: list[int]
    first_day: date | None = None
    notes: Notes = field(default_factory=Notes)
    zone: FileZone | None = None
    typical: bool = False  # the year of `first_day` means nothing
    repeat_s: np.ndarray | None = None  # see `local_to_utc`
    stamps: str | None = None  # "start", "middle" or "end", for values that stand for intervals
    span_s: np.ndarray | None = None  # the length of each row's interval, where the file gives it

    def wall_s(self, time_s: float) -> float:
        """What the file's clock shows at a time."""
        return time_s + (self.zone.offset_at(time_s) - self.zone.offset_s if self.zone else 0)

    def spell(self, time_s: float) -> str:
        """A time, for a message."""
        if self.first_day is None:
            return f"{time_s / 3600:g} h"
        moment = midnight(self.first_day) + timedelta(seconds=float(self.wall_s(time_s)))
        return f"{moment:%d %B %H:%M}" if self.typical else f"{moment:%Y-%m-%d %H:%M}"


def midnight(day: date) -> datetime:
    return datetime(day.year, day.month, day.day)


def find_zone(name: str | None, place: Path | str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{place}: files.timezone is '{name}', which is not a time zone. Give a name "
            f"such as 'America/Denver'.{suggest(name or '', available_timezones())}"
        ) from None


def since_midnight(
    stamps: Stamps,
    columns: list[int],
    zone: ZoneInfo | None,
    where: Where,
    table: Table,
    *,
    in_order: bool = True,
) -> Times:
    """`zone` is the study's. It is also that of stamps for which the table states none."""
    offset_s, notes = stamps.offset_s, Notes()
    naive = np.isnan(offset_s)
    if not (np.abs(stamps.wall_s) < 1e10).all():
        raise InputError(f"{where(int(np.abs(stamps.wall_s).argmax()))}: no such time. Correct it.")
    own = stated_zone(table, columns, zone) if naive.any() else None
    if own and not isinstance(own, ZoneInfo):
        fixed_s = (own.utcoffset(None) or timedelta()).total_seconds()
        if table.zone is None and (clock := _local_clock(stamps.wall_s, own, zone, table, notes)):
            own = clock
        else:
            offset_s, naive = np.where(naive, fixed_s, offset_s), np.zeros(len(naive), bool)
    local = own if isinstance(own, ZoneInfo) else zone
    if naive.any() and not naive.all() and local is None:
        raise InputError(
            f"{where(int((naive != naive[0]).argmax()))}: some times have a UTC offset and some "
            "have none. Write them alike, or set files.timezone."
        )
    utc_s = stamps.wall_s - np.nan_to_num(offset_s)
    repeat_s = np.zeros(len(utc_s))
    if local and naive.any():
        rows = np.flatnonzero(naive)
        utc_s[rows], repeat_s[rows] = local_to_utc(
            stamps.wall_s[rows], local, lambda i: where(int(rows[i])), in_order
        )
    zone = zone or local
    first = int(utc_s.argmin())
    if zone:
        day = datetime.fromtimestamp(utc_s[first], zone).date()
        start_offset_s = offset_of(midnight(day), zone)
    else:
        day = (EPOCH + timedelta(seconds=stamps.wall_s[first])).date()
        start_offset_s = float(np.nan_to_num(offset_s[first]))
        if not naive.any() and not offset_s.any():
            notes.append(
                UtcNote(
                    "data",
                    f"{table.path}: the times are in UTC, and so is the time of day. "
                    "Set files.timezone for local time.",
                )
            )
    time_s, file_zone = np.round(utc_s - (midnight_s(day) - start_offset_s), 6), None
    if zone or not naive.any():
        order = np.argsort(time_s, kind="stable")
        offsets_s = np.round(stamps.wall_s - utc_s)[order]
        changed = np.flatnonzero(np.diff(offsets_s, prepend=start_offset_s))
        changes = zip(time_s[order[changed]].tolist(), offsets_s[changed].tolist(), strict=True)
        file_zone = FileZone(start_offset_s, tuple(changes) if naive.all() or not zone else ())
    return Times(time_s, columns, first_day=day, notes=notes, zone=file_zone, repeat_s=repeat_s)


def _local_clock(
    wall_s: np.ndarray, stated: tzinfo, study: ZoneInfo | None, table: Table, notes: Notes
) -> ZoneInfo | None:
    """The zone whose summer time stamps follow, though they are headed with its standard time."""
    stated_s, name = (stated.utcoffset(None) or timedelta()).total_seconds(), stated.tzname(None)
    all_year = ALL_YEAR_NAMES.get(name or "")
    if study and (stated_s or all_year) and stated_s == standard_offset_s(study, 2024):
        zone = study
    elif all_year:
        zone = ZoneInfo(all_year)
    else:
        return None
    if (follows := _follows_clocks(wall_s, stated_s, zone)) is False:
        return None
    if follows and study:
        return zone
    fixed = f"UTC{stated_s / 3600:+g}"
    if all_year and study:
        raise OpenReading(
            f"{table.path}: its times are headed {name}, which in summer may be {fixed} or an "
            "hour ahead of it, and the stamps do not show which.",
            {
                "If they follow summer time": {"timezone": zone.key},
                f"If they are {fixed} all year": {"timezone": fixed},
            },
        )
    notes.warn(
        "data",
        f"{table.path}: its times are headed as {fixed}, and are read so in summer too. If they "
        f'follow daylight saving, declare timezone = "{zone.key}" in its layout.',
    )
    return None


def _follows_clocks(wall_s: np.ndarray, standard_s: float, zone: ZoneInfo) -> bool | None:
    """Whether stamps skip or repeat an hour as a zone does. None if summer comes without a sign."""
    times_s, counts = np.unique(wall_s, return_counts=True)
    before_s, after_s = zone_offsets(times_s, zone)
    if (before_s <= standard_s).all():
        return False
    steps_s = np.diff(times_s)
    if len(into_summer_s := steps_s[np.diff(before_s) > 0]):
        usual_s = np.median(steps_s)
        if (into_summer_s == usual_s + 3600).all():
            return True
        if usual_s <= 3600 and (into_summer_s <= usual_s).all():
            return False
    return True if (counts[before_s > after_s] > np.median(counts)).any() else None


def standard_offset_s(zone: ZoneInfo, year: int) -> float:
    # Ireland counts its winter as the shifted time, so `zone.dst` will not do.
    return min(offset_of(datetime(year, month, 1), zone) for month in (1, 7))


def as_typical(times: Times) -> Times:
    """The same times in one year, in calendar order whatever years they were from."""
    if times.first_day is None or times.typical:
        return times
    wall_s = into_one_year(times.time_s + midnight_s(times.first_day))
    days = int(wall_s.min() // DAY_S)
    return replace(
        times,
        time_s=wall_s - days * DAY_S,
        first_day=EPOCH.date() + timedelta(days),
        zone=times.zone and replace(times.zone, changes=()),
        typical=True,
    )


def zone_offsets(wall_s: np.ndarray, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray]:
    """The offsets from UTC before and after any change of the clocks that a time lies in."""
    # Clocks change on a quarter hour.
    quarters, index = np.unique(wall_s // 900, return_inverse=True)
    moments = [EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    before_s, after_s = (
        np.array([offset_of(moment.replace(fold=fold), zone) for moment in moments])[index]
        for fold in (0, 1)
    )
    return before_s, after_s


def local_to_utc(
    wall_s: np.ndarray, zone: ZoneInfo, where: Where, in_order: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Place wall-clock times in a zone, and say how much later each comes again, if it does.

    Of two rows with one time, the first in the file is the earlier. If not `in_order`, all are the
    first. The time at which the clocks go back may close an interval before it comes for good, and
    then "later" is negative.
    """
    before_s, after_s = zone_offsets(wall_s, zone)
    skipped = np.flatnonzero(before_s < after_s)
    # The moment at which the clocks jump may close an interval.
    skipped = skipped[np.less(*zone_offsets(wall_s[skipped] - 1, zone))]
    if skipped.size:
        raise InputError(
            f"{where(int(skipped[0]))}: clocks in {zone.key} skip this time. If the logger "
            "ignores daylight saving, remove files.timezone or give a fixed zone ('Etc/GMT+5')."
        )
    utc_s = wall_s - before_s
    repeat_s = np.maximum(before_s - after_s, 0)
    whole = np.flatnonzero((wall_s % 1800 == 0) & (repeat_s == 0))
    if len(whole):
        repeat_s[whole] = -np.maximum(np.subtract(*zone_offsets(wall_s[whole] - 1, zone)), 0)
    twice = np.flatnonzero((repeat_s != 0) & in_order)
    twice = twice[::-1] if wall_s[0] > wall_s[-1] else twice
    for day in np.unique((wall_s[twice] + DAY_S / 2) // DAY_S):
        rows = twice[(wall_s[twice] + DAY_S / 2) // DAY_S == day]
        closing, rows = rows[repeat_s[rows] < 0], rows[repeat_s[rows] > 0]
        utc_s[closing[:-1]] += repeat_s[closing[:-1]]
        if (back := np.flatnonzero(np.diff(wall_s[rows]) < 0)).size == 1:
            second = rows[back[0] + 1 :]
        else:  # sorted by the clock
            second = np.delete(rows, np.unique(wall_s[rows], return_index=True)[1])
        utc_s[second] += repeat_s[second]
    return utc_s, repeat_s


def offset_of(wall: datetime, zone: ZoneInfo) -> float:
    """Return the zone's offset from UTC at a wall-clock time, in seconds."""
    return (zone.utcoffset(wall) or timedelta()).total_seconds()
