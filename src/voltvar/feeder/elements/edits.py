"""The scripts of `feeder.edits`, which change a model after its master file has built it."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, suggest
from ...inputs.opendss.script import Command
from ...inputs.opendss.syntax import split_params, statements, vocabulary, write_value
from ...inputs.text import decode, read_bytes
from ...notes import Notes, listed
from ...scenario import Scenario
from ..engine import Engine

_NAMING_AN_OBJECT = ("edit", "batchedit", "enable", "disable", "open", "close")
_NAMING_A_FILE = ("redirect", "compile", "cd", "buscoords", "latlongcoords")


def _target(command: Command) -> tuple[str, str]:
    """The class and the name of a command's object, in lower case."""
    params = split_params(command.text)[0]
    kind, _, name = (params[1].value.lower() if len(params) > 1 else "").partition(".")
    return kind, name


class EditChecker:
    """Refuses the edits that OpenDSS would pass over in silence, and those that start anew."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._names: dict[str, set[str]] = {}

    def check(self, command: Command) -> None:
        """Call it with each command of the edits, before the engine runs that."""
        kind, name = _target(command)
        if command.verb == "clear" or (command.verb, kind) == ("new", "circuit"):
            raise InputError(
                f"{command.where}: this would discard the feeder, which a script of feeder.edits "
                "may only change. Remove the line, or name this file as feeder.path."
            )
        if command.verb == "new" and kind in self._names:
            self._names[kind].add(name)
        if command.verb not in _NAMING_AN_OBJECT or kind == "circuit":
            return
        if not name or kind not in vocabulary().classes:
            raise InputError(
                f"{command.where}: '{command.verb}' needs an object with its class, such as "
                "Line.L1. Correct the line."
            )
        if kind not in self._names:
            self._engine.circuit.SetActiveClass(kind)
            members = self._engine.dss.ActiveClass
            self._names[kind] = {x.lower() for x in members.AllNames} if members.Count else set()
        known = self._names[kind]
        if command.verb == "batchedit":
            if not _may_match(name, known):
                raise InputError(
                    f"{command.where}: no {kind} of the feeder matches '{name}'. Correct the "
                    "pattern, or remove the line."
                )
        elif name not in known and (name != "*" or command.verb not in ("enable", "disable")):
            cure = suggest(name, sorted(known)) or " Correct the name, or remove the line."
            raise InputError(f"{command.where}: the feeder has no {kind} '{name}'.{cure}")


def _may_match(pattern: str, names: set[str]) -> bool:
    """OpenDSS has a dialect of its own, so only a plain pattern is judged."""
    if not re.fullmatch(r"\^?(\.\*)?[\w.-]*(\.\*)?\$?", pattern):
        return True
    return any(re.search(pattern, name) for name in names)


def note_taps_that_move(
    engine: Engine, edits: Sequence[Command], scenario: Scenario, notes: Notes
) -> None:
    """Note each tap that the edits set, and that will not stay there."""
    edited = [
        name
        for command in edits
        for kind, name in [_target(command)]
        if (command.verb, kind) == ("edit", "transformer")
        and any(param.name in ("tap", "taps") for param in split_params(command.text)[0])
    ]
    stated = {name.lower() for name in scenario.feeder.taps}
    if overruled := [name for name in edited if name in stated]:
        notes.change(
            "model", f"feeder.taps overrules the tap that feeder.edits gives {listed(overruled)}."
        )
    if scenario.feeder.controls == "held" and engine.option("controlmode") == "off":
        return
    regulated = {engine.read("transformer").lower() for _ in engine.each("regcontrol")} - stated
    if moving := [name for name in edited if name in regulated]:
        notes.change(
            "model",
            f"feeder.edits sets the tap of {listed(moving)}, but a RegControl moves it from there. "
            "To fix it, disable that control in the same script.",
        )


def edits_script(scenario: Scenario) -> str:
    """All of `feeder.edits` as one script, comments included.

    A script that may name other files is redirected to, as its paths lead from its own folder.
    """
    parts = []
    for path in map(Path, scenario.feeder.edits):
        text = decode(read_bytes(path), path, scenario.files.encoding)[0]
        if "/*" in text or any(_may_name_a_file(line) for _, line in statements(text)):
            text = "Redirect " + write_value(str(path), '"', str(path))
        parts.append(text.rstrip() + "\n")
    return "\n".join(parts)


def _may_name_a_file(line: str) -> bool:
    verb = vocabulary().commands.resolve(line.split()[0])
    return verb in _NAMING_A_FILE or bool(re.search(r"(file|datapath)\s*=", line, re.IGNORECASE))
