"""OpenDSS's load and generator models, with their voltage limits, as a table of `layout.DRAW`."""

import math
from typing import Any

import numpy as np

from ..injections import DER_SPAN_PU
from ..model import Feeder
from .layout import DRAW, I, P, UnsupportedError, Z

_KNOWN_CLASSES = ("load", "generator", "vsource", "isource")
_IMPEDANCE = np.array([1.0, 0, 1, 0, 0, 1])


def read_draws(feeder: Feeder) -> np.ndarray:
    """Loads, then generators, then DER phases, on OpenDSS's node numbers."""
    engine, injections, circuit = feeder.engine, feeder.injections, feeder.engine.circuit
    more = circuit.FirstPCElement()
    while more > 0:
        if (name := circuit.ActiveCktElement.Name.lower()).split(".")[0] not in _KNOWN_CLASSES:
            raise UnsupportedError(f"it has no model of {name}")
        if name.startswith(("load.", "generator.")) and circuit.ActiveCktElement.IsOpen(1, 0):
            raise UnsupportedError(f"{name} has an open conductor")
        more = circuit.NextPCElement()

    # First a record for each element, which its phases then share.
    elements = np.zeros(len(injections.names), DRAW)
    elements["kw_column"] = elements["kvar_column"] = -1
    loads, plants, ders = np.split(elements, np.cumsum([b.kw.size for b in injections.batches[:2]]))
    columns, numbers = injections.schedule_columns, np.arange(injections.schedule_columns.width)
    loads["load"], loads["kvar_column"] = np.arange(len(loads)), numbers[columns.extra_kvar]
    loads["kw"], loads["kvar"] = injections.load_kw, injections.load_kvar
    plants["kw_column"] = numbers[columns.plant_kw]
    plants["kvar_column"] = numbers[columns.plant_kvar]
    for record, load in zip(loads, injections.loads, strict=True):
        circuit.Loads.Name = load.name
        _set_load_model(record, circuit.Loads, engine.number("vlowpu"))
    for record, plant in zip(plants, injections.plants, strict=True):
        engine.activate(plant.handle)
        model = int(engine.read("model"))
        if model not in (1, 2, 4, 5, 7) or (model == 7 and engine.read("balanced") == "Yes"):
            raise UnsupportedError(f"it has no model of the kind of generator that {plant.name} is")
        # OpenDSS divides a delta generator's admittance by three, even if it has one phase.
        share = 1 / 3 if engine.is_delta() and len(engine.legs()) not in (2, 3) else 1.0
        _set_generator_model(record, model, engine.number("vminpu"), engine.number("vmaxpu"), share)
    _set_generator_model(ders, 1, *DER_SPAN_PU, 1.0)

    legs = injections.legs
    draws, sign = elements[legs["owner"]], np.where(legs["owner"] < len(loads), 1, -1)
    draws["plus"], draws["minus"] = legs["plus"], legs["minus"]
    draws["per_volt_squared"] = [rating_v**-2 for rating_v in legs["rating_v"].tolist()]
    draws["siemens_per_kw"] = sign * 1000 * legs["share"] / legs["rating_v"] ** 2
    draws["siemens_per_kw"][-len(ders) :] = -1000 * draws["per_volt_squared"][-len(ders) :]
    others = [draws["p_exponent"], draws["q_exponent"], draws["dropout_pu"]]
    others += [draws[terms][:, [Z, I, P]] - [0, 0, 1] for terms in ("p_terms", "q_terms")]
    steady = ~np.column_stack(others).any(1)
    draws["steady_from"] = np.maximum(draws["min_pu"], draws["low_pu"]) ** 2
    draws["steady_to"] = np.where(steady, draws["max_pu"] ** 2, 0)
    return draws


def _set_load_model(record: np.void, unit: Any, low_pu: float) -> None:
    """Fill in how a load depends on its voltage. `unit` is OpenDSS's interface to it."""
    model, min_pu, max_pu = int(unit.Model), unit.Vminpu, unit.Vmaxpu
    record["low_pu"], record["min_pu"], record["max_pu"] = low_pu, min_pu, max_pu
    per_min, per_max = 1 / min_pu if min_pu else 0.0, 1 / max_pu if max_pu else 1.0

    def below(current_at_min: float) -> tuple[float, float]:
        """The current falls in a straight line, to that of an impedance at `low_pu`."""
        slope = (current_at_min - low_pu) / (min_pu - low_pu) if min_pu > low_pu else 0.0
        return slope, low_pu * (1 - slope)

    power = np.array([*below(per_min), 0, 0, 1, per_max**2])
    current = np.array([*below(1), 0, 1, 0, per_max])
    held_power = np.array([per_min**2, 0, 0, 0, 1, per_max**2])
    if model == 4:
        record["p_exponent"], record["q_exponent"] = unit.CVRwatts, unit.CVRvars
    if model == 8:
        shares = np.array(unit.ZIPV)
        terms = shares[:6].reshape(2, 3) @ np.array([_IMPEDANCE, current, power])
        record["p_terms"], record["q_terms"] = terms
        record["dropout_pu"] = shares[6]
    else:
        record["p_terms"], record["q_terms"] = {
            1: (power, power),
            2: (_IMPEDANCE, _IMPEDANCE),
            3: (power, np.array([*below(per_min), 1, 0, 0, per_max**2])),
            4: (power, power),
            5: (current, current),
            6: (held_power, np.array([1.0, 0, 0, 0, 1, 1])),
            7: (held_power, _IMPEDANCE),
        }[model]


def _set_generator_model(
    record: np.void | np.ndarray, model: int, min_pu: float, max_pu: float, share: float
) -> None:
    """Fill in how generators depend on their voltage. `share` scales them as impedances."""
    per_min, per_max = 1 / (min_pu or 1), 1 / (max_pu or 1)
    power = np.array([share * per_min**2, 0, 0, 0, 1, share * per_max**2])
    record["p_terms"], record["q_terms"] = {
        1: (power, power),
        2: (share * _IMPEDANCE, share * _IMPEDANCE),
        4: (power, np.array([share, 0, 0, 0, 1, share])),
        5: (power, share * _IMPEDANCE),
        # At its current limit, OpenDSS also turns the vars round.
        7: (np.array([0, per_min, 0, 0, 1, 0]), np.array([0, -per_min, 0, 0, 1, 0])),
    }[model]
    record["low_pu"], record["min_pu"] = -1.0, min_pu
    record["max_pu"] = math.inf if model == 7 else max_pu
