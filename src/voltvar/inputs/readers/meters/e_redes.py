"""E-REDES, Portugal: the mean kW of each quarter hour, stamped at its end on Lisbon's clock."""

import re

from ...declaration import Layout
from ...readings import Request
from ...tables import Table, fold
from ..base import ExportReader, headed, lacking


def _columns(table: Table, flow: str) -> list[int]:
    """What is registered for billing, or else what was measured at the installation."""
    for kind in ("registad[oa]", "medid[oa]naic"):
        words = rf"{flow}{kind}(,ativa)?"
        if found := [c for c, name in enumerate(table.names) if re.fullmatch(words, fold(name))]:
            return found[:1]
    return []


def _recognises(table: Table) -> bool:
    return {"data", "hora"} <= set(map(fold, table.names)) and bool(_columns(table, "consumo"))


def _layout(table: Table, request: Request) -> Layout:
    time = [col for col in (table.find("data"), table.find("hora")) if col is not None]
    taken = _columns(table, "consumo") or [c for c in [table.find("consumo")] if c is not None]
    if len(time) < 2 or not taken:
        raise lacking(table, "E-REDES", "the columns Data, Hora and Consumo", request)
    return Layout(
        time=headed(table, time),
        stamps="end",
        timezone="Europe/Lisbon",
        day_first=True,
        imports=headed(table, taken),
        exports=headed(table, _columns(table, "inje[cç]+[aã]o")),
    )


READER = ExportReader("e-redes", _recognises, _layout)
