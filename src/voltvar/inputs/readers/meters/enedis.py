"""Enedis, France: a load curve of mean power, stamped at the end of each interval.

A small table above the header has the unit, and says whether the curve is drawn or injected.
"""

from ...declaration import Layout
from ...readings import Request
from ...tables import Table, fold
from ...units import split_meter_unit
from ..base import ExportReader, headed, lacking


def _recognises(table: Table) -> bool:
    above = (fold(cell) for row in table.preamble for cell in row[:50])
    return "identifiantprm" in above and "horodate" in map(fold, table.names)


def _layout(table: Table, request: Request) -> Layout:
    time, value = table.find("horodate"), table.find("valeur")
    kind = " ".join(table.stated("type de donn[eé]es")).lower() or "courbe"
    if time is None or value is None or "courbe" not in kind:
        raise lacking(table, "Enedis", "a courbe de charge, under Horodate and Valeur", request)
    unit = split_meter_unit(next(iter(table.stated("unit[eé]")), "W"))[1]
    if unit not in ("W", "kW", "Wh", "kWh"):
        raise lacking(table, "Enedis", "active power or energy, in W or Wh", request)
    injected = "production" in " ".join(table.stated("grandeur m[eé]tier")).lower()
    layout = Layout(time=headed(table, [time]), stamps="end").but(unit=unit)
    return layout.but(**{"exports" if injected else "imports": headed(table, [value])})


READER = ExportReader("enedis", _recognises, _layout)
