"""Which columns of a table hold irradiance, temperature and wind, going by their headers."""

import re
import unicodedata

from ..readings import Request
from ..tables import Table, fold
from ..units import KW_PER_UNIT, per_area, split_meter_unit

_LIGHT = "(?:irradiance|irradiation|radiation)"
_QUANTITIES = {
    "ghi": rf"ghi|global(?:horizontal|horiz)?{_LIGHT}?|(?:solar|shortwave|horizontal)?{_LIGHT}"
    r"|allskysfcswdwn|globalstrahlung|gh",
    "dni": rf"dni|(?:direct(?:normal)?|beam(?:normal)?){_LIGHT}?|allskysfcswdni|gbn",
    "dhi": rf"dhi|diffuse(?:horizontal|horiz)?{_LIGHT}?|allskysfcswdiff|gdh",
    "poa": rf"poa(?:global)?{_LIGHT}?|gti|planeofarray{_LIGHT}?|globaltilted{_LIGHT}|gi",
    "poa_part": r"g[bdr]i|poa(?:direct|skydiffuse|grounddiffuse)",
    "air_temperature": r"(?:air|ambient)?temp(?:erature)?(?:air|@?2m)?c?|t2m|tamb|tdry"
    r"|(?:tower)?drybulb(?:temp(?:erature)?)?",
    "wind_speed": r"(?:avg)?wind(?:speed)?(?:10m|@\w+)?|wspd|ws10m",
}
# With a unit of irradiance, a header may go on to name its instrument.
_INSTRUMENTS = {
    "poa": r"\b(?:poa|gti|tilt(?:ed)?|plane|\d\d-?(?:south|north))\b",
    "dni": r"\b(?:dni|direct|beam)\b(?! horiz)",
    "dhi": r"\b(?:dhi|diffuse?)\b",
    "ghi": r"\b(?:ghi|global)\b(?! normal)",
}
_NOT_SUNLIGHT = re.compile(
    r"clear ?sky|extrater|terrestrial|\b(?:etrn?|uv[abe]?|ir|toa|net|std(?: ?dev)?|stdev|max|min)\b"
    r"|long ?wave|infrared|reflect|upwelling|albedo"
)
_RUNNING = re.compile(r"[ck]umul|\baccum|\brunning|\btoday|\bdaily|since")
LIGHT_COLUMNS = ("ghi", "poa", "poa_part", "dni", "dhi")
AMBIENT = ("air_temperature", "wind_speed")


def has_weather(table: Table, request: Request) -> bool:
    """Tell whether a table has irradiance, going by its header."""
    return request.unit == "W/m2" or any(map(is_light, table.names))


def is_light(header: str) -> bool:
    return bool(per_area(header)) or quantity_of(header) in LIGHT_COLUMNS


def _plain(header: str) -> str:
    return unicodedata.normalize("NFKC", header[:300]).lower()


def quantity_of(header: str) -> str | None:
    name = re.sub(r"^(g[bdr]?)\(([hin])\)", r"\1\2", _plain(header))
    name = fold(re.sub(r"[\s_,]+(?:in )?k?wh?\s*[/_ ]?m\^?-?2$", "", name))
    return next((q for q, words in _QUANTITIES.items() if re.fullmatch(words, name)), None)


def is_running_sum(header: str) -> bool:
    return bool(_RUNNING.search(_plain(header)))


def _is_energy(header: str) -> bool:
    return (per_area(header) or (1.0, False))[1]


def _sensors(table: Table, columns: list[int]) -> dict[int, str | None]:
    """The columns of sunlight by their unit, with the quantity of those that name one."""
    words = {col: _plain(table.headers[col]).replace("_", " ") for col in columns}
    return {
        col: next((q for q, own in _INSTRUMENTS.items() if re.search(own, text)), None)
        for col, text in words.items()
        if per_area(table.headers[col]) and not _NOT_SUNLIGHT.search(text)
    }


def _rates_first(table: Table, light: dict[int, str]) -> dict[int, str]:
    """Energy beside the irradiance of the same kind is its sum."""
    rates = {quantity for col, quantity in light.items() if not _is_energy(table.headers[col])}
    return {c: q for c, q in light.items() if q not in rates or not _is_energy(table.headers[c])}


def weather_columns(
    table: Table, request: Request, chosen: list[int], has_output: bool
) -> dict[int, str]:
    """The quantity of each column to read, or nothing if the table has PV power to go by."""
    names, found = table.headers, list(map(quantity_of, table.headers))
    if request.unit != "W/m2" and not has_output:
        for col in chosen:
            stem, unit = split_meter_unit(names[col])
            named = (stem.lower() == "pv" or request.knows(stem)) and not per_area(names[col])
            if named or (unit and unit.removesuffix("h") in KW_PER_UNIT):
                return {}
    light = {col: q for col in chosen if (q := found[col]) and q in LIGHT_COLUMNS}
    if all(_is_energy(names[col]) for col in light):  # sensors with names of their own
        sensors = _sensors(table, chosen)
        if request.columns or request.unit == "W/m2":
            sensors = sensors or dict.fromkeys(col for col in chosen if per_area(names[col]))
        if request.unit == "W/m2" and not light:
            sensors = sensors or {col: None for col in chosen if found[col] is None}
        stated = {col: quantity for col, quantity in sensors.items() if quantity}
        light = (stated if "ghi" in stated.values() or len(stated) == len(sensors) else {}) | light
        light = light or dict.fromkeys(sensors, "ghi")
    if not light:
        return {}
    return _rates_first(table, light) | {found.index(q): q for q in AMBIENT if q in found}


def first_of_each(table: Table) -> dict[int, str]:
    """One instrument for each quantity."""
    found = {col: q for col, q in _sensors(table, list(range(table.width))).items() if q}
    found = _rates_first(table, found)
    found |= {
        c: q for c, name in enumerate(table.names) if (q := quantity_of(name) or "") in AMBIENT
    }
    first = {quantity: col for col, quantity in reversed(found.items())}
    return {col: quantity for col, quantity in found.items() if first[quantity] == col}
