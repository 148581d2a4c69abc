"""Tables of meter readings: a row per meter and time, per meter and day, or per time."""

import re
from collections.abc import Iterable
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from ...errors import InputError
from ...notes import Notes, listed
from ..limits import MAX_METER_READINGS
from ..readings import Channel, Readings, Request, usual_step_s
from ..tables import Cells, Table, is_value, pick
from ..times.zones import Times
from ..units import is_reactive, split_meter_unit
from .columns import MeterColumns, ValueColumn, counts_up
from .netting import flow_of
from .stacking import Stack
from .timing import read_timing

_CAPTION = re.compile(r"[^\W\d]+ [^\W\d]+ ")


def read_meters(
    head: Table, rest: Iterable[Table], columns: MeterColumns, request: Request
) -> Readings:
    stack = Stack(head, columns.times.columns, columns.keys, [v.col for v in columns.values])
    stack.add(head)
    for table in rest:
        stack.add(table)
    stamps_used, keys_used = stack.in_use()
    if not stamps_used.any():
        raise InputError(f"{head.where(0)}: there are no readings. Add them, or name another file.")
    notes = Notes()
    if columns.unused:
        unused = listed(columns.unused, 12, quoted=True)
        notes.change("data", f"{head.path}: the column(s) {unused} are not used.")
    channels, column_of_key = _channels(stack, keys_used, columns, request, notes)
    times, kept = _timing(stack, stamps_used, columns, request)
    if columns.times.slots:
        times, values = _by_slot(stack, times, kept, column_of_key)
    else:
        times, values = _by_stamp(stack, times, kept, column_of_key, notes)
    notes = head.notes + times.notes + notes
    return Readings(head.path, times, values, channels, notes, metered=columns.meter is not None)


def _timing(
    stack: Stack, used: np.ndarray, columns: MeterColumns, request: Request
) -> tuple[Times, np.ndarray]:
    """The times of the stamps, and which stamps those are. Captions between rows have none."""
    head, cells = stack.head, list(stack.stamps.codes)
    kept = np.array(
        [
            code
            for code, row in enumerate(cells)
            if used[code] or (all(map(is_value, row)) and not _CAPTION.match(" ".join(row)))
        ]
    )
    table = replace(
        head,
        names=[head.names[col] for col in stack.stamps.columns if head.names],
        columns=[[cells[code][index] for code in kept] for index in range(len(cells[0]))] or [[""]],
        lines=[stack.stamps.numbers[code] for code in kept],
    )
    return read_timing(table, columns.times, head, request), kept


def _by_stamp(
    stack: Stack, times: Times, kept: np.ndarray, column_of_key: np.ndarray, notes: Notes
) -> tuple[Times, np.ndarray]:
    count = len(stack.stamps.codes)
    # The second half is for the repeat of each stamp, when the clocks go back.
    time_s, span_s, repeat_s = np.full(2 * count, np.nan), np.zeros(2 * count), np.zeros(count)
    time_s[kept] = times.time_s
    span_s[kept] = span_s[kept + count] = 0 if times.span_s is None else times.span_s
    if times.repeat_s is not None and times.repeat_s.any():
        repeat_s[kept] = times.repeat_s
        time_s[count:] = np.where(repeat_s > 0, time_s[:count] + repeat_s, np.nan)
        stack.separate_repeats(time_s[:count], repeat_s, times.time_s[0] > times.time_s[-1])
    real = ~np.isnan(time_s)
    meters = int(column_of_key.max()) + 1
    if meters > 1 and real.sum() * meters > MAX_METER_READINGS // 10:
        _snap_to_grid(time_s, stack, int(column_of_key.argmax()), notes)
    pairs, place = np.unique(time_s[real] + 1j * span_s[real], return_inverse=True)
    row_of_stamp = np.full(2 * count, -1, np.int32)
    row_of_stamp[real] = place
    values = stack.gather(row_of_stamp, column_of_key).reshape(-1, len(pairs)).T
    spans_s = None if times.span_s is None else pairs.imag.copy()
    return replace(times, time_s=pairs.real.copy(), span_s=spans_s), values


def _snap_to_grid(time_s: np.ndarray, stack: Stack, key: int, notes: Notes) -> None:
    """Many meters that each have their own times are put on one grid, to fit in memory."""
    own_s = np.unique(time_s[stack.stamps_of(key)])
    if len(own_s) < 2 or np.isfinite(time_s).sum() < 5 * len(own_s):
        return
    step_s = max(round(usual_step_s(own_s) / 60) * 60, 1)
    if np.nanmean(time_s % step_s != 0) > 0.9 or not (own_s % step_s == 0).all():
        # A reading comes a little late more often than early.
        time_s[:] = np.floor(time_s / step_s + 0.1) * step_s
        notes.change(
            "data",
            f"{stack.head.path}: the meters' times differ, so each is moved to the {step_s} s step "
            "that it falls in.",
        )


def _by_slot(
    stack: Stack, times: Times, kept: np.ndarray, column_of_key: np.ndarray
) -> tuple[Times, np.ndarray]:
    by_day_s = times.time_s.reshape(len(kept), -1)
    # One day may be spelled in several ways.
    _, first, day = np.unique(np.nanmin(by_day_s, axis=1), return_index=True, return_inverse=True)
    row_of_stamp = np.full(len(stack.stamps.codes), -1, np.int32)
    row_of_stamp[kept] = day
    array = stack.gather(row_of_stamp, column_of_key)
    time_s = by_day_s[first].T.ravel()
    order = np.argsort(time_s)[: np.isfinite(time_s).sum()]
    assert times.span_s is not None
    times = replace(times, time_s=time_s[order], span_s=times.span_s[order])
    return times, array.reshape(len(array), -1)[:, order].T


def _channels(
    stack: Stack, used: np.ndarray, columns: MeterColumns, request: Request, notes: Notes
) -> tuple[list[Channel], np.ndarray]:
    """A channel for each key and column of values, and each key's place among them."""
    head, path = stack.head, stack.head.path
    values = columns.values[:1] if columns.times.slots else columns.values
    keys = [_key_parts(cells, columns) for cells in stack.keys.codes]
    for code, (meter, _, _) in enumerate(keys):
        if used[code] and columns.meter is not None and not meter:
            where = head.at_line(stack.keys.numbers[code])
            raise InputError(f"{where}: the reading has no meter. Name it, or remove the row.")
    order = np.flatnonzero(used).tolist()
    if columns.wanted_meters:
        ids = list(dict.fromkeys(keys[code][0] for code in order))
        headers = ids if columns.meter is not None else head.names
        rank = {
            headers[i]: n
            for n, i in enumerate(pick(columns.wanted_meters, headers, path, request.key))
        }
        order = sorted((c for c in order if keys[c][0] in rank), key=lambda c: rank[keys[c][0]])

    channels, left_out, assumed = list[Channel](), list[str](), False
    times = columns.times
    # One series of instants with no unit is a shape, as in a plain table.
    needs_unit = not request.unit and (
        len(order) > 1 or times.slots or times.end or times.duration or times.stamps
    )
    column_of_key = np.full(len(keys), -1, np.int32)
    for code in order:
        meter, category, unit_cell = keys[code]
        if flow_of(category, None) == "other" or (unit_cell and not split_meter_unit(unit_cell)[1]):
            left_out.append(f"{category} {unit_cell}".strip())
            continue
        column_of_key[code] = len(channels) // len(values)
        for value in values:
            channel = _channel(meter, category, unit_cell, value, columns)
            if needs_unit and not channel.unit and not value.owner:
                assumed = True
                channel = _in_kwh(channel, category, columns, stack, request)
            channels.append(channel)
    if left_out:
        notes.change(
            "data",
            f"{path}: the rows of {listed(left_out, quoted=True)} are not electric power or "
            "energy, and are left out.",
        )
    if not channels:
        raise InputError(
            f"{path}: it has no readings of electric power or energy"
            f"{f', only {listed(left_out, quoted=True)}' if left_out else ''}. Check the file and "
            f"{request.key}_columns."
        )
    if assumed:
        notes.info(
            "data",
            f"{path}: it states no unit, so its readings are taken as kWh per interval. "
            f"Set {request.key}_unit if not.",
        )
    return channels, column_of_key


def _key_parts(cells: Cells, columns: MeterColumns) -> tuple[str, str, str]:
    meter, category, unit = (
        "" if col is None else cells[columns.keys.index(col)]
        for col in (columns.meter, columns.category, columns.unit)
    )
    # A spreadsheet may give a meter's number a decimal point.
    return re.sub(r"(?<=\d)\.0$", "", meter), normalize("NFKC", category), normalize("NFKC", unit)


def _channel(
    meter: str, category: str, unit_cell: str, value: ValueColumn, columns: MeterColumns
) -> Channel:
    units = (value.unit, *(split_meter_unit(cell)[1] for cell in (unit_cell, category)))
    unit = next(filter(None, units), columns.stated_unit)
    # "Usage" heads the values of every category, but "Export" means what it says.
    flow, of_row = flow_of(value.measure, unit), flow_of(category, unit)
    if flow in ("power", "import", "reactive") and of_row != "power":
        flow = of_row
    if flow.startswith("reactive") and not is_reactive(unit):
        unit = unit and unit.replace("W", "var")
    name = meter if columns.meter is not None else value.owner
    return Channel(name, unit, flow, counts_up(value.measure))


def _in_kwh(
    channel: Channel, category: str, columns: MeterColumns, stack: Stack, request: Request
) -> Channel:
    """Consumption or generation in intervals is energy, by the habit of utilities' exports."""
    times = columns.times
    intervals = times.slots or times.stamps or times.duration
    if channel.quantity == "power" or not intervals or "demand" in columns.values[0].measure:
        what = f"the readings{f' of {category!r}' * bool(category)}"
        raise InputError(
            f"{stack.head.path}: nothing says whether {what} are power or energy. "
            f'Set {request.key}_unit, to "kWh" or "kW" say.'
        )
    return replace(channel, unit="kvarh" if channel.quantity.startswith("reactive") else "kWh")
