"""Which days verify a design, and how much they prove."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr

from ...clock import DAY_S
from ...optimizer.hourly.verify import CONFIDENCE
from .survey import Period, PeriodSurvey
from .tuner import Goal

MIN_DAYS = 4  # fewer say too little of other days, for a margin or to spare one for verifying


def day_of(time_s: np.ndarray) -> np.ndarray:
    return (time_s // DAY_S).astype(int)


def unseen_instants(period: Period, share: float) -> np.ndarray:
    """Whole days, spread evenly, so that each season is both designed for and verified.

    The design keeps the days on which a switch operates, so it meets every topology.
    """
    day = day_of(period.time_s)
    days, counts = np.unique(day, return_counts=True)
    whole = days[counts * period.study.scenario.time.step > DAY_S - 1]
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


def days_needed(epsilon: float) -> int:
    """How many days without a violation confirm a risk."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - epsilon))


def _worst_hour_of_day(survey: PeriodSurvey) -> float:
    """The share of time outside a voltage limit at the worst place and hour, over all months."""
    shares = [0.0]
    for found in survey.outcomes[:2]:
        for hour in np.unique(found.cells % 24):
            same = found.cells % 24 == hour
            shares.append(found.outside[same].sum(0).max() / found.instants_in_cell[same].sum())
    return float(max(shares))


def verification(
    goal: Goal, unseen: PeriodSurvey | None, all_days: int, epsilon: float
) -> dict[str, Any]:
    """The summary's account of a survey of the unseen days, if there are any."""
    count = 0 if unseen is None else len(np.unique(day_of(unseen.time_s)))
    bound = None if unseen is None else mean_bound(_worst_hour_of_day(unseen), count)
    return {
        "design_days": all_days - count,
        "unseen_days": count,
        "independent": unseen is not None,
        "holds": unseen and not goal.failure_pu(unseen),
        "worst_hour_violation_fraction": unseen and unseen.worst_hour_violation_fraction,
        "trips": unseen and int(unseen.trips.sum()),
        "risk_bound": bound,
        "confidence": CONFIDENCE,
        "confirmed": bound is not None and bound <= epsilon,
        "days_needed": days_needed(epsilon),
    }


def day_rows(period: Period, survey: PeriodSurvey, unseen: np.ndarray) -> list[dict[str, Any]]:
    """The rows of days.csv, with the worst excess over any limit as `excess_pu`."""
    day, date, rows = day_of(survey.time_s), period.study.profiles.date, []
    lowest, highest = survey.extreme("undervoltage"), survey.extreme("overvoltage")
    worst = np.array([found.worst_by_instant for found in survey.outcomes])
    for number in np.unique(day).tolist():
        own = day == number
        rows.append(
            {
                "day": number,
                "date": date and str(np.datetime64(date) + number),
                "role": "unseen" if unseen[own].any() else "design",
                "v_min_pu": round(float(np.fmin.reduce(lowest[own])), 6),
                "v_max_pu": round(float(np.fmax.reduce(highest[own])), 6),
                "violation_fraction": float((worst[:2, own] > 0).any(0).mean()),
                "trips": int(survey.trips[own].sum()),
                "reactive_kvarh": float(survey.reactive_kvar[own].sum() * survey.step_h),
                "curtailed_kwh": float(survey.curtailed_kw[own].sum() * survey.step_h),
                "excess_pu": float(worst[:, own].max()),
            }
        )
    return rows
