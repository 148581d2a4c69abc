"""NEM12, the interval data of Australia's market (AEMO's Meter Data File Format).

A 200 record names a channel, a 300 record holds a day of it in market time, and 400 records give
the quality of that day's intervals. A channel's suffix is a letter for what it measures, and a
digit or a letter for the meter's element. The market's "export" is what the customer takes.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from math import gcd
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....notes import Notes, listed
from ...declaration import NothingOfTheKind
from ...limits import MAX_MARKUP_MIB, MAX_NEM12_READINGS, require_within
from ...meters.vocabulary import Role
from ...readings import Readings, Request
from ...tables import parse_number
from ...units import KVAR_PER_UNIT, KW_PER_UNIT, V_PER_UNIT, is_reactive, split_any_unit
from ..base import SPLIT_IT, Row, TextReader, read_rows

# For each flow, the letters of the master meter, the mean of the two meters, and the check meter.
# After those of import comes the net, which serves where there is nothing else.
_LETTERS = {"import": "EDFN", "export": "BAC", "reactive": "QPRX", "reactive_export": "KJL"}
_LETTERS |= {"voltage": "VZ"}
_FLOW_OF = {letter: flow for flow, letters in _LETTERS.items() for letter in letters}
_OPPOSITE = {"import": "export", "reactive": "reactive_export"}
_DAY_MIN = 1440
_START = re.compile(
    r'^ *"?100(?:\.0)?"?([,;\t]) *"?NEM1[23]|\A\s*"?200"?([,;\t]).*\n+"?300"?[,;\t]"?\d{8}', re.M
)


@dataclass(frozen=True)
class _Day:
    """A 300 record with its 200 record. Null intervals are NaN."""

    nmi: str
    configuration: str
    suffix: str
    serial: str
    unit: str
    count: int
    date: str = ""
    updated: str = ""
    line: int = 0
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def flow(self) -> str:
        return _FLOW_OF.get(self.suffix[:1], "other")


def _recognises(text: str) -> bool:
    return bool(_START.search(text[:4000]))


def _read(text: str, path: Path, request: Request) -> Readings:
    require_within(path, len(text) / 2**20, MAX_MARKUP_MIB, "MiB", SPLIT_IT)
    notes, days = Notes(), list(_days(text, path))
    if not days:
        basic = " It is NEM13, which has no intervals." * ("NEM13" in text[:100])
        raise InputError(f"{path}: it has no 300 records of NEM12.{basic} Download interval data.")
    used = [day for day in map(_Units(path, request), days) if day]
    if spare := {day.suffix for day in days} - {day.suffix for day in used}:
        what = "voltage" if request.kind == "voltage" else "active or reactive energy"
        left_out = f"the channel(s) {listed(sorted(spare), quoted=True)} are not {what}"
        if not used:
            raise NothingOfTheKind(f"{path}: {left_out}. Name another file in {request.key}.")
        notes.change("data", f"{path}: {left_out}, and are left out.")
    sites: dict[tuple[str, str], list[_Day]] = {}
    for day in _without_empty_channels(_latest(used, path, notes), path, notes):
        sites.setdefault((day.nmi, day.date), []).append(day)
    rows, lines, roles = list[Row](), list[int](), dict[str, Role]()
    labels = _labels(used)
    for (nmi, date), records in sites.items():
        for (flow, part), (values, unit) in _SiteDay(records, path, notes).flows():
            label = labels[flow] if not part else f"V{part}"
            roles[label] = Role(flow, unit, part=part, register=False)
            minutes = _DAY_MIN // len(values)
            for index, value in enumerate(values.tolist()):
                start = "{}T{:02d}:{:02d}+10:00".format(date, *divmod(index * minutes, 60))
                rows.append((nmi, label, start, str(60 * minutes), repr(value)))
            lines += [records[0].line] * len(values)
            require_within(path, len(rows), MAX_NEM12_READINGS, "readings or more", SPLIT_IT)
    if not rows:
        raise InputError(f"{path}: all of its intervals are null. Download it again.")
    return read_rows(path, rows, roles, request, notes, lines)


def _labels(days: list[_Day]) -> dict[str, str]:
    """Each flow by its suffixes, for messages."""
    suffixes = sorted({(day.flow, day.suffix) for day in days})
    return {flow: "+".join(s for own, s in suffixes if own == flow) for flow in _LETTERS}


def _days(text: str, path: Path) -> Iterator[_Day]:
    start = _START.search(text[:4000])
    delimiter = start[1] or start[2] if start else ","
    channel, values, count = None, None, 0
    for number, line in enumerate(text.split("\n"), 1):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            cells = [cell.removesuffix(".0") for cell in cells]  # as some programs write integers
            if cells[:1] == ["200"]:
                if int(cells[8]) < 1 or _DAY_MIN % int(cells[8]):
                    raise ValueError
                words = cells[1], cells[2].upper(), cells[4].upper(), cells[6], cells[7]
                channel, values = _Day(*words, count=_DAY_MIN // int(cells[8])), None
            elif cells[:1] == ["300"]:
                if channel is None or not re.fullmatch(r"\d{8}", cells[1], re.ASCII):
                    raise ValueError
                quality, *later = cells[2 + channel.count :]
                if quality[:1].isdigit():  # more values than its interval allows
                    raise ValueError
                values = np.array(list(map(_number, cells[2 : 2 + channel.count])))
                values[:] = np.nan if quality.upper().startswith("N") else values
                count += len(values)
                require_within(path, count, MAX_NEM12_READINGS, "readings or more", SPLIT_IT)
                updated = "".join(later[2:3])
                yield replace(channel, date=cells[1], updated=updated, line=number, values=values)
            elif cells[:1] == ["400"]:
                if values is None or not 1 <= int(cells[1]) <= int(cells[2]) <= len(values):
                    raise ValueError
                if cells[3].upper().startswith("N"):
                    values[int(cells[1]) - 1 : int(cells[2])] = np.nan
        except (IndexError, ValueError, csv.Error):
            raise InputError(
                f"{path}, line {number}: this NEM12 record is cut short, has a value that is no "
                "number, or does not fit the record above it. Download the file again."
            ) from None


def _number(cell: str) -> float:
    value = parse_number(cell.replace(",", "."), ".")
    if value is None or abs(value) > 1e15:
        raise ValueError(cell)
    return value


@dataclass(frozen=True)
class _Units:
    """Puts a record in kWh, kvarh or V. None if it is not of the kind that was asked for."""

    path: Path
    request: Request

    def __call__(self, day: _Day) -> _Day | None:
        name, unit = split_any_unit(day.unit)
        voltage = self.request.kind == "voltage"
        if day.unit and (name or not unit):
            if day.flow in ("import", "export") and not voltage:
                raise InputError(
                    f"{self.path}, line {day.line}: {day.suffix} is in {day.unit[:20]!r}, which is "
                    "no unit of energy. Correct its 200 record."
                )
            return None
        if day.flow == "other" and unit and day.suffix[:1].isdigit():  # a register's number
            day = replace(day, suffix="QE"[not is_reactive(unit)] + day.suffix)
        if day.flow == "other" or (day.flow == "voltage") != voltage:
            return None
        if voltage:
            if unit not in (None, *V_PER_UNIT):
                return None
            factor = 1.0 if self.request.unit else V_PER_UNIT[unit or "V"]
            return replace(day, unit="V", values=day.values * factor)
        reactive = day.flow.startswith("reactive")
        usual = "kvarh" if reactive else "kWh"
        factors = KVAR_PER_UNIT if reactive else KW_PER_UNIT
        if (base := (unit or usual).removesuffix("h")) not in factors:
            return None
        hours = 1.0 if (unit or usual).endswith("h") else 24 / day.count
        # The scenario's unit is put in place of the file's later on.
        stated = not reactive and (self.request.unit or "").removesuffix("h") in KW_PER_UNIT
        return replace(
            day, unit=usual, values=day.values * hours * (1 if stated else factors[base])
        )


def _latest(days: list[_Day], path: Path, notes: Notes) -> list[_Day]:
    """A day that is sent again takes the place of its earlier version."""
    kept: dict[tuple[str, ...], _Day] = {}
    revised = 0
    for day in days:
        other = kept.setdefault((day.nmi, day.suffix, day.serial, day.date), day)
        if np.array_equal(day.values, other.values, equal_nan=True):
            continue
        if day.updated == other.updated:
            raise InputError(
                f"{path}, line {day.line}: line {other.line} has other readings of {day.nmi} "
                f"{day.suffix} for this day, and neither is the later. Remove one."
            )
        revised += 1
        if day.updated > other.updated:
            kept[day.nmi, day.suffix, day.serial, day.date] = day
    if revised:
        notes.change("data", f"{path}: {revised:,} day(s) were revised, and the latest counts.")
    return list(kept.values())


def _without_empty_channels(days: list[_Day], path: Path, notes: Notes) -> list[_Day]:
    nulls = [np.isnan(day.values) for day in days]
    live = {(day.nmi, day.suffix) for day, null in zip(days, nulls, strict=True) if not null.all()}
    if empty := [f"{d.nmi} {d.suffix}" for d in days if (d.nmi, d.suffix) not in live]:
        notes.change("data", f"{path}: {listed(empty)} are null throughout, and are left out.")
    if marked := [day for day, null in zip(days, nulls, strict=True) if null.any()]:
        notes.info(
            "data",
            f"{path}, line {marked[0].line}: {sum(int(null.sum()) for null in nulls):,} "
            "interval(s) from here on are null, so they are missing and not zero.",
        )
    return [day for day in days if (day.nmi, day.suffix) in live]


@dataclass(frozen=True)
class _SiteDay:
    """One NMI's records of one day."""

    records: list[_Day]
    path: Path
    notes: Notes

    def flows(self) -> Iterator[tuple[tuple[str, str], tuple[np.ndarray, str]]]:
        """Each flow and part, with its values and its unit.

        The elements of one configuration add up. On the day that the meter is changed there are
        two configurations, or two serial numbers, and each is null while the other counts.
        """
        if self.records[0].flow == "voltage":
            for part in dict.fromkeys(day.suffix[1:] or "1" for day in self.records):
                own = [day for day in self.records if (day.suffix[1:] or "1") == part]
                yield ("voltage", part), (self._element(own, self._count(own)), "V")
            return
        for pair in _OPPOSITE.items():
            own = [day for day in self.records if day.flow in pair]
            if any(day.suffix[0] not in "NX" for day in own):
                own = [day for day in own if day.suffix[0] not in "NX"]
            totals: dict[str, list[np.ndarray]] = {}
            for configuration in dict.fromkeys(day.configuration for day in own):
                sums = self._sums([d for d in own if d.configuration == configuration], own)
                for flow, values in sums.items():
                    totals.setdefault(flow, []).append(values)
            for flow, parts in totals.items():
                yield (flow, ""), (_by_turns(parts), own[0].unit)

    def _sums(self, days: list[_Day], all_days: list[_Day]) -> dict[str, np.ndarray]:
        elements: dict[tuple[str, str], list[_Day]] = {}
        for day in days:
            elements.setdefault((day.flow, day.suffix[1:]), []).append(day)
        sums: dict[str, np.ndarray] = {}
        for (flow, _), own in elements.items():
            sums[flow] = sums.get(flow, 0) + self._element(own, self._count(all_days))
        for flow, opposite in _OPPOSITE.items():
            if flow in sums and opposite in sums:  # without the export, the net is unknown
                sums[flow][np.isnan(sums[opposite])] = np.nan
        return sums

    @staticmethod
    def _count(days: list[_Day]) -> int:
        """The fewest intervals that the records' own all divide into."""
        return _DAY_MIN // reduce(gcd, (_DAY_MIN // day.count for day in days))

    def _element(self, days: list[_Day], count: int) -> np.ndarray:
        """The master meter's readings. A check meter's measure the same, and only stand in."""
        values = np.full(count, np.nan)
        letters = sorted({day.suffix[0] for day in days}, key=_LETTERS[days[0].flow].index)
        for letter in letters:
            meters = [_spread(day, count) for day in days if day.suffix[0] == letter]
            meters = list({own.tobytes(): own for own in meters}.values())
            if ((np.nan_to_num(meters) != 0).sum(axis=0) > 1).sum() > count / 12:
                raise InputError(
                    f"{self.path}, line {days[-1].line}: two meters of {days[0].nmi} both count "
                    f"as {days[0].suffix} on this day. Remove the records of one."
                )
            both = np.fmax.reduce(meters) if days[0].flow == "voltage" else _by_turns(meters)
            values = np.where(np.isnan(values), both, values)
        if len(letters) > 1:
            self.notes.change(
                "data",
                f"{self.path}: the channels of a check meter count only where the master is null.",
            )
        return values


def _spread(day: _Day, count: int) -> np.ndarray:
    """A record's values on `count` intervals, with the same energy or the same voltage."""
    times = count // day.count
    return np.repeat(day.values / (1 if day.flow == "voltage" else times), times)


def _by_turns(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of those that are not null, which is null where all are."""
    stacked = np.array(list(parts))
    return np.where(np.isnan(stacked).all(axis=0), np.nan, np.nansum(stacked, axis=0))


READER = TextReader("nem12", _recognises, _read)
