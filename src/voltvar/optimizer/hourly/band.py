"""Design of the band law: its two edges and s, under the same chance constraints.

For each s, the edges go as far out as the voltage constraints allow, since a wider band costs
less. The search over s then minimises reactive energy plus the price of curtailment.
Saturation is in the model here, so q needs no chance constraint of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...closed_loop import DerOutput, Setting
from .problem import Problem, least_epsilon, worst_row

# An edge stays this share of the way from its limit to 1 pu, to catch what no sample foresaw.
GUARD = 0.1
# The law holds a voltage close to its limit for hours, where the smallest ripple would cross it.
MARGIN_PU = 5e-4
S_LEAST, S_USUAL, S_MOST = 0.02, 0.08, 5.12  # in units of ||X||, on a ladder of doublings
_CLOSE_PU = 5e-5
_MOST_SECANT_STEPS = 14
_USUAL_SLOPE, _SLOPES = 0.8, (0.05, 1.5)  # of the worst voltage against an edge
_NARROWING_PU = 0.002


@dataclass(frozen=True)
class Candidate:
    setting: Setting
    outputs: list[DerOutput]  # of each block
    sides: np.ndarray  # the worst CVaR under and over the limits, in pu
    cost: float

    @property
    def excess(self) -> float:
        return float(self.sides.max())

    @property
    def rank(self) -> tuple[float, float]:
        return round(max(self.excess, 0) / _CLOSE_PU + 0.49), self.cost


def solve_band(
    problem: Problem, s_min: float, price: float, near: Setting | None = None
) -> tuple[Candidate, float | None]:
    """The best candidate, and the epsilon that it meets if none is feasible.

    Parameters
    ----------
    problem
        The samples, limits and risks.
    s_min
        The least s that is stable.
    price
        The kvar that one curtailed kW counts as.
    near
        A setting for almost the same problem. Its s is kept if that is feasible.
    """
    search = _EdgeSearch(problem, max(S_USUAL * problem.norm, s_min), price)
    problem, best = search.problem, search.fit_edges(near or search.widest, None)
    if best.cost > 0 or best.excess > 0:
        # A larger s spreads the work, but gives way further when the forecast is wrong. So it is
        # tried only where DERs run into their limits.
        strained = best.excess > 0 or any(x.curtailed.any() for x in best.outputs)
        ratios = (2.0, 0.5) if strained else (0.5,)
        for ratio in ratios if near is None or best.excess > 0 else ():
            moved = False
            while True:
                s = best.setting.s * ratio
                if not max(s_min, 0.99 * S_LEAST * problem.norm) <= s <= S_MOST * problem.norm:
                    break
                trial = search.fit_edges(replace(best.setting, s=s), best)
                if trial.rank >= best.rank or (ratio > 1 and search.gives_way(trial, best)):
                    break
                best, moved = trial, True
            if moved:
                break
    if best.excess <= 0:
        if any(network.response.has_volt_watt for network in problem.networks):
            best = search.narrow(best)
        return best, None
    pairs = zip(problem.blocks, best.outputs, strict=True)
    rows = (
        problem.constraints(problem.voltage_excesses(b.voltages(output))) for b, output in pairs
    )
    return best, max(least_epsilon(h) for block in rows for h in block.values())


class _EdgeSearch:
    def __init__(self, problem: Problem, usual_s: float, price: float) -> None:
        v_min, v_max, self._price = problem.v_min, problem.v_max, price
        self.widest = Setting(usual_s, 1 - (1 - GUARD) * (1 - v_min), 1 + (1 - GUARD) * (v_max - 1))
        self.problem = replace(problem, v_min=v_min + MARGIN_PU, v_max=v_max - MARGIN_PU)

    def _try(self, setting: Setting, near: Candidate | None) -> Candidate:
        problem, outputs, sides = self.problem, [], np.full(2, -1.0)
        for i, block in enumerate(problem.blocks):
            outputs.append(block.settle(setting, near.outputs[i] if near else None))
            sides = np.maximum(sides, _side_excess(problem, block.voltages(outputs[-1])))
        # Mean reactive power, with each curtailed kW counted as `price` kvar.
        costs = [(np.abs(x.q) + self._price * x.curtailed).sum(0).mean() for x in outputs]
        return Candidate(setting, outputs, sides, float(np.mean(costs)))

    def fit_edges(self, start: Setting, near: Candidate | None) -> Candidate:
        """Find each edge's depth inside its widest position, by safeguarded secant steps."""
        widest = self.widest
        deepest = np.array([1 - widest.low, widest.high - 1])
        depth = np.clip([start.low - widest.low, widest.high - start.high], 0, deepest)
        slope = np.full(2, _USUAL_SLOPE)
        before: tuple[np.ndarray, np.ndarray] | None = None
        tried = []
        for _ in range(_MOST_SECANT_STEPS):
            edges = min(widest.low + depth[0], 1), max(widest.high - depth[1], 1)
            tried.append(near := self._try(Setting(start.s, *edges), near))
            excess = near.sides
            wide_enough = (excess <= 0) & ((excess > -2 * _CLOSE_PU) | (depth <= 0))
            done = wide_enough | ((excess > 0) & (depth >= deepest))
            if done.all():
                break
            if before is not None:
                moved = np.abs(depth - before[0]) > 1e-6
                measured = (before[1] - excess) / np.where(moved, depth - before[0], 1)
                slope = np.where(moved, np.clip(measured, *_SLOPES), slope)
            before = depth, excess
            depth = np.where(done, depth, np.clip(depth + (excess + _CLOSE_PU) / slope, 0, deepest))
        return min(tried, key=lambda c: (c.excess > 0, c.rank))

    def gives_way(self, trial: Candidate, best: Candidate) -> bool:
        """Whether `trial` saves cost alone, and lets a clearing go further past the limit."""

        def peak_pu(candidate: Candidate) -> float:
            blocks = self.problem.clearings
            return max((b.voltages(b.settle(candidate.setting)).max() for b in blocks), default=0)

        return best.excess <= 0 and peak_pu(trial) > max(peak_pu(best), self.problem.v_max)

    def narrow(self, best: Candidate) -> Candidate:
        """Move the upper edge in while the vars cost less than what Volt/Watt would shed."""
        while best.setting.high > 1 and any(x.curtailed.any() for x in best.outputs):
            high = max(best.setting.high - _NARROWING_PU, 1)
            trial = self._try(replace(best.setting, high=high), best)
            if trial.rank >= best.rank:
                break
            best = trial
        return best


def _side_excess(problem: Problem, v: np.ndarray) -> list[float]:
    """The worst CVaR under and over the limits. Both at most 0 means feasible."""
    sides = problem.voltage_excesses(v)
    if not problem.joint:
        return [worst_row(h, problem.epsilon[family])[1] for family, h in sides.items()]
    # Each side answers for the joint tail if it has samples in it.
    peaks = [h.max(0) for h in sides.values()]
    edge = np.quantile(np.maximum(*peaks), 1 - problem.epsilon["joint"], method="lower")
    joint = problem.worst_cvar(sides)
    return [joint if p.max() >= edge else joint + p.max() - edge for p in peaks]
