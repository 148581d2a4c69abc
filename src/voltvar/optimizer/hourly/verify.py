"""What held-out samples on the AC model say about a design's risk."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from ...closed_loop import Block, Setting
from ...feeder.compiled.cases import Cases
from .problem import Problem
from .sampling import Sampler, usual_positions

CONFIDENCE = 0.95


@dataclass(frozen=True)
class HeldOut:
    """Members of one forecast interval that the design does not see."""

    sampler: Sampler
    samples: Cases
    block: Block  # NaN for a sample that has no power flow

    @cached_property
    def different(self) -> int:
        """How many of them are independent evidence.

        A forecast that draws again and again from a few members is no surer than those few. One
        with no spread at all says that there is nothing to be unsure of.
        """
        states = zip(self.samples.load, self.samples.p_kw, strict=True)
        count = len({load.tobytes() + power.tobytes() for load, power in states})
        return count if count > 1 else len(self.samples)


@dataclass(frozen=True)
class Verdict:
    risk: float
    bound: float
    under_pu: float  # by how much each side misses its risk; at most 0 where it holds
    over_pu: float
    enough: bool  # whether so many members could confirm epsilon at all
    solvable: bool  # false if the samples without a power flow pass the risk by themselves
    unsolved: int
    unsettled: int
    positions: np.ndarray | None  # where the period leaves the regulators and capacitors that act

    @property
    def misses(self) -> bool:
        return max(self.under_pu, self.over_pu) > 0

    @property
    def holds(self) -> bool:
        """Whether no more samples fail than epsilon allows. It confirms only with `enough`."""
        return self.solvable and not self.misses


def upper_bound(failures: np.ndarray | float, count: int) -> np.ndarray:
    """The one-sided Clopper-Pearson bound on a probability, from `failures` in `count` trials."""
    rest = count - np.asarray(failures)
    return np.where(rest > 0, betaincinv(failures + 1, np.maximum(rest, 1e-9), CONFIDENCE), 1.0)


def members_needed(epsilon: float) -> int:
    """The fewest trials that can confirm a risk of at most `epsilon`, if none of them fails."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - epsilon))


def judge(
    problem: Problem, held_out: list[HeldOut], setting: Setting, positions: np.ndarray | None = None
) -> Verdict:
    """A design holds if the confidence bound on the risk is within epsilon in every block.

    A sample that has no power flow fails on every row and on both sides. Regulators and capacitors
    that act go on from `positions`, and answer the DERs.
    """
    risk, bound, misses = 0.0, 0.0, np.full(2, -np.inf)
    enough, solvable, unsolved, unsettled = True, True, 0, 0
    for held in held_out:
        block, samples = held.block, held.samples
        if held.sampler.flow.moving:
            block, samples = held.sampler.answered(block, samples, setting, positions)
            positions = usual_positions(samples)
        loop = held.sampler.settle(block, samples, setting)
        count, solved = loop.v_rows.shape[1], ~np.isnan(loop.v_rows[0])
        lost = count - int(solved.sum())
        v = loop.v_rows[:, solved] if lost else loop.v_rows
        unsolved, unsettled = unsolved + lost, unsettled + loop.unsettled
        if lost == count:
            risk, bound, solvable = 1.0, 1.0, False
            continue
        failures = round(problem.voltage_risk(v) * v.shape[1]) + lost
        bounds = upper_bound(np.arange(count + 1) * (held.different / count), held.different)
        risk, bound = max(risk, failures / count), max(bound, float(bounds[failures]))
        sides = problem.voltage_excesses(v)
        found = []
        for family, h in problem.constraints(sides).items():
            allowed = int((bounds <= problem.epsilon[family]).sum()) - 1
            enough, solvable = enough and allowed >= 0, solvable and lost <= max(allowed, 0)
            found.append(_worst_but(h, max(allowed - lost, 0)))
        if problem.joint:  # only a side that has violations needs to move
            found = [min(found[0], h.max()) for h in sides.values()]
        misses = np.maximum(misses, found)
    under_pu, over_pu = misses.tolist()
    return Verdict(
        risk=risk,
        bound=bound,
        under_pu=under_pu,
        over_pu=over_pu,
        enough=enough,
        solvable=solvable,
        unsolved=unsolved,
        unsettled=unsettled,
        positions=positions,
    )


def _worst_but(h: np.ndarray, allowed: int) -> float:
    """The highest excess on any row that is broken, after its `allowed` worst samples."""
    broken = h[h.max(1) > 0]
    return float(np.partition(broken, -1 - allowed, axis=1)[:, -1 - allowed].max(initial=-1))
