"""The steady differences between meters and model: the source's level, wrong taps, and bias.

Nothing but their sizes tells these apart. What most meters share is the source's. What the meters
behind one transformer share is its tap, if it is about a whole step. The rest is each meter's own.

References
----------
P. W. Holland and R. E. Welsch, "Robust regression using iteratively reweighted least-squares",
Communications in Statistics A6(9), 1977.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LEAST_SCATTER_PU = 5e-4
_LEAST_BIAS_PU = 0.005  # a meter of class 0.5 may be off by this much
_LEAST_TAP, _LEAST_LONE_TAP = 0.008, 0.015
_MEASURED_SOURCE_PU = 0.003  # how far a measured source may be off


class TapRange(NamedTuple):
    """A winding's tap in the model, its step and its limits, all as ratios."""

    tap: float
    step: float
    lowest: float
    highest: float


class TapEstimate(NamedTuple):
    """`tap` is the one to use, and `estimate` what the meters say: NaN if they cannot."""

    tap: float
    estimate: float
    deviation: float
    meters: int


@dataclass(frozen=True)
class SteadyFit:
    """How the offsets divide.

    Attributes
    ----------
    shared, covariance
        The steady part of each pattern, of which the source is the first.
    own_pu, scatter_pu
        What is left at each meter, and its usual size.
    """

    shared: np.ndarray
    covariance: np.ndarray
    own_pu: np.ndarray
    scatter_pu: float

    @property
    def biased(self) -> np.ndarray:
        return np.abs(self.own_pu) > max(4 * self.scatter_pu, _LEAST_BIAS_PU)


def fit_steady(offsets_pu: np.ndarray, patterns: np.ndarray, variances: np.ndarray) -> SteadyFit:
    """Fit the patterns to most meters. `variances` are their prior ones.

    Cauchy's weights narrow step by step, so that the fit ends on the largest group that agrees.
    """
    precision = np.diag(1 / variances)
    weights, scatter_pu = np.ones(len(offsets_pu)), 0.02
    for reach_pu in np.geomspace(0.02, _LEAST_SCATTER_PU, 20):
        weighted = patterns.T * weights / max(scatter_pu, reach_pu) ** 2
        covariance = np.linalg.inv(weighted @ patterns + precision)
        shared = covariance @ (weighted @ offsets_pu)
        own_pu = offsets_pu - patterns @ shared
        freedom = max(1 - np.trace(covariance @ weighted @ patterns) / len(own_pu), 0.1)
        scatter_pu = max(1.48 * np.median(np.abs(own_pu)) / np.sqrt(freedom), _LEAST_SCATTER_PU)
        weights = 1 / (1 + (own_pu / (2.4 * max(scatter_pu, reach_pu))) ** 2)
    return SteadyFit(shared, covariance, own_pu, float(scatter_pu))


def find_taps(
    steady: SteadyFit,
    responses: np.ndarray,
    ranges: Sequence[TapRange],
    *,
    customers: np.ndarray,
    source_error_pu: float | None = None,
) -> list[TapEstimate]:
    """Each transformer's tap.

    Parameters
    ----------
    steady
        The offsets against the model with its own taps.
    responses
        A column for each transformer: pu at each meter, per logarithm of its tap.
    customers
        A number for each meter, which the channels of one customer share.
    source_error_pu
        Where the source is measured, how much higher the meters put it. Only then can a
        transformer that feeds them all be told from it.
    """
    own_pu, beyond = steady.own_pu.copy(), np.abs(responses) > 0.4
    found = [TapEstimate(one.tap, np.nan, np.nan, 0) for one in ranges]
    for index in np.argsort(-beyond.sum(0), kind="stable"):
        behind, limits = beyond[:, index], ranges[index]
        count, response = len(set(customers[behind])), responses[behind, index]
        found[index] = found[index]._replace(meters=count)
        if not count or (behind.all() and source_error_pu is None):
            continue
        changes = own_pu[behind] / response
        deviation = 1.25 * steady.scatter_pu / np.sqrt(count)
        if behind.all():
            changes, deviation = changes + source_error_pu / response, _MEASURED_SOURCE_PU
        tap = _likeliest(changes, deviation, count, limits)
        found[index] = TapEstimate(tap, limits.tap * np.exp(np.median(changes)), deviation, count)
        if not behind.all():
            own_pu -= responses[:, index] * np.log(tap / limits.tap)
        elif tap != limits.tap:
            source_error_pu = None
    return found


def _likeliest(changes: np.ndarray, deviation: float, customers: int, limits: TapRange) -> float:
    change = float(np.median(changes))
    least = max(4 * deviation, _LEAST_TAP if customers > 1 else _LEAST_LONE_TAP)
    if abs(change) < least or np.mean(np.abs(changes - change) < abs(change) / 2) < 0.7:
        return limits.tap
    estimate = limits.tap * np.exp(change)
    nearest = 1 + limits.step * round((estimate - 1) / limits.step)
    if abs(nearest - estimate) > 3 * deviation + 0.002:
        # Between two steps. Several meters are not all wrong alike, but one may be.
        nearest = round(estimate, 3) if customers > 1 else limits.tap
    inside = limits.lowest - 1e-9 <= nearest <= limits.highest + 1e-9
    return round(float(nearest), 6) if inside and abs(nearest - limits.tap) > 1e-6 else limits.tap
