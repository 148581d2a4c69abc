"""Units as headers and cells spell them."""

import re
import unicodedata
from functools import lru_cache

from .limits import MAX_COLUMNS

KW_PER_UNIT = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
KVAR_PER_UNIT = {"var": 1e-3, "kvar": 1.0, "Mvar": 1e3}
V_PER_UNIT = {"V": 1.0, "kV": 1e3}
ENERGY_UNITS = frozenset(f"{unit}h" for unit in (*KW_PER_UNIT, *KVAR_PER_UNIT))

_LONGEST = 300  # characters, above which a text is no header
_POWER_UNITS = {"w": "W", "watt": "W", "watts": "W", "kw": "kW", "mw": "MW", "pu": "pu"}
_POWER_UNITS |= {"kwatt": "kW", "kwatts": "kW"}
_POWER = re.compile(
    r"(?:^|[\s_/,]+(?:in[\s_])?|[\s_]*[(\[]\s*)(k?watts?|k w|[km]?w|pu|p\.u\.)"
    r"(?:[ _]?ac)?\s*[)\]]?$",
    re.I,
)
_BRACKETED_POWER = re.compile(r"\s*[(\[]\s*([km]?w)\s*[)\]]", re.I)
_VOLTAGE = re.compile(
    r"(?:^|[\s_/,]+(?:in[\s_])?|[\s_]*[(\[]\s*)(volts?|k?v|pu|p\.u\.)"
    r"(?:[ _]?(?:rms|ac))?\s*[)\]]?$",
    re.I,
)
# Without a prefix, "wh" and "var" are common in names, so they count only at the end, or as "Wh".
_METERED = re.compile(
    r"(?<![a-z])(?:kilo|mega|k|m)[ -]?(?:watt[ -]?hours?|w[ ·.]?h|var(?:[ ·.]?h)?)(?![a-z])"
    r"|(?<![a-z])(?:watt[ -]?hours?|wh|varh?)(?=\s*[)\]]?$)"
    r"|(?<![a-z])(?-i:Wh)(?![a-z])|kwh|kvarh?",
    re.I,
)
_RATE = re.compile(r"(?:/|\bper[ _]?)\s*[km]?wh|w[ -]?h(?:rs?)?\s*(?:/\s*(?:m[²2^]|kwp)|m-2)", re.I)
_PER_AREA = re.compile(
    r"(?<![a-z])(k?wh?|[km]?j)(?:(?<=h)rs?)?\s*(?:/\s*(c?m)\s*\^?2|[ ._]?m\^?-2|_m2)"
)
_PER_AREA_W = {"w": 1.0, "kw": 1e3}
_PER_AREA_WH = {"wh": 1.0, "kwh": 1e3, "j": 1 / 3600, "kj": 1 / 3.6, "mj": 1e3 / 3.6}


def split_unit(header: str) -> tuple[str, str | None]:
    """A header's name and its unit of active power: W, kW, MW, pu or None."""
    match = len(header) < _LONGEST and (_POWER.search(header) or _BRACKETED_POWER.search(header))
    if not match:
        return header, None
    name = header[: match.start()] + header[match.end() :]
    return name.strip() or header, _POWER_UNITS[re.sub("[. ]", "", match[1].lower())]


def split_voltage_unit(header: str) -> tuple[str, str | None]:
    """A header's name and its unit of voltage: V, kV, pu or None. A unit alone has the name ""."""
    match = len(header) < _LONGEST and _VOLTAGE.search(header)
    if not match:
        return header, None
    return header[: match.start()], {"v": "V", "k": "kV", "p": "pu"}[match[1][0].lower()]


def split_any_unit(text: str) -> tuple[str, str | None]:
    """A name and its unit of power, energy or voltage."""
    name, unit = split_meter_unit(text)
    return (name, unit) if unit else split_voltage_unit(text)


@lru_cache(MAX_COLUMNS)
def split_meter_unit(text: str) -> tuple[str, str | None]:
    """Like `split_unit`, with energy and reactive units too. A unit alone has the name ""."""
    match = None if len(text) >= _LONGEST or _RATE.search(text) else _METERED.search(text)
    if not match:
        name, unit = split_unit(text)
        return "" if unit and name == text else name, unit
    spelled = match[0].lower()
    prefix = {"k": "k", "m": "M"}.get(spelled[0], "")
    unit = prefix + ("var" + "h" * spelled.endswith("h") if "var" in spelled else "Wh")
    before, after = text[: match.start()], text[match.end() :]
    if opened := re.search(r"[(\[][^)\]]*$", before):
        before, after = before[: opened.start()], re.sub(r"^[^)\]]*[)\]]?", "", after)
    after = re.sub(r"^/\w+|[(\[]per [^)\]]*[)\]]", "", after)  # as in kWh/hh
    before = re.sub(r"[\s_]in[\s_]$", "", before)
    return " ".join(filter(None, (part.strip(" _/,-") for part in (before, after)))), unit


def is_reactive(unit: str | None) -> bool:
    return "var" in (unit or "")


def per_area(header: str) -> tuple[float, bool] | None:
    """What turns a header's values into W/m2, or Wh/m2 if the flag is set; None for other units."""
    match = _PER_AREA.search(
        unicodedata.normalize("NFKC", header).lower().replace("−", "-").replace("w-h", "wh")
    )
    if not match:
        return None
    area = 1e4 if match[2] == "cm" else 1.0
    return (_PER_AREA_W | _PER_AREA_WH)[match[1]] * area, match[1] in _PER_AREA_WH
