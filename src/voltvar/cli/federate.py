"""The `voltvar federate` command.

It has its own small parser, because a run may start a thousand of these and typer alone would
take half as long to load as HELICS does.
"""

import argparse
import os
from pathlib import Path

from ..errors import VoltVarError, error_lines
from ..federates.runtime.meeting import Launch, RunStatus
from ..federates.runtime.roles import check_roles, run_roles
from ..notes import Notes
from .terminal import Terminal


def federate(words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="voltvar federate",
        description="Run one role of a federation. This is what runner.json starts.",
    )
    add = parser.add_argument
    roles = "broker, grid, forecast, optimizer, meters, bridge:NAME or inverter:NAME"
    add("roles", nargs="+", help=roles)
    add("--scenario", type=Path, required=True, help="a scenario.toml")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a scenario key")
    add("--out", type=Path, help="the result folder; by default a new one under results/")
    add("--host", type=int, default=0, help="this machine's place in federation.hosts, from 0")
    add("--layout", help="set by `voltvar runner`")
    given = parser.parse_intermixed_args(words)
    check_roles(given.roles)
    launch = Launch(given.scenario, given.set, given.out, given.layout, given.host)
    if given.roles != ["broker"]:
        run_roles(launch, given.roles)
    elif (status := _broker(launch)) is not None:
        os._exit(status)  # a HELICS broker that is still connected would hold up a normal exit


def _broker(launch: Launch) -> int | None:
    """Serve a run, with its progress and last line on the terminal.

    Returns the exit status of a run that has failed, or None.
    """
    from ..federates.broker import Broker
    from ..recording.folder import outcome, read_run, steps_done
    from ..simulation.study import open_study

    launcher = launch.launcher() if launch.out is None else None
    terminal, said = Terminal(launcher.pid if launcher else None), set()

    def say_new(notes: Notes) -> None:
        for line in notes.lines():
            if line not in said:
                said.add(line)
                terminal.say(line)

    def show(folder: Path) -> None:
        say_new(Notes.stored(warnings=RunStatus(folder).warnings()))
        terminal.progress(steps_done(folder), study.scenario.timeline.steps)

    try:
        study = open_study(launch.scenario, launch.overrides)
        say_new(study.notes)
        broker = Broker(launch, study)
        folder = broker.run(lambda f: terminal.say(f"Running into {f}"), show)
        summary = read_run(folder)
        say_new(summary.all_notes())
        wanted = study.scenario.output.report and not (launch.out and launch.layout)
        if wanted and summary.complete:
            from ..workflows.runs import report_run

            report_run(study, folder)  # `voltvar run` writes its own
    except VoltVarError as error:
        terminal.say(error_lines(error))
        return 2
    terminal.say(outcome(folder.resolve()))
    return None if summary.complete else broker.failure_status
