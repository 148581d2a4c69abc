"""DSMR-reader, which logs Dutch and Belgian meters: kWh on two tariffs, with no unit in the header.

Its telegrams hold the meter's registers, and its hourly statistics the energy of each hour.
"""

import re

from ...declaration import Layout
from ...readings import Request
from ...tables import Table, fold
from ..base import ExportReader, headed, lacking

_REGISTERS = r"electricitydelivered[12]", r"electricityreturned[12]"
_HOURS = r"electricity[12]", r"electricity[12]returned"


def _flows(table: Table, headers: tuple[str, str]) -> list[list[int]]:
    names = list(map(fold, table.names))
    return [[col for col, name in enumerate(names) if re.fullmatch(own, name)] for own in headers]


def _recognises(table: Table) -> bool:
    return any(all(len(own) == 2 for own in _flows(table, kind)) for kind in (_REGISTERS, _HOURS))


def _layout(table: Table, request: Request) -> Layout:
    counted = bool(_flows(table, _REGISTERS)[0])
    taken, given = _flows(table, _REGISTERS if counted else _HOURS)
    if not taken:
        raise lacking(table, "DSMR-reader", "a column such as electricity_delivered_1", request)
    return Layout(
        imports=headed(table, taken), exports=headed(table, given), unit="kWh", registers=counted
    )


READER = ExportReader("dsmr", _recognises, _layout)
