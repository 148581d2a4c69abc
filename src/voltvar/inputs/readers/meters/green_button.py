"""Green Button XML (NAESB ESPI), whose codes are those of IEC 61968-9.

A ReadingType says what the readings of a MeterReading are: their unit, which way they flow, and
whether they are a register's count.
"""

import calendar
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from pathlib import Path
from typing import Any

from ....clock import DAY_S
from ....errors import InputError
from ....notes import Notes, listed
from ...limits import MAX_MARKUP_MIB, require_within
from ...meters.vocabulary import Role
from ...readings import Readings, Request
from ...times.stamps import EPOCH
from ...units import ENERGY_UNITS, is_reactive
from ..base import SPLIT_IT, Row, TextReader, read_rows

_ESPI_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "LocalTimeParameters")
_UNITS = {72: "Wh", 38: "W", 73: "varh", 63: "var", 29: "V"}
# By flowDirection: 1 is forward, 2 lagging, 3 leading, 4 net and 19 reverse. From 5 to 18 they are
# quadrants, alone or in pairs. Vars lag in the first two, and power is taken in the first and last.
_ACTIVE = {
    "import": (0, 1, 2, 3, 8, 15, 18, 20, 21),
    "export": (10, 16, 17, 19),
    "net": (4,),
}
_REACTIVE = {"reactive": (0, 1, 2, 4, 5, 9, 12, 15, 16), "reactive_export": (3, 13, 14, 17, 18, 19)}
_DIRECTIONS = {0: "", 1: "forward", 2: "lagging", 3: "leading", 4: "net", 19: "reverse"}
_DIRECTIONS |= {20: "total", 21: "total"} | {15 + q: f"quadrant {q + 1}" for q in range(4)}
# By accumulationBehaviour: a bulk quantity, a cumulative one, a summation, or a latching count.
_REGISTERS = (1, 2, 3, 9, 13, 14)
_ELECTRICITY = (0, 1, 2, 26)  # by commodity, for a UsagePoint that does not say what it supplies
_EXTREMES = (8, 9, 16, 17, 23, 24, 25)  # by dataQualifier: a maximum or a minimum
_PHASES = {128: "1", 129: "1", 64: "2", 65: "2", 32: "3", 33: "3"}
_PHASES |= {132: "12", 66: "23", 40: "31", 96: "31"}
_PHASES |= {512: "1", 513: "1", 528: "1", 256: "2", 257: "2", 272: "2"}  # halves of a split phase
_INSTANT_S = 1e-7  # the length of a register's period, where it is read at an instant


@dataclass
class _EspiEntry:
    """One resource of a feed. Entries are tied together by their links."""

    kind: str = ""
    title: str = ""
    own: str = ""
    up: str = ""
    related: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[dict[str, str]] = field(default_factory=list)


class _EspiLinks:
    """The entries of one kind, by what may tie another entry to them."""

    def __init__(self, entries: list[_EspiEntry]) -> None:
        self.entries, self.latest = entries, next(iter(entries), _EspiEntry())
        self._by_address = {entry.own: entry for entry in entries if entry.own}
        self._by_related = {link: entry for entry in entries for link in entry.related}

    def of(self, entry: _EspiEntry) -> _EspiEntry:
        """By a link in either direction or by the address, or else by the order of the file."""
        parts = (entry.own or entry.up).split("/")
        above = ["/".join(parts[:-count]) for count in range(1, 5)]
        found = [
            *map(self._by_related.get, (entry.own, entry.up)),
            *map(self._by_address.get, entry.related + above),
        ]
        return next(filter(None, found), self.latest)


@dataclass
class _Stream:
    """The readings of one usage point and ReadingType."""

    meter: str
    label: str
    role: Role
    rank: int  # of a kind of reading that another kind makes needless; the lowest counts
    rows: list[Row] = field(default_factory=list)

    @property
    def span_s(self) -> float:
        return float(self.rows[0][3])


def _read(text: str, path: Path, request: Request) -> Readings:
    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB", SPLIT_IT)
    entries = list(_entries(text, path))
    links = {kind: _EspiLinks([e for e in entries if e.kind == kind]) for kind in _ESPI_KINDS}
    names, notes = _point_names(links["UsagePoint"].entries, request), Notes()
    found: dict[tuple[int, int], _Stream] = {}
    for entry in entries:
        if entry.kind in links:
            links[entry.kind].latest = entry
        if not entry.readings:
            continue
        reading = links["MeterReading"].of(entry)
        point, kind = links["UsagePoint"].of(reading), links["ReadingType"].of(reading)
        meter = names.get(id(point), "meter")
        if not kind.fields.get("uom") and not request.unit:
            raise InputError(f'{path}: it states no unit. Set {request.key}_unit, to "Wh" say.')
        try:
            series = found.setdefault((id(point), id(kind)), _describe(meter, point, kind))
            cells = _interval_cells(
                entry, kind, links["LocalTimeParameters"].of(point), series.role
            )
            series.rows += [(meter, series.label, *own) for own in cells]
        except (ValueError, OverflowError, KeyError, OSError) as error:
            raise InputError(
                f"{path}: an IntervalReading of '{meter}' lacks a usable start, duration, value or "
                f"ReadingType ({str(error)[:80]}). Download the file again."
            ) from None
    if not found:
        raise InputError(
            f"{path}: this XML has no IntervalReading, so it is not Green Button usage data. "
            "Download the usage as Green Button XML or as CSV."
        )
    kept = _finest(list(found.values()), path, notes)
    rows = [row for series in kept for row in series.rows]
    return read_rows(path, rows, {s.label: s.role for s in kept}, request, notes)


def _describe(meter: str, point: _EspiEntry, kind: _EspiEntry) -> _Stream:
    def code(name: str) -> int:
        return int(kind.fields.get(name) or 0)

    unit, direction = _UNITS.get(code("uom")), code("flowDirection")
    flows = _REACTIVE if is_reactive(unit) else _ACTIVE
    flow = next((flow for flow, codes in flows.items() if direction in codes), "other")
    counts = unit in (*ENERGY_UNITS, None) and code("accumulationBehaviour") in _REGISTERS
    phase = _PHASES.get(code("phase"), "")
    parts = [f"phase {phase}"] * bool(phase)
    parts += [f"{name} {code(name)}" for name in ("tou", "consumptionTier") if code(name)]
    way = _DIRECTIONS.get(direction, f"direction {direction}")
    words = [way, unit or f"unit code {code('uom')}", *parts, "register" * counts]
    electric = "0" if code("commodity") in _ELECTRICITY else "other"
    if point.fields.get("kind", electric) != "0":
        flow, words = "other", ["not electric"]
    elif code("dataQualifier") in _EXTREMES or (code("uom") and not unit):
        flow, words = "other", ["extreme" * bool(unit), *words]
    elif unit == "V":
        flow, parts = "voltage", [phase]
    elif 15 <= direction <= 18 or (direction in (2, 3) and flow == "import"):
        parts.append(way)
    register = counts if code("accumulationBehaviour") else None
    role = Role(flow, unit, part=" ".join(parts), register=register)
    # Import plus export is a last resort, and demand or a register says less than intervals do.
    rank = 4 * (way == "total") + 2 * (unit in ("W", "var")) + counts
    return _Stream(meter, " ".join(filter(None, words)), role, rank)


def _finest(found: list[_Stream], path: Path, notes: Notes) -> list[_Stream]:
    """Daily or monthly totals, demands and registers often come with the intervals of energy."""
    alike: dict[tuple[str, str, str], list[_Stream]] = {}
    for series in found:
        alike.setdefault((series.meter, series.role.flow, series.role.part), []).append(series)
    kept = []
    for (meter, flow, _), versions in alike.items():
        versions.sort(key=lambda own: (_is_daily(own), own.rank, own.span_s))
        best = versions[0]
        spare = [
            own
            for own in versions
            if flow != "other"
            and (own.rank != best.rank or (_is_daily(own) and own.span_s > best.span_s))
        ]
        kept += [own for own in versions if not any(own is other for other in spare)]
        if spare:
            what = listed("daily or longer totals" if _is_daily(s) else s.label for s in spare)
            notes.change("data", f"{path}: {what} of '{meter}' are left out.")
        if flow == "import" and best.label.startswith("total"):
            notes.warn(
                "data", f"{path}: '{meter}' records import plus export, which is taken as import."
            )
    netted = {own.meter for own in kept if own.label.startswith("net var")}
    return [
        own
        for own in kept
        if not (own.meter in netted and "reactive" in own.role.flow and "net" not in own.label)
    ]


def _is_daily(series: _Stream) -> bool:
    starts = [datetime.fromisoformat(row[2]) for row in series.rows[:2]]
    apart_s = abs((starts[-1] - starts[0]).total_seconds()) * bool(series.role.register)
    return max(series.span_s, apart_s) > DAY_S - 3601


def _entries(text: str, path: Path) -> Iterator[_EspiEntry]:
    from defusedxml import DefusedXmlException, ElementTree

    def tag(element: Any) -> str:
        return str(element.tag).rpartition("}")[2]

    def leaves(element: Any) -> dict[str, str]:
        return {tag(e): (e.text or "").strip() for e in element.iter() if not len(e)}

    entry, block = _EspiEntry(), list[dict[str, str]]()
    body = re.sub(r"^\s*<\?xml .*?\?>", "", text)  # its encoding has been dealt with
    try:
        for _, element in ElementTree.iterparse(io.StringIO(body.lstrip())):
            name = tag(element)
            if name == "IntervalReading":
                block.append(leaves(element))
            elif name.lower() == "intervalblock":
                spans = [leaves(child) for child in element if tag(child) == "interval"]
                for number, reading in enumerate(block):
                    reading.update(number=str(number), block=(spans or [{}])[0].get("start", ""))
                entry.readings += block
                block = []
            elif name in _ESPI_KINDS:
                entry.kind, entry.fields = name, leaves(element)
                if name == "UsagePoint":
                    kinds = [leaves(child) for child in element if tag(child) == "ServiceCategory"]
                    entry.fields = (kinds or [{}])[0]
            elif name == "entry":
                for child in element:
                    link, relation = child.get("href", "").rstrip("/"), child.get("rel")
                    entry.title += (child.text or "").strip() * (tag(child) == "title")
                    entry.own += link * (relation == "self")
                    entry.up += link * (relation == "up")
                    entry.related += [link] * (relation == "related" and bool(link))
                yield entry
                entry = _EspiEntry()
            else:
                continue
            element.clear()
    except DefusedXmlException:
        raise InputError(
            f"{path}: it declares XML entities, which are not read. Remove its DOCTYPE."
        ) from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path}: this is not whole XML ({error}). Download it again.") from None
    yield entry


def _point_names(points: list[_EspiEntry], request: Request) -> dict[int, str]:
    """Each usage point's title, or the end of its address if that tells them apart better."""
    known = request.known | {name.lower() for name in request.wanted}
    titles, ids = [p.title for p in points], [p.own.rpartition("/")[2] for p in points]
    usable = [names for names in (titles, ids) if all(names) and len(set(names)) == len(names)]
    usable.sort(key=lambda names: not known & {name.lower() for name in names})
    numbered = [str(number) for number in range(1, len(points) + 1)]
    return dict(zip(map(id, points), (*usable, numbered)[0], strict=True))


def _interval_cells(
    block: _EspiEntry, kind: _EspiEntry, clock: _EspiEntry, role: Role
) -> Iterator[tuple[str, str, str]]:
    factor = 10.0 ** int(kind.fields.get("powerOfTenMultiplier") or 0)
    usual_s = kind.fields.get("intervalLength") or ("0" if role.register else "")
    rules = [clock.fields.get(name) or "0" for name in ("dstStartRule", "dstEndRule")]
    standard_s, saving_s = (int(clock.fields.get(name) or 0) for name in ("tzOffset", "dstOffset"))
    for reading in block.readings:
        span_s = int(reading.get("duration") or usual_s)
        start_s = int(
            reading.get("start") or int(reading["block"]) + int(reading["number"]) * span_s
        )
        length_s = span_s or (_INSTANT_S if role.register else int(usual_s))
        standard = EPOCH + timedelta(seconds=start_s + standard_s)
        begins, ends = (_rule_time(rule, standard.year) for rule in rules)
        offset_s = standard_s
        if begins and ends:
            ends -= timedelta(seconds=saving_s)
            summer = begins <= standard < ends if begins < ends else not ends <= standard < begins
            offset_s += saving_s * summer
        start = datetime.fromtimestamp(start_s, timezone(timedelta(seconds=offset_s)))
        value = reading.get("value")
        yield start.isoformat(), str(length_s), repr(float(value) * factor) if value else ""


@lru_cache(256)
def _rule_time(rule: str, year: int) -> datetime | None:
    """When an ESPI daylight-saving rule, a bit field in hexadecimal, changes the clocks."""
    bits = int(rule, 16)
    month, which, day, weekday = bits >> 28, bits >> 25 & 7, bits >> 20 & 31, bits >> 17 & 7
    if not 1 <= month <= 12:
        return None
    if which:  # the weekday on or after the day; the first to the fifth; or the last
        last = calendar.monthrange(year, month)[1]
        day = day if which == 1 else min(7 * which - 13, last - 6)
        day += (weekday - datetime(year, month, day).isoweekday()) % 7
    return datetime(year, month, 1) + timedelta(day - 1, 3600 * (bits >> 12 & 31) + (bits & 4095))


READER = TextReader("green-button", lambda text: bool(re.match(r"\s*<[?!a-zA-Z]", text)), _read)
