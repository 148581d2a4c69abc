"""The search for one period's setting of the law, from its sampled problem."""

import math
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from ...closed_loop import DerOutput, Setting
from ...closed_loop.stability.contraction import Stability
from ...control.settings import choice
from ...errors import RunError
from ...scenario import Scenario
from . import doubts
from .band import solve_band
from .broadcast import ScaIterate
from .clearing import guarded_s, unseen_rise_pu
from .draws import Part
from .feedback.margins import Doubt
from .infeasible import epsilon_at, least_excess, least_risk
from .problem import Predicted, Problem, predict
from .scalar import solve_scalar
from .verify import Verdict, judge

_MAX_CORRECTIONS = 8
# A limit may have had slack, so each correction overshoots the shortfall by more than the last.
_FIRST_PUSH, _PUSH_GROWTH, _LEAST_PUSH_PU = 1.2, 1.5, 1e-4
_MOST_MARGINS, _CLOSE_MARGIN_PU = 3, 3e-4


@dataclass(frozen=True)
class PeriodSolution:
    """A setting of the law, with how it was found and how it fared on the AC model."""

    setting: Setting
    epsilon_met: float | None  # None where the problem is feasible
    sca_log: list[ScaIterate] | None = None
    notes: list[str] = field(default_factory=list)
    outputs: list[DerOutput] | None = None  # of each block, if the solver has found them
    verdict: Verdict | None = None
    corrections: int = 0
    margins_pu: tuple[float, float] = 0.0, 0.0  # kept from the lower and the upper limit

    def predicted(self, parts: list[Part]) -> list[Predicted]:
        """What the linear model expects of each part."""
        known = zip_longest(parts, self.outputs or ())
        return [predict(part.block, self.setting, output) for part, output in known]

    def outcome(self) -> tuple[str, float | None]:
        """The status, and the least epsilon that can be met if the one asked for cannot."""
        met, verdict = self.epsilon_met, self.verdict
        status = "no_control" if math.isinf(self.setting.s) else "optimal"
        if verdict is None:
            return status if met is None else "infeasible", met
        # The AC check outranks the linear model, whichever way they differ, if it has the members.
        if not verdict.holds or (met is not None and not verdict.enough):
            return "infeasible", verdict.bound
        return (status, None) if verdict.enough else ("unconfirmed", verdict.bound)


@dataclass(frozen=True)
class SettingSearch:
    """Chooses the solver that suits a scenario, and corrects its answer on the AC model."""

    scenario: Scenario
    stability: Stability
    guarded_pu: float | None  # the voltage that a clearing sky must not take a DER to
    positions: np.ndarray | None = None  # where the last period left the regulators and capacitors

    def find(
        self, problem: Problem, parts: list[Part], doubt: Doubt | None = None
    ) -> PeriodSolution:
        """Solve the `problem` that was sampled as `parts`, with margins for any `doubt`."""
        unsolved = max(part.unsolved_share for part in parts)
        solution = self._solve(problem, unsolved, None)
        if doubt:
            solution = self._allow_for(doubt, problem, parts, unsolved, solution)
        margins_pu = solution.margins_pu
        if choice.verifies(self.scenario):
            solution = self._verify(_narrowed(problem, *margins_pu), parts, unsolved, solution)
        return replace(solution, margins_pu=margins_pu)

    def _allow_for(
        self,
        doubt: Doubt,
        problem: Problem,
        parts: list[Part],
        unsolved: float,
        solution: PeriodSolution,
    ) -> PeriodSolution:
        """Move the limits in by the margins that a doubt calls for.

        Those depend on the setting, since the DERs answer a part of each error. So they are found
        again for each new setting, and the narrowest that proved enough are kept. A wider margin
        has more DERs answer and so calls for less, which secant steps allow for.
        """
        most_pu = 0.9 * np.array([1 - problem.v_min, problem.v_max - 1])
        enough: list[PeriodSolution] = []
        before = np.zeros((2, 2))  # the last margins, and those that they called for
        for solved in range(_MOST_MARGINS + 1):
            needed, room = doubt.margins(
                problem, parts, solution.setting, solution.predicted(parts)
            )
            kept = np.array(solution.margins_pu)
            wanted = np.minimum(needed, most_pu) * ((needed > room) | (kept > 0))
            if (wanted <= np.maximum(kept + _CLOSE_MARGIN_PU * (kept > 0), room.clip(0))).all():
                enough.append(solution)
                if (kept <= wanted + _CLOSE_MARGIN_PU).all():
                    break
            if solved == _MOST_MARGINS:
                break
            moved, change = np.array([kept, wanted]) - before
            slope = np.divide(change, moved, out=np.zeros(2), where=moved != 0).clip(-1, 0)
            before = np.array([kept, wanted])
            under_pu, over_pu = (kept + (wanted - kept) / (1 - slope)).tolist()
            solution = self._solve(
                _narrowed(problem, under_pu, over_pu), unsolved, solution.setting
            )
            solution = replace(solution, margins_pu=(under_pu, over_pu))
        return min(enough, key=lambda found: sum(found.margins_pu), default=solution)

    def _solve(self, problem: Problem, unsolved: float, near: Setting | None) -> PeriodSolution:
        """Solve with the risk that is left beside the share of samples with no power flow."""
        if not unsolved:
            return self._run_solver(problem, near)
        worst_only = 0.5 / max(block.rho_rows.shape[1] for block in problem.blocks)
        left = {
            family: epsilon if family[0] == "q" else max(epsilon - unsolved, worst_only)
            for family, epsilon in problem.epsilon.items()
        }
        solution = self._run_solver(replace(problem, epsilon=left), near)
        if solution.epsilon_met is None and unsolved <= problem.voltage_epsilon:
            return solution
        return replace(solution, epsilon_met=min((solution.epsilon_met or 0) + unsolved, 1.0))

    def _run_solver(self, problem: Problem, near: Setting | None) -> PeriodSolution:
        design, (s_min, s_max) = self.scenario.design, self.stability.s_range(problem.networks)
        if not any(network.x_ours.size for network in problem.networks):
            # Gains for no X at all would be violent in a DER that is energised after all.
            holds = all(
                problem.worst_cvar(problem.excesses(b, math.inf)) <= 0 for b in problem.blocks
            )
            return PeriodSolution(
                Setting(math.inf), None if holds else epsilon_at(problem, math.inf)
            )
        if choice.designed_law(self.scenario) == "band":
            answer_s = (self.stability.delay_steps + 1) * self.scenario.time.control_step
            problem = replace(problem, v_max=problem.v_max - unseen_rise_pu(problem, answer_s))
            best, met = solve_band(problem, s_min, design.curtailment_price, near)
            return PeriodSolution(best.setting, met, outputs=best.outputs)
        if s_min >= s_max:
            raise RunError(
                f"the paper's stability bounds leave no gains, as ||X|| is {problem.norm:.2f}. "
                f"Set control.base_kva below {self.scenario.control.base_kva / problem.norm:.3g}, "
                'or design.stability = "norm".'
            )
        log, met, notes = None, None, []
        if design.solver == "sca" and problem.linear:
            from .sca import solve_sca  # cvxpy is slow to load

            s = solve_sca(problem, s_min, s_max, log := list[ScaIterate]())
        else:
            s = solve_scalar(problem, s_min, s_max)
            notes = [doubts.NOT_THE_PAPERS] if design.solver == "sca" else []
        if s is None:
            s, met = least_risk(problem, s_min, s_max)
            if met >= 1:
                s = least_excess(problem, s_min, s_max)
        elif problem.clearings and self.guarded_pu is not None:
            s = guarded_s(problem, self.guarded_pu, s_min, s)
        return PeriodSolution(Setting(s), met, log, notes)

    def _verify(
        self, problem: Problem, parts: list[Part], unsolved: float, solution: PeriodSolution
    ) -> PeriodSolution:
        """Move the design's limits in until held-out AC samples confirm its risk."""
        held_out = [part.held_out for part in parts if part.held_out is not None]
        tightened, tried = problem, {}
        for corrections in range(_MAX_CORRECTIONS + 1):
            verdict = judge(problem, held_out, solution.setting, self.positions)
            rank = not verdict.holds, verdict.risk, corrections
            tried[rank] = replace(solution, verdict=verdict, corrections=corrections)
            if not verdict.misses or solution.epsilon_met is not None:
                break
            push = _FIRST_PUSH * _PUSH_GROWTH**corrections
            under, over = (
                push * miss + _LEAST_PUSH_PU if miss > 0 else 0
                for miss in (verdict.under_pu, verdict.over_pu)
            )
            v_min, v_max = tightened.v_min + under, tightened.v_max - over
            if not v_min < 1 < v_max:
                break
            tightened = replace(tightened, v_min=v_min, v_max=v_max)
            solution = self._solve(tightened, unsolved, solution.setting)
        return tried[min(tried)]


def _narrowed(problem: Problem, under_pu: float, over_pu: float) -> Problem:
    return replace(problem, v_min=problem.v_min + under_pu, v_max=problem.v_max - over_pu)
