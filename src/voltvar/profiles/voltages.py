"""Measured voltages: of the source, and of the customers' meters."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..feeder import Feeder
from ..inputs.readings import Series
from ..inputs.units import V_PER_UNIT
from ..notes import Notes, listed
from ..scenario import Scenario
from .calendar import StudyClock
from .matching import match_meters
from .profile import Profile
from .source import Source, read_file

_USUAL_PU = (0.85, 1.15)  # for a series as a whole
_POSSIBLE_PU = (0.5, 1.5)  # for one reading
_LOW_VOLTAGE_V = (90, 1000)


@dataclass(frozen=True)
class MeterVoltages:
    """Readings (times by channels) in `unit`, "V" or "pu", with NaN where one is missing.

    `time_s` is the middle of each interval in study time, and `span_s` its length, or 0 for an
    instant. Each channel has a `load`, a meter, and the file's label of its phase or "".
    """

    time_s: np.ndarray
    span_s: np.ndarray
    values: np.ndarray
    unit: str
    load: np.ndarray
    meters: list[str]
    phases: list[str]


def meter_voltages(
    scenario: Scenario, key: str, loads: list[str], clock: StudyClock, notes: Notes
) -> MeterVoltages:
    """The voltages in the file that `key` names, matched to the `loads` as their power is."""
    series = read_file(scenario, key, elements=loads, fill=False)
    notes += series.notes
    source = Source(scenario, key, series, clock, notes, cover=False).placed()
    series, meters = source.series, list(dict.fromkeys(source.series.names))
    owners: dict[str, list[int]] = {}
    for load, own in enumerate(match_meters(source, meters, loads)):
        for meter in own:
            owners.setdefault(meters[meter], []).append(load)
    pairs = [(col, load) for col, name in enumerate(series.names) for load in owners.get(name, ())]
    columns = [col for col, _ in pairs]
    values = series.values[:, columns].astype(float)
    if outages := int((values <= 0).sum()):
        values[values <= 0] = np.nan
        notes.change("data", f"{source.path.name}: {outages:,} reading(s) of 0 count as missing.")
    units = [series.units[col] or _likely_unit(source, col) for col in columns]
    if "pu" in units and len(set(units)) > 1:
        raise InputError(f"{source.path}: its columns mix volts and pu. Give them one unit.")
    span_s = np.zeros(len(series.time_s))
    if series.end_s is not None:
        span_s = np.diff(series.time_s, append=series.end_s)
    return MeterVoltages(
        time_s=series.time_s + span_s / 2,
        span_s=span_s,
        values=values * [V_PER_UNIT.get(unit, 1.0) for unit in units],
        unit="pu" if "pu" in units else "V",
        load=np.array([load for _, load in pairs], np.intp),
        meters=[series.names[col] for col in columns],
        phases=[series.channels[col].part for col in columns],
    )


def _median(series: Series, col: int) -> float:
    values = series.values[:, col]
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def _likely_unit(source: Source, col: int) -> str:
    """At a customer's meter, volts and pu are too far apart to be taken for each other."""
    median = _median(source.series, col)
    for unit, (low, high) in (("pu", _USUAL_PU), ("V", _LOW_VOLTAGE_V)):
        if low <= median <= high:
            source.notes.info(
                "data",
                f"{source.path.name} states no unit, and its size is that of {unit}. Set "
                f"{source.key}_unit if not.",
            )
            return unit
    raise InputError(
        f"{source.path}: nothing states the unit of {source.series.channels[col].label}, which is "
        f"about {median:g}. Set {source.key}_unit, or choose columns with {source.key}_columns."
    )


def source_voltage(source: Source, feeder: Feeder) -> Profile:
    """One series, in pu of the first Vsource's rating."""
    series, sources = source.series, feeder.injections.sources
    columns = list(range(len(series.channels)))
    labels = listed(channel.label for channel in series.channels)
    if (len(columns) > 3 and not source.setting("columns")) or (
        series.metered and len(set(series.names)) > 1
    ):
        raise InputError(
            f"{source.path}: it has {len(columns):,} series of voltage ({labels}). Name the "
            f"source's in {source.key}_columns."
        )
    phase_v = 1e3 * sources.phase_kv(sources.voltage_names[0])
    v_pu = np.column_stack([_per_unit(source, col, phase_v) for col in columns])
    if len(columns) > 1:
        source.notes.info("data", f"The source's voltage is the mean of {labels}, on every phase.")
    run = source.scenario.timeline
    first, last = np.searchsorted(series.time_s, (run.start_s, run.end_s), side="right")
    odd = (v_pu < _POSSIBLE_PU[0]) | (v_pu > _POSSIBLE_PU[1])
    if (inside := np.argwhere(odd[(first := max(first - 1, 0)) : last + 1])).size and source.cover:
        row, col = first + inside[0, 0], inside[0, 1]
        raise InputError(
            f"{source.path}: {series.channels[col].label} is {v_pu[row, col]:.3g} pu at "
            f"{source.clock.spell(series.time_s[row])}, which is an outage or a bad reading. Make "
            "it blank, or move the run."
        )
    mean = v_pu.mean(axis=1, keepdims=True)
    if (bad := odd.any(axis=1)).any() and not bad.all():
        mean[bad, 0] = np.interp(series.time_s[bad], series.time_s[~bad], mean[~bad, 0])
        source.notes.change(
            "data",
            f"{source.path.name}: {int(bad.sum()):,} outage(s) or bad reading(s) outside the run "
            "are interpolated.",
        )
    profile = source.profile(mean.__getitem__, np.zeros(1, np.intp), np.ones(1), columns)
    return replace(profile, series_gaps=[profile.gaps])


def _per_unit(source: Source, col: int, phase_v: float) -> np.ndarray:
    """Of the bases that the unit allows, the one that puts the series near 1 pu."""
    series, stated_v = source.series, source.setting("base_v")
    unit, label, median = series.units[col], series.channels[col].label, _median(series, col)
    bases_v = {"to neutral": phase_v, "between lines": phase_v * 3**0.5}
    bases_v = {f"on {stated_v:g} V": stated_v} if stated_v else bases_v
    bases = {
        f"{name} {how}": base_v / factor
        for name, factor in V_PER_UNIT.items()
        for how, base_v in bases_v.items()
        if unit in (name, None)
    }
    bases |= {"pu": 1.0} if unit in ("pu", None) else {}
    fits = {
        how: base for how, base in bases.items() if _USUAL_PU[0] <= median / base <= _USUAL_PU[1]
    }
    if len(fits) != 1:
        cure = f"Set {source.key}_unit" + f", or {source.key}_base_v to the volts of 1 pu" * (
            not fits
        )
        raise InputError(
            f"{source.path}: {label} is about {median:g} {unit or 'with no unit'}, and the source "
            f"is rated {phase_v * 3**0.5:,.0f} V between lines. That fits "
            f"{listed(fits) or 'no reading of it'}. {cure}."
        )
    ((how, base),) = fits.items()
    if unit != "pu":
        source.notes.info(
            "data", f"{source.path.name}: {label} is read in {how}, about {median / base:.3f} pu."
        )
    return series.values[:, col] / base
