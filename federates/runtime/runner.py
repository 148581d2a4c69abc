"""Writing runner.json files for `helics run`."""

import json
import os
import shlex
import sys
from pathlib import Path

from ...errors import InputError
from ...simulation.study import Study
from .layout import Process, ProcessPlan

PYTHON = [sys.executable, "-P", "-m", "voltvar"]  # -P keeps the working folder off the import path


def layout_of(study: Study) -> ProcessPlan:
    return ProcessPlan(study.scenario, [der.name for der in study.feeder.ders])


def arguments(
    process: Process, layout: ProcessPlan, scenario: str, overrides: list[str]
) -> list[str]:
    words = ["federate", *process.roles, f"--scenario={scenario}", f"--layout={layout.signature}"]
    words += [f"--host={process.host}"] if process.host else []
    return words + [f"--set={override}" for override in overrides]


def entries(
    study: Study, scenario: Path, overrides: list[str], folder: Path, host: int, portable: bool
) -> list[dict[str, str]]:
    """One host's federates, for a runner.json in `folder`."""
    layout, prefix = layout_of(study), study.scenario.federation.prefix
    try:
        relative = Path(os.path.relpath(scenario.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        relative = scenario.resolve().as_posix()
    command = ["voltvar"] if portable else PYTHON
    return [
        {
            "name": f"{prefix}-{process.name}" if prefix else process.name,
            "host": "localhost",
            "directory": ".",
            "exec": shlex.join(command + arguments(process, layout, relative, overrides)),
        }
        for process in layout.processes
        if process.host == host
    ]


def write_runners(
    study: Study, scenario: Path, overrides: list[str], path: Path, portable: bool = False
) -> list[Path]:
    """Write `path`, and beside it one runner for each further host."""
    written = []
    for host in range(layout_of(study).hosts):
        target = path.with_stem(f"{path.stem}-host{host}") if host else path
        if target.exists() and not _is_ours(target):
            raise InputError(
                f"{target}: it starts other programs, so it is left alone. Choose another --out, "
                "or add the output of --entries to it."
            )
        federates = entries(study, scenario, overrides, path.parent, host=host, portable=portable)
        runner = {"name": study.scenario.name, "federates": federates}
        try:
            target.write_text(json.dumps(runner, indent=2) + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"{target}: {error.strerror}. Choose another --out.") from None
        written.append(target)
    return written


def _is_ours(path: Path) -> bool:
    try:
        federates = json.loads(path.read_text(encoding="utf-8"))["federates"]
        return all("--layout=" in entry["exec"] for entry in federates)
    except (OSError, ValueError, KeyError, TypeError):
        return False
