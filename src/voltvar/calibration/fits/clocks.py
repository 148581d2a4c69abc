"""Whether the voltages are on the same clock as the powers.

The steps of the voltages from one interval to the next are correlated with the model's, at every
lag. Steps, because a slow drift would match at any lag.

References
----------
C. H. Knapp and G. C. Carter, "The generalized correlation method for estimation of time delay",
IEEE Transactions on Acoustics, Speech, and Signal Processing 24(4), 1976.

A. J. Viterbi, "Error bounds for convolutional codes and an asymptotically optimum decoding
algorithm", IEEE Transactions on Information Theory 13(2), 1967, for a lag that changes.
"""

from typing import NamedTuple

import numpy as np

# In log likelihood: what it takes to believe in any lag, and in a change of lag between two days.
_LAG_COST, _CHANGE_COST = 10.0, 20.0
_INDEPENDENT_METERS = 4  # neighbours move together, so more meters are little more evidence


class ClockFit(NamedTuple):
    """How the voltages follow the powers.

    Attributes
    ----------
    half_steps
        What to add to the voltages' times on each day, in half intervals.
    follows
        Whether the voltages follow the model's at those lags, beyond chance, and better than they
        follow its opposite.
    signal
        The size of the model's steps over that of the readings'.
    """

    half_steps: np.ndarray
    follows: bool
    signal: float


def _steps(v_pu: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and where they are known. An unknown one is zero, and a huge one is cut down."""
    steps = v_pu[stride:] - v_pu[:-stride]
    known = np.isfinite(steps)
    largest = 3 * np.quantile(np.abs(steps[known]), 0.98) if known.any() else 0.0
    return np.where(known, steps, 0).clip(-largest, largest), known


def _less_shared(steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    return known * (steps - steps.sum(1, keepdims=True) / np.maximum(known.sum(1), 1)[:, None])


def _log_likelihood(products: np.ndarray, squares: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Of a positive correlation against none."""
    explained = np.maximum(products, 0) ** 2 / np.maximum(squares, 1e-300)
    return -count / 2 * np.log1p(-np.minimum(explained, 0.999))


def feeder_lags(
    measured_pu: np.ndarray,
    modelled_pu: np.ndarray,
    own_kw: np.ndarray,
    day: np.ndarray,
    *,
    free_half_step: bool,
) -> ClockFit:
    """The lag of all meters together, which may change from one day to the next.

    Parameters
    ----------
    measured_pu
        A row per interval and a column per meter, with NaN for what is missing.
    modelled_pu
        The same at every half interval, reaching equally far beyond both ends.
    own_kw
        What each meter's own load draws then. It tells even if the model's phases are wrong.
    day
        The day of each interval, counted from 0.
    free_half_step
        Whether the stamps may as well be an interval's start or end as its middle.
    """
    measured, known = _steps(measured_pu)
    measured, modelled = _less_shared(measured, known), _less_shared(*_steps(modelled_pu, 2))
    reach = (len(modelled_pu) - 2 * len(measured_pu) + 1) // 2
    lags, meters = np.arange(-reach, reach + 1), np.maximum(known.sum(1) - 1, 0)

    def daily(values: np.ndarray) -> np.ndarray:
        return np.bincount(day[1:], values, day.max() + 1)

    own_squares = daily((measured**2).sum(1))
    gains, against = np.zeros((day.max() + 1, len(lags))), np.zeros(len(lags))
    for expected, count in (
        (modelled, daily(np.minimum(meters, _INDEPENDENT_METERS))),
        (_less_shared(*_steps(-own_kw, 2)), daily(meters)),
    ):
        for index in range(len(lags)):
            then = expected[index::2][: len(measured)] * known
            squares = own_squares * daily((then**2).sum(1))
            products = daily((then * measured).sum(1))
            gains[:, index] += _log_likelihood(products, squares, count)
            against[index] += _log_likelihood(-products, squares, count).sum()
    # Of equal lags, as when every day is alike, the shortest wins.
    costs = _LAG_COST * (np.abs(lags) > free_half_step) + 0.01 * np.abs(lags)
    path = _best_path(gains, costs)
    # Chance alone gives a half to each day, and a little more at the best lag.
    gain, chance = gains[np.arange(len(path)), path].sum(), 1.5 * (daily(meters) > 0).sum()
    follows = gain > max(_LAG_COST + chance, against.max())
    signal = np.sqrt((modelled**2).mean() * known.sum() / max((measured**2).sum(), 1e-300))
    return ClockFit(lags[path] * follows, bool(follows), float(signal))


def _best_path(gains: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The column for each row that gains the most in all."""
    total, origins = gains[0] - costs, []
    for row in gains[1:]:
        changed = total.max() - _CHANGE_COST - costs
        origins.append(np.where(total >= changed, np.arange(len(costs)), total.argmax()))
        total = np.maximum(total, changed) + row
    path = [int(total.argmax())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return np.array(path[::-1])


def shifted(values: np.ndarray, rows: int) -> np.ndarray:
    """Later by some rows, with NaN where nothing is left."""
    moved = np.roll(values, rows, axis=0)
    moved[slice(rows) if rows >= 0 else slice(rows, None)] = np.nan
    return moved


def meter_lags(measured_pu: np.ndarray, modelled_pu: np.ndarray, reach: int) -> np.ndarray:
    """How many intervals later each meter's readings belong than the other meters'.

    Both arrays have a row per interval and a column per meter, with NaN for what is missing.
    """
    difference = measured_pu - modelled_pu
    read = np.isfinite(difference)
    difference -= np.where(read, difference, 0).sum(0) / np.maximum(read.sum(0), 1)
    shared, enough = np.full(len(read), np.nan), read.sum(1) >= 3
    shared[enough] = np.nanmedian(difference[enough], axis=1)
    expected, expected_known = _steps(modelled_pu + shared[:, None])
    measured, known = _steps(measured_pu)
    lags = np.array(sorted(range(-reach, reach + 1), key=abs))
    gains = np.zeros((len(lags), measured.shape[1]))
    for index, lag in enumerate(lags):
        both = np.roll(known, lag, axis=0) & expected_known
        one, other = np.roll(measured, lag, axis=0) * both, expected * both
        squares = (one**2).sum(0) * (other**2).sum(0)
        # A wrong phase can make it negative at no lag, and so positive at the next.
        products = (one * other).sum(0) if lag else np.abs((one * other).sum(0))
        gains[index] = _log_likelihood(products, squares, both.sum(0))
    # At its lag, a meter must follow about as well as the others do at none.
    least = np.maximum(3 * gains[0] + 2 * _LAG_COST, np.median(gains[0]) / 3)
    return np.where(gains.max(0) > least, lags[gains.argmax(0)], 0)
