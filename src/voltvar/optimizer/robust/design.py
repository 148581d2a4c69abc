"""From settings that hold on the model to settings that hold in most worlds.

Each round draws new worlds, settles the present settings in each on the AC model at its deciding
instants, and descends on a linear model around all that. So no world is kept in memory, and every
round starts from an honest measure of the settings that the last one gave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...worlds import World, imagined_world
from ..fixed.blocks import Variables
from ..fixed.descent import Descent, most_critical
from ..fixed.linearisation import cost_sample
from ..fixed.model import BaseCases, Constraints, LinearModel
from ..fixed.period import Evaluation
from ..fixed.tuner import Trial, Tuner
from .chance import ChanceModel
from .network import DrawnNetwork
from .screening import DecidingInstants, with_history

# For each round: the worlds that it draws, how far a setting may first move in pu, and its steps.
_ROUNDS = ((50, 0.006, 22), (80, 0.003, 14), (100, 0.0015, 10), (120, 0.0006, 7))
_ROUNDS_OF_ONE_CURVE = ((30, 0.006, 16), (40, 0.003, 8), (80, 0.001, 7))
_WORLDS_PER_NETWORK = 10
_REMEMBERED_ROUNDS = 3  # earlier worlds were settled too far from the present settings
# The share of the failures that the design aims for, so that a count on new worlds confirms it.
_AIMED_FAILURES = 0.5
_USUAL_FAILURES, _MOST_SCALE = 0.1, 4.0  # a higher confidence draws more worlds
_COST_INSTANTS, _CONSTRAINTS = 700, 20  # over a round's worlds, and of each limit in each world
_UNSOLVED_PU, _FAR_PU, _NEGLIGIBLE_PU = 0.1, 0.03, 1e-4
_DEAR, _ROOM_PU = 1.2, 0.008  # times the cost on the model, and about one tap of a regulator

_Round = tuple[int, float, int]


@dataclass(frozen=True)
class _Settled:
    """One world under some settings, as parts of a linear model."""

    spending: BaseCases
    deciding: list[tuple[BaseCases, Constraints]]
    floor_pu: float


class RobustDesign:
    """Moves the continuous settings of a tuner's trials.

    Attributes
    ----------
    worlds
        How many it has drawn. They have the numbers below this.
    """

    def __init__(self, tuner: Tuner) -> None:
        self._tuner, self.worlds = tuner, 0
        failures = 1 - tuner.period.scenario.uncertainty.confidence
        self._share = 1 - _AIMED_FAILURES * failures
        self._scale = float(np.clip(_USUAL_FAILURES / failures, 1, _MOST_SCALE))
        self._limits = [
            replace(limit, risk=limit.risk * limit.aimed_share, aimed_share=1.0)
            for limit in tuner.goal.limits
            if limit.risk
        ]
        self._reached: list[Variables] = []

    def improve(self, trial: Trial) -> Trial:
        """The settings that hold in the worlds at the trial's instants, or else come nearest.

        The feeder's own settings were chosen for the model, with as few changes as would do. So
        where the errors cost much, some that leave more room are tried as well.
        """
        tuner, one_curve = self._tuner, len(trial.variables.curves.values) == 1
        rounds = _ROUNDS_OF_ONE_CURVE if one_curve else _ROUNDS
        found = [self._rounds(trial, rounds, 0.0)]
        dear = tuner.rank(found[0])[2] > _DEAR * tuner.rank(trial)[2]
        if dear or not self.reached(found[0].variables):
            roomy = tuner.with_room(trial, _ROOM_PU)
            if roomy is not trial and not tuner.goal.failure_pu(roomy.result):
                found.append(self._rounds(roomy, rounds, 0.0))
        return min(found, key=lambda one: (not self.reached(one.variables), tuner.rank(one)))

    def corrected(self, trial: Trial, more_pu: float) -> Trial:
        """From settings that nearly hold, with the limits `more_pu` further in."""
        return self._rounds(trial, _ROUNDS[2:], more_pu)

    def reached(self, variables: Variables) -> bool:
        """Whether these are settings of its own, which held in enough of its own worlds."""
        return any(variables is known for known in self._reached)

    def _rounds(self, trial: Trial, rounds: Sequence[_Round], more_pu: float) -> Trial:
        """The last settings that also hold on the model itself."""
        tuner, best, remembered, high_penalty = self._tuner, trial, list[list[_Settled]](), False
        if not trial.variables.continuous:
            return trial
        limits = tuner.period.scenario.limits
        for number, (count, radius_pu, steps) in enumerate(rounds):
            remembered.append(self._settle(trial, round(count * self._scale)))
            model = self._model(trial, remembered, more_pu)
            descent = Descent(model, high_penalty)
            if not (descent.first.failure_pu or descent.first.cost_kvarh):
                self._reached.append(trial.variables)
                break  # nothing acts in any world, and nothing needs to
            found = descent.run(radius_pu, steps)
            if descent.raise_penalty():
                found = descent.run(radius_pu, steps // 2)
                if not number and found.failure_pu > _NEGLIGIBLE_PU:
                    # Curves that never act have no slope to follow, so start from some that do.
                    curves = trial.variables.curves
                    table = np.tile(curves.space.first(limits), (len(curves.values), 1))
                    active = trial.variables.replacing(curves.at(table).rounded())
                    found = descent.run(radius_pu, steps, model.settle(active))
            variables = Variables(block.rounded() for block in found.variables)
            high_penalty, short = descent.high_penalty, found.failure_pu > _NEGLIGIBLE_PU
            trial = tuner.at(replace(trial, variables=variables), trial.result.time_s)
            if not tuner.goal.failure_pu(trial.result):
                best = trial
                self._reached += [] if short else [variables]
            inside_pu = limits.v_max_pu - _NEGLIGIBLE_PU  # Volt/Watt must start below the limit
            if short and number == 1 and (watt := tuner.volt_watt_on(trial, inside_pu)):
                with_watt = self._rounds(tuner.at(watt, trial.result.time_s), rounds, more_pu)
                return best if tuner.goal.failure_pu(with_watt.result) else with_watt
        return best

    def _settle(self, trial: Trial, count: int) -> list[_Settled]:
        """Draw new worlds. Each takes an equal part of the instants that stand for the cost."""
        period, result = trial.lineariser.period, trial.result
        aimed = [found.aimed for found in result.outcomes]
        deciding = DecidingInstants(period, result, aimed, aimed=True)
        configs = trial.variables.on_inverters(self._tuner.configs)
        cost = result.reactive_kvar + self._tuner.goal.curtailment_price * result.curtailed_kw
        sample, stands_for = cost_sample(cost, ~result.unsolved, _COST_INSTANTS)
        repeats = -(-2 * count // len(sample))  # of a short period's instants
        sample, hours = np.tile(sample, repeats), np.tile(stands_for, repeats) / repeats
        margins = zip(self._tuner.goal.limits, self._tuner.margins(), strict=True)
        margins_pu, found = [margin_pu for limit, margin_pu in margins if limit.risk], []
        for part in range(count):
            world = imagined_world(period.scenario, period.feeder, self.worlds)
            own = sample[part::count]
            few = deciding(world.source_pu(result.time_s))
            instants = np.union1d(with_history(period, result.time_s, few), own)
            if not part:
                network = DrawnNetwork(period, world)
            elif not part % _WORLDS_PER_NETWORK:
                network.redraw(world)
            time_s = result.time_s[instants]
            there = network.evaluate(world, configs, self._limits, time_s, among_s=result.time_s)
            spent = np.searchsorted(instants, own), hours[part::count] * result.step_h
            found.append(self._parts(trial, world, there, spent, margins_pu))
            self.worlds += 1
        return found

    def _parts(
        self,
        trial: Trial,
        world: World,
        there: Evaluation,
        spent: tuple[np.ndarray, np.ndarray],
        margins_pu: Sequence[np.ndarray],
    ) -> _Settled:
        lineariser, tuner = trial.lineariser, self._tuner
        follows = ~world.noncompliant[tuner.channels.der]

        def base(instants: np.ndarray, hours: np.ndarray, losses: bool) -> BaseCases:
            return lineariser.base_cases(there, trial.variables, instants, hours, losses, follows)

        deciding = []
        for found, margin_pu in zip(there.outcomes, margins_pu, strict=True):
            excess = found.excess.max(0, initial=-np.inf) + margin_pu
            if not (near := np.flatnonzero(excess > -_FAR_PU)).size:
                continue
            cluster = lineariser.cluster(found.limit.quantity, near)
            rows = near[most_critical(excess[near], cluster, _CONSTRAINTS)]
            # The model predicts only changes, so the worst place's instant can serve all of them.
            instant = found.instant[found.excess[:, rows[0]].argmax(), rows[:1]]
            case = base(instant, np.zeros(1), losses=False)
            slopes = lineariser.slopes(found.limit, rows, case, 0, there.time_s[instant[0]])
            to_q, to_p = slopes.astype(np.float32)
            first = np.zeros(len(rows), np.intp)
            deciding.append((case, Constraints(first, excess[rows], to_q.T, to_p.T, first)))
        return _Settled(
            base(*spent, tuner.goal.loss_price > 0),
            deciding,
            floor_pu=_UNSOLVED_PU if there.unsolved.any() else -_FAR_PU,
        )

    def _model(
        self, trial: Trial, remembered: Sequence[list[_Settled]], more_pu: float
    ) -> ChanceModel:
        own = self._tuner.model(trial)
        worlds = [world for some in remembered[-_REMEMBERED_ROUNDS:] for world in some]
        parts = [(number, *part) for number, w in enumerate(worlds) for part in w.deciding]
        uncapped = replace(own.prices, spare_share=np.full(len(own.prices.available_kwh), 1e9))

        def model(bases: list[BaseCases], limits: list[Constraints], share: float) -> LinearModel:
            base = BaseCases.joined(bases or [remembered[-1][0].spending])
            constraints = Constraints.of_columns(limits, len(own.channels.kva), more_pu)
            return replace(
                own,
                couplings=trial.lineariser.couplings(base),
                base=base,
                constraints=constraints,
                prices=uncapped,
                cost_share=share,
            )

        return ChanceModel(
            *(own.variables, own.channels, own.couplings, own.base, own.constraints, own.prices),
            cost_share=0.0,
            spending=model([world.spending for world in remembered[-1]], [], 1.0),
            deciding=model([part[1] for part in parts], [part[2] for part in parts], 0.0),
            world_of=np.array([number for number, _, x in parts for _ in x.excess], np.intp),
            floor_pu=np.array([world.floor_pu for world in worlds]),
            share=self._share,
        )


def pushed(tuner: Tuner, trial: Trial, more_pu: float) -> Trial:
    """The trial's settings, moved until the model is `more_pu` further inside its limits.

    It is a quick stand-in for a `RobustDesign`, where one is needed at every size of a search.
    """
    excess_pu = max(float(x.max(initial=-np.inf)) for x in tuner.goal.excesses(trial.result))
    model = tuner.model(trial, more_pu + max(-excess_pu, 0))
    found = Descent(model, high_penalty=True).run(*_ROUNDS[0][1:])
    return tuner.assess(Variables(block.rounded() for block in found.variables), trial.lineariser)
