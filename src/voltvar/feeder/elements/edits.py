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
# Lines and transformers copy the values of these, and do not follow a later change.
_TEMPLATES = ("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode")
# Once solved, a line of a geometry or a spacing follows these only when it is restated.
_OF_LENGTH = {"length", "units"}
_OF_CONDUCTORS = {"rho", "earthmodel", "spacing", "wires", "cncables", "tscables"}
_RESTATING = {"geometry", "linecode", "switch", "rmatrix", "xmatrix", "r1", "x1", "r0", "x0"}
_LONG_NUMBER = re.compile(r"(\.0*\d{6})\d{6,}")


def restated_impedance(engine: Engine) -> str:
    """The properties that make the active line follow a new length, if it needs any."""
    keys: tuple[str, ...] = ()
    if engine.read("geometry"):
        keys = "geometry", "normamps", "emergamps", "units"
    elif engine.read("spacing"):
        keys = "rmatrix", "xmatrix", "cmatrix", "units"
    values = (_LONG_NUMBER.sub(r"\1", engine.read(key).strip("[] ")) for key in keys)
    pairs = zip(keys, values, strict=True)
    return " ".join(f"{key}={write_value(value, '', 'feeder.edits')}" for key, value in pairs)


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
        self._fresh: set[tuple[str, str]] = set()  # defined or restated since the last solve

    def check(self, command: Command) -> None:
        """Call it with each command of the edits, before the engine runs that."""
        kind, name = _target(command)
        if command.verb == "clear" or (command.verb, kind) == ("new", "circuit"):
            raise InputError(
                f"{command.where}: this would discard the feeder, which a script of feeder.edits "
                "may only change. Remove the line, or name this file as feeder.path."
            )
        if command.verb in ("solve", "calcvoltagebases"):
            self._fresh.clear()
        if command.verb == "new" and (kind not in _TEMPLATES or name not in self._known(kind)):
            self._names.get(kind, set()).add(name)
            self._fresh.add((kind, name))
        elif command.verb == "new":
            self._refuse_ignored(command, kind, [name])
        if command.verb not in _NAMING_AN_OBJECT or kind == "circuit":
            return
        if not name or kind not in vocabulary().classes:
            raise InputError(
                f"{command.where}: '{command.verb}' needs an object with its class, such as "
                "Line.L1. Correct the line."
            )
        known, named = self._known(kind), [name]
        if command.verb == "batchedit":
            if not (named := _matches(name, known)):
                raise InputError(
                    f"{command.where}: no {kind} of the feeder matches '{name}'. Correct the "
                    "pattern, or remove the line."
                )
        elif name not in known and (name != "*" or command.verb not in ("enable", "disable")):
            cure = suggest(name, sorted(known)) or " Correct the name, or remove the line."
            raise InputError(f"{command.where}: the feeder has no {kind} '{name}'.{cure}")
        if command.verb in ("edit", "batchedit"):
            self._refuse_ignored(command, kind, named)

    def _known(self, kind: str) -> set[str]:
        if kind not in self._names:
            self._engine.circuit.SetActiveClass(kind)
            members = self._engine.dss.ActiveClass
            self._names[kind] = {x.lower() for x in members.AllNames} if members.Count else set()
        return self._names[kind]

    def _refuse_ignored(self, command: Command, kind: str, names: list[str]) -> None:
        """Refuse a change of these objects that would never reach the power flow."""
        old = [name for name in names if (kind, name) not in self._fresh]
        if old and kind in _TEMPLATES:
            raise InputError(
                f"{command.where}: OpenDSS does not pass a change of {kind} '{old[0]}' on to what "
                f"is already made of it. Define a new {kind} under another name and give that to "
                "them, or edit them directly."
            )
        keys = {param.name for param in split_params(command.text)[0]}
        if kind == "line" and keys & _RESTATING:
            self._fresh.update((kind, name) for name in names)
        elif kind == "line" and (ignored := sorted(keys & (_OF_LENGTH | _OF_CONDUCTORS))):
            for name in old:
                self._engine.select(f"line.{name}")
                if not (restated := restated_impedance(self._engine)):
                    continue
                cure = f"Put this before that command: Edit Line.{name} {restated}"
                if keys & _OF_CONDUCTORS and not self._engine.read("geometry"):
                    cure = "Define a LineGeometry, and give the line that."
                raise InputError(
                    f"{command.where}: line '{name}' is given by a geometry or a spacing, so "
                    f"OpenDSS would keep its impedance in spite of {listed(ignored)}. {cure}"
                )


def _matches(pattern: str, names: set[str]) -> list[str]:
    """OpenDSS has a dialect of its own, so any but a plain pattern is taken to match all."""
    plain = re.fullmatch(r"\^?(\.\*)?[\w.-]*(\.\*)?\$?", pattern)
    return sorted(name for name in names if not plain or re.search(pattern, name))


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
