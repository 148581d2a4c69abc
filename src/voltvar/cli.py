"""The `voltvar` command. It only wires things up, and imports late so that it starts quickly."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import voltvar

from .errors import InputError, RunError, VoltVarError
from .terminal import Terminal, printable

app = typer.Typer(
    help="Design and prove inverter Volt/Var control in a HELICS co-simulation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def option(*names: str, help: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, show_default=False, **more)


Scenario = Annotated[Path, typer.Argument(help="A scenario.toml.")]
Settings = Annotated[
    list[str] | None,
    option("--set", metavar="KEY=VALUE", help="Change a scenario key. Repeatable."),
]
Out = Annotated[Path, option("--out", help="The result folder.")]
Overwrite = Annotated[bool, option("--overwrite", help="Replace an earlier result in the folder.")]
Engine = Annotated[str, typer.Option(help="helics, or direct for one loop without HELICS.")]


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to put the study.")],
    case: Annotated[str | None, option(help="lv42, or ieee123 (the default).")] = None,
    feeder: Annotated[Path | None, option(help="Your own OpenDSS master file.")] = None,
    settings: Settings = None,
) -> None:
    """Write a scenario.toml and a runner.json."""
    path = voltvar.init(folder, case=case, feeder=feeder, overrides=settings or [])
    Terminal().say(
        f"Wrote {path} and runner.json. Look it over with `voltvar check {path}`, "
        f"and run it with `helics run --path {path.with_name('runner.json')}`."
    )


@app.command()
def check(scenario: Scenario, settings: Settings = None) -> None:
    """List every problem of a study, or describe it."""
    found = voltvar.check(scenario, overrides=settings or [])
    notes = [f"note: {text}" for text in found.notes]
    warnings = [f"warning: {text}" for text in found.warnings]
    Terminal().say("\n".join([*found.facts, *notes, *warnings, "The study is ready to run."]))


@app.command()
def run(
    scenario: Scenario,
    out: Out,
    engine: Engine = "helics",
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a study."""
    from .recording.folder import outcome

    terminal = Terminal()
    try:
        result = voltvar.run(
            scenario, out, engine=engine, overrides=settings or [], overwrite=overwrite,
            progress=terminal.progress,
        )  # fmt: skip
    except RunError as error:
        terminal.say("")
        raise RunError(f"{error} Results so far: {out}") from None
    terminal.say(
        "\n".join([*(f"note: {n}" for n in result.summary.get("notes", [])), outcome(out)])
    )


@app.command()
def design(
    scenario: Scenario, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Design the gain schedule alone."""
    terminal = Terminal()
    summary = voltvar.design(
        scenario, out, overrides=settings or [], overwrite=overwrite, progress=terminal.progress
    ).summary
    terminal.say(
        f"complete: {summary['designs']} designs, {summary['infeasible_designs']} infeasible. "
        f"Gains: {out / 'gains.csv'}"
    )


@app.command()
def yardstick(
    scenario: Scenario, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Solve the central optimum with perfect knowledge."""
    from .checking import open_study
    from .optimizer.yardstick import run_yardstick
    from .recording.folder import filling, read_summary

    study, terminal = open_study(scenario, settings or []), Terminal()
    with filling(out, overwrite, [scenario, *study.input_files()]):
        run_yardstick(study, out, terminal.progress)
    terminal.say(f"complete: {read_summary(out)['reactive_kvarh']:,.1f} kvarh. Results: {out}")


@app.command()
def compare(
    scenario: Scenario,
    out: Out,
    strategy: Annotated[
        list[str] | None,
        option(help="incremental, incremental-0.2, droop, droop-5s, none, band or band-0.2. "
               "Repeatable. The default is the first five or, with --sweep, the scenario's own."),
    ] = None,
    sweep: Annotated[
        list[str] | None, option(metavar="KEY=A,B,C", help="Run each value of a key. Repeatable.")
    ] = None,
    yardstick: Annotated[bool, option("--yardstick", help="Also solve the central optimum.")] = False,
    engine: Engine = "direct",
    jobs: Annotated[int | None, option(min=1, help="Runs at a time. Default: one per core.")] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:  # fmt: skip
    """Run several strategies on the same day, and write one report."""
    from .comparison import parse_sweep

    terminal = Terminal()
    results = voltvar.compare(
        scenario, out, overrides=settings or [], strategies=strategy or [],
        sweep=dict(map(parse_sweep, sweep or [])), yardstick=yardstick, engine=engine, jobs=jobs,
        overwrite=overwrite, announce=terminal.say,
    )  # fmt: skip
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
    import json

    from .checking import open_study
    from .federates import runner as runners

    study, folder = open_study(scenario, settings or []), (out or Path("runner.json")).parent
    print(
        json.dumps(runners.entries(study, scenario, settings or [], folder, 0, portable), indent=2)
    )
    count = len(runners.layout_of(study).federates(0))
    print(f"Count {count} federates for these in the host broker's --federates.", file=sys.stderr)


@app.command()
def federate(
    roles: Annotated[
        list[str],
        typer.Argument(help="broker, grid, forecast, optimizer, bridge:NAME or inverter:NAME..."),
    ],
    scenario: Annotated[Path, option(help="A scenario.toml.")],
    out: Annotated[Path | None, option(help="The result folder. Default: under results/.")] = None,
    host: Annotated[int, option(min=0, help="This machine's place in federation.hosts.")] = 0,
    layout: Annotated[str | None, option(help="Set by `voltvar runner`.")] = None,
    settings: Settings = None,
) -> None:
    """Run one role of a federation. This is what runner.json starts."""
    from .federates.meeting import Launch
    from .federates.roles import check_roles, run_roles

    check_roles(roles)
    launch = Launch(scenario, settings or [], out, layout, host)
    if roles != ["broker"]:
        run_roles(launch, roles)
        return

    from .checking import open_study
    from .federates.broker import Broker
    from .recording.folder import outcome, read_summary

    launcher = launch.launcher() if out is None else None
    terminal = Terminal(launcher.pid if launcher else None)

    def show(folder: Path) -> None:
        terminal.progress(read_summary(folder).get("steps", 0), study.scenario.timeline.steps)

    try:
        study = open_study(scenario, launch.overrides)
        for note in study.notes:
            terminal.say(f"note: {note}")
        folder = Broker(launch, study).run(lambda f: terminal.say(f"Running into {f}"), show)
        summary = read_summary(folder)
        wanted = study.scenario.output.report and not (out and layout)  # else `run` writes it
        if wanted and summary["status"] == "complete" and "steps" in summary:
            voltvar.report([folder])
    except VoltVarError as error:
        terminal.say(_errors(error))
        status = 2
    else:
        terminal.say(outcome(folder.resolve()))
        status = summary["status"] != "complete"
    if status:
        os._exit(status)  # a HELICS broker that is still connected would hold up a normal exit


@app.command()
def emulate(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 5020,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    kva: Annotated[float, typer.Option(min=0.1, help="The rating.")] = 25.0,
    phases: Annotated[int, typer.Option(help="1 or 3.")] = 3,
    series: Annotated[str, typer.Option(help="The SunSpec models: 700 or legacy.")] = "700",
    lag: Annotated[float, typer.Option(min=0, help="The time constant, in seconds.")] = 0.3,
) -> None:
    """Serve an emulated SunSpec inverter, until Ctrl-C."""
    from .devices.emulator import serve

    serve(
        announce=Terminal().say, host=host, port=port, kva=kva, phases=phases, series=series,
        lag_s=lag,
    )  # fmt: skip


def _errors(error: VoltVarError) -> str:
    problems = error.problems if isinstance(error, InputError) else (str(error),)
    lines = [f"error: {problem}" for problem in problems[:50]]
    return "\n".join(lines + [f"and {len(problems) - 50} more"] * (len(problems) > 50))


def main() -> None:
    # The matrices are small and the processes many, so BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="voltvar")
    except VoltVarError as error:
        print(printable(_errors(error)), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
