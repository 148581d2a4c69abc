"""What held-out samples say about a design's risk, and how far its limits must move in."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from .problem import Problem

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Verdict:
    risk: float
    bound: float
    under_pu: float  # by how much each side misses the promise; at most 0 where it holds
    over_pu: float

    @property
    def holds(self) -> bool:
        return max(self.under_pu, self.over_pu) <= 0


def upper_bound(failures: np.ndarray | int, count: int) -> np.ndarray:
    """The one-sided Clopper-Pearson bound on a probability."""
    rest = count - np.asarray(failures)
    return np.where(rest > 0, betaincinv(failures + 1, np.maximum(rest, 1), CONFIDENCE), 1.0)


def judge(problem: Problem, voltages: list[np.ndarray]) -> Verdict:
    """The promise holds if the confidence bound on the risk is within epsilon in every block."""
    risk, bound, misses = 0.0, 0.0, np.full(2, -np.inf)
    for v in voltages:
        count, share = v.shape[1], problem.voltage_risk(v)
        risk, bound = max(risk, share), max(bound, float(upper_bound(round(share * count), count)))
        bounds = upper_bound(np.arange(count), count)
        sides = {"v_min": problem.v_min - v, "v_max": v - problem.v_max}
        found = []
        for family, h in problem.constraints(sides).items():
            allowed = max(int((bounds <= problem.epsilon[family]).sum()) - 1, 0)
            found.append(np.partition(h, -1 - allowed, axis=1)[:, -1 - allowed].max(initial=-1))
        if problem.joint:  # only a side that has violations needs to move
            found = [min(found[0], h.max()) for h in sides.values()]
        misses = np.maximum(misses, found)
    return Verdict(risk, bound, float(misses[0]), float(misses[1]))
