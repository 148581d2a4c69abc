"""The stations of NREL's MIDC. The column of times is headed by their zone, in standard time.

A station has several instruments for one quantity, and running sums beside them.
"""

from ...readings import Readings, Request
from ...tables import Table
from ...times.stamps import ZONE_HOURS
from ...weather.columns import first_of_each, is_light
from ...weather.station import Station
from ...weather.table import read_weather
from ..base import WeatherReader


def _zone(table: Table) -> str | None:
    return next((name.upper() for name in table.names if name.upper() in ZONE_HOURS), None)


def _recognises(table: Table) -> bool:
    dated = any("MM/DD/YYYY" in name.upper() for name in table.names)
    return dated and _zone(table) is not None and any(map(is_light, table.names))


def _read(table: Table, request: Request) -> Readings | None:
    zone = _zone(table)
    station = Station(
        utc_offset_s=3600 * ZONE_HOURS[zone] if zone else None,
        columns=None if request.columns else first_of_each(table),
    )
    if station.columns and sum(map(is_light, table.names)) > 1:
        table.notes.info(
            "data",
            f"{table.path}: the first instrument of each kind is read. For others, name them in "
            f"{request.key}_columns.",
        )
    return read_weather(table, request, station)


READER = WeatherReader("midc", _recognises, _read)
