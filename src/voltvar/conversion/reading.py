"""A pandapower network from its JSON file, or from SimBench.

The file names Python classes, which pandapower's own reader imports and calls. Here it is only
data: its tables are built from their cells, and every other object is left out.
"""

import importlib
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, suggest
from ..inputs.limits import require_within
from ..inputs.text import decode, read_bytes
from ..notes import Notes, listed
from ..scenario import MAX_NODES

Net = Any  # a pandapowerNet

MAX_FILE_MIB = 256
_MAX_INDEX = 20_000_000  # pandapower makes arrays as long as the highest index
_SCALARS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")
_OBJECT_TABLES = ("controller", "characteristic", "protection")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NUMBER_TYPES = ("float", "int", "uint", "bool")


def library(name: str, subject: object) -> Any:
    """An optional package, or an InputError that says how to install it."""
    try:
        with quietly():
            return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{subject}: reading it needs {name} ({error}). Install it with "
            '`pip install "voltvar[import]"`.'
        ) from None


@contextmanager
def quietly() -> Iterator[None]:
    """Without the libraries' advice to their own programmers."""
    earlier = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(earlier)


def read_simbench(code: str) -> Net:
    """The SimBench grid with this code, such as "1-LV-rural1--0-sw", and its profiles."""
    simbench = library("simbench", f"SimBench grid {code[:60]!r}")
    with quietly():
        codes = {known.lower(): known for known in simbench.collect_all_simbench_codes()}
        if (known := codes.get(code.strip().lower())) is None:
            cure = suggest(code[:60], codes.values()) or " One is '1-LV-rural1--0-sw'."
            raise InputError(f"--simbench: there is no SimBench grid {code[:60]!r}.{cure}")
        if "complete_data" in known or "HVMVLV" in known:
            raise InputError(
                f"--simbench: {known} has over the limit of {MAX_NODES:,} nodes. Choose one grid, "
                "such as '1-MV-rural--0-sw'."
            )
        return simbench.get_simbench_net(known)


def read_pandapower(path: Path, notes: Notes) -> Net:
    """The network that `pandapower.to_json` saved. `notes` takes the objects that are left out."""
    pandapower = library("pandapower", path)
    entries = _entries(path)
    with quietly():
        net = pandapower.create_empty_network(add_stdtypes=False)
        del net["format_version"]  # a file without one is converted by its version
        for key, entry in entries.items():
            try:
                _take(net, key, entry, notes)
            except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
                raise InputError(
                    f"{path}: its entry {key[:60]!r} is damaged ({str(error)[:100]}). Save the "
                    "network again with `pandapower.to_json`."
                ) from None
        _check_sizes(net, path)
        _check_buses(net, path)
        try:
            pandapower.convert_format(net, drop_invalid_geodata=True)
        except Exception as error:
            raise InputError(
                f"{path}: pandapower {pandapower.__version__} cannot read it: {str(error)[:200]} "
                "Open it in the version that wrote it, or a later one, and save it again."
            ) from None
    return net


def _entries(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    require_within(path, len(data) / 2**20, MAX_FILE_MIB, "MiB")
    try:
        found = json.loads(decode(data, path)[0])
        found = found.get("_object", found)
        found = json.loads(found) if isinstance(found, str) else found  # before pandapower 2.1
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not whole JSON ({error.msg}). Save the network "
            "again with `pandapower.to_json`."
        ) from None
    except (RecursionError, ValueError, AttributeError):
        found = None
    if not isinstance(found, dict) or not _is_table(found.get("bus")):
        raise InputError(f"{path}: it has no table of buses. Save it with `pandapower.to_json`.")
    return found


def _is_table(entry: object) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _take(net: Net, key: str, entry: Any, notes: Notes) -> None:
    if key in _SCALARS:
        net[key] = _plain(entry)
    elif key == "profiles" and isinstance(entry, dict):
        net[key] = {name: _table(table) for name, table in entry.items() if _is_table(table)}
    elif key in _OBJECT_TABLES and _is_table(entry):
        cells = _table(entry, plain=False).get("object", [])
        if kinds := [ascii(str(c.get("_class"))[:40]) for c in cells if isinstance(c, dict)]:
            notes.change(
                "model",
                f"The {len(kinds)} object(s) of net.{key} are left out: {listed(kinds)}. Taps and "
                "powers are as in the tables.",
            )
    elif _is_table(entry) and not key.startswith(("res_", "_")):
        net[key] = _table(entry)


def _plain(value: Any) -> Any:
    """A value without the objects in it. numpy's numbers are saved as objects too."""
    if not isinstance(value, dict):
        return value
    if "_class" not in value:
        return {key: _plain(inner) for key, inner in value.items()}
    kind, inner = str(value["_class"]), value.get("_object")
    if kind.startswith("bool"):
        return inner in (True, "true", "True")
    return float(inner) if kind.startswith(_NUMBER_TYPES) and inner is not None else None


def _table(entry: dict[str, Any], plain: bool = True) -> pd.DataFrame:
    """A table from its cells. The entry's other keys would be arguments to pandas."""
    cells = json.loads(entry["_object"])
    if entry.get("orient") == "split":
        table = pd.DataFrame(cells["data"], cells["index"], cells["columns"], dtype=object)
    else:
        table = pd.DataFrame(cells, dtype=object)
    if all(str(label).lstrip("-").isdecimal() for label in table.index):
        table.index = table.index.astype("int64")
    if not table.columns.is_unique:
        raise ValueError("two columns have one name")
    types = entry.get("dtype") or {}
    for name in table.columns:
        kind = str(types.get(name, "object")).lower()
        if not kind.startswith(_NUMBER_TYPES):
            table[name] = table[name].map(_plain).astype(object) if plain else table[name]
        elif kind.startswith("bool"):
            table[name] = table[name].map(bool).astype(bool)
        else:
            whole = not kind.startswith("float") and table[name].notna().all()
            table[name] = table[name].astype("int64" if whole else "float64")
    return table


def _check_sizes(net: Net, path: Path) -> None:
    require_within(path, 3 * len(net.bus), MAX_NODES, "nodes", "Study a part of it.")
    for key in ["switch"] + [
        key for key, table in net.items() if "in_service" in getattr(table, "columns", ())
    ]:
        index = net[key].index
        if len(index) and not (
            index.dtype == "int64"
            and index.is_unique
            and 0 <= index.min() <= index.max() < _MAX_INDEX
        ):
            raise InputError(
                f"{path}: the indices of net.{key} must differ, and be whole numbers below "
                f"{_MAX_INDEX:,}. Number them anew with `create_continuous_elements_index`."
            )


def _check_buses(net: Net, path: Path) -> None:
    for key, table in net.items():
        for column in _BUS_COLUMNS if "in_service" in getattr(table, "columns", ()) else ():
            if column in table and not (known := table[column].isin(net.bus.index)).all():
                raise InputError(
                    f"{path}: net.{key} names bus {table[column][~known].iloc[0]} in its row "
                    f"{known.idxmin()}, and there is none. Correct or drop that row."
                )
