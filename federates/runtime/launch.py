"""Starting a federation's processes on this machine, as `helics run` would, and awaiting them."""

import logging
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ...disk import remove, writing
from ...errors import InputError, RunError, describe_failure
from ...recording import folder as files
from ...simulation.study import Study
from .layout import DESIGN_ROLES
from .meeting import POLL_S, RunStatus
from .runner import PYTHON, arguments, layout_of

logger = logging.getLogger("voltvar")

_WIND_DOWN_S = 15.0  # longer than the broker takes to end a failed run


def run_federation(
    study: Study,
    scenario: Path,
    overrides: list[str],
    folder: Path,
    progress: Callable[[int, int], None],
) -> None:
    """Run into a folder that is already claimed. Raises RunError unless the run completes."""
    layout, logs = layout_of(study), folder / "logs"
    children: dict[Path, subprocess.Popen[bytes]] = {}
    warned: set[str] = set()

    def warn(texts: list[str]) -> None:
        for text in (text for text in texts if text not in warned):
            warned.add(text)
            logger.warning("warning: %s", text)

    def polled() -> None:
        warn(RunStatus(folder).warnings())
        progress(files.steps_done(folder), study.scenario.timeline.steps)

    try:
        with writing(logs):
            logs.mkdir()
            for process in layout.processes:
                if process.name in layout.idle_roles:
                    continue
                name = f"{process.name}-host{process.host}" if process.host else process.name
                out = folder / f"host{process.host}" if process.host else folder
                if process.host and process.name == "broker":
                    files.claim(out)
                words = arguments(process, layout, str(scenario.resolve()), overrides)
                with (logs / f"{name}.log").open("wb") as log:
                    children[Path(log.name)] = subprocess.Popen(
                        [*PYTHON, *words, f"--out={out.resolve()}"],
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                    )
        _await(children, study, polled)
    except BaseException as error:
        files.mark_failed(folder, RunStatus(folder).post("failure", describe_failure(error)))
        _stop(children, RunStatus(folder).notice("failure") is not None)
        files.mark_failed(folder, describe_failure(error))
        if not isinstance(error, RunError):
            raise
    finally:
        _stop(children, False)
        for leftover in folder.glob(".invitation-*"):
            remove(leftover)
        if study.scenario.devices:
            with suppress(InputError):
                if not (summary := files.read_run(folder)).complete:
                    warn(summary.warnings)
    if not (summary := files.read_run(folder)).complete:
        raise RunError(summary.cause or "the run ended before its last step.")


def _await(
    children: dict[Path, subprocess.Popen[bytes]], study: Study, polled: Callable[[], None]
) -> None:
    tolerated = study.scenario.federation.on_design_loss == "continue"
    vital = {log: c for log, c in children.items() if not (tolerated and log.stem in DESIGN_ROLES)}
    while any(child.poll() is None for child in vital.values()):
        time.sleep(POLL_S / 2)
        for log, child in vital.items():
            if code := child.poll():
                # The others report which process failed within a poll or two, if it registered.
                time.sleep(3 * POLL_S)
                lines = log.read_text(errors="replace").splitlines()
                said = [
                    line.removeprefix("error: ") for line in lines if line.startswith("error: ")
                ]
                raise RunError(" ".join(said) or f"{log.stem} ended with code {code}: see {log}.")
        polled()


def _stop(children: dict[Path, subprocess.Popen[bytes]], let_save: bool) -> None:
    deadline = time.monotonic() + (_WIND_DOWN_S if let_save else 0)
    for child in children.values():
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
