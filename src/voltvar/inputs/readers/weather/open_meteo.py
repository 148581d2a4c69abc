"""Open-Meteo, as CSV, a workbook or JSON.

All stamps have the one offset that the file states, whatever the season. Radiation is the mean of
the step before its stamp, unless its name ends in "_instant". "Direct radiation" is horizontal.
"""

import json
import re
from pathlib import Path
from typing import Any

from ....errors import InputError
from ....notes import Notes
from ...limits import MAX_MARKUP_MIB, require_within
from ...readings import Readings, Request
from ...tables import Table, fold
from ...tables.delimited import split_table
from ...weather.station import Station, make_place, stated_number
from ...weather.table import read_weather
from ..base import TextReader, WeatherReader, lacking

_LIGHT = {
    "shortwave_radiation": "ghi",
    "direct_normal_irradiance": "dni",
    "diffuse_radiation": "dhi",
    "direct_radiation": "flat_beam",
    "global_tilted_irradiance": "poa",
}
_AMBIENT = {"temperature_2m": "air_temperature", "wind_?speed_10m": "wind_speed"}
_PLACE = ("latitude", "longitude", "elevation", "utc_offset_seconds")


def _key(name: str) -> str:
    return re.sub(r"(?<=\w) (?=\w)", "_", name.lower())


def _first(table: Table, variables: dict[str, str], ending: str) -> dict[int, str]:
    """The first column of each variable. With several weather models, each has its own."""
    found: dict[int, str] = {}
    for variable, quantity in variables.items():
        columns = [
            c for c, name in enumerate(table.names) if re.match(variable + ending, _key(name))
        ]
        found |= dict.fromkeys(columns[:1], quantity)
    return found


def _read(table: Table, request: Request) -> Readings:
    latitude, longitude, height_m, offset_s = (
        stated_number(table, key.replace("_", "[ _]?")) for key in _PLACE
    )
    if offset_s is None or abs(offset_s) > 14 * 3600:
        raise lacking(table, "Open-Meteo", "its utc_offset_seconds above the header", request)
    if (place := table.find("location_id")) is not None and len(set(table.texts(place))) > 1:
        raise InputError(f"{table.path}: it has several locations. Download one of them.")
    means, instants = (
        _first(table, _LIGHT, "(?!_instant|_clear_sky)"),
        _first(table, _LIGHT, "_instant"),
    )
    if not means and not instants:
        raise lacking(table, "Open-Meteo", "shortwave_radiation, by the hour or finer", request)
    # Whichever set gives the light on any plane serves, and the means if both do.
    whole = [own for own in (means, instants) if "ghi" in own.values() or len(own) > 1]
    if wanted := [own for own in (means, instants) if _is_wanted(table, own, request)]:
        whole = wanted
    light = (whole or [means or instants])[0]
    station = Station(
        make_place(table, latitude, longitude, height_m),
        utc_offset_s=offset_s,
        stamps="end" if light is means else None,
        columns=light | _first(table, _AMBIENT, ""),
    )
    readings = read_weather(table, request, station)
    if readings is None:
        raise InputError(f"{table.path}: this is weather. Remove {request.key}_unit.")
    return readings


def _is_wanted(table: Table, columns: dict[int, str], request: Request) -> bool:
    return any(table.names[col].split(" ")[0] in request.wanted for col in columns)


def _is_json_or_in_blocks(text: str) -> bool:
    start = text[:5000]
    return "utc_offset_seconds" in start and (
        bool(re.match(r"\s*[\[{]", start))
        or len(re.findall(r"\n\n(?:location_id,)?time,", text)) > 1
    )


def _read_text(text: str, path: Path, request: Request) -> Readings:
    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB", "Download fewer variables.")
    if re.match(r"\s*[\[{]", text):
        return _read(_json_table(text, path), request)
    # Blocks of current, quarter-hourly, hourly and daily values follow that of the place.
    place, *blocks = text.strip("\n").split("\n\n")
    lit = (b for b in blocks if b.count("\n") > 1 and "(W/m" in b.partition("\n")[0])
    chosen, notes = next(lit, None), Notes()
    notes.change("data", f"{path}: of its blocks, only the first with radiation is read.")
    kept = [block if block is chosen else "\n" * block.count("\n") for block in blocks]
    return _read(split_table("\n\n".join([place, *kept]), path, ".", notes), request)


def _json_table(text: str, path: Path) -> Table:
    try:
        data: Any = json.loads(text)
        (data,) = data if isinstance(data, list) else [data]
        name = next(
            name
            for name in ("minutely_15", "hourly")
            if any(key.startswith(tuple(_LIGHT)) for key in data.get(name, ()))
        )
        units, series = data.get(f"{name}_units", {}), data[name]
        names = [key if key == "time" else f"{key} ({units.get(key, '')})" for key in series]
        rows = list(zip(*series.values(), strict=True))
        columns = [["" if c is None else str(c) for c in own] for own in zip(*rows, strict=True)]
        above = [[key, str(data[key])] for key in _PLACE if key in data]
        lines = range(1, len(columns[0]) + 1)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, StopIteration):
        raise InputError(
            f"{path}: this JSON of Open-Meteo is cut short, has several locations, or has no "
            "radiation by the hour. Download shortwave_radiation for one location."
        ) from None
    return Table(path, names, columns, lines, decimal=".", line_word="row", preamble=above)


def _recognises(table: Table) -> bool:
    return any(fold(cell) == "utcoffsetseconds" for row in table.preamble for cell in row[:50])


TEXT = TextReader("open-meteo", _is_json_or_in_blocks, _read_text)
TABLE = WeatherReader("open-meteo", _recognises, _read)
