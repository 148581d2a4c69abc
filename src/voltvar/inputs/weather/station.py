"""Where a table of weather is from, and how its clock runs."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ..readings import Place
from ..tables import Table, parse_number
from ..times.columns import time_columns


@dataclass(frozen=True)
class Station:
    """What a table says of itself, or what its reader knows of the source."""

    place: Place | None = None
    utc_offset_s: float | None = None  # of the stamps
    local_offset_s: float | None = None  # of the place's standard time
    stamps: str | None = None
    delay_s: float = 0.0  # from a stamp to the instant that it stands for
    typical: bool = False
    time: list[str] = field(default_factory=list)  # the columns of the stamps, if it has several
    day_first: bool | None = None
    columns: dict[int, str] | None = None  # the quantity of each, where its header does not say
    output: int | None = None  # the column of a modelled PV system's AC power
    system_kw: float | None = None  # that system's rating
    slope: float | None = None  # degrees, of the plane that the irradiance is given in


def stated_station(table: Table) -> Station:
    """The place and the clock, from labelled numbers above the header and from the header."""

    def hours_s(label: str) -> float | None:
        value = stated_number(table, label)
        return None if value is None or abs(value) > 14 else 3600 * value

    labels = r"lat(itude)?\b", r"(lng|lon|long|longitude)\b", "elev|altit"
    place = make_place(table, *(stated_number(table, label) for label in labels))
    names = [name.lower() for name in table.names]
    hourly = "hour" in names and "minute" not in names and (place or "year" not in names)
    return Station(
        place,
        utc_offset_s=hours_s("time ?zone"),
        local_offset_s=hours_s("local time ?zone"),
        stamps=_hour_stamps(table) if hourly else _headed_stamps(table),
    )


def stated_number(table: Table, label: str) -> float | None:
    """The number above the header whose label starts so. South and west are below 0."""
    stated: dict[str, str] = {}
    for first, *others in filter(None, ([c for c in cells if c] for cells in table.preamble)):
        name, _, rest = first.partition(":")
        stated[name.strip().lower()] = rest.strip() or next(iter(others), "")
    for names, cells in zip(table.preamble, table.preamble[1:], strict=False):
        if {"latitude", "longitude"} <= {name.lower() for name in names}:
            stated = {name.lower(): cell for name, cell in zip(names, cells, strict=False)}
    for name, cell in stated.items():
        if re.match(label, name) and (value := number_in(cell)) is not None:
            return -abs(value) if re.search(r"deg [sw]\b", name) and value > 0 else value
    return None


def _hour_stamps(table: Table) -> str:
    """Hours from 0 to 23 name the starts of hourly means, and from 1 to 24 their ends."""
    column = table.find("hour")
    return "end" if column is not None and table.numbers(column).max() == 24 else "start"


def _headed_stamps(table: Table) -> str | None:
    header = " ".join(table.headers[col] for col in time_columns(table))
    found = re.search(
        r"(?:\b|_|(?<=period)|(?<=interval))(start|begin|end)(?:n?ing)?(?:\b|_|time)", header, re.I
    )
    return found and ("end" if found[1].lower() == "end" else "start")


def make_place(
    table: Table, latitude: float | None, longitude: float | None, altitude_m: float | None
) -> Place | None:
    if latitude is None or longitude is None:
        return None
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise InputError(
            f"{table.path}: its header puts it at latitude {latitude:g} and longitude "
            f"{longitude:g}, which is no place. Correct the header."
        )
    return Place(
        latitude, longitude, altitude_m if altitude_m and -500 < altitude_m < 9000 else 0.0
    )


def number_in(cell: str) -> float | None:
    word = next(iter(cell.split()), "")
    value = parse_number(word.replace(",", "."), ".")
    return None if value is None or not np.isfinite(value) else value
