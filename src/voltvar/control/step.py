"""The inverter's step, in the stages of IEEE 1547-2018.

    status -> active power -> reactive power -> limits -> ride-through

These are plain functions. An inverter federate runs them as Python, and a fleet compiles them.
"""

from collections.abc import Callable
from typing import Any

from .config import HOLDING, PLAUSIBLE_PU, RUNNING
from .laws import settled_kvar
from .limits import limit, within_rating
from .phase import Phase, reset
from .protection import protect
from .signals import InverterOutput, Measurement
from .sources.base import DerState
from .volt_watt import permitted_kw, settled_kw

Step = Callable[[DerState, Any, float, Measurement, InverterOutput], None]


def make_step(
    reactive_power: Callable[[Any, float, float], tuple[float, float]],
    source_bounds: Callable[[DerState, Measurement], tuple[float, float]],
    advance_source: Callable[[DerState, float], None],
) -> Step:
    """One DER's step, as `step(der, phases, time_s, measured, output)`.

    Parameters
    ----------
    reactive_power
        A law's `update`.
    source_bounds, advance_source
        The `bounds` and `advance` of a source of energy.
    """

    def step(
        der: DerState, phases: Any, time_s: float, measured: Measurement, output: InverterOutput
    ) -> None:
        state = status(der, time_s, measured)
        if state == HOLDING:
            if der.state == RUNNING:
                output.state[der.index] = HOLDING
            return
        output.state[der.index] = der.mode if state == RUNNING else state
        least_kw, most_kw = source_bounds(der, measured)
        p_kw = q_kvar = total_kw = 0.0
        for j in range(der.first, der.first + der.count):
            phase = phases[j]
            if state != RUNNING:
                reset(phase)
            elif j == der.first or not der.balanced:
                v_pu = der.v_mean_pu if der.balanced else measured.v_pu[j]
                p_kw = active_power(der, phase, v_pu, least_kw, most_kw)
                p_kw, q_kvar = reactive_power(phase, v_pu, p_kw)
                p_kw, q_kvar = limit(phase, p_kw, q_kvar)
                p_kw, q_kvar = ride_through(der, p_kw, q_kvar)
            output.p_kw[j] = p_kw
            output.q_kvar[j] = phase.q_kvar = q_kvar
            total_kw += p_kw
        advance_source(der, total_kw)

    return step


def status(der: DerState, time_s: float, measured: Measurement) -> int:
    """Trip or enter service (6.4.1, 4.10). An unusable value gives HOLDING, and runs no timer."""
    v_pu = measured.v_pu
    lowest = highest = total = v_pu[der.first]
    for j in range(der.first + 1, der.first + der.count):
        v = v_pu[j]
        total += v
        if v < lowest:
            lowest = v
        elif v > highest:
            highest = v
    der.v_mean_pu = total / der.count
    if not (measured.available_kw[der.index] >= 0.0 and total == total):  # one is NaN
        return HOLDING
    if lowest < der.continuous_low_pu or highest > der.continuous_high_pu:
        if lowest <= -0.5 or highest >= PLAUSIBLE_PU:
            return HOLDING
        protect(der, time_s, lowest, highest)
    return der.state


def active_power(
    der: DerState, phase: Phase, v_pu: float, least_kw: float, most_kw: float
) -> float:
    """What the source, the ramp on entering service and Volt/Watt (5.4) let a phase give."""
    phase.p_min_kw = least_kw * der.share
    source_kw, ramped_kw = most_kw * der.share, phase.p_max_kw * der.power_share
    p_kw = source_kw if source_kw < ramped_kw else ramped_kw
    return permitted_kw(phase, v_pu, p_kw) if phase.has_volt_watt else p_kw


def ride_through(der: DerState, p_kw: float, q_kvar: float) -> tuple[float, float]:
    """In momentary cessation (6.4.2) the DER stays in service, and gives nothing."""
    return (0.0, 0.0) if der.ceased else (p_kw, q_kvar)


def settled_phase(phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
    """The kW and kvar at which the same stages end, on a steady voltage and available power."""
    p_kw = min(available_kw, phase.p_max_kw)
    p_kw = settled_kw(phase, v_pu, p_kw) if phase.has_volt_watt else p_kw
    return within_rating(phase, p_kw, settled_kvar(phase, v_pu, p_kw))
