"""Letting one function serve both a Python object and the record of a compiled fleet.

An inverter process holds its settings and memory in dataclasses. A fleet holds them in arrays of
records with the same fields. Compiled code cannot look up a method, so a record names its law or
its source of energy by a number, `kind`.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import fields, make_dataclass
from typing import Any


def merged(base: type, parts: Iterable[type]) -> Any:
    """A subclass of the dataclass `base` with the further fields of all its subclasses `parts`."""
    further = {f.name: f for part in parts for f in fields(part)[len(fields(base)) :]}
    added = [(name, field.type, copy(field)) for name, field in further.items()]
    return make_dataclass(f"Any{base.__name__}", added, bases=(base,), slots=True)


def by_kind(functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """One function of a record and further arguments, which calls `functions[record.kind]`."""
    *earlier, last = functions
    if not earlier:
        return last
    others, kind = by_kind(earlier), len(earlier)

    def chosen(record: Any, *arguments: Any) -> Any:
        return last(record, *arguments) if record.kind == kind else others(record, *arguments)

    return chosen
