"""From a feeder in OpenDSS to the arrays of the compiled solver."""

import numpy as np

from ..elements.load_models import MODEL_FIELDS
from ..engine import assemble
from ..model import Feeder
from . import kernels
from .devices import Devices
from .layout import (
    CONTROL,
    DRAW,
    SOURCE_Y,
    SUPPLY,
    TERM,
    Circuit,
    Demand,
    I,
    P,
    UnsupportedError,
    Z,
)
from .pattern import Pattern

# How much of each load's nominal admittance to put in the matrix. Constant power converges fastest
# with next to none, and a neutral that only loads hold in place needs it all, so each is tried.
_LOAD_SHARES = (1.0, 0.5, 1e-3)
_KNOWN_CLASSES = ("load", "generator", "vsource", "isource")


def read_draws(feeder: Feeder) -> np.ndarray:
    """A `DRAW` for each phase of the loads, generators and DERs, on OpenDSS's node numbers."""
    injections, legs, circuit = feeder.injections, feeder.injections.legs, feeder.engine.circuit
    more = circuit.FirstPCElement()
    while more > 0:
        if (name := circuit.ActiveCktElement.Name.lower()).split(".")[0] not in _KNOWN_CLASSES:
            raise UnsupportedError(f"it has no model of {name}")
        if name.startswith(("load.", "generator.")) and circuit.ActiveCktElement.IsOpen(1, 0):
            raise UnsupportedError(f"{name} has an open conductor")
        more = circuit.NextPCElement()
    if (unknown := legs["owner"][np.isnan(legs["p_terms"][:, 0])]).size:
        name = injections.names[unknown[0]]
        raise UnsupportedError(f"it has no model of the kind of generator that {name} is")

    # First a record for each element, which its phases then share.
    elements = np.zeros(len(injections.names), DRAW)
    elements["kw_column"] = elements["kvar_column"] = -1
    loads, plants, ders = np.split(elements, np.cumsum([b.kw.size for b in injections.batches[:2]]))
    columns, numbers = injections.schedule_columns, np.arange(injections.schedule_columns.width)
    loads["load"], loads["kvar_column"] = np.arange(len(loads)), numbers[columns.extra_kvar]
    loads["kw"], loads["kvar"] = injections.load_kw, injections.load_kvar
    plants["kw_column"] = numbers[columns.plant_kw]
    plants["kvar_column"] = numbers[columns.plant_kvar]

    draws, sign = elements[legs["owner"]], np.where(legs["owner"] < len(loads), 1, -1)
    draws[MODEL_FIELDS] = legs[MODEL_FIELDS]
    draws["per_volt_squared"] = [rating_v**-2 for rating_v in legs["rating_v"].tolist()]
    draws["siemens_per_kw"] = sign * 1000 * legs["share"] / legs["rating_v"] ** 2
    draws["siemens_per_kw"][-len(ders) :] = -1000 * draws["per_volt_squared"][-len(ders) :]
    others = [draws["p_exponent"], draws["q_exponent"], draws["dropout_pu"]]
    others += [draws[terms][:, [Z, I, P]] - [0, 0, 1] for terms in ("p_terms", "q_terms")]
    steady = ~np.column_stack(others).any(1)
    draws["steady_from"] = np.maximum(draws["min_pu"], draws["low_pu"]) ** 2
    draws["steady_to"] = np.where(steady, draws["max_pu"] ** 2, 0)
    return draws


def read_supplies(feeder: Feeder) -> np.ndarray:
    """The Norton currents of each source, on OpenDSS's node numbers."""
    engine, injections = feeder.engine, feeder.injections
    columns, ones = injections.schedule_columns, np.ones(len(injections.loads))
    found: list[tuple[int, int, bool, complex]] = []
    injections.set_loads(ones)
    engine.rebuild()
    total = engine.source_currents()
    for index, name in enumerate(injections.sources.names):
        column, doubled = columns.source_scale.start + index, columns.nominal.copy()
        doubled[column] = 2
        injections.set_loads(ones, doubled)
        amps = engine.source_currents() - total
        main = name.startswith("vsource.")
        found += [(node + 1, column, main, amps[node]) for node in amps.nonzero()[0].tolist()]
    injections.set_loads(ones)
    feeder.network.volts = engine.voltages()
    return np.array(found, SUPPLY)


def build_circuit(
    feeder: Feeder, draws: np.ndarray, supplies: np.ndarray, devices: Devices, at: np.ndarray
) -> Circuit:
    """The circuit with the switches as they stand, tried with the devices `at` these columns.

    The arguments are on OpenDSS's node numbers.
    """
    size = len(feeder.network.volts)
    fixed = [e for name, e in feeder.network.branches.items() if name not in devices.names]
    y = assemble([*fixed, *feeder.network.sources], size).tocoo()
    y.eliminate_zeros()  # or an open switch would close a loop in the pattern
    for element in [*feeder.network.sources, *(e for e in fixed if e.name.startswith("reactor."))]:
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
    probe_start = np.cumsum([0, *(len(probe.nodes) for probe in devices.probes)])
    probe_terms = [(pattern.node_of[node], p.device) for p in devices.probes for node in p.nodes]
    probe_weights = np.zeros((len(probe_terms), devices.width), complex)
    for probe, first in zip(devices.probes, probe_start, strict=False):
        probe_weights[first : first + len(probe.nodes)] = probe.weights
    circuit = Circuit(
        draws=draws,
        first_der=len(draws) - len(feeder.ders.phase_kva),
        first_active=pattern.first_active,
        supplies=supplies,
        source_y=np.array(list(source_y), SOURCE_Y),
        column_start=pattern.column_start,
        rows=pattern.rows,
        columns=pattern.columns,
        fixed_y=pattern.values(y.row, y.col, y.data),
        moving=moving,
        moving_y=np.vstack(tables)[kept],
        controls=np.array(devices.controls, CONTROL),
        probe_start=probe_start.astype(np.uint32),
        probe_terms=np.array(probe_terms, TERM),
        probe_weights=probe_weights,
        node_of=pattern.node_of,
        der_live=feeder.topology.der_live.astype(float),
        der_error_pu=feeder.ders.error_pu,
        nominal_across=np.zeros(2 * len(draws)),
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
        work = kernels.new_work(trial, at)
        kernels.set_demand(trial, work, demand, 0, 0)
        if count := kernels.iterate(trial, work, 1e-7):
            trials.append((count, trial._replace(nominal_across=work.across)))
    if not trials:
        raise UnsupportedError("it does not converge at nominal load")
    return min(trials, key=lambda trial: trial[0])[1]
