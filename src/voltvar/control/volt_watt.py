"""Volt/Watt: a limit on active power at high voltage, which goes before any law."""

from .curves import VoltWatt
from .phase import Phase, lag, lag_weight


def set_volt_watt(phase: Phase, settings: VoltWatt, step_s: float) -> None:
    phase.has_volt_watt, phase.of_available = True, settings.of_available
    phase.watt_v1_pu, phase.watt_v2_pu = settings.v_pu
    phase.watt_p1, phase.watt_p2 = settings.p_share
    phase.watt_weight = lag_weight(settings.response_s, step_s)


def _share(phase: Phase, v_pu: float) -> float:
    if v_pu <= phase.watt_v1_pu:
        return phase.watt_p1
    if v_pu >= phase.watt_v2_pu:
        return phase.watt_p2
    way = (v_pu - phase.watt_v1_pu) / (phase.watt_v2_pu - phase.watt_v1_pu)
    return phase.watt_p1 + way * (phase.watt_p2 - phase.watt_p1)


def _limited(phase: Phase, share: float, available_kw: float) -> float:
    return min(available_kw, share * (available_kw if phase.of_available else phase.p_max_kw))


def permitted_kw(phase: Phase, v_pu: float, available_kw: float) -> float:
    """The active power allowed in the next step."""
    target = _share(phase, v_pu)
    phase.watt_lagged = lag(phase.watt_weight, phase.watt_lagged, phase.watt_target, target)
    phase.watt_target = target
    return _limited(phase, phase.watt_lagged, available_kw)


def settled_kw(phase: Phase, v_pu: float, available_kw: float) -> float:
    """The active power allowed at a steady voltage."""
    return _limited(phase, _share(phase, v_pu), available_kw)
