"""What the hand-written vector instructions gain over the same kernels on plain numbers."""

import os
import time
from collections.abc import Callable
from unittest import mock

import numpy as np
from harness import CASES, Bench, Rows
from threadpoolctl import threadpool_limits

from voltvar.feeder.compiled import batches, flow
from voltvar.feeder.compiled.lanes import PLAIN
from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.simulation.study import Study, open_study

NOON_S, COUNT = 43200.0, 4096


def _tasks(study: Study) -> dict[str, Callable[[], object]]:
    feeder, rng = study.feeder, np.random.default_rng(1)
    solver = flow.PowerFlow(feeder, study.scenario.feeder)
    p_kw = rng.uniform(0, 0.9, (COUNT, 1)) * feeder.ders.phase_kva
    cases = flow.Cases(rng.uniform(0.2, 1, (COUNT, 1)), p_kw, -0.3 * p_kw)
    optimizer = Optimizer(study.scenario, feeder, study.profiles)
    forecast = study.forecaster.issue(NOON_S)
    return {
        "batch solver": lambda: solver.magnitudes(cases),
        "an hour's design": lambda: optimizer.design(NOON_S, forecast),
    }


def _processor_s(task: Callable[[], object], solver: Callable[..., None]) -> float:
    with mock.patch.object(flow, "batch_solver", lambda lanes: solver):
        began = time.process_time()
        task()
        return time.process_time() - began


def vectors(bench: Bench) -> Rows:
    """Processor time on one thread: the least of ten, taken in turns."""
    with mock.patch.object(batches, "fastest_arithmetic", lambda lanes: PLAIN):
        plain = batches.batch_solver.__wrapped__(batches.LANES)
    solvers = plain, batches.batch_solver(batches.LANES)
    with threadpool_limits(1), mock.patch.dict(os.environ, VOLTVAR_THREADS="1"):
        for case in CASES:
            for name, task in _tasks(open_study(bench.scenario(feeder__case=case), [])).items():
                turns = [[_processor_s(task, solver) for solver in solvers] for _ in range(10)]
                plain_s, vector_s = np.min(turns, axis=0)
                yield f"{case}: {name}, plain numbers / vectors", plain_s / vector_s


GROUPS = [vectors]
