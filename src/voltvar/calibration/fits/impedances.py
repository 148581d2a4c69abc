"""The impedances that readings can identify, by Bayesian least squares on a linearised feeder.

Each unknown is the logarithm of a factor on one section's impedance. The prior has a part that all
lines share, and a part for each section whose width is learnt from the readings. That part has
heavy tails, so that one badly wrong line is not smeared over its neighbours. Only the variation of
the voltages counts: their steady part is left to `offsets`.

References
----------
M. Vanin, F. Geth, R. D'hulst and D. Van Hertem, "Combined unbalanced distribution system state and
line impedance matrix estimation", International Journal of Electrical Power and Energy Systems 151,
2023, for lengths as the unknowns, and on judging them by the voltages of unseen days.

M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", Journal of Machine
Learning Research 1, 2001, for learning the prior's widths.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .noise import NoiseModel


class Unknown(IntEnum):
    """The last three are fitted only so that they do not pass for an impedance."""

    LINE = 0
    TRANSFORMER = 1
    SERVICE = 2  # a drop between a bus and its meter that the model lacks
    POWER_FACTOR = 3  # kvar per kW, of all loads whose vars are not metered
    UNMETERED = 4  # the size of all loads without a meter


# The standard deviation of each kind before any reading. That of LINE is of lengths within 30 %.
_WIDTHS = np.array([0.17, 0.1, 0.17, 0.2, 0.5])
COMMON_WIDTH = 0.15
_LEARNT = (Unknown.LINE, Unknown.TRANSFORMER, Unknown.SERVICE)
# How many well-measured sections those widths count for: in the fit, and in what is left uncertain.
_PRIOR_COUNT, _DOUBT_COUNT = 3, 20
_TAILS = 4  # the degrees of freedom of Student's t
_LEAST_GAIN = 0.2  # the share of its prior variance that readings must take from an unknown
_LEAST_EVIDENCE = 3.0  # the logarithm of the Bayes factor, for changing any impedance at all
_METHOD_ERROR = 0.02  # of the linearisation, and of solving means in place of instants
_LEAST_CHANGE, LARGEST_CHANGE = 0.01, np.log(5)


@dataclass(frozen=True)
class FactoredJacobian:
    """The Jacobian. Unknown i adds `times[:, f] x meters[:, f]` for each f of which it is `owner`.

    It would be too large as one array. `steady` has a column for each unknown's mean effect, which
    is not in `times`.
    """

    times: np.ndarray
    meters: np.ndarray
    owner: np.ndarray
    steady: np.ndarray

    @classmethod
    def of(
        cls, factors: Iterable[tuple[np.ndarray, np.ndarray]], least_pu: float
    ) -> "FactoredJacobian":
        """From each unknown's factors by interval and by meter, cut to their leading components.

        A component whose norm over all readings is under `least_pu` is left out.
        """
        times, meters, steady = [], [], []
        for by_time, by_meter in factors:
            mean = by_time.mean(0)
            basis, mixing = np.linalg.qr(by_time - mean)
            left, sizes, right = np.linalg.svd(by_meter @ mixing.T, full_matrices=False)
            kept = sizes > max(least_pu, 0.01 * sizes[0])
            times.append(basis @ right[kept].T)
            meters.append(left[:, kept] * sizes[kept])
            steady.append(by_meter @ mean)
        owner = np.repeat(np.arange(len(times)), [part.shape[1] for part in times])
        return cls(np.hstack(times), np.hstack(meters), owner, np.column_stack(steady))

    @cached_property
    def summing(self) -> sparse.csr_array:
        """Adds up each unknown's components."""
        entries = np.ones(len(self.owner)), (self.owner, np.arange(len(self.owner)))
        return sparse.csr_array(entries, (self.steady.shape[1], len(self.owner)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """What these values of the unknowns add to each reading."""
        return (self.times * values[self.owner]) @ self.meters.T + self.steady @ values

    def information(self, precision: np.ndarray) -> np.ndarray:
        """Fisher's matrix, for a `precision` between the meters that holds in every interval."""
        products = self.meters.T @ precision @ self.meters
        products *= self.times.T @ self.times
        return self.summing @ (self.summing @ products).T

    def gradient(self, weighted: np.ndarray) -> np.ndarray:
        return self.summing @ ((weighted @ self.meters) * self.times).sum(0)


@dataclass(frozen=True)
class ImpedanceFit:
    """Each array has an entry for each unknown.

    Attributes
    ----------
    chosen
        The values to use: zero where the readings give no reason for a change.
    mean, deviation
        The posterior.
    identified
        Whether the readings say something of this one by itself.
    free
        Whether it is changed by itself. One more entry, at the end, is for the common part.
    active, covariance
        The unknowns that move any meter, and their posterior covariance.
    common, common_deviation
        The posterior of the part that all lines share.
    line_width
        The standard deviation of a single line's error in the model as it was given.
    """

    chosen: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    identified: np.ndarray
    free: np.ndarray
    active: np.ndarray
    covariance: np.ndarray
    common: float
    common_deviation: float
    line_width: float

    def mean_square_error(self, weights: np.ndarray) -> np.ndarray:
        """Of each row of `weights` times the chosen values."""
        own = weights[:, self.active]
        return (weights @ (self.mean - self.chosen)) ** 2 + ((own @ self.covariance) * own).sum(1)


def fit_impedances(
    effects: FactoredJacobian,
    residuals: np.ndarray,
    noise: NoiseModel,
    *,
    now: np.ndarray,
    kinds: np.ndarray,
    shares: np.ndarray,
    allowed: bool = True,
    free: np.ndarray | None = None,
) -> ImpedanceFit:
    """One Gauss-Newton step.

    Parameters
    ----------
    effects, residuals, noise
        The Jacobian, the readings less the model in pu, and their noise, all at the values `now`.
    kinds
        Each one's `Unknown`.
    shares
        Its prior variance over that of its kind. Errors of lines in series partly cancel.
    allowed
        Whether impedances may be changed at all.
    free
        Which to change, as an earlier fit chose. By default those that differ beyond their doubt.
    """
    varying = residuals - noise.offsets(residuals)
    redundancy, active = noise.redundancy(varying), np.unique(effects.owner)
    information = effects.information(noise.mean_precision())[np.ix_(active, active)] / redundancy
    gradient = effects.gradient(noise.weights * noise.own(varying))[active] / redundancy
    gradient += information @ now[active]

    # The common part is one more unknown, at the end.
    lines = (kinds[active] == Unknown.LINE).astype(float)
    spread = sparse.hstack([sparse.eye_array(len(active)), lines[:, None]]).tocsr()
    information, gradient = spread.T @ (spread.T @ information).T, spread.T @ gradient
    prior, widths = _learn_prior(information, gradient, kinds[active], shares[active])
    mean, covariance, evidence = _posterior(information, gradient, prior)
    variance = np.diag(covariance)

    informed = variance < (1 - _LEAST_GAIN) * prior
    fitted_only = np.r_[kinds[active] >= Unknown.SERVICE, False]
    places = np.r_[active, len(kinds)]
    if free is None:
        differing = informed & (np.abs(mean) > np.maximum(np.sqrt(variance), _LEAST_CHANGE))
        differing[-1] &= mean[-1] ** 2 > 9 * variance[-1]  # it changes every line
        evidence -= _only(fitted_only, information, gradient, prior)[1]
        free = np.zeros(len(kinds) + 1, bool)
        free[places] = differing & allowed & (evidence > _LEAST_EVIDENCE)
    values = _only(free[places] | fitted_only, information, gradient, prior)[0]

    def everywhere(own: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        full = np.zeros(len(kinds), own.dtype) + elsewhere
        full[active] = own
        return full

    is_line, joint = kinds == Unknown.LINE, spread @ (spread @ covariance).T
    joint[np.diag_indices_from(joint)] += _METHOD_ERROR**2 * (kinds[active] < Unknown.SERVICE)
    # A few sections may be right by chance, so the others' errors are taken to narrow more slowly.
    unknown = lines * variance[:-1] / prior[:-1]
    measured, learnt = (lines - unknown).sum(), widths[Unknown.LINE] ** 2
    doubted = max(_WIDTHS[Unknown.LINE] ** 2 - learnt, 0) * _DOUBT_COUNT / (_DOUBT_COUNT + measured)
    # The prior draws an estimate towards zero by the share `unknown` of its true value.
    joint[np.diag_indices_from(joint)] += doubted * shares[active] * unknown**2
    widths[Unknown.LINE] = np.sqrt(learnt + doubted)
    unmoved = widths[kinds] ** 2 * shares + is_line * variance[-1]
    chosen = everywhere(spread @ values, is_line * values[-1])
    return ImpedanceFit(
        chosen=np.where(
            kinds < Unknown.SERVICE, chosen.clip(-LARGEST_CHANGE, LARGEST_CHANGE), chosen
        ),
        mean=everywhere(spread @ mean, is_line * mean[-1]),
        deviation=np.sqrt(everywhere(np.diag(joint), unmoved)),
        identified=everywhere(informed[:-1], False),
        free=free,
        active=active,
        covariance=joint,
        common=float(mean[-1]),
        common_deviation=float(np.sqrt(variance[-1])),
        line_width=float(widths[Unknown.LINE]),
    )


def _posterior(
    information: np.ndarray, gradient: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean, the covariance, and the log evidence against all being zero."""
    scale = np.outer(np.sqrt(prior), np.sqrt(prior))
    factor = linalg.cholesky(information * scale + np.eye(len(prior)), lower=True)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    covariance = (lower + np.tril(lower, -1).T) * scale
    mean = covariance @ gradient
    return mean, covariance, float(gradient @ mean / 2 - np.log(np.diag(factor)).sum())


def _only(
    free: np.ndarray, information: np.ndarray, gradient: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, float]:
    """The mean and the log evidence, if all but some unknowns are held at zero."""
    values, evidence = np.zeros(len(free)), 0.0
    if free.any():
        block = information[np.ix_(free, free)]
        values[free], _, evidence = _posterior(block, gradient[free], prior[free])
    return values, evidence


def _learn_prior(
    information: np.ndarray, gradient: np.ndarray, kinds: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's prior variance with the common part's at the end, and each kind's width."""
    widths = _WIDTHS.copy()
    prior = np.r_[widths[kinds] ** 2 * shares, COMMON_WIDTH**2]
    for _ in range(5):
        mean, covariance, _ = _posterior(information, gradient, prior)
        variance = np.diag(covariance)
        for kind in _LEARNT:
            own = np.flatnonzero(kinds == kind)
            measured = (1 - variance[own] / prior[own]).sum()
            squares = widths[kind] ** 2 * (mean[own] ** 2 / prior[own]).sum()
            squares += _PRIOR_COUNT * _WIDTHS[kind] ** 2
            widths[kind] = np.sqrt(squares / (measured + _PRIOR_COUNT))
            usual = widths[kind] ** 2 * shares[own]
            # The part of its variance that readings have not taken follows the new width.
            square = mean[own] ** 2 + usual * variance[own] / prior[own]
            prior[own] = (_TAILS * usual + square) / (_TAILS + 1)
    return prior, widths
