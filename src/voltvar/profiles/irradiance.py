"""PV from a file of weather."""

from functools import partial

import numpy as np

from ..errors import InputError
from ..feeder.model import Feeder
from ..inputs.readings import OPTIONAL_QUANTITIES
from .calendar import name_offset
from .matching import match_series
from .profile import Profile
from .solar import ClearSky, RowCache, Sun, ac_power, dc_power, find_arrays
from .source import Source, interpolate

RATED_W_M2 = 1000.0


def from_weather(source: Source, feeder: Feeder, sun: Sun | None, peaks: np.ndarray) -> Profile:
    """`peaks` are the DERs' peak shares of kVA, which serve only where there is no site."""
    series, path = source.series, source.path
    light = [c for c, q in enumerate(series.quantities) if q not in OPTIONAL_QUANTITIES]
    sensors = series.columns_of(series.quantities[0])
    names = [der.name for der in feeder.ders]
    sensor = match_series(source, sensors, names).single(source, names)
    if sun is None:
        if "beam" in series.quantities:
            text = (
                f"{path.name} has only DNI and DHI, which need a site. Set it and site.longitude."
            )
            raise InputError(source.scenario.problem("site.latitude", text))
        source.notes.info(
            "data",
            f"Without a site, each DER gives its peak kW at {RATED_W_M2:,.0f} W/m2 of {path.name}, "
            "and less in proportion. For tilt and heat, set site.latitude and site.longitude.",
        )
        values = np.maximum(series.values[:, sensors], 0) / RATED_W_M2
        at = partial(interpolate, series.time_s, values.__getitem__)
        return source.profile(at, sensor, peaks, light, ceiling=values.max(axis=0))

    arrays = find_arrays(source.scenario, feeder, sun.place, sensor)
    if "poa" in series.quantities:
        source.notes.info(
            "data",
            f"{path.name} gives the irradiance on one plane, which every array is taken to lie in.",
        )
    _check_daylight(source, sun)
    weather = {q: series.values[:, series.columns_of(q)] for q in set(series.quantities)}

    def ac_at_rows(rows: np.ndarray) -> np.ndarray:
        rows = np.minimum(rows, len(series.time_s) - 1)
        then = {quantity: values[rows] for quantity, values in weather.items()}
        return ac_power(dc_power(sun, arrays, series.time_s[rows], then))

    at = partial(interpolate, series.time_s, RowCache(ac_at_rows, len(arrays.tilt)))
    return source.profile(
        at, arrays.of_der, np.ones(len(names)), light, ceiling=1.0, clear_sky=ClearSky(sun, arrays)
    )


def _check_daylight(source: Source, sun: Sun) -> None:
    """Light while the sun is down shows a wrong clock or place."""
    series = source.series
    count = len(series.time_s)
    rows = np.arange(count) if count < 3000 else np.random.default_rng(0).integers(0, count, 3000)
    light = np.maximum(series.values[rows, 0] - 10, 0)
    night = sun.position(series.time_s[rows])[0] > 93
    share = light[night].sum() / max(light.sum(), 1)
    if share < 0.005:
        return
    text = (
        f"{source.path}: {share:.0%} of its light comes while the sun is down at latitude "
        f"{sun.place.latitude:g}, longitude {sun.place.longitude:g}, on a clock of "
        f"{name_offset(source.clock.utc_offset_s or 0)}. Check files.timezone, and that "
        "site.longitude is negative in the west."
    )
    if share > 0.7:
        raise InputError(text)
    source.notes.info("data", text)
