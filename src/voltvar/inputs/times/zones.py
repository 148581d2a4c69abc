"""A file's times as seconds since its first local midnight, and how its clock stands to UTC."""

from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ...clock import DAY_S
from ...errors import InputError, suggest
from ...notes import Notes
from ..tables.table import Table
from .stamps import EPOCH, Stamps, Where, local_to_utc, offset_of
from .typical import into_one_year

IN_UTC = "the times are in UTC, and so is the time of day. Set files.timezone for local time."


@dataclass(frozen=True)
class FileZone:
    """How a file's clock stands to UTC: at its first midnight, and from each later change on."""

    offset_s: float
    changes: tuple[tuple[float, float], ...] = ()  # the file's time, and the new offset
    local_offset_s: float | None = None  # the place's standard time, where the file states it

    def offset_at(self, time_s: float) -> float:
        return next((o for at_s, o in reversed(self.changes) if at_s <= time_s), self.offset_s)


@dataclass(frozen=True)
class Times:
    """Seconds per row in file order, the columns they come from, and what was assumed."""

    time_s: np.ndarray
    columns: list[int]
    first_day: date | None = None
    notes: Notes = field(default_factory=Notes)
    zone: FileZone | None = None
    typical: bool = False  # the year of `first_day` means nothing
    repeat_s: np.ndarray | None = None  # how much later the clocks show each row's time again

    def wall_s(self, time_s: float) -> float:
        """What the file's clock shows at a time."""
        return time_s + (self.zone.offset_at(time_s) - self.zone.offset_s if self.zone else 0)

    def spell(self, time_s: float) -> str:
        """A time, for a message."""
        if self.first_day is None:
            return f"{time_s / 3600:g} h"
        midnight = datetime.combine(self.first_day, datetime.min.time())
        moment = midnight + timedelta(seconds=float(self.wall_s(time_s)))
        return f"{moment:%d %B %H:%M}" if self.typical else f"{moment:%Y-%m-%d %H:%M}"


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
    in_order: bool = True,
) -> Times:
    offset_s, notes = stamps.offset_s, Notes()
    naive = np.isnan(offset_s)
    if naive.all() and table.names and "utc" in table.names[columns[0]].lower():
        offset_s, naive = np.zeros(len(naive)), ~naive
    if naive.any() and not naive.all() and zone is None:
        raise InputError(
            f"{where(int((naive != naive[0]).argmax()))}: some times have a UTC offset and some "
            "have none. Write them alike, or set files.timezone."
        )
    if not (np.abs(stamps.wall_s) < 1e10).all():
        raise InputError(f"{where(int(np.abs(stamps.wall_s).argmax()))}: no such time. Correct it.")
    utc_s = stamps.wall_s - np.nan_to_num(offset_s)
    repeat_s = np.zeros(len(utc_s))
    if zone and naive.any():
        rows = np.flatnonzero(naive)
        utc_s[rows], repeat_s[rows] = local_to_utc(
            stamps.wall_s[rows], zone, lambda i: where(int(rows[i])), in_order
        )
    first = int(utc_s.argmin())
    if zone:
        day = datetime.fromtimestamp(utc_s[first], zone).date()
        start_offset_s = offset_of(datetime(day.year, day.month, day.day), zone)
    else:
        day = (EPOCH + timedelta(seconds=stamps.wall_s[first])).date()
        start_offset_s = float(np.nan_to_num(offset_s[first]))
        if not naive.any() and not offset_s.any():
            notes.info("data", f"{table.path}: {IN_UTC}")
    midnight_s = (day - EPOCH.date()).days * DAY_S - start_offset_s
    time_s, file_zone = np.round(utc_s - midnight_s, 6), None
    if zone or not naive.any():
        order = np.argsort(time_s, kind="stable")
        offsets_s = np.round(stamps.wall_s - utc_s)[order]
        changed = np.flatnonzero(np.diff(offsets_s, prepend=start_offset_s))
        changes = zip(time_s[order[changed]].tolist(), offsets_s[changed].tolist(), strict=True)
        file_zone = FileZone(start_offset_s, tuple(changes) if naive.all() or not zone else ())
    return Times(time_s, columns, day, notes, file_zone, repeat_s=repeat_s)


def as_typical(times: Times) -> Times:
    """The same times in one year, in calendar order whatever years they were from."""
    if times.first_day is None or times.typical:
        return times
    wall_s = into_one_year(times.time_s + (times.first_day - EPOCH.date()).days * DAY_S)
    days = int(wall_s.min() // DAY_S)
    return replace(
        times,
        time_s=wall_s - days * DAY_S,
        first_day=EPOCH.date() + timedelta(days),
        zone=times.zone and replace(times.zone, changes=()),
        typical=True,
    )
