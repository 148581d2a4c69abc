"""Seeded synthetic PV and household profiles.

Each is a pure function of time, built on smooth noise from a fixed table, so a run of any length
needs no more memory than a short one, and a window of a day equals that part of the whole day.
"""

import datetime

import numpy as np

from ..clock import DAY_S
from ..inputs.times.stamps import midnight_s

LATITUDE_DEG = 43.0
DECLINATION_DEG = 17.0
SOLAR_NOON_H = 13.0
_TABLE = 1 << 17
_BLOCK_VALUES = 8000  # what stays in the processor's cache


class Noise:
    """Independent streams of unit Gaussian values, one every `scale_s` seconds."""

    def __init__(self, rng: np.random.Generator, streams: int) -> None:
        self._table = rng.standard_normal(_TABLE)
        self._rises = np.roll(self._table, -1) - self._table
        self._origins = rng.integers(0, _TABLE, (8, streams)) + rng.random((8, streams))

    def _position(self, time_s: np.ndarray, scale_s: float, layer: int) -> np.ndarray:
        return time_s[:, None] / scale_s + self._origins[layer]

    def steps(self, time_s: np.ndarray, scale_s: float, layer: int) -> np.ndarray:
        node = np.floor(self._position(time_s, scale_s, layer))
        return self._table.take(node.astype(np.intp) & (_TABLE - 1))

    def smooth(self, time_s: np.ndarray, scale_s: float, layer: int) -> np.ndarray:
        position = self._position(time_s, scale_s, layer)
        node = np.floor(position)
        index = node.astype(np.intp) & (_TABLE - 1)
        return self._table.take(index) + self._rises.take(index) * (position - node)


def clear_sky(time_s: np.ndarray) -> np.ndarray:
    """Haurwitz's (1945) clear-sky irradiance on a summer day, as a share of its noon value."""
    latitude, declination = np.radians([LATITUDE_DEG, DECLINATION_DEG])
    swing = np.cos(latitude) * np.cos(declination)

    def irradiance(at_s: np.ndarray) -> np.ndarray:
        hour_angle = 2 * np.pi * (at_s / 3600 - SOLAR_NOON_H) / 24
        cos_zenith = np.sin(latitude) * np.sin(declination) + swing * np.cos(hour_angle)
        height = np.maximum(cos_zenith, 1e-5)
        return height * np.exp(-0.059 / height)

    return irradiance(time_s) / irradiance(np.array(SOLAR_NOON_H * 3600))


class SyntheticPv:
    """Clear sky with passing clouds, as a share of the peak. One sky covers the whole feeder."""

    def __init__(self, seed: int, cloud_cover: float) -> None:
        self._noise = Noise(np.random.default_rng([seed, 2]), 1)
        depth = self._cloud_depth(np.arange(0, 4e6, 197.0))
        self._edge = np.quantile(depth, 1 - cloud_cover) if cloud_cover else np.inf

    def _cloud_depth(self, time_s: np.ndarray) -> np.ndarray:
        layers = ((1800, 0.45), (200, 1.0), (50, 0.6), (13, 0.27), (4, 0.06))
        return sum(
            (weight * self._noise.smooth(time_s, scale_s, layer))
            for layer, (scale_s, weight) in enumerate(layers)
        ) + np.zeros((len(time_s), 1))

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        inside = np.clip(0.3 + (self._cloud_depth(time_s) - self._edge) / 0.9, 0, 1)
        shade = inside * inside * (3 - 2 * inside)
        return clear_sky(time_s)[:, None] * (1 - 0.75 * shade)


class Seasons:
    """How a date's demand differs from the usual day's, hour by hour: a factor near or below 1.

    Weekends start later and stay busier. Heating lifts the winter, more so far from the equator,
    cooling lifts summer afternoons near it, and spells of weather strengthen or weaken both.
    """

    _HOURS = (0, 4, 7.5, 9.5, 12.5, 16, 19.5, 22.5, 24)
    _WEEKEND = (1, 1, 0.72, 1.25, 1.25, 1.15, 0.96, 1, 1)
    _HEATING = (0.6, 0.6, 1, 0.8, 0.7, 1, 1, 0.7, 0.6)
    _COOLING = (0.5, 0.3, 0.3, 0.7, 1.7, 2.2, 1, 0.6, 0.5)
    _MILD = 0.7  # the factor when neither is needed
    _COLDEST_DAY, _YEAR_DAYS = 20, 365.2422

    def __init__(self, seed: int, date: datetime.date, latitude: float) -> None:
        self.midnight_s = midnight_s(date)
        self._spells = Noise(np.random.default_rng([seed, 10]), 1)
        self._hemisphere = 1 if latitude >= 0 else -1
        self._heated = float(np.interp(abs(latitude), (20, 45), (0, 1)))
        self._cooled = float(np.interp(abs(latitude), (35, 55), (1, 0)))

    def __call__(self, wall_s: np.ndarray) -> np.ndarray:
        """`wall_s` is the local clock, in seconds since 1970."""
        days, hours = wall_s / DAY_S, wall_s / 3600 % 24
        cold = self._hemisphere * np.cos(2 * np.pi * (days - self._COLDEST_DAY) / self._YEAR_DAYS)
        cold = cold + 0.2 * self._spells.smooth(wall_s, 3 * DAY_S, 0)[:, 0]
        need = self._heated * np.maximum(cold, 0) * np.interp(hours, self._HOURS, self._HEATING)
        need += self._cooled * np.maximum(-cold, 0) * np.interp(hours, self._HOURS, self._COOLING)
        weekend = (np.floor(days) + 3) % 7 >= 5  # 1970 began on a Thursday
        rhythm = np.where(weekend, np.interp(hours, self._HOURS, self._WEEKEND), 1)
        return (self._MILD + (1 - self._MILD) * need) * rhythm


class SyntheticLoads:
    """Household demand as a multiple of nominal load, whose sum peaks near 1 in the evening.

    Each load has its own daily rhythm, slow wander and appliances that switch on and off.
    """

    _HOURS = (0, 3, 5.5, 7.5, 9.5, 12.5, 15.5, 17.5, 19.5, 21, 22.5, 24)
    _LEVELS = (0.34, 0.24, 0.26, 0.52, 0.42, 0.45, 0.42, 0.62, 0.96, 0.98, 0.6, 0.34)

    def __init__(self, seed: int, count: int, seasons: Seasons | None = None) -> None:
        self._seasons = seasons
        rng = np.random.default_rng([seed, 3])
        self._noise = Noise(rng, count)
        self._shift_h = rng.normal(0, 0.5, count)

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        if self._seasons:
            time_s = time_s + self._seasons.midnight_s
        demand = np.empty((len(time_s), len(self._shift_h)))
        rows = max(_BLOCK_VALUES // max(len(self._shift_h), 1), 1)
        for first in range(0, len(time_s), rows):
            demand[first : first + rows] = self._usual_day(time_s[first : first + rows])
        return demand * self._seasons(time_s)[:, None] if self._seasons else demand

    def _usual_day(self, time_s: np.ndarray) -> np.ndarray:
        hours = time_s[:, None] / 3600 + self._shift_h
        hours -= 24 * np.floor(hours / 24)  # as % would, several times faster
        noise = self._noise
        wander = 0.91 + 0.12 * noise.smooth(time_s, 1500, 0) + 0.03 * noise.smooth(time_s, 10, 1)
        appliances = 0.4 * (noise.steps(time_s, 170, 2) > 1.3)
        appliances += 0.25 * (noise.steps(time_s, 900, 3) > 0.85)
        return np.interp(hours, self._HOURS, self._LEVELS) * np.maximum(wander + appliances, 0)
