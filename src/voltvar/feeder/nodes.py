"""Which voltages count at each bus, and against which base.

A *point* is a voltage between two nodes: phase to ground, phase to an explicit neutral, or line
to line where the system is ungrounded.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..control.settings.supply import NOMINAL_SPAN, note_on_base, standard_of
from ..notes import Notes, listed
from ..scenario import Scenario
from .engine import Element, Engine, connected_groups
from .islands import ANCHOR

LIVE_PU = 0.3  # a conductor below this is a neutral, or is de-energised
_TRANSFORMERS = ("transformer.", "autotrans.")
_LOW_VOLTAGE_V = 1000.0

# By element, the zone and the line-to-neutral rating of each winding.
_Windings = dict[str, list[tuple[int, float]]]


@dataclass(frozen=True)
class Point:
    """The voltage from node `plus` to node `minus`, which is 0 for ground."""

    name: str
    bus: str
    plus: int
    minus: int
    base_v: float


class Meter:
    """Per-unit magnitudes of some points, from node voltages along the last axis."""

    def __init__(self, points: list[Point]) -> None:
        self.plus = np.array([p.plus for p in points], dtype=np.intp)
        self.minus = np.array([p.minus for p in points], dtype=np.intp)
        self.per_volt = np.array([1 / p.base_v for p in points])
        self._to_ground = not self.minus.any()

    def phasors(self, volts: np.ndarray) -> np.ndarray:
        across = volts.take(self.plus, axis=-1)
        if not self._to_ground:
            across -= volts.take(self.minus, axis=-1)
        return across

    def __call__(self, volts: np.ndarray) -> np.ndarray:
        magnitude = np.abs(self.phasors(volts))
        magnitude *= self.per_volt
        return magnitude


@dataclass(frozen=True)
class Bus:
    name: str
    nodes: dict[int, int]  # conductor number -> index into the engine's voltages
    phases: tuple[int, ...]
    neutral: int
    base_v: float  # line to neutral
    grounded: bool
    split_phase: bool
    xy: tuple[float, float] | None
    floating: bool = False  # ungrounded, and not even at a corner or a centre tap
    loose: frozenset[int] = frozenset()  # conductors that no branch reaches

    def point(self, plus: int, minus: int) -> Point:
        """The voltage between two conductor numbers."""
        if minus in self.phases:
            base_v = self.base_v * (2 if self.split_phase else math.sqrt(3))
            name = f"{self.name}.{plus}.{minus}"
        else:
            base_v, name = self.base_v, f"{self.name}.{plus}"
        return Point(name, self.name, self.nodes[plus], self.nodes.get(minus, 0), base_v)

    def pairs(self, phases: tuple[int, ...], delta: bool) -> list[tuple[int, int]]:
        if not delta:
            return [(phase, self.neutral) for phase in phases]
        ring = list(zip(phases, phases[1:] + phases[:1], strict=True))
        return ring if len(phases) > 2 else ring[: len(phases) - 1]

    def points(self) -> list[Point]:
        return [self.point(*pair) for pair in self.pairs(self.phases, not self.grounded)]


def find_buses(
    engine: Engine, elements: list[Element], based: set[str] | None, notes: Notes
) -> dict[str, Bus]:
    """Describe every bus of a solved model. `elements` holds its branches and sources.

    `based` names the buses to which the model gives a voltage base, or is None if it lists bases
    for all of them.
    """
    elements = [element for element in elements if not element.name.startswith(ANCHOR)]
    reached = {node for element in elements for node in element.nodes.tolist()}
    nodes: dict[str, dict[int, int]] = defaultdict(dict)
    for index, name in enumerate(engine.circuit.YNodeOrder, 1):
        bus, _, number = name.lower().rpartition(".")
        nodes[bus][int(number)] = index
    zone_of = _zones(list(nodes), elements)
    volts = engine.voltages()
    phases = {bus: _phases(numbers, volts) for bus, numbers in nodes.items()}
    phase_nodes = {nodes[bus][n] for bus in nodes for n in phases[bus]}
    grounded, windings = _zone_supplies(engine, elements, zone_of, phase_nodes)
    ratings: dict[int, set[float]] = defaultdict(set)
    for zone, rating_v in itertools.chain.from_iterable(windings.values()):
        ratings[zone].add(rating_v)
    supplied_v = _supply_ratings(windings)

    buses, rebased, off_rating = {}, [], []
    for active in engine.circuit.ActiveBus:
        bus = active.Name.lower()
        if bus not in nodes:
            continue
        phasors = volts[[nodes[bus][n] for n in phases[bus]]]
        solved_v, split = np.abs(phasors).max(initial=0), _opposed(phasors)
        across_v = np.abs(phasors - np.roll(phasors, 1)).max(initial=0)
        # A delta grounded at a corner or a centre tap has no neutral in its middle.
        off_centre = 0 < 0.8 * across_v < solved_v < 2 * np.abs(phasors).min(initial=np.inf)
        base_v, rated = active.kVBase * 1000, sorted(ratings[zone_of[bus]])
        # A zone without any winding counts as grounded.
        is_grounded = (zone_of[bus] in grounded or not rated) and not off_centre
        if not is_grounded and len(phasors) > 1:
            solved_v, split = across_v / math.sqrt(3), False
        nearest = sorted(rated, key=lambda v: abs(v - solved_v))[: 1 if off_centre else None]
        undeclared = based is not None and bus not in based
        if rated and (undeclared or not any(0.9 < base_v / v < 1.11 for v in nearest)):
            base_v = nearest[0] if off_centre else supplied_v.get(zone_of[bus], nearest[0])
            rebased.append(bus)
        elif rated and not any(0.94 < base_v / v < 1.06 for v in nearest):
            off_rating.append(bus)
        buses[bus] = Bus(
            name=bus,
            nodes=nodes[bus],
            phases=phases[bus],
            neutral=min(set(nodes[bus]) - set(phases[bus]), default=0),
            base_v=base_v or 1.0,
            grounded=is_grounded,
            split_phase=split,
            xy=(active.x, active.y) if active.Coorddefined else None,
            floating=not is_grounded and not off_centre and len(phasors) > 1,
            loose=frozenset(n for n, index in nodes[bus].items() if index not in reached),
        )
    if rebased:
        notes.change(
            "model",
            f"{len(rebased)} bus(es), such as '{rebased[0]}', have no voltage base that fits: "
            "the rating of their transformer or source is used.",
        )
    if off_rating:
        notes.info(
            "model",
            f"{len(off_rating)} bus(es), such as '{off_rating[0]}', are judged on a voltage base "
            "that is over 6 % from the rating of their transformer or source. If that is not "
            "meant, correct `Set VoltageBases`.",
        )
    return buses


def with_nominal_voltages(buses: dict[str, Bus], nominal_v: list[float]) -> dict[str, Bus]:
    """Make each statutory voltage the base of the buses near it. Raises ValueError if none is."""
    changed, unused = dict(buses), set(nominal_v)
    for name, bus in buses.items() if nominal_v else ():
        nearest_v = min(nominal_v, key=lambda v: abs(v - bus.base_v))
        if abs(nearest_v / bus.base_v - 1) <= NOMINAL_SPAN:
            changed[name] = replace(bus, base_v=nearest_v)
            unused.discard(nearest_v)
    if unused:
        levels = sorted({round(bus.base_v) for bus in buses.values()} - {1})
        raise ValueError(
            f"no voltage level is within {NOMINAL_SPAN:.0%} of {min(unused):g} V. From line to "
            f"neutral, the feeder has {listed(levels, 20)} V."
        )
    return changed


def with_code_voltage(buses: dict[str, Bus], scenario: Scenario, notes: Notes) -> dict[str, Bus]:
    """Make 230 V the base of the buses near it, if the scenario's grid code is written in volts.

    A level to which `feeder.nominal_v` has given a base keeps it.
    """
    if (nominal_v := standard_of(scenario).nominal_v) is None:
        return buses
    near = {
        name: bus
        for name, bus in buses.items()
        if abs(nominal_v / bus.base_v - 1) <= NOMINAL_SPAN
        and (bus.base_v == nominal_v or bus.base_v not in scenario.feeder.nominal_v)
    }
    if near:
        note_on_base(scenario, {bus.base_v for bus in near.values()}, notes)
    return buses | {name: replace(bus, base_v=nominal_v) for name, bus in near.items()}


def with_volts(v_pu: float, base_v: float | None) -> str:
    """Such as "1.1130 pu (256.0 V)". Above 1 kV, or with no base, it has the pu alone."""
    low = base_v is not None and base_v <= _LOW_VOLTAGE_V
    return f"{v_pu:.4f} pu" + (f" ({v_pu * (base_v or 0):.1f} V)" if low else "")


def range_in_volts(low_pu: float, high_pu: float, bases_v: Iterable[float | None]) -> str:
    """Such as " (216.2 to 253.0 V)", if there is just one low-voltage base among these. Or ""."""
    bases = {round(base_v, 1) for base_v in bases_v if base_v}
    low = [base_v for base_v in bases if base_v <= _LOW_VOLTAGE_V]
    if len(low) != 1:
        return ""
    where = " at low voltage" * (len(bases) > 1)
    return f" ({low_pu * low[0]:.1f} to {high_pu * low[0]:.1f} V{where})"


def _opposed(phasors: np.ndarray) -> bool:
    """Whether these are the two legs of a split-phase service."""
    return bool(len(phasors) == 2 and abs(phasors.sum()) < 0.2 * abs(phasors[0]))


def _phases(nodes: dict[int, int], volts: np.ndarray) -> tuple[int, ...]:
    """Conductors 1 to 3, and any later one that is as live as they are."""
    highest = np.abs(volts[list(nodes.values())]).max()
    live = tuple(n for n in sorted(nodes) if abs(volts[nodes[n]]) > LIVE_PU * highest)
    if _opposed(volts[[nodes[n] for n in live]]):
        return live  # a third wire is their neutral, whatever its number
    if min(nodes) > 3 and highest < 50:
        return ()  # a bus that carries only a neutral
    return tuple(n for n in sorted(nodes) if n <= 3 or abs(volts[nodes[n]]) > 0.75 * highest > 1)


def _zones(buses: list[str], elements: list[Element]) -> dict[str, int]:
    """Group the buses that are joined without a transformer, so share a voltage level."""
    index = {bus: i for i, bus in enumerate(buses)}
    links = [
        (index[e.buses[0]], index[e.buses[1]])
        for e in elements
        if not e.name.startswith((*_TRANSFORMERS, "vsource."))
        and len(e.buses) == 2
        and all(bus in index for bus in e.buses)
    ]
    return dict(zip(buses, connected_groups(links, len(buses)).tolist(), strict=True))


def _zone_supplies(
    engine: Engine, elements: list[Element], zone_of: dict[str, int], phase_nodes: set[int]
) -> tuple[set[int], _Windings]:
    """The zones that a winding grounds, and the windings of sources and transformers."""
    grounded, windings = set(), defaultdict(list)
    for element in elements:
        if not element.name.startswith(("vsource.", *_TRANSFORMERS)):
            continue
        kvs = engine.get_floats(
            element.name, "kvs" if element.name.startswith(_TRANSFORMERS) else "basekv"
        )
        width = len(element.nodes) // len(element.buses)
        for terminal, (bus, kv) in enumerate(zip(element.buses, kvs, strict=False)):
            span = range(terminal * width, (terminal + 1) * width)
            live = [i for i in span if element.nodes[i] in phase_nodes]
            if not live:
                continue
            rating_v = 1000 * kv / (math.sqrt(3) if len(live) > 1 else 1)
            windings[element.name].append((zone_of[bus], rating_v))
            # A delta winding draws no current when all of its phases rise together.
            y = element.y[np.ix_(live, live)]
            if abs(y.sum()) > 1e-3 * abs(y.trace()):
                grounded.add(zone_of[bus])
    return grounded, windings


def _supply_ratings(windings: _Windings) -> dict[int, float]:
    """The rating of what feeds each zone. A regulator passes on that of the zone before it."""
    found: dict[int, float] = {}
    joined = defaultdict(list)
    for name, ends in windings.items():
        for zone, rating_v in ends:
            if name.startswith("vsource."):
                found.setdefault(zone, rating_v)
            else:
                joined[zone].append((rating_v, ends))
    reached = list(found)
    for zone in reached:
        for near_v, ends in joined[zone]:
            for far_zone, far_v in ends:
                if far_zone not in found:
                    found[far_zone] = found[zone] if abs(far_v / near_v - 1) < 1e-3 else far_v
                    reached.append(far_zone)
    return found
