"""A study's voltages without control: each DER at its available power, with no vars or trips."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..feeder.model import Feeder
from ..optimizer.hourly.sampling import Sampler, Samples
from ..recording import folder as files
from ..recording.tables import UncontrolledRow
from .study import Study

_VALUES_AT_ONCE = 1_000_000
_LEAST_INSTANTS, _USUAL_INSTANTS, _MOST_VOLTAGES = 144, 1440, 10_000_000


def spread_instants(study: Study, most: int) -> np.ndarray:
    """The times of up to `most` of a run's steps, evenly spread, in seconds."""
    run, stride = study.scenario.timeline, math.ceil(study.scenario.timeline.steps / most)
    steps = np.arange(0, run.steps, stride)
    if stride * run.step_s > 900:  # an even stride might keep missing noon
        steps += (np.arange(len(steps)) * (math.sqrt(5) - 1) / 2 % 1 * stride).astype(int)
    return np.round(run.start_s + steps[steps < run.steps] * run.step_s, 6)


@dataclass(frozen=True)
class Uncontrolled:
    """Some instants. `v_pu` has a row per judged point, with NaN where no flow exists."""

    time_s: np.ndarray
    sampler: Sampler
    samples: Samples
    v_pu: np.ndarray


def without_control(study: Study, feeder: Feeder, time_s: np.ndarray) -> Iterator[Uncontrolled]:
    """Solve some rising times, in blocks, with the regulators that act at rest.

    `feeder`, which has not been switched yet, stands at each block in the topology of its time.
    """
    scenario, profiles = study.scenario, study.profiles
    sampler = Sampler(feeder, 1.0, scenario.control.q_limit, settings=scenario.feeder)
    size = max(_VALUES_AT_ONCE // len(feeder.network.volts), _LEAST_INSTANTS)
    stretches = np.split(time_s, np.searchsorted(time_s, [e.time for e in scenario.switching]))
    for event, stretch in zip([None, *scenario.switching], stretches, strict=True):
        if event and event.time <= time_s[-1]:
            feeder.switch(event)
        for at_s in (stretch[i : i + size] for i in range(0, len(stretch), size)):
            scheduled = profiles.schedule(at_s) if profiles.schedule else None
            samples = sampler.samples(profiles.load(at_s), profiles.pv(at_s), scheduled)
            samples = sampler.with_controls(
                samples, feeder.network.controls.positions(), lagging=False
            )
            if feeder.topology.judged.any():
                yield Uncontrolled(at_s, sampler, samples, sampler.try_flows(samples)[0])


def write_uncontrolled(study: Study, folder: Path) -> None:
    """Add uncontrolled.csv to a result, for its report to set the run against."""
    wanted = max(_USUAL_INSTANTS, math.ceil(study.scenario.time.duration / 900))
    most = max(min(wanted, _MOST_VOLTAGES // len(study.feeder.network.points)), _LEAST_INSTANTS)
    time_s = spread_instants(study, most)
    for block in without_control(study, Feeder(study.scenario), time_s):
        values = np.column_stack([block.time_s, block.v_pu.min(0), block.v_pu.max(0)]).tolist()
        files.append_rows(folder, "uncontrolled", [UncontrolledRow(*row) for row in values])
