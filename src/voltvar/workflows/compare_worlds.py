"""`compare --worlds`: each strategy in many draws, and its worst draws without each error."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..disk import remove, writing
from ..errors import InputError
from ..optimizer.robust.tally import (
    WORLD_TABLES,
    ErrorRow,
    WorldRow,
    WorldTally,
    ranked_errors,
    worst_worlds,
)
from ..recording import RunSummary, Summary, folder as files
from ..scenario import Scenario, load_scenario
from ..simulation.fingerprint import fingerprint_of

MAX_WORLDS, _MAX_RUNS = 1000, 20_000
_BLAMED_WORLDS = 5
_TRACE_ROWS = 100  # the figures count every step, and `run` gives any one world in full


class Subject(NamedTuple):
    """A run of the comparison, and the files that it reads."""

    label: str
    overrides: list[str]
    folder: Path
    scenario: Scenario
    inputs: list[Path]


class WorldRun(NamedTuple):
    label: str
    overrides: list[str]
    folder: Path
    world: int


def refuse_unusable(subjects: Sequence[Subject], worlds: int) -> None:
    if not 0 < worlds <= MAX_WORLDS or worlds * len(subjects) > _MAX_RUNS:
        raise InputError(
            f"worlds is {worlds:,}. Give 1 to {MAX_WORLDS:,}, and at most {_MAX_RUNS:,} over all "
            "strategies."
        )
    if not any(subject.scenario.uncertainty.stated for subject in subjects):
        raise subjects[0].scenario.refusal(
            "uncertainty",
            "it states no error, so every world would be the model. Add some, such as "
            "source_pu = 0.01, or leave out --worlds.",
        )


def clear_tables(out: Path) -> None:
    with writing(out):
        for table in WORLD_TABLES:
            remove(out / f"{table}.csv")


class WorldRuns:
    """Runs a comparison's subjects in their worlds, through `run`, but for what is already done."""

    def __init__(
        self, path: Path, engine: str, run: Callable[[list[WorldRun]], None], out: Path
    ) -> None:
        self._path, self._engine, self._run, self._out = path, engine, run, out

    def _plan(self, subject: Subject, world: int, without: str = "") -> WorldRun:
        run = subject.scenario.timeline
        trace_s = round(run.step_s * math.ceil(run.steps / _TRACE_ROWS), 6)
        keys = [f"uncertainty.world={world}", f"output.trace_step={trace_s}"]
        keys += [f"uncertainty.{without}=0"] if without else []
        name = f"{world} without {without}" if without else str(world)
        folder = self._out / "worlds" / subject.folder.name / name.replace(" ", "-")
        return WorldRun(f"{subject.label}, world {name}", subject.overrides + keys, folder, world)

    def _is_done(self, subject: Subject, run: WorldRun) -> bool:
        if not (run.folder / files.SUMMARY).exists():
            return False
        before = files.read_as(run.folder, Summary)
        now = fingerprint_of(load_scenario(self._path, run.overrides), subject.inputs)
        return before.complete and (before.engine, before.fingerprint) == (self._engine, now)

    def _rows(self, groups: list[tuple[Subject, list[WorldRun]]]) -> list[list[WorldRow]]:
        self._run([run for one, runs in groups for run in runs if not self._is_done(one, run)])
        return [[_row(one, run) for run in runs] for one, runs in groups]

    def _errors(
        self, subjects: Sequence[Subject], rows: list[list[WorldRow]]
    ) -> Iterator[list[ErrorRow]]:
        worst = [worst_worlds(own, _BLAMED_WORLDS) for own in rows]
        groups = [
            (one, [self._plan(one, row.world, key) for row in own])
            for one, own in zip(subjects, worst, strict=True)
            for key in one.scenario.uncertainty.stated
        ]
        again = iter(self._rows(groups))
        for one, own in zip(subjects, worst, strict=True):
            yield ranked_errors(own, {key: next(again) for key in one.scenario.uncertainty.stated})

    def fill(self, subjects: Sequence[Subject], worlds: int) -> list[WorldTally]:
        """Write the tables, and return each subject's row of robustness.csv."""
        numbers = range(1, worlds + 1)
        rows = self._rows([(one, [self._plan(one, n) for n in numbers]) for one in subjects])
        errors = list(self._errors(subjects, rows))
        tallies = [WorldTally.of(*both) for both in zip(rows, errors, strict=True)]
        files.append_rows(self._out, "worlds", [row for own in rows for row in own])
        files.append_rows(self._out, "errors", [row for own in errors for row in own])
        files.append_rows(self._out, "robustness", map(vars, tallies))
        return tallies


def _row(subject: Subject, planned: WorldRun) -> WorldRow:
    """A run that failed, as where the feeder collapses, does not hold."""
    run = files.read_run(planned.folder) if (planned.folder / files.SUMMARY).exists() else None
    if not (isinstance(run, RunSummary) and run.complete and run.v_max_pu and run.v_min_pu):
        return WorldRow(
            subject.label, planned.world, holds=False, worst_hour_violation_fraction=1.0
        )
    design, limits = subject.scenario.design, subject.scenario.limits
    epsilons = design.epsilon_v_max or design.epsilon, design.epsilon_v_min or design.epsilon
    risks = run.risk, run.worst_hour.other_side_fraction if run.worst_hour else 0.0
    over_and_under = risks[::-1] if run.worst_hour and run.worst_hour.side == "under" else risks
    within = all(r <= most + 1e-9 for r, most in zip(over_and_under, epsilons, strict=True))
    return WorldRow(
        strategy=subject.label,
        world=planned.world,
        holds=within and not (run.unsettled_steps or run.oscillating_steps),
        worst_hour_violation_fraction=run.risk,
        excess_pu=round(max(run.v_max_pu - limits.v_max_pu, limits.v_min_pu - run.v_min_pu), 6),
        trips=run.trips,
        reactive_kvarh=run.reactive_kvarh,
        curtailed_kwh=run.curtailed_kwh,
    )
