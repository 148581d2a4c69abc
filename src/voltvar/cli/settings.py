"""The commands that lead from a feeder to settings: calibrate, tune, export and capacity."""

from pathlib import Path
from typing import Annotated

import typer

import voltvar

from ..notes import Notes
from .options import Jobs, Out, Overwrite, Scenario, Scheduler, Settings, option
from .terminal import Terminal


def _conclude(
    terminal: Terminal, result: "voltvar.Result", verdict: list[str], *products: str
) -> None:
    notes = Notes.stored(result.summary.get("notes", ()), result.summary.get("warnings", ()))
    paths = [result.folder / name for name in (*products, "report.html")]
    found = ", ".join(str(path) for path in paths if path.exists())
    terminal.say("\n".join([*notes.lines(), *verdict, f"Results: {found}"]))


def calibrate(
    scenario: Scenario, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Correct the feeder's model from meters' readings."""
    terminal = Terminal()
    result = voltvar.calibrate(
        scenario, out, overrides=settings or [], overwrite=overwrite, announce=terminal.say
    )
    limits = ["These readings cannot tell:", *(f"- {x}" for x in result.summary["cannot_tell"])]
    _conclude(terminal, result, limits + result.summary["verdict"], "edits.dss", "scenario.toml")


def tune(
    scenario: Scenario,
    out: Out,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Recommend fixed Volt/Var settings, and verify them."""
    from ..recording import TuneSummary

    terminal = Terminal()
    result = voltvar.tune(
        scenario,
        out,
        overrides=settings or [],
        overwrite=overwrite,
        jobs=jobs,
        scheduler=scheduler,
        progress=terminal.progress,
        announce=terminal.say,
    )
    summary = TuneSummary.model_validate(result.summary)
    failures = [] if summary.feasible else ["failures.csv"]
    products = "settings.csv", "network.dss", *failures, "signoff.xlsx"
    _conclude(terminal, result, summary.verdict, *products)


def export(
    folder: Annotated[Path, typer.Argument(help="A result of tune, run or design.")],
    format: Annotated[str, option("--format", help="epri, opendss or sunspec.")],
    out: Annotated[Path, option("--out", help="The folder to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a result's settings for inverters or OpenDSS."""
    terminal = Terminal()
    paths = voltvar.export(
        folder,
        out,
        format=format,
        overwrite=overwrite,
        progress=terminal.progress,
        announce=terminal.say,
    )
    terminal.say(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths):,} files in {out}")


_STRATEGIES = (
    "none, tuned, a preset such as ieee1547-b, or a settings file. Repeatable. "
    "Default: capacity.strategies."
)


def capacity(
    scenario: Scenario,
    out: Out,
    strategy: Annotated[list[str] | None, option(help=_STRATEGIES)] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Find how much PV the feeder can host."""
    from ..recording import CapacitySummary

    terminal = Terminal()
    result = voltvar.capacity(
        scenario,
        out,
        overrides=settings or [],
        strategies=strategy or [],
        overwrite=overwrite,
        jobs=jobs,
        scheduler=scheduler,
        progress=terminal.progress,
        announce=terminal.say,
    )
    _conclude(
        terminal, result, CapacitySummary.model_validate(result.summary).verdict, "capacity.csv"
    )


COMMANDS = [calibrate, tune, export, capacity]
