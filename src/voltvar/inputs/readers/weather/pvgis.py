"""The European Commission's PVGIS, by the hour or as a typical year, in UTC. pvlib reads JSON."""

import io
import re
from dataclasses import replace
from pathlib import Path

from ....errors import InputError
from ...limits import MAX_MARKUP_MIB, require_within
from ...readings import Readings, Request
from ...tables import Table, fold
from ...weather.station import Station, make_place, stated_number, stated_station
from ...weather.table import frame_table, read_weather, require_weather
from ..base import TextReader, WeatherReader


def _output(table: Table) -> int | None:
    names = list(map(fold, table.names))
    return names.index("p") if {"p", "hsun"} <= set(names) else None


def _recognises(table: Table) -> bool:
    names = {name.lower() for name in table.names}
    return "h_sun" in names or ("time(utc)" in names and bool({"g(h)", "gb(n)", "g(i)"} & names))


def _read(table: Table, request: Request) -> Readings | None:
    delay_h = stated_number(table, "irradiance time offset") or 0.0
    station = replace(
        stated_station(table),
        utc_offset_s=0.0,
        delay_s=3600 * delay_h if abs(delay_h) <= 14 else 0.0,
        typical=any(
            list(map(str.lower, filter(None, r))) == ["month", "year"] for r in table.preamble
        ),
        output=_output(table),
        system_kw=stated_number(table, "nominal power"),
        slope=stated_number(table, "slope"),
    )
    return read_weather(table, request, station)


def _read_json(text: str, path: Path, request: Request) -> Readings:
    from pvlib import iotools

    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB of JSON", "Download it as CSV.")
    typical = '"tmy_hourly"' in text
    read = iotools.read_pvgis_tmy if typical else iotools.read_pvgis_hourly
    try:
        frame, header = read(io.StringIO(text), pvgis_format="json", map_variables=False)
        inputs = header["inputs"]
        location = {name: float(value) for name, value in inputs["location"].items()}
        table = frame_table(path, frame.index.tz_localize(None).to_numpy(), frame)
        station = Station(
            make_place(table, location["latitude"], location["longitude"], location["elevation"]),
            utc_offset_s=0.0,
            delay_s=3600 * location.get("irradiance_time_offset", 0.0),
            typical=typical,
            output=_output(table),
            system_kw=float(inputs.get("pv_module", {}).get("peak_power") or 0) or None,
            slope=inputs.get("mounting_system", {}).get("fixed", {}).get("slope", {}).get("value"),
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: this JSON is not the weather of PVGIS or Open-Meteo "
            f"({str(error)[:100]}). Save the series as CSV."
        ) from None
    return require_weather(table, request, station)


TEXT = TextReader("pvgis", lambda text: bool(re.match(r'\s*\{\s*"', text)), _read_json)
TABLE = WeatherReader("pvgis", _recognises, _read)
