"""What the commands do, as functions. These, the errors, `Result` and `Law` are the public API."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .analysis.result import Result
from .disk import writing
from .errors import InputError
from .scenario import Overrides, as_assignments
from .simulation.direct import Progress
from .simulation.study import open_study
from .workflows.calibrate import calibrate as calibrate
from .workflows.capacity import capacity as capacity
from .workflows.check import Findings, check_study
from .workflows.compare import run_comparison
from .workflows.export import export as export
from .workflows.importing import imported
from .workflows.init import starter
from .workflows.inspect import inspect as inspect
from .workflows.restore import restore as restore
from .workflows.runs import DESIGN, choose_engine, quiet, report_run, run_study
from .workflows.tune import tune as tune

PathLike = str | Path


def _as_list(value: Any) -> list[Any]:
    """One value where several may be given. A string is not a list of its letters."""
    return [value] if isinstance(value, str | Path | int | float) else list(value)


def init(
    folder: PathLike,
    *,
    case: str | None = None,
    feeder: PathLike | None = None,
    simbench: str | None = None,
    overrides: Overrides = (),
) -> Path:
    """Start a study: write scenario.toml and runner.json.

    Parameters
    ----------
    folder
        Where to write. It is made if need be, and no file in it is replaced.
    case
        A bundled feeder: "lv42", or "ieee123", which is the default.
    feeder
        In place of a case, your own OpenDSS master file, or a pandapower network as JSON. It is
        only read. A network is written for OpenDSS in the folder "model".
    simbench
        In place of either, the code of a SimBench grid, such as "1-LV-rural1--0-sw".
    overrides
        Scenario keys to set, as {"design.epsilon": 0.2} or ["design.epsilon=0.2"].

    Returns
    -------
    Path
        The scenario file.

    Raises
    ------
    InputError
        If the feeder or a key cannot be used, or the files exist.
    """
    path = Path(folder) / "scenario.toml"
    if case and feeder:
        raise InputError("give either a case or a feeder, not both.")
    if simbench is not None and (case or feeder):
        raise InputError("give a SimBench code without a case or a feeder.")
    for file in (path, path.with_name("runner.json")):
        if file.exists():
            raise InputError(f"{file}: it exists, and is left as it is. Choose another folder.")
    own = Path(feeder) if feeder else None
    with imported(path, own, simbench) as model:
        text = starter(path, case or "ieee123", own, overrides, model)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    write_runner(path)
    return path


def check(scenario: PathLike, *, overrides: Overrides = ()) -> Findings:
    """Look a study over without running it.

    Parameters
    ----------
    scenario
        The scenario file.
    overrides
        Scenario keys to change, as {"design.epsilon": 0.2} or ["design.epsilon=0.2"].

    Returns
    -------
    Findings
        Its `facts`, `notes` and `warnings` are lists of sentences. `v_min_pu` and `v_max_pu` are
        the extreme voltages without control, in per unit. `model_in_doubt` is true if the model
        disagrees with `feeder.reference`, or looks wrong at its nominal load.

    Raises
    ------
    InputError
        With every problem that was found, in `problems`.
    """
    return check_study(open_study(Path(scenario), overrides))


def write_runner(
    scenario: PathLike,
    out: PathLike | None = None,
    *,
    overrides: Overrides = (),
    portable: bool = False,
) -> list[Path]:
    """Write the runner.json that `helics run` takes, and one more for each further host.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The file to write. By default runner.json beside the scenario.
    overrides
        Scenario keys to change in the run, as a mapping or a list of "key=value".
    portable
        Call `voltvar` from the PATH, and not the Python that is running now.

    Returns
    -------
    list of Path
        The files, with the first host's first.
    """
    from .federates.runtime.runner import write_runners

    scenario, assignments = Path(scenario), as_assignments(overrides)
    path = Path(out) if out else scenario.with_name("runner.json")
    return write_runners(open_study(scenario, assignments), scenario, assignments, path, portable)


def run(
    scenario: PathLike,
    out: PathLike,
    *,
    engine: str | None = None,
    overrides: Overrides = (),
    overwrite: bool = False,
    progress: Progress = quiet,
) -> Result:
    """Run a study, and write its report unless `output.report` is false.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder, which must be new or empty.
    engine
        "helics" for the federation, or "direct" for the same models in one fast loop. The default
        is "helics", but for a settled study, which runs on "direct" only.
    overrides
        Scenario keys to change, as {"design.epsilon": 0.2} or ["design.epsilon=0.2"].
    overwrite
        Replace an earlier result in `out`. Other files are never replaced.
    progress
        Called now and then with the steps done, and the steps in all.

    Returns
    -------
    Result
        The summary, tables and traces in `out`.

    Raises
    ------
    InputError
        Before the run, for bad input.
    RunError
        If the run fails. The results so far stay in `out`.
    """
    assignments = as_assignments(overrides)
    study = open_study(Path(scenario), assignments)
    engine = choose_engine(study.scenario, engine)
    run_study(
        study,
        Path(scenario),
        assignments,
        Path(out),
        engine=engine,
        overwrite=overwrite,
        progress=progress,
    )
    if study.scenario.output.report:
        report_run(study, Path(out))
    return Result(out)


def design(
    scenario: PathLike,
    out: PathLike,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    progress: Progress = quiet,
) -> Result:
    """Design the schedule of gains for the paper's law or the band law, without running it.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder, which must be new or empty.
    overrides
        Scenario keys to change, as {"design.epsilon": 0.2} or ["design.epsilon=0.2"].
    overwrite
        Replace an earlier result in `out`.
    progress
        Called with the designs done, and the designs in all.

    Returns
    -------
    Result
        Its table "gains" has a row for each design period.
    """
    study = open_study(Path(scenario), overrides)
    if not study.needs_gains:
        raise study.scenario.refusal(
            "control.law", f"'{study.scenario.control.law}' has no gains. Use incremental or band."
        )
    run_study(
        study, Path(scenario), [], Path(out), engine=DESIGN, overwrite=overwrite, progress=progress
    )
    return Result(out)


def compare(
    scenario: PathLike,
    out: PathLike,
    *,
    overrides: Overrides = (),
    strategies: Sequence[PathLike] = (),
    sweep: Mapping[str, Sequence[Any]] | None = None,
    yardstick: bool = False,
    worlds: int | None = None,
    engine: str = "direct",
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    announce: Callable[[str], None] = quiet,
) -> list[Result]:
    """Run several strategies over the same period, and write one report on them all.

    A run that is complete, from the same settings, files and code, is not made again.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The folder that gets the report, and a result folder for each run.
    overrides
        Scenario keys to change in every run, as a mapping or a list of "key=value".
    strategies
        Laws ("none", "droop-5s", or "band-0.2" for an epsilon of 0.2), grid codes' presets
        ("ieee1547-b"), settings files, or folders that `tune` wrote. By default the paper's five
        or, with a sweep, the scenario's own.
    sweep
        The values to try for some scenario keys. Each combination runs under each strategy.
    yardstick
        Add the central optimum with perfect knowledge.
    worlds
        Also run each strategy in this many draws of the scenario's `[uncertainty]`. `out` then gets
        robustness.csv, with the share that hold and the error that matters most.
    engine
        "direct" or "helics".
    jobs
        How many runs go at a time. By default one per core, or as many as the cluster takes.
    scheduler
        The address of a Dask scheduler, such as "tcp://127.0.0.1:8786", to run on its cluster.
    overwrite
        Make again the runs in `out` whose inputs have changed.
    announce
        Called with a line of text as each run starts and ends.

    Returns
    -------
    list of Result
        One for each run.

    Raises
    ------
    RunError
        If any run failed, once the others are done.
    """
    folders = run_comparison(
        Path(scenario),
        Path(out),
        as_assignments(overrides),
        list(map(str, _as_list(strategies))),
        {key: _as_list(values) for key, values in (sweep or {}).items()},
        yardstick=yardstick,
        worlds=worlds,
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        announce=announce,
    )
    report([out])
    return [Result(folder) for folder in folders]


def report(
    folders: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    nodes: Sequence[str] = (),
    hours: Sequence[float] = (),
) -> Path:
    """Write report.html, and each of its figures as PNG, PDF and CSV.

    Parameters
    ----------
    folders
        One result folder or several, or the folder of a comparison, a tuning or a capacity study.
    out
        Where to write. By default the one folder given, or else "report".
    nodes
        Up to four buses or DERs, whose voltages and vars are plotted.
    hours
        The hours of study time for which the distribution of voltages is plotted.

    Returns
    -------
    Path
        The report.
    """
    from .analysis.report import write_report

    paths = [Path(folder) for folder in _as_list(folders)]
    return write_report(paths, Path(out) if out else None, _as_list(nodes), _as_list(hours))
