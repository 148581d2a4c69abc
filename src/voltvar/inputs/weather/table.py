"""Tables of irradiance: TMY3, NSRDB, PVGIS, PVWatts, and a station's own."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...notes import Notes
from ..plain import in_order, table_times, value_columns
from ..readings import (
    OPTIONAL_QUANTITIES,
    Channel,
    Place,
    Readings,
    Request,
    guess_stamps,
    usual_step_s,
)
from ..tables import Table, fold, parse_number
from ..times.columns import time_columns
from ..times.zones import FileZone, as_typical
from ..units import KW_PER_UNIT, per_area, split_meter_unit

MAX_IRRADIANCE_W_M2 = 2000.0
# A modelled system below this share of the DERs' rating is a sample, and not the feeder's PV.
_SAMPLE_SHARE = 0.1
_LIGHT = "(?:irradiance|irradiation|radiation)"
_QUANTITIES = {
    "ghi": rf"ghi|global(?:horizontal|horiz)?{_LIGHT}?|(?:solar|shortwave|horizontal)?{_LIGHT}"
    r"|allskysfcswdwn|globalstrahlung|gh",
    "dni": rf"dni|(?:direct(?:normal)?|beam(?:normal)?){_LIGHT}?|allskysfcswdni|gbn",
    "dhi": rf"dhi|diffuse(?:horizontal|horiz)?{_LIGHT}?|allskysfcswdiff|gdh",
    "poa": rf"poa(?:global)?{_LIGHT}?|gti|planeofarray{_LIGHT}?|globaltilted{_LIGHT}|gi",
    "poa_part": r"g[bdr]i|poa(?:direct|skydiffuse|grounddiffuse)",
    "air_temperature": r"(?:air|ambient)?temp(?:erature)?(?:air|2m)?c?|drybulb(?:temperature)?|t2m"
    r"|tamb|tdry",
    "wind_speed": r"wind(?:speed)?(?:10m)?|wspd|ws10m",
}
_LIGHT_COLUMNS = ("ghi", "poa", "poa_part", "dni", "dhi")


@dataclass(frozen=True)
class Station:
    """What the text above a weather table says."""

    place: Place | None = None
    utc_offset_s: float | None = None  # of the stamps
    local_offset_s: float | None = None  # of the place's standard time
    stamps: str | None = None
    delay_s: float = 0.0  # from a stamp to the instant that it stands for
    typical: bool = False
    system_kw: float | None = None  # the rating of a modelled PV system
    slope: float | None = None  # degrees, of the plane that the irradiance is given in


def has_weather(table: Table, request: Request) -> bool:
    """Tell whether a table has irradiance, going by its header."""
    return request.unit == "W/m2" or any(
        per_area(name) or _quantity(name) in _LIGHT_COLUMNS for name in table.names
    )


def read_weather(table: Table, request: Request, station: Station | None = None) -> Readings | None:
    """A table's weather, or a PV model's output in it. None for a table of something else."""
    system, has_light = _system_column(table), has_weather(table, request)
    if not (system or (has_light and request.unit in (None, "W/m2"))):
        return None
    station = station or read_station(table)
    notes = Notes(table.notes)
    chosen = value_columns(table, time_columns(table), request)
    if system and system[0] in chosen and _is_feeders_pv(table, request, station, has_light, notes):
        name, unit = split_meter_unit(table.names[system[0]])
        columns, channels = system, [Channel(name, unit or "W")]
    elif quantities := _weather_columns(table, request, chosen, system):
        columns = list(quantities)
        names = [re.sub(r"\s*[(\[][^)\]]{3,}.*", "", name) for name in table.headers]
        channels = [Channel(names[col], None, quantity) for col, quantity in quantities.items()]
    else:
        return None

    fixed = station.utc_offset_s is not None or station.typical
    times = table_times(table, replace(request, timezone=None) if fixed else request)
    if station.utc_offset_s is not None:
        times.zone, times.notes = FileZone(station.utc_offset_s), Notes()
    if times.zone and station.local_offset_s is not None:
        times.zone = replace(times.zone, local_offset_s=station.local_offset_s)
    times = as_typical(times) if station.typical else times
    times = replace(times, time_s=times.time_s + station.delay_s, stamps=station.stamps)
    readings = in_order(table, times, columns, channels, notes + times.notes)
    readings.smooth, readings.place = True, station.place
    if channels[0].quantity != "power":
        _to_standard_units(readings, table, columns, request)
        _select_irradiance(readings, station, request)
    return readings


def _quantity(header: str) -> str | None:
    name = unicodedata.normalize("NFKC", header).lower()
    name = re.sub(r"^(g[bdr]?)\(([hin])\)", r"\1\2", name)
    name = fold(re.sub(r"[\s_,]+(?:in )?k?wh?\s*[/_ ]?m\^?-?2$", "", name))
    return next((q for q, words in _QUANTITIES.items() if re.fullmatch(words, name)), None)


def _system_column(table: Table) -> list[int]:
    """The AC output in a file of PVWatts or PVGIS."""
    names = [fold(name) for name in table.names]
    wanted = "p" if "hsun" in names else "acsystemoutput"
    return [col for col, name in enumerate(names) if name == wanted][:1]


def _is_feeders_pv(
    table: Table, request: Request, station: Station, has_light: bool, notes: Notes
) -> bool:
    if request.unit == "W/m2":
        return False
    sample = station.system_kw and station.system_kw < _SAMPLE_SHARE * request.rated_kw
    if request.unit or request.wanted or not (has_light and sample):
        return True
    notes.info(
        "data",
        f"{table.path}: its own system of {station.system_kw:g} kW is far smaller than the DERs, "
        f"so its weather drives their arrays. For its output, name that in {request.key}_columns.",
    )
    return False


def _weather_columns(
    table: Table, request: Request, chosen: list[int], system: list[int]
) -> dict[int, str]:
    """The quantity of each column to read, or nothing if the table has PV power to go by."""
    names, found = table.headers, list(map(_quantity, table.headers))
    elements = {"pv", *request.known}
    if request.unit != "W/m2" and not system:
        for col in chosen:
            stem, unit = split_meter_unit(names[col])
            named = stem.lower().removeprefix("pv.") in elements and not per_area(names[col])
            if named or (unit and unit.removesuffix("h") in KW_PER_UNIT):
                return {}
    light = {col: q for col in chosen if (q := found[col]) and q in _LIGHT_COLUMNS}
    if not light:  # sensors with names of their own
        sensors = [col for col in chosen if per_area(names[col])]
        if request.unit == "W/m2":
            sensors = sensors or [col for col in chosen if found[col] is None]
        light = dict.fromkeys(sensors, "ghi")
    if not light:
        return {}
    ambient = ("air_temperature", "wind_speed")
    return light | {found.index(quantity): quantity for quantity in ambient if quantity in found}


def _to_standard_units(
    readings: Readings, table: Table, columns: list[int], request: Request
) -> None:
    step_s = usual_step_s(readings.times.time_s)
    for values, col, channel in zip(readings.values.T, columns, readings.channels, strict=True):
        header = table.headers[col]
        if channel.quantity == "air_temperature":
            if re.search(r"[(\[°_ ](deg ?)?f\b", header, re.I):
                values[:] = (values - 32) / 1.8
            values[values > 200] -= 273.15
            values[np.abs(values) > 70] = np.nan
        elif channel.quantity == "wind_speed":
            values /= 3.6 if "km" in header else 2.237 if "mph" in header else 1
            values[(values < 0) | (values > 90)] = np.nan
        else:
            values[(values <= -99) | (values == 9999)] = np.nan  # what the formats write for none
            unit = per_area(header)
            if unit and unit[1] and not (readings.times.stamps or request.stamps):
                readings.times.stamps = guess_stamps(readings, request)
            if unit:
                values *= unit[0] * (3600 / step_s if unit[1] else 1)
            highest = np.nan_to_num(values).max()
            if not unit and not request.unit and 0 < highest <= 2 and col == columns[0]:
                values *= 1000
                readings.notes.info(
                    "data", f"{table.path}: '{header}' stays under 2, so it is taken as kW/m2."
                )
            _drop_spikes(readings, values, table.where(0, col), request)


def _drop_spikes(readings: Readings, values: np.ndarray, where: str, request: Request) -> None:
    spikes = values > MAX_IRRADIANCE_W_M2
    if spikes.sum() > 0.01 * (values > 0).sum():
        raise InputError(
            f"{where}: the column reaches {np.nanmax(values):,.0f} W/m2, more than the sun "
            f"gives. Correct its unit in the header, or set {request.key}_unit."
        )
    if spikes.any():
        values[spikes] = np.nan
        readings.notes.change(
            "data",
            f"{where}: {int(spikes.sum()):,} value(s) of the column are over "
            f"{MAX_IRRADIANCE_W_M2:,.0f} W/m2 and count as missing.",
        )


def _select_irradiance(readings: Readings, station: Station, request: Request) -> None:
    """Keep the irradiance that says most of any plane, first, and what refines it."""
    by_quantity: dict[str, list[tuple[Channel, np.ndarray]]] = {}
    for channel, values in zip(readings.channels, readings.values.T, strict=True):
        if not np.isnan(values).all():
            by_quantity.setdefault(channel.quantity, []).append((channel, values))
    if (parts := by_quantity.get("poa_part")) and len(parts) > 1:
        total = np.sum([values for _, values in parts], axis=0)
        by_quantity.setdefault("poa", [(Channel("G(i)", None, "poa"), total)])
    if "ghi" in by_quantity:
        main = {"ghi": "ghi"}
    elif "dni" in by_quantity and "dhi" in by_quantity:
        main = {"dni": "beam", "dhi": "diffuse"}
    elif "poa" in by_quantity:
        main = {"poa": "ghi" if station.slope == 0 else "poa"}
    else:
        raise InputError(
            f"{readings.path}: it has no values of global irradiance, nor of both DNI and DHI. "
            f"Add them, or check {request.key}_columns."
        )
    kept = [
        (replace(channel, unit="W/m2", quantity=meaning), values)
        for quantity, meaning in main.items()
        for channel, values in by_quantity[quantity][: None if len(main) == 1 else 1]
    ]
    optional = sorted(OPTIONAL_QUANTITIES & by_quantity.keys() - main.keys())
    kept += [by_quantity[quantity][0] for quantity in optional]
    readings.channels = [channel for channel, _ in kept]
    readings.values = np.array([values for _, values in kept]).T


def read_station(table: Table) -> Station:
    """The place and the clock, from the header of whichever format this is."""
    above = [[cell for cell in cells if cell] for cells in table.preamble]
    names = [unicodedata.normalize("NFKC", name).lower() for name in table.names]
    if {"date(mm/dd/yyyy)", "time(hh:mm)"} <= {name.replace(" ", "") for name in names}:
        return _tmy3_station(table, above)
    stated: dict[str, str] = {}
    for first, *others in filter(None, above):
        label, _, rest = first.partition(":")
        stated[label.strip().lower()] = rest.strip() or next(iter(others), "")
    for labels, cells in zip(table.preamble, table.preamble[1:], strict=False):
        if {"latitude", "longitude"} <= {label.lower() for label in labels}:  # NSRDB and SAM
            stated = {label.lower(): cell for label, cell in zip(labels, cells, strict=False)}

    def number(words: str) -> float | None:
        for label, cell in stated.items():
            if re.match(words, label) and (value := _number(cell)) is not None:
                return -abs(value) if re.search(r"deg [sw]\b", label) and value > 0 else value
        return None

    def hours_s(words: str) -> float | None:
        value = number(words)
        return None if value is None or abs(value) > 14 else 3600 * value

    place = make_place(
        table, number(r"lat(itude)?\b"), number(r"(lng|lon|long|longitude)\b"), number("elev|altit")
    )
    pvgis = "h_sun" in names or "time(utc)" in names
    hourly = "hour" in names and "minute" not in names and (place or "year" not in names)
    return Station(
        place,
        utc_offset_s=0.0 if pvgis else hours_s("time ?zone"),
        local_offset_s=hours_s("local time ?zone"),
        stamps=_hour_stamps(table) if hourly else None,
        delay_s=hours_s("irradiance time offset") or 0.0,
        typical=any(list(map(str.lower, cells)) == ["month", "year"] for cells in above),
        system_kw=number("dc system size|nominal power"),
        slope=number("slope"),
    )


def _hour_stamps(table: Table) -> str:
    """Hours from 0 to 23 name the starts of hourly means, and from 1 to 24 their ends."""
    column = table.find("hour")
    return "end" if column is not None and table.numbers(column).max() == 24 else "start"


def _tmy3_station(table: Table, above: list[list[str]]) -> Station:
    numbers = [_number(cell) for cell in above[-1][-4:]] if above else []
    if len(numbers) < 4 or numbers[0] is None or abs(numbers[0]) > 14:
        return Station(stamps="end", typical=True)
    return Station(make_place(table, *numbers[1:]), 3600 * numbers[0], stamps="end", typical=True)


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


def _number(cell: str) -> float | None:
    word = next(iter(cell.split()), "")
    value = parse_number(word.replace(",", "."), ".")
    return None if value is None or np.isnan(value) else value
