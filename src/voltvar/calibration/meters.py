"""Which voltage of the model each meter reads, and which of its readings cannot be right."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..feeder import Feeder
from ..feeder.nodes import LIVE_PU, Bus

PLAUSIBLE_PU = (0.7, 1.3)
_NEAR = 0.2  # how far a meter's usual reading may be from its base
_STUCK_S, _STUCK_READINGS = 4 * 3600, 6
_SPIKE_PU = 0.1

Pairs = tuple[tuple[int, int], ...]


class VoltageChannel(NamedTuple):
    """One series of readings: the mean of the voltages across `pairs` of its load's conductors.

    `base` is what it reads at 1 pu. With `at_load`, the pairs are the load's own, and move with it.
    """

    name: str
    load: int
    pairs: Pairs
    base: float
    at_load: bool


def load_pairs(feeder: Feeder) -> list[Pairs]:
    """The two conductors of each phase of each load, with the phase conductor first."""
    loads, legs = feeder.injections.loads, feeder.injections.legs
    found: list[list[tuple[int, int]]] = [[] for _ in loads]
    for owner, plus, minus in legs[legs["owner"] < len(loads)][["owner", "plus", "minus"]].tolist():
        bus = feeder.network.buses[loads[owner].bus]
        number = {node: conductor for conductor, node in bus.nodes.items()}
        pair = number.get(plus, 0), number.get(minus, 0)
        if set(pair) & set(bus.phases):
            found[owner].append(pair if pair[0] in bus.phases else pair[::-1])
    return [tuple(pairs) for pairs in found]


def _readable(bus: Bus, own: Pairs, label: str) -> Iterator[Pairs]:
    """What a meter may be reading, the likeliest first. `label` names one phase, or two."""
    phases = bus.phases
    if label:
        if int(max(label)) <= len(phases):
            named = [phases[int(digit) - 1] for digit in label]
            if len(named) == 2:
                yield ((named[0], named[1]),)
                return
            if bus.grounded:
                yield ((named[0], bus.neutral),)
            if len(phases) > 1:
                yield ((named[0], phases[int(label) % len(phases)]),)
        return
    used = tuple(n for n in phases if any(n in pair for pair in own))
    if bus.grounded or all(minus in phases for _, minus in own):
        yield own
    if len(used) > 1 or bus.split_phase:
        across = phases if bus.split_phase else used
        yield tuple(bus.pairs(across, delta=True))
        if bus.grounded:
            yield tuple(bus.pairs(across, delta=False))


def place_channels(
    feeder: Feeder,
    names: Sequence[str],
    loads: Sequence[int],
    labels: Sequence[str],
    usual: np.ndarray,
    *,
    in_volts: bool,
) -> list[VoltageChannel | None]:
    """Each channel, or None if it fits no live voltage of its load's bus.

    Parameters
    ----------
    names, loads, labels
        Each channel's meter, its load, and the file's name for its phase: "", "1" or "12".
    usual
        Its median reading. In volts, that tells line to neutral from line to line.
    """
    pairs, volts = load_pairs(feeder), feeder.network.volts
    labels_of: dict[int, set[str]] = {}
    for load, label in zip(loads, labels, strict=True):
        labels_of.setdefault(load, set()).add(label)

    def place(name: str, load: int, label: str, reading: float) -> VoltageChannel | None:
        bus, own = feeder.network.buses[feeder.injections.loads[load].bus], pairs[load]
        # A single-phase meter calls its only phase L1, whichever that is.
        label = label if len(own) > 1 or len(labels_of[load]) > 1 else ""
        for option in filter(None, _readable(bus, own, label)):
            point = bus.point(*option[0])
            if abs(volts[point.plus] - volts[point.minus]) < LIVE_PU * point.base_v:
                continue
            # A 240 V service is often modelled as one conductor, and reported on 120 V.
            halved = [point.base_v / 2] * (220 < point.base_v < 260 and len(bus.phases) == 1)
            for base in [point.base_v, *halved] if in_volts else [1.0]:
                if abs(reading / base - 1) < _NEAR:
                    at_load = not label and option == own
                    return VoltageChannel(
                        name + f" L{label}" * bool(label), load, option, base, at_load
                    )
        return None

    return list(map(place, names, loads, labels, usual))


def medians(values: np.ndarray, axis: int) -> np.ndarray:
    """Without the NaNs, and NaN where there is nothing else."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanmedian(values, axis=axis)


def absurd_readings(v_pu: np.ndarray) -> np.ndarray:
    """Those of an outage or a fault, and those that jump far from all other meters."""
    outside = (v_pu < PLAUSIBLE_PU[0]) | (v_pu > PLAUSIBLE_PU[1])
    moved = np.where(outside, np.nan, v_pu)
    moved -= medians(moved, 0)
    return outside | (np.abs(moved - medians(moved, 1)[:, None]) > _SPIKE_PU)


def stuck_readings(time_s: np.ndarray, v_pu: np.ndarray) -> np.ndarray:
    """Those that stay the same for hours, while other meters move by over their last digit."""
    stuck, others_pu = np.zeros(v_pu.shape, bool), medians(v_pu - medians(v_pu, 0), 1)
    for column, values in enumerate(v_pu.T):
        rows = np.flatnonzero(np.isfinite(values))
        steps = np.abs(np.diff(values[rows]))
        digit_pu = min(steps[steps > 0].min(), 0.005) if steps.any() else 0.0
        edges = np.r_[0, np.flatnonzero(steps) + 1, len(rows)]
        for run in np.flatnonzero(np.diff(edges) >= _STUCK_READINGS):
            same = rows[edges[run] : edges[run + 1]]
            if time_s[same[-1]] - time_s[same[0]] >= _STUCK_S:
                stuck[same, column] = np.ptp(others_pu[same]) >= 2 * digit_pu
    return stuck


def interval_means(index: np.ndarray, v_pu: np.ndarray, count: int) -> np.ndarray:
    """The mean of the readings in each of `count` intervals, given each row's `index` among them.

    It is NaN where a meter has under 60 % of its usual number of readings.
    """
    inside, means = (index >= 0) & (index < count), np.full((count, v_pu.shape[1]), np.nan)
    for column, values in enumerate(v_pu.T):
        rows = inside & np.isfinite(values)
        if rows.any():
            readings = np.bincount(index[rows], minlength=count)
            enough = readings >= 0.6 * np.median(readings[readings > 0])
            means[enough, column] = (
                np.bincount(index[rows], values[rows], count)[enough] / readings[enough]
            )
    return means
