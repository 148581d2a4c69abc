"""The power that loads and generators exchange at a given voltage, worked out without OpenDSS.

The models are those of OpenDSS's Load and Generator, with their changes outside the voltage range.
A *leg* is one phase of an element: two nodes, and an equal share of its power. Its model is six
terms for P and six for Q, which `compiled.layout.DRAW` defines. The audit and the compiled solver
both use these legs, and each is held against OpenDSS.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..compiled.layout import ABOVE, BELOW, BELOW_I, DRAW, I, P, Z
from ..engine import Engine
from ..nodes import Point

# The fields that a leg shares with a draw of the compiled solver.
MODEL_FIELDS = [
    *("plus", "minus", "low_pu", "min_pu", "max_pu", "p_terms", "q_terms"),
    *("p_exponent", "q_exponent", "dropout_pu"),
]
_LEG = np.dtype(
    [
        ("owner", np.intp),
        ("share", float),
        ("rating_v", float),
        *((name, DRAW[name]) for name in MODEL_FIELDS),
        ("audited_pu", float, 2),  # the voltages at which the audit relies on the model
    ]
)
_IMPEDANCE = np.array([1.0, 0, 1, 0, 0, 1])
_UNKNOWN = np.full(6, np.nan)
_ALWAYS, _NEVER = (-np.inf, np.inf), (np.inf, np.inf)


def read_legs(engine: Engine, handles: Iterable[Any], generators: bool, first: int) -> np.ndarray:
    """The legs of some loads or generators, whose owners are numbered from `first`."""
    rows = []
    for owner, handle in enumerate(handles, first):
        engine.activate(handle)
        legs, nodes = engine.legs(), engine.circuit.ActiveCktElement.NodeRef
        rated = owner, 1 / len(legs), engine.leg_rating_v()
        model = _read_generator(engine, len(legs)) if generators else _read_load(engine)
        rows += [(*rated, nodes[one], nodes[other], *model) for one, other in legs]
    return np.array(rows, dtype=_LEG)


def der_legs(points: list[Point], span_pu: tuple[float, float], first: int) -> np.ndarray:
    """A leg across each point, of constant power over a span of voltage.

    Each is its own owner, and they are numbered from `first`.
    """
    model = _generator_model(1, *span_pu, share=1.0, audited_pu=_ALWAYS)
    rows = [(owner, 1, p.base_v, p.plus, p.minus, *model) for owner, p in enumerate(points, first)]
    return np.array(rows, dtype=_LEG)


def _read_load(engine: Engine) -> tuple:
    """The fields of the active load's legs, from `low_pu` on."""
    model = int(engine.read("model"))
    low_pu, min_pu, max_pu = map(engine.number, ("vlowpu", "vminpu", "vmaxpu"))
    per_min, per_max = 1 / min_pu if min_pu else 0.0, 1 / max_pu if max_pu else 1.0

    def below(current_at_min: float) -> tuple[float, float]:
        """The current falls in a straight line, to that of an impedance at `low_pu`."""
        slope = (current_at_min - low_pu) / (min_pu - low_pu) if min_pu > low_pu else 0.0
        return slope, low_pu * (1 - slope)

    power, current = (*below(per_min), 0, 0, 1, per_max**2), (*below(1), 0, 1, 0, per_max)
    held_power = per_min**2, 0, 0, 0, 1, per_max**2
    exponents = map(engine.number, ("cvrwatts", "cvrvars")) if model == 4 else (0, 0)
    if model == 8:
        *shares, dropout_pu = map(float, engine.read("zipv").strip("[] ").split())
        terms = np.reshape(shares, (2, 3)) @ np.array([_IMPEDANCE, current, power])
        return low_pu, min_pu, max_pu, *terms, 0, 0, dropout_pu, _ALWAYS
    p_terms, q_terms = {
        1: (power, power),
        2: (_IMPEDANCE, _IMPEDANCE),
        3: (power, (*below(per_min), 1, 0, 0, per_max**2)),
        4: (power, power),
        5: (current, current),
        6: (held_power, (1, 0, 0, 0, 1, 1)),
        7: (held_power, _IMPEDANCE),
    }[model]
    return low_pu, min_pu, max_pu, p_terms, q_terms, *exponents, 0, _ALWAYS


def _read_generator(engine: Engine, phases: int) -> tuple:
    """The same for the active generator. The terms are NaN if we have no model of it."""
    model, span_pu = int(engine.read("model")), (engine.number("vminpu"), engine.number("vmaxpu"))
    if model not in (1, 2, 4, 5, 7) or (model == 7 and engine.read("balanced") == "Yes"):
        return -1, *span_pu, _UNKNOWN, _UNKNOWN, 0, 0, 0, _NEVER
    # OpenDSS divides a delta generator's admittance by three, even if it has one phase.
    if phases == 1 and engine.is_delta():
        audited_pu = _NEVER if model in (2, 5) else span_pu
        return _generator_model(model, *span_pu, share=1 / 3, audited_pu=audited_pu)
    return _generator_model(model, *span_pu, share=1, audited_pu=_ALWAYS if model < 3 else span_pu)


def _generator_model(
    model: int, min_pu: float, max_pu: float, share: float, audited_pu: tuple[float, float]
) -> tuple:
    """`share` scales the generator where it is an impedance."""
    per_min, per_max = 1 / (min_pu or 1), 1 / (max_pu or 1)
    power = share * per_min**2, 0, 0, 0, 1, share * per_max**2
    p_terms, q_terms = {
        1: (power, power),
        2: (share * _IMPEDANCE, share * _IMPEDANCE),
        4: (power, (share, 0, 0, 0, 1, share)),
        5: (power, share * _IMPEDANCE),
        # At its current limit, OpenDSS also turns the vars round.
        7: ((0, per_min, 0, 0, 1, 0), (0, -per_min, 0, 0, 1, 0)),
    }[model]
    return -1, min_pu, np.inf if model == 7 else max_pu, p_terms, q_terms, 0, 0, 0, audited_pu


def voltage_factors(legs: np.ndarray, v_pu: np.ndarray) -> np.ndarray:
    """Each leg's P and Q over their nominal values, as two columns. NaN where we do not know."""
    t, v = np.array([legs["p_terms"].T, legs["q_terms"].T]).swapaxes(0, 1), v_pu
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = (t[Z] * v**2 + t[I] * v + t[P]) * v ** [legs["p_exponent"], legs["q_exponent"]]
    factors = np.where(v > legs["max_pu"], t[ABOVE] * v**2, factors)
    factors = np.where(v <= legs["min_pu"], t[BELOW] * v**2 + t[BELOW_I] * v, factors)
    dropout_pu, (first_pu, last_pu) = legs["dropout_pu"], legs["audited_pu"].T
    factors *= np.where(dropout_pu > 0, (1 + np.tanh(500 * (v - dropout_pu))) / 2, 1)
    factors = np.where(v <= legs["low_pu"], v**2, factors)
    return np.where((v <= first_pu) | (v > last_pu), np.nan, factors).T
