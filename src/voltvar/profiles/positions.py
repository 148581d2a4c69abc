"""Where the DERs are on the ground, from the model's bus coordinates or else its lines."""

from collections import deque

import numpy as np

from ..feeder.elements.ratings import read_lengths
from ..feeder.model import Feeder
from ..inputs.readings import Place
from ..notes import Notes
from ..scenario import Scenario

_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_DEGREE_M = 111_195.0
_UNSTATED_LINE_M = 100.0


def der_positions_m(scenario: Scenario, feeder: Feeder, place: Place, notes: Notes) -> np.ndarray:
    """Metres east and north of some origin, a row per DER."""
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
