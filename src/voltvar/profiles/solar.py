"""From the sun at a site to the AC power of PV arrays, with pvlib's models.

The chain is that of PVWatts (Dobos 2014), with Hay and Davies's sky and Faiman's cell temperature.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..clock import DAY_S
from ..errors import raise_any
from ..feeder import Feeder
from ..inputs.readings import Place
from ..scenario import Scenario

ALBEDO = 0.2
INVERTER_EFFICIENCY = 0.96
POWER_PER_DEGREE_C = -0.0037
DEFAULT_AIR_C = 20.0
DEFAULT_WIND_M_S = 1.0
_CLEAR_SKY_STEP_S = 120.0
_YEAR_DAYS = 365.2422


@dataclass(frozen=True)
class Arrays:
    """The different PV arrays of a feeder, and which one each DER has."""

    tilt: np.ndarray
    azimuth: np.ndarray
    dc_ac_ratio: np.ndarray
    sensor: np.ndarray  # the series of irradiance that it sees
    of_der: np.ndarray
    losses: float


def find_arrays(
    scenario: Scenario, feeder: Feeder, place: Place, sensor: np.ndarray | None = None
) -> Arrays:
    site, problems = scenario.site, []
    facing = (180.0 if place.latitude >= 0 else 0.0) if site.azimuth is None else site.azimuth
    own_ratio = [site.dc_ac_ratio if d.dc_kw is None else d.dc_kw / d.kva for d in feeder.ders]
    described = []
    for aliases, default, highest, meaning in (
        (("tilt",), site.tilt, 90, "degrees from the horizontal"),
        (("azimuth",), facing, 360, "degrees clockwise from north, so 180 faces south"),
        (("dc_ac_ratio", "dcac", "dc/ac", "dc/ac ratio"), own_ratio, 3, "DC kW over AC kVA"),
    ):
        stated = feeder.ders.columns.numbers(*aliases)
        problems += [
            f"{feeder.ders.columns.where(int(der), *aliases)}: {stated[der]:g} is not from 0 to "
            f"{highest}. Give {meaning}."
            for der in np.flatnonzero((stated < 0) | (stated > highest))
        ]
        described.append(np.where(np.isnan(stated), default, stated))
    raise_any(problems)
    described.append(np.zeros(len(feeder.ders)) if sensor is None else sensor)
    (tilt, azimuth, ratio, seen), of_der = np.unique(
        np.array(described), axis=1, return_inverse=True
    )
    return Arrays(
        tilt, azimuth, ratio, sensor=seen.astype(np.intp), of_der=of_der.ravel(), losses=site.losses
    )


@dataclass
class Sun:
    place: Place
    midnight_s: float  # study time zero, as Unix time

    def position(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The apparent zenith angle and the azimuth, in degrees."""
        import pandas as pd
        from pvlib import solarposition

        stamps = pd.DatetimeIndex(((self.midnight_s + time_s) * 1e9).astype(np.int64), tz="UTC")
        sun = solarposition.ephemeris(stamps, self.place.latitude, self.place.longitude)
        return sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()

    def day_of_year(self, time_s: np.ndarray) -> np.ndarray:
        return (self.midnight_s + time_s) / DAY_S % _YEAR_DAYS + 1

    def clear_weather(self, time_s: np.ndarray, zenith: np.ndarray) -> dict[str, np.ndarray]:
        """Ineichen and Perez's cloudless irradiance in W/m2, with the place's usual haze."""
        from pvlib import atmosphere, clearsky, irradiance

        day, altitude_m = self.day_of_year(time_s), self.place.altitude_m
        middles = (np.arange(12) + 0.5) * _YEAR_DAYS / 12
        turbidity = np.interp(day, middles, self._monthly_turbidity, period=_YEAR_DAYS)
        air_mass = atmosphere.get_absolute_airmass(
            atmosphere.get_relative_airmass(zenith), atmosphere.alt2pres(altitude_m)
        )
        with np.errstate(all="ignore"):
            clear = clearsky.ineichen(
                zenith, air_mass, turbidity, altitude_m, irradiance.get_extra_radiation(day)
            )
        return {name: np.nan_to_num(clear[name])[:, None] for name in ("ghi", "dni", "dhi")}

    @cached_property
    def _monthly_turbidity(self) -> np.ndarray:
        import pandas as pd
        from pvlib import clearsky

        months = pd.date_range("2023-01-01", periods=12, freq="MS")
        return clearsky.lookup_linke_turbidity(
            months, self.place.latitude, self.place.longitude, interp_turbidity=False
        ).to_numpy()


def dc_power(
    sun: Sun, arrays: Arrays, time_s: np.ndarray, weather: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """Each array's DC power after losses, in shares of its inverter's kVA: times by arrays.

    `weather` holds times by sensors under the quantities of `Channel`. Left out, the sky is clear.
    """
    from pvlib import pvsystem, temperature

    zenith, azimuth = sun.position(time_s)
    weather = weather or sun.clear_weather(time_s, zenith)

    def reading(name: str, default: float = np.nan) -> np.ndarray:
        if name not in weather:
            return np.full((len(time_s), 1), default)
        values = weather[name][:, arrays.sensor] if weather[name].shape[1] > 1 else weather[name]
        return np.where(np.isnan(values), default, values)

    if "poa" in weather:
        plane = absorbed = np.maximum(reading("poa"), 0)
    else:
        day = sun.day_of_year(time_s)[:, None]
        plane, absorbed = _on_planes(arrays, zenith[:, None], azimuth[:, None], day, reading)
    cell_c = temperature.faiman(
        plane, reading("air_temperature", DEFAULT_AIR_C), reading("wind_speed", DEFAULT_WIND_M_S)
    )
    rated = arrays.dc_ac_ratio * (1 - arrays.losses)
    return pvsystem.pvwatts_dc(absorbed, cell_c, rated, POWER_PER_DEGREE_C)


def _on_planes(
    arrays: Arrays,
    zenith: np.ndarray,
    azimuth: np.ndarray,
    day: np.ndarray,
    reading: Callable[[str], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The irradiance on each array in W/m2, and what is left of it under the glass."""
    from pvlib import iam, irradiance

    height = np.maximum(np.cos(np.radians(zenith)), 0)
    ghi = np.maximum(reading("ghi"), 0)
    dni, dhi = (np.fmax(reading(a), reading(b)) for a, b in (("dni", "beam"), ("dhi", "diffuse")))
    dni, dhi = np.maximum(dni, 0) * (height > 0), np.maximum(dhi, 0)
    ghi = np.where(np.isnan(ghi), dni * height + dhi, ghi)
    # Parts that do not add up to the whole, as when a tracker is stuck, give way to Erbs's.
    agree = np.abs(dni * height + dhi - ghi) <= np.maximum(0.2 * ghi, 30)
    if not agree.all():
        parts = irradiance.erbs(ghi, zenith, day)
        dni, dhi = np.where(agree, dni, parts["dni"]), np.where(agree, dhi, parts["dhi"])
    light = irradiance.get_total_irradiance(
        arrays.tilt,
        arrays.azimuth,
        zenith,
        azimuth,
        dni=dni,
        ghi=ghi,
        dhi=dhi,
        dni_extra=irradiance.get_extra_radiation(day),
        albedo=ALBEDO,
        model="haydavies",
    )
    passed = iam.physical(irradiance.aoi(arrays.tilt, arrays.azimuth, zenith, azimuth))
    return light["poa_global"], light["poa_direct"] * passed + light["poa_diffuse"]


def ac_power(dc: np.ndarray) -> np.ndarray:
    """What an inverter makes of DC power, both in shares of its kVA."""
    from pvlib import inverter

    return inverter.pvwatts(dc, 1 / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)


class RowCache:
    """The rows of a costly table, computed in blocks as they are asked for. Few are kept."""

    _BLOCK_ROWS = 4096
    _KEPT_VALUES = 2**23
    _WIDEST = 32  # above this, the rows that nobody asked for cost more than a block saves

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray], width: int) -> None:
        self._compute, self._width, rows = compute, width, np.arange(self._BLOCK_ROWS)
        kept = self._KEPT_VALUES // (len(rows) * width)
        self._block = lru_cache(kept)(lambda block: compute(rows + block * len(rows)))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if self._width > self._WIDEST and len(rows):
            distinct, place = np.unique(rows, return_inverse=True)
            return self._compute(distinct)[place]
        values = np.empty((len(rows), self._width))
        blocks, within = np.divmod(rows, self._BLOCK_ROWS)
        for block in np.unique(blocks).tolist():
            here = blocks == block
            values[here] = self._block(block)[within[here]]
        return values


class ClearSky:
    """Each array's power under a cloudless sky, in shares of kVA, at any study time."""

    def __init__(self, sun: Sun, arrays: Arrays) -> None:
        def at_rows(rows: np.ndarray) -> np.ndarray:
            dc = dc_power(sun, arrays, rows * _CLEAR_SKY_STEP_S)
            return np.where(dc * INVERTER_EFFICIENCY < 1, ac_power(dc), dc * INVERTER_EFFICIENCY)

        self._rows = RowCache(at_rows, len(arrays.tilt))

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        return np.minimum(self.unclipped(time_s), 1)

    def unclipped(self, time_s: np.ndarray) -> np.ndarray:
        """What a larger inverter would give, so that a thin cloud leaves a clipped array full."""
        row, weight = np.divmod(time_s / _CLEAR_SKY_STEP_S, 1)
        both = self._rows(np.r_[row, row + 1].astype(np.int64))
        low, high = both[: len(row)], both[len(row) :]
        return low + (high - low) * weight[:, None]
