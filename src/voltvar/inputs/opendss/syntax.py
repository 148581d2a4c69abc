"""The OpenDSS command language: parameters, variables and the engine's own vocabulary."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

from ...errors import InputError
from .context import DSSException, new_context

_CLOSERS = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
_QUOTED = r""""[^"]*"?|'[^']*'?|\[[^\]]*\]?|\([^)]*\)?|\{[^}]*\}?"""
_BARE = r"[^ \t,=!/]*+(?:/(?!/)[^ \t,=!/]*+)*+"
# As in OpenDSS, the comma after a quoted value counts as its end only if it follows at once.
_PARAM = re.compile(
    rf"[ \t]*({_QUOTED}|{_BARE})[ \t]*(?:(=)[ \t]*(?:({_QUOTED})|({_BARE})[ \t]*)[,=]?|,)?"
)
_NEEDS_QUOTES = re.compile(r"""[\s,=!]|//|^["'\[({]""")
_VARIABLE = re.compile(r"""(?<![^\s,=|"'\[({])@[^\s,=|.^"'\])}]+""")
_MAX_VALUE_CHARS = 10_000_000
# Properties and classes that older models use, and that the engine no longer knows.
RENAMED = {
    "kvarlimit": "kvarMax",
    "kvarlimitneg": "kvarMaxAbs",
    "pctpmpp": "%Pmpp",
    "pvsystem2": "PVSystem",
    "storage2": "Storage",
    "invcontrol2": "InvControl",
    "storagecontroller2": "StorageController",
}


class Param(NamedTuple):
    """One parameter. `name` is "" if it is positional, and `quote` is "" if the value is bare."""

    name: str
    value: str
    quote: str = ""


def split_params(line: str) -> tuple[list[Param], str]:
    """Return the parameters that OpenDSS reads, and the rest after a comment or an empty value."""
    params: list[Param] = []
    for match in _PARAM.finditer(line):
        first, equals, quoted, bare = match.groups()
        name, value = (first, quoted or bare) if equals else ("", first)
        quote = value[:1] if value[:1] in _CLOSERS else ""
        if quote:
            value = value[1:].removesuffix(_CLOSERS[quote])
        if not value:
            return params, line[match.end() :] if name or quote else line[match.start() :]
        params.append(Param(name, value, quote))
    return params, ""


def write_value(value: str, quote: str, where: str) -> str:
    """Spell a value so that the engine reads it back as exactly one value."""
    if not quote and not _NEEDS_QUOTES.search(value):
        return value
    for opener in quote + "".join(_CLOSERS):
        if _CLOSERS[opener] not in value:
            return opener + value + _CLOSERS[opener]
    raise InputError(f"{where}: OpenDSS cannot quote {value[:60]}. Remove its quotes or brackets.")


def expand(text: str, variables: dict[str, str], where: str) -> str:
    """Replace the variables in a value. The engine never learns them, so it cannot do so again."""
    size = len(text)

    def replace(match: re.Match[str]) -> str:
        nonlocal size
        value = variables.get(match[0].lower(), match[0])
        size += len(value)
        if size > _MAX_VALUE_CHARS:
            raise InputError(f"{where}: {match[0]} grows without end. Give it a plain value.")
        return value

    for _ in range(20):
        text, before = _VARIABLE.sub(replace, text), text
        if text == before:
            return text
    raise InputError(f"{where}: a variable is defined by itself. Give it a plain value.")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are not blank or comments."""
    in_block = False
    for number, line in enumerate(text.replace("\u00a0", " ").split("\n"), 1):
        line = line.strip()
        # OpenDSS skips whole lines, including whatever follows the end of the block.
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


class Keywords:
    """Names in the engine's order. An abbreviation means the first name that starts with it."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        # Later entries win: so the earliest name does, and a whole name over an abbreviation.
        backward = list(enumerate(self.names))[::-1]
        self.index = {name[:end]: at for at, name in backward for end in range(1, len(name))}
        self.index |= {name: at for at, name in backward}

    def resolve(self, word: str) -> str | None:
        position = self.index.get(word.lower())
        return None if position is None else self.names[position]


class Vocabulary(NamedTuple):
    """The engine's commands, `Set` options, and properties by lower-case class name."""

    commands: Keywords
    options: Keywords
    classes: dict[str, Keywords]


@cache
def vocabulary() -> Vocabulary:
    """Ask the engine, so that abbreviations and positions mean here what they do there."""
    owner = Keywords([])
    engine = new_context(owner)
    executive = engine.Executive
    engine.Text.Command = "New Circuit.x"
    return Vocabulary(
        Keywords(executive.Command(i + 1) for i in range(executive.NumCommands)),
        Keywords(executive.Option(i + 1) for i in range(executive.NumOptions)),
        {name.lower(): _properties(engine, name) for name in engine.Classes},
    )


def _properties(engine: Any, class_name: str) -> Keywords:
    # Properties can only be listed on an object. It exists even if it protests at being empty.
    with contextlib.suppress(DSSException):
        engine.Text.Command = f"New {class_name}.x"
    engine.SetActiveClass(class_name)
    engine.ActiveClass.Name = "x"
    return Keywords(engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)
