"""`voltvar tune`: design fixed curves for a period, verify them, and set them beside others."""

from collections.abc import Callable
from pathlib import Path

from ..analysis.pages.signoff import WORKBOOK, sign_off
from ..analysis.pages.workbook import write_workbook
from ..analysis.result import Result
from ..recording import folder as files
from ..scenario import Overrides, as_assignments, load_scenario
from ..simulation.direct import Progress
from .jobs import open_pool
from .runs import quiet
from .tuning.stages import Tuning


def tune(
    scenario: str | Path,
    out: str | Path,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
    announce: Callable[[str], None] = quiet,
) -> Result:
    """Recommend fixed Volt/Var settings for the scenario's period, and verify them.

    It designs curves, and ranks them with no control, the grid code's default and the settings in
    force. It recommends those with the least reactive energy plus priced curtailment that keep the
    voltage risk within `design.epsilon`, with no trips and a stable loop. The scenario's `[tune]`
    table says what may be chosen.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder, which must be new or empty. It gets the recommended settings as
        settings.csv, the runs that test them, a sign-off sheet, and a report.
    overrides
        Scenario keys to change, as {"tune.groups": "one"} or ["tune.groups=one"].
    overwrite
        Replace an earlier result in `out`. Other files are never replaced.
    jobs
        How many of the runs are made at a time. The default is one per core.
    scheduler
        The address of a Dask scheduler to make them on.
    progress
        Called now and then with the stages done, and the stages in all.
    announce
        Called with a line of text as each stage begins.

    Returns
    -------
    Result
        Its `summary["recommended"]` names a row of the table "strategies". `summary["feasible"]`
        is false if none meets the limits. settings.csv then has the least bad, and the table
        "failures" says where they fail and why.

    Raises
    ------
    InputError
        Before any work, for bad input.
    RunError
        If the work fails.
    """
    job = Tuning(load_scenario(scenario, as_assignments(overrides)), progress, announce)
    inputs = [Path(scenario), *job.study.input_files()]
    inputs += [Path(path) for path in [job.given.curve.settings] if path]
    with (
        open_pool(jobs, scheduler, inputs, Path(out)) as pool,
        files.filling(Path(out), overwrite, inputs) as folder,
    ):
        job.fill(folder.resolve(), pool)
        write_workbook(sign_off(Result(folder)), folder / WORKBOOK)
    if job.given.output.report:
        from ..analysis.report import write_report

        write_report([folder], None, (), ())
    return Result(folder)
