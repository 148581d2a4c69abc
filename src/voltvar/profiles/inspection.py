"""How a file is read, and what it holds, with no feeder to put it on."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..clock import DAY_S
from ..inputs.readings import ColumnUse, Series, merge_spans
from ..inputs.times.zones import Times, UtcNote
from ..inputs.units import KW_PER_UNIT, V_PER_UNIT
from ..notes import Notes
from ..scenario import Scenario
from .build import site_of
from .calendar import name_offset, study_clock
from .physics import check_daylight, check_load
from .solar import Sun
from .source import Source, read_file

SLOTS = 48  # of the average day


@dataclass(frozen=True)
class Inspection:
    """How a file is read. `print` gives the text of `voltvar inspect`.

    Attributes
    ----------
    path, use, reader
        The file; what it is read as, "load", "pv" or "voltage"; and by which reader. That is
        "table" where the headers or a declaration decide.
    columns
        The `name`, `role` and `unit` of each column, and of each label of rows.
    series
        The names of the series that it gives.
    zone
        The clock of its times, in words.
    start, end
        Its first and its last time, on that clock.
    interval_s, held
        The usual time between readings in seconds, and whether each holds through its interval.
    gaps
        The start and the end of each stretch in which some series has no values.
    unit
        That of `average_day`: "kW", "W/m2", "V", "pu", or None if the file states none.
    daily_energy
        For each day that has readings, the sum of all series in kWh, or the light in kWh/m2. It is
        empty for any other unit.
    average_day
        The mean in each half hour from midnight, or NaN. Power is the sum of all series.
    declaration
        The table that makes a scenario read the file in this way, if it is a table.
    notes, warnings
        Sentences on what was assumed, and on what is in doubt.
    """

    path: Path
    use: str
    reader: str
    columns: list[ColumnUse]
    series: list[str]
    zone: str
    start: str
    end: str
    interval_s: float
    held: bool
    gaps: list[tuple[str, str]]
    unit: str | None
    daily_energy: dict[str, float]
    average_day: list[float]
    declaration: str | None
    notes: list[str]
    warnings: list[str]


def inspect_file(scenario: Scenario, key: str) -> Inspection:
    """Read the file that `key` names as a study would, and check it against physics."""
    series, notes = read_file(scenario, key), Notes()
    place = site_of(scenario, series, notes)
    clock = study_clock(scenario, [series], place, notes)
    notes += [n for n in series.notes if not (clock.utc_offset_s and isinstance(n, UtcNote))]
    source = Source(scenario, key, series, clock, notes, cover=False)
    use = "voltage" if source.kind == "source" else source.kind
    if use == "pv":
        check_daylight(
            source.placed(), Sun(place, clock.midnight_s) if place and clock.date else None
        )
    elif use == "load":
        check_load(source)
    columns = series.columns_of(series.quantities[0])
    columns = [c for c in columns if series.names[c].lower() == use] or columns
    unit, factors = _common_unit(series, columns)
    if unit is None and source.setting("unit") != "peak":
        notes.warn("data", f"{source.path.name}: nothing states its unit. Set {key}_unit.")
    times = Times(series.time_s, [], series.first_day, zone=series.zone, typical=series.typical)
    wall_s, length_s = _wall_times_s(series)
    total, present = _total(series, columns, factors)
    if use == "voltage" or series.is_weather:
        total = total / np.maximum(present, 1)
    length_s = length_s * (present > 0)
    gaps = merge_spans([gap for col in columns for gap in source.gaps_of([col])])
    return Inspection(
        path=source.path,
        use=use,
        reader=series.reader,
        columns=series.columns,
        series=list(dict.fromkeys(series.names[col] for col in columns)),
        zone=_zone(series),
        start=times.spell(series.time_s[0]),
        end=times.spell(series.end_s or series.time_s[-1]),
        interval_s=series.step_s,
        held=series.end_s is not None,
        gaps=[(times.spell(start_s), times.spell(end_s)) for start_s, end_s in gaps],
        unit=unit,
        daily_energy=_daily_energy(series, unit, wall_s, total * length_s / 3600, length_s),
        average_day=_average_day(wall_s, length_s, total),
        declaration=series.layout.as_toml(key) if series.layout else None,
        notes=notes.texts(),
        warnings=notes.texts(warnings=True),
    )


def _common_unit(series: Series, columns: list[int]) -> tuple[str | None, list[float]]:
    units = [series.units[col] or "" for col in columns]
    for unit, factors in (("kW", KW_PER_UNIT), ("V", V_PER_UNIT), ("pu", {"pu": 1.0})):
        if set(units) <= factors.keys():
            return unit, [factors[own] for own in units]
    return "W/m2" if series.is_weather else None, [1.0] * len(columns)


def _wall_times_s(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """When each row's stretch of time starts on the file's clock, and how long it is."""
    time_s, zone = series.time_s, series.zone
    if series.end_s is None:  # an instant stands for the time up to halfway to its neighbours
        halves_s = np.minimum(np.diff(time_s), 1.5 * series.step_s) / 2
        before_s, after_s = np.r_[series.step_s / 2, halves_s], np.r_[halves_s, series.step_s / 2]
        time_s, length_s = time_s - before_s, before_s + after_s
    else:
        length_s = np.diff(time_s, append=series.end_s)
    if zone and zone.changes:
        at_s, offsets_s = np.array([(-np.inf, zone.offset_s), *zone.changes]).T
        time_s = time_s + offsets_s[np.searchsorted(at_s, time_s, "right") - 1] - zone.offset_s
    return time_s, length_s


def _total(
    series: Series, columns: list[int], factors: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the columns outside their gaps, and how many those are at each time."""
    total, present = np.zeros(len(series.time_s)), np.zeros(len(series.time_s))
    for col, factor in zip(columns, factors, strict=True):
        known = series.measured(col)
        total += np.where(known, series.values[:, col] * factor, 0)
        present += known
    return total, present


def _daily_energy(
    series: Series, unit: str | None, wall_s: np.ndarray, energy: np.ndarray, length_s: np.ndarray
) -> dict[str, float]:
    if unit not in ("kW", "W/m2"):
        return {}
    middle_s = (wall_s + np.minimum(length_s, DAY_S) / 2)[length_s > 0]
    days, day = np.unique(middle_s // DAY_S, return_inverse=True)
    sums = np.bincount(day, energy[length_s > 0]) / (1000 if unit == "W/m2" else 1)

    def name(number: int) -> str:
        if series.first_day is None:
            return f"day {number + 1}"
        date = series.first_day + datetime.timedelta(number)
        return f"{date:%d %B}" if series.typical else date.isoformat()

    return dict(zip(map(name, days.astype(int).tolist()), sums.tolist(), strict=True))


def _average_day(wall_s: np.ndarray, length_s: np.ndarray, total: np.ndarray) -> list[float]:
    """Each row counts in a half hour for as long as it lies in it."""
    slot_s, means = DAY_S / SLOTS, []

    def time_in(slot: int, until_s: np.ndarray) -> np.ndarray:
        days, into_day_s = np.divmod(until_s, DAY_S)
        return days * slot_s + np.clip(into_day_s - slot * slot_s, 0, slot_s)

    for slot in range(SLOTS):
        weights = time_in(slot, wall_s + length_s) - time_in(slot, wall_s)
        means.append(float(weights @ total / weights.sum()) if weights.sum() > 1e-6 else np.nan)
    return means


def _zone(series: Series) -> str:
    if series.first_day is None:
        return "none, as it has no dates"
    if series.zone is None:
        return "not stated"
    offsets_s = dict.fromkeys([series.zone.offset_s, *(own for _, own in series.zone.changes)])
    return " and ".join(map(name_offset, offsets_s))
