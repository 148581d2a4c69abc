"""The standard inverter of IEEE 1547-2018, 5.3: Volt/Var or a constant power factor, lagged."""

import math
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
    kvar_per_kw: float = 0.0  # not 0 at a constant power factor
    of_spare_vars: bool = False
    var_weight: float = 1.0


def _between(v_pu: float, v_from: float, v_to: float, q_from: float, q_to: float) -> float:
    return q_from + (v_pu - v_from) / (v_to - v_from) * (q_to - q_from)


def target_kvar(phase: CurvePhase, v_pu: float, p_kw: float) -> float:
    if phase.kvar_per_kw != 0.0:
        return phase.kvar_per_kw * p_kw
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


class Standard(BuiltInLaw):
    name, record, balanced = "curve", CurvePhase, True
    update, target_kvar = staticmethod(update), staticmethod(target_kvar)

    def set_up(self, phase: CurvePhase) -> None:
        curve = self.der.curve
        phase.priority = WATT_PRIORITY if curve.priority == "watt" else VAR_PRIORITY
        phase.var_weight = lag_weight(curve.response_s, self.der.step_s)
        phase.fewer_vars_at_low_power = curve.fewer_vars_at_low_power
        phase.v1_pu, phase.v2_pu, phase.v3_pu, phase.v4_pu = curve.v_pu
        if (factor := curve.power_factor) is None:
            q_kvar = [share * phase.kva for share in curve.q_share]
            phase.q1_kvar, phase.q2_kvar, phase.q3_kvar, phase.q4_kvar = q_kvar
            phase.of_spare_vars = curve.of_spare_vars
        else:
            phase.kvar_per_kw = math.sqrt(1 - factor * factor) / factor
            if curve.priority == "var" and not curve.power_factor_gives_way:
                phase.priority = POWER_FACTOR_PRIORITY

    def curve(self, gains: Gains | None) -> Curve:
        return self.der.curve

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        return lag_terms(max(self.der.curve.response_s, least_response_s), self.der.step_s)
