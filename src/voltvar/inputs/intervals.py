"""Energy and mean power per interval, as power on times that all channels share."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from .limits import MAX_CELLS
from .readings import AlignedReadings, Channel, Readings, Request, guess_stamps, usual_step_s
from .registers import dropouts, mark_registers
from .times.zones import STAMP_SHARE
from .units import ENERGY_UNITS

# This many equal spacings in a row are a meter's new interval, and not chance losses.
_STEADY_READINGS = 8

Intervals = tuple[np.ndarray, np.ndarray, np.ndarray]


def align(readings: Readings, request: Request) -> AlignedReadings:
    """Instants stay as they are. Intervals hold their mean power, so that energy is kept."""
    time_s, channels = readings.times.time_s, _with_stated_unit(readings, request)
    readings.channels = channels = mark_registers(readings, channels, request)
    energy = any(channel.unit in ENERGY_UNITS for channel in channels)
    stamps = (
        request.stamps
        if request.stamps and readings.times.span_s is None
        else readings.times.stamps
    )
    if len(time_s) < 2 and readings.times.span_s is None:
        raise InputError(f"{readings.path}: a series needs at least two times. Add more rows.")
    if readings.smooth or not (stamps or energy):
        step_s = usual_step_s(time_s)
        middle_s = time_s + step_s * (0.5 - STAMP_SHARE[stamps or "middle"])
        ready_s = middle_s + (step_s / 2 if stamps else 0)
        return AlignedReadings(middle_s, readings.values, channels, step_s, ready_s)

    if not stamps and not all(channel.cumulative for channel in channels):
        stamps = guess_stamps(readings, request)

    def intervals(col: int) -> Intervals:
        return _intervals(readings, col, channels[col], stamps or "start")

    edges_s, seen, steps_s = np.empty(0), np.empty(0), []
    for col in range(len(channels)):
        start_s, end_s, _ = intervals(col)
        if start_s.size and not np.array_equal(own := np.r_[start_s, end_s], seen):
            edges_s, seen = np.union1d(edges_s, own), own
            steps_s.append(float(np.median(end_s - start_s)))
            if len(edges_s) * len(channels) > 2 * MAX_CELLS:
                raise InputError(
                    f"{readings.path}: its meters' intervals have too few times in common. "
                    "Put them on the same quarter hours, or read fewer meters."
                )
    if not edges_s.size:
        raise InputError(f"{readings.path}: no meter has a whole interval. Add more rows.")
    grid_s, ready_s = edges_s[:-1], edges_s[1:].copy()
    values = np.full((len(grid_s), len(channels)), np.nan, readings.values.dtype, order="F")
    for col in range(len(channels)):
        start_s, end_s, power = intervals(col)
        if len(start_s) == len(grid_s):
            values[:, col] = power
        elif start_s.size:
            index = np.searchsorted(start_s, grid_s, side="right") - 1
            covered = (index >= 0) & (grid_s < end_s[index])
            values[covered, col] = power[index[covered]]
            np.maximum(ready_s, np.where(covered, end_s[index], ready_s), out=ready_s)
    channels = [
        replace(c, unit=c.unit[:-1]) if c.unit and c.unit in ENERGY_UNITS else c for c in channels
    ]
    return AlignedReadings(
        grid_s, values, channels, float(np.median(steps_s)), ready_s, end_s=float(edges_s[-1])
    )


def _with_stated_unit(readings: Readings, request: Request) -> list[Channel]:
    """The scenario's unit goes before the file's, but it cannot make power of energy."""
    stated = request.unit
    if not stated or stated == "W/m2":
        return readings.channels
    channels, converted = [], False
    for channel in readings.channels:
        is_energy, unit = channel.unit in ENERGY_UNITS, request.unit
        if channel.quantity.startswith("reactive"):
            unit = channel.unit or (stated.replace("W", "var") if "W" in stated else None)
        elif is_energy and stated == "peak":
            unit = channel.unit
        elif is_energy and f"{stated}h" in ENERGY_UNITS:
            unit, converted = f"{stated}h", True
        channels.append(replace(channel, unit=unit))
    if converted:
        readings.notes.info(
            "data",
            f'{readings.path}: {request.key}_unit is "{stated}", but the file says that it holds '
            f"energy, so it is read as {stated}h per interval.",
        )
    return channels


def _intervals(readings: Readings, col: int, channel: Channel, stamps: str) -> Intervals:
    """The starts, ends and mean power of one channel's readings."""
    column = readings.values[:, col]
    absent = np.isnan(column)
    known = np.flatnonzero(~absent) if absent.any() else slice(None)
    time_s, values = readings.times.time_s[known], column[known]
    if channel.cumulative:
        if readings.times.span_s is not None:  # a register is read as its interval ends
            time_s = np.round(time_s + readings.times.span_s[known], 6)
        if channel.quantity != "net":
            read = ~dropouts(values)
            time_s, values = time_s[read], values[read]
        rises = np.diff(values)
        kept = (np.diff(time_s) > 0) & ((rises >= 0) | (channel.quantity == "net"))
        start_s, end_s = time_s[:-1][kept], time_s[1:][kept]
        return start_s, end_s, rises[kept] * 3600 / (end_s - start_s)
    if readings.times.span_s is not None:
        span_s = readings.times.span_s[known]
    elif len(time_s) < (2 if readings.metered else _STEADY_READINGS + 1):
        # Too few to show an interval of their own, and a blank cell of a table has a row.
        span_s = _spans_s(readings.times.time_s, stamps)[known]
    else:
        span_s = _spans_s(time_s, stamps)
    start_s = np.round(time_s - span_s * STAMP_SHARE[stamps], 6)
    end_s = np.round(start_s + span_s, 6)
    if (overlap := np.flatnonzero(start_s[1:] < end_s[:-1] - 1e-3)).size:
        raise InputError(
            f"{readings.path}: two readings of '{channel.name}' overlap at "
            f"{readings.times.spell(start_s[overlap[0] + 1])}. Keep one of them, or set "
            "files.timezone if the clocks went back here."
        )
    return start_s, end_s, values * 3600 / span_s if channel.unit in ENERGY_UNITS else values


def _spans_s(time_s: np.ndarray, stamps: str) -> np.ndarray:
    """Each reading's interval: the usual step, or another that the meter keeps to for a while."""
    if stamps == "end":
        return _spans_s(-time_s[::-1], "start")[::-1]
    steps_s = np.diff(time_s)
    if steps_s.min() == steps_s.max():
        return np.full(len(time_s), steps_s[0])
    starts = np.r_[0, np.flatnonzero(np.diff(steps_s)) + 1]
    lengths = np.diff(np.r_[starts, len(steps_s)])
    steady = np.repeat(lengths >= _STEADY_READINGS, lengths)
    # After a reading that no steady run includes, the interval is that of the run before.
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps_s)), -1))
    usual_s = steps_s[steady.argmax()] if steady.any() else usual_step_s(time_s)
    span_s = np.where(latest < 0, usual_s, steps_s[latest])
    # A stamp that is a little early or late closes its interval all the same.
    return np.r_[np.where(steps_s < 1.1 * span_s, steps_s, span_s), span_s[-1]]
