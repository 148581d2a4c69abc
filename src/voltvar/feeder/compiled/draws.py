"""OpenDSS's load and generator models, with their voltage limits, as tables of draws."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model import Feeder
from .layout import DRAW, I, P, UnsupportedError, Z

_KNOWN_CLASSES = ("load", "generator", "vsource", "isource")
_IMPEDANCE = np.array([1.0, 0, 1, 0, 0, 1])


def read_draws(feeder: Feeder) -> np.ndarray:
    """Loads, then generators, then DER phases, on OpenDSS's node numbers."""
    circuit = feeder.engine.circuit
    more = circuit.FirstPCElement()
    while more > 0:
        if (name := circuit.ActiveCktElement.Name.lower()).split(".")[0] not in _KNOWN_CLASSES:
            raise UnsupportedError(f"it has no model of {name}")
        more = circuit.NextPCElement()
    found = [*_loads(feeder), *_generators(feeder), *_ders(feeder)]
    draws = np.zeros(len(found), DRAW)
    draws["kw_column"] = draws["kvar_column"] = -1
    for name in DRAW.names or ():
        if rows := [row for row, fields in enumerate(found) if name in fields]:
            draws[name][rows] = [found[row][name] for row in rows]
    others = [draws["p_exponent"], draws["q_exponent"], draws["dropout_pu"]]
    others += [draws[terms][:, [Z, I, P]] - [0, 0, 1] for terms in ("p_terms", "q_terms")]
    steady = ~np.column_stack(others).any(1)
    draws["steady_from"] = np.maximum(draws["min_pu"], draws["low_pu"]) ** 2
    draws["steady_to"] = np.where(steady, draws["max_pu"] ** 2, 0)
    return draws


def _phases(element: Any, delta: bool, base_v: float, sign: int) -> Iterator[dict[str, Any]]:
    nodes, count = element.NodeRef, element.NumPhases
    if element.IsOpen(1, 0):
        raise UnsupportedError(f"{element.Name.lower()} has an open conductor")
    for phase in range(count):
        yield {
            "plus": nodes[phase],
            "minus": nodes[(phase + 1) % len(nodes) if delta else count],
            "per_volt_squared": base_v**-2,
            "siemens_per_kw": sign * 1000 / count / base_v**2,
        }


def _loads(feeder: Feeder) -> Iterator[dict[str, Any]]:
    circuit, extra_kvar = feeder.engine.circuit, feeder.injections.schedule_columns.extra_kvar
    unit = circuit.Loads
    for index, load in enumerate(feeder.injections.loads):
        unit.Name = load.name
        element, delta = circuit.ActiveCktElement, unit.IsDelta
        base_v = 1000 * unit.kV / (math.sqrt(3) if element.NumPhases in (2, 3) and not delta else 1)
        fields = _load_model(unit, float(element.Properties("vlowpu").Val))
        fields |= {"load": index, "kw": load.kw, "kvar": load.kvar}
        if extra_kvar.stop > extra_kvar.start:
            fields["kvar_column"] = extra_kvar.start + index
        for phase in _phases(element, delta, base_v, 1):
            yield fields | phase


def _load_model(unit: Any, low_pu: float) -> dict[str, Any]:
    model, min_pu, max_pu = int(unit.Model), unit.Vminpu, unit.Vmaxpu
    fields: dict[str, Any] = {"low_pu": low_pu, "min_pu": min_pu, "max_pu": max_pu}
    per_min, per_max = 1 / min_pu if min_pu else 0.0, 1 / max_pu if max_pu else 1.0

    def below(current_at_min: float) -> tuple[float, float]:
        """The current falls in a straight line, to that of an impedance at `low_pu`."""
        slope = (current_at_min - low_pu) / (min_pu - low_pu) if min_pu > low_pu else 0.0
        return slope, low_pu * (1 - slope)

    power = np.array([*below(per_min), 0, 0, 1, per_max**2])
    current = np.array([*below(1), 0, 1, 0, per_max])
    held_power = np.array([per_min**2, 0, 0, 0, 1, per_max**2])
    if model == 4:
        fields |= {"p_exponent": unit.CVRwatts, "q_exponent": unit.CVRvars}
    if model == 8:
        shares = np.array(unit.ZIPV)
        p_terms, q_terms = shares[:6].reshape(2, 3) @ np.array([_IMPEDANCE, current, power])
        fields["dropout_pu"] = shares[6]
    else:
        p_terms, q_terms = {
            1: (power, power),
            2: (_IMPEDANCE, _IMPEDANCE),
            3: (power, np.array([*below(per_min), 1, 0, 0, per_max**2])),
            4: (power, power),
            5: (current, current),
            6: (held_power, np.array([1.0, 0, 0, 0, 1, 1])),
            7: (held_power, _IMPEDANCE),
        }[model]
    return fields | {"p_terms": p_terms, "q_terms": q_terms}


def _generators(feeder: Feeder) -> Iterator[dict[str, Any]]:
    circuit, columns = feeder.engine.circuit, feeder.injections.schedule_columns
    unit = circuit.Generators
    for index, plant in enumerate(feeder.injections.plants):
        unit.Name = plant.element.partition(".")[2]
        element, model = circuit.ActiveCktElement, int(unit.Model)
        if model not in (1, 2, 4, 5, 7) or (
            model == 7 and element.Properties("balanced").Val.lower().startswith(("y", "t"))
        ):
            raise UnsupportedError(f"it has no model of the kind of generator that {plant.name} is")
        delta, many = unit.IsDelta, element.NumPhases in (2, 3)
        base_v = 1000 * unit.kV / (math.sqrt(3) if many and not delta else 1)
        fields = _generator_model(model, unit.Vminpu, unit.Vmaxpu, delta, many)
        fields["kw_column"] = columns.plant_kw.start + index
        fields["kvar_column"] = columns.plant_kvar.start + index
        for phase in _phases(element, delta, base_v, -1):
            yield fields | phase


def _generator_model(
    model: int, min_pu: float, max_pu: float, delta: bool = False, many: bool = False
) -> dict[str, Any]:
    # OpenDSS divides a delta generator's admittance by three, even if it has one phase.
    share = 1 / 3 if delta and not many else 1.0
    per_min, per_max = 1 / (min_pu or 1), 1 / (max_pu or 1)
    power = np.array([share * per_min**2, 0, 0, 0, 1, share * per_max**2])
    p_terms, q_terms = {
        1: (power, power),
        2: (share * _IMPEDANCE, share * _IMPEDANCE),
        4: (power, np.array([share, 0, 0, 0, 1, share])),
        5: (power, share * _IMPEDANCE),
        # At its current limit, OpenDSS also turns the vars round.
        7: (np.array([0, per_min, 0, 0, 1, 0]), np.array([0, -per_min, 0, 0, 1, 0])),
    }[model]
    limits = {"low_pu": -1.0, "min_pu": min_pu, "max_pu": math.inf if model == 7 else max_pu}
    return limits | {"p_terms": p_terms, "q_terms": q_terms}


def _ders(feeder: Feeder) -> Iterator[dict[str, Any]]:
    unit = feeder.engine.circuit.Generators
    unit.Name = "voltvar_der_0"
    fields = _generator_model(1, unit.Vminpu, unit.Vmaxpu)
    for point in feeder.ders.points:
        scale = point.base_v**-2
        ends = {"plus": point.plus, "minus": point.minus}
        yield fields | ends | {"per_volt_squared": scale, "siemens_per_kw": -1000 * scale}
