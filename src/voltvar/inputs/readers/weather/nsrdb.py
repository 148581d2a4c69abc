"""NREL's NSRDB, and SAM's CSV: a row of labels and a row of the place, above the header."""

from ...readings import Readings, Request
from ...tables import Table
from ...weather.station import stated_station
from ...weather.table import read_weather
from ..base import WeatherReader


def _recognises(table: Table) -> bool:
    above = [set(map(str.lower, row)) for row in table.preamble]
    placed = any({"latitude", "longitude", "time zone"} <= labels for labels in above)
    return placed and {"month", "day", "hour"} <= set(map(str.lower, table.names))


def _read(table: Table, request: Request) -> Readings | None:
    return read_weather(table, request, stated_station(table))


READER = WeatherReader("nsrdb", _recognises, _read)
