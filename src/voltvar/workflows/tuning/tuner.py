"""The design of curves: descend on the linear model, settle on the AC model, and correct."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...clock import DAY_S
from ...control.config import InverterConfig
from ...control.curves import Curve, VoltWatt
from ...optimizer.fixed.channels import Channels, with_curves
from ...optimizer.fixed.descent import Descent
from ...optimizer.fixed.model import CURTAILMENT_PU, LinearModel, Prices
from ...optimizer.fixed.space import V2, V3, WATT_START, Space
from .anchoring import Anchoring
from .limits import Limit, Outcome
from .stability import StableSettings
from .survey import Period, PeriodSurvey

# For each round of corrections: how far a setting may first move, in pu, and in how many steps.
_ROUNDS = ((0.006, 32), (0.003, 12), (0.001, 7), (0.0006, 6), (0.0006, 6), (0.001, 6))
_LARGE_FLEET = 600  # channels, beyond which a step takes so long that there are fewer
_INSIDE_PU = 2e-5  # aimed at beyond the margin, for the model's last error
_MARGIN_MET = 0.8  # the share of the margin that the AC model must confirm
_LEAST_MARGIN_PU, _MOST_MARGIN_PU = 0.0005, 0.003
_MARGIN_OF_REACH = 0.05  # where vars have little effect, a full margin would cost them all


@dataclass(frozen=True)
class Goal:
    """Prices are in kvarh per kWh. `allowed` has, per limit, the excess that is put up with."""

    limits: Sequence[Limit]
    curtailment_price: float
    loss_price: float
    max_curtailment: np.ndarray  # for each DER, or one share for all of them if `pooled`
    margin_pu: float | None
    volt_watt: VoltWatt | None  # what may be switched on
    pooled: bool = False
    allowed: Sequence[np.ndarray] | None = None

    def cost_kvar(self, survey: PeriodSurvey) -> np.ndarray:
        """The cost at each instant."""
        priced = self.curtailment_price * survey.curtailed_kw + self.loss_price * survey.loss_kw
        return survey.reactive_kvar + priced

    def excesses(
        self, survey: PeriodSurvey, margins: Sequence[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Each limit's, by cell and place, in pu: over what is aimed for, if with `margins`."""
        found = [outcome.excess for outcome in survey.outcomes]
        if margins is not None:
            found = [o.aimed + margin for o, margin in zip(survey.outcomes, margins, strict=True)]
        if self.allowed is not None:
            found = [excess - allowed for excess, allowed in zip(found, self.allowed, strict=True)]
        return found

    def failure_pu(
        self, survey: PeriodSurvey, margins: Sequence[np.ndarray] | None = None
    ) -> float:
        """The sum of all excesses. It is zero if every limit holds."""
        excesses = self.excesses(survey, margins)
        over_cap = (survey.curtailed_share(self.pooled) - self.max_curtailment).max() - 1e-9
        total = sum(float(excess[excess > 0].sum()) for excess in excesses)
        return total + CURTAILMENT_PU * max(over_cap, 0) + np.count_nonzero(survey.unsolved)


@dataclass(frozen=True)
class CurveTrial:
    """A row of `table` for each group, and what it did on the AC model."""

    space: Space
    groups: np.ndarray
    table: np.ndarray
    survey: PeriodSurvey

    @property
    def curves(self) -> list[Curve]:
        return self.space.curves(self.table)


class Tuner:
    """Designs for some instants of a period. `ours` marks the DERs whose curves are chosen."""

    def __init__(
        self,
        period: Period,
        configs: Sequence[InverterConfig],
        ours: np.ndarray,
        space: Space,
        goal: Goal,
        time_s: np.ndarray,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._period, self._configs, self.goal, self._tick = period, configs, goal, tick
        self._time_s, self._one = time_s, np.where(ours, 0, -1)
        self._channels = Channels(configs, self._one)
        self.anchoring = Anchoring(period, self._channels, goal.loss_price > 0)
        limits = period.study.scenario.limits
        space = self._fitted(space, self._one)
        edges = limits.v_min_pu + 0.025, limits.v_max_pu - 0.025
        self._first = self.assess(space, self._one, space.steepest(*edges)[None])
        self.loop = StableSettings(
            period.study.scenario, configs, list(self.anchoring.sensitivities.values())
        )
        gentler = self.loop.within_reach(space, self._one)
        if gentler != space:
            self._first = self.assess(gentler, self._one, gentler.steepest(*edges)[None])
        self.margins_pu = [
            self._margin_pu(found) if goal.margin_pu is None else goal.margin_pu
            for found in self._first.survey.outcomes
        ]

    def _fitted(self, space: Space, groups: np.ndarray) -> Space:
        """No curve asks for more vars than its DERs have, unless some lack the code's own."""
        scenario, usual = self._period.study.scenario, space.template.q_share
        shares = np.array([np.divide(c.limits()[1:], c.kva) for c in self._configs])
        shares = np.minimum(shares, scenario.tune.max_q_share)
        least, most = np.ones((groups.max() + 2, 2)), np.zeros((groups.max() + 2, 2))
        np.minimum.at(least, groups, shares)
        np.maximum.at(most, groups, shares)
        capable = np.maximum(least, np.minimum(most, [usual[0], -usual[3]]))[:-1]
        return replace(space, capable=tuple(map(tuple, capable.tolist())))

    def _margin_pu(self, found: Outcome) -> float:
        """From how far the worst days pass the next worst, which later days may do again."""
        day = (self._time_s // DAY_S).astype(int)
        daily = np.maximum.reduceat(
            found.worst_by_instant, np.flatnonzero(np.diff(day, prepend=-1))
        )
        daily = np.sort(daily[np.isfinite(daily)])[::-1]
        if len(daily) < 2:
            return 0.0
        count = min(math.ceil(len(daily) / 4), 8)
        margin_pu = _LEAST_MARGIN_PU + float(daily[:count].mean() - daily[count])
        return round(min(margin_pu, _MOST_MARGIN_PU), 5)

    def _margins(self, share: float = 1.0, more_pu: float = 0.0) -> list[np.ndarray]:
        found = []
        for limit, margin_pu in zip(self.goal.limits, self.margins_pu, strict=True):
            margin = np.full(len(limit.names), margin_pu * share)
            if limit.reads in ("points", "ders"):
                reach = [s.reach_pu(limit.reads) for s in self.anchoring.sensitivities.values()]
                margin = np.minimum(margin, share * _MARGIN_OF_REACH * np.max(reach, axis=0))
            found.append(margin + more_pu)
        return found

    def survey(self, configs: Sequence[InverterConfig], time_s: np.ndarray) -> PeriodSurvey:
        limits, losses = self.goal.limits, self.goal.loss_price > 0
        return self._period.survey(configs, limits, time_s, keep_sensed=True, losses=losses)

    def assess(self, space: Space, groups: np.ndarray, table: np.ndarray) -> CurveTrial:
        curves = space.curves(table)
        configs = with_curves(self._configs, groups, curves)
        survey = self.survey(configs, self._time_s)
        if not self.anchoring.sensitivities:
            self.anchoring.meet(survey, Channels(self._configs, groups).response(space, table))
        self._tick()
        return CurveTrial(space, groups, table, survey)

    def rank(self, candidate: CurveTrial) -> tuple[float, float, float]:
        """The less the better: what it misses the limits by, then the margin, then its cost."""
        goal, survey = self.goal, candidate.survey
        short_pu = goal.failure_pu(survey, self._margins(_MARGIN_MET))
        return goal.failure_pu(survey), short_pu, float(goal.cost_kvar(survey).sum())

    def model(self, near: CurveTrial, channels: Channels, push_pu: float = 0.0) -> LinearModel:
        """The linear model around a candidate, with its limits `push_pu` inside the margin."""
        goal, survey = self.goal, near.survey
        margins = self._margins(more_pu=_INSIDE_PU + push_pu)
        excesses = goal.excesses(survey, margins)
        effort = survey.reactive_kvar + goal.curtailment_price * survey.curtailed_kw
        parts = self.anchoring.around(
            survey, channels.response(near.space, near.table), effort, excesses
        )
        spare = 0.98 * goal.max_curtailment - survey.curtailed_share(goal.pooled)
        had_kwh = survey.available_kwh.sum(keepdims=True) if goal.pooled else survey.available_kwh
        prices = Prices(goal.curtailment_price, goal.loss_price, spare, had_kwh, goal.pooled)
        return LinearModel(near.space, channels, *parts, prices)

    def improve(
        self, start: CurveTrial, scan: bool = False, any_will_do: bool = False
    ) -> CurveTrial:
        """The best candidate found from `start`: or, with `any_will_do`, the first that holds."""
        best = now = start
        channels, push_pu = Channels(self._configs, start.groups), 0.0
        insisting, large = False, len(channels.kva) > _LARGE_FLEET
        for number, (reach_pu, steps) in enumerate(_ROUNDS):
            steps = max(steps // 3, 4) if large else steps
            short_pu = self.rank(now)[1]
            if (any_will_do and not short_pu) or now.survey.unsolved.all():
                break
            descent = Descent(self.model(now, channels, push_pu), now.table, insisting)
            if scan and not number:
                descent.scan()
            first, found = descent.first, descent.run(reach_pu, steps)
            if descent.insist():
                found = descent.run(reach_pu, steps // 2, None if number else descent.woken())
            insisting = descent.insisting
            saves = found.cost_kvarh < first.cost_kvarh - 0.01 * abs(first.cost_kvarh)
            mends = short_pu > 0 and found.failure_pu < 0.9 * first.failure_pu
            table = now.space.legal(found.table)
            if (number and not mends and not (saves and number < 3)) or (table == now.table).all():
                break
            now = self.assess(now.space, now.groups, table)
            best = min(best, now, key=self.rank)
            if number > 1 and self.rank(now)[1] > 0:
                # Regulators can undo a part of each correction, so the next aims further in.
                push_pu = 2 * push_pu + 1.5e-4
        return best

    def common(self, any_will_do: bool = False) -> CurveTrial:
        """The best curve for all of our DERs together, without choosing Volt/Watt."""
        return self.improve(self._first, True, any_will_do)

    def split(
        self, common: CurveTrial, groups: np.ndarray, any_will_do: bool = False
    ) -> CurveTrial:
        """The best curve for each group, from a common one."""
        space, table = (
            self._fitted(common.space, groups),
            np.tile(common.table, (groups.max() + 1, 1)),
        )
        if set(space.capable) == set(common.space.capable):
            start = CurveTrial(space, groups, table, common.survey)
        else:
            space = self.loop.within_reach(space, groups)
            start = self.assess(space, groups, space.legal(table))
        return self.improve(start, False, any_will_do)

    def with_volt_watt(self, candidate: CurveTrial, any_will_do: bool = False) -> CurveTrial:
        """Choose Volt/Watt as well, if vars leave an upper limit broken and that does better."""
        excesses = zip(self.goal.limits, self.goal.excesses(candidate.survey), strict=True)
        too_high = any(limit.sign > 0 and (excess > 0).any() for limit, excess in excesses)
        space = candidate.space
        watt = space.template.volt_watt or self.goal.volt_watt
        if not too_high or self.goal.volt_watt is None or space.watt:
            return candidate
        space = replace(space, template=replace(space.template, volt_watt=watt), watt=True)
        if (
            np.nanmax(np.asarray(candidate.survey.sensed_pu), initial=0)
            <= space.bounds[0][WATT_START]
        ):
            return candidate  # the code does not let it start so low
        space = self.loop.within_reach(space, candidate.groups)
        table = candidate.table.copy()
        table[:, WATT_START:] = space.steepest(*table[0, [V2, V3]])[WATT_START:]
        start = self.assess(space, candidate.groups, space.legal(table))
        return min(candidate, self.improve(start, False, any_will_do), key=self.rank)

    def again(self, candidate: CurveTrial, time_s: np.ndarray, more_pu: float = 0.0) -> CurveTrial:
        """Design once more from a candidate, for other instants or with a wider margin."""
        self._time_s = time_s
        self.margins_pu = [margin_pu + more_pu for margin_pu in self.margins_pu]
        start = self.assess(candidate.space, candidate.groups, candidate.table)
        return self.with_volt_watt(self.improve(start, len(candidate.table) == 1))

    def settings(self, candidate: CurveTrial, fastest: bool = False) -> tuple[list[Curve], bool]:
        """Each group's curve with its response time, and whether the loop is then stable."""
        curves, sensed = candidate.curves, candidate.survey.sensed_pu
        if candidate.space.watt and self._first.space.template.volt_watt is None:
            assert sensed is not None
            highest = np.zeros(len(curves) + 1)
            group_of_phase = candidate.groups[self._period.study.feeder.ders.of_phase]
            np.maximum.at(highest, group_of_phase, np.fmax.reduce(sensed, initial=0))
            idle = highest[:-1] <= candidate.table[:, WATT_START]
            curves = [
                replace(c, volt_watt=None) if off else c
                for c, off in zip(curves, idle, strict=True)
            ]
        return self.loop.timed(candidate.space, candidate.groups, curves, fastest)
