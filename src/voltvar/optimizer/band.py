"""Design of the band law: its two edges and s, under the same chance constraints.

For each s, the edges go as far out as the voltage constraints allow, since a wider band always
costs less. The search over s then minimises reactive energy plus the price of curtailment.
Saturation is in the model here, so q needs no chance constraint of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from .equilibrium import Setting, Settled, settle
from .problem import Problem, least_epsilon, worst_row
from .stability import Stability

# An edge stays this share of the way from its limit to 1 pu, to catch what no sample foresaw.
GUARD = 0.1
# The law holds a voltage close to its limit for hours, where the smallest ripple would cross it.
MARGIN_PU = 5e-4
S_LEAST, S_USUAL, S_MOST = 0.02, 0.08, 5.12  # in units of ||X||, on a ladder of doublings
_CLOSE_PU = 5e-5


@dataclass(frozen=True)
class Candidate:
    setting: Setting
    settled: list[Settled]
    excess: float
    cost: float

    @property
    def rank(self) -> tuple[float, float]:
        return round(max(self.excess, 0) / _CLOSE_PU + 0.49), self.cost


def solve_band(
    problem: Problem, stability: Stability, s_min: float, price: float, near: Setting | None = None
) -> tuple[Setting, float | None]:
    """The best setting; with it, if none is feasible, the epsilon that it meets.

    Given `near`, a setting for almost the same problem, its s is kept if that is feasible.
    """
    widest = Setting(
        max(S_USUAL * problem.norm, s_min),
        1 - (1 - GUARD) * (1 - problem.v_min),
        1 + (1 - GUARD) * (problem.v_max - 1),
    )
    problem = replace(problem, v_min=problem.v_min + MARGIN_PU, v_max=problem.v_max - MARGIN_PU)
    best = _fit_edges(problem, stability, near or widest, widest, price, None)
    if best.cost > 0 or best.excess > 0:
        # A larger s spreads the work, but gives way further when the forecast is wrong. So it is
        # tried only where DERs run into their limits.
        strained = best.excess > 0 or any(x.curtailed.any() for x in best.settled)
        ratios = (2.0, 0.5) if strained else (0.5,)
        for ratio in ratios if near is None or best.excess > 0 else ():
            moved = False
            while True:
                s = best.setting.s * ratio
                if not max(s_min, 0.99 * S_LEAST * problem.norm) <= s <= S_MOST * problem.norm:
                    break
                start = replace(best.setting, s=s)
                trial = _fit_edges(problem, stability, start, widest, price, best.settled)
                if trial.rank >= best.rank:
                    break
                best, moved = trial, True
            if moved:
                break
    if best.excess <= 0:
        return best.setting, None
    rows = [problem.constraints(_excesses(problem, settled)) for settled in best.settled]
    return best.setting, max(least_epsilon(h) for block in rows for h in block.values())


def _excesses(problem: Problem, settled: Settled) -> dict[str, np.ndarray]:
    return {"v_min": problem.v_min - settled.v_rows, "v_max": settled.v_rows - problem.v_max}


def _side_excess(problem: Problem, settled: list[Settled]) -> np.ndarray:
    """The worst CVaR under and over the limits. Both at most 0 means feasible."""
    worst = np.full(2, -1.0)
    for block in settled:
        sides = _excesses(problem, block)
        if not problem.joint:
            values = [worst_row(h, problem.epsilon[family])[1] for family, h in sides.items()]
        else:
            # Each side answers for the joint tail if it has samples in it.
            peaks = [h.max(0) for h in sides.values()]
            both = np.maximum(*peaks)
            edge = np.quantile(both, 1 - problem.epsilon["joint"], method="lower")
            joint = problem.worst_cvar(sides)
            values = [joint if p.max() >= edge else joint + p.max() - edge for p in peaks]
        worst = np.maximum(worst, values)
    return worst


def _fit_edges(
    problem: Problem, stability: Stability, start: Setting, widest: Setting, price: float,
    warm: list[Settled] | None,
) -> Candidate:  # fmt: skip
    """Find each edge's depth inside its widest position, by safeguarded secant steps."""
    eta = stability.eta(problem, start.s)
    deepest = np.array([1 - widest.low, widest.high - 1])
    depth = np.clip([start.low - widest.low, widest.high - start.high], 0, deepest)
    slope = np.full(2, 0.8)
    before: tuple[np.ndarray, np.ndarray] | None = None
    tried = []
    for _ in range(14):
        setting = Setting(start.s, min(widest.low + depth[0], 1), max(widest.high - depth[1], 1))
        warm = [
            settle(block, setting, eta, warm[i].q if warm else None)
            for i, block in enumerate(problem.blocks)
        ]
        excess = _side_excess(problem, warm)
        tried.append(Candidate(setting, warm, float(excess.max()), _cost(warm, price)))
        wide_enough = (excess <= 0) & ((excess > -2 * _CLOSE_PU) | (depth <= 0))
        done = wide_enough | ((excess > 0) & (depth >= deepest))
        if done.all():
            break
        if before is not None:
            moved = np.abs(depth - before[0]) > 1e-6
            measured = (before[1] - excess) / np.where(moved, depth - before[0], 1)
            slope = np.where(moved, np.clip(measured, 0.05, 1.5), slope)
        before = depth, excess
        depth = np.where(done, depth, np.clip(depth + (excess + _CLOSE_PU) / slope, 0, deepest))
    return min(tried, key=lambda c: (c.excess > 0, c.rank))


def _cost(settled: list[Settled], price: float) -> float:
    """Mean reactive power, with each curtailed kW counted as `price` kvar."""
    return float(np.mean([(np.abs(x.q) + price * x.curtailed).sum(0).mean() for x in settled]))
