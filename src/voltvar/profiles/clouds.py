"""Synthetic PV at a site: the sun of its date and place, under clouds that cross the feeder.

The clouds are a fixed random field that the wind carries along, as in Taylor's frozen-flow
hypothesis. Like all synthetic profiles it is a pure function of time, here counted from 1970, so
that a date has its weather in any run.
"""

from collections import deque

import numpy as np

from ..feeder import Feeder
from ..feeder.elements.ratings import read_lengths
from ..inputs.readings import Place
from ..notes import Notes
from ..scenario import Scenario
from .profile import Profile
from .solar import ClearSky, Sun, find_arrays
from .synthetic import Noise

# The size in metres and the weight of each layer of cloud.
_LAYERS = ((18_000, 0.45), (2000, 1.0), (500, 0.6), (130, 0.27), (40, 0.06))
# The time in seconds and the weight of each layer of weather, which the whole feeder shares.
_WEATHER = ((100_000, 1.3), (20_000, 0.4))
_TABLE = 1 << 17
_BLOCK_VALUES = 16_000  # what stays in the processor's cache
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_DEGREE_M = 111_195.0
_UNSTATED_LINE_M = 100.0


class Clouds:
    """The share of the clear sky's power that gets through, at some places.

    Parameters
    ----------
    seed
        Picks the weather.
    cover
        The share of all time that a place is in shade.
    places_m
        A row per place, of metres east and north.
    speed_m_s
        How fast the clouds move.
    direction_deg
        Where they come from, clockwise from north.
    """

    def __init__(
        self, seed: int, cover: float, places_m: np.ndarray, speed_m_s: float, direction_deg: float
    ) -> None:
        rng = np.random.default_rng([seed, 8])
        self._weather = Noise(rng, 1)
        self._table = rng.standard_normal(_TABLE).astype(np.float32)
        self._speed_m_s = speed_m_s
        angle = np.radians(direction_deg)
        east_m, north_m = (places_m - places_m.mean(axis=0)).T
        self._upwind_m = east_m * np.sin(angle) + north_m * np.cos(angle)
        across_m = east_m * np.cos(angle) - north_m * np.sin(angle)
        # Each layer is made of lanes along the wind, and a place mixes the two that it is between.
        self._lanes = []
        for size_m, weight in _LAYERS:
            lane, share = np.divmod(across_m / size_m + rng.random(), 1)
            starts = rng.integers(0, _TABLE, 4096)
            mix = np.array([1 - share, share])
            self._lanes.append(
                (
                    starts[np.array([lane, lane + 1]).astype(np.intp) % len(starts)],
                    (weight * mix / np.hypot(*mix)).astype(np.float32),
                )
            )
        self._edge = np.inf
        if cover:
            sample = self._depth(rng.uniform(0, 4e9, 40_000), slice(1))
            self._edge = float(np.quantile(sample, 1 - cover))

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        passed = np.ones((len(time_s), len(self._upwind_m)))
        rows = max(_BLOCK_VALUES // passed.shape[1], 1)
        for first in range(0, len(time_s) if np.isfinite(self._edge) else 0, rows):
            depth = self._depth(time_s[first : first + rows], slice(None)) - self._edge
            inside = np.clip(0.3 + depth / 0.9, 0, 1)
            darkest = 0.7 + 0.2 * np.clip(depth / 3, 0, 1)  # thick cloud lets less through
            passed[first : first + rows] -= darkest * inside * inside * (3 - 2 * inside)
        return passed

    def _depth(self, time_s: np.ndarray, places: slice) -> np.ndarray:
        along_m = time_s[:, None] * self._speed_m_s + self._upwind_m[places]
        depth = np.zeros(along_m.shape, np.float32)
        for layer, (scale_s, weight) in enumerate(_WEATHER):
            depth += weight * self._weather.smooth(time_s, scale_s, layer)
        for (size_m, _), (starts, weights) in zip(_LAYERS, self._lanes, strict=True):
            position = along_m / size_m
            floor = np.floor(position)
            share, node = (position - floor).astype(np.float32), floor.astype(np.intp)
            for start, weight in zip(starts[:, places], weights[:, places], strict=True):
                index = node + start
                low = self._table.take(index & (_TABLE - 1))
                high = self._table.take((index + 1) & (_TABLE - 1))
                depth += weight * (low + (high - low) * share)
        return depth


def pv_under_clouds(scenario: Scenario, feeder: Feeder, sun: Sun, notes: Notes) -> Profile:
    site, cover = scenario.site, scenario.profiles.cloud_cover
    arrays = find_arrays(scenario, feeder, sun.place)
    clear = ClearSky(sun, arrays)
    places_m = _der_positions_m(scenario, feeder, sun.place, notes if cover else Notes())
    clouds = Clouds(scenario.seed, cover, places_m, site.cloud_speed_m_s, site.cloud_direction)

    def series(time_s: np.ndarray) -> np.ndarray:
        power = clear.unclipped(time_s)
        day = np.flatnonzero(power.any(axis=1))
        power = power.take(arrays.of_der, axis=1)
        power[day] *= clouds(sun.midnight_s + time_s[day])
        return np.minimum(power, 1, out=power)

    count = len(feeder.ders)
    return Profile(
        series,
        np.arange(count),
        np.ones(count),
        "synthetic",
        ceiling=1.0,
        clear_sky=lambda time_s: clear(time_s).take(arrays.of_der, axis=1),
    )


def _der_positions_m(scenario: Scenario, feeder: Feeder, place: Place, notes: Notes) -> np.ndarray:
    """Metres east and north, a row per DER, from the model's bus coordinates or else its lines."""
    lengths, unit = read_lengths(feeder.engine)
    usual = float(np.median(list(lengths.values()) or [0]))
    to_m = 1000.0 if unit else _UNSTATED_LINE_M / (usual or 1)
    lengths_m = {name: length * to_m for name, length in lengths.items()}
    drawn = {name: np.array(bus.xy) for name, bus in feeder.network.buses.items() if bus.xy}
    if len({tuple(xy) for xy in drawn.values()}) > 1:
        placed = _in_metres(
            scenario,
            feeder,
            place,
            drawn,
            lengths_m=lengths_m,
            lengths_known=bool(unit),
            notes=notes,
        )
    else:
        placed = {}
        guess = "" if unit else f", a usual one being {_UNSTATED_LINE_M:g} m"
        notes.info(
            "model",
            "The model has no bus coordinates, so for the clouds its lines are laid out in "
            f"random directions at their lengths{guess}.",
        )
    _place_along_lines(feeder, placed, lengths_m, np.random.default_rng([scenario.seed, 9]))
    middle = np.mean(list(placed.values()), axis=0)
    return np.array([placed.get(der.bus, middle) for der in feeder.ders])


def _in_metres(
    scenario: Scenario,
    feeder: Feeder,
    place: Place,
    drawn: dict[str, np.ndarray],
    *,
    lengths_m: dict[str, float],
    lengths_known: bool,
    notes: Notes,
) -> dict[str, np.ndarray]:
    unit, middle = scenario.site.coordinate_unit, np.median(list(drawn.values()), axis=0)
    site = np.array([place.longitude, place.latitude])
    compact = np.ptp(list(drawn.values()), axis=0).max() < 1
    swapped = np.abs(middle[::-1] - site).max() < np.abs(middle - site).max()
    order = slice(None, None, -1 if swapped else 1)
    if unit == "degrees" or (not unit and compact and np.abs(middle[order] - site).max() < 2):
        scale = _DEGREE_M * np.array([np.cos(np.radians(place.latitude)), 1])
        return {name: (xy - middle)[order] * scale for name, xy in drawn.items()}
    if unit:
        return {name: xy * _METRES[unit] for name, xy in drawn.items()}
    ratios = []
    for name, length_m in lengths_m.items():
        ends = feeder.network.branches[name].buses if name in feeder.network.branches else []
        if ends and all(bus in drawn for bus in ends):
            apart = float(np.hypot(*(drawn[ends[0]] - drawn[ends[-1]])))
            ratios += [length_m / apart] if apart and length_m else []
    metres = float(np.median(ratios)) if ratios else 1.0
    why = "to fit the lines' lengths" if lengths_known and ratios else "which is a guess"
    notes.info(
        "model",
        f"For the clouds, one unit of the bus coordinates is {metres:.3g} m, {why}. "
        "Set site.coordinate_unit if not.",
    )
    return {name: xy * metres for name, xy in drawn.items()}


def _place_along_lines(
    feeder: Feeder,
    placed: dict[str, np.ndarray],
    lengths_m: dict[str, float],
    rng: np.random.Generator,
) -> None:
    """Put each bus that has no position a line's length from a neighbour that has one."""
    neighbours: dict[str, list[tuple[str, float]]] = {}
    for branch in feeder.network.branches.values():
        for other in branch.buses[1:]:
            length_m = lengths_m.get(branch.name, 0.0)
            neighbours.setdefault(branch.buses[0], []).append((other, length_m))
            neighbours.setdefault(other, []).append((branch.buses[0], length_m))
    if not placed:
        placed[feeder.network.sources[0].buses[0]] = np.zeros(2)
    queue = deque((bus, rng.uniform(0, 2 * np.pi)) for bus in placed)
    while queue:
        bus, heading = queue.popleft()
        onward = [(other, m) for other, m in neighbours.get(bus, []) if other not in placed]
        for other, length_m in onward:
            turned = heading + rng.normal(0, 0.2 if len(onward) == 1 else 1.0)
            placed[other] = placed[bus] + length_m * np.array([np.sin(turned), np.cos(turned)])
            queue.append((other, turned))
