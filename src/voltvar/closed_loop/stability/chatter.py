"""Slowing the loop where curtailment would make it chatter.

The stability rule sees X alone. But near its rating a DER gives up much active power for a few more
vars, and on a resistive feeder that moves the voltage far more than the vars do. No bound covers
this, as the slope is infinite at the rating. So the inverters' own step is run, Volt/Watt and
fixed curves included, on the samples that curtail.
"""

from collections import deque

import numpy as np

from ...control import InverterOutput, Measurement
from ...control.kernels import step_fleet
from ..linear import Block, DerOutput
from ..response import Setting

CALM_PU = 5e-4
_STILL_PU = 1e-5  # over the watched steps: the transient has died, and the test can end
_SAMPLES, _STEPS, _WATCHED = 12, 120, 8
_NEARBY = 0.95  # of the way to the equilibrium
_MOST_HALVINGS = 8
_NEARLY_AS_CALM = 1.5


def calm_eta(
    block: Block, output: DerOutput, setting: Setting, eta: float, delay: int
) -> tuple[float, bool]:
    """Halve eta until the loop is calm around the equilibria `output` of a block's samples.

    Returns
    -------
    tuple[float, bool]
        That eta, and True. If no eta is calm, the largest that is nearly as calm as any, and False.
    """
    shed = output.curtailed.sum(0)
    ranked = np.argsort(shed)[np.count_nonzero(shed <= 0) :]
    if not ranked.size:
        return eta, True
    chosen = np.unique(ranked[np.linspace(0, len(ranked) - 1, _SAMPLES).astype(int)])
    # Each from rest, as after a cloud, and from nearby, which even a slow loop gets across.
    twice, way = np.tile(chosen, 2), np.repeat([0, _NEARBY], len(chosen))
    few, there, swings = block.take(twice), output.take(twice), {}
    start = DerOutput(way * there.q, way * there.curtailed, there.error_pu)
    for tried in dict.fromkeys(eta / 2**halvings for halvings in range(_MOST_HALVINGS + 1)):
        swings[tried] = _swing_pu(few, start, setting, tried, delay)
        if swings[tried] <= CALM_PU:
            return tried, True
    least = min(swings.values())
    return max(tried for tried in swings if swings[tried] <= _NEARLY_AS_CALM * least), False


def _swing_pu(block: Block, start: DerOutput, setting: Setting, eta: float, delay: int) -> float:
    """How far any DER's voltage still goes to and fro, after the transient."""
    response = block.network.response
    fleet, base_kva, (size, count) = response.fleet, response.base_kva, start.q.shape
    fleet.set_gains(setting.gains(eta, base_kva))
    # One fleet, with a copy of every DER for each sample.
    ders, phases = np.tile(fleet.ders, count), np.tile(fleet.phases, count)
    ders["index"] = np.arange(len(ders))
    ders["first"] += np.repeat(size * np.arange(count), len(fleet.ders))
    rho = np.ascontiguousarray(block.rho_der.T)
    available_kw, p_kw, q_kvar = (
        np.ascontiguousarray(base_kva * power.T)
        for power in (block.available, block.available - start.curtailed, start.q)
    )
    of_ders = response.totals(available_kw.T).T.ravel()
    output = InverterOutput(np.zeros(len(ders)), p_kw.ravel(), q_kvar.ravel())
    phases["q_kvar"] = q_kvar.ravel()

    sensed: deque[np.ndarray] = deque(maxlen=_WATCHED * (delay + 1) + 1)
    for step in range(1, _STEPS * (delay + 1) + 1):
        sensed.append(rho + block.network.moves(q_kvar, available_kw - p_kw) / base_kva)
        if step % (_WATCHED * (delay + 1)) == 0 and np.ptp(sensed, axis=0).max() < _STILL_PU:
            return 0.0
        v_pu = sensed[max(len(sensed) - 1 - delay, 0)].ravel()
        step_fleet(ders, phases, 0.0, Measurement(available_kw=of_ders, v_pu=v_pu), output)
    travel = np.abs(np.diff(sensed, axis=0)).sum(0)
    return float((travel - np.abs(sensed[-1] - sensed[0])).max()) / _WATCHED
