"""The inverter's step and its settled response, compiled for a whole fleet.

`ders` and `phases` are the record arrays of a Fleet. Other compiled code may call these.
"""

import numpy as np

from ..compiling import compiled
from .laws import LAWS
from .records import by_kind
from .signals import InverterOutput, Measurement
from .sources import SOURCES
from .step import make_step, settled_phase

_step = compiled(allocates=False, inline=True, inner=True)(
    make_step(
        by_kind([law.update for law in LAWS]),
        by_kind([source.bounds for source in SOURCES]),
        by_kind([source.advance for source in SOURCES]),
    )
)


@compiled(allocates=False)
def step_fleet(
    ders: np.ndarray,
    phases: np.ndarray,
    time_s: float,
    measured: Measurement,
    output: InverterOutput,
) -> None:
    """One step of every DER at the study time `time_s`. The records' timers and memory move on."""
    for i in range(len(ders)):
        _step(ders[i], phases, time_s, measured, output)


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
