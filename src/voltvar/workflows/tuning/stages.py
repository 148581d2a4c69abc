"""The stages of `tune`: design, verify on unseen days, run step by step, and compare."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...analysis.result import Result
from ...clock import DAY_S
from ...control.curves import Curve
from ...disk import write_whole, writing
from ...errors import InputError
from ...feeder.sensitivity import too_large
from ...notes import Note, Notes
from ...recording import folder as files
from ...scenario import Scenario
from ...scenario.file import to_toml
from ...simulation.description import describe
from ...simulation.study import Study
from ..jobs import Pool
from . import evidence, runs, setup
from .failures import failure_rows
from .survey import Period, PeriodSurvey
from .tuner import CurveTrial, Goal, Tuner
from .verdict import day_name, verdict

SETTINGS = "settings.csv"
_MAX_SENSED_VALUES = 100_000_000  # instants times DER phases: 400 MB for each survey
_MORE_MARGIN_PU = (0.002, 0.004)  # added in turn while a day in the time domain has trips
# The share of the risk that is designed for: in a month, two days can use up all of 5 %.
_CAUTION = 0.3
_DESIGN_TICKS, _ALL_TICKS = 10, 14


def _step_s(scenario: Scenario) -> float:
    """Fine enough to meet a day's peaks, and coarse enough for the period to be settled often."""
    time = scenario.time
    if scenario.tune.step or time.settled:
        return scenario.tune.step or time.step
    choices = [(step_s, 1500) for step_s in (1, 5, 10, 30)]
    choices += [(step_s, 9000) for step_s in (60, 120, 300, 600)]
    return next((step_s for step_s, most in choices if time.duration / step_s <= most), 900)


def _beyond_the_code(usual: Curve, curves: list[Curve]) -> list[str]:
    asked, promised = (max(abs(q) for c in some for q in c.q_share) for some in (curves, [usual]))
    text = (
        f"The curves ask for up to {asked:.0%} of the rating as vars, which the study's DERs have. "
        f"If yours have only the grid code's {promised:.0%}, set tune.max_q_share = {promised:g}."
    )
    return [text] if asked > promised else []


class Tuning:
    """Making one checks all of the input. `fill` does the work."""

    def __init__(
        self, given: Scenario, progress: Callable[[int, int], None], announce: Callable[[str], None]
    ) -> None:
        self.given, self._progress, self._announce, self._ticks = given, progress, announce, 0
        self._notes = Notes()
        self._scenario = scenario = setup.settled(
            setup.on_curves(given), _step_s(given), self._notes
        )
        self._space, watt = setup.legal_space(scenario)
        study = Study(scenario)
        self._refuse_too_large(study)
        self._kept = setup.kept_curves(given, study.feeder, study.inverters, self._notes)
        self._configs = setup.fleet_with(study.inverters, self._kept)
        self._ours = setup.ours_to_set(self._configs, self._kept)
        self._groups = setup.groups_of(scenario, study.feeder, self._ours, self._notes)
        self.period, keys = Period(study), scenario.tune
        limits = self.period.limits(self._configs, keys.max_loading, keys.max_unbalance)
        self._date = study.profiles.date
        self._days = len(np.unique(evidence.day_of(self.period.time_s)))
        margin_pu = keys.margin_pu if self._days >= evidence.MIN_DAYS else keys.margin_pu or 0.0
        if margin_pu is None:
            limits = [replace(limit, caution=_CAUTION) for limit in limits]
        if keys.max_loading is not None:
            self._notes += (Note("model", text) for text in self.period.unrated_note())
        caps = np.where(self._ours, keys.max_curtailment, 1.0)
        price = scenario.design.curtailment_price
        self._goal = Goal(limits, price, keys.loss_price, caps, margin_pu, watt)
        self._unseen = evidence.unseen_instants(self.period, keys.unseen_share)

    def _refuse_too_large(self, study: Study) -> None:
        phases, run = len(study.feeder.ders.phase_kva), study.scenario.timeline
        if run.steps * max(phases, 50) > _MAX_SENSED_VALUES:
            text = (
                f"{run.steps:,} instants are too many for {phases:,} DER phases: the limit is "
                f"{_MAX_SENSED_VALUES // max(phases, 50):,}. Lengthen it, or shorten the period."
            )
            raise InputError(self.given.problem("tune.step", text))
        if text := too_large(study.feeder):
            raise InputError(self.given.problem("ders", text))

    def _tick(self, at_least: int = 0) -> None:
        self._ticks = max(min(self._ticks + 1, _DESIGN_TICKS), self._ticks, at_least)
        self._progress(self._ticks, _ALL_TICKS)

    def _named(self, groups: np.ndarray, curves: list[Curve]) -> dict[str, Curve]:
        """The rows of a settings table: our DERs' curves, and those that others keep."""
        pairs = zip(self._configs, groups.tolist(), strict=True)
        rows = {
            c.name: curves[group] if group >= 0 else self._kept.get(c.name) for c, group in pairs
        }
        return {name: curve for name, curve in rows.items() if curve}

    def _survey(
        self, tuner: Tuner, candidate: CurveTrial, instants: np.ndarray | slice
    ) -> PeriodSurvey:
        time_s = self.period.time_s[instants]
        if len(time_s) == len(candidate.survey.time_s) == len(self.period.time_s):
            return candidate.survey
        configs = setup.fleet_with(self._configs, self._named(candidate.groups, candidate.curves))
        return tuner.survey(configs, time_s)

    def _design(self) -> tuple[Tuner, CurveTrial, CurveTrial, dict[str, Any]]:
        """The tuner, the best common curve, the best settings, and what unseen days say of them."""
        period, goal, unseen = self.period, self._goal, self._unseen
        self._announce("Designing a common curve.")
        design_s = period.time_s[~unseen]
        tuner = Tuner(period, self._configs, self._ours, self._space, goal, design_s, self._tick)
        vars_only = tuner.common()
        best = common = tuner.with_volt_watt(vars_only)
        if self._groups.max() > 0:
            self._announce(f"Designing {self._groups.max() + 1:,} curves.")
            best = tuner.with_volt_watt(tuner.split(vars_only, self._groups))
            if common is not vars_only and tuner.rank(common) < tuner.rank(best):
                best = tuner.split(common, self._groups)
        checked = self._survey(tuner, best, unseen) if unseen.any() else None
        account = evidence.verification(goal, checked, self._days, self._scenario.design.epsilon)
        if checked and not goal.failure_pu(best.survey):
            best = replace(best, survey=self._survey(tuner, best, slice(None)))
            if not account["holds"] or goal.failure_pu(best.survey):
                self._announce("The unseen days break a limit. Designing again, on all days.")
                account["independent"] = False
                best = tuner.again(best, period.time_s)
                common = tuner.again(common, period.time_s) if self._groups.max() else best
        return tuner, common, replace(best, survey=self._survey(tuner, best, slice(None))), account

    def _prove(
        self, folder: Path, pool: Pool, curves: Mapping[str, Curve], days: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        """Run the worst days step by step, unseen ones first."""
        scenario = runs.with_settings(self._scenario, folder / SETTINGS, curves)
        worst = sorted(days, key=lambda day: (day["role"] != "unseen", -day["excess_pu"]))
        numbers = [day["day"] for day in worst[: scenario.tune.proof_days]]
        response_s = max(curve.response_s for curve in curves.values())
        points, work, rows = len(self.period.study.feeder.network.points), [], []
        for number in numbers:
            self._announce(f"Running {day_name(self._date, number)} step by step.")
            day = runs.thinned(runs.one_day(scenario, number, response_s), points)
            work.append((day, folder / "proof" / f"day-{number}"))
        for index, summary in sorted(pool.run(runs.run_into, work), key=lambda done: done[0]):
            row = {"day": numbers[index], "folder": f"proof/day-{numbers[index]}"}
            row |= {key: summary[key] for key in ("trips", "violation_fraction", "v_max_pu")}
            rows.append(row | {"step_s": scenario.time.control_step})
        return rows

    def _compare(
        self, folder: Path, pool: Pool, tuned: dict[str, Curve], common: dict[str, Curve] | None
    ) -> list[dict[str, Any]]:
        """Run each strategy over the whole period. Returns the rows of strategies.csv."""
        scenario = runs.thinned(self._scenario, len(self.period.study.feeder.network.points))
        one = np.minimum(self._groups, 0)
        tables = {
            "tuned": (SETTINGS, tuned),
            "common": ("common.csv", common),
            "default": ("runs/default.csv", self._named(one, [self._space.template])),
            "none": ("runs/none.csv", self._named(one, [Curve()])),
        }
        cases = {
            name: runs.with_settings(scenario, folder / path, curves)
            for name, (path, curves) in tables.items()
            if curves
        }
        for law in scenario.tune.compare:
            cases[law] = setup.varied(scenario, {"control.law": law})
        if scenario.tune.compare and scenario.tune.fixed:
            self._notes.info(
                "design", "In the runs of tune.compare, the DERs of tune.fixed take part too."
            )
        self._announce(f"Running {len(cases)} strategies over the whole period.")
        work = [(case, folder / "runs" / name) for name, case in cases.items()]
        summaries = dict(pool.run(runs.run_into, work))
        self._tuned_run = summaries[0]
        return [runs.strategy_row(scenario, name, summaries[i]) for i, name in enumerate(cases)]

    def fill(self, folder: Path, pool: Pool) -> None:
        with threadpool_limits(limits=1):
            tuner, common, best, account = self._design()
            self._tick(_DESIGN_TICKS + 1)
            best, curves, stable, proof = self._harden(folder, pool, tuner, best, account)
            self._tick(_DESIGN_TICKS + 2)
            tuned, baseline = self._named(best.groups, curves), None
            if self._groups.max() > 0:
                baseline = self._named(common.groups, tuner.settings(common)[0])
            most = self._scenario.tune.max_q_share
            configs = setup.fleet_with(self._configs, tuned)
            failures = list(
                failure_rows(self.period, tuner, configs, self._ours, best.survey, most)
            )
        strategies = self._compare(folder, pool, tuned, baseline)
        failures += self._other_failures(stable, proof, strategies[0], bool(failures))
        strategies[0]["meets_limits"] = not failures
        self._tick(_ALL_TICKS)

        days = evidence.day_rows(self.period, best.survey, self._unseen)
        for name, rows in (("strategies", strategies), ("days", days), ("failures", failures)):
            files.append_rows(folder, name, rows)
        response_s = curves[0].response_s
        self._notes += (Note("design", t) for t in _beyond_the_code(self._space.template, curves))
        summary = self._describe(folder, response_s) | {
            "feasible": not failures,
            "margin_pu": max(tuner.margins_pu),
            "days": len(days),
            "volt_watt": any(curve.volt_watt for curve in curves),
            "cost_kvarh": strategies[0]["cost_kvarh"],
            "stability": {
                "stable": stable,
                "response_time_s": response_s,
                "loop_step_s": tuner.loop.step_s,
                "delay_s": tuner.loop.delay_s,
            },
            "verification": account,
            "proof": proof,
        }
        files.write_summary(
            folder, summary | {"verdict": verdict(summary, strategies, failures, self._date)}
        )

    def _harden(
        self, folder: Path, pool: Pool, tuner: Tuner, best: CurveTrial, account: dict[str, Any]
    ) -> tuple[CurveTrial, list[Curve], bool, list[dict[str, Any]]]:
        """While ramps trip DERs in the time domain, respond faster, and then keep further in."""
        days = evidence.day_rows(self.period, best.survey, self._unseen)
        curves, stable = tuner.settings(best)
        proof = self._prove(folder, pool, self._named(best.groups, curves), days)
        for more_pu in (0, *_MORE_MARGIN_PU):
            if not any(day["trips"] for day in proof) or self._goal.failure_pu(best.survey):
                break
            wider = tuner.again(best, self.period.time_s, more_pu) if more_pu else best
            faster, steady = tuner.settings(wider, fastest=True)
            if faster != curves and steady and not self._goal.failure_pu(wider.survey):
                self._announce("That had trips. Trying settings that act sooner.")
                account["independent"] &= not more_pu
                best, curves, stable = wider, faster, steady
                proof = self._prove(folder, pool, self._named(best.groups, curves), days)
        return best, curves, stable, proof

    @staticmethod
    def _other_failures(
        stable: bool, proof: list[dict[str, Any]], run: dict[str, Any], known: bool
    ) -> list[dict[str, Any]]:
        """What fails outside the design's own equilibria."""
        causes = []
        if not stable:
            causes.append(
                (
                    "stability",
                    "The loop oscillates even at the slowest legal response. Shorten the delay or "
                    "tune.loop_step, or slow the DERs that are not ours to set.",
                )
            )
        if not known and not run["meets_limits"]:
            causes.append(
                (
                    "trip" if run["trips"] else "overvoltage",
                    "The run in runs/tuned misses a limit that the design met, as DERs with hourly "
                    "gains act otherwise than it assumed. Raise tune.margin_pu.",
                )
            )
        causes += [
            (
                "trip",
                "Step by step, the voltage changes faster than the curves respond, and DERs trip. "
                f"See {day['folder']}/events.csv.",
            )
            for day in proof
            if day["trips"] and not known
        ]
        return [{"limit": limit, "cause": cause} for limit, cause in causes]

    def _describe(self, folder: Path, response_s: float) -> dict[str, Any]:
        """Write network.json and a scenario that runs the settings. Returns part of the summary."""
        given, scenario, run = self.given, self._scenario, self._tuned_run
        fixed = describe(folder, self.period.study, "tune")
        with writing(folder):  # the run's has the tuned curves
            shutil.copy(folder / "runs" / "tuned" / "network.json", folder)
        changes: dict[str, Any] = {"curve.settings": str(folder / SETTINGS)}
        if given.protection.enabled and given.time.start % DAY_S:
            changes["protection.start_delay"] = delay_s = runs.start_delay_s(given, response_s)
            self._notes.info(
                "design",
                f"A run starts without vars, so in scenario.toml and the days run step by step, "
                f"the protection is armed after {delay_s:g} s.",
            )
        ready = setup.varied(setup.on_curves(given), changes)
        # A path from the folder itself, so that the folder can be moved.
        curve = ready.curve.model_copy(update={"settings": SETTINGS})
        versions = Result(folder).scenario["versions"]
        write_whole(
            folder / "scenario.toml", to_toml(ready.model_copy(update={"curve": curve}), versions)
        )
        figures = "worst_hour_violation_fraction", "trips", "reactive_kvarh", "curtailed_kwh"
        return {
            "status": "complete",
            **fixed,
            "notes": list(dict.fromkeys([*fixed["notes"], *self._notes.texts()])),
            "warnings": run.get("warnings", []),
            "code": setup.code_of(scenario),
            "groups": scenario.tune.groups,
            "tuned_ders": int(self._ours.sum()),
            "fixed_ders": int((~self._ours).sum()),
            "epsilon": scenario.design.epsilon,
            "step_s": scenario.time.step,
            **{key: run[key] for key in (*figures, "available_kwh")},
        }
