"""The loops over a whole fleet, compiled. The laws, limits and protection are the inverter's own.

`ders` and `phases` are the record arrays of a Fleet. Other compiled code may call all of these.
"""

import numpy as np

from ..compiling import compiled
from .config import HOLDING, PLAUSIBLE_PU, RUNNING
from .laws import settled_kvar, update_built_in
from .limits import limit, within_rating
from .phase import Phase, rest
from .protection import protect
from .volt_watt import permitted_kw, settled_kw


@compiled(allocates=False)
def step_fleet(
    ders: np.ndarray,
    phases: np.ndarray,
    time_s: float,
    v_pu: np.ndarray,
    available_kw: np.ndarray,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
    state: np.ndarray,
) -> None:
    """One control step. A DER with an unusable voltage or available power keeps its output.

    Parameters
    ----------
    ders
        One record for each DER. Its timers move on.
    phases
        One record for each DER phase. Its memory moves on.
    time_s
        Study time.
    v_pu
        What each phase senses.
    available_kw
        What each DER could give in the next step.
    p_kw
        Takes each phase's next active power.
    q_kvar
        Takes each phase's next reactive power.
    state
        Takes each DER's state.
    """
    for i in range(len(ders)):
        der = ders[i]
        first, stop = der.first, der.first + der.count
        lowest, highest, total = PLAUSIBLE_PU, -0.5, 0.0
        for j in range(first, stop):
            lowest, highest, total = min(lowest, v_pu[j]), max(highest, v_pu[j]), total + v_pu[j]
        known = available_kw[i] >= 0.0 and total == total  # neither is NaN
        if not (known and der.calm_low_pu <= lowest and highest <= der.calm_high_pu):
            if not (known and lowest > -0.5 and highest < PLAUSIBLE_PU):
                if der.state == RUNNING:
                    state[i] = HOLDING
                continue
            protect(der, time_s, lowest, highest)
            if der.state != RUNNING:
                state[i] = der.state
                for j in range(first, stop):
                    rest(phases[j])
                    p_kw[j] = q_kvar[j] = 0.0
                continue
        state[i] = der.mode
        available = min(available_kw[i] * der.share, phases[first].p_max_kw * der.power_share)
        p = q = 0.0
        for j in range(first, stop):
            phase = phases[j]
            if j == first or not der.balanced:
                v = total / der.count if der.balanced else v_pu[j]
                p = permitted_kw(phase, v, available) if phase.has_volt_watt else available
                p, q = update_built_in(phase, v, p)
                p, q = (0.0, 0.0) if der.ceased else limit(phase, p, q)
            p_kw[j] = p
            q_kvar[j] = phase.q_kvar = q


def settled_phase(phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
    """The kW and kvar that one phase ends at, on a steady voltage and available power."""
    p_kw = min(available_kw, phase.p_max_kw)
    if phase.has_volt_watt:
        p_kw = settled_kw(phase, v_pu, p_kw)
    return within_rating(phase, p_kw, settled_kvar(phase, v_pu, p_kw))


@compiled(allocates=False)
def settle_fleet(
    ders: np.ndarray,
    phases: np.ndarray,
    v_pu: np.ndarray,
    available_kw: np.ndarray,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
) -> None:
    """Where each connected DER ends, in many cases at once. The records are only read.

    Parameters
    ----------
    ders
        One record for each DER.
    phases
        One record for each DER phase.
    v_pu
        Steady voltages, (phases, cases).
    available_kw
        (DERs, cases).
    p_kw
        Takes the active powers, (phases, cases).
    q_kvar
        Takes the reactive powers, (phases, cases).
    """
    cases = v_pu.shape[1]
    for i in range(len(ders)):
        first, count, share = ders[i].first, ders[i].count, ders[i].share
        together = count if ders[i].balanced else 1
        for j in range(first, first + count, together):
            phase = phases[j]
            for case in range(cases):
                v = v_pu[j, case]
                if together > 1:
                    for other in range(j + 1, j + together):
                        v += v_pu[other, case]
                    v /= together
                p_kw[j, case], q_kvar[j, case] = settled_phase(
                    phase, v, available_kw[i, case] * share
                )
            for other in range(j + 1, j + together):
                for case in range(cases):
                    p_kw[other, case], q_kvar[other, case] = p_kw[j, case], q_kvar[j, case]
