"""Which readings of energy are a register's count, and which are the energy of an interval."""

from dataclasses import replace

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import listed
from .declaration import offer
from .readings import Channel, Readings, Request
from .units import ENERGY_UNITS

# A first value this many times the rise per reading is a register's count, or may be one.
_SURE_RATIO, _LIKELY_RATIO = 200, 5
_FEWEST_RISES = 8
_SAMPLE_ROWS = 3000
_DIRECTIONS = {"export": "out", "generation": "made", "reactive": "q", "reactive_export": "-q"}


def mark_registers(readings: Readings, channels: list[Channel], request: Request) -> list[Channel]:
    """A register is declared, or shows by its header or by its size. A doubtful one is refused."""
    declared = request.layout.registers
    energy = [col for col, channel in enumerate(channels) if channel.unit in ENERGY_UNITS]
    if declared and not energy and not readings.smooth:
        raise InputError(
            f"{readings.path}: {request.key}_layout.registers is set, but nothing in it is energy. "
            'Add unit = "kWh", or whichever it is.'
        )
    found, doubtful = set[int](), list[int]()
    for col in energy if declared is not False else ():
        stated = declared or channels[col].cumulative
        if stated:
            found |= {col} if _can_count(readings, col, channels[col], request) else set()
        elif stated is None and not request.stamps:
            verdict = _shows_counting(readings, col, request)
            found |= {col} if verdict else set()
            doubtful += [col] * (verdict is None)
    if found and not request.stamps:
        found |= _idle_partners(readings, channels, found, energy)
    if doubtful := [col for col in doubtful if col not in found]:
        layout = request.layout
        options = [
            ("If they are a register's count", layout.but(registers=True)),
            ("If they are the energy of each interval", layout.but(registers=False)),
        ]
        raise InputError(
            f"{readings.path}: {listed(channels[col].label for col in doubtful)} only rise(s), as "
            f"a register does, but nothing says that it is one. {offer(request.key, options)}"
        )
    if found and not declared and readings.reader == "table":
        readings.notes.info(
            "data",
            f"{readings.path}: {listed(channels[col].label for col in sorted(found))} count(s) up "
            "as a register does, so the energy is the rise between readings. A fall is a missing "
            f"value. If they are energy per interval, set {request.key}_stamps.",
        )
    return [replace(channel, cumulative=col in found) for col, channel in enumerate(channels)]


def dropouts(counts: np.ndarray) -> np.ndarray:
    """The zeros that a logger writes for a register that it cannot read, and that then goes on."""
    zero = counts == 0
    rows = np.flatnonzero(~zero)
    if not rows.size:
        return ~zero
    after = np.searchsorted(rows, np.arange(len(counts)))
    between = zero & (after > 0) & (after < len(rows))
    return between & (counts[rows[after.clip(max=len(rows) - 1)]] >= counts[rows[after - 1]])


def _known(readings: Readings, col: int, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    column = readings.values[:, col]
    rows = np.flatnonzero(~np.isnan(column))[:most]
    return readings.times.time_s[rows], column[rows]


def _never_falls(rises: np.ndarray) -> bool:
    """But for a meter that is replaced, or a dial that rolls over."""
    return bool((rises < 0).sum() <= len(rises) // 500)


def _can_count(readings: Readings, col: int, channel: Channel, request: Request) -> bool:
    """What is called a register may fall too often to be one."""
    values = _known(readings, col, _SAMPLE_ROWS)[1]
    rises = np.diff(values)
    if len(rises) < _FEWEST_RISES or 5 * (rises < 0).sum() < len(rises):
        return True
    if channel.quantity == "net" and np.abs(values).mean() > 20 * np.abs(rises).mean():
        return True
    problem = (
        f"{readings.path}: {channel.label} is called a register, but falls in "
        f"{(rises < 0).mean():.0%} of its readings"
    )
    if request.layout.registers:
        raise InputError(f"{problem}. Correct {request.key}_layout.registers.")
    readings.notes.warn("data", f"{problem}. So it is read as the energy of each interval.")
    return False


def _shows_counting(readings: Readings, col: int, request: Request) -> bool | None:
    """None where both readings are plausible."""
    time_s, values = _known(readings, col, _SAMPLE_ROWS)
    if 4 * np.count_nonzero(values[1:] < values[:-1]) > len(values) + 4:
        return False  # most columns are told so at a glance
    if len(values) and (out := dropouts(values)).mean() < 0.1:
        time_s, values = time_s[~out], values[~out]
    rises = np.diff(values)
    if not (count := int((rises > 0).sum())):
        return False
    ratio = values[0] / np.median(rises[rises > 0])
    if count == 1:
        return None if _never_falls(rises) and ratio > 10 * _SURE_RATIO else False
    # A header that speaks of intervals takes more to overrule.
    overruled = count >= _FEWEST_RISES and ratio > 10 * _SURE_RATIO
    in_intervals = readings.times.stamps == "start" and not overruled
    replaced = count >= _FEWEST_RISES and (rises < 0).sum() == 1 and -rises.min() > values[0] / 2
    if (_never_falls(rises) or replaced) and ratio > _SURE_RATIO and not in_intervals:
        return True
    # One that is reset each night falls once a day, and to next to nothing.
    days = (time_s[-1] - time_s[0]) / DAY_S
    falls = np.flatnonzero(rises < 0)
    resets = days > 1.5 and len(falls) <= days + 1 and count > _FEWEST_RISES * len(falls)
    resets = resets and bool((values[falls + 1] < 0.05 * values[falls]).all())
    if count < _FEWEST_RISES or not (_never_falls(rises) or resets):
        return False
    if readings.times.stamps:
        return None if ratio > _SURE_RATIO else False
    return None if ratio > _LIKELY_RATIO or days > 0.5 else False


def _idle_partners(
    readings: Readings, channels: list[Channel], found: set[int], energy: list[int]
) -> set[int]:
    """Beside a register, what never falls is one too, unless it is that register's own flow."""

    def flow(col: int) -> tuple[str, str, str]:
        channel = channels[col]
        return channel.name, _DIRECTIONS.get(channel.quantity, "in"), channel.part

    def counts(values: np.ndarray) -> bool:
        out = dropouts(values)
        return _never_falls(np.diff(values[~out] if 10 * out.sum() < len(out) else values))

    counted = set(map(flow, found))
    return {
        col
        for col in energy
        if channels[col].cumulative is None
        and flow(col) not in counted
        and counts(_known(readings, col)[1])
    }
