"""Which days verify a design, and how much they show."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr

from ...clock import DAY_S
from ...periods import stretches
from ..hourly.verify import CONFIDENCE
from .limits import Outcome
from .period import Evaluation, Period, day_of
from .rows import DayRow

MIN_DAYS = 4  # fewer say too little of other days, for a margin or to spare one for verifying


def day_count(time_s: np.ndarray) -> int:
    return len(np.unique(day_of(time_s)))


def unseen_instants(period: Period, share: float) -> np.ndarray:
    """Whole days, spread evenly, so that each season is both designed for and verified.

    The design keeps the days on which a switch operates, so it meets every topology.
    """
    day = day_of(period.time_s)
    days, counts = np.unique(day, return_counts=True)
    whole = days[counts * period.scenario.time.step > DAY_S - 1]
    # A switch takes effect at the next instant, which may be on the next day.
    switching = day[np.searchsorted(period.time_s, period.event_times_s - 1e-6)]
    free = np.setdiff1d(whole, switching)
    count = min(round(share * len(whole)), len(free)) if len(whole) >= MIN_DAYS else 0
    return np.isin(day, free[((np.arange(count) + 0.6) * len(free) / max(count, 1)).astype(int)])


def mean_bound(mean: float, count: int) -> float:
    """An upper confidence bound on the mean of `count` independent values between 0 and 1.

    This is the first of Hoeffding's inequalities (1963). At a mean of 0 it is Clopper and
    Pearson's bound, and unlike theirs it holds for shares as well as for counts.
    """
    allowed = -math.log(1 - CONFIDENCE) / count

    def surplus(p: float) -> float:
        return float(rel_entr(mean, p) + rel_entr(1 - mean, 1 - p) - allowed)

    return float(brentq(surplus, mean, 1 - 1e-12)) if surplus(1 - 1e-12) > 0 and mean < 1 else 1.0


def days_to_confirm(mean: float, risk: float) -> int | None:
    """How many days with this mean bring `mean_bound` down to `risk`. None if no number does."""
    if mean >= risk:
        return None
    divergence = float(rel_entr(mean, risk) + rel_entr(1 - mean, 1 - risk))
    return math.ceil(-math.log(1 - CONFIDENCE) / divergence)


def mean_risk(outcomes: Sequence[Outcome]) -> float:
    """The share of time past a voltage limit at the worst place and hour, over all months."""
    shares = [0.0]
    for found in outcomes[:2]:
        for hour in np.unique(found.cells % 24):
            same = found.cells % 24 == hour
            shares.append(found.outside[same].sum(0).max() / found.instants_in_cell[same].sum())
    return float(max(shares))


def worst_days(result: Evaluation, unseen: np.ndarray) -> list[int]:
    """The days in the order of their worst excess over any limit, with the `unseen` first."""
    days, starts = np.unique(day_of(result.time_s), return_index=True)
    worst = np.max([found.worst_by_instant for found in result.outcomes], axis=0)
    return list(days[np.lexsort((-np.maximum.reduceat(worst, starts), ~unseen[starts]))].tolist())


def day_rows(
    period: Period, result: Evaluation, unseen: np.ndarray, independent: bool
) -> Iterator[DayRow]:
    """Unless the verification is `independent`, a second design has seen the `unseen` days."""
    kept = "unseen" if independent else "redesign"
    lowest, highest = result.extreme("undervoltage"), result.extreme("overvoltage")
    outside = np.any([found.worst_by_instant > 0 for found in result.outcomes[:2]], axis=0)
    for day, own in stretches(day_of(result.time_s)):
        yield DayRow(
            day=day,
            date=str(np.datetime64(date) + day) if (date := period.profiles.date) else None,
            role=kept if unseen[own].any() else "design",
            v_min_pu=round(float(np.fmin.reduce(lowest[own])), 6),
            v_max_pu=round(float(np.fmax.reduce(highest[own])), 6),
            violation_fraction=float(outside[own].mean()),
            trips=int(result.trips[own].sum()),
            reactive_kvarh=float(result.reactive_kvar[own].sum() * result.step_h),
            curtailed_kwh=float(result.curtailed_kw[own].sum() * result.step_h),
        )
