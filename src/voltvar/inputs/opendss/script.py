"""Flatten an OpenDSS model into commands that only build the circuit.

No line reaches the engine as written. Each is parsed and written anew, with its object and its
properties named in full, so that the engine cannot read into it anything that was not checked.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError, suggest
from ...notes import Notes, listed
from .counts import Counts
from .files import ModelFiles
from .foreign import refuse_foreign
from .options import (
    ACTIONS,
    FILE_PROPERTIES,
    LIBRARY_MODELS,
    NAMED,
    PASSED,
    PLAIN_COMMANDS,
    READ,
    SCREENED,
    shape_mode,
)
from .syntax import (
    RENAMED,
    Keywords,
    Param,
    expand,
    split_params,
    statements,
    vocabulary,
    write_value,
)

MAX_STATEMENTS = 5_000_000
MAX_DEPTH = 50


@dataclass(frozen=True)
class Command:
    """One command for the engine, its place ("file, line N") and its lower-case name."""

    text: str
    where: str
    verb: str


@dataclass(frozen=True)
class Script:
    """A model's commands in order, what was changed or assumed, and every file that was read.

    `mode` is the last time-series mode that it sets: "daily", "yearly", "duty" or "". `based` names
    the buses that it gives a voltage base, or is None if it lists bases for all of them.
    `edits_from` is the place in `commands` at which those of the edits begin.
    """

    commands: list[Command]
    notes: Notes
    files: list[Path]
    mode: str = ""
    based: set[str] | None = None
    edits_from: int = 0


def read_script(
    master: Path, scratch: Path, *, encoding: str | None = None, edits: Sequence[Path] = ()
) -> Script:
    """Read a model, then the scripts that edit it, and all that they include.

    The commands may name data files in `scratch`.
    """
    master = Path(os.path.abspath(master))
    refuse_foreign(master)
    reader = _ScriptInterpreter(master, scratch, encoding)
    reader.include(master)
    if not reader.has_circuit:
        raise InputError(
            f"{master}: no circuit is defined. Name the master file, which has 'New Circuit'."
        )
    edits_from = len(reader.commands)
    reader.note_dropped(master)
    for path in edits:
        reader.include(Path(os.path.abspath(path)))
        reader.note_dropped(path)
    reader.counts.note_unfilled_curves()
    notes = Notes(dict.fromkeys(reader.notes))
    files = list(reader.files.read)
    return Script(reader.commands, notes, files, reader.mode, reader.based, edits_from)


class _ScriptInterpreter:
    """Follows a script as the engine would, keeping the state that later lines depend on."""

    def __init__(self, master: Path, scratch: Path, encoding: str | None) -> None:
        self.commands: list[Command] = []
        self.notes = Notes()
        self.dropped: Counter[str] = Counter()
        self.files = ModelFiles(master, scratch, encoding, self.notes)
        self.has_circuit = False
        self.mode = ""
        self.based: set[str] | None = set()
        self.counts = Counts(self.notes)
        self._words = vocabulary()
        self._folder = master.parent
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._class = self._name = self._where = ""
        self._newest: tuple[str, str] | None = None
        self._snapshot = True
        self._duplicates = False
        self._frequencies = {"50", "60"}
        self._count = 0

    def include(self, path: Path) -> None:
        real = os.path.realpath(path)
        if len(self._open) > MAX_DEPTH or real in map(os.path.realpath, self._open):
            chain = " > ".join(file.name for file in [*self._open, path])
            raise self._error(f"the files include each other ({chain}). Remove this line.")
        self._open.append(path)
        self._folder = path.parent
        for number, line in statements(self.files.text(path)):
            self._where = f"{path}, line {number}"
            self._count += 1
            if self._count > MAX_STATEMENTS:
                raise self._error(f"the model passes {MAX_STATEMENTS:,} commands. Reduce it.")
            self._statement("~ " + line[1:] if line[0] == "~" else line)
        self._open.pop()

    def note_dropped(self, path: Path) -> None:
        """Name what was left out since the last call, as being of this file."""
        if dropped := [name if n == 1 else f"{name} ({n})" for name, n in self.dropped.items()]:
            self.notes.change(
                "model",
                f"{path}: left out, as they do not build the circuit: "
                f"{listed(dropped, len(dropped))}.",
            )
        self.dropped.clear()

    def _statement(self, line: str) -> None:
        params, rest = split_params(line)
        if not params:
            return
        if "@" in line and (
            params[0].name or self._words.commands.resolve(params[0].value) != "var"
        ):
            params = [
                p._replace(value=expand(p.value, self._variables, self._where)) for p in params
            ]
        first, args = params[0], params[1:]
        kept = len(self.commands)
        if first.name:
            target, _, prop = first.name.rpartition(".")
            if target:
                self._select(expand(target, self._variables, self._where))
            self._edit("edit", [first._replace(name=prop), *args])
        elif verb := self._words.commands.resolve(first.value):
            self._command(verb, args)
        else:
            raise self._unknown(first.value, "an OpenDSS command", self._words.commands.names)
        rest = re.split("!|//", rest)[0].strip(" \t,")
        if rest and len(self.commands) > kept and self.commands[-1].where == self._where:
            self.notes.change(
                "model",
                f"{self._where}: OpenDSS stops at an empty value and ignores '{rest[:60]}'.",
            )

    def _command(self, verb: str, args: list[Param]) -> None:
        if verb in ("new", "edit", "batchedit", "select"):
            if not args:
                raise self._error(f"'{verb}' names no object. Add one, such as Line.L1.")
            self._select(args[0].value)
            if verb != "select":
                self._edit(verb, args[1:])
        elif verb in ("more", "m", "~"):
            # A name does not tell duplicates apart, but the engine is still on the newest one.
            current = self._duplicates and self._newest == (self._class, self._name)
            self._edit("more" if current else "edit", args)
        elif verb in ("redirect", "compile"):
            self._redirect(verb, args)
        elif verb in ("set", "solve"):
            self._set(args)
            if verb == "solve" and self._snapshot:
                self._emit("solve")
            elif verb == "solve":
                self.dropped["solve in another mode than snapshot"] += 1
        elif verb in ("clear", "clearall"):
            self._emit("clear")
            self._class, self._snapshot, self.has_circuit = "", True, False
            self.mode, self.based, self.counts = "", set(), Counts(self.notes)
        elif verb == "var":
            for name, value, _ in args:
                own = {name.lower(): self._variables.get(name.lower(), name)}
                known = self._variables if re.fullmatch(r"@\S+", value) else own
                self._variables[name.lower()] = expand(value, known, self._where)
        elif verb == "cd" and args:
            self._change_folder(args[0].value)
        elif verb in ("buscoords", "latlongcoords") and args:
            self._coordinates(verb, args)
        elif verb == "estimate":
            # The other half of this command exports a report.
            self._emit("allocateloads")
        elif verb in PLAIN_COMMANDS:
            if verb in ("enable", "disable", "open", "close") and args and "." in args[0].value:
                self._select(args[0].value)
            elif verb == "setkvbase" and args and self.based is not None:
                self.based.add(args[0].value.lower())
            self._emit(verb, *map(self._write, args))
        else:
            self.dropped[verb] += 1

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._class, target)
        if kind != "circuit" and kind not in self._words.classes:
            raise self._unknown(kind or target, "an OpenDSS class", list(self._words.classes))
        self._class, self._name = kind, name

    def _edit(self, verb: str, args: list[Param]) -> None:
        if not self._class:
            raise self._error("there is no object to continue. Put a 'New' line before this one.")
        target = write_value(f"{self._class}.{self._name}", "", self._where)
        if self._class == "circuit":
            # The properties of a new circuit, and the lines that continue it, go to its source.
            self._class, self._name = "vsource", "source"
            self.has_circuit |= verb == "new"
        words = []
        properties = self._words.classes[self._class]
        if verb == "new":
            self.counts.define(self._class, self._name)
        params = self._named(args, properties, f"a property of {self._class}")
        if self._class == "xycurve":
            params = (p for x in params for p in self.counts.for_curve(self._name, x, self._where))
        for param in params:
            self.counts.check(self._class, self._name, param, self._where, verb == "batchedit")
            if param.name in FILE_PROPERTIES:
                words.append(f"{param.name}={self._data_file(param.name, param.value)}")
            elif param.name not in SCREENED or self._is_allowed(param.name, param.value):
                words.append(self._write(param))
        if words or verb == "new":
            self._emit(verb, *([] if verb == "more" else [target]), *words)
            if verb in ("new", "more"):
                self._newest = (self._class, self._name)

    def _named(self, args: list[Param], names: Keywords, kind: str) -> Iterator[Param]:
        """Name each parameter in full. One without a name is the one after its predecessor."""
        position = -1
        for name, value, quote in args:
            position = names.index.get(name.lower(), -1) if name else position + 1
            if not 0 <= position < len(names.names):
                raise self._unknown(name or value, kind, names.names)
            yield Param(names.names[position], value, quote)

    def _is_allowed(self, name: str, value: str) -> bool:
        if (name == "model" and value.strip() == LIBRARY_MODELS.get(self._class)) or (
            name == "usermodel" and self._class == "capcontrol" and value.lower() != "none"
        ):
            raise self._error(
                f"{self._class}.{self._name} needs a user-written library ({name}={value}), and a "
                "feeder file may not load one. Use a built-in model."
            )
        builds = self._class not in ACTIONS or value[:1].lower() in ACTIONS[self._class]
        if name == "model" or (name == "action" and builds):
            return True
        self.dropped[f"{self._class} {name}"] += 1
        return False

    def _set(self, args: list[Param]) -> None:
        for param in self._named(args, self._words.options, "an OpenDSS option"):
            name, value = param.name, param.value.strip().lower()
            self.counts.check("", "", param, self._where)
            if name == "mode":
                self._snapshot = value.startswith("s")
            if name in ("mode", "loadshapeclass"):
                self.mode = shape_mode(value) or self.mode
            elif name == "voltagebases":
                self.based = None
            elif name == "allowduplicates":
                self._duplicates = value.startswith(("y", "t"))
            elif name in ("basefrequency", "defaultbasefrequency"):
                self._frequencies.add(value.partition(".")[0])

            if name == "datapath":
                self._change_folder(param.value)
            elif name in ("object", "element"):
                self._select(param.value)
            elif name in ("class", "type"):
                self._select(f"{value}.")
            elif name in PASSED or (
                # Any other frequency is a harmonic study.
                name == "frequency" and value.partition(".")[0] in self._frequencies
            ):
                self._emit("set", self._write(param))
            elif name in NAMED and not (name == "mode" and (self._snapshot or shape_mode(value))):
                self.notes.change(
                    "model", f"{self._where}: `Set {name}` is not followed: {NAMED[name]}."
                )
            elif name not in READ:
                self.dropped[f"set {name}"] += 1

    def _redirect(self, verb: str, args: list[Param]) -> None:
        if not args:
            raise self._error(f"'{verb}' names no file. Add its name.")
        folder, path = self._folder, self._find(args)
        self.include(path)
        self._folder = path.parent if verb == "compile" else folder

    def _find(self, args: list[Param]) -> Path:
        """Find a command's file, also where a name with spaces has no quotes around it."""
        found = self.files.find(" ".join(arg.value for arg in args), self._folders(), self._where)
        return found or self.files.require(args[0].value, self._folders(), self._where)

    def _coordinates(self, verb: str, args: list[Param]) -> None:
        try:
            readable = self.files.for_engine(self._find(args), binary=False)
            self._emit(verb, write_value(readable, '"', self._where))
        except InputError as error:
            self.notes.change("model", f"{error} The buses go without these coordinates.")

    def _change_folder(self, name: str) -> None:
        if found := self.files.find(name, self._folders(), self._where, folder=True):
            self._folder = found
        else:
            self.notes.change(
                "model", f"{self._where}: no folder '{name}', so {self._folder} is used."
            )

    def _folders(self) -> list[Path]:
        return [self._folder, self._open[-1].parent]

    def _data_file(self, kind: str, name: str) -> str:
        path = self.files.require(name, self._folders(), self._where)
        readable = self.files.for_engine(path, binary=kind[0] in "sd")
        return write_value(readable, '"', self._where)

    def _array_file(self, kind: str, name: str, whole: bool) -> str:
        if kind == "file" and whole and self._class == "loadshape":
            path = self.files.require(name, self._folders(), self._where)
            if binary := self.files.as_doubles(path):
                return "dblfile=" + write_value(binary, '"', self._where)
        return f"{kind}={self._data_file(kind, name)}"

    def _write(self, param: Param) -> str:
        name, value, quote = param
        if "=" in value and (inner := split_params(value)[0]) and inner[0].name:
            kind = inner[0].name.lower()
            if kind == "file" or "sngfile".startswith(kind) or "dblfile".startswith(kind):
                # An unquoted path with spaces runs to its extension.
                spaced = re.match(r"[^=]*=\s*([^,=]*?\.\w+)(?=[\s,]|$)", value)
                if spaced and not inner[0].quote and " " in spaced[1]:
                    rest = split_params(value[spaced.end() :].lstrip(" \t,"))[0]
                    inner = [Param(kind, spaced[1]), *rest]
                options = [self._write(option) for option in inner[1:]]
                value = " ".join([self._array_file(kind, inner[0].value, not options), *options])
        if name and not name.replace("%", "").replace("-", "").replace("_", "").isalnum():
            name = write_value(name, "", self._where)
        value = write_value(value, quote, self._where)
        return f"{name}={value}" if name else value

    def _emit(self, verb: str, *words: str) -> None:
        self._newest = None
        self.commands.append(Command(" ".join([verb, *words]), self._where, verb))

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._where}: {problem}")

    def _unknown(self, word: str, kind: str, known: list[str]) -> InputError:
        if new := RENAMED.get(word.lower()):
            return self._error(f"'{word}' is a name from an older OpenDSS. Write '{new}' for it.")
        cure = suggest(word[:60], known) or " Correct it, or put '!' before a comment."
        return self._error(f"'{word[:60]}' is not {kind}.{cure}")
