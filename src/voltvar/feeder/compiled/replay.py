"""The controls of regulators and capacitors, run on a linear model of what they measure.

The controls are those of regulation.py. They get a circuit with no network, in which each probe is
a node of its own, so an instant takes microseconds where its power flows take milliseconds.
"""

from typing import NamedTuple

import numpy as np

from ...compiling import compiled
from .kernels import new_work
from .layout import TERM, Circuit, Work
from .regulation import MOST_ROUNDS, move_devices


class ProbeModel(NamedTuple):
    """For each instant: the devices' columns, the probes there, and their change per column."""

    columns: np.ndarray  # (instants, devices)
    probes: np.ndarray  # (instants, probes)
    slopes: np.ndarray  # (instants, devices, probes)


@compiled(allocates=False)
def _replay(
    circuit: Circuit,
    work: Work,
    model: ProbeModel,
    steps: np.ndarray,
    columns: np.ndarray,
    hunting: np.ndarray,
) -> None:
    for row in range(len(columns)):
        for _ in range(MOST_ROUNDS):
            for probe in range(model.probes.shape[1]):
                phasor = model.probes[row, probe]
                for device in range(len(work.columns)):
                    moved = work.columns[device] - model.columns[row, device]
                    phasor += moved * model.slopes[row, device, probe]
                work.volts[2 * probe], work.volts[2 * probe + 1] = phasor.real, phasor.imag
            hunting[row] = move_devices(circuit, work, steps)
            if not hunting[row]:
                break
        for device in range(len(work.columns)):
            columns[row, device] = work.columns[device]


class Replay:
    """Runs one set of controls after another on a model of a circuit, from the columns `start`."""

    def __init__(self, circuit: Circuit, model: ProbeModel, start: np.ndarray) -> None:
        self._model, self._start, count = model, start, model.probes.shape[1]
        terms = np.zeros(count, TERM)
        terms["index"] = np.arange(count)
        self._circuit = circuit._replace(
            column_start=np.zeros(1, circuit.column_start.dtype),
            fixed_y=circuit.fixed_y[:0],
            moving=circuit.moving[:0],
            probe_start=np.arange(count + 1, dtype=circuit.probe_start.dtype),
            probe_terms=terms,
            probe_weights=np.ones((count, circuit.probe_weights.shape[1]), complex),
        )
        self._work = new_work(self._circuit, start)._replace(volts=np.zeros(2 * count))

    def __call__(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the devices rest at each instant, and whether they hunt instead."""
        columns = np.empty_like(self._model.columns)
        hunting, steps = np.zeros(len(columns), bool), np.zeros(len(controls), np.int64)
        self._work.columns[:] = self._start
        circuit = self._circuit._replace(controls=controls)
        _replay(circuit, self._work, self._model, steps, columns, hunting)
        return columns, hunting
