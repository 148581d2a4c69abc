"""The source's voltage over all intervals, and the error of the models on the unseen days."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..scenario import Scenario
from .estimator import Estimate
from .fits.noise import plain_noise
from .linear import LinearTrial
from .observations import Observations
from .powers import IntervalPowers
from .trial import TrialModel

SourceUse = Literal["series", "mean", "unused"]
SOURCE_MARGIN = 2  # the intervals for which the estimate is held beyond its ends
_MOST_LEVERAGE = 0.9
_ERRATIC, _LEAST_ERRATIC_PU = 3.0, 0.002  # times the noise of the median meter


class SourceSeries(NamedTuple):
    """The first source in each interval, in pu.

    Attributes
    ----------
    v_pu, deviation_pu
        The estimate and its standard deviation, with NaN where there is no reading.
    given_pu
        What the scenario says.
    visible
        Whether some meter sees the source, and not only a regulator's output.
    """

    v_pu: np.ndarray
    deviation_pu: np.ndarray
    given_pu: np.ndarray
    visible: bool


@dataclass(frozen=True)
class Misfits:
    """Readings less a model on the unseen days, in pu, with a row per interval.

    Attributes
    ----------
    as_given
        For the scenario as it is, with nothing estimated.
    before, after
        For the model without and with the corrections. The source, the regulators and the switched
        capacitors are estimated anew in each interval, and for each meter from the others alone.
    as_written
        For the scenario that is written, whose source comes from all of these readings.
    """

    as_given: np.ndarray
    before: np.ndarray
    after: np.ndarray
    as_written: np.ndarray


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Without the NaNs, and NaN where there is nothing else."""
    count = np.isfinite(values).sum(axis)
    return np.sqrt(np.nansum(values**2, axis) / np.where(count, count, np.nan))


def suspect_meters(seen: Observations, found: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The channels that are biased, and those that are erratic, going by the fitted days.

    Where a load's power is not known, a misfit is no sign of a bad meter.
    """
    metered = seen.powers.metered[[channel.load for channel in seen.structure.channels]]
    noise_pu = found.noise.noise_pu
    erratic = noise_pu > max(_ERRATIC * np.nanmedian(noise_pu), _LEAST_ERRATIC_PU)
    return found.steady.biased & metered, erratic & metered


def follow_source(seen: Observations, found: Estimate) -> SourceSeries:
    """The source's voltage at which the corrected model fits each interval's readings best."""
    v_pu, deviation_pu, given_pu = np.full((3, len(seen.middle_s)), np.nan)
    steady, weights = found.steady, np.nan_to_num(found.noise.noise_pu**-2)
    offsets_pu = steady.own_pu + found.patterns[:, 1:] @ steady.shared[1:]
    visible = not found.linear.regulated().all()
    for rows in seen.blocks():
        powers = seen.powers.over(seen.middle_s[rows], seen.step_s)
        point, left = found.trial.track(
            powers, seen.v_pu[rows], found.patterns[:, : found.operating]
        )
        noise = replace(found.noise, weights=np.isfinite(left) * weights)
        left = np.nan_to_num(left - offsets_pu)
        noise = noise.freeing(noise.columns == 0).without_outliers(left)
        given_pu[rows], source_pu = powers.source_pu, point.source_pu + noise.shared(left)[:, 0]
        # Behind a regulator, it is the voltage that the two make together that is known.
        variance = noise.covariance[:, 0, 0] if visible else 1 / noise.precision[:, 0, 0]
        v_pu[rows], deviation_pu[rows] = np.where(
            noise.weights.any(1), [source_pu, variance**0.5], np.nan
        )
    return SourceSeries(v_pu, deviation_pu, given_pu, visible)


def source_use(scenario: Scenario, seen: Observations, source: SourceSeries) -> SourceUse:
    """How the written scenario takes the estimate. As a series, it must cover the run.

    Behind regulators, it stands for their moves too, and so holds only while their taps are held.
    """
    read_s, run = seen.middle_s[np.isfinite(source.v_pu)], scenario.timeline
    margin_s = SOURCE_MARGIN * seen.step_s
    covers = read_s[0] - margin_s <= run.start_s and run.end_s <= read_s[-1] + margin_s
    holds = source.visible or (covers and scenario.feeder.controls == "held")
    if scenario.profiles.source or scenario.transmission or not holds:
        return "unused"
    return "series" if covers else "mean"


def misfits(
    scenario: Scenario,
    seen: Observations,
    found: Estimate,
    source: SourceSeries,
    trusted: np.ndarray,
) -> Misfits:
    """Only the `trusted` channels take part in what is estimated anew."""
    powers = seen.powers.over(seen.middle_s[seen.unseen], seen.step_s)
    v_pu, source_pu = seen.v_pu[seen.unseen], source.v_pu[seen.unseen]
    source_pu = np.where(np.isfinite(source_pu), source_pu, powers.source_pu)
    mean_pu = np.full(len(source_pu), np.nanmean(source.v_pu))
    written_pu = {"series": source_pu, "mean": mean_pu, "unused": powers.source_pu}[
        source_use(scenario, seen, source)
    ]
    patterns = LinearTrial(seen.given, powers, seen.given.held(powers)).operating_patterns()
    left = np.array(
        [
            v_pu - seen.given.run(powers, powers.source_pu, acting=True),
            _anew(seen.given, powers, v_pu, patterns[: len(trusted)], trusted),
            _anew(found.trial, powers, v_pu, found.patterns[:, : found.operating], trusted),
            v_pu - found.trial.run(powers, written_pu, acting=True),
        ]
    )
    return Misfits(*np.where(np.isfinite(left).all(0), left, np.nan))  # all on the same readings


def _anew(
    trial: TrialModel,
    powers: IntervalPowers,
    v_pu: np.ndarray,
    patterns: np.ndarray,
    trusted: np.ndarray,
) -> np.ndarray:
    """NaN for a reading that no other meter can predict, as when it is alone behind a regulator."""
    left = trial.track(powers, v_pu, patterns)[1]
    noise = plain_noise(np.isfinite(left) & trusted, patterns)
    predicted = np.isfinite(left) & (noise.leverage < _MOST_LEVERAGE)
    return np.where(predicted, noise.left_out(np.nan_to_num(left)), np.nan)
