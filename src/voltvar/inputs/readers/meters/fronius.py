"""Fronius Solar.web, in any language: a row of units under the header, led by the date's format.

Its consumption is the site's own use. A column of one device has the device after a bar.
"""

import re

from ...declaration import Layout
from ...meters.vocabulary import flow_of
from ...readings import Request
from ...tables import Table
from ...units import ENERGY_UNITS, KW_PER_UNIT, split_meter_unit
from ..base import ExportReader, headed, lacking

_KEYS = {"generation": "generation", "usage": "consumption", "import": "imports"}
_KEYS |= {"export": "exports"}
_INVERTER = re.compile(
    r"(?!.*\b(?:mpp|dc\b)).*\|.*\b(?:symo|primo|galvo|eco|tauro|verto|gen24|ig)", re.I
)


def _flows(table: Table) -> dict[str, list[str]]:
    """The plant's totals. If there is none of generation, its inverters add up to it."""
    totals: dict[str, list[str]] = {}
    inverters: dict[str, int] = {}
    for col, header in enumerate(table.names):
        name, unit = split_meter_unit(header)
        if (unit or "").removesuffix("h") not in KW_PER_UNIT:
            continue
        if "|" not in name and flow_of(name) in _KEYS:
            totals.setdefault(_KEYS[flow_of(name)], headed(table, [col]))
        elif _INVERTER.match(name) and unit in ENERGY_UNITS and flow_of(name) != "other":
            inverters.setdefault(name.partition("|")[2], col)
    return ({"generation": headed(table, inverters.values())} if inverters else {}) | totals


def _recognises(table: Table) -> bool:
    units = re.search(r"\[[dMy]+[-/.][dMy]+[-/.][dMy]+", table.header_line or "")
    return bool(units and _flows(table))


def _layout(table: Table, request: Request) -> Layout:
    if not (flows := _flows(table)):
        raise lacking(table, "Fronius", "columns of production or consumption, in Wh", request)
    return Layout().but(**flows)


READER = ExportReader("fronius", _recognises, _layout)
