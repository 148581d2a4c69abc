"""The paper's Algorithm 1: successive convex approximation of problem (P4), with cvxpy.

The variables are x = (alpha / eta, -alpha) and the CVaR auxiliaries u; h_i depends on x through
s = x_1 + x_2 alone. The curvature M of each surrogate is taken at the current point and doubled
until the surrogate lies above h at the step taken, since the appendix's M, taken at s = 0, is
neither an upper bound nor small enough to allow a step.
"""

import math
import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg

from ...errors import RunError
from .broadcast import ScaIterate
from .problem import Problem, cvar
from .scalar import search_top

XI = 1e-4  # the smoothing, in units of _H_UNIT: small against epsilon times the voltage margin
PROXIMAL = 1e-2  # d, for a cost of 1 and steps in units of s
STOP = 1e-4  # e, in units of s
MAX_ITERATIONS = 200
_H_UNIT = 0.01
_TRUST = 0.5  # one step changes s by at most this share

Row = tuple[int, str, int]  # block, family, row


def smoothed(h: np.ndarray, epsilon: float) -> np.ndarray:
    """For each row, the least over u >= 0 of the sample mean of the paper's g."""
    low, high = np.zeros((len(h), 1)), np.abs(h).max(1, keepdims=True) + 1
    for _ in range(48):
        u = (low + high) / 2
        rising = (0.5 + 0.5 * (h + u) / np.hypot(XI, h + u)).mean(1, keepdims=True) > epsilon
        low, high = np.where(rising, low, u), np.where(rising, u, high)
    return (0.5 * (h + low + np.hypot(XI, h + low))).mean(1) - epsilon * low[:, 0]


def _constraints(problem: Problem, s: float) -> dict[Row, float]:
    """The smoothed constraint of each row that could bind, and of the worst in each family."""
    values = {}
    for index, block in enumerate(problem.blocks):
        for family, h in problem.excesses(block, s).items():
            if not len(h):
                continue
            h, epsilon = h / _H_UNIT, problem.epsilon[family]
            # Smoothing adds at most xi / 2 to epsilon times the CVaR.
            plain = epsilon * cvar(h, epsilon)
            rows = np.flatnonzero(plain >= min(plain.max(), 0) - XI)
            if len(rows) > 8 and plain.max() > 0:
                rows = rows[np.argsort(plain[rows])[-8:]]
            for row, value in zip(rows, smoothed(h[rows], epsilon), strict=True):
                values[index, family, int(row)] = float(value)
    return values


def _feasible_start(problem: Problem, s_min: float, s_max: float) -> tuple[float, float] | None:
    """The paper's search: from eta 0.5 and alpha 3.5, raise eta and lower alpha until feasible."""

    def failing(s: float) -> set[str]:
        return {row[1][0] for row, value in _constraints(problem, s).items() if value > 0}

    eta, s = 0.5, min(max(3.5, 2 * problem.norm, s_min), s_max)
    while failing(s) == {"q"} and s < s_max:  # on a small power base, even s = 3.5 saturates
        s = min(2 * s, s_max)
    above = None
    while failed := failing(s):
        if above is not None and "v" not in failed:
            # The voltages held only once q was past its limit: any window lies in between.
            low, high = s, above
            while high / low > 1 + STOP:
                middle = math.sqrt(low * high)
                if not (between := failing(middle)):
                    return eta, middle
                low, high = (low, middle) if "v" in between else (middle, high)
        if s <= s_min:
            return None
        above = s if "v" in failed else None
        eta, s = eta + 0.02 * (1 - eta), max(0.8 * s, s_min)
    return eta, s


class _Expansion:
    """q and its first two derivatives in s, for steps measured in units of the current s."""

    def __init__(self, problem: Problem, s: float) -> None:
        self._problem, self._q = problem, []
        for block in problem.blocks:
            q = slope = curve = block.equilibrium(s)[0]
            if q.size:
                factors = block.network.factors(s)
                slope = -s * linalg.lu_solve(factors, q)
                curve = -2 * s * linalg.lu_solve(factors, slope)
            self._q.append((q, slope, curve))

    def cost_terms(self) -> tuple[float, float]:
        """The mean of |q + t q'|^2, over its value at t = 0, is 1 + 2 a t + b t^2."""
        sums = [[np.vdot(q, q), np.vdot(q, d), np.vdot(d, d)] for q, d, _ in self._q]
        level, cross, square = np.sum(sums, axis=0)
        return (cross / level, square / level) if level else (0.0, 0.0)

    def row(self, row: Row) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """h, h' and h'' of one row, for every sample."""
        index, family, i = row
        block = self._problem.blocks[index]
        if family[0] == "v":
            value, slope, curve = (block.network.x_rows[i] @ q for q in self._q[index])
            value = value + block.rho_rows[i]
        else:
            value, slope, curve = (q[i] for q in self._q[index])
        h = self._problem.excess(family, value[None], block.network, [i])[0]
        sign = (1 if family.endswith("max") else -1) / _H_UNIT
        return h / _H_UNIT, sign * slope, sign * curve


def _solve_convex(
    problem: Problem,
    at: _Expansion,
    x: np.ndarray,
    curvature: dict[Row, np.ndarray],
    s_min: float,
    s_max: float,
) -> np.ndarray:
    """Problem (P5) around x."""
    s = x.sum()
    move, u = cp.Variable(2), cp.Variable(len(curvature), nonneg=True)
    t, t_squared = cp.sum(move), cp.Variable()
    constraints = [
        cp.square(t) <= t_squared,
        t <= min(_TRUST, s_max / s - 1),
        t >= max(-_TRUST, s_min / s - 1),
        x[0] / s + move[0] >= 0,
        x[1] / s + move[1] <= 0,
    ]
    for k, (row, m) in enumerate(curvature.items()):
        h, slope, _ = at.row(row)
        z = h + slope * t + m * t_squared + u[k]
        soft = (z + cp.norm(cp.vstack([np.full(len(h), XI), z]), axis=0)) / 2
        # The margin is for the solver's tolerance, so that the iterate is feasible exactly.
        constraints.append(cp.sum(soft) / len(h) - problem.epsilon[row[1]] * u[k] <= -1e-7)
    a, b = at.cost_terms()
    cost = 2 * a * t + b * cp.square(t) + PROXIMAL / 2 * cp.sum_squares(move)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inexact answer is caught by the checks on each step
        try:
            cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
        except cp.SolverError as error:
            raise RunError(f'SCA failed ({error}). Use design.solver = "scalar".') from None
    # With no room for the margin there is no solution, and x is already on the boundary.
    return x if move.value is None else x + s * move.value


def solve_sca(problem: Problem, s_min: float, s_max: float, log: list[ScaIterate]) -> float | None:
    """The s that Algorithm 1 reaches, inf if no control is needed, or None if infeasible."""
    if math.isinf(s_max) and max(_constraints(problem, s_max).values()) <= 0:
        return s_max
    s_max = search_top(problem, s_max)
    start = _feasible_start(problem, s_min, s_max)
    if start is None:
        return None
    eta, s = start
    x = np.array([s / (1 - eta), -s * eta / (1 - eta)])
    values, cost, gamma = _constraints(problem, s), problem.cost(s), 1.0
    rows = {max(values, key=values.__getitem__)}

    def record(iteration: int, gamma: float) -> None:
        worst = max(values.values())
        log.append(
            ScaIterate(
                iteration, x[0], x[1], s, cost, constraint=worst, gamma=gamma, rows=len(rows)
            )
        )

    record(0, 0.0)

    for iteration in range(1, MAX_ITERATIONS + 1):
        at, boost, step = _Expansion(problem, s), 1.0, gamma
        for _ in range(40):
            curvature = {row: boost * np.abs(at.row(row)[2]) / 2 for row in sorted(rows)}
            trial = x + step * (_solve_convex(problem, at, x, curvature, s_min, s_max) - x)
            s_new = float(np.clip(trial.sum(), s_min, s_max))
            values, new_cost = _constraints(problem, s_new), problem.cost(s_new)
            broken = {row for row, value in values.items() if value > 0}
            if broken - rows:
                rows.add(max(broken - rows, key=values.__getitem__))
            elif broken or not _majorised(problem, at, curvature, s, s_new):
                boost *= 2
            elif new_cost > cost:
                step /= 2
            else:
                break
        else:
            return s  # no admissible step is left
        moved = float(np.linalg.norm(trial - x)) / s
        x, s, cost = trial, s_new, new_cost
        record(iteration, step)
        if moved < STOP:
            return s
        gamma *= 1 - 0.01 * gamma  # tends to zero, with an infinite sum
    raise RunError(f'SCA did not stop in {MAX_ITERATIONS} steps. Use design.solver = "scalar".')


def _majorised(
    problem: Problem, at: _Expansion, curvature: dict[Row, np.ndarray], s: float, s_new: float
) -> bool:
    """Whether each surrogate constraint is at least the true one at the new point."""
    there, t = _Expansion(problem, s_new), s_new / s - 1
    for row, m in curvature.items():
        h, slope, _ = at.row(row)
        both = np.array([h + slope * t + m * t * t, there.row(row)[0]])
        surrogate, true = smoothed(both, problem.epsilon[row[1]])
        if surrogate < true - 1e-9:
            return False
    return True
