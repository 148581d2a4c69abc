"""A table of the voltages at one instant, with a row for each bus, phase or meter."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...inputs.tables import Table
from ...notes import listed

_NAMES = (
    *("bus", "bus name", "bus id", "node", "node id", "node name"),
    *("meter", "meter id", "load", "name", "id"),
)
_TIME = re.compile(r"time|date|stamp|interval|start|\bend\b|zeit|datum", re.IGNORECASE)
_UNITS = {"pu": "pu", "perunit": "pu", "kv": "kV", "v": "V", "volts": "V", "%": "%", "percent": "%"}
_PHASE = r"[abc]n?|ab|bc|ca|l?[123]n?|l1l2|l2l3|l3l1"
_VOLTAGE = re.compile(
    rf"(?:phase(?P<before>{_PHASE}))?(?:voltages?|volts?|vmag|magnitude|vm|v|u)?(?:mag(?:nitude)?)?"
    rf"(?:l[ln])?(?:(?:phase|ph)?(?P<after>{_PHASE}))?(?:l[ln])?(?P<unit>{'|'.join(_UNITS)})?"
)


class ReferenceRow(NamedTuple):
    """`conductors` has none for all of a bus's phases, one for a phase, or two for between them."""

    name: str
    conductors: tuple[int, ...]
    value: float
    where: str
    channel: int = 0  # of meters' readings over time


def has_times(table: Table) -> bool:
    """Whether this is a file of readings over time, for the readers of meters."""
    columns = [column for column, name in enumerate(table.names) if _TIME.search(name)]
    return not table.names or len(table.distinct(columns)[0]) > 1


def voltage_columns(table: Table) -> tuple[dict[int, str], str | None]:
    """The phase of each column of voltages, and their unit if the headers state it."""
    by_unit: dict[str | None, dict[int, str]] = defaultdict(dict)
    for column, header in enumerate(table.names):
        plain = re.sub(r"[^a-z0-9%]", "", re.sub(r"^(pu)(\d)$", r"\2\1", header.lower().strip()))
        if plain and not plain.isdecimal() and (found := _VOLTAGE.fullmatch(plain)):
            by_unit[_UNITS.get(found["unit"])][column] = found["before"] or found["after"] or ""
    unit = next((unit for unit in ("pu", "%", "V", None, "kV") if unit in by_unit), None)
    columns = by_unit[unit]
    # Beside the phases, a column without one is their mean.
    return {c: phase for c, phase in columns.items() if phase} or columns, unit


def reference_rows(table: Table, columns: dict[int, str]) -> Iterator[ReferenceRow]:
    """Each voltage of the table. A blank cell is none."""
    names, phases = table.find(*_NAMES), table.find("phase", "phases")
    names = 0 if names is None and 0 not in columns else names
    if names is None or len(set(columns.values())) < len(columns):
        raise InputError(
            f"{table.path}: it needs a column 'bus', and one voltage for each phase. It has "
            f"{listed(table.names, 12, quoted=True)}."
        )
    labels = table.texts(names)
    for column, phase in columns.items():
        # OpenDSS's own export says in `Node1` which conductor `pu1` is of.
        stated = table.find(f"node{phase}") if phase else phases
        cells = [phase] * len(table) if stated is None else table.texts(stated)
        values = table.numbers(column, np.nan)
        for row in np.flatnonzero(np.isfinite(values)).tolist():
            if cells[row] != "0":
                where = table.where(row, column)
                conductors = conductors_of(cells[row], table.where(row, stated))
                yield ReferenceRow(labels[row], conductors, float(values[row]), where)


def conductors_of(phase: str, where: str) -> tuple[int, ...]:
    """The numbers of a phase such as "a", "L2", "3" or "ab". All three are the same as none."""
    plain = re.sub(r"phase|[\s,./_ln-]", "", phase.lower().removesuffix(".0"))
    if not re.fullmatch(r"[abc]{0,3}|[1-9]{0,3}", plain) or len(set(plain)) < len(plain):
        raise InputError(f"{where}: {phase[:30]!r} is no phase. Write a, b or c, or two of them.")
    return tuple(int(x, 16) % 9 if x.isalpha() else int(x) for x in plain) if len(plain) < 3 else ()
