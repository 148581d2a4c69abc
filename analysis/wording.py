"""Times, shares and amounts as a reader would write them."""

import datetime
import math
from dataclasses import dataclass

from ..clock import DAY_S, format_clock


@dataclass(frozen=True)
class Calendar:
    """Puts study seconds into words. `date` is the study's first day, if it has one."""

    date: datetime.date | None = None
    several_days: bool = False

    def day(self, index: int, year: bool = True) -> str:
        if self.date is None:
            return f"day {index + 1}"
        day = self.date + datetime.timedelta(days=index)
        return f"{day.day} {day:%b}" + f" {day.year}" * year

    def clock(self, time_s: float) -> str:
        return format_clock(time_s % DAY_S).removesuffix(":00")

    def tick(self, time_s: float) -> str:
        """The label on a time axis: the time of day, or at midnight the day."""
        at_midnight = self.several_days and time_s % DAY_S == 0
        return self.day(int(time_s // DAY_S), year=False) if at_midnight else self.clock(time_s)

    def moment(self, time_s: float) -> str:
        """Such as "13:05", "13:05:12 on day 3" or "13:05 on 3 Jun 2016"."""
        day = f" on {self.day(int(time_s // DAY_S))}" if self.date or self.several_days else ""
        return self.clock(time_s) + day


def duration(seconds: float) -> str:
    for unit, size_s, least_s in (("days", DAY_S, 2 * DAY_S), ("h", 3600, 3600), ("min", 60, 60)):
        if seconds >= least_s:
            return f"{seconds / size_s:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 or not seconds else f"{1000 * seconds:.3g} ms"


def percent(share: float) -> str:
    """Two or three digits, and never 0 % or 100 % for what is not."""
    if 0 < share < 1e-4:
        return "under 0.01 %"
    if 0.9995 <= share < 1:
        return "over 99.9 %"
    return f"{100 * share:,.0f} %" if share >= 1 else f"{100 * share:.{2 + (share >= 0.01)}g} %"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 4) + 0.0:.3g}"


def count(number: float, thing: str, things: str = "") -> str:
    return f"{number:,.0f} {thing if number == 1 else things or thing + 's'}"


def limit_value(limit: str | None, value: float | None) -> str:
    """A value in the unit of its kind of limit: pu, a count, or a share."""
    if value is None or math.isnan(value):
        return "–"
    if limit == "tap_operations":
        return f"{value:,.0f}"
    of_voltage = limit in ("overvoltage", "undervoltage", "trip")
    return f"{value:.4f} pu" if of_voltage else f"{100 * value:.5g} %"
