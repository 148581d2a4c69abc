"""A study's voltages without control, over its run or over a day.

Each DER gives its available power, with no vars and no trips.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...clock import DAY_S
from ...feeder import Feeder
from ...feeder.compiled.cases import Cases
from ...optimizer.hourly.sampling import Sampler
from ...recording.folder import append_columns
from ...scenario import Limits
from ..study import Study

HOUR_S = 3600.0
_PER_HOUR = 4
_VALUES_AT_ONCE = 1_000_000
_LEAST_INSTANTS, _USUAL_INSTANTS, _MOST_VOLTAGES = 144, 1440, 10_000_000


def hour_of(time_s: float) -> str:
    """The start of the hour that holds a time, as a scenario writes it."""
    return f"{int(time_s // HOUR_S):02d}:00"


def spread_instants(study: Study, most: int) -> np.ndarray:
    """The times of up to `most` of a run's steps, evenly spread, in seconds."""
    run, stride = study.scenario.timeline, math.ceil(study.scenario.timeline.steps / most)
    steps = np.arange(0, run.steps, stride)
    if stride * run.step_s > 900:  # an even stride might keep missing noon
        steps += (np.arange(len(steps)) * (math.sqrt(5) - 1) / 2 % 1 * stride).astype(int)
    return np.round(run.start_s + steps[steps < run.steps] * run.step_s, 6)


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
    samples: Cases
    v_pu: np.ndarray
    sensed_pu: np.ndarray
    pv_factor: float
    excess_pu: np.ndarray

    @property
    def worst(self) -> int:
        """The index of the instant with the largest excess."""
        return int(self.excess_pu.argmax())


class VoltageScan:
    """Solves on `feeder`, by default the study's own, and changes its powers and taps."""

    def __init__(self, study: Study, feeder: Feeder | None = None) -> None:
        scenario, self.study, self.feeder = study.scenario, study, feeder or study.feeder
        self.sampler = Sampler(self.feeder, 1.0, scenario.control.q_limit, settings=scenario.feeder)
        self._at_start = self.feeder.network.controls.positions()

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
        samples = self.sampler.realised(self.study.profiles, time_s, self._at_start, pv_factor)
        v_pu, sensed_pu = self.sampler.try_flows(samples)
        excess_pu = past_limits_pu(self.study.scenario.limits, v_pu).max(0, initial=-np.inf)
        excess_pu[np.isnan(excess_pu)] = np.inf
        return Voltages(time_s, samples, v_pu, sensed_pu, pv_factor=pv_factor, excess_pu=excess_pu)

    def with_switching(self, time_s: np.ndarray) -> Iterator[Voltages]:
        """At some rising times, in blocks, on a feeder that has not been switched yet.

        At each block the feeder stands in the topology of its time.
        """
        feeder, events = self.feeder, self.study.scenario.switching
        size = max(_VALUES_AT_ONCE // len(feeder.network.volts), _LEAST_INSTANTS)
        stretches = np.split(time_s, np.searchsorted(time_s, [event.time for event in events]))
        for event, stretch in zip([None, *events], stretches, strict=True):
            if event and event.time <= time_s[-1]:
                feeder.switch(event)
            for first in range(0, len(stretch), size):
                self._at_start = feeder.network.controls.positions()
                if (block := self.at(stretch[first : first + size])).v_pu.size:
                    yield block


def write_uncontrolled(study: Study, folder: Path) -> None:
    """Add uncontrolled.csv to a result, for its report to set the run against."""
    wanted = max(_USUAL_INSTANTS, math.ceil(study.scenario.time.duration / 900))
    most = max(min(wanted, _MOST_VOLTAGES // len(study.feeder.network.points)), _LEAST_INSTANTS)
    time_s = spread_instants(study, most)
    for block in VoltageScan(study, study.feeder.reloaded()).with_switching(time_s):
        low_pu, high_pu = block.v_pu.min(0), block.v_pu.max(0)
        append_columns(
            folder, "uncontrolled", time_s=block.time_s, v_min_pu=low_pu, v_max_pu=high_pu
        )
