"""A search among the blocks' candidates, each judged on a few days with the inverters as they are.

The candidates are put into the loaded feeder, and settled on the AC model. What they change on
those days is added to what the whole period gave, which makes the estimate exact where it starts.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ....control import InverterConfig
from ..goal import Goal, Operations, Standing
from ..period import Evaluation, Period, day_of
from . import Variables

_SAMPLE_VOLTAGES = 400_000  # instants times points, for one candidate
_FEWEST_INSTANTS, _MOST_INSTANTS, _FEWEST_DAYS = 190, 1500, 4
_LONGEST_STEP_S = 1800
_NEAR_PU = 0.003  # a place this much further from its limit counts 1 / e as much
_MOST_SWEEPS, _MOST_CANDIDATES = 12, 500
# Curves that are tuned anew mend a small excess, for about this share of their cost per pu.
_MENDED_PU, _COST_PER_PU = 0.002, 80.0

Rank = tuple[float, float, float]


def sample_instants(period: Period, result: Evaluation, excesses: list[np.ndarray]) -> np.ndarray:
    """The times of some whole days: half that decide the limits, and half of all kinds."""
    time_s, step_s = result.time_s, period.scenario.time.step
    most = _SAMPLE_VOLTAGES / len(period.feeder.network.points)
    most = float(np.clip(most, _FEWEST_INSTANTS, _MOST_INSTANTS))
    if len(time_s) <= most:
        return time_s
    day = np.unique(day_of(time_s), return_inverse=True)[1]
    per_day = np.bincount(day)
    stride = math.ceil(per_day.max() * min(_FEWEST_DAYS, len(per_day)) / most - 0.05)
    stride = max(min(stride, int(_LONGEST_STEP_S // step_s)), 1)
    count = max(round(most * stride / per_day.max()), _FEWEST_DAYS)

    deciding, by_limit = np.zeros(len(time_s), bool), []
    for found, excess in zip(result.outcomes, excesses, strict=True):
        if np.isfinite(worst := excess.max(initial=-np.inf)):
            weights = np.exp((excess - worst) / _NEAR_PU)
            by_instant = np.bincount(found.aimed_instant.ravel(), weights.ravel(), len(time_s))
            order = np.argsort(-np.bincount(day, by_instant), kind="stable")
            by_limit.append((-worst, order.tolist()))
            deciding[np.argsort(-by_instant)[:count]] = True
    in_turn = zip(*(order for _, order in sorted(by_limit)), strict=True)
    days = list(dict.fromkeys(one for turn in in_turn for one in turn))[: count // 2]
    busy = np.bincount(day, result.tap_operations + result.capacitor_operations)
    others = [one for one in np.argsort(busy, kind="stable").tolist() if one not in days]
    spread = min(count - len(days), len(others))
    days += [others[int((k + 0.5) * len(others) / spread)] for k in range(spread)]
    return time_s[np.isin(day, days) & (deciding | (np.arange(len(time_s)) % stride == 0))]


class CandidateSearch:
    """Searches from `start`, which gave `result` on `period`, and leaves the period as it was.

    `margins` are each limit's, in pu, and `floor_kvarh` is as in `Goal.rank`.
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
    ) -> None:
        self._period, self._configs, self._start, self._goal = period, configs, start, goal
        self._whole, self._floor_kvarh = goal.standing(result, margins), floor_kvarh
        self._whole_s, aimed = result.time_s, goal.excesses(result, margins)
        self._time_s = sample_instants(period, result, aimed)
        self._limits = [replace(limit, risk=0.0) for limit in goal.limits]
        # Each place's worst excess over the limit, and over the margin.
        self._excesses = [
            np.concatenate([excess.max(0) for excess in some])
            for some in (goal.excesses(result), aimed)
        ]
        self._ends = np.cumsum([len(limit.names) for limit in goal.limits])[:-1]
        holds, uses_vars = not self._whole.short_pu, result.reactive_kvar.sum() * result.step_h
        self._mended_pu = _MENDED_PU if holds and uses_vars > floor_kvarh else 0.0
        self._ranks: dict[tuple[bytes, ...], Rank] = {}
        self._rank(self._whole, start)  # counts today's operations, before any adjusting
        self._base = self._settle(start)

    def _settle(self, variables: Variables) -> Evaluation:
        self._period.adjust([block.on_feeder for block in variables])
        return self._period.evaluate(
            variables.on_inverters(self._configs),
            self._limits,
            self._time_s,
            losses=self._goal.loss_price > 0,
            by_hour=False,
        )

    def _rank(self, standing: Standing, variables: Variables) -> Rank:
        return self._goal.rank(standing, self._whole_s, variables.effort, self._floor_kvarh)

    def _estimate(self, result: Evaluation) -> Standing:
        """The standing in the whole period of the candidate that gave `result` in the sample."""
        base, whole, floor = self._base, self._whole, self._floor_kvarh
        before, after = (np.concatenate([o.excess[0] for o in r.outcomes]) for r in (base, result))
        judged = np.isfinite(before) & np.isfinite(after)
        rise = np.subtract(after, before, out=np.zeros_like(after), where=judged)
        missed, short = (excess + rise for excess in self._excesses)
        unsolved = max(int(result.unsolved.sum()) - int(base.unsolved.sum()), 0)
        sums = (float(np.maximum(x - self._mended_pu, 0).sum()) for x in (missed, short))

        scale = len(self._whole_s) / len(self._time_s)
        old, new = (scale * r.step_h * self._goal.cost_kvar(r).sum() for r in (base, result))
        cost_kvarh = (whole.cost_kvarh + floor) * (new + floor) / (old + floor)
        to_mend = (min(x.max(initial=0), self._mended_pu) for x in np.split(short, self._ends))
        cost_kvarh = float(cost_kvarh * math.exp(_COST_PER_PU * sum(to_mend)) - floor)
        counts = zip(whole.operations, Operations.of(base), Operations.of(result), strict=True)
        operations = (
            total * now / then if then else total + scale * now for total, then, now in counts
        )
        missed_pu, short_pu = (total + unsolved for total in sums)
        return Standing(missed_pu, short_pu, Operations(*operations), cost_kvarh)

    def _judged(self, variables: Variables) -> Rank:
        if (key := variables.choices) not in self._ranks:
            result = self._base if variables is self._start else self._settle(variables)
            self._ranks[key] = self._rank(self._estimate(result), variables)
        return self._ranks[key]

    def _beats(self, candidate: Variables, now: Variables) -> bool:
        """A candidate whose effort alone makes it worse is not settled at all."""
        to_beat, ideal = self._judged(now), Standing(0, 0, Operations(0, 0, 0), 0)
        affordable = len(self._ranks) < _MOST_CANDIDATES or candidate.effort < now.effort
        may = affordable and self._rank(ideal, candidate) < to_beat
        return may and self._judged(candidate) < to_beat

    def best(self, known: Collection[tuple[bytes, ...]] = ()) -> Variables:
        """Try every move, and then make those that gain, the best first, for as long as they do.

        It passes over the choices that are `known` from the whole period.
        """
        now = self._start
        self._ranks |= {key: (math.inf,) * 3 for key in known if key != now.choices}
        try:
            for _ in range(_MOST_SWEEPS):
                for further in (False, True):
                    moves = now.moves(further)
                    if gaining := [move for move in moves if self._beats(moves[move], now)]:
                        break
                else:
                    break
                for move in sorted(gaining, key=lambda move: self._judged(moves[move])):
                    while (after := now.moves(further).get(move)) and self._beats(after, now):
                        now = after
        finally:
            self._period.adjust([block.on_feeder for block in self._start])
        return now
