"""The feeder's loads, generators and DER phases, as a table of `layout.DRAW`."""

import numpy as np

from ..elements.load_models import MODEL_FIELDS
from ..model import Feeder
from .layout import DRAW, I, P, UnsupportedError, Z

_KNOWN_CLASSES = ("load", "generator", "vsource", "isource")


def read_draws(feeder: Feeder) -> np.ndarray:
    """Loads, then generators, then DER phases, on OpenDSS's node numbers."""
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
