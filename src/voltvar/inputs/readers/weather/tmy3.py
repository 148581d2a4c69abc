"""NREL's TMY3: the station on the first line, then the means of hours that end at their stamps."""

from ...readings import Readings, Request
from ...tables import Table
from ...weather.columns import is_light
from ...weather.station import Station, make_place, number_in
from ...weather.table import read_weather
from ..base import WeatherReader


def is_tmy3(table: Table) -> bool:
    names = {name.lower().replace(" ", "") for name in table.names}
    return {"date(mm/dd/yyyy)", "time(hh:mm)"} <= names and any(map(is_light, table.names))


def tmy3_station(table: Table) -> Station:
    """The line above the header has the zone, the latitude, the longitude and the height."""
    numbers = [number_in(cell) for cells in table.preamble[-1:] for cell in cells if cell]
    for start in reversed(range(len(numbers) - 3)):
        zone, *place = numbers[start : start + 4]
        if zone is not None and abs(zone) <= 14 and None not in place[:2]:
            return Station(make_place(table, *place), 3600 * zone, stamps="end", typical=True)
    return Station(stamps="end", typical=True)


def _read(table: Table, request: Request) -> Readings | None:
    return read_weather(table, request, tmy3_station(table))


READER = WeatherReader("tmy3", is_tmy3, _read)
