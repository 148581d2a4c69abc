"""The past month of the feeder's total load or PV, set against what is usual at each time.

Totals are shares of the nominal total, on a grid of times. An *index* is (total - offset) / scale:
for PV the clear-sky index, and for load its departure from the usual day.
"""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from ..clock import DAY_S
from ..profiles.profile import Profile

KEPT_DAYS = 30
USUAL_DAYS = 14  # from which an envelope or a usual day is learnt
_VALUES_AT_ONCE = 400_000


@dataclass(frozen=True)
class Climatology:
    """What is to be expected at each time of a day, or of several in a row."""

    offset: np.ndarray
    scale: np.ndarray
    level: np.ndarray  # the expected total, as a share of its highest value in the day
    low: np.ndarray  # the range that is assumed where history is short
    high: np.ndarray


@dataclass(frozen=True)
class Window:
    """Today, the kept days before it, and the days ahead. Entry i is grid time `first + i`.

    It covers all of today. So that the future stays unseen, each entry of `index` and `features`
    rests only on the totals up to it, and `climatology` only on earlier days.
    """

    first: int
    climatology: Climatology
    index: np.ndarray
    features: np.ndarray  # a row each for the index's mean over 10 min, 1 h and 6 h, and its spread


class Past(ABC):
    step_s: int

    def __init__(self, profile: Profile, nominal_kw: np.ndarray) -> None:
        self.profile, self.per_day = profile, DAY_S // self.step_s
        self.weights = nominal_kw / max(np.abs(nominal_kw).sum(), 1e-9)
        self._sizes = (profile.scale != 0).astype(float)
        self._day = lru_cache(KEPT_DAYS + 3 * USUAL_DAYS)(self._read_day)
        self._usual_of = lru_cache(2 * KEPT_DAYS)(self._expect)
        self.window = lru_cache(2)(self._window)

    def days_known(self, now_s: float) -> float:
        """How many days of measurements there are in the kept days before a time."""
        first_s = max(self.profile.first_s, now_s - KEPT_DAYS * DAY_S)
        lost_s = sum(max(min(b, now_s) - max(a, first_s), 0) for a, b in self.profile.gaps)
        return max(now_s - first_s - lost_s, 0) / DAY_S

    def totals(self, times: np.ndarray) -> np.ndarray:
        """The totals at some rising grid times."""
        first, last = (int(time) // self.per_day for time in times[[0, -1]])
        days = np.concatenate([self._day(day) for day in range(first, last + 1)])
        return days[times - first * self.per_day]

    def shift(self, index: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Indices moved by about `change`."""
        return index + change

    def disaggregate(
        self, totals: np.ndarray, source_s: np.ndarray, time_s: np.ndarray
    ) -> np.ndarray:
        """Each element's value for members at `time_s`, shared out as it was at `source_s`."""
        values = self._pattern(source_s, time_s)
        # Where all were at zero, each takes a part by its size.
        sizes = np.abs(values) + 1e-9 * self._sizes
        short = (totals - values @ self.weights) / np.maximum(sizes @ np.abs(self.weights), 1e-30)
        return values + short[:, None] * sizes * np.where(self.weights < 0, -1, 1)

    def _pattern(self, source_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        return self.profile(source_s) * (source_s >= self.profile.first_s)[:, None]

    def _times(self, day: int) -> np.ndarray:
        return (day * self.per_day + np.arange(self.per_day)) * float(self.step_s)

    def _total(self, series: np.ndarray) -> np.ndarray:
        return self.profile.expand(series) @ self.weights

    def _read_day(self, day: int) -> np.ndarray:
        """A day's totals, with NaN where nothing was measured."""
        time_s, profile = self._times(day), self.profile
        measured = (time_s >= profile.first_s) & (time_s <= profile.last_s)
        for start_s, end_s in profile.gaps:
            measured &= (time_s <= start_s) | (time_s >= end_s)
        totals, rows = np.full(self.per_day, np.nan), np.flatnonzero(measured)
        size = max(_VALUES_AT_ONCE // max(len(self.weights), 1), 1)
        for part in (rows[i : i + size] for i in range(0, len(rows), size)):
            totals[part] = self._total(profile.series(time_s[part]))
        return totals

    def _days_before(self, day: int) -> np.ndarray:
        """The totals of the days from which what is usual is learnt, a row for each."""
        return np.array([self._day(day - back) for back in range(1, USUAL_DAYS + 1)])

    def _expect(self, day: int, learnt_on: int) -> Climatology:
        usual, days = self._usual(day, learnt_on), self._days_before(learnt_on)
        # What has never varied is a constant, and nothing else may happen.
        return replace(usual, low=days[0], high=days[0]) if np.ptp(days) == 0 else usual

    @abstractmethod
    def _usual(self, day: int, learnt_on: int) -> Climatology:
        """What to expect of a day, from the days before `learnt_on`."""

    def _window(self, today: int, days_ahead: int) -> Window:
        days = range(today - KEPT_DAYS, today + days_ahead + 1)
        # Each day is judged by the days before it, as today is. The first have too few of those.
        first_learnt = math.ceil(max(self.profile.first_s / DAY_S, days[0] - USUAL_DAYS)) + 5
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # days of NaN
            parts = [vars(self._usual_of(d, min(max(d, first_learnt), today))) for d in days]
        usual = Climatology(
            **{key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        )
        totals = np.concatenate([self._day(day) for day in days[: KEPT_DAYS + 1]])
        index = (totals - usual.offset[: len(totals)]) / usual.scale[: len(totals)]
        # The lower the level, as at dawn, the less an index says of the weather.
        weight = np.where(np.isnan(index), 0, usual.level[: len(totals)])

        def mean(values: np.ndarray, span_s: int) -> np.ndarray:
            sums = np.cumsum([weight * np.nan_to_num(values), weight], axis=1)
            count = span_s // self.step_s
            sums[:, count:] -= sums[:, :-count].copy()
            return sums[0] / (sums[1] + 0.02)

        hour = mean(index, 3600)
        spread = np.sqrt(np.maximum(mean(index**2, 3600) - hour**2, 0))
        features = np.array([mean(index, 600), hour, mean(index, 6 * 3600), spread])
        return Window(days[0] * self.per_day, usual, index, features)


class PastPv(Past):
    step_s = 120
    _FLOOR = 0.03  # of the day's highest value, added to the clear sky so that dawn has an index

    def shift(self, index: np.ndarray, change: np.ndarray) -> np.ndarray:
        # Less so near darkness, and near a clear sky, neither of which can be passed.
        return np.maximum(index + change * np.clip(4 * index * (1.15 - index), 0, 1), 0)

    def disaggregate(
        self, totals: np.ndarray, source_s: np.ndarray, time_s: np.ndarray
    ) -> np.ndarray:
        return np.clip(super().disaggregate(totals, source_s, time_s), 0, 1)

    def _pattern(self, source_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        values, profile = np.minimum(super()._pattern(source_s, time_s), 1), self.profile
        if profile.clear_sky is None:
            return values
        # Arrays that face different ways peak at different times.
        then, ahead = (profile.expand(profile.clear_sky(t)) for t in (source_s, time_s))
        return values * (ahead + self._FLOOR) / (then + self._FLOOR)

    def _total(self, series: np.ndarray) -> np.ndarray:
        return np.minimum(self.profile.expand(series), 1) @ self.weights

    def _usual(self, day: int, learnt_on: int) -> Climatology:
        if self.profile.clear_sky is not None:
            clear = self._total(self.profile.clear_sky(self._times(day)))
            high = 1.3 * clear
        else:
            clear, high = self._envelope(self._days_before(learnt_on))
        top = max(float(clear.max()), 1e-3)
        zero = np.zeros(self.per_day)
        return Climatology(zero, clear + self._FLOOR * top, clear / top, zero, np.minimum(high, 1))

    def _envelope(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed highest value at each time of day, and what a brighter day might give."""
        highest = np.nanmax(days, axis=0)
        if np.isnan(highest).mean() > 0.25:
            return np.ones(self.per_day), np.ones(self.per_day)
        closed = ndimage.grey_closing(np.nan_to_num(highest), 7200 // self.step_s + 1, mode="wrap")
        clear = np.maximum(ndimage.uniform_filter1d(closed, 1800 // self.step_s, mode="wrap"), 0)
        # The fewer the days, the likelier that all of them were dull.
        count = np.isfinite(days).any(1).sum()
        return clear, clear * max(1.3, max(float(clear.max()), 1e-3) ** (-1 / count))


class PastLoad(Past):
    step_s = 300

    def _usual(self, day: int, learnt_on: int) -> Climatology:
        days, ones = self._days_before(learnt_on), np.ones(self.per_day)
        mean = np.nanmean(days, axis=0)
        if np.isnan(mean).mean() > 0.25:
            return Climatology(0 * ones, 0.5 * ones, ones, 0 * ones, 1.2 * ones)
        mean = np.nan_to_num(mean, nan=float(np.nanmean(mean)))
        size = max(float(np.nanmean(np.abs(days))), 1e-6)
        smooth = ndimage.uniform_filter1d(mean, 3600 // self.step_s + 1, mode="wrap")
        margin = 0.4 * (size + np.abs(smooth))
        low = np.maximum(smooth - margin, min(0, 2 * float(np.nanmin(days))))
        return Climatology(smooth, size * ones, ones, low, smooth + margin)
