"""SMA's Sunny Explorer and web interface, and SBFspot: a log with several rows of header.

The last row has the date's format and the units. The rows above it name each column's inverter,
its channel, and whether that is a counter.
"""

import re

from ...declaration import Layout
from ...readings import Request
from ...tables import Table
from ...units import ENERGY_UNITS, KW_PER_UNIT, split_meter_unit
from ..base import ExportReader, headed, lacking

_POWER = r"power|leistung|puissance|poten[cz]i?a|vermogen|pac(tot)?|gridms\.totw( \(avg\))?"
_COUNTER = r"total yield|gesamtertrag|e-?total|metering\.totwhout"


def _version(table: Table) -> str:
    rows = ("|".join(row) for row in table.preamble[:2])
    return next((row for row in rows if "Version CSV" in row), "")


def _columns(table: Table, channel: str, units: frozenset[str]) -> list[int]:
    def is_named(col: int) -> bool:
        names = [row[col] for row in table.preamble if col < len(row)]
        names.append(split_meter_unit(table.names[col])[0])
        return any(re.fullmatch(channel, name, re.I) for name in names)

    found = (col for col, name in enumerate(table.names) if split_meter_unit(name)[1] in units)
    return list(filter(is_named, found))


def _inverters(table: Table) -> tuple[list[int], bool]:
    """Each inverter's AC power, or else its count of energy, which the flag then says."""
    power = _columns(table, _POWER, frozenset(KW_PER_UNIT))
    return (power, False) if power else (_columns(table, _COUNTER, ENERGY_UNITS), True)


def _layout(table: Table, request: Request) -> Layout:
    columns, counted = _inverters(table)
    if not columns:
        raise lacking(table, "SMA", "an inverter's power or its total yield", request)
    if mark := re.search("Decimalpoint (comma|dot|point)", _version(table)):
        table.decimal = table.decimal or ("," if mark[1] == "comma" else ".")
    layout = Layout(registers=counted or None)
    apart = request.for_pv and len(columns) > 1 and (request.mapped or request.columns)
    return layout.but(**{"values" if apart else "generation": headed(table, columns)})


READER = ExportReader("sma", lambda table: bool(_version(table) and _inverters(table)[0]), _layout)
