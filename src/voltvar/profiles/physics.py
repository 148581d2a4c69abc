"""Whether a file, as it was read, can be what it is used for. Each doubt names its column."""

import numpy as np

from ..clock import DAY_S, format_clock
from ..errors import InputError
from ..inputs.account import NOT_USED
from ..inputs.readings import Series
from ..notes import listed
from .calendar import name_offset
from .solar import Sun
from .source import Source

# In multiples of nominal power: the most that a whole feeder may reach, and what one series may
# reach without a warning. A model's nominal load is often no more than a household's mean.
_MOST = {"pv": 3, "load": 50}
_USUAL = {"pv": (0.01, 1.5), "load": (0.005, 25)}
_HOUR_S = 3600.0
_MOST_ROWS = 3000
_NIGHT_ZENITH_DEG = 93
_DARK_W_M2 = 10
# An array that faces east or west peaks up to this long from noon. Without a site, the zone and
# daylight saving move noon further.
_FROM_NOON_S, _FROM_TWELVE_S = 2.5 * _HOUR_S, 4.5 * _HOUR_S
_DAILY_SHAPE = 0.5  # the least mean resultant length of a series that has a day and a night
_FEWEST_RISES = 8


def describe_reading(source: Source) -> None:
    """Say how a file was read, unless each of its columns is simply a series."""
    series = source.series
    used = [column for column in series.columns if column.unit and NOT_USED not in column.role]
    if used and (series.reader != "table" or any(c.role not in ("power", "voltage") for c in used)):
        how = "its headers" if series.reader == "table" else f"the {series.reader} reader"
        how = "its declared layout" if source.setting("layout") else how
        columns = listed((f"{c.name!r} as {c.role} ({c.unit})" for c in used), 4)
        source.notes.info("data", f"{source.path.name} is read by {how}: {columns}.")


def _span_s(series: Series) -> float:
    return float(series.time_s[-1] - series.time_s[0]) + series.step_s


def _labels(series: Series, columns: np.ndarray | list[int]) -> str:
    return listed(series.channels[col].label for col in columns)


def check_size(
    source: Source,
    peaks_pu: np.ndarray,
    columns: list[list[int]],
    names: list[str],
    nominal_kw: np.ndarray,
) -> None:
    """`peaks_pu` is each element's highest power over its nominal kW, and `columns` its series."""
    series, kind = source.series, source.kind
    highest = peaks_pu @ nominal_kw / max(nominal_kw.sum(), 1e-9)
    if not highest <= _MOST[kind]:
        worst = columns[int(np.nan_to_num(peaks_pu * nominal_kw).argmax())]
        units = listed(column.unit for column in series.columns if column.unit)
        raise InputError(
            f"{source.path}: read in {units}, it reaches {highest:,.0f} times the nominal power, "
            f"most of all in {_labels(series, worst)}. Set {source.key}_unit to its true unit or, "
            f"if it counts up, {source.key}_layout.registers."
        )
    least, most = _USUAL[kind]
    rated = "nominal kW" if kind == "load" else "kVA"
    small = (peaks_pu > 0) & (peaks_pu < least) & (_span_s(series) >= DAY_S)
    for odd, size in ((peaks_pu > most, f"over {most:g} times"), (small, f"under {least:.1%} of")):
        if found := [index for index in np.flatnonzero(odd).tolist() if columns[index]]:
            source.notes.warn(
                "data",
                f"{source.path.name}: {_labels(series, [c for i in found for c in columns[i]])} "
                f"peak(s) at {size} the {rated} of {listed((names[i] for i in found), quoted=True)}"
                f". Check {source.key}_unit, and whose the readings are.",
            )


def check_load(source: Source) -> None:
    """Warn of a series that no load gives."""
    _check_rising(source)
    _check_sign(source)


def _check_rising(source: Source) -> None:
    """A load goes up and down. What only rises is a register."""
    series, rising = source.series, []
    for col in series.columns_of("power"):
        rises = np.diff(series.values[:_MOST_ROWS, col])
        if (rises > 0).sum() >= _FEWEST_RISES and (rises < 0).sum() <= len(rises) // 500:
            rising.append(col)
    if rising:
        source.notes.warn(
            "data",
            f"{source.path.name}: {_labels(series, rising)} only rise(s), as a register does and a "
            f"load does not. If it is one, declare its unit and registers = true in "
            f"[{source.key}_layout].",
        )


def _check_sign(source: Source) -> None:
    """In a whole day, a load takes something."""
    series, columns = source.series, source.series.columns_of("power")
    if _span_s(series) < 0.8 * DAY_S:
        return
    highest, lowest = series.values.max(axis=0)[columns], series.values.min(axis=0)[columns]
    if (turned := (highest <= 0) & (lowest < 0)).any():
        source.notes.warn(
            "data",
            f"{source.path.name}: {_labels(series, np.array(columns)[turned])} only give(s) power, "
            f"day and night. If consumption is negative there, declare scale = -1 in "
            f"[{source.key}_layout].",
        )
    elif not highest.any():
        source.notes.warn(
            "data",
            f"{source.path.name}: {_labels(series, columns)} is zero throughout. Check that it is "
            f"the load, or choose another column with {source.key}_columns.",
        )


def check_daylight(source: Source, sun: Sun | None) -> None:
    """PV at night, or far from noon, shows a wrong column, clock or place."""
    series = source.series
    count, whole_day = len(series.time_s), _span_s(series) > 0.8 * DAY_S
    if not (series.first_day or whole_day) or series.step_s > 3 * _HOUR_S:
        return
    rows = np.arange(count)
    if count > _MOST_ROWS:
        rows = np.random.default_rng(0).integers(0, count, _MOST_ROWS)
    columns = np.array(series.columns_of(series.quantities[0]))
    values = series.values[rows][:, columns].astype(float)
    values *= np.column_stack([series.measured(col)[rows] for col in columns])
    dark = _DARK_W_M2 if series.is_weather else 0.01 * values.max(axis=0)
    light = np.maximum(values - dark, 0)
    light /= np.maximum(light.sum(axis=0), 1e-30)
    held = series.end_s is not None
    time_s = series.time_s[rows] + held * series.step_s / 2
    clock = source.clock
    if sun:
        edges_s = (-series.step_s / 2, series.step_s / 2) if held else (0.0,)
        night = np.min([sun.position(time_s + s)[0] for s in edges_s], axis=0) > _NIGHT_ZENITH_DEG
        noon_s = (12 * _HOUR_S - 240 * sun.place.longitude + (clock.utc_offset_s or 0)) % DAY_S
        where = (
            f"at latitude {sun.place.latitude:g}, longitude {sun.place.longitude:g}, on a clock of "
            f"{name_offset(clock.utc_offset_s or 0)}"
        )
        cure = "Check the column, files.timezone, and that site.longitude is negative in the west."
    else:
        night, noon_s = (time_s + _HOUR_S) % DAY_S < 4 * _HOUR_S, 12.5 * _HOUR_S
        where, cure = "from 23:00 to 03:00", "Check the column, and the zone of its times."
    # The time of day is an angle, so its mean is that of directions.
    resultant = np.exp(2j * np.pi * (time_s - noon_s) / DAY_S) @ light
    late_s, shaped = np.angle(resultant) / (2 * np.pi) * DAY_S, np.abs(resultant) > _DAILY_SHAPE
    share = night @ light
    what = "light" if series.is_weather else "energy"

    def at_night(odd: np.ndarray) -> str:
        return (
            f"{source.path}: {share[odd].max():.0%} of the {what} in "
            f"{_labels(series, columns[odd])} comes while the sun is down {where}. {cure}"
        )

    if sun and (odd := (share > 0.7) & (shaped | series.is_weather)).all():
        raise InputError(at_night(odd))
    if (odd := share > 0.02).any():
        source.notes.warn("data", at_night(odd))
    elif sun and series.is_weather and (slight := share > 0.005).any():
        source.notes.info("data", at_night(slight))
    off = ~odd & shaped & (np.abs(late_s) > (_FROM_NOON_S if sun else _FROM_TWELVE_S))
    if off.any() and whole_day:
        middle, noon = (_hour(noon_s + s) for s in (late_s[off][0], 0))
        source.notes.warn(
            "data",
            f"{source.path}: the middle of the day's {what} in {_labels(series, columns[off])} is "
            f"at {middle}{f', and solar noon is at {noon} {where}' if sun else ''}. {cure}",
        )


def _hour(time_s: float) -> str:
    return format_clock(round(time_s % DAY_S / 60) * 60)[:5]
