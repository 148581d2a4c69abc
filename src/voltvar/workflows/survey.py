"""A study's voltages without control, over its run or over a day."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..clock import DAY_S
from ..closed_loop.linear import LinearNetwork
from ..optimizer.hourly.sampling import Sampler, Samples
from ..simulation.study import Study

HOUR_S = 3600.0
_PER_HOUR = 4
_GAINS = np.geomspace(30, 0.003, 21)  # values of s, over the norm of X


def hour_of(time_s: float) -> str:
    """The start of the hour that holds a time, as a scenario writes it."""
    return f"{int(time_s // HOUR_S):02d}:00"


@dataclass(frozen=True)
class Voltages:
    """`v_pu` has a row per judged point and a column per instant, which is NaN if unsolved."""

    time_s: np.ndarray
    samples: Samples
    v_pu: np.ndarray
    sensed_pu: np.ndarray  # the same for the DER phases
    pv_factor: float
    over_pu: np.ndarray  # by instant, beyond the upper limit: negative inside it
    under_pu: np.ndarray

    @property
    def excess_pu(self) -> np.ndarray:
        """By instant, beyond either limit. It is infinite where there is no solution."""
        return np.nan_to_num(np.maximum(self.over_pu, self.under_pu), nan=np.inf, posinf=np.inf)

    @property
    def worst(self) -> int:
        return int(self.excess_pu.argmax())


class Survey:
    """Solves on the study's own feeder, whose powers and taps it changes."""

    def __init__(self, study: Study) -> None:
        scenario, feeder = study.scenario, study.feeder
        self.study = study
        self.sampler = Sampler(feeder, 1.0, scenario.control.q_limit, settings=scenario.feeder)
        self._modes: tuple | None = None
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
        within_s = np.arange(_PER_HOUR) * HOUR_S / _PER_HOUR
        return self.at((self.hours_s(day)[:, None] + within_s).ravel(), pv_factor)

    def run(self, count: int, pv_factor: float = 1.0) -> Voltages:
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
        over_pu, under_pu = v_pu.max(0) - limits.v_max_pu, limits.v_min_pu - v_pu.min(0)
        return Voltages(time_s, samples, v_pu, sensed_pu, pv_factor, over_pu, under_pu)

    def linear_model(self, voltages: Voltages) -> LinearNetwork:
        """The sensitivities at some instants' mean, in pu per kvar."""
        return self.sampler.network(voltages.samples, "ac", with_p=False)

    def left_by_law(
        self, network: LinearNetwork, voltages: Voltages, instants: np.ndarray
    ) -> float:
        """The least excess, in pu, that one gain of the paper's law leaves at all these instants.

        It is found on the linear model, among the gains at which no DER reaches its var limit.
        """
        limits, left_pu = self.study.scenario.limits, float(voltages.excess_pu[instants].max())
        if math.isinf(left_pu) or not network.x_der.size:
            return left_pu
        if self._modes is None or self._modes[0] is not network:
            values, vectors = np.linalg.eig(network.x_der)
            self._modes = network, values, vectors, np.linalg.inv(vectors)
        _, values, vectors, inverse = self._modes
        error = inverse @ (1 - voltages.sensed_pu[:, instants])
        low, high = (voltages.pv_factor * q[:, None] for q in (network.q_min, network.q_max))
        for s in network.norm * _GAINS:
            q = (vectors @ (error / (values + s)[:, None])).real
            if (q < low).any() or (q > high).any():
                break
            v_pu = voltages.v_pu[:, instants] + network.x_rows @ q
            left_pu = min(left_pu, max(v_pu.max() - limits.v_max_pu, limits.v_min_pu - v_pu.min()))
        return left_pu

    def point_name(self, row: int) -> str:
        feeder = self.study.feeder
        return feeder.network.points[np.flatnonzero(feeder.topology.judged)[row]].name
