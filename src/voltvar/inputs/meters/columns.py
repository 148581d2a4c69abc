"""What each column of a table of meter readings is for."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..readings import Request, usual_step_s
from ..tables import Table, fold, is_value, match_headers
from ..times.columns import find_times
from ..units import ENERGY_UNITS, is_reactive, split_meter_unit
from .netting import flow_of
from .timing import TimeColumns, find_time_columns, words_of

_ID = r"(?:id|identifier|no\.?|nr\.?|num|number|name|serial(?:no|number)?|code|key|ref|#)?"
# In order of preference: a customer may have several meters.
_METER_HEADERS = (
    rf"(?:smart)?meter{_ID}|serial(?:no|number)|zähler(?:nummer)?",
    rf"(?:nmi|mpan|mprn|esi|icp|ean|cups|lcl|zählpunkt|(?:service|usage|metering)point|sdp){_ID}",
    rf"(?:customer|consumer|household|house|home|premises?|site|device|load|der|inverter){_ID}",
    rf"(?:account|service|building|data){_ID}|id|name",
)
_CATEGORY_HEADER = re.compile(
    r"(?:consumption|read(?:ing)?|measurement|energy|flow|channel|usage|data)?"
    r"(?:category|type|direction|channel|register|suffix|flow|obis|variable|measurement)(?:id|code)?"
    r"|consumptionsurplusgeneration|importexport"
)
_UNIT_HEADER = re.compile(r"(?:usage|read(?:ing)?)?(?:units?|uom)(?:ofmeasure(?:ment)?)?|einheit")
# The words of a header that say what is measured, and not whose it is.
_MEASURE = re.compile(
    r"(?:import|export|deliver|receiv|consum|generat|produc|inject|verbrauch|bezug|einspeis)[a-z]*"
    r"|usage|used?|demand|net|forward|reverse|surplus|feed|controlled|solar|yield|lagg?(?:ing)?"
    r"|lead(?:ing)?|inductive|capacitive|(?:re)?active|real|energy|power|electric(?:ity)?|value"
    r"|read(?:ing)?|interval|total|cumulative|register|quantity|amount|grid|from|to|in|p|q|wert"
)
_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class ValueColumn:
    """`owner` is the part of its header that names a meter, and `measure` the rest."""

    col: int
    owner: str
    measure: str
    unit: str | None


@dataclass(frozen=True)
class MeterColumns:
    times: TimeColumns
    meter: int | None
    category: int | None
    unit: int | None
    values: list[ValueColumn]
    wanted_meters: list[str]
    stated_unit: str | None  # in the text above the header
    unused: list[str]

    @property
    def keys(self) -> list[int]:
        return [col for col in (self.meter, self.category, self.unit) if col is not None]


def find_meter_columns(table: Table, request: Request, whole: bool = True) -> MeterColumns | None:
    """None for a plain table, with a row per time and a column per series of power.

    Unless it is the `whole` file, the table may show only the first of several meters.
    """
    times = find_time_columns(table, request)
    if times is None:
        return None
    names, taken = table.headers, {*times.columns, *times.slots}
    free = [col for col in range(table.width) if col not in taken]

    def labelled(header: re.Pattern[str]) -> int | None:
        found = (col for col in free if header.fullmatch(fold(names[col])))
        return next((c for c in found if _is_label(table, c, header is _CATEGORY_HEADER)), None)

    unit, category = labelled(_UNIT_HEADER), labelled(_CATEGORY_HEADER)
    free = [col for col in free if col not in (unit, category)]
    meter = _meter_column(table, times, free, category, request)
    ids = set(table.texts(meter, _SAMPLE_ROWS * 50)) if meter is not None else set()
    free = [col for col in free if col != meter]
    if len(ids) == 1 and not times.slots and _names_several(names, free, request.known):
        meter, ids = None, set()  # one label, such as the site's, on a column per series
    stated, wanted = _unit_above(table), request.wanted
    if times.slots:
        values = [ValueColumn(col, "", "", split_meter_unit(names[col])[1]) for col in times.slots]
    else:
        values, wanted = _value_columns(table, free, request, meter is not None, unit is not None)
    flows = {flow_of(value.measure, None) for value in values} - {"power", "other"}
    categories = set(table.texts(category, _SAMPLE_ROWS)) if category is not None else set()
    evidence = (
        times.slots,
        len(ids) > 1,
        ids
        and (
            not whole or request.mapped or min(ids).lower() in request.known or min(ids).isdecimal()
        ),
        any(v.unit in ENERGY_UNITS or is_reactive(v.unit) for v in values),
        any(split_meter_unit(names[col])[1] in ENERGY_UNITS for col in free) and not request.wanted,
        unit is not None and any(split_meter_unit(c)[1] for c in table.texts(unit, 200)),
        len({flow_of(cell, None) for cell in categories}) > 1,
        any(split_meter_unit(cell)[1] for cell in categories),
        flows and not any(v.unit for v in values) and (stated or times.end or times.duration),
    )
    if not values or not any(evidence):
        return None
    used = {value.col for value in values}
    return MeterColumns(
        times=times,
        meter=meter,
        category=category,
        unit=unit,
        values=values,
        wanted_meters=wanted,
        stated_unit=stated,
        unused=[names[col] for col in free if col not in used and names[col]],
    )


def _names_several(names: list[str], free: list[int], known: set[str]) -> bool:
    described = [_describe(col, names[col], {"pv", "load", *known}, False) for col in free]
    owners = {v.owner for v in described if v.unit and not (v.measure or is_reactive(v.unit))}
    return len(owners - {""}) > 1 or any(value.owner.lower() in known for value in described)


def _is_label(table: Table, col: int, whole_numbers: bool) -> bool:
    cells = [cell for cell in table.texts(col, 50) if cell]
    return bool(cells) and all(
        not is_value(cell) or (whole_numbers and re.fullmatch(r"\d\d?|.*\d\.\d+\.\d.*", cell))
        for cell in cells
    )


def _unit_above(table: Table) -> str | None:
    """The unit in a row such as "Reading UOM,kWh"."""
    for cells in table.preamble:
        label, *others = re.split(r"[:,]", ",".join(cells))
        if re.search(r"\b(units?|uom)\b", label, re.I):
            units = [split_meter_unit(cell.strip())[1] for cell in others]
            return next(filter(None, units), None)
    return None


def _meter_column(
    table: Table, times: TimeColumns, free: list[int], category: int | None, request: Request
) -> int | None:
    """The column that says whose a row is: by its header, or as it tells rows of one time apart."""
    if len(free) < 2 - bool(times.slots):
        return None
    folded = {col: fold(table.headers[col]) for col in free}
    named = [c for words in _METER_HEADERS for c in folded if re.fullmatch(words, folded[c])]
    single = None
    measured = named and any(split_meter_unit(table.names[col])[1] for col in free)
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
    found = _separating_column(table, times, free, category, request) if len(free) < 50 else None
    return single if found is None else found


def _separating_column(
    table: Table, times: TimeColumns, free: list[int], category: int | None, request: Request
) -> int | None:
    fixed = [col for col in (*times.columns, category) if col is not None]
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


def _value_columns(
    table: Table, free: list[int], request: Request, keyed: bool, has_unit_column: bool
) -> tuple[list[ValueColumn], list[str]]:
    """The columns of readings, and those names of `request.wanted` that are not theirs."""
    names = table.headers
    known = {"pv", "load", *request.known}
    described = {col: _describe(col, names[col], known, keyed) for col in free}
    columns_of = Counter(value.owner for value in described.values())
    for col, value in described.items():
        # In a name such as "solar farm", a word of measure is part of the name.
        if value.owner and columns_of[value.owner] == 1 and value.owner.lower() not in known:
            described[col] = replace(value, owner=split_meter_unit(names[col])[0])
    headers = [names[col] or str(col + 1) for col in free if request.wanted]
    wanted = list(dict.fromkeys(request.wanted))
    picked = match_headers(wanted, headers)
    others = [name for name, found in zip(wanted, picked, strict=True) if not found]
    if chosen := [described[free[index]] for found in picked for index in found]:
        # A column that the user chose is the series, whichever way its header says it flows.
        if len(chosen) == 1 or not keyed:
            chosen = [_as_chosen(value, names[value.col], keyed) for value in chosen]
        return chosen, others

    def may_be_read(value: ValueColumn) -> bool:
        priced = flow_of(names[value.col], None) == "other" and value.owner.lower() not in known
        return not priced and bool(value.unit or table.holds_series(value.col))

    values = list(filter(may_be_read, described.values()))
    if any(value.unit for value in values):
        values = [value for value in values if value.unit or value.owner.lower() in known]
    elif keyed or has_unit_column or all(not v.owner for v in values if v.measure):
        values = [value for value in values if value.measure and not value.owner] or values
    values = _energy_or_power(values, known, request.for_pv)
    active = [value for value in values if not is_reactive(value.unit)]
    if len(active) == 1 and len({value.owner for value in values}) == 2:
        values = [replace(value, owner=active[0].owner) for value in values]
    return values, others


def _energy_or_power(values: list[ValueColumn], known: set[str], for_pv: bool) -> list[ValueColumn]:
    """Beside a meter's energy, power is often the peak. Beside PV's power, energy is a total."""
    power = [v for v in values if v.unit and v.unit not in ENERGY_UNITS and not is_reactive(v.unit)]
    if power and (for_pv or any(value.owner.lower() in known for value in power)):
        unmeasured = known - {value.owner.lower() for value in power}
        return [
            value
            for value in values
            if value.unit not in ENERGY_UNITS
            or is_reactive(value.unit)
            or value.owner.lower() in unmeasured
        ]
    energy = {(v.owner, is_reactive(v.unit)) for v in values if v.unit in ENERGY_UNITS}
    return [
        v for v in values if v.unit in ENERGY_UNITS or (v.owner, is_reactive(v.unit)) not in energy
    ]


def _as_chosen(value: ValueColumn, header: str, keyed: bool) -> ValueColumn:
    if is_reactive(value.unit):
        return value
    owner = "" if keyed else value.owner or split_meter_unit(header)[0]
    return ValueColumn(value.col, owner, "register" * counts_up(value.measure), value.unit)


def counts_up(measure: str) -> bool:
    return bool(re.search("cumulative|register", measure))


def _describe(col: int, header: str, known: set[str], keyed: bool) -> ValueColumn:
    stem, unit = split_meter_unit(header)
    if stem.lower().removeprefix("load.").removeprefix("pv.") in known:
        return ValueColumn(col, "", stem, unit) if keyed else ValueColumn(col, stem, "", unit)
    measure = [word for word in words_of(stem) if _MEASURE.fullmatch(word)]
    owner = stem
    for word in measure:
        owner = re.sub(rf"(?i:{word})(?![a-z])", "", owner, count=1)
    return ValueColumn(col, owner.strip(" _-.:/()[]"), " ".join(measure), unit)
