"""What one interval's readings say about the model's errors: a step of the Kalman filter.

R. E. Kalman, "A new approach to linear filtering and prediction problems", J. Basic Eng. 82, 1960.
The forecast's error is correlated noise in the readings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .errors import Belief, ModelErrors
from .hindcast import Hindcast

_UNMODELLED_PU = 3e-4  # of a reading: what no error in the vector can explain
_UNDERWEIGHT = 2.0  # the model's own doubt counts this many times, as its effect is not linear
_OUTLIER_SIGMAS, _OUTLIER_PU = 5.0, 0.01
_STEP_SIGMAS = 4.0
_USUAL_MISFIT = 2.0  # mean square of the whitened innovation, above which a reading counts less


class Update(NamedTuple):
    """The belief after some readings, and the interval as it looks in their light."""

    belief: Belief
    used: np.ndarray  # for each reading: False if the others contradict it
    surprise_pu: np.ndarray  # each reading less what was expected of it
    v_pu: np.ndarray  # the best estimate of every row's true mean voltage
    lowest_pu: float  # what the corrected model would have bounded the voltages by
    highest_pu: float


def update(
    errors: ModelErrors,
    belief: Belief,
    hindcasts: Sequence[tuple[Hindcast, float]],
    rows: np.ndarray,
    read_pu: np.ndarray,
    error_pu: float,
) -> Update:
    """Take in the readings of one period.

    Parameters
    ----------
    errors, belief
        What may be wrong, and what was believed of it at the readings' time.
    hindcasts
        Of the intervals that the period overlaps, each with its share of the period.
    rows, read_pu
        Where the meters are, and what they read.
    error_pu
        The standard deviation of a reading's own error.
    """

    def expected(mean: np.ndarray) -> np.ndarray:
        return np.sum([w * (h.mean_pu + h.jacobian @ (mean - h.estimate)) for h, w in hindcasts], 0)

    on_meters = hindcasts[0][0].sampler.on_meters(rows)
    jacobian = np.sum([w * h.jacobian[rows] for h, w in hindcasts], 0) + on_meters
    weather = np.hstack([np.sqrt(w) * h.weather for h, w in hindcasts])
    surprise_pu = read_pu - expected(belief.mean)[rows] - on_meters @ belief.mean
    noise = weather[rows] @ weather[rows].T + (error_pu**2 + _UNMODELLED_PU**2) * np.eye(len(rows))

    covariance = belief.covariance
    spread = _UNDERWEIGHT * jacobian @ covariance @ jacobian.T + noise
    used, inverse = _consistent(spread, surprise_pu)
    jacobian, innovation = jacobian[used], surprise_pu[used]

    # A step in the source's voltage, as from a tap upstream, must not be put down to the lines.
    source = errors.places["source"].start
    weighted = inverse @ (pattern := jacobian[:, source])
    if (weighted @ innovation) ** 2 > _STEP_SIGMAS**2 * (weighted @ pattern):
        variance = (weighted @ innovation / (weighted @ pattern)) ** 2
        covariance = covariance.copy()
        covariance[source, source] += variance
        inverse = inverse - np.outer(weighted, weighted) / (1 / variance + weighted @ pattern)

    solved = inverse @ innovation
    trust = 1 / max(innovation @ solved / len(innovation) / _USUAL_MISFIT, 1)
    cross = covariance @ jacobian.T
    mean = errors.possible(belief.mean + trust * cross @ solved)
    covariance = covariance - trust * cross @ inverse @ cross.T
    shifts = [(h, h.jacobian @ (mean - h.estimate)) for h, _ in hindcasts]
    return Update(
        belief=Belief(mean, (covariance + covariance.T) / 2),
        used=used,
        surprise_pu=surprise_pu,
        v_pu=expected(mean) + weather @ (weather[rows[used]].T @ solved),
        lowest_pu=min(float((h.lowest_pu + shift).min()) for h, shift in shifts),
        highest_pu=max(float((h.highest_pu + shift).max()) for h, shift in shifts),
    )


def _consistent(spread: np.ndarray, surprise_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which readings agree with the rest, and the inverse of their covariance.

    The reading that is furthest from what the others and the model predict for it goes first. Fewer
    than half are ever left out, as the model is then the likelier to be wrong.
    """
    factor = linalg.cho_factor(spread, check_finite=False)
    inverse = linalg.cho_solve(factor, np.eye(len(spread)), check_finite=False)
    kept = np.arange(len(spread))
    while 2 * (len(kept) - 1) > len(spread):
        precision = np.diag(inverse)
        miss_pu = np.abs(inverse @ surprise_pu[kept]) / precision
        sigmas = miss_pu * np.sqrt(precision) * (miss_pu > _OUTLIER_PU)
        if sigmas[worst := int(sigmas.argmax())] <= _OUTLIER_SIGMAS:
            break
        rest = np.arange(len(kept)) != worst
        column = inverse[rest, worst]
        inverse = inverse[np.ix_(rest, rest)] - np.outer(column, column) / precision[worst]
        kept = kept[rest]
    return np.isin(np.arange(len(spread)), kept), inverse
