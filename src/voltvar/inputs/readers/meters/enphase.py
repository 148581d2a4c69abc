"""Enphase's reports. "Consumed" is the site's own use, beside its import and its export."""

from ...declaration import Layout
from ...readings import Request
from ...tables import Table, fold
from ..base import ExportReader, headed, lacking

_KEYS = {
    "energyproduced": "generation",
    "energyconsumed": "consumption",
    "exportedtogrid": "exports",
    "importedfromgrid": "imports",
}


def _flows(table: Table) -> dict[str, list[str]]:
    names = map(fold, table.names)
    return {_KEYS[name]: headed(table, [col]) for col, name in enumerate(names) if name in _KEYS}


def _recognises(table: Table) -> bool:
    return "date/time" in map(fold, table.names) and bool(_flows(table))


def _layout(table: Table, request: Request) -> Layout:
    if not (flows := _flows(table)):
        raise lacking(table, "Enphase", "Energy Produced or Energy Consumed", request)
    return Layout().but(**flows)


READER = ExportReader("enphase", _recognises, _layout)
