"""The scalar solver: the cost falls as s grows, so the optimum is the largest feasible s."""

import math

import numpy as np
from scipy.optimize import brentq

from ...closed_loop import LinearNetwork
from .problem import FAMILIES, Problem, worst_row
from .resolvent import Resolvent

_SCAN_RATIO = 10 ** (1 / 5)


class _ActiveRows:
    """The few rows that have been seen to bind. An s that fails on them fails on all rows."""

    tolerance = 1e-5  # in log s

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows: list[dict[str, list[int]]] = [{} for _ in problem.blocks]
        self._resolvents: dict[tuple[LinearNetwork, str, int], Resolvent] = {}
        self._errors = [1 - block.rho_der for block in problem.blocks]

    def check_all(self, s: float) -> bool:
        """Whether every row holds at s. Those that fail worst are active from now on."""
        problem, holds = self._problem, True
        for block, active in zip(problem.blocks, self._rows, strict=True):
            (q, v), network = block.equilibrium(s), block.network
            rows, excesses = {}, {}
            for family in FAMILIES:
                value = v if family[0] == "v" else q
                extreme = (np.max if family.endswith("max") else np.min)(value, 1, keepdims=True)
                # A row that no sample breaks cannot fail alone, but may count in the joint tail.
                broken = problem.excess(family, extreme, network)[:, 0] > 0
                kept = rows[family] = np.flatnonzero(broken | problem.joint)
                excesses[family] = problem.excess(family, value[kept], network, kept)
            for family, h in problem.constraints(excesses).items():
                row, worst = worst_row(h, problem.epsilon[family])
                if worst <= 0:
                    continue
                holds = False
                if family != "joint":
                    active.setdefault(family, []).append(int(rows[family][row]))
                    continue
                for side in FAMILIES[:2]:
                    peaks = np.unique(excesses[side].argmax(0)).tolist()
                    active[side] = sorted({*active.get(side, []), *peaks})
        return holds

    def _weights(self, network: LinearNetwork, kind: str, row: int, s: float) -> np.ndarray:
        """How a voltage's change, or a q, follows from 1 - rho."""
        if (key := (network, kind, row)) not in self._resolvents:
            own = network.x_rows[row] if kind == "v" else np.eye(1, len(network.q_max), row)[0]
            self._resolvents[key] = Resolvent(network.x_der, own)
        return self._resolvents[key](s)

    def cvar(self, log_s: float, enough: float = math.inf) -> float:
        """The worst CVaR of the active rows, or the first that is found above `enough`."""
        problem, worst = self._problem, -math.inf
        known: dict[tuple[LinearNetwork, str, int], np.ndarray] = {}
        for block, active, error in zip(problem.blocks, self._rows, self._errors, strict=True):
            network, excesses = block.network, {}
            for family, rows in active.items():
                keys = [(network, family[0], row) for row in rows]
                known |= {k: self._weights(*k, math.exp(log_s)) for k in keys if k not in known}
                value = np.array([known[key] for key in keys]) @ error
                if family[0] == "v":
                    value += block.rho_rows[rows]
                excesses[family] = problem.excess(family, value, network, rows)
            worst = max(worst, problem.worst_cvar(excesses))
            if worst > enough:
                break
        return worst + 1e-10  # keeps a root on the safe side of rounding in `check_all`


class _AllRows:
    """The same questions where the equilibrium has no closed form, and is found for each s."""

    tolerance = 1e-3

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._known: dict[float, float] = {}

    def check_all(self, s: float) -> bool:
        return self.cvar(math.log(s)) <= 0

    def cvar(self, log_s: float, enough: float = math.inf) -> float:
        problem, key = self._problem, round(log_s, 12)
        if key not in self._known:
            excesses = (problem.excesses(block, math.exp(log_s)) for block in problem.blocks)
            self._known[key] = max(map(problem.worst_cvar, excesses))
        return self._known[key]


def search_top(problem: Problem, s_max: float) -> float:
    """Above this s, q is under a ten-thousandth of what would bring the voltages to 1."""
    return min(s_max, 1e4 * problem.norm)


def solve_scalar(problem: Problem, s_min: float, s_max: float) -> float | None:
    """The largest feasible s in the range, which is inf if no control is needed, or None."""
    active = _ActiveRows(problem) if problem.linear else _AllRows(problem)
    if active.check_all(s_max):
        return s_max
    log_s, bottom = math.log(search_top(problem, s_max)), math.log(s_min)
    failed: float | None = None
    while True:
        value = active.cvar(log_s, enough=0)
        if value <= 0:
            if failed is not None:
                log_s = _edge(active, (log_s, value), failed)
            if active.check_all(math.exp(log_s)):
                return math.exp(log_s)
            failed = None  # feasibility need not be monotone: go on down, with the new rows
            continue
        if log_s <= bottom:
            return None
        # Far above ||X||, everything is linear in 1/s, and nothing can hide between decades.
        stride = math.log(10 if log_s > math.log(100 * problem.norm) else _SCAN_RATIO)
        failed, log_s = log_s, max(log_s - stride, bottom)


def _edge(active: _ActiveRows | _AllRows, good: tuple[float, float], bad: float) -> float:
    """The feasible side of the boundary between a good (log s, CVaR) and a bad log s."""
    known = dict([good])

    def value(log_s: float) -> float:
        if log_s not in known:
            known[log_s] = active.cvar(log_s)
        return known[log_s]

    root = brentq(value, good[0], bad, xtol=active.tolerance)
    value(max(root - 2 * active.tolerance, good[0]))
    return max(log_s for log_s, excess in known.items() if excess <= 0)
