"""What stays uncertain after a calibration, in the terms of a scenario's `[uncertainty]`."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .estimator import Estimate
from .fits.impedances import Unknown
from .fits.phases import WRONG_SHARE, chances
from .observations import Observations
from .validation import SourceSeries

SURE = 0.99  # the probability from which a phase counts as known
_COVERED = 0.95  # of the true values, within a half-width
_DEVIATIONS = 2.0  # which cover as much
_SHARED_METER_ERROR_PU = 0.001  # an allowance: no reading shows what all meters have in common
_PRIOR_CUSTOMERS = 10


def phase_chances(found: Estimate) -> list[np.ndarray]:
    """The probability of each pair of each connection.

    Where the readings say little, a phase is as often wrong as it was where they are clear.
    """
    clear = [own for own in map(chances, found.likelihoods) if own.max() > SURE]
    wrong = sum(own.argmax() != 0 for own in clear) + _PRIOR_CUSTOMERS * WRONG_SHARE
    share = min(wrong / (len(clear) + _PRIOR_CUSTOMERS), 0.5)
    return [chances(own, share) for own in found.likelihoods]


def wrong_phase(found: Estimate) -> float:
    """The share of the connections that are expected to be on another phase still."""
    chosen = found.trial.corrections.phases
    doubts = [1 - own[chosen.get(index, 0)] for index, own in enumerate(phase_chances(found))]
    return float(np.mean(doubts)) if doubts else 0.0


def line_error(seen: Observations, found: Estimate) -> float:
    """The half-width that holds the errors of most single lines, by number and by ohms.

    The sum of lines in series may be known well, but each keeps its own error.
    """
    fit, structure = found.impedances, seen.structure
    weights = [(len(structure.unseen), sum(structure.unseen.values()))]
    errors, variances = [fit.common], [fit.line_width**2 + fit.common_deviation**2]
    for index, section in enumerate(structure.sections):
        if section.is_line:
            weights.append((len(section.branches), section.ohms.sum()))
            errors.append(fit.mean[index] - fit.chosen[index])
            within = fit.line_width**2 * (1 - section.variance_share)
            variances.append(fit.deviation[index] ** 2 + within)
    if not np.any(weights):
        return 0.0
    error, deviation = np.array(errors), np.sqrt(variances)

    def beyond(width: float) -> float:
        inside = ndtr((width - error) / deviation) - ndtr((-width - error) / deviation)
        return float(np.min(inside @ weights / np.sum(weights, axis=0))) - _COVERED

    return float(brentq(beyond, 0, 100))


def common_error(found: Estimate) -> float:
    """The half-width of the lines' mean error, each counted by the drop that it causes.

    Loads that draw more in a study than their meters read have the same effect, so that is added.
    """
    effects, fit = found.effects, found.impedances
    drops = np.sqrt(effects.summing @ (effects.meters**2).sum(0)) * (found.kinds == Unknown.LINE)
    deviation = fit.common_deviation * (found.kinds == Unknown.LINE).any()
    if drops.any():
        deviation = fit.mean_square_error(drops[None] / drops.sum())[0] ** 0.5
    return float(_DEVIATIONS * deviation + abs(found.linear.overdrawn()))


def unbalance_pu(found: Estimate) -> float:
    """The largest steady effect of the source's unbalance on a meter, if it is beyond chance."""
    columns = slice(found.operating, found.operating + found.unbalance)
    shared, covariance = found.steady.shared[columns], found.steady.covariance[columns, columns]
    if not shared.size or shared @ np.linalg.solve(covariance, shared) < 12:
        return 0.0
    return float(np.abs(found.patterns[:, columns] @ shared).max())


def source_errors(found: Estimate, source: SourceSeries, *, as_series: bool) -> tuple[float, float]:
    """The half-widths of the source's offset and of its movement, in pu.

    They are around the estimate if the scenario follows it `as_series`, and else around its mean.
    """
    noise, effects, steady = found.noise, found.effects, found.steady
    weighted = noise.weights.mean(0)[:, None] * noise.patterns
    gain = np.linalg.solve(noise.precision.mean(0), weighted.T)[0]
    # What an error in each impedance, or in the vars, does to the estimate.
    moving = (effects.summing @ (effects.times * (gain @ effects.meters)).T).T
    level = steady.covariance[0, 0] if source.visible else steady.scatter_pu**2 / len(gain)
    level += found.impedances.mean_square_error((gain @ effects.steady)[None])[0]
    offset_pu = _DEVIATIONS * level**0.5 + _SHARED_METER_ERROR_PU + unbalance_pu(found)

    read = np.flatnonzero(np.isfinite(source.v_pu))
    whole_pu = float(np.quantile(np.abs(source.v_pu[read] - source.v_pu[read].mean()), 0.99))
    if not as_series or len(read) < _COVERED * (read[-1] + 1 - read[0]):
        return float(offset_pu), whole_pu
    variance = (
        np.nanmean(source.deviation_pu**2) + found.impedances.mean_square_error(moving).mean()
    )
    # A step within an interval shows only in the means of the two that it lies between.
    variance += np.nanmean(np.diff(source.v_pu) ** 2) / 4
    return float(offset_pu), _DEVIATIONS * float(variance**0.5)
