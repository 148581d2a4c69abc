"""The scalar solver: the cost falls as s grows, so the optimum is the largest feasible s."""

import math

import numpy as np
from scipy import linalg
from scipy.optimize import brentq

from .problem import FAMILIES, Problem, worst_row

_SCAN_RATIO = 10 ** (1 / 5)
_TOLERANCE = 1e-5


class _Watched:
    """The few rows that have been seen to bind. An s that fails on them fails on all rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows: list[dict[str, list[int]]] = [{} for _ in problem.blocks]

    def check_all(self, s: float) -> bool:
        """Whether every row holds at s. Those that fail worst are watched from now on."""
        problem, holds = self._problem, True
        for block, watched in zip(problem.blocks, self._rows, strict=True):
            excesses = problem.excesses(block, s)
            for family, h in problem.constraints(excesses).items():
                row, value = worst_row(h, problem.epsilon[family])
                if value <= 0:
                    continue
                holds = False
                if family != "joint":
                    watched.setdefault(family, []).append(row)
                    continue
                for side in FAMILIES[:2]:
                    worst = np.unique(excesses[side].argmax(0)).tolist()
                    watched[side] = sorted({*watched.get(side, []), *worst})
        return holds

    def cvar(self, log_s: float) -> float:
        problem, worst = self._problem, -math.inf
        factors = {n: n.factors(math.exp(log_s)) for n in problem.networks if n.x_der.size}
        for block, watched in zip(problem.blocks, self._rows, strict=True):
            network, excesses = block.network, {}
            for family, rows in watched.items():
                if family[0] == "v":
                    weights, value = network.x_rows[rows], block.rho_rows[rows]
                    q_max = network.q_max
                else:
                    weights = np.equal.outer(rows, np.arange(len(network.q_max))).astype(float)
                    value, q_max = np.zeros((len(rows), 1)), network.q_max[rows]
                if network in factors:
                    weights = linalg.lu_solve(factors[network], weights.T, 1, check_finite=False).T
                    value = value + weights.sum(1, keepdims=True) - weights @ block.rho_der
                excesses[family] = problem.excess(family, value, q_max)
            worst = max(worst, problem.worst_cvar(excesses))
        return worst + 1e-10  # keeps a root on the safe side of rounding in `check_all`


def search_top(problem: Problem, s_max: float) -> float:
    """Above this s, q is under a ten-thousandth of what would bring the voltages to 1."""
    return min(s_max, 1e4 * problem.norm)


def solve_scalar(problem: Problem, s_min: float, s_max: float) -> float | None:
    """The largest feasible s in the range, which is inf if no control is needed, or None."""
    watched = _Watched(problem)
    if watched.check_all(s_max):
        return s_max
    log_s, bottom = math.log(search_top(problem, s_max)), math.log(s_min)
    failed: tuple[float, float] | None = None
    while True:
        value = watched.cvar(log_s)
        if value <= 0:
            if failed is not None:
                log_s = _edge(watched, (log_s, value), failed)
            if watched.check_all(math.exp(log_s)):
                return math.exp(log_s)
            failed = None  # feasibility need not be monotone: go on down, with the new rows
            continue
        if log_s <= bottom:
            return None
        # Far above ||X||, everything is linear in 1/s, and nothing can hide between decades.
        stride = math.log(10 if log_s > math.log(100 * problem.norm) else _SCAN_RATIO)
        failed, log_s = (log_s, value), max(log_s - stride, bottom)


def _edge(watched: _Watched, good: tuple[float, float], bad: tuple[float, float]) -> float:
    """The feasible side of the boundary between two (log s, CVaR) points."""
    known = dict([good, bad])

    def value(log_s: float) -> float:
        if log_s not in known:
            known[log_s] = watched.cvar(log_s)
        return known[log_s]

    root = brentq(value, good[0], bad[0], xtol=_TOLERANCE)
    value(max(root - 2 * _TOLERANCE, good[0]))
    return max(log_s for log_s, excess in known.items() if excess <= 0)
