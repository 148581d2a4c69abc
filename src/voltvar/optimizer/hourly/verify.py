"""What held-out samples on the AC model say about a design's risk."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv

from ...closed_loop.linear import Block
from ...closed_loop.response import Setting
from .problem import Problem
from .sampling import Sampler, Samples

CONFIDENCE = 0.95
_SETTLED_PU, _FAR_PU = 3e-5, 1e-3
_MOST_FLOWS = 12


@dataclass(frozen=True)
class ClosedLoop:
    """Samples at the laws' equilibrium on the AC model."""

    v_rows: np.ndarray  # the judged voltages, a column per sample; NaN without a power flow
    unsettled: int  # samples whose equilibrium was not found


@dataclass(frozen=True)
class HeldOut:
    """Members of one forecast interval that the design does not see."""

    sampler: Sampler
    samples: Samples
    block: Block  # NaN for a sample that has no power flow
    different: int  # how many of them count as evidence: a repeated member adds none


@dataclass(frozen=True)
class Verdict:
    risk: float
    bound: float
    under_pu: float  # by how much each side misses the promise; at most 0 where it holds
    over_pu: float
    enough: bool  # whether so many members could confirm epsilon at all
    solvable: bool  # false if the samples without a power flow break the promise by themselves
    unsolved: int
    unsettled: int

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


def closed_loop(sampler: Sampler, block: Block, samples: Samples, setting: Setting) -> ClosedLoop:
    """Take samples to the laws' true equilibrium on the AC model.

    The linear model proposes an equilibrium, a power flow gives the voltages there, and the
    difference corrects the model's offsets, until the two agree. A sample on which they never do
    is moved away from 1 pu by what is left, so that the doubt counts against the design.
    """
    network, v_rows = block.network, block.rho_rows.copy()
    left_pu, share = np.zeros(len(samples.load)), np.ones(len(samples.load))
    open_samples = np.flatnonzero(~np.isnan(v_rows[0]))
    block = replace(block, rho_rows=v_rows[:0]).take(open_samples)
    output = block.settle(setting)
    going = output.acting
    for flows_done in range(1, _MOST_FLOWS + 1):
        open_samples, block, output = open_samples[going], block.take(going), output.take(going)
        if not open_samples.size:
            break
        if flows_done > 1:
            output = block.settle(setting, output)
        v_rows[:, open_samples], v_der = sampler.try_flows(samples.take(open_samples), output)
        change = v_der - network.x_der @ output.q - block.rho_der
        if network.r_der is not None and output.curtailed.any():
            change += network.r_der @ output.curtailed
        left = np.abs(change).max(0)
        if flows_done > 1:
            # Far from the linear range, a whole correction overshoots by more each round.
            share[open_samples[(left > 0.7 * left_pu[open_samples]) & (left > _FAR_PU)]] /= 2
        left_pu[open_samples] = np.maximum(left, output.error_pu)
        block = replace(block, rho_der=block.rho_der + share[open_samples] * change)
        going = np.flatnonzero(left >= _SETTLED_PU)
    unsettled = np.flatnonzero(left_pu >= _SETTLED_PU)
    v_rows[:, unsettled] += np.sign(v_rows[:, unsettled] - 1) * left_pu[unsettled]
    return ClosedLoop(v_rows, len(unsettled))


def judge(problem: Problem, held_out: list[HeldOut], setting: Setting) -> Verdict:
    """The promise holds if the confidence bound on the risk is within epsilon in every block.

    A sample that has no power flow fails on every row and on both sides.
    """
    risk, bound, misses = 0.0, 0.0, np.full(2, -np.inf)
    enough, solvable, unsolved, unsettled = True, True, 0, 0
    for held in held_out:
        loop = closed_loop(held.sampler, held.block, held.samples, setting)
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
        sides = {"v_min": problem.v_min - v, "v_max": v - problem.v_max}
        found = []
        for family, h in problem.constraints(sides).items():
            allowed = int((bounds <= problem.epsilon[family]).sum()) - 1
            enough, solvable = enough and allowed >= 0, solvable and lost <= max(allowed, 0)
            found.append(_worst_but(h, max(allowed - lost, 0)))
        if problem.joint:  # only a side that has violations needs to move
            found = [min(found[0], h.max()) for h in sides.values()]
        misses = np.maximum(misses, found)
    under_pu, over_pu = misses.tolist()
    return Verdict(risk, bound, under_pu, over_pu, enough, solvable, unsolved, unsettled)


def _worst_but(h: np.ndarray, allowed: int) -> float:
    """The highest excess on any row that is broken, after its `allowed` worst samples."""
    broken = h[h.max(1) > 0]
    return float(np.partition(broken, -1 - allowed, axis=1)[:, -1 - allowed].max(initial=-1))
