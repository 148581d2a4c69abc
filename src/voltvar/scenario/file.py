"""Reading and writing scenario files, with all of a file's problems reported together."""

import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import tomli_w
from pydantic import BaseModel, ValidationError

from .. import configs
from ..errors import InputError, suggest
from .conflicts import find_conflicts
from .overrides import Overrides, merge, read_settings
from .profiles import PROFILE_WORDS
from .root import FORMAT, Scenario
from .section import PathKind, as_list

CASES = Path(configs.__file__).parent
_PATH_KEYS = [
    (section, name, kind)
    for section, table in Scenario.model_fields.items()
    for name, field in getattr(table.annotation, "model_fields", {}).items()
    for kind in field.metadata
    if isinstance(kind, PathKind)
]


def load_scenario(path: str | Path, overrides: Overrides = ()) -> Scenario:
    """Read a scenario file. `overrides` is a list of "key=value" or a {"key": value} mapping."""
    scenario, problems = load_leniently(Path(path), overrides)
    if scenario is None or problems:
        raise InputError(*problems)
    return scenario


def load_leniently(path: Path, overrides: Overrides) -> tuple[Scenario | None, list[str]]:
    """The scenario with its bad keys left out, so that `check` can go on to find the rest."""
    return validate(read_settings(path, overrides), path)


def validate(settings: Mapping[str, Any], path: Path) -> tuple[Scenario | None, list[str]]:
    data = merge(_case_defaults(settings), settings)
    data.pop("versions", None)  # a result folder's scenario carries them for the record
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"{path}: format {data['format']} is from a later voltvar. Upgrade.")
    _resolve_paths(data, path.resolve().parent)
    problems: list[str] = []
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        problems = list(dict.fromkeys(f"{path}: {_describe(e)}" for e in error.errors()))
        for detail in error.errors():
            _drop(data, detail["loc"])
        try:
            scenario = Scenario.model_validate(data)
        except ValidationError:
            return None, problems
    scenario._source = path
    conflicts = [scenario.problem(key, text) for key, text in find_conflicts(scenario)]
    return None if conflicts else scenario, problems + conflicts


def to_toml(scenario: Scenario, versions: Mapping[str, str]) -> str:
    return tomli_w.dumps({**scenario.model_dump(exclude_none=True), "versions": dict(versions)})


def input_paths(scenario: Scenario) -> list[Path]:
    """The files and folders that the scenario names, control laws and forecast models included."""
    data = scenario.model_dump()
    values = [
        (str(value), kind)
        for section, name, kind in _PATH_KEYS
        for value in cast(list[object], as_list(data[section][name]))
    ]
    paths = [Path(v.rpartition(":")[0] if kind is PathKind.PLUGIN else v) for v, kind in values]
    return [path for path in paths if path.is_absolute()]


def _case_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    feeder, ders = settings.get("feeder"), settings.get("ders")
    case = feeder.get("case") if isinstance(feeder, dict) else None
    if case not in ("lv42", "ieee123"):
        return {}
    defaults = tomllib.loads((CASES / case / "case.toml").read_text(encoding="utf-8"))
    defaults["name"] = case
    if isinstance(ders, dict) and "table" in ders:
        del defaults["ders"]  # a table replaces the case's own DERs
    elif isinstance(ders, dict) and "penetration" in ders:
        del defaults["ders"]["sizes_kva"]
    return defaults


def _resolve_paths(data: dict[str, Any], folder: Path) -> None:
    def absolute(text: str) -> str:
        return str((folder / Path(text.replace("\\", "/")).expanduser()).resolve())

    for section, name, kind in _PATH_KEYS:
        value = data[section].get(name) if isinstance(data.get(section), dict) else None
        if kind is PathKind.FILE and isinstance(value, list | tuple):
            data[section][name] = [
                absolute(str(x)) if isinstance(x, str | Path) and "\0" not in str(x) else x
                for x in value
            ]
        if not isinstance(value, str) or "\0" in value:
            continue
        if kind is PathKind.PLUGIN:
            file, _, attribute = value.rpartition(":")
            if file.endswith(".py"):
                data[section][name] = f"{absolute(file)}:{attribute}"
        elif kind is PathKind.PROFILE and re.fullmatch(r"\d+\.?\d*", value):
            data[section][name] = float(value)
        elif kind is PathKind.FILE or value not in PROFILE_WORDS:
            data[section][name] = absolute(value)


def _describe(detail: Any) -> str:
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in detail["loc"])
    if detail["type"] == "extra_forbidden":
        wanted = re.sub(r"\.\d+", "", re.sub(r"^devices\.[^.]+", "devices", key))
        keys = list(known_keys())
        same_name = [k for k in keys if k.rpartition(".")[2] == str(detail["loc"][-1]).lower()]
        hint = suggest(wanted, same_name) or suggest(wanted, keys)
        hint = hint or (f" Did you mean '{same_name[0]}'?" if same_name else "")
        return f"{key}: no such key.{hint or ' docs/scenario.md lists the keys.'}"
    if detail["type"] == "missing":
        return f"{key}: this key is required. Add it."
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if detail["type"] == "model_type":
        message = f"it should be a table, with its keys under [{key}]"
    return f"{key}: cannot use {detail['input']!r}: {message}."


def known_keys(model: type[BaseModel] = Scenario, prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from known_keys(kind, f"{prefix}{name}.")


def _drop(data: Any, location: tuple[int | str, ...]) -> None:
    """Remove the innermost named key on the way to an error."""
    holder, key = None, None
    for part in location:
        if isinstance(data, dict) and part in data:
            holder, key, data = data, part, data[part]
        elif isinstance(data, list) and isinstance(part, int):
            data = data[part]
        else:
            break
    if holder is not None:
        del holder[key]
