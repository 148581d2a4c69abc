"""The `history` forecast, which uses only what was measured before it is issued.

Its members are analogs: what followed the past instants that were most like the present one. The
method is that of Delle Monache et al. (2013), "Probabilistic weather prediction with an analog
ensemble", Monthly Weather Review 141, with recent measurements as the predictors. The members'
spread is then inflated by the factor that would have been right in recent hindcasts.
docs/forecasts.md gives its measured skill.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..clock import DAY_S
from ..feeder import Feeder
from ..notes import Notes
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .ensemble import instants
from .past import KEPT_DAYS, Past, PastLoad, PastPv, Window

_CANDIDATE_S = 600  # between the past instants that are considered
_HINDCAST_S, _HINDCAST_DAYS = 3600, 14  # how often and how far back it judges itself
_HINDCAST_MEMBERS = 200
_TAIL = 0.045  # the share that is to lie beyond each of the 5 % and 95 % quantiles
_INFLATION = (0.8, 2.5)
_DAYLIGHT = 0.02  # of the day's highest clear-sky value
ENOUGH_DAYS = 7


@dataclass(frozen=True)
class AnalogWeights:
    """The weight of each difference between a past instant and the present."""

    weather: tuple[float, float, float, float]  # for each of a window's features
    level: float  # for the clear-sky level, now and at the time forecast
    time_of_day: float  # per hour
    weekend: float
    analogs_per_day: float
    memory_s: float  # over which a difference in the present index fades to 1/e


# Chosen on measured irradiance of February to May, September and October, and on synthetic load.
_PV = AnalogWeights(
    (1, 1, 0.5, 1), level=1, time_of_day=0.02, weekend=0, analogs_per_day=3, memory_s=7200
)
_LOAD = AnalogWeights(
    (0.3, 1, 1, 0), level=0, time_of_day=0.3, weekend=0.3, analogs_per_day=3, memory_s=7200
)


class Analogs:
    def __init__(self, past: Past, weights: AnalogWeights, first_weekday: int | None) -> None:
        """`first_weekday` is that of the study's first day, from 0 for Monday, if it has a date."""
        self.past, self._weights, self._first_weekday = past, weights, first_weekday
        self._hindcasts: dict[tuple[int, int, int], np.ndarray] = {}
        self._inflation = lru_cache(16)(self._find_inflation)

    def draw(
        self,
        issued_s: float,
        time_s: np.ndarray,
        span_s: tuple[float, float],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A member for each of the times, which lie in the interval `span_s`."""
        now_s = self.past.profile.known_until(issued_s)
        window = self._window(now_s, time_s.max())
        raw, source_s = self._raw(window, now_s, time_s, rng)
        length_s = max(round(span_s[1] - span_s[0]), 1)
        lead_s = max(round((span_s[0] - issued_s) / length_s), 0) * length_s
        down, up = self._inflation(math.floor(now_s / _HINDCAST_S), lead_s, length_s)
        middle = np.median(raw)
        totals = middle + (raw - middle) * np.where(raw > middle, up, down)
        at = self._indices(window, time_s)
        least = min(raw.min(), window.climatology.low[at].min())
        most = max(raw.max(), window.climatology.high[at].max())
        return self.past.disaggregate(np.clip(totals, least, most), source_s, time_s)

    def expected_scale(self, issued_s: float, time_s: np.ndarray) -> np.ndarray:
        """The total that an index of 1 stands for at each of some rising times."""
        window = self._window(self.past.profile.known_until(issued_s), time_s[-1])
        return window.climatology.scale[self._indices(window, time_s)]

    def _indices(self, window: Window, time_s: np.ndarray) -> np.ndarray:
        return np.rint(time_s / self.past.step_s).astype(np.intp) - window.first

    def _window(self, now_s: float, last_s: float) -> Window:
        today = math.floor(now_s / DAY_S)
        return self.past.window(today, max(math.ceil(last_s / DAY_S + 0.01) - today, 2))

    def _raw(
        self, window: Window, now_s: float, time_s: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each member's total before inflation, and the past time whose pattern it takes."""
        past, count = self.past, len(time_s)
        days = past.days_known(now_s)
        now = math.floor(now_s / past.step_s) - window.first
        usual, at = window.climatology, self._indices(window, time_s)
        # Skies are more often clear or overcast than in between.
        totals = usual.low[at] + (usual.high[at] - usual.low[at]) * rng.beta(0.5, 0.5, count)
        source = np.full(count, now)
        if (analogs := self._nearest(window, now, int(at.min()), int(at.max()), days)).size:
            chosen = rng.permutation(analogs)[rng.permutation(count) % len(analogs)]
            source = np.minimum(chosen + at - now, now)
            # No analog is quite like the present, and what differs lasts for a while.
            differs = window.features[:2, [now]] - window.features[:2, chosen]
            fade = np.exp((now - at) * past.step_s / self._weights.memory_s)
            index = window.index[source]
            found = usual.offset[at] + usual.scale[at] * past.shift(index, fade * differs.mean(0))
            # The shorter the history, the more members stay spread over all that may happen.
            trusted = (rng.permutation(count) + 0.5) / count > 0.7 / (1 + days) ** 1.4
            totals = np.where(trusted & np.isfinite(found), found, totals)
        return totals, (source + window.first) * float(past.step_s)

    def _nearest(self, window: Window, now: int, first: int, last: int, days: float) -> np.ndarray:
        """The past instants most like `now`, of those with `last - now` known steps after them."""
        past, like, level = self.past, self._weights, window.climatology.level
        stride, ahead = _CANDIDATE_S // past.step_s, (first + last) // 2 - now
        times = np.arange(now - KEPT_DAYS * past.per_day, now - max(last - now, 0) + 1, stride)
        times = times[np.isfinite(window.index[times + last - now] + window.index[times])]
        weather = (window.features[:, times] - window.features[:, [now]]) ** 2
        distance = np.square(like.weather) @ weather
        hours = ((times - now) * past.step_s / 3600 + 12) % 24 - 12
        distance += (like.time_of_day * hours) ** 2
        for step in (0, ahead) if like.level else ():
            distance += like.level**2 * (level[times + step] ** 0.5 - level[now + step] ** 0.5) ** 2
        if like.weekend and self._first_weekday is not None:
            day = (np.append(times, now) + ahead + window.first) // past.per_day
            weekend = (day + self._first_weekday) % 7 >= 5
            distance += like.weekend**2 * (weekend[:-1] != weekend[-1])
        wanted = round(8 + like.analogs_per_day * days)
        if len(times) <= wanted:
            return times
        return times[np.sort(np.argpartition(distance, wanted)[:wanted])]

    def _find_inflation(self, hindcast: int, lead_s: int, length_s: int) -> tuple[float, float]:
        """The factors on the spread below and above the median that would have been right.

        They come from the forecasts of the same lead whose outcome is known by the hour `hindcast`.
        """
        newest = hindcast - math.ceil((lead_s + length_s + self.past.step_s) / _HINDCAST_S)
        oldest = newest - _HINDCAST_DAYS * DAY_S // _HINDCAST_S
        self._hindcasts = {k: old for k, old in self._hindcasts.items() if k[0] >= oldest - 48}
        keys = [(number, lead_s, length_s) for number in range(oldest + 1, newest + 1)]
        self._hindcasts |= {key: self._hindcast(*key) for key in keys if key not in self._hindcasts}
        misses = np.hstack([self._hindcasts[key] for key in keys])
        count = sum(bool(self._hindcasts[key].size) for key in keys)
        # A few errors prove little, so a short history starts from a wide guess.
        guess = 1 + 1 / (1 + self.past.days_known(hindcast * _HINDCAST_S))
        if not count:
            return guess, guess
        factors = np.clip(np.quantile(misses, 1 - _TAIL, axis=1), *_INFLATION)
        down, up = guess + (factors - guess) * count / (count + 20)
        return float(down), float(up)

    def _hindcast(self, number: int, lead_s: int, length_s: int) -> np.ndarray:
        """How far a past forecast's outcomes lay below and above its median, in its own spreads."""
        past, issued_s, nothing = self.past, float(number * _HINDCAST_S), np.empty((2, 0))
        now_s, start_s = past.profile.known_until(issued_s), issued_s + lead_s
        if past.days_known(now_s) < 1:
            return nothing
        time_s = start_s + length_s * np.arange(_HINDCAST_MEMBERS) / _HINDCAST_MEMBERS
        window = self._window(now_s, time_s[-1])
        at = np.unique(self._indices(window, time_s))
        if window.climatology.level[at].mean() < _DAYLIGHT:
            return nothing
        rng = np.random.default_rng([8, number % 2**32])
        ordered = np.sort(self._raw(window, now_s, time_s, rng)[0])
        low, middle, high = ordered[[round(q * (_HINDCAST_MEMBERS - 1)) for q in (0.05, 0.5, 0.95)]]
        outcomes = past.totals(at + window.first) - middle
        outcomes = outcomes[np.isfinite(outcomes)]
        return np.array([-outcomes / (middle - low + 1e-9), outcomes / (high - middle + 1e-9)])


class History:
    def __init__(
        self, scenario: Scenario, feeder: Feeder, profiles: Profiles, notes: Notes
    ) -> None:
        weekday = profiles.date.weekday() if profiles.date else None
        self._load = Analogs(PastLoad(profiles.load, feeder.injections.load_kw), _LOAD, weekday)
        self._pv = Analogs(PastPv(profiles.pv, feeder.ders.kva), _PV, weekday)
        for kind, past in (("load", self._load.past), ("PV", self._pv.past)):
            if (days := past.days_known(scenario.time.start)) < ENOUGH_DAYS:
                notes.info(
                    "forecast",
                    f"The forecast has too little history of the {kind} at the run's start: "
                    f"{days:.1f} days. It errs wide until it has about {ENOUGH_DAYS}, and uses up "
                    f"to {KEPT_DAYS}. Give earlier data, or set a later time.date.",
                )

    def pv_clear(self, issued_s: float, start_s: float, end_s: float) -> np.ndarray:
        profile, time_s = self._pv.past.profile, np.linspace(start_s, end_s, 5)
        if profile.clear_sky is None:
            return np.clip(self._pv.expected_scale(issued_s, time_s).max(keepdims=True), 0, 1)
        return np.clip(profile.expand(profile.clear_sky(time_s)).max(0), 0, 1)

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        time_s = instants(start_s, end_s, count, rng)
        load = self._load.draw(issued_s, time_s, (start_s, end_s), rng)
        return load, self._pv.draw(issued_s, time_s, (start_s, end_s), rng)
