"""The DER table: a row per DER."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError, raise_any, suggest
from ...inputs.tables import Table, fold, read_table
from ...notes import Notes, listed
from ...scenario import MAX_DERS, Scenario
from ..nodes import Bus
from .der import NAME, ROLES, Der, NameMaker

_LIMITS = (
    ("kw_max", "p_max_kw"),
    ("kvar_inject", "q_inject_kvar", "kvarmax"),
    ("kvar_absorb", "q_absorb_kvar", "kvarmaxabs"),
)
_COLUMNS = (
    *("name", "der", "id", "bus", "bus1", "phases", "phase", "connection", "conn"),
    *("kva", "kw", "pmpp", "peak_kw"),
    *(alias for aliases in _LIMITS for alias in aliases),
    # Read by the control laws and by the PV model.
    *("law", "preset", "tilt", "azimuth", "dc_ac_ratio", "dcac", "dc/ac", "dc/ac ratio"),
)
_MOST_PROBLEMS = 100


class DerColumns:
    """The DER table's cells, with an entry for each DER of the study: blank if it has no row."""

    def __init__(self, table: Table | None, ders: Sequence[Der]) -> None:
        self._table, self._rows = table, [der.row for der in ders]
        self.names = table.names if table else []

    def has(self, *aliases: str) -> bool:
        return self._table is not None and self._table.find(*aliases) is not None

    def texts(self, *aliases: str) -> list[str]:
        """The first of these columns that the table has, with "" for a blank."""
        cells = _texts(self._table, *aliases) if self._table else []
        return ["" if row is None else cells[row] for row in self._rows]

    def numbers(self, *aliases: str) -> np.ndarray:
        """The same as numbers, read with the table's decimal mark, and NaN for a blank."""
        cells = _numbers(self._table, *aliases) if self._table else np.empty(0)
        return np.array([np.nan if row is None else cells[row] for row in self._rows])

    def where(self, der_index: int, *aliases: str) -> str:
        """The place of a DER's cell, for a message."""
        row = self._rows[der_index]
        if self._table is None or row is None:
            return "ders"
        return self._table.where(row, self._table.find(*aliases))


def _texts(table: Table, *aliases: str) -> list[str]:
    column = table.find(*aliases)
    return [""] * len(table) if column is None else table.texts(column)


def _numbers(table: Table, *aliases: str) -> np.ndarray:
    column = table.find(*aliases)
    return np.full(len(table), np.nan) if column is None else table.numbers(column, np.nan)


def open_der_table(scenario: Scenario, notes: Notes) -> Table:
    path = Path(str(scenario.ders.table))
    files = scenario.files
    table = read_table(path, encoding=files.encoding, decimal=files.decimal, sheet=files.sheet)
    if table.find("bus", "bus1") is None or table.find("kva") is None:
        raise InputError(
            f"{path}: the header needs the columns 'bus' and 'kva', and has "
            f"{listed(table.names, 20, quoted=True) or 'none'}. "
            "It may also have name, phases, connection and kw."
        )
    if len(table) > MAX_DERS:
        raise InputError(
            f"{path}: it has {len(table):,} rows, and a study has at most {MAX_DERS:,} DERs. "
            "Join those that share a bus."
        )
    notes.extend(table.notes)
    used = {fold(name) for name in (*_COLUMNS, scenario.tune.groups)}
    if unused := [name for name in table.names if name and fold(name) not in used]:
        notes.change("ders", f"{path.name}: the columns {listed(unused, 20)} are not used.")
    return table


def ders_in_table(table: Table, buses: dict[str, Bus], pv_peak: float) -> list[Der]:
    """The table's DERs. One without `kw` peaks at `pv_peak` times its kVA."""
    kvas = table.numbers(table.find("kva") or 0).tolist()
    stated = np.column_stack(
        [_numbers(table, *aliases) for aliases in (("kw", "pmpp", "peak_kw"), *_LIMITS)]
    )
    # macOS may save an accent apart from its letter.
    names = [unicodedata.normalize("NFC", name) for name in _texts(table, "name", "der", "id")]
    rows = zip(
        names,
        kvas,
        _texts(table, "bus", "bus1"),
        _texts(table, "phases", "phase"),
        _texts(table, "connection", "conn"),
        strict=True,
    )
    ders, problems, make_name = [], [], NameMaker(names)
    for row, (name, kva, place, phases, connection) in enumerate(rows):
        try:
            if name and (not NAME.fullmatch(name) or name.lower() in ROLES):
                raise ValueError(
                    f"the name {name!r} cannot be used. Use up to 64 letters, digits, spaces, "
                    f"'_', '.' and '-', and none of {listed(ROLES)}."
                )
            if not 0 < kva < 1e6 or (stated[row] < 0).any():
                raise ValueError(
                    "kva must be between 0 and 1,000,000, and kw and any limit at least 0."
                )
            bus, pairs = _connect(buses, place, phases, connection)
        except ValueError as error:
            problems.append(f"{table.where(row)}: {error}")
            if len(problems) == _MOST_PROBLEMS:
                problems.append(f"{table.where(row)}: the rows after this one were not read.")
                break
            continue
        dc_kw = None if np.isnan(stated[row, 0]) else float(stated[row, 0])
        p_max_kw, inject_kvar, absorb_kvar = np.fmin(stated[row, 1:], kva).tolist()
        ders.append(
            Der(
                name=name or make_name(f"pv{bus}"),
                bus=bus,
                pairs=pairs,
                kva=kva,
                peak_kw=kva * pv_peak if dc_kw is None else dc_kw,
                p_max_kw=p_max_kw,
                q_inject_kvar=inject_kvar,
                q_absorb_kvar=absorb_kvar,
                origin="table",
                dc_kw=dc_kw,
                row=row,
            )
        )
    raise_any(problems)
    return ders


def _connect(
    buses: dict[str, Bus], place: str, phases: str, connection: str
) -> tuple[str, tuple[tuple[int, int], ...]]:
    """Resolve one row. `phases` is letters ("ac") or a count; "bus.1.3" also names them."""
    name, *numbers = place.lower().split(".")
    if name not in buses:
        raise ValueError(f"the feeder has no bus {name!r}.{suggest(name, buses)}")
    bus, phases = buses[name], re.sub(r"[\s,+/-]|\.0$", "", phases.lower()).removesuffix("n")
    if not all(n.isdigit() for n in numbers) or not re.fullmatch(r"[abc]*|[123]", phases):
        raise ValueError("name the phases as letters, such as abc or b, or as bus.1.2.")
    named = tuple(int(n) for n in numbers if int(n) not in (0, bus.neutral))
    if phases.isalpha():
        lettered = tuple("abc".index(letter) + 1 for letter in phases)
        if named and set(named) != set(lettered):
            raise ValueError(f"'{place}' and the phases '{phases}' disagree. Keep one of them.")
        named = lettered
    wanted = named or bus.phases
    if not set(wanted) <= set(bus.phases) or len(set(wanted)) < len(wanted):
        letters = "".join("abc"[n - 1] for n in bus.phases if n <= 3)
        raise ValueError(f"bus {name!r} has the phases {letters}. Name each at most once.")
    connection = connection.lower()
    if connection not in ("", "wye", "y", "star", "ln", "delta", "d", "ll"):
        raise ValueError(f"the connection is wye or delta, not {connection!r}.")
    across = bus.split_phase or not bus.grounded or phases == "1"
    delta = connection in ("delta", "d", "ll") if connection else across and len(wanted) > 1
    pairs = bus.pairs(wanted, delta)
    if not pairs or not (delta or bus.grounded):
        raise ValueError(
            f"connect it in delta across two or three phases: bus {name!r} is ungrounded."
            if not bus.grounded
            else "a delta connection needs two or three phases. Name them."
        )
    if phases.isdigit() and int(phases) not in (len(pairs), len(wanted)):
        raise ValueError(f"say which {phases} phase(s) of bus {name!r} it is on, as letters.")
    return name, tuple(pairs)
