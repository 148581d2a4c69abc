"""The design of fixed settings: descend on the linear model, settle on the AC model, correct."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...control import Curve, InverterConfig
from .blocks import BLOCKS, NetworkSettings, Variables
from .blocks.curves import Curves, with_curves
from .blocks.search import CandidateSearch
from .channels import Channels
from .descent import Descent
from .goal import Goal
from .limits import Outcome
from .linearisation import Lineariser
from .model import LinearModel, Prices
from .period import Evaluation, Period, day_of
from .space import V2, V3, WATT_START, legal_volt_watt
from .stability import is_stable, stabilisable, with_stable_response

# For each round of corrections: how far a setting may first move, in pu, and in how many steps.
_ROUNDS = ((0.006, 32), (0.003, 12), (0.001, 7), (0.0006, 6), (0.0006, 6), (0.001, 6))
_LARGE_FLEET = 600  # channels, beyond which a step takes so long that there are fewer
_INSIDE_PU = 2e-5  # aimed at beyond the margin, for the model's last error
_MARGIN_MET = 0.8  # the share of the margin that the AC model must confirm
_LEAST_MARGIN_PU, _MOST_MARGIN_PU = 0.0005, 0.003
_MARGIN_OF_RANGE = 0.05  # where vars have little effect, a full margin would cost them all
_TRIFLE = 5e-4  # of all the vars that the fleet could give: too little to change the feeder for
_NEARLY = 0.1  # of its excess: a feeder that sheds the rest needs few vars
_SEARCHES = 3  # among the candidates, each confirmed on all instants
_BISECTIONS = 3  # between curves that make too many tap operations and curves that do not


@dataclass(frozen=True)
class Trial:
    """Some settings, and what they did on the AC model. `lineariser` is that of their feeder."""

    variables: Variables
    result: Evaluation
    lineariser: Lineariser


class Tuner:
    """Designs for the instants `time_s` of a period. `tunable` marks the DERs that it may set.

    With `network`, it also chooses the settings of the feeder that `[tune]` asks for. `tick` is
    called after each evaluation on the AC model. `first` is the trial on today's feeder.
    """

    def __init__(
        self,
        period: Period,
        configs: Sequence[InverterConfig],
        tunable: np.ndarray,
        *,
        goal: Goal,
        time_s: np.ndarray,
        network: bool = False,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.period, self.configs, self.goal, self._tick = period, configs, goal, tick
        self._time_s, self.channels, self.tunable = time_s, Channels(configs), tunable
        kinds = [kind for kind in BLOCKS if network or not issubclass(kind, NetworkSettings)]
        start = Variables(filter(None, (kind.start(period, configs, tunable) for kind in kinds)))
        self.unchanged, self._tried = start, set[tuple[bytes, ...]]()
        self._room_pu = 0.0
        self.first = self.assess(start, Lineariser(period, self.channels))
        space = stabilisable(start.curves.space, self._stable(self.first, start.curves.groups))
        if space != start.curves.space:
            gentler = Curves(space.first(period.scenario.limits), start.curves.groups, space)
            self.first = self.assess(start.replacing(gentler), self.first.lineariser)
        self.margins_pu = [
            self._margin_pu(found) if goal.margin_pu is None else goal.margin_pu
            for found in self.first.result.outcomes
        ]

    def fleet(self, trial: Trial, groups: np.ndarray, curves: list[Curve]) -> list[InverterConfig]:
        """The DERs with a curve for each group, and the trial's other settings."""
        return with_curves(
            trial.variables.without_curves.on_inverters(self.configs), groups, curves
        )

    def _stable(self, trial: Trial, groups: np.ndarray) -> Callable[[list[Curve]], bool]:
        scenario, topologies = self.period.scenario, trial.lineariser.sensitivities.values()
        return lambda curves: is_stable(scenario, self.fleet(trial, groups, curves), topologies)

    def _margin_pu(self, found: Outcome) -> float:
        """From how far the worst days pass the next worst, which later days may do again."""
        starts = np.flatnonzero(np.diff(day_of(self._time_s), prepend=-1))
        daily = np.maximum.reduceat(found.worst_by_instant, starts)
        daily = np.sort(daily[np.isfinite(daily)])[::-1]
        if len(daily) < 2:
            return 0.0
        count = min(math.ceil(len(daily) / 4), 8)
        margin_pu = _LEAST_MARGIN_PU + float(daily[:count].mean() - daily[count])
        return round(min(margin_pu, _MOST_MARGIN_PU), 5)

    def margins(self, share: float = 1.0, more_pu: float = 0.0) -> list[np.ndarray]:
        """For each limit and place: a `share` of its margin, and `more_pu`."""
        found, topologies = [], self.first.lineariser.sensitivities.values()
        for limit, margin_pu in zip(self.goal.limits, self.margins_pu, strict=True):
            margin = np.full(len(limit.names), margin_pu * share)
            if limit.quantity in ("points", "ders"):
                ranges = [s.control_range_pu(limit.quantity, self.tunable) for s in topologies]
                margin = np.minimum(margin, share * _MARGIN_OF_RANGE * np.max(ranges, axis=0))
            found.append(margin + more_pu)
        return found

    def _evaluate(self, variables: Variables, period: Period, time_s: np.ndarray) -> Evaluation:
        configs, losses = variables.on_inverters(self.configs), self.goal.loss_price > 0
        return period.evaluate(configs, self.goal.limits, time_s, keep_sensed=True, losses=losses)

    def at(self, trial: Trial, time_s: np.ndarray) -> Trial:
        """The same settings, evaluated at other instants."""
        return replace(
            trial, result=self._evaluate(trial.variables, trial.lineariser.period, time_s)
        )

    def assess(self, variables: Variables, lineariser: Lineariser) -> Trial:
        """Evaluate settings at the design's instants, on the feeder of `lineariser`."""
        result = self._evaluate(variables, lineariser.period, self._time_s)
        if not lineariser.sensitivities:
            lineariser.take_sensitivities(result, variables)
        self._tick()
        return Trial(variables, result, lineariser)

    def _short_pu(self, trial: Trial) -> float:
        return self.goal.missed_pu(trial.result, self.margins(_MARGIN_MET))

    def _will_do(self, trial: Trial) -> bool:
        return self.goal.first_feasible and not self._short_pu(trial)

    def rank(self, trial: Trial) -> tuple[float, float, float]:
        """The less the better: what it misses the limits by, then the margin, then its cost."""
        result, effort = trial.result, trial.variables.effort
        standing = self.goal.standing(result, self.margins(_MARGIN_MET, self._room_pu))
        return self.goal.rank(standing, result.time_s, effort, self._floor_kvarh(result))

    def _floor_kvarh(self, result: Evaluation) -> float:
        return _TRIFLE * float(self.channels.kva.sum()) * len(result.time_s) * result.step_h

    def model(self, near: Trial, push_pu: float = 0.0) -> LinearModel:
        """The linear model around a trial, with its limits `push_pu` inside the margin."""
        goal, result = self.goal, near.result
        had_kwh = result.available_kwh
        prices = Prices(
            curtailment=goal.curtailment_price,
            losses=goal.loss_price,
            spare_share=0.98 * goal.max_curtailment - result.curtailed_share(goal.pooled),
            available_kwh=had_kwh.sum(keepdims=True) if goal.pooled else had_kwh,
            pooled=goal.pooled,
        )
        excesses = goal.excesses(result, self.margins(more_pu=_INSIDE_PU + push_pu))
        return near.lineariser.around(result, near.variables, prices, excesses)

    def _descend(self, start: Trial, scan: bool) -> Trial:
        """The best values found for the continuous blocks. With `scan`, of a common curve."""
        best = now = start
        push_pu, high_penalty, large = 0.0, False, len(self.channels.kva) > _LARGE_FLEET
        for number, (radius_pu, steps) in enumerate(_ROUNDS):
            steps = max(steps // 3, 4) if large else steps
            if self._will_do(now) or now.result.unsolved.all():
                break
            descent = Descent(self.model(now, push_pu), high_penalty)
            if scan and not number:
                descent.scan()
            first, found = descent.first, descent.run(radius_pu, steps)
            if descent.raise_penalty():
                active = None if number else descent.activate_idle_curves()
                found = descent.run(radius_pu, steps // 2, active)
            high_penalty = descent.high_penalty
            saves = found.cost_kvarh < first.cost_kvarh - 0.01 * abs(first.cost_kvarh)
            corrects = self._short_pu(now) > 0 and found.failure_pu < 0.9 * first.failure_pu
            variables = Variables(block.rounded() for block in found.variables)
            pairs = zip(variables, now.variables, strict=True)
            same = all(np.array_equal(new.values, old.values) for new, old in pairs)
            if same or (number and not corrects and not (saves and number < 3)):
                break
            before, now = now, self.assess(variables, now.lineariser)
            best = min(best, now, key=self.rank)
            # Where regulators take back what vars do, their own settings are the better cure.
            if number and best is not now and best is not before and variables.moves():
                break
            if number > 1 and self._short_pu(now) > 0:
                # Regulators can undo a part of each correction, so the next aims further in.
                push_pu = 2 * push_pu + 1.5e-4
        overshot = self._too_busy(now) and not self._too_busy(best)
        return self._between(now, best) if overshot else best

    def _too_busy(self, trial: Trial) -> bool:
        return self.goal.too_busy(trial.result, trial.variables.effort > 0)

    def _between(self, busy: Trial, calm: Trial) -> Trial:
        """Cheaper curves than `calm`, towards `busy`, that meet the limits and margins it meets.

        The linear model holds the taps, so only the AC model can tell what curves do to their
        operations.
        """
        for _ in range(_BISECTIONS):
            missed_pu, _, cost_kvarh = self.rank(calm)
            if missed_pu or cost_kvarh < 1.1 * self.rank(busy)[2]:
                break
            one, other = (trial.variables.flat(lambda b: b.values) for trial in (busy, calm))
            halfway = busy.variables.moved((other - one) / 2)
            found = self.assess(Variables(block.rounded() for block in halfway), busy.lineariser)
            if self.rank(found) < self.rank(calm):
                calm = found
            else:
                busy = found
        return calm

    def _calmed(self, trial: Trial) -> Trial:
        """If it is too busy, curves that act sooner, and so take some of the regulators' work."""
        if not self._too_busy(trial):
            return trial
        curves, usual_pu = trial.variables.curves, float(np.nanmean(trial.result.sensed_pu))
        first = curves.space.first(self.period.scenario.limits)[0, [V2, V3]]
        for edges_pu in first, (usual_pu, usual_pu):
            sooner = trial.variables.replacing(curves.steepest(*edges_pu))
            calm = self.assess(sooner, trial.lineariser)
            missed_pu, short_pu, _ = self.rank(calm)
            # Vars are spent to keep a cap or to meet an aim, but not to come only nearer to one.
            if not missed_pu and (not short_pu or self.rank(trial)[0]):
                return self._between(trial, calm)
        return trial

    def _searched(self, near: Trial) -> Trial:
        """The best of the blocks' candidates with the trial's curves, or the trial itself."""
        variables = CandidateSearch(
            near.lineariser.period,
            self.configs,
            near.variables,
            near.result,
            goal=self.goal,
            margins=self.margins(_MARGIN_MET, self._room_pu),
            floor_kvarh=self._floor_kvarh(near.result),
            known=self._tried,
        ).best()
        if variables is near.variables:
            return near
        edits = [block.on_feeder for block in variables]
        period = self.period.edited(edits, variables.script(self.period.scenario))
        return self.assess(variables, Lineariser(period, self.channels))

    def _alternate(self, now: Trial, tune_curves: Callable[[Trial], Trial]) -> Trial:
        """Search the candidates and tune the curves in turn.

        Until the limits hold with their margins, it goes on from a trial that is no better, as the
        next search learns from what that missed.
        """
        best, result = now, now.result
        if result.reactive_kvar.sum() * result.step_h > self._floor_kvarh(result):
            self._tried.clear()  # what was found with other curves no longer holds
        for _ in range(_SEARCHES if now.variables.moves() else 0):
            self._tried.add(now.variables.choices)
            if self._will_do(best) or (found := self._searched(now)) is now:
                break
            self._tried.add(found.variables.choices)
            now = tune_curves(found)
            best = min(best, now, key=self.rank)
            if best is not now and not any(self.rank(best)[:2]):
                break
        return best

    def _with_network(self, start: Trial) -> Trial:
        return self._calmed(self._alternate(start, lambda trial: self._descend(trial, scan=False)))

    def improve(self, start: Trial, scan: bool = False) -> Trial:
        """Descend, and then try the blocks' candidates until none does better: a local search."""
        return self._with_network(self._descend(start, scan))

    def with_room(self, trial: Trial, room_pu: float) -> Trial:
        """The trial's curves, with the feeder set to come nearest to `room_pu` more margin."""
        self._room_pu, self._tried = room_pu, set()
        found = self._alternate(trial, lambda trial: trial)
        self._room_pu, self._tried = 0.0, set()
        return found

    def common(self) -> Trial:
        """The best curve for all tunable DERs together, without choosing Volt/Watt.

        Curves that fit today's feeder hide what it could do without them. So its settings are also
        searched with the inverters quiet, and the search goes on from the one of the two that
        misses the limits by less, or else costs less: margins are what it mends most easily.
        """
        start = best = self._descend(self.first, scan=True)
        if (variables := self.first.variables).moves():
            curves = variables.curves.quiet(self.period.scenario.limits)
            quiet = self.assess(variables.replacing(curves), self.first.lineariser)
            alone = min(quiet, self._searched(quiet), key=self.rank)
            curves_fail, missed_pu = self.rank(best)[0] > 0, self.rank(alone)[0]
            if curves_fail or not missed_pu:
                self._tried = {quiet.variables.choices}
                alone = self._alternate(alone, lambda trial: trial)
            if curves_fail or missed_pu <= _NEARLY * self.rank(quiet)[0]:
                alone = self._descend(alone, scan=True)
                start = min(best, alone, key=lambda trial: self.rank(trial)[::2])
        return min(best, self._with_network(start), key=self.rank)

    def split(self, common: Trial, groups: np.ndarray) -> Trial:
        """The best curve for each group, from a common one."""
        one = common.variables.curves
        space = one.space.fitted(self.configs, groups, self.period.scenario.tune.max_q_share)
        curves = Curves(np.tile(one.values, (groups.max() + 1, 1)), groups, space)
        if set(space.capable) == set(one.space.capable):
            return self.improve(replace(common, variables=common.variables.replacing(curves)))
        return self.improve(self._in_new_space(common, curves))

    def _in_new_space(self, near: Trial, curves: Curves) -> Trial:
        space = stabilisable(curves.space, self._stable(near, curves.groups))
        table = curves.values.copy()
        if space.watt and not near.variables.curves.space.watt:
            table[:, WATT_START:] = space.steepest(*table[0, [V2, V3]])[WATT_START:]
        variables = near.variables.replacing(Curves(table, curves.groups, space).rounded())
        return self.assess(variables, near.lineariser)

    def volt_watt_on(self, trial: Trial, highest_pu: float) -> Trial | None:
        """The trial with Volt/Watt to choose, if it has none yet and may act below `highest_pu`."""
        curves, watt = trial.variables.curves, legal_volt_watt(self.period.scenario)
        template = replace(curves.space.template, volt_watt=watt)
        space = replace(curves.space, template=template, watt=True)
        # The code may not let it start as low as the voltages are.
        if not watt or curves.space.watt or highest_pu <= space.bounds[0][WATT_START]:
            return None
        return self._in_new_space(trial, replace(curves, space=space))

    def with_volt_watt(self, trial: Trial) -> Trial:
        """Choose Volt/Watt as well, if vars leave an upper limit broken and that does better."""
        excesses = zip(self.goal.limits, self.goal.excesses(trial.result), strict=True)
        too_high = any(limit.sign > 0 and (excess > 0).any() for limit, excess in excesses)
        on = too_high and self.volt_watt_on(trial, np.nanmax(trial.result.sensed_pu, initial=0))
        return min(trial, self.improve(on), key=self.rank) if on else trial

    def again(self, trial: Trial, time_s: np.ndarray, more_pu: float = 0.0) -> Trial:
        """Design once more from a trial, for other instants or with a wider margin."""
        self._time_s, self._tried = time_s, set()
        self.margins_pu = [margin_pu + more_pu for margin_pu in self.margins_pu]
        start = self.assess(trial.variables, trial.lineariser)
        return self.with_volt_watt(self.improve(start, len(trial.variables.curves.values) == 1))

    def final_curves(self, trial: Trial, fastest: bool = False) -> tuple[list[Curve], bool]:
        """Each group's curve with its response time, and whether the loop is then stable.

        A Volt/Watt that the design switched on is left out where it never acts, unless it might in
        another world.
        """
        block = trial.variables.curves
        curves = block.space.curves(block.values)
        ours = block.space.watt and self.first.variables.curves.space.template.volt_watt is None
        if ours and not self.period.scenario.uncertainty.stated:
            highest = np.zeros(len(curves) + 1)
            group_of_phase = block.groups[self.period.feeder.ders.of_phase]
            np.maximum.at(
                highest, group_of_phase, np.fmax.reduce(trial.result.sensed_pu, initial=0)
            )
            acts = zip(curves, highest[:-1] > block.values[:, WATT_START], strict=True)
            curves = [curve if on else replace(curve, volt_watt=None) for curve, on in acts]
        return with_stable_response(block.space, curves, self._stable(trial, block.groups), fastest)
