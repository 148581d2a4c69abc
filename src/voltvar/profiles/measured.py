"""Load or PV from a file of power, energy or weather."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..feeder import Feeder
from ..inputs.readings import OPTIONAL_QUANTITIES
from ..inputs.units import KVAR_PER_UNIT, KW_PER_UNIT
from ..notes import listed
from .matching import Match, match_series
from .physics import check_size
from .profile import Profile, per_kw
from .solar import ClearSky, RowCache, Sun, ac_power, dc_power, find_arrays
from .source import Source

RATED_W_M2 = 1000.0


def from_power(
    source: Source, names: list[str], nominal_kw: np.ndarray, peaks: np.ndarray
) -> tuple[Profile, Profile | None]:
    """The elements' profile, and their measured kvar (a scale of NaN where there is none).

    `peaks` are the per-unit values that a series without a unit is scaled to reach.
    """
    series, kind, path = source.series, source.kind, source.path
    active = series.columns_of("power")
    match = match_series(source, active, names)
    groups = sorted(set(match.series) - {()})
    place = {group: index for index, group in enumerate(groups)}
    column = np.array([place.get(own, len(groups)) for own in match.series], dtype=np.intp)
    members = [[active[index] for index in group] for group in groups]
    used = sorted({col for group in members for col in group})

    units = {
        "peak" if source.setting("unit") == "peak" else series.units[c] or "peak" for c in used
    }
    if len(units) > 1 and not units <= KW_PER_UNIT.keys():
        raise InputError(f"{path}: its columns mix units. Set profiles.{kind}_unit.")
    unmetered = column == len(groups)
    values = _sums(source, members, KW_PER_UNIT, spare=int(unmetered.any()))
    if kind == "pv":
        if -values.min() > values.max():
            raise InputError(f"{path}: its values are mostly negative. Make generation positive.")
        np.maximum(values, 0, out=values)  # meters read slightly negative at night
    if units == {"peak"}:
        values *= per_kw(np.maximum(values.max(axis=0), -values.min(axis=0)))
        scale = peaks
        if source.setting("unit") != "peak":
            _warn_of_no_unit(source, used)
    elif units == {"pu"}:
        scale = np.ones(len(names))
    else:
        scale = _per_nominal_kw(source, match, values.max(axis=0)[column], names, nominal_kw)
    if unmetered.any() and source.scenario.profiles.unmetered == "follow":
        metered_kw = np.where(unmetered, 0, nominal_kw)
        weights = np.bincount(column, metered_kw * scale, len(groups) + 1)
        values[:, -1] = values @ (weights / max(metered_kw.sum(), 1e-9)).astype(values.dtype)
        scale = np.where(unmetered, 1.0, scale)
    tops = values.max(axis=0).astype(float)
    if units != {"peak"}:
        columns = [members[own] if own < len(members) else [] for own in column.tolist()]
        check_size(source, tops[column] * scale, columns, names, nominal_kw)
    ceiling = tops if kind == "pv" else math.inf
    profile = source.profile(values.__getitem__, column, scale, used, ceiling)
    profile = replace(
        profile,
        series_gaps=[source.gaps_of(group) for group in members] + [[]] * int(unmetered.any()),
        metered=~unmetered & (match.own and units != {"peak"}),
    )
    if kind == "pv" or not series.columns_of("reactive"):
        return profile, None
    if not units <= KW_PER_UNIT.keys():
        source.notes.change(
            "data", f"{path.name} gives only a shape, so its reactive power is not used."
        )
        return profile, None
    return profile, _reactive(source, profile, members, scale * nominal_kw)


def _warn_of_no_unit(source: Source, used: list[int]) -> None:
    what = "each load's nominal kW" if source.kind == "load" else "each DER's peak kW"
    columns = listed(source.series.channels[col].label for col in used)
    source.notes.change(
        "data",
        f"{source.path.name} is scaled so that it peaks at {what}, as with "
        f'{source.key}_unit = "peak".',
    )
    source.notes.warn(
        "data",
        f"{source.path.name}: nothing states the unit of {columns}, so only the shape is used and "
        f'not the size. Set {source.key}_unit to the unit, or to "peak" if that is meant.',
    )


def _sums(
    source: Source, members: list[list[int]], factors: dict[str, float], spare: int
) -> np.ndarray:
    """Each group's columns added up in one unit, and `spare` columns of zeros after them."""
    series = source.series
    # Columns are read and written whole here, but a run reads rows.
    values = np.zeros((len(series.time_s), len(members) + spare), series.values.dtype)
    for first in range(0, len(members), 64):
        block = np.zeros((len(members[first : first + 64]), len(values)), values.dtype)
        for total, group in zip(block, members[first : first + 64], strict=True):
            for col in group:
                total += series.values[:, col] * factors.get(series.units[col] or "", 1.0)
        values[:, first : first + len(block)] = block.T
    return values


def _per_nominal_kw(
    source: Source, match: Match, top_kw: np.ndarray, names: list[str], nominal_kw: np.ndarray
) -> np.ndarray:
    if match.shared:
        source.notes.info(
            "data",
            f"{source.path.name} is taken as the feeder's total, and peaks at "
            f"{top_kw.max() / max(nominal_kw.sum(), 1e-9):.1%} of nominal. To use only its shape, "
            f'set profiles.{source.kind}_unit = "peak".',
        )
        return per_kw(np.full(len(names), nominal_kw.sum()))
    if (unused := (nominal_kw == 0) & (top_kw > 0)).any():
        raise InputError(
            f"{source.path}: load '{names[int(unused.argmax())]}' has kW=0 in the model. "
            "Give it a nominal kW."
        )
    return per_kw(nominal_kw)


def _reactive(
    source: Source, active: Profile, members: list[list[int]], shares: np.ndarray
) -> Profile | None:
    """A load has measured kvar if all of its meters do. `shares` split a feeder's total."""
    series = source.series
    of_meter = {series.names[col]: col for col in series.columns_of("reactive")}
    groups = [[of_meter.get(series.names[col], -1) for col in group] for group in members]
    groups = [[] if -1 in group else group for group in groups]
    measured = np.array([bool(group) for group in groups] + [False])[active.column]
    if not measured.any():
        return None
    source.notes.info(
        "data",
        f"{int(measured.sum()):,} load(s) take their reactive power from {source.path.name}.",
    )
    values = _sums(source, groups, KVAR_PER_UNIT, spare=1)
    used = sorted({col for group in groups for col in group})
    scale = np.where(measured, shares, np.nan)
    profile = source.profile(values.__getitem__, active.column, scale, used)
    return replace(profile, series_gaps=[*map(source.gaps_of, groups), []])


def from_weather(source: Source, feeder: Feeder, sun: Sun | None, peaks: np.ndarray) -> Profile:
    """`peaks` are the DERs' peak shares of kVA, which serve only where there is no site."""
    series, path = source.series, source.path
    light = [c for c, q in enumerate(series.quantities) if q not in OPTIONAL_QUANTITIES]
    sensors = series.columns_of(series.quantities[0])
    names = [der.name for der in feeder.ders]
    matched = match_series(source, sensors, names).series
    for name, own in zip(names, matched, strict=True):
        if len(own) != 1:
            raise InputError(
                f"{path}: DER '{name}' has {len(own)} series of irradiance. "
                "Give it exactly one in profiles.pv_map."
            )
    sensor = np.array([own[0] for own in matched], dtype=np.intp)
    if sun is None:
        if "beam" in series.quantities:
            raise source.scenario.refusal(
                "site.latitude",
                f"{path.name} has only DNI and DHI, which need a site. Set it and site.longitude.",
            )
        source.notes.info(
            "data",
            f"Without a site, each DER gives its peak kW at {RATED_W_M2:,.0f} W/m2 of {path.name}, "
            "and less in proportion. For tilt and heat, set site.latitude and site.longitude.",
        )
        values = np.maximum(series.values[:, sensors], 0) / RATED_W_M2
        return source.profile(values.__getitem__, sensor, peaks, light, ceiling=values.max(axis=0))

    arrays = find_arrays(source.scenario, feeder, sun.place, sensor)
    if "poa" in series.quantities:
        source.notes.info(
            "data",
            f"{path.name} gives the irradiance on one plane, which every array is taken to lie in.",
        )
    weather = {q: series.values[:, series.columns_of(q)] for q in set(series.quantities)}

    def ac_at_rows(rows: np.ndarray) -> np.ndarray:
        rows = np.minimum(rows, len(series.time_s) - 1)
        then = {quantity: values[rows] for quantity, values in weather.items()}
        return ac_power(dc_power(sun, arrays, series.time_s[rows], then))

    ac = RowCache(ac_at_rows, len(arrays.tilt))
    return source.profile(
        ac, arrays.of_der, np.ones(len(names)), light, ceiling=1.0, clear_sky=ClearSky(sun, arrays)
    )
