"""Meter data that are no table: Green Button XML (NAESB ESPI) and Australia's NEM12.

Each becomes a table with a row per reading, which is then read as any table of meters is.
"""

import calendar
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone
from functools import cache
from pathlib import Path
from typing import Any

from ...clock import DAY_S
from ...errors import InputError
from ...notes import Notes
from ..limits import MAX_MARKUP_MIB, MAX_NEM12_READINGS, require_within
from ..readings import Request
from ..tables import Table
from ..times.stamps import EPOCH

_NAMES = ["meter", "category", "unit", "start", "duration (s)", "value"]
_ESPI_UNITS = {"72": "Wh", "38": "W", "73": "varh", "63": "var"}
_ESPI_FLOWS = {"19": "received", "4": "net"}
_ESPI_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "LocalTimeParameters")
_SPLIT_IT = "Split it into a folder with a file per meter, or export it as a table."

Row = tuple[str, str, str, str, str, str]


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<[?!a-zA-Z]", text))


def is_nem12(text: str) -> bool:
    return bool(re.match(r'\s*"?100"?[,;\t]"?NEM12|\s*200[,;\t].*\n300[,;\t]\d{8}', text))


def _as_table(path: Path, rows: list[Row], lines: Sequence[int]) -> Table:
    return Table(path, _NAMES, list(map(list, zip(*rows, strict=True))), lines, decimal=".")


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


def green_button_table(text: str, path: Path, request: Request) -> Table:
    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB", _SPLIT_IT)
    entries = list(_entries(text, path))
    links = {kind: _EspiLinks([e for e in entries if e.kind == kind]) for kind in _ESPI_KINDS}
    names, notes = _point_names(links["UsagePoint"].entries, request), Notes()
    series: dict[tuple[str, str, str], dict[int, list[Row]]] = {}
    for entry in entries:
        if entry.kind in links:
            links[entry.kind].latest = entry
        if not entry.readings:
            continue
        reading = links["MeterReading"].of(entry)
        point, kind = links["UsagePoint"].of(reading), links["ReadingType"].of(reading)
        clock = links["LocalTimeParameters"].of(point)
        code = kind.fields.get("uom", "")
        electric = point.fields.get("kind", "0") == "0"
        unit = _ESPI_UNITS.get(code, code and f"unit code {code}") if electric else "not electric"
        if not unit and not request.unit:
            raise InputError(f'{path}: it states no unit. Set {request.key}_unit, to "Wh" say.')
        flow = _ESPI_FLOWS.get(kind.fields.get("flowDirection", ""), "delivered")
        key = names.get(id(point), "meter"), flow, unit
        try:
            rows = [(*key, *cells) for cells in _interval_cells(entry, kind, clock)]
        except (ValueError, OverflowError, KeyError) as error:
            raise InputError(
                f"{path}: an IntervalReading of '{key[0]}' lacks a usable start, duration or value "
                f"({str(error)[:80]}). Download the file again."
            ) from None
        series.setdefault(key, {}).setdefault(id(kind), []).extend(rows)
    if not series:
        raise InputError(
            f"{path}: this XML has no IntervalReading, so it is not Green Button usage data. "
            "Download the usage as Green Button XML or as CSV."
        )
    rows = []
    for (name, _, _), versions in series.items():
        finest, *coarser = sorted(versions.values(), key=lambda rows: float(rows[0][4]))
        # Daily or monthly totals often come with the intervals that they sum.
        rows += finest
        for version in coarser:
            if float(version[0][4]) > max(float(finest[0][4]), DAY_S - 3601):
                notes.change("data", f"{path}: daily or longer totals of '{name}' are left out.")
            else:
                rows += version
    return replace(_as_table(path, rows, range(1, len(rows) + 1)), line_word="row", notes=notes)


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
    except ElementTree.ParseError as error:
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
    block: _EspiEntry, kind: _EspiEntry, clock: _EspiEntry
) -> Iterator[tuple[str, str, str]]:
    factor = 10.0 ** int(kind.fields.get("powerOfTenMultiplier") or 0)
    rules = [clock.fields.get(name) or "0" for name in ("dstStartRule", "dstEndRule")]
    standard_s, saving_s = (int(clock.fields.get(name) or 0) for name in ("tzOffset", "dstOffset"))
    for reading in block.readings:
        span_s = int(reading.get("duration") or kind.fields["intervalLength"])
        start_s = int(
            reading.get("start") or int(reading["block"]) + int(reading["number"]) * span_s
        )
        standard = EPOCH + timedelta(seconds=start_s + standard_s)
        begins, ends = (_rule_time(rule, standard.year) for rule in rules)
        offset_s = standard_s
        if begins and ends:
            ends -= timedelta(seconds=saving_s)
            summer = begins <= standard < ends if begins < ends else not ends <= standard < begins
            offset_s += saving_s * summer
        start = datetime.fromtimestamp(start_s, timezone(timedelta(seconds=offset_s)))
        value = reading.get("value")
        yield start.isoformat(), str(span_s), repr(float(value) * factor) if value else ""


@cache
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


def nem12_table(text: str, path: Path) -> Table:
    """200 records name a meter's channel, and 300 records hold a day of it, in market time."""
    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB", _SPLIT_IT)
    delimiter = re.findall(r"[,;\t]", text[:200])[0]
    rows, lines = list[Row](), list[int]()
    key, minutes = ("", "", ""), 0
    for number, line in enumerate(text.split("\n"), 1):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if cells[:1] == ["200"]:
                key, minutes = (cells[1], cells[4], cells[7]), int(cells[8])
            elif cells[:1] == ["300"]:
                count = 1440 // minutes
                null = cells[2 + count].startswith("N")
                for index, value in enumerate(cells[2 : 2 + count]):
                    start = "{}T{:02d}:{:02d}+10:00".format(cells[1], *divmod(index * minutes, 60))
                    rows.append(
                        (*key, start, str(60 * minutes), value.replace(",", ".") * (not null))
                    )
                lines += [number] * (len(rows) - len(lines))
                require_within(path, len(rows), MAX_NEM12_READINGS, "readings or more", _SPLIT_IT)
        except (IndexError, ValueError, ZeroDivisionError, csv.Error):
            raise InputError(
                f"{path}, line {number}: this NEM12 record is cut short, or has no 200 record "
                "above it. Download the file again."
            ) from None
    if not rows:
        raise InputError(f"{path}: this NEM12 file has no 300 records. Download it again.")
    return _as_table(path, rows, lines)
