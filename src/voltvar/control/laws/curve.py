"""The standard inverter of IEEE 1547-2018, 5.3: vars by voltage or by active power, lagged."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..curves import Curve
from ..gains import Gains
from ..limits import spare
from ..phase import (
    POWER_FACTOR_PRIORITY,
    VAR_PRIORITY,
    WATT_PRIORITY,
    Phase,
    lag,
    lag_terms,
    lag_weight,
)
from .base import BuiltInLaw

_HALVINGS = 50  # of the range of power, to find where a curve meets the rating


@dataclass(slots=True)
class CurvePhase(Phase):
    v1_pu: float = 0.0
    v2_pu: float = 0.0
    v3_pu: float = 0.0
    v4_pu: float = 0.0
    q1_kvar: float = 0.0
    q2_kvar: float = 0.0
    q3_kvar: float = 0.0
    q4_kvar: float = 0.0
    of_spare_vars: bool = False
    var_weight: float = 1.0

    by_power: bool = False  # its vars follow its active power, and not the voltage
    kvar_per_kw: float = 0.0  # not 0 at a constant power factor
    # Watt/Var has kvar at each power. Cos φ(P) has `CosPhi.off_unity`.
    is_cos_phi: bool = False
    p1_kw: float = 0.0
    p2_kw: float = 0.0
    p3_kw: float = 0.0
    at_p1: float = 0.0
    at_p2: float = 0.0
    at_p3: float = 0.0
    p_at_rating_kw: float = math.inf  # where that curve meets the rating, and so stops


def _between(x: float, x_from: float, x_to: float, y_from: float, y_to: float) -> float:
    return y_from + (x - x_from) / (x_to - x_from) * (y_to - y_from)


def kvar_at_power(phase: CurvePhase, p_kw: float) -> float:
    """The vars of Watt/Var or cos φ(P)."""
    p_kw = min(p_kw, phase.p_at_rating_kw)
    if p_kw >= phase.p3_kw:
        value = phase.at_p3
    elif p_kw >= phase.p2_kw:
        value = _between(p_kw, phase.p2_kw, phase.p3_kw, phase.at_p2, phase.at_p3)
    elif p_kw >= phase.p1_kw:
        value = _between(p_kw, phase.p1_kw, phase.p2_kw, phase.at_p1, phase.at_p2)
    else:
        value = phase.at_p1
    if not phase.is_cos_phi:
        return value * spare(phase.kva, p_kw) / phase.kva if phase.of_spare_vars else value
    factor = 1.0 - abs(value)
    return p_kw * math.copysign(math.sqrt(1.0 - factor * factor) / factor, value)


def target_kvar(phase: CurvePhase, v_pu: float, p_kw: float) -> float:
    if phase.by_power:
        return phase.kvar_per_kw * p_kw if phase.kvar_per_kw != 0.0 else kvar_at_power(phase, p_kw)
    if v_pu >= phase.v4_pu:
        q_kvar = phase.q4_kvar
    elif v_pu >= phase.v3_pu:
        q_kvar = _between(v_pu, phase.v3_pu, phase.v4_pu, phase.q3_kvar, phase.q4_kvar)
    elif v_pu >= phase.v2_pu:
        q_kvar = _between(v_pu, phase.v2_pu, phase.v3_pu, phase.q2_kvar, phase.q3_kvar)
    elif v_pu >= phase.v1_pu:
        q_kvar = _between(v_pu, phase.v1_pu, phase.v2_pu, phase.q1_kvar, phase.q2_kvar)
    else:
        q_kvar = phase.q1_kvar
    return q_kvar * spare(phase.kva, p_kw) / phase.kva if phase.of_spare_vars else q_kvar


def update(phase: CurvePhase, v_pu: float, available_kw: float) -> tuple[float, float]:
    target = target_kvar(phase, v_pu, available_kw)
    q_kvar = lag(phase.var_weight, phase.var_lagged_kvar, phase.var_target_kvar, target)
    phase.var_target_kvar, phase.var_lagged_kvar = target, q_kvar
    return available_kw, q_kvar


def _set_by_power(phase: CurvePhase, p_share: tuple[float, ...], values: Iterable[float]) -> None:
    phase.by_power = True
    phase.p1_kw, phase.p2_kw, phase.p3_kw = (share * phase.p_max_kw for share in p_share)
    phase.at_p1, phase.at_p2, phase.at_p3 = values

    def fits(p_kw: float) -> bool:
        q_kvar = min(max(kvar_at_power(phase, p_kw), phase.q_min_kvar), phase.q_max_kvar)
        return math.hypot(p_kw, q_kvar) <= phase.kva

    # With var priority the output stays on the curve, so both powers stop at the rating.
    if phase.priority == VAR_PRIORITY and not fits(phase.p_max_kw):
        low_kw, high_kw = 0.0, phase.p_max_kw
        for _ in range(_HALVINGS):
            middle_kw = (low_kw + high_kw) / 2
            low_kw, high_kw = (middle_kw, high_kw) if fits(middle_kw) else (low_kw, middle_kw)
        phase.p_at_rating_kw = low_kw


class Standard(BuiltInLaw):
    name, record, balanced = "curve", CurvePhase, True
    update, target_kvar = staticmethod(update), staticmethod(target_kvar)

    def set_up(self, phase: CurvePhase) -> None:
        curve = self.der.curve
        phase.priority = WATT_PRIORITY if curve.priority == "watt" else VAR_PRIORITY
        phase.var_weight = lag_weight(curve.response_s, self.der.step_s)
        phase.fewer_vars_at_low_power = curve.fewer_vars_at_low_power
        phase.v1_pu, phase.v2_pu, phase.v3_pu, phase.v4_pu = curve.v_pu
        phase.of_spare_vars = curve.of_spare_vars
        if watt_var := curve.watt_var:
            _set_by_power(phase, watt_var.p_share, (q * phase.kva for q in watt_var.q_share))
        elif cos_phi := curve.cos_phi:
            phase.is_cos_phi = True
            _set_by_power(phase, cos_phi.p_share, cos_phi.off_unity)
        elif (factor := curve.power_factor) is None:
            q_kvar = [share * phase.kva for share in curve.q_share]
            phase.q1_kvar, phase.q2_kvar, phase.q3_kvar, phase.q4_kvar = q_kvar
        else:
            phase.by_power, phase.kvar_per_kw = True, math.sqrt(1 - factor * factor) / factor
            if curve.priority == "var" and not curve.power_factor_gives_way:
                phase.priority = POWER_FACTOR_PRIORITY

    def curve(self, gains: Gains | None) -> Curve:
        return self.der.curve

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        return lag_terms(max(self.der.curve.response_s, least_response_s), self.der.step_s)
