"""The `voltvar` command. It only wires things up, and imports late so that it starts quickly."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import voltvar

from ..errors import RunError
from ..notes import Notes
from . import devices, settings as tuning
from .options import Jobs, Out, Overwrite, Scenario, Scheduler, Settings, option
from .terminal import Terminal

app = typer.Typer(
    help="Design and test inverter Volt/Var control in a HELICS co-simulation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"voltvar {voltvar.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """The options that stand before a command."""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to put the study.")],
    case: Annotated[str | None, option(help="lv42, or ieee123 (the default).")] = None,
    feeder: Annotated[
        Path | None, option(help="Your own OpenDSS master file, or pandapower network as JSON.")
    ] = None,
    simbench: Annotated[
        str | None, option(metavar="CODE", help="A SimBench grid, such as 1-LV-rural1--0-sw.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Write a scenario.toml and a runner.json."""
    from ..workflows.init import remarks_in

    path = voltvar.init(
        folder, case=case, feeder=feeder, simbench=simbench, overrides=settings or []
    )
    done = (
        f"Wrote {path} and runner.json. Look it over with `voltvar check {path}`, "
        f"and run it with `helics run --path {path.with_name('runner.json')}`."
    )
    notes = Notes.stored(remarks_in(path), remarks_in(path, warnings=True))
    Terminal().say("\n".join([*notes.lines(), done]))


@app.command()
def check(scenario: Scenario, settings: Settings = None) -> None:
    """List every problem of a study, or describe it."""
    found = voltvar.check(scenario, overrides=settings or [])
    notes = Notes.stored(found.notes, found.warnings).lines()
    last = "The study is ready to run."
    if found.model_in_doubt:
        last = "The study can run, but its model is in doubt: see the first warnings."
    Terminal().say("\n".join([*found.facts, *notes, last]))


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A file of load, PV, weather or voltage.")],
    use: Annotated[
        str | None, option("--as", help="load, pv or voltage. Default: the first that it has.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Show how a file is read, with no scenario."""
    Terminal().say(str(voltvar.inspect(file, use=use, overrides=settings or [])))


@app.command()
def run(
    scenario: Scenario,
    out: Out,
    engine: Annotated[
        str | None,
        option(
            help="helics (the default), or direct for one loop without HELICS. A settled "
            "study always runs on direct."
        ),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a study."""
    from ..recording.folder import outcome, read_run

    terminal = Terminal()
    try:
        voltvar.run(
            scenario,
            out,
            engine=engine,
            overrides=settings or [],
            overwrite=overwrite,
            progress=terminal.progress,
        )
    except RunError as error:
        terminal.say("")
        raise RunError(f"{error} Results so far: {out}") from None
    terminal.say("\n".join([*read_run(out).all_notes().lines(), outcome(out)]))


@app.command()
def design(
    scenario: Scenario, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Design the gain schedule alone."""
    from ..recording import DesignSummary

    terminal = Terminal()
    result = voltvar.design(
        scenario, out, overrides=settings or [], overwrite=overwrite, progress=terminal.progress
    )
    summary = DesignSummary(**result.summary)
    done = (
        f"complete: {summary.designs} designs, {summary.infeasible_designs} infeasible. "
        f"Gains: {out / 'gains.csv'}"
    )
    terminal.say("\n".join([*summary.all_notes().lines(), done]))


@app.command()
def yardstick(
    scenario: Scenario, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Solve the central optimum with perfect knowledge."""
    from ..recording import YardstickSummary
    from ..recording.folder import read_as
    from ..simulation.study import open_study
    from ..workflows.runs import YARDSTICK, run_study

    study, terminal = open_study(scenario, settings or []), Terminal()
    run_study(
        study,
        scenario,
        settings or [],
        out,
        engine=YARDSTICK,
        overwrite=overwrite,
        progress=terminal.progress,
    )
    kvarh = read_as(out, YardstickSummary).reactive_kvarh
    terminal.say(f"complete: {kvarh:,.1f} kvarh. Results: {out}")


_STRATEGIES = (
    "incremental, band, droop or none, with a setting as in band-0.2 or droop-5s; a grid code's "
    "preset, such as ieee1547-b; or a settings file, or a folder that tune wrote. Repeatable. "
    "Default: the paper's five or, with --sweep, the scenario's own."
)


@app.command()
def compare(
    scenario: Scenario,
    out: Out,
    strategy: Annotated[list[str] | None, option(help=_STRATEGIES)] = None,
    sweep: Annotated[
        list[str] | None, option(metavar="KEY=A,B,C", help="Run each value of a key. Repeatable.")
    ] = None,
    yardstick: Annotated[bool, option("--yardstick", help="Add the central optimum.")] = False,
    worlds: Annotated[
        int | None, option(metavar="N", help="Also run each in N draws of the model's errors.")
    ] = None,
    engine: Annotated[
        str, typer.Option(help="helics, or direct for one loop without HELICS.")
    ] = "direct",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run several strategies over the same period, and write one report."""
    from ..workflows.compare import parse_sweep

    terminal = Terminal()
    results = voltvar.compare(
        scenario,
        out,
        overrides=settings or [],
        strategies=strategy or [],
        sweep=dict(map(parse_sweep, sweep or [])),
        yardstick=yardstick,
        worlds=worlds,
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        announce=terminal.say,
    )
    terminal.say(f"complete: {len(results)} runs. Report: {out / 'report.html'}")


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(help="Result folders, or one comparison.")],
    out: Annotated[Path | None, option(help="Where to write. Default: the one folder.")] = None,
    node: Annotated[list[str] | None, option(help="A bus or DER to plot. Repeatable.")] = None,
    hour: Annotated[list[float] | None, option(help="An hour for the CDFs. Repeatable.")] = None,
) -> None:
    """Write report.html, and each figure as PNG, PDF and CSV."""
    Terminal().say(f"Report: {voltvar.report(folders, out, nodes=node or [], hours=hour or [])}")


@app.command()
def runner(
    scenario: Scenario,
    out: Annotated[Path | None, option(help="The file. Default: runner.json beside it.")] = None,
    entries: Annotated[
        bool, option("--entries", help="Print entries for a host study's runner at --out.")
    ] = False,
    portable: Annotated[
        bool, option("--portable", help="Call `voltvar` from PATH, not this Python.")
    ] = False,
    settings: Settings = None,
) -> None:
    """Write a runner.json, and one more for each further host."""
    if not entries:
        paths = voltvar.write_runner(scenario, out, overrides=settings or [], portable=portable)
        Terminal().say(f"Wrote {', '.join(map(str, paths))}")
        return
    from ..federates.runtime import runner as runners
    from ..simulation.study import open_study

    study, folder = open_study(scenario, settings or []), (out or Path("runner.json")).parent
    print(
        json.dumps(runners.entries(study, scenario, settings or [], folder, 0, portable), indent=2)
    )
    count = runners.layout_of(study).federates_in_host_study()
    print(f"Count {count} federates for these in the host broker's --federates.", file=sys.stderr)


@app.command()
def federate() -> None:
    """Run one role of a federation. This is what runner.json starts."""
    # Here for the list of commands: `main` goes straight to federate.py.
    from .federate import federate

    federate([])


_MORE: list[Any] = [*tuning.COMMANDS, devices.emulate, devices.restore]
for command in _MORE:
    app.command()(command)
