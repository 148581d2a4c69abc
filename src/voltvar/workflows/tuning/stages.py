"""The stages of `tune`: design, run all candidates, prove the best, and write it down."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from ...clock import DAY_S
from ...control.settings.advice import warn_of_unstated_vars
from ...disk import writing
from ...notes import Notes
from ...optimizer.fixed import evidence
from ...optimizer.fixed.blocks import Variables
from ...optimizer.fixed.rows import FailureRow
from ...optimizer.fixed.space import code_of
from ...optimizer.fixed.stability import loop_delay_s
from ...recording import RunSummary, folder as files
from ...recording.tuning import (
    Robustness,
    SideEffects,
    StabilityFigures,
    SteppedDay,
    StrategyRow,
    TuneSummary,
)
from ...scenario import Scenario
from ...simulation.description import begin_result, write_scenario
from ..jobs import Pool
from . import effects, runs, setup
from .candidates import DESIGNED, Contender, cost_kvarh, ranked, run_misses
from .design import CurveDesign, of_the_network
from .verdict import Advice, day_name

SETTINGS, NETWORK = "settings.csv", "network.dss"
_DESIGN_TICKS, _ALL_TICKS = 10, 14
_RUN_KEYS = {
    "worst_hour_violation_fraction",
    "trips",
    "reactive_kvarh",
    "curtailed_kwh",
    "available_kwh",
}


def _other_failures(best: Contender) -> Iterator[FailureRow]:
    """What fails outside the equilibria that the design settled."""
    if not best.stable:
        cause = (
            "The loop oscillates even at the slowest legal response. Shorten the delay or "
            "tune.loop_step, or slow the DERs that are not ours to set."
        )
        if any(curve.response_assumed for curve in best.curves.values()):
            cause = (
                "The loop oscillates if the inverters answer at once, as their grid code allows. "
                "If yours are slower, state their own curve.response_time."
            )
        yield FailureRow(limit="stability", cause=cause)
    if best.excess_pu:
        return
    for kind in run_misses(best.run, best.goal):
        yield FailureRow(
            limit=kind,
            cause=f"The run in runs/{best.name} misses a limit that the design only just met. "
            "Raise tune.margin_pu.",
        )
    for day in (day for day in best.proof or () if day.trips):
        yield FailureRow(
            limit="trip",
            cause="Step by step, the voltage changes faster than the curves respond, and DERs "
            f"trip. See {day.folder}/events.csv.",
        )


def _response_s(one: Contender) -> float:
    return max(curve.response_s for curve in one.curves.values())


class Tuning:
    """Making one checks all of the input. `fill` does the work."""

    _folder: Path
    _pool: Pool

    def __init__(
        self, given: Scenario, progress: Callable[[int, int], None], announce: Callable[[str], None]
    ) -> None:
        self.given, self._progress, self._announce, self._ticks = given, progress, announce, 0
        self._notes = Notes()
        self._design = CurveDesign(given, self._notes, announce)
        self.study = self._design.study
        warn_of_unstated_vars(given, self._design.tunable, self._notes)

    def _tick(self, at_least: int = 0) -> None:
        self._ticks = max(min(self._ticks + 1, _DESIGN_TICKS), self._ticks, at_least)
        self._progress(self._ticks, _ALL_TICKS)

    def fill(self, folder: Path, pool: Pool) -> None:
        self._folder, self._pool = folder, pool
        with threadpool_limits(limits=1):
            candidates = self._design.candidates(self._tick)
            self._tick(_DESIGN_TICKS + 1)
            laws = self._run(candidates)
            self._tick(_DESIGN_TICKS + 2)
            # Only the best is run step by step. If that fails it, the next best has its turn.
            while (best := self._ranked(candidates)[0]).proof is None:
                candidates[candidates.index(best)] = self._proved(best)
            failures = [*self._design.failures(best), *_other_failures(best)]
            worlds = self._design.worlds
            robustness, failed = worlds.write(folder, best, candidates) if worlds else (None, [])
        self._tick(_ALL_TICKS)
        self._write(best, candidates, laws, failures + failed, robustness)

    def _ranked(self, candidates: Sequence[Contender]) -> list[Contender]:
        design = self._design
        favourite = design.in_force if design.today.stated else ""
        return ranked(candidates, design.scenario.design.epsilon, favourite)

    def _scenario_of(self, one: Contender) -> Scenario:
        """Write a candidate's files, and return the settled scenario that runs it."""
        stem = self._folder / ("" if one.name in DESIGNED else "runs") / one.name
        scenario = runs.with_settings(self._design.scenario, stem.with_suffix(".csv"), one.curves)
        scenario = setup.varied(scenario, one.keys)
        return runs.with_blocks(scenario, one.variables, stem, stem.with_suffix(".dss"))

    def _run(self, candidates: Sequence[Contender]) -> dict[str, RunSummary]:
        """Run the candidates over the whole period, and return the runs of tune.compare."""
        scenario = self._design.scenario
        cases = {one.name: self._scenario_of(one) for one in candidates}
        laws = {law: setup.varied(scenario, {"control.law": law}) for law in scenario.tune.compare}
        if laws and scenario.tune.fixed:
            self._notes.info(
                "design", "In the runs of tune.compare, the DERs of tune.fixed take part too."
            )
        self._announce(f"Running {len(cases | laws)} strategies over the whole period.")
        work = [(case, f"runs/{name}") for name, case in (cases | laws).items()]
        ran = dict(zip(cases | laws, self._run_all(work), strict=True))
        for one in candidates:
            one.run = ran.pop(one.name)
        return ran

    def _run_all(self, work: Sequence[tuple[Scenario, str]]) -> list[RunSummary]:
        return runs.run_all(self._pool, self.study, self._folder, work)

    def _run_days(self, one: Contender, days: Sequence[int]) -> list[SteppedDay]:
        """Run some days step by step."""
        scenario, work = self._scenario_of(one), []
        prefix = "" if one.name == "tuned" else f"{one.name}-"
        for day in days:
            self._announce(f"Running {day_name(self.study.profiles.date, day)} step by step.")
            work.append((runs.one_day(scenario, day, _response_s(one)), f"proof/{prefix}day-{day}"))
        return [
            SteppedDay(
                day=day,
                folder=place,
                trips=run.trips,
                violation_fraction=run.violation_fraction,
                v_max_pu=run.v_max_pu,
                step_s=scenario.time.control_step,
            )
            for day, (_, place), run in zip(days, work, self._run_all(work), strict=True)
        ]

    def _proved(self, first: Contender) -> Contender:
        """With its worst days run. While ramps trip DERs there, a design is made to act sooner."""
        design, one = self._design, first
        days = evidence.worst_days(one.result, design.unseen)[: design.scenario.tune.proof_days]
        one.proof = self._run_days(one, days)
        if one.name not in DESIGNED or one.excess_pu or not any(day.trips for day in one.proof):
            return one
        for one in design.acting_sooner(first):
            self._announce("That had trips. Trying settings that act sooner.")
            one.proof = self._run_days(one, days)
            if not any(day.trips for day in one.proof):
                break
        if one is not first:
            (one.run,) = self._run_all([(self._scenario_of(one), f"runs/{one.name}")])
        return one

    def _rows(
        self, candidates: Sequence[Contender], laws: dict[str, RunSummary]
    ) -> Iterator[StrategyRow]:
        """Today's settings always have a row, which may be that of another strategy again."""
        design, order = self._design, self._ranked(candidates)
        named = {one.name: one for one in candidates}
        for name, one in (named | {"current": named[design.in_force]}).items():
            rank = order.index(one) + 1 if one in order else None
            yield self._row(name, one.name, one.run, one.misses)._replace(rank=rank)
        for law, run in laws.items():
            misses, cap = (
                list(run_misses(run, design.goal)),
                design.scenario.tune.max_tap_operations,
            )
            misses += ["tap_operations"] * (cap is not None and run.tap_operations > cap)
            yield self._row(law, law, run, misses)

    def _row(self, name: str, ran_as: str, run: RunSummary, misses: list[str]) -> StrategyRow:
        found = effects.effects_of(run, self._folder / "runs" / ran_as)
        return StrategyRow(
            **run.model_dump(include=set(StrategyRow._fields)),
            strategy=name,
            label=runs.label(self.given, name),
            folder=f"runs/{ran_as}",
            meets_limits=not misses,
            cost_kvarh=cost_kvarh(run, self._design.goal),
            rank=None,
            misses=" ".join(misses),
            max_loading=found.max_loading,
            max_curtailed_share=found.max_curtailed_share,
        )

    def _write(
        self,
        best: Contender,
        candidates: Sequence[Contender],
        laws: dict[str, RunSummary],
        failures: list[FailureRow],
        robustness: Robustness | None,
    ) -> None:
        folder, design, study = self._folder, self._design, self.study
        scenario, strategies = design.scenario, list(self._rows(candidates, laws))
        today = next(one for one in candidates if one.name == design.in_force)
        blocks = best.variables or of_the_network(design.tuner.unchanged)
        blocks.note(self._notes)
        changes = [*effects.network_changes(blocks), *effects.der_changes(design, today, best)]
        days = evidence.day_rows(
            design.period, best.result, design.unseen, best.verification.independent
        )
        files.append_rows(folder, "strategies", strategies)
        files.append_rows(folder, "days", days)
        files.append_rows(folder, "failures", map(vars, failures))
        files.append_rows(folder, "changes", changes)

        begun = begin_result(folder, study, "tune")
        self._write_settings(best, blocks)
        notes = study.notes + self._notes + Notes.stored(warnings=best.run.warnings)
        begun.set_notes(notes)
        ours = [best.curves[config.name] for config in design.tunable]
        summary = TuneSummary(
            **begun.as_json(),
            **best.run.model_dump(include=_RUN_KEYS),
            status="complete",
            recommended=best.name,
            in_force=design.in_force,
            code=code_of(scenario),
            groups=scenario.tune.groups,
            tuned_ders=len(ours),
            fixed_ders=len(best.configs) - len(ours),
            changed_ders=sum(best.curves[n] != today.curves[n] for n in best.curves),
            epsilon=scenario.design.epsilon,
            step_s=scenario.time.step,
            feasible=not best.misses,
            margin_pu=best.margin_pu,
            days=design.days,
            volt_watt=any(curve.volt_watt for curve in ours),
            cost_kvarh=best.cost_kvarh,
            stability=StabilityFigures(
                stable=best.stable,
                response_time_s=max(curve.at_fastest().response_s for curve in ours),
                loop_step_s=scenario.time.control_step,
                delay_s=loop_delay_s(scenario),
            ),
            verification=best.verification,
            proof=best.proof or [],
            side_effects=SideEffects(
                recommended=effects.effects_of(best.run, folder / "runs" / best.name),
                today=effects.effects_of(today.run, folder / "runs" / today.name),
            ),
            held_constant=list(effects.held_constant(design)),
        )
        if robustness:
            summary.robustness = robustness
        advice = Advice(summary, strategies, failures, changes, design, best)
        summary.verdict_by_topic = advice.by_topic()
        summary.verdict = [text for texts in summary.verdict_by_topic.values() for text in texts]
        files.write_summary(folder, summary)

    def _write_settings(self, best: Contender, blocks: Variables) -> None:
        """Write settings.csv, and put them into network.json and into a scenario that runs them."""
        given, folder = self.given, self._folder
        with writing(folder):
            shutil.copy(folder / "runs" / best.name / "network.json", folder)
        ready = runs.with_settings(setup.on_curves(given), folder / SETTINGS, best.curves)
        ready = setup.varied(ready, best.keys)
        if given.protection.enabled and given.time.start % DAY_S:
            delay_s = runs.start_delay_s(given, _response_s(best))
            ready = setup.varied(ready, {"protection.start_delay": delay_s})
            self._notes.info(
                "design",
                f"A run starts without vars, so in scenario.toml and the days run step by step, "
                f"the protection is armed after {delay_s:g} s.",
            )
        ready = runs.with_blocks(ready, blocks, folder / Path(SETTINGS).stem, folder / NETWORK)
        write_scenario(folder, runs.movable(ready, folder))
