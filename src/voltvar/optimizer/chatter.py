"""Slowing the loop where curtailment would make it chatter.

The stability rule sees X alone. But near its rating a DER gives up much active power for a few more
vars, and on a resistive feeder that moves the voltage far more than the vars do. No bound covers
this, as the slope is infinite at the rating. So the law is run on the samples that curtail.
"""

from collections import deque

import numpy as np

from .equilibrium import Setting, curtailment
from .problem import Block

CALM_PU = 5e-4
_SAMPLES, _STEPS, _WATCHED = 12, 120, 8
_MOST_HALVINGS = 8


def calm_eta(block: Block, q: np.ndarray, setting: Setting, eta: float, delay: int) -> float:
    """Halve eta until the loop is calm around the equilibria `q` of a block's samples."""
    q = np.clip(q, -block.network.q_max[:, None], block.network.q_max[:, None])
    shed = curtailment(block, q).sum(0)
    ranked = np.argsort(shed)[np.count_nonzero(shed <= 0) :]
    if not ranked.size:
        return eta
    chosen = np.unique(ranked[np.linspace(0, len(ranked) - 1, _SAMPLES).astype(int)])
    # Each from rest, as after a cloud, and from nearby, which even a slow loop gets across.
    start, twice = np.hstack([0 * q[:, chosen], 0.95 * q[:, chosen]]), np.tile(chosen, 2)
    few = Block(
        block.network, block.rho_rows[:0], block.rho_der[:, twice], block.available[:, twice]
    )
    for _ in range(_MOST_HALVINGS):
        if _swing_pu(few, start, setting, eta, delay) <= CALM_PU:
            break
        eta /= 2
    return eta


def _swing_pu(block: Block, q: np.ndarray, setting: Setting, eta: float, delay: int) -> float:
    """How far any DER's voltage still goes to and fro, after the transient."""
    network, q_max = block.network, block.network.q_max[:, None]
    sensed: deque[np.ndarray] = deque(maxlen=_WATCHED * (delay + 1) + 1)
    for _ in range(_STEPS * (delay + 1)):
        v = block.rho_der + network.x_der @ q
        if network.r_der is not None:
            v -= network.r_der @ curtailment(block, q)
        sensed.append(v)
        v = sensed[max(len(sensed) - 1 - delay, 0)]
        q = (1 - eta * setting.s) * q + eta * (np.clip(v, setting.low, setting.high) - v)
        q = np.clip(q, -q_max, q_max)
    travel = np.abs(np.diff(sensed, axis=0)).sum(0)
    return float((travel - np.abs(sensed[-1] - sensed[0])).max()) / _WATCHED
