"""The gains to send when no s meets the chance constraints."""

import functools
import math

import numpy as np

from ...closed_loop import Block, Setting
from .problem import FAMILIES, Problem, cvar, least_epsilon

_MOST_WORK = 2e7  # DER phases squared, times samples, in one iteration of the saturating model


def epsilon_at(problem: Problem, s: float) -> float:
    """The smallest epsilon that an s meets."""
    rows = (problem.constraints(problem.excesses(block, s)) for block in problem.blocks)
    return max(least_epsilon(h) for block in rows for h in block.values())


def least_risk(problem: Problem, s_min: float, s_max: float) -> tuple[float, float]:
    """The s that meets the smallest epsilon, and that epsilon."""
    score = functools.partial(epsilon_at, problem)
    top = max(min(s_max, 100 * problem.norm), s_min)
    ratio = (top / s_min) ** (1 / 14)
    scores = {float(s): score(s) for s in np.geomspace(top, s_min, 15)}
    for _ in range(4):
        best, ratio = min(scores, key=scores.__getitem__), math.sqrt(ratio)
        scores |= {s: score(s) for s in (best * ratio, best / ratio) if s_min <= s <= top}
    best = min(scores, key=scores.__getitem__)
    return best, scores[best]


def least_excess(problem: Problem, s_min: float, s_max: float) -> float:
    """Where no epsilon can be met: the largest s that leaves nearly the least voltage excess.

    The q limits are broken anyway. A DER at its limit stays there and curtails while the others
    give more, which the linear model cannot see, so this uses the saturating one.
    """
    blocks = [_tails(problem, block) for block in problem.blocks]

    def excess(s: float) -> float:
        total = 0.0
        for block, share in blocks:
            v = block.voltages(block.settle(Setting(s)))
            for family in FAMILIES[:2]:
                h = problem.excess(family, v, block.network)
                total += np.maximum(cvar(h, min(problem.epsilon[family] / share, 1)), 0).sum()
        return total

    s = max(min(s_max, 64 * problem.norm), s_min)
    left = {s: excess(s)}
    while 0 < left[s] <= 1.5 * min(left.values()) and s / 2 >= max(s_min, problem.norm / 50):
        s /= 2
        left[s] = excess(s)
    return max(s for s in left if left[s] <= 1.1 * min(left.values()))


def _tails(problem: Problem, block: Block) -> tuple[Block, float]:
    """On a large feeder, the samples that are worst on each side uncontrolled, and their share."""
    phases, count = block.rho_der.shape
    kept = []
    for family in FAMILIES[:2]:
        most = max(problem.epsilon[family] * count, _MOST_WORK / 2 / max(phases, 1) ** 2)
        if 2 * most >= count:
            return block, 1.0
        h = problem.excess(family, block.rho_rows, block.network)
        kept.append(np.lexsort((h.max(0), np.maximum(h, 0).sum(0)))[-math.ceil(most) :])
    chosen = np.union1d(*kept)
    return block.take(chosen), len(chosen) / count
