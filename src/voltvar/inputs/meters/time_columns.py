"""Which columns of a table of meter readings hold its times, and what part each has."""

import re
from dataclasses import dataclass, field

from ...errors import InputError
from ..days import SLOTS_A_DAY
from ..declaration import Layout
from ..readings import Request
from ..tables import Table, fold, positions
from ..times.columns import is_hhmm, time_columns
from ..times.stamps import has_date, is_clock
from ..units import split_any_unit, split_meter_unit
from .vocabulary import words_of

_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "beginn", "hb"}
_START_WORDS |= {"van", "début", "debut", "inicio", "início", "inizio", "desde", "fra", "från"}
_END_WORDS = {"end", "ending", "to", "until", "bis", "ende", "he", "stop"}
_END_WORDS |= {"tot", "eind", "einde", "fin", "fim", "fine", "hasta", "til", "till"}
RANGE = re.compile(
    r"(.*?\d:\d\d\S*(?: ?[ap]m)?)(?: +(?:to|[-–]) +)(.*\d:\d\d.*)|"
    r"(\d\d?:\d\d)[-–](\d\d?:\d\d)",
    re.I,
)
_DURATION = re.compile(r"(?:interval|read(?:ing)?)?(?:duration|length)(?:in)?(s|sec\w*|min\w*)?")
_NUMBERED = re.compile(
    r"(hour|hr|stunde|hora)(?:ending|beginning)?|h[eb]|(?:settlement)?period"
    r"|interval(?:number|no)?|halfhour"
)
_BOOKKEEPING = re.compile(r"revis|updat|modif|creat|publish|download", re.I)


@dataclass(frozen=True)
class TimeColumns:
    """`start` holds the stamps, whether or not they are starts; `stamps` says so where known."""

    start: list[int]
    stamps: str | None = None
    end: list[int] = field(default_factory=list)  # only beside a start
    duration: list[int] = field(default_factory=list)
    number: list[int] = field(default_factory=list)  # of the interval in its day
    slots: list[int] = field(default_factory=list)  # the columns that each are one interval
    form: str | None = None  # how the stamps are written, in the codes of strptime

    @property
    def columns(self) -> list[int]:
        return list(dict.fromkeys(self.start + self.end + self.duration + self.number))


def declared_time_columns(table: Table, layout: Layout, request: Request) -> TimeColumns:
    """The columns that a layout names. Their headers and cells say which part each has."""
    start, end, ends = (
        table.columns_named(getattr(layout, key), f"{request.key}_layout.{key}")
        for key in ("time", "end", "slots")
    )
    if len(set(start + end)) < len(start + end) or len(set(ends)) < len(ends):
        raise InputError(f"{table.path}: {request.key}_layout names a column twice. Correct it.")
    if ends:
        slots = list(range(min(ends), max(ends) + 1))
        others = [col for col in range(table.width) if col not in slots]
        start = start or [others[col] for col in time_columns(table.sample(others, 50))]
        start *= not has_date(table.headers[slots[0]])
        return TimeColumns(start, slots=slots, form=layout.time_format)
    if end or layout.time_format:
        return TimeColumns(start, "start" if end else None, end, form=layout.time_format)
    found = find_time_columns(table.select(start), request)
    if found is None:
        return TimeColumns(start)
    own = {
        key: [start[col] for col in getattr(found, key)]
        for key in ("start", "end", "duration", "number")
    }
    spare = [col for place, col in enumerate(start) if place not in found.columns]
    if len(spare) == 1 and all(map(str.isdecimal, table.texts(spare[0], 50))):
        return TimeColumns(own["start"], "start", number=spare)
    return TimeColumns(own["start"], found.stamps, own["end"], own["duration"], own["number"])


def find_time_columns(table: Table, request: Request) -> TimeColumns | None:
    """None for a table without times."""
    names = table.headers
    slots = [col for col, name in enumerate(names) if name[:1].isdigit() and slot_text(name)]
    slots = slots if len(slots) > 1 else []
    # In a wide table, times stand at one side or the other.
    others = sorted(set(range(table.width)) - set(slots))
    others = others if len(others) < 60 else others[:50] + others[-10:]
    firsts = {col: next(filter(None, table.texts(col, 5)), "") for col in others}
    others = _without_other_dates(table, others, firsts)
    if ranges := [col for col in others if RANGE.fullmatch(firsts[col])]:
        days = [col for col in others if has_date(firsts[col]) and not firsts[col].isdigit()]
        has_day = has_date(halves(firsts[ranges[0]])[0])
        return TimeColumns(days[: not has_day] + ranges[:1], "start", ranges[:1])

    def holds_time(col: int) -> bool:
        cell = firsts[col]
        unix = cell.isdecimal() and len(cell) in (10, 13)
        return is_clock(cell) or unix or (has_date(cell) and not cell.isdecimal())

    def worded(words: set[str]) -> list[int]:
        return [col for col in others if words & set(words_of(names[col])) and holds_time(col)]

    starts = worded(_START_WORDS)
    ends = [col for col in worded(_END_WORDS) if col not in starts]
    rest = [col for col in others if col not in ends]
    timed = [col for col in rest if holds_time(col) and (col in starts or ":" in firsts[col])]
    stamps = "start" if starts or ends else None
    if ends and not timed:
        starts, ends, rest, stamps = ends, [], others, "end"
    whole = [
        c for c in starts if firsts[c].isdecimal() or (has_date(firsts[c]) and ":" in firsts[c])
    ]
    rest = starts + [col for col in rest if col not in starts]
    start = whole[:1] or [rest[index] for index in time_columns(table.sample(rest, 50))]
    if slots:
        return TimeColumns([] if has_date(names[slots[0]]) else start, slots=slots)
    if not start:
        return None
    duration = [c for c in others if _DURATION.fullmatch(fold(names[c])) and c not in start][:1]
    found = TimeColumns(start, stamps, ends[:2], [] if ends else duration)
    days = [col for col in start if has_date(firsts[col])]
    if not days or any(is_clock(firsts[col]) for col in start) or _has_hours(table, days[0]):
        return found
    if slots := _numbered_slots(names, request):
        return TimeColumns(days[:1], slots=slots)
    number = [c for c in others if _NUMBERED.fullmatch(fold(names[c])) and firsts[c].isdecimal()]
    number = [col for col in number if col not in start or not is_hhmm(table, col)]
    if number and not any(fold(names[col]).startswith("min") for col in start):
        return TimeColumns(days[:1], "start", number=number[:1])
    return found


def _without_other_dates(table: Table, columns: list[int], firsts: dict[int, str]) -> list[int]:
    """Beside the readings' own dates may be when each was revised, or the period of the export."""
    names = table.headers
    dates = [col for col in columns if has_date(firsts[col])]
    revised = [col for col in columns if _BOOKKEEPING.search(names[col])]
    revised *= bool(set(dates) - set(revised))
    period = [col for col in columns if (_START_WORDS | _END_WORDS) & set(words_of(names[col]))]
    constant = len(table) > 2 and all(len(set(table.texts(col, 20_000))) == 1 for col in period)
    period *= constant and bool(set(dates) - set(period) - set(revised))
    return [col for col in columns if col not in revised + period]


def _has_hours(table: Table, col: int) -> bool:
    return any(
        re.search(r"[ T]\d", re.sub(r"[ T]00?:00(:00)?$", "", cell)) and ":" in cell
        for cell in table.texts(col, 2000)
    )


def halves(cell: str) -> tuple[str, str]:
    match = RANGE.fullmatch(cell)
    return (match[1] or match[3], match[2] or match[4]) if match else (cell, cell)


def slot_text(header: str) -> str | None:
    """The time in a header such as "0:30", "00:00-00:30 (kWh)" or "2024-06-21 00:30"."""
    text = halves(split_any_unit(header)[0])[0]
    return text if ":" in text and (is_clock(text) or has_date(text)) else None


def _numbered_slots(names: list[str], request: Request) -> list[int]:
    """Columns such as HE1 to HE24, or 1 to 48, which make a day."""
    # Columns of one family differ only in their one number.
    matches = (re.fullmatch(r"(\D*)\d+(\D*)", name) for name in names[:400])
    families = positions(f"{match[1]}#{match[2]}" if match else "" for match in matches)
    families.pop("", None)
    for columns in families.values():
        numbers = [int(re.sub(r"\D", "", names[col])[:9]) for col in columns]
        loads = all(split_meter_unit(names[col])[0].lower() in request.known for col in columns)
        if len(columns) in SLOTS_A_DAY and numbers == sorted(set(numbers)) and not loads:
            return columns
    return []
