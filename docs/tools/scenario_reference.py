"""Makes docs/scenario.md from the descriptions of the scenario's own fields.

Run it after changing a key: python docs/tools/scenario_reference.py
"""

import datetime
import inspect
import json
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from voltvar.clock import format_clock, parse_clock, parse_duration
from voltvar.scenario.root import Scenario

PAGE = Path(__file__).parents[1] / "scenario.md"
_OPENING = """\
<!-- Made by docs/tools/scenario_reference.py. Edit the keys in src/voltvar/scenario/. -->

# Scenario reference

A scenario is a TOML file that holds every setting of a study. Only the feeder is required:

```toml
[feeder]
case = "lv42"
```

- A path is relative to the scenario file.
- A duration is written `"100ms"`, `"90s"`, `"1h30min"` or `"2d"`, or as a number of seconds.
- A time is written `"11:30"`. It counts from midnight of the study's first day, so `"35:30"` is on
  the second day.
- Any key can be changed for one command, as in `--set design.epsilon=0.1`.
- The defaults below apply to a key that is left out. A built-in case sets some keys for you, and
  `voltvar init` writes better choices for some others.
"""
_KINDS = {
    bool: "`true` or `false`",
    int: "a whole number",
    float: "a number",
    str: "text",
    datetime.date: "a date",
    list: "a list",
    tuple: "a list",
    dict: "a table",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_UNITS_S = {"d": 86400, "h": 3600, "min": 60, "s": 1}


def _choices(kind: Any, rules: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each type that a key takes, with the validators and bounds that apply to it."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        inner = [r for part in parts[1:] for r in getattr(part, "metadata", [part])]
        yield from _choices(parts[0], (*inner, *rules))
    elif origin in (typing.Union, types.UnionType):
        for part in parts:
            yield from _choices(part, rules)
    elif kind is not type(None):
        yield kind, rules


def _parsers(rules: tuple[Any, ...]) -> list[Any]:
    return [getattr(rule, "func", None) for rule in rules]


def _takes(kind: Any, rules: tuple[Any, ...]) -> str:
    if typing.get_origin(kind) is Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in typing.get_args(kind))
    if parse_duration in _parsers(rules):
        return "a duration"
    if parse_clock in _parsers(rules):
        return "a time"
    words = _KINDS.get(typing.get_origin(kind) or kind, "a value")
    bounds = {name: getattr(r, name) for name in _BOUNDS for r in rules if hasattr(r, name)}
    if bounds.keys() == {"ge", "le"}:
        return f"{words} from {bounds['ge']:,g} to {bounds['le']:,.10g}"
    limits = " and ".join(f"{_BOUNDS[name]} {value:,g}" for name, value in bounds.items())
    return f"{words}, {limits}" if limits else words


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in _UNITS_S.items() if seconds % size == 0), None)
    return f"{seconds / _UNITS_S[unit]:g}{unit}" if unit else f"{1000 * seconds:g}ms"


def _default(field: FieldInfo, rules: tuple[Any, ...]) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None:
        return "not set"
    if value in ("", [], (), {}):
        return "empty"
    if parse_duration in _parsers(rules) and value:
        value = _duration(value)
    elif parse_clock in _parsers(rules):
        value = format_clock(value).removesuffix(":00")
    return f"`{json.dumps(value, default=str)}`"


def _table_in(field: FieldInfo) -> tuple[type[BaseModel], str] | None:
    """The model of a key that is a table, and how its heading is written."""
    for kind, _ in _choices(field.annotation):
        form = {list: "[[{}]]", dict: "[{}.NAME]"}.get(typing.get_origin(kind), "[{}]")
        for inner in (kind, *typing.get_args(kind)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                return inner, form
    return None


def _lines(model: type[BaseModel], shown: dict[type, str], prefix: str = "") -> Iterator[str]:
    """`shown` has the heading under which each kind of table was first described."""
    yield "| Key | Takes | Default | Meaning |\n|---|---|---|---|"
    tables = {name: _table_in(field) for name, field in model.model_fields.items()}
    for name, field in model.model_fields.items():
        if not tables[name]:
            choices = list(_choices(field.annotation, tuple(field.metadata)))
            takes = ", or ".join(dict.fromkeys(_takes(*choice) for choice in choices))
            meaning = " ".join((field.description or "").split()).replace("|", "\\|")
            yield f"| `{name}` | {takes} | {_default(field, choices[0][1])} | {meaning} |"
    for name, table in tables.items():
        if table:
            kind, form = table
            heading = f"`{form.format(prefix + name)}`"
            yield f"\n## {heading}\n"
            if shown.setdefault(kind, heading) != heading:
                yield f"It has the same keys as {shown[kind]}."
                continue
            if about := kind.__doc__ or model.model_fields[name].description:
                yield inspect.cleandoc(about) + "\n"
            yield from _lines(kind, shown, f"{prefix}{name}.")


def render() -> str:
    return "\n".join([_OPENING, *_lines(Scenario, {})]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
