"""Tables of meter readings: a row per meter and time, per meter and day, or per time."""

import re
from collections.abc import Iterable
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from ...errors import InputError
from ...notes import Notes, listed
from ..declaration import Layout, NothingOfTheKind, offer
from ..limits import MAX_METER_READINGS
from ..readings import Channel, Readings, Request, usual_step_s
from ..tables import Cells, Table, is_value, pick
from ..times.zones import Times
from ..units import V_PER_UNIT, is_reactive, split_any_unit
from .columns import MeterColumns
from .stacking import Stack
from .timing import read_timing
from .vocabulary import Role, counts_up, flow_of, part_of, phase_of

_CAPTION = re.compile(r"[^\W\d]+ [^\W\d]+ ")


def read_meters(
    head: Table, rest: Iterable[Table], columns: MeterColumns, request: Request
) -> Readings:
    stack = Stack(head, columns.times.columns, columns.keys, list(columns.values))
    stack.add(head)
    for table in rest:
        stack.add(table)
    stamps_used, keys_used = stack.in_use()
    if not stamps_used.any():
        raise InputError(f"{head.where(0)}: there are no readings. Add them, or name another file.")
    notes = Notes()
    if unused := listed(columns.unused(head), 12, quoted=True):
        notes.change("data", f"{head.path}: the column(s) {unused} are not used.")
    channels, column_of_key, layout = _channels(stack, keys_used, columns, request, notes)
    times, kept = _timing(stack, stamps_used, columns, request)
    if columns.times.slots:
        times, values = _by_slot(stack, times, kept, column_of_key)
    else:
        times, values = _by_stamp(stack, times, kept, column_of_key, notes)
    notes = head.notes + times.notes + notes
    return Readings(
        head.path,
        times,
        values,
        channels,
        notes,
        metered=columns.meter is not None,
        by_headers=True,
        layout=layout,
        headers=list(map(head.reference, sorted({*range(head.width)} - {*columns.times.slots}))),
        category=None if columns.category is None else head.reference(columns.category),
        unit_column=None if columns.unit is None else head.reference(columns.unit),
    )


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
    rows = stack.rows_by_stamp(len(cells))[kept]
    return read_timing(table, columns.times, head, request, rows >= 2 * np.median(rows)), kept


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
        time_s[count:] = np.where(repeat_s != 0, time_s[:count] + repeat_s, np.nan)
        stack.separate_repeats(time_s[:count], repeat_s, times.time_s[0] > times.time_s[-1])
        time_s[count:][(stack.rows_by_stamp(2 * count)[count:] == 0) & (repeat_s < 0)] = np.nan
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
) -> tuple[list[Channel], np.ndarray, Layout]:
    """A channel for each key and column of values, each key's place among them, and the layout."""
    head, path = stack.head, stack.head.path
    values = list(columns.values.items())[: 1 if columns.times.slots else None]
    keys = [_key_parts(cells, columns) for cells in stack.keys.codes]
    for code, (meter, *_) in enumerate(keys):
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

    labels = {keys[code][1:]: _row_role(*keys[code][1:], columns, request) for code in order}
    flows = {label: role.flow for (label, *_), role in labels.items() if role.flow != "other"}
    layout = columns.as_layout(head, flows if columns.category is not None else {}, request)
    channels, left_out, assumed = list[Channel](), list[str](), False
    times = columns.times
    # One series of instants with no unit is a shape, as in a plain table.
    needs_unit = not request.unit and request.kind != "voltage"
    needs_unit &= bool(len(order) > 1 or times.slots or times.end or times.duration or times.stamps)
    column_of_key = np.full(len(keys), -1, np.int32)
    for code in order:
        meter, category, unit_cell, _ = keys[code]
        own = [
            _channel(meter, labels[keys[code][1:]], role, columns, request) for _, role in values
        ]
        if not any(own):
            left_out.append(f"{category} {unit_cell}".strip() or head.label(values[0][0]))
            continue
        column_of_key[code] = len(channels) // len(values)
        for (col, role), channel in zip(values, own, strict=True):
            header = "" if times.slots else head.reference(col)
            by_label = layout.channel or columns.labels or (category and role.flow == "power")
            channel = channel or Channel(meter, None, "other")
            channel = replace(channel, sources=(category if by_label else header,))
            if needs_unit and not channel.unit and not role.owner:
                assumed = True
                channel = _in_kwh(channel, header, columns, stack, request)
            channels.append(channel)
    what = "voltage" if request.kind == "voltage" else "electric power or energy"
    if not channels:
        raise NothingOfTheKind(
            f"{path}: it has no readings of {what}"
            f"{f', only {listed(left_out, quoted=True)}' if left_out else ''}. Check the file and "
            f"{request.key}_columns."
        )
    if left_out:
        why = "the layout does not list them" if request.layout.channel else f"they are not {what}"
        notes.change(
            "data", f"{path}: the rows of {listed(left_out, quoted=True)} are left out, as {why}."
        )
    if assumed:
        notes.info(
            "data",
            f"{path}: it states no unit, so its readings are taken as kWh per interval. "
            f"Set {request.key}_unit if not.",
        )
    return channels, column_of_key, layout


def _key_parts(cells: Cells, columns: MeterColumns) -> tuple[str, str, str, str]:
    meter, category, unit, part = (
        "" if col is None else cells[columns.keys.index(col)]
        for col in (columns.meter, columns.category, columns.unit, columns.part)
    )
    # A spreadsheet may give a meter's number a decimal point.
    meter = re.sub(r"(?<=\d)\.0$", "", meter)
    return meter, normalize("NFKC", category), normalize("NFKC", unit), part


def _row_role(
    category: str, unit_cell: str, part: str, columns: MeterColumns, request: Request
) -> Role:
    """What the rows with a label, a unit and a tariff or phase hold."""
    role = _labelled_role(category, unit_cell, columns, request)
    if request.kind == "voltage":
        part = phase_of(part) or phase_of(f"V{part}") or part
    elif part.lower() in ("total", "sum", "all"):
        part = ""
    return replace(role, part=f"{role.part} {part}".strip())


def _labelled_role(category: str, unit_cell: str, columns: MeterColumns, request: Request) -> Role:
    unit = split_any_unit(unit_cell)[1] or split_any_unit(category)[1]
    if unit_cell and not split_any_unit(unit_cell)[1]:
        return Role("other")
    if columns.labels is not None:
        known = {label.casefold(): role for label, role in columns.labels.items()}
        role = known.get(category.casefold(), Role("other"))
        return replace(role, unit=role.unit or unit)
    flow = "voltage" if unit in V_PER_UNIT else flow_of(category, unit)
    if request.kind == "voltage" and (phase := phase_of(category)) and flow == "power":
        return Role("voltage", unit, part=phase)
    part = phase_of(category) if flow == "voltage" else part_of(category)
    register = True if counts_up(category) and "register" not in category.lower() else None
    return Role(flow, unit, part=part, register=None if request.stamps else register)


def _channel(
    meter: str, row: Role, column: Role, columns: MeterColumns, request: Request
) -> Channel | None:
    """None for what is not of the kind that was asked for."""
    unit = column.unit or row.unit or columns.stated_unit
    flow = column.flow
    # "Usage" heads the values of every category, but "Export" means what it says.
    general = flow in ("power", "usage", "reactive") or columns.labels or row.flow == "other"
    if row.flow != "power" and general:
        flow = row.flow
    if is_reactive(unit) and flow not in ("other", "reactive_export"):
        flow = "reactive_export" if flow in ("export", "generation") else "reactive"
    if flow.startswith("reactive") and not is_reactive(unit):
        unit = unit and unit.replace("W", "var")
    if request.kind == "voltage":
        flow = "voltage" if flow == "power" and unit in (None, "pu", *V_PER_UNIT) else flow
        unit = unit if unit in ("pu", *V_PER_UNIT) else None
    elif unit in V_PER_UNIT:
        flow = "voltage"
    if flow == "other" or (flow == "voltage") != (request.kind == "voltage"):
        return None
    name = meter if columns.meter is not None else column.owner
    register = row.register if column.register is None else column.register
    return Channel(name, unit, flow, register, " ".join(filter(None, (row.part, column.part))))


def _in_kwh(
    channel: Channel, header: str, columns: MeterColumns, stack: Stack, request: Request
) -> Channel:
    """Consumption or generation in intervals is energy, by the habit of utilities' exports."""
    times = columns.times
    intervals = times.slots or times.stamps or times.duration
    if channel.quantity == "power" or not intervals or "demand" in header.lower():
        options = [
            (f"If they are in {unit}", request.layout.but(unit=unit)) for unit in ("kWh", "kW")
        ]
        raise InputError(
            f"{stack.head.path}: nothing says whether the readings of {channel.label} are power or "
            f"energy. Set {request.key}_unit. Or: {offer(request.key, options)}"
        )
    return replace(channel, unit="kvarh" if channel.quantity.startswith("reactive") else "kWh")
