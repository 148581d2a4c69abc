"""What the loads and DERs did over each interval, and how well that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..clock import DAY_S
from ..feeder import Feeder
from ..profiles.profile import Profile, Profiles

_MOST_SAMPLES = 30  # in one interval
_LEAST_METERED = 0.5  # of the metered loads' nominal kW, in an interval that is used


class IntervalPowers(NamedTuple):
    """A row per interval.

    Attributes
    ----------
    load, der_kw, scheduled
        Each load's multiplier, each DER's power, and the row of the study's schedule.
    source_pu
        The source's voltage as the scenario gives it. It is not in `scheduled`.
    missing
        Where a metered load has no reading, and has its usual power instead.
    drawn
        For each load, whether this is the power that it drew. Otherwise it is that at its rated
        voltage, as in the model's own shapes.
    """

    load: np.ndarray
    der_kw: np.ndarray
    scheduled: np.ndarray
    source_pu: np.ndarray
    missing: np.ndarray
    drawn: np.ndarray


@dataclass(frozen=True)
class MeteredPowers:
    """A study's profiles as a record of the past. Without `with_pv`, the DERs gave nothing."""

    feeder: Feeder
    profiles: Profiles
    with_pv: bool

    @property
    def metered(self) -> np.ndarray:
        """Whether each load's power is its own, and not a guess."""
        return _own(self.profiles.load)

    @property
    def metered_vars(self) -> np.ndarray:
        kvar = self.profiles.load_kvar
        return self.metered & (np.isfinite(kvar.scale) if kvar else False)

    @property
    def metered_ders(self) -> np.ndarray:
        pv = self.profiles.pv
        return np.zeros(len(pv.column), bool) if pv.metered is None else pv.metered

    def covers(self, middle_s: np.ndarray, step_s: float) -> np.ndarray:
        """Whether enough of the power is known in each interval."""
        weights = np.abs(self.feeder.injections.load_kw) * self.metered
        missing = _missing(self.profiles.load, middle_s, step_s)
        covered = missing @ weights <= (1 - _LEAST_METERED) * weights.sum()
        if self.with_pv:
            kva = self.feeder.ders.kva
            covered &= _missing(self.profiles.pv, middle_s, step_s) @ kva <= kva.sum() / 2
        return covered

    def over(self, middle_s: np.ndarray, step_s: float) -> IntervalPowers:
        """The means over intervals of `step_s` seconds around some study times."""
        profiles, injections, ders = self.profiles, self.feeder.injections, self.feeder.ders
        columns = injections.schedule_columns
        times_s = middle_s + _samples_s(profiles.load, step_s)[:, None]
        missing = _missing(profiles.load, middle_s, step_s)
        load = _mean(profiles.load, times_s)
        scheduled = np.tile(columns.nominal, (len(middle_s), 1))
        if profiles.schedule:
            scheduled = _mean(profiles.schedule, times_s)
        if profiles.load_kvar:  # without a reading, the model's power factor
            unread = missing | _missing(profiles.load_kvar, middle_s, step_s)
            scheduled[:, columns.extra_kvar][unread & self.metered_vars] = 0
        first = columns.source_scale.start
        scale = scheduled[:, first].copy()
        scheduled[:, first : first + len(injections.sources.voltage_names)] /= scale[:, None]

        der_kw = np.zeros((len(middle_s), len(ders)))
        if self.with_pv:
            pv = _mean(profiles.pv, middle_s + _samples_s(profiles.pv, step_s)[:, None])
            der_kw = ders.available_kw(_like_others(pv, _missing(profiles.pv, middle_s, step_s)))
        load = _as_usual(load, missing, (middle_s % DAY_S // 3600).astype(int))
        drawn = self.metered & (profiles.load.metered is not None)
        return IntervalPowers(load, der_kw, scheduled, injections.source_pu * scale, missing, drawn)

    def net_kw(self, powers: IntervalPowers) -> np.ndarray:
        """What each load draws. The DERs of a bus are taken off its last load."""
        loads, net_kw = self.feeder.injections.loads, powers.load * self.feeder.injections.load_kw
        load_at = {load.bus: index for index, load in enumerate(loads)}
        for der, der_kw in zip(self.feeder.ders, powers.der_kw.T, strict=True):
            if der.bus in load_at:
                net_kw[:, load_at[der.bus]] -= der_kw
        return net_kw


def _own(profile: Profile) -> np.ndarray:
    if profile.metered is not None:
        return profile.metered
    # The model's own shapes: one that several elements share is a typical day, and not a meter.
    return np.bincount(profile.column)[profile.column] == 1


def _mean(series: Callable[[np.ndarray], np.ndarray], times_s: np.ndarray) -> np.ndarray:
    """The mean of a series' values at each row of times."""
    return np.asarray(sum(map(series, times_s)) / len(times_s))


def _samples_s(profile: Profile, step_s: float) -> np.ndarray:
    """Where to sample an interval, from its middle. It may begin halfway through a held row."""
    _, row_s, held = profile.rows or (0.0, 60.0, False)
    count = min(max(round(step_s / row_s), 1) * (1 + held), _MOST_SAMPLES * (1 + held))
    return step_s * ((np.arange(count) + 0.5) / count - 0.5)


def _missing(profile: Profile, middle_s: np.ndarray, step_s: float) -> np.ndarray:
    """For each interval and element, whether the file lacks a part of it."""
    start_s, end_s = middle_s - 0.49 * step_s, middle_s + 0.49 * step_s
    missing = np.zeros((len(middle_s), profile.column.max() + 1), bool)
    missing[(start_s < profile.first_s) | (end_s > profile.last_s)] = True
    # A gap between instants reaches from one good reading to the next.
    _, row_s, held = profile.rows or (0.0, 0.0, True)
    margin_s = 0.0 if held else row_s / 2
    for series, gaps in zip(range(missing.shape[1]), profile.series_gaps, strict=False):
        if gaps:
            from_s, to_s = np.array(gaps).T
            latest = np.searchsorted(from_s + margin_s, end_s) - 1
            missing[:, series] |= (latest >= 0) & (to_s[latest] - margin_s > start_s)
    return missing[:, profile.column]


def _like_others(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """In place of what is missing, the mean of the other columns."""
    mean = np.where(missing, 0, values).sum(1) / np.maximum((~missing).sum(1), 1)
    return np.where(missing, mean[:, None], values)


def _as_usual(values: np.ndarray, missing: np.ndarray, hour: np.ndarray) -> np.ndarray:
    """In place of what is missing, the column's mean at that hour, or else that of the others."""
    filled = _like_others(values, missing)
    for rows in (np.flatnonzero(hour == own) for own in np.unique(hour[missing.any(1)])):
        known = ~missing[rows]
        usual = (values[rows] * known).sum(0) / np.maximum(known.sum(0), 1)
        filled[rows] = np.where(~known & known.any(0), usual, filled[rows])
    return filled
