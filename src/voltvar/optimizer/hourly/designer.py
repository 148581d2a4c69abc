"""The optimizer: from forecasts and the planned topology to one set of gains per period."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...clock import floor_to, format_clock
from ...closed_loop.stability.chatter import calm_eta
from ...closed_loop.stability.contraction import Stability
from ...control import Curve
from ...control.laws import BUILT_IN
from ...control.settings import choice
from ...control.settings.resolve import inverter_configs
from ...errors import RunError
from ...feeder import Feeder
from ...forecast.ensemble import Ensemble
from ...notes import Notes
from ...profiles.build import make_profiles
from ...profiles.profile import Profiles
from ...scenario import Scenario
from . import doubts
from .broadcast import Broadcast, DesignReport
from .clearing import guarded_pu
from .draws import Draws, Part
from .feedback.errors import ModelErrors
from .feedback.learner import Learner
from .feedback.readings import MeterReadings
from .problem import FAMILIES, Problem
from .search import SettingSearch
from .verify import members_needed


def design_times(scenario: Scenario) -> list[tuple[float, float]]:
    """When each design begins, and when its gains come into force."""
    run = scenario.timeline
    starts = run.updates(scenario.design.period)
    earliest = [run.start_s, *starts]
    return [
        (max(round(start_s - scenario.design.lead, 6), after_s), start_s)
        for start_s, after_s in zip(starts, earliest, strict=False)
    ]


class Optimizer:
    """Designs the periods of a scenario, in the order of time.

    Parameters
    ----------
    scenario
        The study.
    feeder
        Becomes the optimizer's own: nothing else may solve on it.
    profiles
        The study's, if they are at hand. Only what was known beforehand is read: the model's own
        time series, and the loads' kvar of the day before.
    """

    def __init__(
        self, scenario: Scenario, feeder: Feeder, profiles: Profiles | None = None
    ) -> None:
        self._scenario, control = scenario, scenario.control
        self._band = choice.designed_law(scenario) == "band"
        self._inverters = inverter_configs(scenario, feeder.ders)
        schedule = (profiles or make_profiles(scenario, feeder, Notes())).schedule
        doubted = scenario.design.learns or scenario.uncertainty.stated
        errors = ModelErrors(scenario, feeder) if doubted else None
        self._draws = Draws(scenario, feeder, self._inverters, schedule, errors)
        self._learner = Learner(scenario, errors, self._draws) if errors else None
        self._guarded_pu = guarded_pu(self._inverters)
        self._regulated = scenario.feeder.controls == "acting" and feeder.network.controls.names
        self._positions: np.ndarray | None = None
        delay_s = control.delay + scenario.design.extra_delay
        self._own_delay_steps = round(delay_s / scenario.time.control_step)
        rule = "norm" if self._band else scenario.design.stability
        self.stability = Stability(rule, self._own_delay_steps, control.noise_pu, self._band)

    def allow_for_device(
        self,
        name: str,
        *,
        kva: float,
        kw: float,
        kvar_inject: float,
        kvar_absorb: float,
        delay_s: float,
        controlled: bool,
    ) -> None:
        """Design for a device in place of a modelled DER. It takes one setpoint for all phases.

        Parameters
        ----------
        name
            The DER's.
        kva, kw, kvar_inject, kvar_absorb
            Its nameplate, as totals over its phases. Where the DER's own is lower, that holds.
        delay_s
            What its polling adds to the loop's delay. One eta serves all DERs, so it allows for the
            slowest.
        controlled
            False for a device that is only read, and gives no vars.
        """
        index = [der.name for der in self._inverters].index(name)
        der = self._inverters[index]
        p_max_kw, inject, absorb = map(min, der.limits(), (kw, kvar_inject, kvar_absorb))
        der = replace(
            der,
            kva=min(der.kva, kva) or der.kva,
            p_max_kw=min(p_max_kw, kva),
            kvar_inject=inject,
            kvar_absorb=absorb,
            balanced=True,
        )
        if not controlled:
            der = der.with_curve(Curve())
        elif der.needs_gains:
            steps = self._own_delay_steps + math.ceil(delay_s / der.step_s - 1e-6)
            self.stability = replace(
                self.stability, delay_steps=max(self.stability.delay_steps, steps)
            )
        self._inverters[index] = der
        self._draws.use(self._inverters)

    def problem(self, start_s: float, forecast: list[Ensemble]) -> Problem:
        """The sampled problem of one period, unsolved."""
        return self._problem(self._draws.parts(start_s, self._end_s(start_s), forecast, None))

    def design(
        self,
        start_s: float,
        forecast: list[Ensemble],
        source_pu: float | None = None,
        readings: Iterable[MeterReadings] = (),
    ) -> Broadcast:
        """The gains from `start_s` to its period's end.

        Parameters
        ----------
        start_s
            In study time.
        forecast
            Ensembles that cover the period.
        source_pu
            The transmission voltage to design for, if there is one.
        readings
            Those that have come since the last design. They count with `design.feedback`.
        """
        began, end_s, scenario = time.perf_counter(), self._end_s(start_s), self._scenario
        learner, doubt = self._learner, None
        try:
            if learner:
                learner.hear(readings, start_s)
                doubt = learner.doubt(start_s, end_s)
            parts = self._draws.parts(start_s, end_s, forecast, source_pu, self._is_idle)
            problem, sample_s = self._problem(parts), time.perf_counter() - began
            search = SettingSearch(scenario, self.stability, self._guarded_pu, self._positions)
            solution = search.find(problem, parts, doubt)
        except RunError as error:
            raise RunError(f"designing the gains for {format_clock(start_s)}: {error}") from None

        setting, verdict = solution.setting, solution.verdict
        self._positions = verdict.positions if verdict else None
        eta = 0.0 if math.isinf(setting.s) else self.stability.eta(problem.networks, setting.s)
        eta, others_stable = self.stability.beside_others(problem.networks, setting.s, eta)
        risk, unsettled, calm, others_calm = 0.0, 0, True, True
        predicted = solution.predicted(parts)
        for part, (output, v_rows) in zip(parts, predicted, strict=True):
            share = part.unsolved_share
            risk = max(risk, share + (1 - share) * problem.voltage_risk(v_rows))
            unsettled += int(np.count_nonzero(output.error_pu))
            # A curve cannot oscillate while it rests in its deadband.
            if others_stable or not output.q[~part.block.network.response.ours].any():
                eta, found = calm_eta(part.block, output, setting, eta, self.stability.delay_steps)
                calm &= found
            else:
                others_calm = False
        unsolved = sum(part.unsolved for part in parts) + (verdict.unsolved if verdict else 0)
        unsettled += verdict.unsettled if verdict else 0

        gains = setting.gains(eta, scenario.control.base_kva, start_s, end_s)
        scale = gains.base_kva / scenario.control.base_kva
        status, epsilon_met = solution.outcome()
        found_doubts = {
            doubts.UNSOLVED: unsolved,
            doubts.UNSETTLED: unsettled,
            doubts.CHATTER: not calm,
            doubts.OTHERS_OSCILLATE: not others_calm,
            doubts.REGULATORS_UNVERIFIED: self._regulated and eta and not verdict,
        }
        notes = [*solution.notes, *(text for text, found in found_doubts.items() if found)]
        feedback = None
        if learner and doubt:
            learner.remember(start_s, end_s, forecast, setting, source_pu)
            correction_pu = doubt.correction_pu(problem, parts, setting, predicted)
            feedback, on_readings = learner.report(doubt, correction_pu, solution.margins_pu)
            notes += on_readings
        report = DesignReport(
            sca=solution.sca_log,
            status=status,
            epsilon_met=epsilon_met,
            verified_risk=verdict.risk if verdict else None,
            verified_bound=verdict.bound if verdict else None,
            corrections=solution.corrections if verdict else None,
            s=None if math.isinf(setting.s) else setting.s * scale,
            x_norm=problem.norm * scale,
            epsilon=scenario.design.epsilon,
            predicted_risk=risk,
            unsolved_samples=unsolved,
            unsettled_samples=unsettled,
            calm=calm and others_calm,
            delay_s=round(self.stability.delay_steps * scenario.time.control_step, 6),
            source_pu=source_pu,
            sample_s=sample_s,
            notes=notes + self._assumptions(problem, status) or None,
            solve_s=time.perf_counter() - began,
            feedback=feedback,
        )
        return Broadcast(gains, report)

    def _end_s(self, start_s: float) -> float:
        return floor_to(start_s, self._scenario.design.period) + self._scenario.design.period

    def _is_idle(self, v_rows: np.ndarray, clearing: bool) -> bool:
        limits = self._scenario.limits
        if clearing:
            return self._guarded_pu is None or bool(v_rows.max() < self._guarded_pu)
        may_rest = not self._band and self.stability.rule == "norm"
        return may_rest and bool(limits.v_min_pu < v_rows.min() <= v_rows.max() < limits.v_max_pu)

    def _problem(self, parts: list[Part]) -> Problem:
        design, limits = self._scenario.design, self._scenario.limits
        epsilon = {f: getattr(design, f"epsilon_{f}") or design.epsilon for f in FAMILIES}
        epsilon["joint"] = design.epsilon
        blocks = [part.block for part in parts]
        clearings = tuple(part.clearing for part in parts if part.clearing is not None)
        loops = tuple(part.loop for part in parts)
        return Problem(
            blocks, limits.v_min_pu, limits.v_max_pu, epsilon, design.joint, clearings, loops=loops
        )

    def _assumptions(self, problem: Problem, status: str) -> list[str]:
        laws = {der.law for der in self._inverters if not der.needs_gains} - set(BUILT_IN)
        notes = [doubts.unknown_law(law) for law in sorted(laws)]
        design = self._scenario.design
        if self._band and (design.solver == "sca" or design.stability == "paper"):
            notes.append(doubts.BAND_HAS_ITS_OWN)
        notes += self._draws.notes.texts(warnings=True) + self._draws.notes.texts()
        needed = math.ceil(1 / problem.voltage_epsilon - 1e-9)
        if status == "unconfirmed":
            notes.append(doubts.too_few_to_confirm(members_needed(problem.voltage_epsilon)))
        elif min(block.rho_rows.shape[1] for block in problem.blocks) < needed:
            notes.append(doubts.too_few_to_design(needed))
        return notes
