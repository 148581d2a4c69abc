"""The columns of labels in a table of readings: each row's meter, its category and its unit."""

import re

import numpy as np

from ...errors import InputError
from ..readings import Request, usual_step_s
from ..tables import Table, fold, is_value
from ..times.columns import find_times
from ..units import split_any_unit, split_meter_unit
from .time_columns import TimeColumns
from .vocabulary import UNIT_WORDS, flow_of

_ID = r"(?:id|identifier|no\.?|nr\.?|num|number|name|serial(?:no|number)?|code|key|ref|#)?"
# In order of preference: a customer may have several meters.
_METER_HEADERS = (
    rf"(?:smart)?meter{_ID}|serial(?:no|number)|zähler(?:nummer)?|meternummer|compteur|contador",
    rf"(?:nmi|mpan|mprn|esi|icp|ean|cups|lcl|prm|pdl|pod|cpe|zählpunkt|sdp){_ID}"
    rf"|(?:service|usage|metering)point{_ID}",
    rf"(?:customer|consumer|household|house|home|premises?|site|device|load|der|inverter){_ID}",
    rf"(?:account|service|building|data){_ID}|id|name",
)
_CATEGORY_HEADER = re.compile(
    r"(?:consumption|read(?:ing)?|measurement|energy|flow|channel|usage|data)?"
    r"(?:category|type|direction|channel|register|suffix|flow|obis|variable|measurement)(?:id|code)?"
    r"|consumptionsurplusgeneration|importexport|(?:energie)?richt[ui]ng|kanal|sens|tipo"
)
_PART_HEADER = re.compile(r"(?:tariff?|tarief|tarifa|rate|tou|timeofuse|phase|fase)(?:name|code)?")
_UNIT_HEADER = re.compile(rf"(?:usage|read(?:ing)?)?(?:{UNIT_WORDS})(?:ofmeasure(?:ment)?)?")
_SAMPLE_ROWS = 20_000
_MOST_LABEL_COLUMNS = 50
_MOST_CATEGORIES = 24


def names_meters(header: str) -> bool:
    return any(re.fullmatch(words, fold(header)) for words in _METER_HEADERS)


def part_column(table: Table, free: list[int], request: Request) -> int | None:
    """The column of each row's tariff or phase."""
    for col in [] if request.columns else free[:_MOST_LABEL_COLUMNS]:
        if _PART_HEADER.fullmatch(fold(table.headers[col])) and _is_label(table, col, True):
            named = any(names_meters(table.headers[own]) for own in free[:_MOST_LABEL_COLUMNS])
            return col if named or not all(map(request.knows, table.texts(col, 50))) else None
    return None


def tells_apart(table: Table, col: int, others: list[int]) -> bool:
    """Whether rows that are alike in the `others` differ in a column."""
    rows = list(zip(*(table.texts(own, _SAMPLE_ROWS * 10) for own in (col, *others)), strict=True))
    return len(set(rows)) > len({row[1:] for row in rows})


def unit_column(table: Table, free: list[int]) -> int | None:
    """By its header, or in any language by cells that are all units."""
    free = free[:_MOST_LABEL_COLUMNS]
    headed = [col for col in free if _UNIT_HEADER.fullmatch(fold(table.headers[col]))]
    for col in dict.fromkeys(headed + free):
        if _is_label(table, col, False):
            cells = list(dict.fromkeys(filter(None, table.texts(col, _SAMPLE_ROWS))))
            units = list(map(split_any_unit, cells[:_MOST_CATEGORIES]))
            # One letter may also be a flag of quality.
            bare = all(unit and not name for name, unit in units) and max(map(len, cells)) > 1
            if bare or (col in headed and any(unit for _, unit in units)):
                return col
    return None


def category_column(table: Table, free: list[int], request: Request) -> int | None:
    """The column whose labels tell most flows apart, or else the first with such a header."""
    best, most = None, 0
    for col in free[:_MOST_LABEL_COLUMNS]:
        headed = bool(_CATEGORY_HEADER.fullmatch(fold(table.headers[col])))
        if not _is_label(table, col, headed):
            continue
        cells = list(dict.fromkeys(table.texts(col, _SAMPLE_ROWS)))
        if not headed and (
            len(cells) > _MOST_CATEGORIES
            or any(map(request.knows, cells))
            or names_meters(table.headers[col])
        ):
            continue
        flows = {flow_of(c, split_meter_unit(c)[1]) for c in cells[:_MOST_CATEGORIES]} - {"power"}
        score = 2 * len(flows) + headed if headed or len(flows - {"other"}) > 1 else 0
        if score > most:
            best, most = col, score
    return best


def _is_label(table: Table, col: int, whole_numbers: bool) -> bool:
    cells = [cell for cell in table.texts(col, 50) if cell]
    return bool(cells) and all(
        not is_value(cell) or (whole_numbers and re.fullmatch(r"\d\d?|.*\d\.\d+\.\d.*", cell))
        for cell in cells
    )


def meter_column(
    table: Table,
    times: TimeColumns,
    free: list[int],
    labels: list[int],
    request: Request,
    readings_found: bool,
) -> int | None:
    """The column that says whose a row is: by its header, or as it tells rows of one time apart.

    Unless the columns of readings were found already, they are among the `free` ones. The
    columns of `labels` tell the rows of one meter apart.
    """
    if len(free) < 2 - bool(times.slots or readings_found):
        return None
    folded = {col: fold(table.headers[col]) for col in free}
    named = [c for words in _METER_HEADERS for c in folded if re.fullmatch(words, folded[c])]
    # Of a meter's several identifiers, the study may know one.
    named.sort(key=lambda col: not any(map(request.knows, set(table.texts(col, _SAMPLE_ROWS)))))
    single = None
    measured = readings_found or (named and any(split_any_unit(table.names[c])[1] for c in free))
    for col in named:
        cells = [cell.removesuffix(".0") for cell in table.texts(col, _SAMPLE_ROWS * 50) if cell]
        ids = set(cells)
        if not times.slots and 2 * len(ids) > len(cells):
            continue  # it names the rows
        if all(cell.lstrip("-").isdecimal() for cell in ids):
            # Under such a header, whole numbers are as likely to be a series.
            bare = folded[col] in ("load", "der", "site", "house", "home", "inverter")
            if not times.slots and (bare or (folded[col] == "meter" and not measured)):
                continue
        elif any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in ids):
            continue
        if len(ids) > 1:
            return col
        single = col if single is None and ids else single
    few = len(free) < _MOST_LABEL_COLUMNS
    found = _separating_column(table, times, free, labels, request) if few else None
    return single if found is None else found


def _separating_column(
    table: Table, times: TimeColumns, free: list[int], labels: list[int], request: Request
) -> int | None:
    fixed = times.columns + labels
    count = min(len(table), _SAMPLE_ROWS * 10)
    stamps = list(zip(*(table.texts(c, count) for c in fixed), strict=True)) or [()] * count
    repeats = count - len(set(stamps))
    best, fewest = None, count
    for col in free:
        text = _is_label(table, col, False)
        if not (text or (4 * repeats >= count and all(map(str.isdecimal, table.texts(col, 50))))):
            continue
        cells = table.texts(col, count)
        kinds = len(set(cells))
        if 4 * repeats >= count:
            apart = count - len(set(zip(stamps, cells, strict=True))) <= repeats // 10
        else:
            apart = 1 < kinds <= count // 2 and _interleaved(table, times, cells, request)
        # Readings that all differ tell rows apart too, so the fewest names win, and text first.
        if apart and kinds - text <= fewest - 1:
            best, fewest = col, kinds - text
    return best


def _interleaved(table: Table, times: TimeColumns, labels: list[str], request: Request) -> bool:
    """Tell meters that are read in turn: each is regular, and sparser than all together."""
    if times.slots:
        return False
    sample = table.sample(times.start, len(labels))
    try:
        found = find_times(sample, timezone=None, day_first=request.day_first)
    except InputError:
        return False  # reading the table will say what is wrong with its times
    if found is None or len(np.unique(found.time_s)) < 2:
        return False
    groups = np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((found.time_s, groups))
    steps_s = np.diff(found.time_s[order])[np.diff(groups[order]) == 0]
    usual_s = float(np.median(steps_s))
    regular = (np.abs(steps_s - usual_s) <= 0.05 * usual_s).mean() >= 0.8
    return bool(regular and usual_s > 1.2 * usual_step_s(np.unique(found.time_s)))
