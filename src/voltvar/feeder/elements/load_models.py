"""The power that loads and generators exchange at a given voltage, worked out without OpenDSS.

The models are those of OpenDSS's Load and Generator, with their changes outside the voltage range.
A *leg* is one phase of an element: two nodes, and an equal share of its power.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..engine import Engine
from ..nodes import Point

_LEG = np.dtype(
    [
        ("owner", np.intp),
        ("plus", np.intp),
        ("minus", np.intp),
        ("share", float),
        ("rating_v", float),
        ("model", int),
        ("low", float),
        ("least", float),
        ("most", float),
        ("exponents", float, 2),
        ("zip", float, 7),
    ]
)
# The powers of the voltage to which P and Q are proportional, by the number of the load model.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2), 8: (0, 0)}
_GENERATOR_EXPONENTS = {1: (0, 0), 2: (2, 2), 4: (0, 0), 5: (0, 2), 7: (0, 0)}
_CURRENT, _CVR, _FIXED_Q, _ZIP = 5, 4, (6, 7), 8
# Not load models: a generator that is an impedance outside its range, and one of which we know
# only the inside of the range.
_GENERATOR, _INSIDE_ONLY = 0, -1


def read_legs(engine: Engine, handles: Iterable[Any], generators: bool, first: int) -> np.ndarray:
    """The legs of some loads or generators, whose owners are numbered from `first`."""
    rows = []
    for owner, handle in enumerate(handles, first):
        engine.activate(handle)
        legs, model = engine.legs(), int(engine.read("model"))
        nodes = engine.circuit.ActiveCktElement.NodeRef
        low, least, most = 0.0, engine.number("vminpu"), engine.number("vmaxpu")
        shares, exponents = [0.0] * 7, _EXPONENTS.get(model, (0.0, 0.0))
        unknown = False
        if generators:
            exponents = _GENERATOR_EXPONENTS.get(model, (0, 0))
            # OpenDSS gives a delta of one phase a third of its impedance model's power.
            odd = len(legs) == 1 and engine.is_delta()
            balanced = model == 7 and engine.read("balanced") == "Yes"
            unknown = model not in _GENERATOR_EXPONENTS or balanced or (odd and model in (2, 5))
            model = 2 if model == 2 else _GENERATOR if model == 1 and not odd else _INSIDE_ONLY
        else:
            low = engine.number("vlowpu")
            if model == _CVR:
                exponents = engine.number("cvrwatts"), engine.number("cvrvars")
            elif model == _ZIP:
                shares = [float(share) for share in engine.read("zipv").strip("[] ").split()]
        if unknown:
            model, least, most = _INSIDE_ONLY, np.inf, np.inf
        common = 1 / len(legs), engine.leg_rating_v(), model, low, least, most, exponents, shares
        rows += [(owner, nodes[one], nodes[other], *common) for one, other in legs]
    return np.array(rows, dtype=_LEG)


def der_legs(points: list[Point], span: tuple[float, float], first: int) -> np.ndarray:
    """A leg across each point, of constant power over a `span` of voltage in pu.

    Each is its own owner, and they are numbered from `first`.
    """
    legs = np.zeros(len(points), dtype=_LEG)
    legs["owner"], legs["share"] = first + np.arange(len(legs)), 1
    legs[["plus", "minus", "rating_v"]] = [(p.plus, p.minus, p.base_v) for p in points]
    legs["model"], legs["least"], legs["most"] = _GENERATOR, *span
    return legs


def voltage_factors(legs: np.ndarray, v_pu: np.ndarray) -> np.ndarray:
    """Each leg's P and Q over their nominal values, as two columns. NaN where we do not know."""
    factors = v_pu[:, None] ** legs["exponents"]
    odd = (v_pu <= legs["least"]) | (v_pu > legs["most"]) | (legs["model"] == _ZIP)
    odd &= legs["model"] != 2
    if odd.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            factors[odd] = _outside_range_or_zip(legs[odd], v_pu[odd])
    return factors


def _outside_range_or_zip(legs: np.ndarray, v: np.ndarray) -> np.ndarray:
    model, low, least, most = (legs[key] for key in ("model", "low", "least", "most"))
    under, over, impedance = v <= least, v > most, v * v
    # Below its range, a load's current runs in a straight line to that of an impedance.
    along = (v - low) / (least - low)
    power = np.select([under, over], [v * (low + along * (1 / least - low)), (v / most) ** 2], 1)
    current = np.select([under, over], [v * (low + along * (1 - low)), impedance / most], v)
    square = np.where(under, v / least, v / most) ** 2
    p = np.select(
        [model == _CURRENT, np.isin(model, (_GENERATOR, *_FIXED_Q))], [current, square], power
    )
    factors = np.column_stack([p, np.where(np.isin(model, _FIXED_Q), impedance, p)])

    shares, parts = legs["zip"], np.column_stack([impedance, current, power])
    mixed = np.column_stack([(shares[:, k : k + 3] * parts).sum(1) for k in (0, 3)])
    cut_off = shares[:, 6]
    mixed *= np.where(cut_off > 0, (1 + np.tanh(500 * (v - cut_off))) / 2, 1)[:, None]
    factors[model == _ZIP] = mixed[model == _ZIP]
    factors[v <= low] = impedance[v <= low, None]
    factors[model == _INSIDE_ONLY] = np.nan
    return factors
