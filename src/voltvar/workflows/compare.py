"""Several runs of one scenario: which they are, which are already done, and running the rest."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..control.settings.strategies import PAPER_STRATEGIES, strategy_overrides
from ..disk import write_whole, writing
from ..errors import InputError, RunError, VoltVarError, describe_failure, raise_any
from ..recording import FORMAT, Summary, folder as files
from ..scenario import Scenario, as_assignments, load_leniently, parse_value
from ..simulation.study import open_study
from .compare_worlds import Subject, WorldRun, WorldRuns, clear_tables, refuse_unusable
from .jobs import Pool, open_pool
from .runs import YARDSTICK, choose_engine, quiet, run_study

MAX_RUNS = 500
_LEAST_BATCH = 20
# Keys that change the control but not the day, so that one yardstick serves all of their values.
_NOT_THE_DAY = re.compile(
    r"(design|forecast|protection|federation|output|curve|control(?!\.q_limit))\."
)


@dataclass(frozen=True)
class Case:
    label: str
    overrides: list[str]
    engine: str


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition("=")
    if not key.strip() or not values.strip():
        raise InputError(f"--sweep {text}: write key=a,b,c, such as design.epsilon=0.05,0.1.")
    return key.strip(), parse_value(f"[{values}]")


def plan(
    scenario: Scenario | None,
    overrides: list[str],
    strategies: Sequence[str],
    sweep: Mapping[str, Sequence[Any]],
    yardstick: bool,
    engine: str,
) -> list[Case]:
    names = list(strategies) or ([""] if sweep else list(PAPER_STRATEGIES))
    if not 0 < len(names) * math.prod(map(len, sweep.values())) <= MAX_RUNS:
        raise InputError(f"a comparison has 1 to {MAX_RUNS} runs. Change the sweep.")
    cases = {}
    for values in itertools.product(*sweep.values()):
        chosen = dict(zip(sweep, values, strict=True))
        words = {key: f"{key}={value}" for key, value in chosen.items()}
        for name in names:
            label = " ".join(filter(None, [name, *words.values()]))
            own = strategy_overrides(name, scenario) if name else []
            cases[label] = Case(label, overrides + own + as_assignments(chosen), engine)
        if yardstick:
            day = {key: value for key, value in chosen.items() if not _NOT_THE_DAY.match(key)}
            label = " ".join(["yardstick", *(words[key] for key in day)])
            cases[label] = Case(label, overrides + as_assignments(day), YARDSTICK)
    return list(cases.values())


def _folder_name(label: str) -> str:
    """Readable where the label allows, and always distinct."""
    name = files.slug(label.replace(" ", "+"))
    plain = name == label.replace(" ", "+") and name == name.lower()
    return name if plain else f"{name[:50]}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def run_comparison(
    scenario: Path,
    out: Path,
    overrides: list[str],
    strategies: Sequence[str],
    sweep: Mapping[str, Sequence[Any]],
    *,
    yardstick: bool,
    worlds: int | None,
    engine: str,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    announce: Callable[[str], None],
) -> list[Path]:
    """Run what is not yet done, and return every run's folder."""
    settings = load_leniently(scenario, overrides)[0]
    cases = plan(settings, overrides, strategies, sweep, yardstick=yardstick, engine=engine)
    if (
        out.exists()
        and not (out / files.COMPARISON).exists()
        and (out.is_file() or any(out.iterdir()))
    ):
        raise InputError(f"{out}: it holds other files. Choose a new or empty folder.")
    folders = [out / _folder_name(case.label) for case in cases]
    due, inputs, subjects = _still_due(scenario, cases, folders, overwrite, announce)
    if worlds is not None:
        refuse_unusable(subjects, worlds)

    with open_pool(jobs, scheduler if due or worlds else None, [scenario, *inputs], out) as pool:
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
        runs = [{"label": c.label, "folder": f.name} for c, f in zip(cases, folders, strict=True)]
        listing = json.dumps({"format": FORMAT, "runs": runs}, indent=2)
        write_whole(out / files.COMPARISON, listing + "\n")
        clear_tables(out)
        if failures := _run_all(pool, scenario, due, announce):
            raise RunError("\n".join(failures))
        if worlds:
            run = partial(_run_worlds, pool, scenario, engine, announce)
            for one in WorldRuns(scenario, engine, run, out).fill(subjects, worlds):
                announce(f"{one.strategy}: {one.clause()}. {one.blame()}".strip())
    return folders


def _run_worlds(
    pool: Pool, scenario: Path, engine: str, announce: Callable[[str], None], runs: list[WorldRun]
) -> None:
    """Hundreds of runs are told in tenths. One that fails is told at once, and does not hold."""
    due = [(Case(run.label, run.overrides, engine), run.folder) for run in runs]
    size = max(math.ceil(len(due) / 10), _LEAST_BATCH)
    for first in range(0, len(due), size):
        for failure in _run_all(pool, scenario, due[first : first + size], quiet):
            announce(failure)
        announce(f"Worlds: {min(first + size, len(due)):,} of {len(due):,} runs are done.")


def _run_all(
    pool: Pool, scenario: Path, due: list[tuple[Case, Path]], announce: Callable[[str], None]
) -> list[str]:
    """Returns a line on each run that failed."""
    arguments = [(scenario.resolve(), folder.resolve(), case) for case, folder in due]
    unfinished, failures = set[int](), []

    def started(index: int) -> None:
        unfinished.add(index)
        announce(f"{due[index][0].label}: started")

    try:
        for index, error in pool.outcomes(_run_case, arguments, started):
            case, folder = due[index]
            unfinished.discard(index)
            if error:
                files.mark_failed(folder, describe_failure(error))
                failures.append(f"{case.label}: {describe_failure(error)}")
            announce(failures[-1] if error else f"{case.label}: {files.outcome(folder)}")
    except (KeyboardInterrupt, VoltVarError) as error:
        pool.close()  # first, or a run would write its summary again
        for index in unfinished:
            files.mark_failed(due[index][1], describe_failure(error), only_if_running=True)
        raise
    return failures


def _still_due(
    scenario: Path,
    cases: list[Case],
    folders: list[Path],
    overwrite: bool,
    announce: Callable[[str], None],
) -> tuple[list[tuple[Case, Path]], list[Path], list[Subject]]:
    """The cases with no result from the present inputs, the files that are read, and all runs."""
    due, inputs, problems, subjects = [], set[Path](), list[str](), []
    for case, folder in zip(cases, folders, strict=True):
        case = replace(case, overrides=[*case.overrides, "output.report=false"])
        try:
            study = open_study(scenario, case.overrides)
            if case.engine != YARDSTICK:
                choose_engine(study.scenario, case.engine)
        except InputError as error:
            problems += error.problems
            continue
        inputs.update(study.input_files())
        if case.engine != YARDSTICK:
            subjects.append(
                Subject(case.label, case.overrides, folder, study.scenario, study.input_files())
            )
        before = files.read_as(folder, Summary) if (folder / files.SUMMARY).exists() else Summary()
        if (
            before.complete
            and before.engine == case.engine
            and before.fingerprint == study.fingerprint()
        ):
            announce(f"{case.label}: complete and unchanged")
        elif overwrite or not before.complete:
            due.append((case, folder))
        else:
            problems.append(
                f"{folder}: it is from other settings, files or code. Add --overwrite to run it "
                "again, or choose another folder."
            )
    raise_any(problems)
    return due, sorted(inputs), subjects


def _run_case(scenario: Path, folder: Path, case: Case) -> None:
    study = open_study(scenario, case.overrides)
    run_study(study, scenario, case.overrides, folder, engine=case.engine, overwrite=True)
