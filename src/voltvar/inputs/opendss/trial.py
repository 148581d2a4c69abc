"""Try a script in a small process of its own, so that a crash of OpenDSS becomes an InputError.

The engine trusts its input, and a crash inside it cannot be caught by the process that it ends.
"""

import hashlib
import subprocess
import sys
from bisect import bisect_left
from collections.abc import Iterable
from pathlib import Path

import dss_python_backend

from ... import code_cache
from ...disk import writing
from ...errors import InputError
from . import trial_process
from .script import Command, Script
from .syntax import split_params, write_value
from .trial_process import SOLVE, TOLERATED

# A fault shows in the first iterations, and the trial needs no solution.
_SOLVE = [f"{TOLERATED}set maxiterations=3 miniterations=1 maxcontroliter=3", SOLVE]
_WORTH_STORING_BYTES = 100_000  # of a model's files: below that, a trial is as quick as a start
_passed: set[str] = set()


def refuse_crashes(script: Script, scratch: Path, switched_off: Iterable[str] = ()) -> None:
    """Raise an InputError that names the line on which OpenDSS would crash, if there is one.

    Parameters
    ----------
    script
        The model. One that has passed is remembered, and a large one also between processes.
    scratch
        The folder that `read_script` was given.
    switched_off
        The classes that are disabled before the finished model is solved.
    """
    key, size = _identity(script, scratch)
    is_large = size > _WORTH_STORING_BYTES
    if key in _passed or (is_large and code_cache.load("trial", key) is not None):
        return
    ending = [f"{TOLERATED}batchedit {name}..* enabled=no" for name in switched_off]
    trial = _Rehearsal(scratch, [*ending, f"{TOLERATED}makebuslist", *_SOLVE])
    if (reached := trial.crash_in(script.commands)) is not None:
        raise InputError(trial.explain(script.commands, reached))
    _passed.add(key)
    if is_large and trial.has_run:
        code_cache.store("trial", key, b"")


def _identity(script: Script, scratch: Path) -> tuple[str, int]:
    """A digest of all that the engine will be given, and the size of the model's files."""
    digest, size = hashlib.sha256(dss_python_backend.__version__.encode()), 0
    # The copies in `scratch` have random names, and are made from the files.
    texts = (command.text for command in script.commands if scratch.name not in command.text)
    digest.update("\n".join(texts).encode(errors="replace"))
    for path in script.files:
        digest.update(data := path.read_bytes())
        size += len(data)
    return digest.hexdigest()[:32], size


class _Rehearsal:
    """`ending` has the commands that put a finished model to use."""

    def __init__(self, scratch: Path, ending: list[str]) -> None:
        self._scratch, self._ending = scratch, ending
        self.has_run = False

    def crash_in(self, commands: list[Command]) -> int | None:
        """The place of the command at which the engine crashes, or None if it does not.

        A crash after the last one has the place `len(commands)`.
        """
        steps = [
            (place, text)
            for place, command in enumerate(commands)
            for text in (_SOLVE if command.verb == "solve" else [command.text])
        ]
        steps += [(len(commands), text) for text in self._ending]
        progress = self._run([text for _, text in steps])
        self.has_run |= bool(progress)
        return steps[len(progress) - 1][0] if progress.endswith(b"+") else None

    def _run(self, texts: list[str]) -> bytes:
        """The process's progress. There is none where it cannot start, as in a frozen program."""
        progress = self._scratch / "progress"
        with writing(self._scratch):
            progress.write_bytes(b"")
            data = "".join(f"{text}\0" for text in texts).encode(errors="replace")
            (self._scratch / "commands").write_bytes(data)
        if not sys.executable or getattr(sys, "frozen", False):
            return b""
        paths = [str(Path(path).absolute()) for path in sys.path]
        try:
            subprocess.run(
                [sys.executable, "-I", "-S", trial_process.__file__, self._scratch, *paths],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError:
            return b""
        return progress.read_bytes()

    def explain(self, commands: list[Command], reached: int) -> str:
        """Name the line after which the model first crashes, which may lie before `reached`."""
        last = min(reached, len(commands) - 1)
        if reached == len(commands) or commands[reached].verb not in ("new", "edit", "more"):
            # This only uses the model, so the fault is in a line that built it.
            use = commands[reached : reached + 1]
            last = bisect_left(
                range(last), True, key=lambda n: self._crashes([*commands[: n + 1], *use])
            )
            use = use * (last < reached)
        else:
            use = []
        command, cure = commands[last], "Correct or remove it"
        if name := self._property_at_fault(commands[:last], command, use):
            cure = f"Look at `{name}`"
        return (
            f"{command.where}: OpenDSS crashes {'on' if last == reached else 'as a result of'} "
            f"this line: {command.text[:80]}{' ...' * (len(command.text) > 80)}. {cure}. The usual "
            "cause is a list that does not fit its count or comes before it, or an element that "
            "names something which does not exist."
        )

    def _crashes(self, commands: list[Command]) -> bool:
        return self.crash_in(commands) is not None

    def _property_at_fault(
        self, before: list[Command], command: Command, use: list[Command]
    ) -> str:
        """The first property of a command with which the model crashes, or ""."""
        params = split_params(command.text)[0]
        words = [
            f"{name}=" * bool(name) + write_value(value, quote, command.where)
            for name, value, quote in params
        ]

        def crashes(place: int) -> bool:
            shorter = Command(" ".join(words[: place + 1]), command.where, command.verb)
            return self._crashes([*before, shorter, *use])

        return params[bisect_left(range(len(params) - 1), True, key=crashes)].name
