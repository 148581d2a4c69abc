"""`voltvar capacity`: how much PV a feeder can host under each strategy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..analysis.result import Result
from ..control import Curve
from ..disk import write_whole, writing
from ..errors import InputError, describe_failure
from ..notes import Notes
from ..optimizer.fixed.hosting import Growth, Strategy
from ..optimizer.fixed.period import Period
from ..optimizer.fixed.rows import GrownPlacement
from ..recording import (
    Summary,
    folder as files,
)
from ..scenario import Overrides, Scenario, as_assignments, load_scenario
from ..simulation.direct import Progress
from ..simulation.study import Study
from .hosting.plan import CapacityPlan
from .jobs import open_pool
from .runs import quiet
from .tuning import setup

_PARTS = "parts"


def capacity(
    scenario: str | Path,
    out: str | Path,
    *,
    overrides: Overrides = (),
    strategies: Sequence[str] = (),
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
    announce: Callable[[str], None] = quiet,
) -> Result:
    """Find how much PV the feeder can host, for seeded random placements under each strategy.

    Each placement grows until voltage risk, loading, unbalance or curtailment passes its limit
    over the scenario's period. The scenario's `[capacity]` table sets the placements and limits.
    Called again after an interruption, it does only what is left.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder: new, empty, or one that this same study was begun in.
    overrides
        Scenario keys to change, as {"capacity.placements": 50} or ["capacity.placements=50"].
    strategies
        Each is "none", "tuned", a preset's name, or the path of a settings file or of a `tune`
        result. The default is `capacity.strategies`.
    overwrite
        Replace an earlier result of another study in `out`. Other files are never replaced.
    jobs
        How many placements are grown at a time. The default is one per core.
    scheduler
        The address of a Dask scheduler to grow them on.
    progress
        Called with the placements done, and the number of them times the strategies.
    announce
        Called with a line of text if earlier work is taken up.

    Returns
    -------
    Result
        Its table "capacity" has each placement's capacity in kW of inverter rating, and the limit
        that binds. Its `summary["strategies"]` has their distribution.

    Raises
    ------
    InputError
        Before any work, for bad input.
    RunError
        If the work fails. What was done stays in `out`, to be taken up again.
    """
    path, folder = Path(scenario), Path(out)
    names = [strategies] if isinstance(strategies, str) else [str(name) for name in strategies]
    plan = CapacityPlan(
        load_scenario(path, as_assignments(overrides)), names, path.resolve().parent
    )
    inputs = [path, *plan.inputs]
    with (
        open_pool(jobs, scheduler, inputs) as pool,
        _filling(folder, plan.fingerprint, overwrite, inputs),
    ):
        keys = [(s, p) for p in range(len(plan.placements)) for s in range(len(plan.strategies))]
        parts = {key: part for key in keys if (part := _read_part(folder, key))}
        if parts:
            announce(f"{len(parts):,} of {len(keys):,} are already done.")
        due = [key for key in keys if key not in parts]
        work = [(plan.placements[p], plan.strategies[s], plan.kept, plan.peak_kw) for s, p in due]
        for index, part in pool.run(grow_placement, work):
            write_whole(_part_path(folder, due[index]), part.model_dump_json(exclude_unset=True))
            parts[due[index]] = part
            progress(len(parts), len(keys))
        plan.write(folder, parts)
    if plan.given.output.report:
        from ..analysis.report import write_report

        write_report([folder], None, (), ())
    return Result(folder)


@threadpool_limits.wrap(limits=1)
def grow_placement(
    scenario: Scenario, strategy: Strategy, kept: Mapping[str, Curve], peak_kw: float
) -> GrownPlacement:
    """A job. The scenario's rule places the PV."""
    study = Study(scenario)
    configs, tunable = setup.fleet_with(study.inverters, kept)
    groups = np.where(tunable, 0, -1)
    if strategy.usual is None:
        groups = setup.groups_of(scenario, study.feeder, tunable, Notes())
    period = Period(scenario, study.feeder, study.profiles)
    return Growth(period, configs, groups, strategy, peak_kw).grow()


def _part_path(folder: Path, key: tuple[int, int]) -> Path:
    return folder / _PARTS / f"strategy-{key[0] + 1}-placement-{key[1] + 1}.json"


def _read_part(folder: Path, key: tuple[int, int]) -> GrownPlacement | None:
    with suppress(OSError, ValueError):
        return GrownPlacement.model_validate_json(_part_path(folder, key).read_bytes())
    return None


@contextmanager
def _filling(folder: Path, fingerprint: str, overwrite: bool, inputs: list[Path]) -> Iterator[None]:
    """Claim a folder as other commands do, unless this same study was begun in it."""
    before = Summary()
    with suppress(InputError):
        before = files.read_as(folder, Summary)
    same = before.fingerprint == fingerprint
    if before.engine == "capacity" and not same and not overwrite:
        raise InputError(
            f"{folder}: it is from other settings, files or code. Add --overwrite to start again, "
            "or choose another folder."
        )
    if not same:
        with files.filling(folder, overwrite, inputs):
            pass
    files.write_summary(folder, Summary(engine="capacity", fingerprint=fingerprint))
    try:
        with writing(folder):
            (folder / _PARTS).mkdir(exist_ok=True)
        yield
    except BaseException as error:
        files.mark_failed(folder, f"{describe_failure(error)} Run it again to do what is left.")
        raise
