"""From a feeder in OpenDSS to the arrays of the compiled solver."""

from typing import Any

import numpy as np

from ..engine import assemble
from ..model import Feeder
from . import kernels
from .devices import Devices
from .layout import CONTROL, SOURCE_Y, SUPPLY, TERM, Circuit, Demand, UnsupportedError
from .pattern import Pattern

# How much of each load's nominal admittance to put in the matrix. Constant power converges fastest
# with next to none, and a neutral that only loads hold in place needs it all, so each is tried.
_LOAD_SHARES = (1.0, 0.5, 1e-3)


def read_supplies(feeder: Feeder) -> np.ndarray:
    """The Norton currents of each source, on OpenDSS's node numbers."""
    engine, columns, ones = (
        feeder.engine,
        feeder.injections.schedule_columns,
        np.ones(len(feeder.injections.loads)),
    )
    found: list[tuple[int, int, bool, complex]] = []
    feeder.injections.set_loads(ones)
    engine.rebuild()
    total = engine.source_currents()
    for index, name in enumerate(feeder.injections.sources.names):
        amps, column = total, columns.source_scale.start + index
        if len(feeder.injections.sources.names) > 1:
            doubled = columns.nominal.copy()
            doubled[column] *= 2
            feeder.injections.set_loads(ones, doubled)
            amps = engine.source_currents() - total
        amps = amps / columns.nominal[column]
        main = name.startswith("vsource.")
        found += [(node + 1, column, main, amps[node]) for node in amps.nonzero()[0].tolist()]
    feeder.injections.set_loads(ones)
    feeder.network.volts = engine.voltages()
    return np.array(found, SUPPLY)


def build_circuit(
    feeder: Feeder, draws: np.ndarray, supplies: np.ndarray, devices: Devices
) -> Circuit:
    """The circuit with the switches as they stand. The arguments are on OpenDSS's node numbers."""
    size = len(feeder.network.volts)
    still = [e for name, e in feeder.network.branches.items() if name not in devices.names]
    y = assemble([*still, *feeder.network.sources], size).tocoo()
    y.eliminate_zeros()  # or an open switch would close a loop in the pattern
    for element in [*feeder.network.sources, *(e for e in still if e.name.startswith("reactor."))]:
        if np.abs(element.y - element.y.T).max() > 1e-9 * np.abs(element.y).max():
            raise UnsupportedError(f"the sequence impedances Z1 and Z2 of {element.name} differ")
    plus, minus = draws["plus"].astype(np.intp), draws["minus"].astype(np.intp)
    draw_at = np.concatenate([plus, minus, plus, minus]), np.concatenate([plus, minus, minus, plus])
    nodes = [feeder.network.branches[name].nodes for name in devices.names]
    device_at = (
        np.concatenate([np.zeros(0, int), *(np.repeat(n, len(n)) for n in nodes)]),
        np.concatenate([np.zeros(0, int), *(np.tile(n, len(n)) for n in nodes)]),
    )
    everywhere = zip((y.row, y.col), draw_at, device_at, strict=True)
    rows, columns = (np.concatenate(parts) for parts in everywhere)
    probed = [node for probe in devices.probes for node in probe.nodes]
    needed = np.concatenate([plus, minus, supplies["node"], np.array(probed, np.intp)])
    pattern = Pattern(size, rows, columns, needed)

    kept, entries = pattern.entries(*device_at)
    moving = np.zeros(len(entries), TERM)
    moving["index"] = entries
    moving["device"] = np.repeat(np.arange(len(nodes)), [len(n) ** 2 for n in nodes])[kept]
    tables = [np.zeros((0, devices.width), complex)]
    tables += [table.reshape(-1, devices.width) for table in devices.y]
    draws, supplies = draws.copy(), supplies.copy()
    draws["plus"], draws["minus"] = pattern.node_of[plus], pattern.node_of[minus]
    supplies["node"] = pattern.node_of[supplies["node"]]
    inner = assemble(feeder.network.sources, size).tocoo()
    source_y = zip(pattern.node_of[inner.row], pattern.node_of[inner.col], inner.data, strict=True)
    circuit = Circuit(
        draws,
        len(draws) - len(feeder.ders.phase_kva),
        pattern.first_active,
        supplies,
        np.array(list(source_y), SOURCE_Y),
        pattern.column_start,
        pattern.rows,
        pattern.columns,
        pattern.values(y.row, y.col, y.data),
        moving,
        np.vstack(tables)[kept],
        _records(devices.controls, CONTROL),
        *_probes(devices, pattern.node_of),
        pattern.node_of,
        feeder.topology.der_live.astype(float),
        np.zeros(2 * len(draws)),
    )
    trials = []
    demand = Demand(
        np.ones((1, 1)), feeder.injections.schedule_columns.nominal[None].copy(), np.ones(1)
    )
    for share in _LOAD_SHARES:
        own = share * np.abs(draws["siemens_per_kw"]) * (np.abs(draws["kw"]) - 1j * draws["kvar"])
        extra = pattern.values(*draw_at, np.concatenate([own, own, -own, -own]))
        trial = circuit._replace(draws=draws.copy(), fixed_y=circuit.fixed_y + extra)
        trial.draws["matrix_g"], trial.draws["matrix_b"] = own.real, own.imag
        work = kernels.new_work(trial, devices.positions() - devices.lowest)
        kernels.set_demand(trial, work, demand, 0, 0)
        if count := kernels.iterate(trial, work, 1e-7):
            trials.append((count, trial._replace(nominal_across=work.across)))
    if not trials:
        raise UnsupportedError("it does not converge at nominal load")
    return min(trials, key=lambda trial: trial[0])[1]


def _records(rows: list[dict[str, Any]], kind: np.dtype) -> np.ndarray:
    return np.array([tuple(row.get(name, 0) for name in kind.names or ()) for row in rows], kind)


def _probes(devices: Devices, node_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    probes = devices.probes
    start = np.cumsum([0, *(len(probe.nodes) for probe in probes)]).astype(np.uint32)
    terms = np.array([(node_of[node], p.device) for p in probes for node in p.nodes], TERM)
    weights = np.zeros((len(terms), devices.width), complex)
    for probe, first, stop in zip(probes, start, start[1:], strict=False):
        weights[first:stop] = probe.weights
    return start, terms, weights
