"""Where either law settles on the linear model, with saturation and curtailment."""

import math
from dataclasses import dataclass

import numpy as np

from .problem import Block

_TOLERANCE_PU = 5e-6
_MAX_ITERATIONS, _MOST_HALVINGS = 4000, 6


@dataclass(frozen=True)
class Setting:
    """The part of the gains that fixes the equilibrium: s q = clip(v, low, high) - v."""

    s: float
    low: float = 1.0
    high: float = 1.0


@dataclass(frozen=True)
class Settled:
    q: np.ndarray
    curtailed: np.ndarray
    v_rows: np.ndarray


def curtailment(block: Block, q: np.ndarray) -> np.ndarray:
    room = np.sqrt(np.maximum(block.network.rating[:, None] ** 2 - q * q, 0))
    return np.maximum(block.available - room, 0)


def settle(block: Block, setting: Setting, eta: float, start: np.ndarray | None = None) -> Settled:
    """Iterate the law itself, with momentum, on the samples in which some DER acts."""
    network, q = block.network, np.zeros_like(block.rho_der)
    outside = (block.rho_der > setting.high) | (block.rho_der < setting.low)
    acting = np.flatnonzero(outside.any(0))
    if math.isinf(setting.s) or not acting.size:
        return Settled(q, q, block.rho_rows)
    q[:, acting] = _iterate(block, acting, setting, eta, q if start is None else start)
    curtailed = curtailment(block, q)
    v_rows = block.rho_rows + network.x_rows @ q
    if network.r_rows is not None and curtailed.any():
        v_rows -= network.r_rows @ curtailed
    return Settled(q, curtailed, v_rows)


def _iterate(
    block: Block, acting: np.ndarray, setting: Setting, eta: float, start: np.ndarray
) -> np.ndarray:
    # Single precision halves the time, and is ample for voltages taken as offsets from 1.
    single, network, s = np.float32, block.network, float(setting.s)
    x, q_max = network.x_der.astype(single), network.q_max[:, None].astype(single)
    r = None if network.r_der is None else network.r_der.astype(single)
    r_max = 0.0 if r is None else float(r.max())
    rho, available = (block.rho_der[:, acting] - 1).astype(single), block.available[:, acting]
    available, squared = available.astype(single), network.rating[:, None].astype(single) ** 2
    free = np.sqrt(np.maximum(squared - available**2, 0))
    step, halvings = 0.7 * float(eta), 0
    root = math.sqrt(min(step * s, 1))
    beta = (1 - root) / (1 + root)
    low, high = single(setting.low - 1), single(setting.high - 1)

    q = ahead = start[:, acting].astype(single)
    shed, best, stalled = np.zeros_like(q), math.inf, 0
    for iteration in range(_MAX_ITERATIONS):
        v = x @ ahead + rho
        drift = 0.0
        if r is not None:
            short = np.flatnonzero(((np.abs(ahead) > free) | (shed > 0)).any(1))
            if short.size:
                room = np.sqrt(np.maximum(squared[short] - ahead[short] ** 2, 0))
                wanted, had = np.maximum(available[short] - room, 0), shed[short]
                negligible = wanted + had < 1e-7
                change = np.where(negligible, -had, wanted - had)
                # Curtailment is steep near |q| = S, so it follows with a lag.
                shed[short] = np.where(negligible, 0, had + 0.5 * change)
                # Picking out columns costs more than it saves, unless they are few.
                v -= r[:, short] @ shed[short] if 8 * short.size < len(r) else r @ shed
                drift = float(np.abs(change).max()) * r_max
        new = np.clip(v, low, high)
        new -= v
        new *= step
        new += (1 - step * s) * ahead
        np.minimum(new, q_max, out=new)
        np.maximum(new, -q_max, out=new)
        if iteration % 8 == 7:
            residual = max(float(np.abs(new - ahead).max()) / step, drift)
            best, stalled = (residual, 0) if residual < 0.98 * best else (best, stalled + 1)
            if residual < _TOLERANCE_PU or halvings > _MOST_HALVINGS:
                return new
            if stalled > 8:  # it cycles, on a very unsymmetric X or from curtailment
                step, beta, halvings = step / 2, 0.8 * beta, halvings + 1
                best, stalled = math.inf, 0
        ahead, q = new + beta * (new - q), new
    return q
