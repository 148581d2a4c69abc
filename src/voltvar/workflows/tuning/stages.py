"""The stages of `tune`: design, verify on unseen days, run step by step, and compare."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ...clock import DAY_S
from ...control import Curve
from ...disk import writing
from ...feeder import too_large
from ...notes import Notes
from ...optimizer.fixed import evidence
from ...optimizer.fixed.failures import failure_rows
from ...optimizer.fixed.period import Evaluation, Period
from ...optimizer.fixed.rows import FailureRow
from ...optimizer.fixed.space import code_of, legal_space
from ...optimizer.fixed.stability import loop_delay_s
from ...optimizer.fixed.tuner import Goal, Trial, Tuner
from ...recording import (
    RunSummary,
    StabilityFigures,
    SteppedDay,
    StrategyRow,
    TuneSummary,
    Verification,
    folder as files,
)
from ...scenario import Scenario
from ...simulation.description import begin_result, write_scenario
from ...simulation.study import Study
from ..jobs import Pool
from . import runs, setup
from .verdict import day_name, verdict

SETTINGS = "settings.csv"
_MAX_SENSED_VALUES = 100_000_000  # instants times DER phases: 400 MB for each evaluation
_MORE_MARGIN_PU = (0.002, 0.004)  # added in turn while a day in the time domain has trips
# The share of the risk that is designed for: in a month, two days can use up all of 5 %.
_AIMED_SHARE = 0.3
_DESIGN_TICKS, _ALL_TICKS = 10, 14


def _step_s(scenario: Scenario) -> float:
    """Fine enough to meet a day's peaks, and coarse enough for the period to be settled often."""
    time = scenario.time
    if scenario.tune.step or time.settled:
        return scenario.tune.step or time.step
    choices = [(step_s, 1500) for step_s in (1, 5, 10, 30)]
    choices += [(step_s, 9000) for step_s in (60, 120, 300, 600)]
    return next((step_s for step_s, most in choices if time.duration / step_s <= most), 900)


def _refuse_too_large(given: Scenario, study: Study) -> None:
    phases, run = len(study.feeder.ders.phase_kva), study.scenario.timeline
    if run.steps * max(phases, 50) > _MAX_SENSED_VALUES:
        raise given.refusal(
            "tune.step",
            f"{run.steps:,} instants are too many for {phases:,} DER phases: the limit is "
            f"{_MAX_SENSED_VALUES // max(phases, 50):,}. Lengthen it, or shorten the period.",
        )
    if reason := too_large(study.feeder):
        raise given.refusal("ders", reason)


def _note_vars_beyond_the_code(usual: Curve, curves: list[Curve], notes: Notes) -> None:
    asked, promised = (max(abs(q) for c in some for q in c.q_share) for some in (curves, [usual]))
    if asked > promised:
        notes.info(
            "design",
            f"The curves ask for up to {asked:.0%} of the rating as vars, which the study's DERs "
            f"have. If yours have only the grid code's {promised:.0%}, set tune.max_q_share = "
            f"{promised:g}.",
        )


def _other_failures(
    stable: bool, proof: list[SteppedDay], tuned: StrategyRow, known: bool
) -> Iterator[FailureRow]:
    """What fails outside the design's own equilibria. With `known`, those fail already."""
    if not stable:
        yield FailureRow(
            limit="stability",
            cause="The loop oscillates even at the slowest legal response. Shorten the delay or "
            "tune.loop_step, or slow the DERs that are not ours to set.",
        )
    if not known and not tuned.meets_limits:
        yield FailureRow(
            limit="trip" if tuned.trips else "overvoltage",
            cause="The run in runs/tuned misses a limit that the design met, as DERs with hourly "
            "gains act otherwise than it assumed. Raise tune.margin_pu.",
        )
    yield from (
        FailureRow(
            limit="trip",
            cause="Step by step, the voltage changes faster than the curves respond, and DERs "
            f"trip. See {day.folder}/events.csv.",
        )
        for day in proof
        if day.trips and not known
    )


class Tuning:
    """Making one checks all of the input. `fill` does the work."""

    def __init__(
        self, given: Scenario, progress: Callable[[int, int], None], announce: Callable[[str], None]
    ) -> None:
        self.given, self._progress, self._announce, self._ticks = given, progress, announce, 0
        self._notes = notes = Notes()
        self._scenario = scenario = setup.settled(setup.on_curves(given), _step_s(given), notes)
        self.study = study = Study(scenario)
        _refuse_too_large(given, study)
        self._kept = setup.kept_curves(given, study.feeder, study.inverters, notes)
        self._configs, tunable = setup.fleet_with(study.inverters, self._kept)
        self._groups = setup.groups_of(scenario, study.feeder, tunable, notes)
        self._period, keys = Period(scenario, study.feeder, study.profiles), scenario.tune
        limits = self._period.limits(self._configs, keys.max_loading, keys.max_unbalance)
        self._days = evidence.day_count(self._period.time_s)
        margin_pu = keys.margin_pu if self._days >= evidence.MIN_DAYS else keys.margin_pu or 0.0
        if keys.max_loading is not None:
            self._period.note_unrated(notes)
        self._goal = Goal(
            limits=[
                replace(x, aimed_share=_AIMED_SHARE) if margin_pu is None else x for x in limits
            ],
            curtailment_price=scenario.design.curtailment_price,
            loss_price=keys.loss_price,
            max_curtailment=np.where(tunable, keys.max_curtailment, 1.0),
            margin_pu=margin_pu,
        )
        self._unseen = evidence.unseen_instants(self._period, keys.unseen_share)

    def _tick(self, at_least: int = 0) -> None:
        self._ticks = max(min(self._ticks + 1, _DESIGN_TICKS), self._ticks, at_least)
        self._progress(self._ticks, _ALL_TICKS)

    def _named(self, groups: np.ndarray, curves: list[Curve]) -> dict[str, Curve]:
        """The rows of a settings table: the tuned DERs' curves, and those that others keep."""
        return {
            c.name: curves[group] if group >= 0 else self._kept[c.name]
            for c, group in zip(self._configs, groups.tolist(), strict=True)
            if group >= 0 or c.name in self._kept
        }

    def _scenario_with(self, trial: Trial, curves: list[Curve], path: Path) -> Scenario:
        """Write a trial's settings table at `path`, and return the scenario that runs the trial."""
        table = self._named(trial.variables.curves.groups, curves)
        scenario = runs.with_settings(self._scenario, path, table)
        return runs.with_blocks(scenario, trial.variables, path.with_suffix(""))

    def _verification(self, unseen: Evaluation | None) -> Verification:
        count = evidence.day_count(self._period.time_s[self._unseen])
        return Verification(
            design_days=self._days - count,
            unseen_days=count,
            independent=unseen is not None,
            holds=not self._goal.failure_pu(unseen) if unseen else None,
            worst_hour_violation_fraction=unseen.worst_hour_violation_fraction if unseen else None,
            trips=int(unseen.trips.sum()) if unseen else None,
            risk_bound=evidence.risk_bound(unseen) if unseen else None,
            confidence=evidence.CONFIDENCE,
        )

    def _design(self) -> tuple[Tuner, Trial, Trial, Verification]:
        """The tuner, the best common curve, the best settings, and what unseen days say of them."""
        goal, unseen, time_s, groups = self._goal, self._unseen, self._period.time_s, self._groups
        self._announce("Designing a common curve.")
        tuner = Tuner(
            self._period,
            self._configs,
            groups >= 0,
            goal=goal,
            time_s=time_s[~unseen],
            tick=self._tick,
        )
        vars_only = tuner.common()
        best = common = tuner.with_volt_watt(vars_only)
        if groups.max() > 0:
            self._announce(f"Designing {groups.max() + 1:,} curves.")
            best = tuner.with_volt_watt(tuner.split(vars_only, groups))
            if common is not vars_only and tuner.rank(common) < tuner.rank(best):
                best = tuner.split(common, groups)
        if not unseen.any():
            return tuner, common, best, self._verification(None)
        verification = self._verification(tuner.at(best, time_s[unseen]).result)
        designed, best = best.result, tuner.at(best, time_s)
        if not goal.failure_pu(designed) and (
            goal.failure_pu(best.result) or not verification.holds
        ):
            self._announce("The unseen days break a limit. Designing again, on all days.")
            verification.independent = False
            best = tuner.again(best, time_s)
            common = tuner.again(common, time_s) if groups.max() else best
        return tuner, common, best, verification

    def _run_days(
        self, folder: Path, pool: Pool, trial: Trial, curves: list[Curve], days: list[int]
    ) -> list[SteppedDay]:
        """Run some days step by step."""
        scenario, work = self._scenario_with(trial, curves, folder / SETTINGS), []
        response_s = max(curve.response_s for curve in [*curves, *self._kept.values()])
        for day in days:
            self._announce(f"Running {day_name(self.study.profiles.date, day)} step by step.")
            work.append((runs.one_day(scenario, day, response_s), f"proof/day-{day}"))
        return [
            SteppedDay(
                day=day,
                folder=place,
                trips=run.trips,
                violation_fraction=run.violation_fraction,
                v_max_pu=run.v_max_pu,
                step_s=scenario.time.control_step,
            )
            for day, (_, place), run in zip(
                days, work, runs.run_all(pool, self.study, folder, work), strict=True
            )
        ]

    def _avoid_trips(
        self, folder: Path, pool: Pool, tuner: Tuner, best: Trial, verification: Verification
    ) -> tuple[Trial, list[Curve], bool, list[SteppedDay]]:
        """While ramps trip DERs on the worst days, respond faster, and then widen the margin."""
        days = evidence.worst_days(best.result, self._unseen)[: self._scenario.tune.proof_days]
        curves, stable = tuner.final_curves(best)
        proof = self._run_days(folder, pool, best, curves, days)
        for more_pu in (0, *_MORE_MARGIN_PU):
            if not any(day.trips for day in proof) or self._goal.failure_pu(best.result):
                break
            wider = tuner.again(best, self._period.time_s, more_pu) if more_pu else best
            faster, steady = tuner.final_curves(wider, fastest=True)
            if faster != curves and steady and not self._goal.failure_pu(wider.result):
                self._announce("That had trips. Trying settings that act sooner.")
                verification.independent &= not more_pu
                best, curves, stable = wider, faster, steady
                proof = self._run_days(folder, pool, best, curves, days)
        return best, curves, stable, proof

    def _compare(
        self, folder: Path, pool: Pool, cases: dict[str, Scenario]
    ) -> dict[str, RunSummary]:
        """Run the tuned `cases` over the whole period, and then the strategies to compare with."""
        scenario, one = self._scenario, np.minimum(self._groups, 0)
        for name, curve in (("default", legal_space(scenario).template), ("none", Curve())):
            path = folder / "runs" / f"{name}.csv"
            cases[name] = runs.with_settings(scenario, path, self._named(one, [curve]))
        cases |= {
            law: setup.varied(scenario, {"control.law": law}) for law in scenario.tune.compare
        }
        if scenario.tune.compare and scenario.tune.fixed:
            self._notes.info(
                "design", "In the runs of tune.compare, the DERs of tune.fixed take part too."
            )
        self._announce(f"Running {len(cases)} strategies over the whole period.")
        work = [(case, f"runs/{name}") for name, case in cases.items()]
        return dict(zip(cases, runs.run_all(pool, self.study, folder, work), strict=True))

    def fill(self, folder: Path, pool: Pool) -> None:
        scenario, study = self._scenario, self.study
        with threadpool_limits(limits=1):
            tuner, common, best, verification = self._design()
            self._tick(_DESIGN_TICKS + 1)
            best, curves, stable, proof = self._avoid_trips(folder, pool, tuner, best, verification)
            self._tick(_DESIGN_TICKS + 2)
            cases = {"tuned": self._scenario_with(best, curves, folder / SETTINGS)}
            if self._groups.max() > 0:
                curve = tuner.final_curves(common)[0]
                cases["common"] = self._scenario_with(common, curve, folder / "common.csv")
            failures = list(failure_rows(tuner, best, curves))
        ran = self._compare(folder, pool, cases)
        strategies = [runs.strategy_row(scenario, name, run) for name, run in ran.items()]
        failures += _other_failures(stable, proof, strategies[0], known=bool(failures))
        strategies[0] = tuned = strategies[0]._replace(meets_limits=not failures)
        self._tick(_ALL_TICKS)

        files.append_rows(folder, "strategies", strategies)
        files.append_rows(
            folder, "days", evidence.day_rows(self._period, best.result, self._unseen)
        )
        files.append_rows(folder, "failures", map(vars, failures))
        _note_vars_beyond_the_code(legal_space(scenario).template, curves, self._notes)
        begun = begin_result(folder, study, "tune")
        self._write_scenario(folder, best, curves[0].response_s)
        begun.notes, begun.warnings = (study.notes + self._notes).texts(), ran["tuned"].warnings
        summary = TuneSummary(
            **begun.as_json(),
            status="complete",
            code=code_of(scenario),
            groups=scenario.tune.groups,
            tuned_ders=int((self._groups >= 0).sum()),
            fixed_ders=int((self._groups < 0).sum()),
            epsilon=scenario.design.epsilon,
            step_s=scenario.time.step,
            worst_hour_violation_fraction=tuned.worst_hour_violation_fraction,
            trips=tuned.trips,
            reactive_kvarh=tuned.reactive_kvarh,
            curtailed_kwh=tuned.curtailed_kwh,
            available_kwh=ran["tuned"].available_kwh,
            feasible=tuned.meets_limits,
            margin_pu=max(tuner.margins_pu),
            days=self._days,
            volt_watt=any(curve.volt_watt for curve in curves),
            cost_kvarh=tuned.cost_kvarh,
            stability=StabilityFigures(
                stable=stable,
                response_time_s=curves[0].response_s,
                loop_step_s=scenario.time.control_step,
                delay_s=loop_delay_s(scenario),
            ),
            verification=verification,
            proof=proof,
        )
        summary.verdict = list(verdict(summary, strategies, failures, study.profiles.date))
        files.write_summary(folder, summary)

    def _write_scenario(self, folder: Path, best: Trial, response_s: float) -> None:
        """Put the tuned settings into network.json, and into a scenario that runs them."""
        given = self.given
        with writing(folder):
            shutil.copy(folder / "runs" / "tuned" / "network.json", folder)
        ready = setup.varied(setup.on_curves(given), {"curve.settings": str(folder / SETTINGS)})
        if given.protection.enabled and given.time.start % DAY_S:
            delay_s = runs.start_delay_s(given, response_s)
            ready = setup.varied(ready, {"protection.start_delay": delay_s})
            self._notes.info(
                "design",
                f"A run starts without vars, so in scenario.toml and the days run step by step, "
                f"the protection is armed after {delay_s:g} s.",
            )
        ready = runs.with_blocks(ready, best.variables, (folder / SETTINGS).with_suffix(""))
        # A path from the folder itself, so that the folder can be moved.
        ready = ready.model_copy(
            update={"curve": ready.curve.model_copy(update={"settings": SETTINGS})}
        )
        write_scenario(folder, ready)
