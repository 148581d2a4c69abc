"""A search among the blocks' candidates, each judged on a few days with the inverters as they are.

What a candidate changes on those days is added to what the whole period gave, which makes the
estimate exact where the search starts. The many settings of controls are tried on a linear model
first, and the AC model decides how much of that walk is kept.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np

from ....control import InverterConfig
from ..goal import Goal, Operations, Standing
from ..period import Evaluation, Period
from . import ControlSettings, Variables
from .sample import LinearSample, Sample, SampleFigures, sample_instants

_MOST_SWEEPS, _MOST_LINEAR_MODELS = 12, 2
_TRUSTED_STEPS = 4  # of each setting, from where a linear model is taken
_MOST_SETTLED = 300  # candidates on the AC model, after which only steps back are tried
# Curves that are tuned anew mend a small excess, for about this share of their cost per pu.
_MENDED_PU, _COST_PER_PU = 0.002, 80.0
_IDEAL = Standing(0, 0, Operations(0, 0, 0), 0)

Rank = tuple[float, float, float]


class CandidateSearch:
    """Searches from `start`, which gave `result` on `period`, and leaves the period as it was.

    `margins` are each limit's, in pu, and `floor_kvarh` is as in `Goal.rank`. The search passes
    over the choices that are `known` from the whole period.
    """

    def __init__(
        self,
        period: Period,
        configs: Sequence[InverterConfig],
        start: Variables,
        result: Evaluation,
        *,
        goal: Goal,
        margins: Sequence[np.ndarray],
        floor_kvarh: float,
        known: Collection[tuple[bytes, ...]] = (),
    ) -> None:
        self._start, self._goal, self._known = start, goal, set(known) - {start.choices}
        self._whole, self._floor_kvarh = goal.standing(result, margins), floor_kvarh
        self._whole_s, aimed = result.time_s, goal.excesses(result, margins)
        self._sample = Sample(period, configs, goal, sample_instants(period, result, aimed))
        # Each place's worst excess over the limit, and over the margin.
        self._excesses = [
            np.concatenate([excess.max(0) for excess in some])
            for some in (goal.excesses(result), aimed)
        ]
        self._ends = np.cumsum([len(limit.names) for limit in goal.limits])[:-1]
        holds, vars_kvarh = not self._whole.short_pu, result.reactive_kvar.sum() * result.step_h
        self._mended_pu = _MENDED_PU if holds and vars_kvarh > floor_kvarh else 0.0
        self._rank(self._whole, start)  # counts today's operations, before any adjusting

    @cached_property
    def _base(self) -> SampleFigures:
        return self._sample.settle(self._start)[0]

    def _settled(self, variables: Variables) -> SampleFigures:
        return self._sample.settle(variables)[0]

    def _rank(self, standing: Standing, variables: Variables) -> Rank:
        return self._goal.rank(standing, self._whole_s, variables.effort, self._floor_kvarh)

    def _estimated_excesses(self, found: SampleFigures) -> list[np.ndarray]:
        before, after = self._base.excess_pu, found.excess_pu
        judged = np.isfinite(before) & np.isfinite(after)
        rise = np.subtract(after, before, out=np.full_like(after, -np.inf), where=judged)
        return [excess + rise for excess in self._excesses]

    def _estimate(self, found: SampleFigures) -> Standing:
        """The standing in the whole period of a candidate with these figures in the sample."""
        base, whole, floor = self._base, self._whole, self._floor_kvarh
        missed, short = self._estimated_excesses(found)
        unsolved = max(found.unsolved - base.unsolved, 0)
        missed_pu, short_pu = (
            float(np.maximum(excess - self._mended_pu, 0).sum()) + unsolved
            for excess in (missed, short)
        )
        scale = len(self._whole_s) / len(self._sample.time_s)
        ratio = (scale * found.cost_kvarh + floor) / (scale * base.cost_kvarh + floor)
        to_mend = (min(x.max(initial=0), self._mended_pu) for x in np.split(short, self._ends))
        cost_kvarh = (whole.cost_kvarh + floor) * ratio * math.exp(_COST_PER_PU * sum(to_mend))
        counts = zip(whole.operations, base.operations, found.operations, strict=True)
        operations = (
            all_ * now / then if then else all_ + scale * now for all_, then, now in counts
        )
        return Standing(missed_pu, short_pu, Operations(*operations), cost_kvarh - floor)

    def _walk(
        self,
        start: Variables,
        figures: Callable[[Variables], SampleFigures],
        blocks: Collection[int],
        most: float = math.inf,
        steps: float = math.inf,
    ) -> list[Variables]:
        """Try every move of some blocks, and make those that gain, the best first, while they do.

        Gives each point on the way. After `most` candidates, it tries only those of less effort.
        No value goes further than `steps` from the start.
        """
        path, ranks = [start], dict.fromkeys(self._known - {start.choices}, (math.inf,) * 3)

        def judged(variables: Variables) -> Rank:
            if (key := variables.choices) not in ranks:
                ranks[key] = self._rank(self._estimate(figures(variables)), variables)
            return ranks[key]

        def gains(candidate: Variables) -> bool:
            """One whose effort alone makes it worse is not tried at all."""
            to_beat, affordable = judged(path[-1]), len(ranks) < most
            affordable |= candidate.effort < path[-1].effort
            near = all(np.abs(candidate[n].values - start[n].values).max() <= steps for n in blocks)
            return (
                near and affordable and self._rank(_IDEAL, candidate) < to_beat > judged(candidate)
            )

        for _ in range(_MOST_SWEEPS):
            for further in (False, True):
                moves = path[-1].moves(further)
                if gaining := [move for move in moves if move[0] in blocks and gains(moves[move])]:
                    break
            else:
                break
            for move in sorted(gaining, key=lambda move: judged(moves[move])):
                while (after := path[-1].moves(further).get(move)) and gains(after):
                    path.append(after)
        return path

    def _by_linear_model(self, near: Variables, block: int) -> Variables | None:
        """The furthest of some points of a linear walk that the AC model confirms.

        None if there can be no linear model.
        """
        priority = np.split(self._estimated_excesses(self._settled(near))[1], self._ends)
        if not (model := LinearSample(self._sample, near, priority)).is_usable:
            return None
        path = self._walk(near, model.figures, [block], steps=_TRUSTED_STEPS)
        points = [path[math.ceil((len(path) - 1) / part)] for part in (1, 2, 4)]
        ranks = (self._rank(self._estimate(self._settled(x)), x) for x in (near, *points))
        to_beat = next(ranks)
        return next((x for x, rank in zip(points, ranks, strict=True) if rank < to_beat), near)

    def best(self) -> Variables:
        """The best candidate that is found, or else the start."""
        now = self._start
        if self._rank(_IDEAL, now) == self._rank(self._whole, now) and not now.effort:
            return now
        others = {number for number, _ in now.moves()}
        linear = [n for n in others if isinstance(now[n], ControlSettings)]
        linear *= self._sample.is_compiled
        others -= set(linear)
        try:
            for _ in range(_MOST_LINEAR_MODELS):
                before = now
                if others:
                    now = self._walk(now, self._settled, others, _MOST_SETTLED)[-1]
                if not linear:
                    break
                if (found := self._by_linear_model(now, linear[0])) is None:
                    others.add(linear.pop())
                elif (now := found) is before:
                    break
        finally:
            self._sample.adjust(self._start)
        return now
