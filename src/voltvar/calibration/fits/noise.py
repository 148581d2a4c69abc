"""What is left between readings and a model: each meter's own noise, and what meters share.

In each interval the residuals are `patterns @ shared + noise`. A pattern is how all meters respond
to one unknown of that interval, such as the source's voltage, a regulator's tap or unmetered load.
This is factor analysis with known loadings, so a missing reading is only a weight of zero.

References
----------
D. J. C. MacKay, "Bayesian interpolation", Neural Computation 4(3), 1992, for the variances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

LEAST_NOISE_PU = 1e-4
FREE = 100.0  # the variance of an unknown of which nothing is assumed
_USUAL_NOISE_PU = 0.002
_OUTLIER = 6.0  # standard deviations
_POOLED_READINGS = 20  # what the other meters count for, in the estimate of one meter's noise
_LEAST_LEVERAGE = 0.01
_ROUNDS = 6


def outer_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The outer product of each pair of rows, flattened."""
    return (one[:, :, None] * other[:, None, :]).reshape(-1, one.shape[1] * other.shape[1])


def column_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).sum(0) / np.maximum(weights.sum(0), 1e-300)


@dataclass(frozen=True)
class NoiseModel:
    """Residuals have a row per interval and a column per meter, and are finite.

    Attributes
    ----------
    weights
        One over the variance of each reading, in pu, or 0 where there is none.
    patterns, variances
        A column for each shared unknown, of which the source is the first, and their variances.
    columns
        Which of the patterns that were offered these are.
    """

    weights: np.ndarray
    patterns: np.ndarray
    variances: np.ndarray
    columns: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        """Of the shared unknowns in each interval, given its readings."""
        size = len(self.variances)
        gram = self.weights @ outer_rows(self.patterns, self.patterns)
        return gram.reshape(-1, size, size) + np.diag(1 / self.variances)

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self.precision)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share of each reading that the estimate of the shared unknowns takes up."""
        flat = self.covariance.reshape(len(self.weights), -1)
        return self.weights * (flat @ outer_rows(self.patterns, self.patterns).T)

    @cached_property
    def noise_pu(self) -> np.ndarray:
        """Each meter's standard deviation, or NaN if it has no reading."""
        weight = self.weights.max(0)
        return np.where(weight > 0, weight, np.nan) ** -0.5

    def shared(self, residuals: np.ndarray) -> np.ndarray:
        """The likeliest unknowns of each interval."""
        return np.einsum("tkl,tl->tk", self.covariance, (self.weights * residuals) @ self.patterns)

    def own(self, residuals: np.ndarray) -> np.ndarray:
        """What the shared unknowns leave."""
        return residuals - self.shared(residuals) @ self.patterns.T

    def left_out(self, residuals: np.ndarray) -> np.ndarray:
        """What is left of each reading when only the other meters give the shared unknowns."""
        return self.own(residuals) / np.maximum(1 - self.leverage, 1e-9)

    def freeing(self, which: np.ndarray) -> "NoiseModel":
        """With nothing assumed of some of the unknowns."""
        return replace(self, variances=np.where(which, FREE, self.variances))

    def without_outliers(self, residuals: np.ndarray) -> "NoiseModel":
        usable = self.own(residuals) ** 2 * self.weights < _OUTLIER**2
        return replace(self, weights=self.weights * (usable | ~usable.any(1)[:, None]))

    def offsets(self, residuals: np.ndarray) -> np.ndarray:
        """Each meter's steady part, such that the shared unknowns have a mean of zero."""
        found, read = column_means(residuals, self.weights), self.weights.any(1)
        for _ in range(3):  # meters that miss different intervals see different means
            shared = self.shared(residuals - found)
            shared -= shared[read].mean(0)
            found = column_means(residuals - shared @ self.patterns.T, self.weights)
        return found

    def mean_precision(self) -> np.ndarray:
        """The inverse of the residuals' covariance between meters, in an average interval."""
        weights = self.weights.mean(0)
        weighted = weights[:, None] * self.patterns
        inner = self.patterns.T @ weighted + np.diag(1 / self.variances)
        return np.diag(weights) - weighted @ np.linalg.solve(inner, weighted.T)

    def redundancy(self, residuals: np.ndarray) -> float:
        """How many readings in a row count as one, going by their autocorrelation."""
        own = self.own(residuals) * np.sqrt(self.weights)
        pairs = (own[1:] != 0) & (own[:-1] != 0)
        lagged = (own[1:] * own[:-1]).sum() / max((own[1:] ** 2 * pairs).sum(), 1e-300)
        correlation = float(np.clip(lagged, 0, 0.9))
        return (1 + correlation) / (1 - correlation)


def plain_noise(seen: np.ndarray, patterns: np.ndarray) -> NoiseModel:
    """With all meters alike, a free source, and every other unknown of the size of its pattern."""
    variances = np.r_[FREE, np.ones(patterns.shape[1] - 1)]
    return NoiseModel(seen / _USUAL_NOISE_PU**2, patterns, variances, np.arange(len(variances)))


def fit_noise(
    residuals: np.ndarray,
    seen: np.ndarray,
    patterns: np.ndarray,
    *,
    free_source: bool,
    largest: np.ndarray | float = FREE,
) -> NoiseModel:
    """Learn the variances, and give no weight to outliers.

    Parameters
    ----------
    residuals, seen
        Readings less the model, in pu, and where there is a reading.
    patterns
        The source's, per pu, and then the others, each at about the size that it may have.
    free_source
        Whether the source may do anything. Otherwise its variance is learnt like the others.
    largest
        The most that each pattern's variance may be.
    """
    model, read = plain_noise(seen, patterns), seen.any(1)
    for _ in range(_ROUNDS):
        varying = residuals - model.offsets(residuals)
        weights = _weights(model, model.own(varying), seen)
        taken = 1 - np.einsum("tkk->tk", model.covariance)[read] / model.variances
        variances = (model.shared(varying) ** 2).sum(0) / np.maximum(taken.sum(0), 1e-9)
        variances = np.minimum(variances, (largest * np.ones(patterns.shape[1]))[model.columns])
        variances[0] = FREE if free_source else max(variances[0], LEAST_NOISE_PU**2)
        kept = (taken.mean(0) > _LEAST_LEVERAGE) & (variances > 0)
        kept[0] = True
        columns = model.columns[kept]
        model = NoiseModel(weights, patterns[:, columns], variances[kept], columns)
    return model


def _weights(model: NoiseModel, own: np.ndarray, seen: np.ndarray) -> np.ndarray:
    freedom = seen * np.maximum(1 - model.leverage, 1e-3)
    squares, read = seen * own**2, seen.any(0)
    # The median of a squared normal variable is 0.455 of its mean.
    scaled = np.where(seen, squares / np.maximum(freedom, 1e-3), np.nan)
    typical = np.full(seen.shape[1], LEAST_NOISE_PU**2)
    typical[read] += np.nanmedian(scaled[:, read], axis=0) / 0.455
    usable = scaled < _OUTLIER**2 * np.maximum(typical, np.median(typical[read]))
    total, count = (squares * usable).sum(0), (freedom * usable).sum(0)
    pooled = np.median(total[read] / np.maximum(count[read], 1e-9))
    variance = (total + _POOLED_READINGS * pooled) / (count + _POOLED_READINGS)
    return usable / np.maximum(variance, LEAST_NOISE_PU**2)
