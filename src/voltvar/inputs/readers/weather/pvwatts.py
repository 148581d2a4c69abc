"""NREL's PVWatts: a typical year by the hour, in local standard time, with a system's output."""

from dataclasses import replace

from ...readings import Readings, Request
from ...tables import Table, fold
from ...weather.station import stated_number, stated_station
from ...weather.table import read_weather
from ..base import WeatherReader


def _recognises(table: Table) -> bool:
    return "acsystemoutput" in map(fold, table.names)


def _read(table: Table, request: Request) -> Readings | None:
    output, size_kw = table.find("acsystemoutput"), stated_number(table, "dc system size")
    station = replace(stated_station(table), output=output, system_kw=size_kw)
    return read_weather(table, request, station)


READER = WeatherReader("pvwatts", _recognises, _read)
