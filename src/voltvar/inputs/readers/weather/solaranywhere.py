"""SolarAnywhere, in its own layout or TMY3's: local standard time, and means of a period.

The first line is TMY3's, and then says where in its period each mean is stamped, and whether the
year is a typical one.
"""

import re
from dataclasses import replace

from ...readings import Readings, Request
from ...tables import Table
from ...weather.table import read_weather
from ..base import WeatherReader, headed
from .tmy3 import is_tmy3, tmy3_station

_STAMPS = {"middle": "middle", "start": "start", "beginning": "start"}


def _first_line(table: Table) -> str:
    return " ".join(cell for cells in table.preamble[-1:] for cell in cells).lower()


def _recognises(table: Table) -> bool:
    own = any(name.lower().startswith("observationtime") for name in table.names)
    return own or bool(re.search("averaging method:|clean power research", _first_line(table)))


def _read(table: Table, request: Request) -> Readings | None:
    line = _first_line(table)
    method, kind = (re.search(rf"\b{key}: *(\w+)", line) for key in ("averaging method", "type"))
    station = replace(
        tmy3_station(table),
        stamps=_STAMPS.get(method[1], "end") if method else "end",
        typical=not kind[1].startswith("time") if kind else is_tmy3(table),
        day_first=False,
    )
    stamped = {name.lower().replace(" ", ""): col for col, name in enumerate(table.names)}
    local, utc = (stamped.get(f"observationtime({zone})") for zone in ("lst", "gmt"))
    if local is not None and (station.utc_offset_s is not None or utc is None):
        station = replace(station, time=headed(table, [local]))
    elif utc is not None:
        local_s = station.utc_offset_s
        station = replace(
            station, time=headed(table, [utc]), utc_offset_s=0.0, local_offset_s=local_s
        )
    return read_weather(table, request, station)


READER = WeatherReader("solaranywhere", _recognises, _read)
