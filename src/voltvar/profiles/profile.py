"""What the loads draw and the PV could give, at any time of a study."""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..clock import DAY_S
from ..feeder.schedule import Schedule
from .calendar import StudyClock


@dataclass(frozen=True)
class Profile:
    """A few series that drive many elements: element i is `series[column[i]] * scale[i]`.

    Elements are in per unit: of nominal kW for a load, of rated kVA for a DER. Times are seconds
    of study time, and may be negative. Before `first_s`, after `last_s` and inside `gaps` the
    values are placeholders.
    """

    series: Callable[[np.ndarray], np.ndarray]
    column: np.ndarray
    scale: np.ndarray
    origin: str
    ceiling: np.ndarray | float = math.inf  # the most that each series can reach
    first_s: float = -math.inf
    last_s: float = math.inf
    gaps: list[tuple[float, float]] = field(default_factory=list)
    step_s: float = 0.0  # how far a value looks ahead, where no measurement is missing
    clear_sky: Callable[[np.ndarray], np.ndarray] | None = None  # `series` without clouds
    # Rising times, and when all the data behind the values up to each had been measured.
    availability: tuple[np.ndarray, np.ndarray] | None = None
    # Of a file: the gaps of each series; which elements have readings of their own; and the time of
    # the first row, the step, and whether each row holds until the next.
    series_gaps: list[list[tuple[float, float]]] = field(default_factory=list)
    metered: np.ndarray | None = None
    rows: tuple[float, float, bool] | None = None

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        return self.expand(self.series(time_s))

    def expand(self, series: np.ndarray) -> np.ndarray:
        return series.take(self.column, axis=1) * self.scale

    def known_until(self, issued_s: float) -> float:
        """The latest time whose values rest only on what had been measured by `issued_s`."""
        if self.availability is None:
            return issued_s - self.step_s
        time_s, ready_s = self.availability
        count = int(np.searchsorted(ready_s, issued_s, side="right"))
        return float(time_s[count - 1]) if count else min(issued_s, self.first_s) - self.step_s


@dataclass(frozen=True)
class Profiles:
    """A study's load and PV."""

    load: Profile
    pv: Profile
    clock: StudyClock
    schedule: Schedule | None = None  # the model's other time series, and measured kvar
    load_kvar: Profile | None = None  # with a scale of NaN for the loads that have none
    source: Profile | None = None  # the source's measured voltage, in pu

    @property
    def date(self) -> datetime.date | None:
        """The date of study time zero, if anything gives one."""
        return self.clock.date

    def scheduled(self, time_s: np.ndarray) -> np.ndarray | None:
        """The schedule's row for each study time in seconds, or None in a study without one."""
        return self.schedule(time_s) if self.schedule else None

    def dates(self, time_s: np.ndarray) -> np.ndarray | None:
        """The calendar date of each instant, or None in a study without a date."""
        if self.date is None:
            return None
        return np.datetime64(self.date) + (time_s // DAY_S).astype("timedelta64[D]")


def per_kw(nominal_kw: np.ndarray) -> np.ndarray:
    return np.divide(1, nominal_kw, out=np.zeros(len(nominal_kw)), where=nominal_kw != 0)
