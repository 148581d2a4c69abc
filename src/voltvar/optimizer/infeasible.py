"""The gains to send when no s meets the chance constraints."""

import math

import numpy as np

from .equilibrium import Setting, settle
from .problem import FAMILIES, Problem, cvar, least_epsilon
from .stability import Stability


def least_risk(problem: Problem, s_min: float, s_max: float) -> tuple[float, float]:
    """For an infeasible period: the s that meets the smallest epsilon, and that epsilon.

    Where no epsilon below 1 can be met, it is the s that leaves the least excess in total.
    """

    def score(s: float) -> tuple[float, float]:
        met, total = 0.0, 0.0
        for block in problem.blocks:
            for family, h in problem.constraints(problem.excesses(block, s)).items():
                h = h[h.max(1, initial=0) > 0]
                # Vars that a DER cannot give weigh as the voltage that they would have moved.
                weight = problem.norm if family[0] == "q" else 1.0
                met = max(met, least_epsilon(h))
                total += weight * np.maximum(cvar(h, problem.epsilon[family]), 0).sum()
        return met, total

    top = max(min(s_max, 100 * problem.norm), s_min)
    ratio = (top / s_min) ** (1 / 14)
    scores = {float(s): score(s) for s in np.geomspace(top, s_min, 15)}
    for _ in range(4):
        best, ratio = min(scores, key=scores.__getitem__), math.sqrt(ratio)
        scores |= {s: score(s) for s in (best * ratio, best / ratio) if s_min <= s <= top}
    best = min(scores, key=scores.__getitem__)
    return best, scores[best][0]


def lean_on_saturation(problem: Problem, stability: Stability, s: float, s_min: float) -> float:
    """Halve s for as long as that takes a tenth off the voltage excess.

    The q limits are broken anyway here, and a DER at its limit does no harm: it stays there while
    the others give more. The linear model cannot see that, so this uses the saturating one.
    """

    def excess(s: float) -> float:
        eta, total = stability.eta(problem, s), 0.0
        for block in problem.blocks:
            v = settle(block, Setting(s), eta).v_rows
            for family in FAMILIES[:2]:
                h = problem.excess(family, v, block.network.q_max)
                total += np.maximum(cvar(h, problem.epsilon[family]), 0).sum()
        return total

    left = excess(s)
    while left > 0 and s / 2 >= s_min and (less := excess(s / 2)) < 0.9 * left:
        s, left = s / 2, less
    return s
