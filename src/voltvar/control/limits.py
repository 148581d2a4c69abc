"""The limits on what a law asks for: the ramp, the var limits and the rating."""

import math

from .phase import POWER_FACTOR_PRIORITY, WATT_PRIORITY, Phase

# IEEE 1547-2018, 5.2: the shares of rated power from which some vars, and all, are required.
_SOME_VARS_FROM, _ALL_VARS_FROM = 0.05, 0.2


def spare(kva: float, used: float) -> float:
    """What a rating leaves for one kind of power, beside `used` of the other."""
    return math.sqrt(max(kva * kva - used * used, 0.0))


def limit(phase: Phase, p_kw: float, q_kvar: float) -> tuple[float, float]:
    """The P and Q that a phase gives in the next step."""
    if phase.ramp_kvar > 0.0:
        q_kvar = min(max(q_kvar, phase.q_kvar - phase.ramp_kvar), phase.q_kvar + phase.ramp_kvar)
    return within_rating(phase, p_kw, q_kvar)


def within_rating(phase: Phase, p_kw: float, q_kvar: float) -> tuple[float, float]:
    """The P and Q that a phase can hold."""
    kva, low, high = phase.kva, phase.q_min_kvar, phase.q_max_kvar
    if phase.fewer_vars_at_low_power and p_kw < _ALL_VARS_FROM * phase.p_max_kw:
        power = p_kw / phase.p_max_kw
        scale = power / _ALL_VARS_FROM if power >= _SOME_VARS_FROM else 0.0
        low, high = low * scale, high * scale
    room = kva * kva - p_kw * p_kw
    if phase.priority == POWER_FACTOR_PRIORITY and q_kvar * q_kvar > room:
        q_kvar *= kva / math.sqrt(p_kw * p_kw + q_kvar * q_kvar)
    q_kvar = low if q_kvar < low else high if q_kvar > high else q_kvar  # min and max are slower
    if q_kvar * q_kvar <= room:
        return p_kw, q_kvar
    if phase.priority == WATT_PRIORITY:
        return p_kw, math.copysign(spare(kva, p_kw), q_kvar)
    return math.copysign(spare(kva, q_kvar), p_kw), q_kvar
