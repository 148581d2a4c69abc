"""The plain layout: a row per time, or no times at all, and a column per series."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..notes import Notes
from .days import bare_times, slot_times
from .readings import Channel, Readings, Request
from .tables import LOGGER_BLANKS, Table, pick
from .times.columns import find_times, with_format
from .times.zones import Times
from .units import split_any_unit, split_unit, split_voltage_unit

_MOST_DECLARED = 12  # columns that a printed declaration lists


def read_plain(table: Table, request: Request, stated_unit: str | None = None) -> Readings:
    """`stated_unit` is that of the columns whose headers state none."""
    times = table_times(table, request)
    notes = table.notes + times.notes
    chosen = value_columns(table, times.columns, request)
    spare = sorted({*range(table.width)} - {*times.columns, *chosen})
    for col in [] if request.wanted or request.layout.values else spare:
        notes.change(
            "data",
            f"{table.path}: column {table.label(col)} holds no measurements and is left out.",
        )
    channels = [_channel(table, col, request, stated_unit) for col in chosen]
    readings = in_order(table, times, chosen, channels, notes, request)
    for place, col in enumerate(chosen):
        if np.isnan(readings.values[:, place]).all():
            raise InputError(
                f"{table.where(0, col)}: the column has no values. "
                f"Fill it in, or leave it out with {request.key}_columns."
            )
    return readings


def _channel(table: Table, col: int, request: Request, stated_unit: str | None) -> Channel:
    voltage = request.kind == "voltage"
    name, unit = (split_voltage_unit if voltage else split_unit)(table.headers[col])
    quantity = "voltage" if voltage else "power"
    return Channel(name, unit or stated_unit, quantity, sources=(table.reference(col),))


def read_days(
    table: Table, slots: list[int], request: Request, stated_unit: str | None
) -> Readings:
    """One series, from a row for each day and a column for each of its `slots`."""
    times, values = slot_times(table, len(slots)), table.block(slots).reshape(-1, 1)
    values[np.isin(values, LOGGER_BLANKS)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{table.where(0)}: there are no readings. Add them.")
    ends = [table.reference(slots[0]), table.reference(slots[-1])]
    channel = _channel(table, slots[0], request, split_any_unit(table.headers[slots[0]])[1])
    channel = replace(channel, name="", unit=channel.unit or stated_unit, sources=())
    notes = table.notes + times.notes
    layout = request.layout.but(slots=ends)
    return Readings(table.path, times, values, [channel], notes, layout=layout)


def table_times(table: Table, request: Request) -> Times:
    if len(table) < 2:
        raise InputError(f"{table.where(0)}: a series needs at least two rows. Add more.")
    layout = request.layout
    declared = table.columns_named(layout.time, f"{request.key}_layout.time")
    times = find_times(
        with_format(table.select(declared), layout.time_format) if declared else table,
        timezone=request.timezone,
        day_first=request.day_first,
        step_s=request.step_s,
    )
    if declared and times is None:
        raise InputError(
            f"{table.where(0, declared[0])}: '{table.texts(declared[0], 1)[0][:60]}' is not a "
            f"time. Say how it is written in {request.key}_layout.time_format."
        )
    if times is None:
        return bare_times(table, request.step_s, request.key)
    return replace(times, columns=declared or times.columns)


def in_order(
    table: Table,
    times: Times,
    columns: list[int],
    channels: list[Channel],
    notes: Notes,
    request: Request,
) -> Readings:
    """The numbers of some columns, with the rows in order of time."""
    order = np.argsort(times.time_s, kind="stable")
    time_s = times.time_s[order]
    steps_s = np.diff(time_s)
    if not steps_s.all():
        first, second = (int(row) for row in order[steps_s.argmin() :][:2])
        earlier = table.where(first).rpartition(", ")[2]
        cure = "" if request.timezone else ", or set files.timezone if the clocks went back here"
        raise InputError(
            f"{table.where(second, times.columns[0])}: the same time as in {earlier}. Remove one "
            f"of the rows{cure}."
        )
    values = table.block(columns)
    if (np.diff(order) < 0).any():
        notes.info("data", f"{table.path}: the rows were put in order of time.")
        values = np.asfortranarray(values[order])
    for blank in LOGGER_BLANKS:
        values[values == blank] = np.nan
    layout = request.layout.but(
        time=list(map(table.reference, times.columns)),
        values=list(map(table.reference, columns)) if len(columns) <= _MOST_DECLARED else [],
    )
    readings = Readings(table.path, replace(times, time_s=time_s), values, channels, notes)
    return replace(readings, layout=layout, headers=table.references)


def value_columns(table: Table, time_columns: list[int], request: Request) -> list[int]:
    others = sorted(set(range(table.width)) - set(time_columns))
    if request.wanted:
        headers = [table.names[col] if table.names else str(col + 1) for col in others]
        return [others[i] for i in pick(request.wanted, headers, table.path, request.key)]
    if request.layout.values:
        return table.columns_named(request.layout.values, f"{request.key}_layout.values")
    chosen = [col for col in others if len(others) == 1 or table.holds_series(col)]
    if not chosen:
        raise InputError(f"{table.where(0)}: there is no column of values. Add one.")
    return chosen
