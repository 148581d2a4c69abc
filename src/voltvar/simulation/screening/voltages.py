"""A study's voltages without control, over its run or over a day."""

from dataclasses import dataclass, replace

import numpy as np

from ...clock import DAY_S
from ...optimizer.hourly.sampling import Sampler, Samples
from ...scenario.run import Limits
from ..study import Study

HOUR_S = 3600.0
_PER_HOUR = 4


def hour_of(time_s: float) -> str:
    """The start of the hour that holds a time, as a scenario writes it."""
    return f"{int(time_s // HOUR_S):02d}:00"


def past_limits_pu(limits: Limits, v_pu: np.ndarray) -> np.ndarray:
    """How far each voltage is beyond the nearer limit. It is negative inside the limits."""
    return np.maximum(v_pu - limits.v_max_pu, limits.v_min_pu - v_pu)


@dataclass(frozen=True)
class Voltages:
    """The voltages without control at some instants.

    Attributes
    ----------
    time_s, samples
        The instants, and the state of the feeder at each.
    v_pu, sensed_pu
        A row per judged point or DER phase, and a column per instant, which is NaN if unsolved.
    pv_factor
        What every DER's power was multiplied by.
    excess_pu
        The most that any voltage is beyond a limit at each instant. It is infinite if unsolved.
    """

    time_s: np.ndarray
    samples: Samples
    v_pu: np.ndarray
    sensed_pu: np.ndarray
    pv_factor: float
    excess_pu: np.ndarray

    @property
    def worst(self) -> int:
        """The index of the instant with the largest excess."""
        return int(self.excess_pu.argmax())


class VoltageScan:
    """Solves on the study's own feeder, whose powers and taps it changes."""

    def __init__(self, study: Study) -> None:
        scenario, feeder = study.scenario, study.feeder
        self.study = study
        self.sampler = Sampler(feeder, 1.0, scenario.control.q_limit, settings=scenario.feeder)
        self._at_start = feeder.network.controls.positions()

    def hours_s(self, day: int) -> np.ndarray:
        """The starts of those hours of a day that the profiles cover."""
        starts_s = day * DAY_S + HOUR_S * np.arange(24)
        covered = np.ones(24, dtype=bool)
        for profile in (self.study.profiles.load, self.study.profiles.pv):
            covered &= (starts_s >= profile.first_s) & (starts_s + HOUR_S <= profile.last_s)
            for gap_start_s, gap_end_s in profile.gaps:
                covered &= (starts_s >= gap_end_s) | (starts_s + HOUR_S <= gap_start_s)
        return starts_s[covered]

    def day(self, day: int, pv_factor: float = 1.0) -> Voltages:
        """At each quarter of an hour that the profiles cover, on a day counted from 0."""
        within_s = np.arange(_PER_HOUR) * HOUR_S / _PER_HOUR
        return self.at((self.hours_s(day)[:, None] + within_s).ravel(), pv_factor)

    def run(self, count: int, pv_factor: float = 1.0) -> Voltages:
        """At `count` instants spread evenly over the run."""
        run = self.study.scenario.timeline
        return self.at(np.linspace(run.start_s, run.end_s, count, endpoint=False), pv_factor)

    def at(self, time_s: np.ndarray, pv_factor: float = 1.0) -> Voltages:
        """With every DER's power times `pv_factor`, and acting regulators at rest."""
        profiles, limits = self.study.profiles, self.study.scenario.limits
        scheduled = profiles.schedule(time_s) if profiles.schedule else None
        samples = self.sampler.samples(profiles.load(time_s), profiles.pv(time_s), scheduled)
        samples = replace(samples, available_kw=samples.available_kw * pv_factor)
        samples = self.sampler.with_controls(samples, self._at_start, lagging=False)
        v_pu, sensed_pu = self.sampler.try_flows(samples)
        excess_pu = np.nan_to_num(past_limits_pu(limits, v_pu).max(0), nan=np.inf, posinf=np.inf)
        return Voltages(time_s, samples, v_pu, sensed_pu, pv_factor=pv_factor, excess_pu=excess_pu)
