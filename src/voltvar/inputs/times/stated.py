"""The zone that a table states for its stamps: in their header, or above it."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from ...errors import InputError
from ..tables import Table
from .stamps import ZONE_HOURS

_OFFSET = re.compile(r"(?:utc|gmt)[ _]?([-+−]) ?(\d\d?)(?::?([0-5]\d)|(\.\d\d?))?(?!\d)", re.I)
_BARE_OFFSET = re.compile(r"[(\[]([-+−])(\d\d):?([0-5]\d)()[)\]]")
_NAMED = re.compile(r"\b[A-Z][a-z]+/[A-Z][\w+-]+(?:/[A-Z]\w+)?")
_WITH_SUMMER = {"CET/CEST": "CET", "MEZ/MESZ": "CET", "EET/EEST": "EET", "WET/WEST": "WET"}
_WITH_SUMMER |= {"GMT/BST": "Europe/London", "AEST/AEDT": "Australia/Sydney"}
_WITH_SUMMER |= {"EST/EDT": "America/New_York", "CST/CDT": "America/Chicago"}
_WITH_SUMMER |= {"MST/MDT": "America/Denver", "PST/PDT": "America/Los_Angeles"}
# Unlike EST, these do not say "standard", and are used as often for a clock with summer time.
ALL_YEAR_NAMES = {"CET": "CET", "MEZ": "CET", "EET": "EET", "WET": "WET"}
# These each stand for several zones, so they count only if the study's own zone has that name.
_SHARED_NAMES = ("CST", "IST", "AST", "Z", "WEST")
_IN_ZONE = re.compile(r"\b(?:dates|times|time ?stamps)\b.{0,80}? in (\S+(?: ?[-+] ?\d\S*)?)", re.I)
_LABELS = r"time ?zone|tz|zeitzone|tijdzone|fuseau(?: horaire)?|zona horaria|fuso hor[aá]rio"


def zone_in(text: str, study: ZoneInfo | None = None) -> tzinfo | None:
    """The zone that some words name, such as "Time (UTC+10)", "AEST" or "Europe/Lisbon"."""
    text = text[:200]
    names = _NAMED.findall(text)
    names += [name for pair, name in _WITH_SUMMER.items() if pair in text.replace(" ", "")]
    for name in names:
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            continue
    if (match := _OFFSET.search(text) or _BARE_OFFSET.search(text)) and int(match[2]) < 15:
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return timezone(timedelta(hours=hours if match[1] == "+" else -hours))
    if "utc" in text.lower():
        return UTC
    for word in re.findall(r"[^\W\d_]+", text):
        # A word in small letters is a zone only as the end of a name such as time_aest.
        name = word.upper() if text.endswith(f"_{word}") else word
        if name in _SHARED_NAMES:
            if study and name in _names_of(study):
                return timezone(_names_of(study)[name])
        elif name in ZONE_HOURS:
            return timezone(timedelta(hours=ZONE_HOURS[name]), name)
    return None


def _names_of(zone: ZoneInfo) -> dict[str | None, timedelta]:
    seasons = [datetime(2024, month, 1) for month in (1, 7)]
    return {zone.tzname(day): zone.utcoffset(day) or timedelta() for day in seasons}


def stated_zone(table: Table, columns: list[int], study: ZoneInfo | None) -> tzinfo | None:
    """The zone of the stamps in some columns. The table's own `zone` goes before its text."""
    if table.zone is None:
        texts = [table.headers[col] for col in columns] + table.stated(_LABELS)
        above = (" ".join(row)[:300] for row in table.preamble + table.comments)
        texts += [found[1] for found in map(_IN_ZONE.search, above) if found]
        return next(filter(None, (zone_in(text, study) for text in texts)), None)
    if not table.zone:
        return None
    try:
        return zone_in(table.zone, study) if _OFFSET.fullmatch(table.zone) else ZoneInfo(table.zone)
    except (KeyError, ValueError, OSError):
        if zone := zone_in(table.zone, study):
            return zone
    raise InputError(
        f"{table.path}: the timezone of its layout is '{table.zone}', which is not a time zone. "
        "Write it like 'UTC+10' or 'America/Denver'."
    )
