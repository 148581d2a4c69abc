"""What meters could say of a feeder, going by where they are: its sections, taps and customers."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..feeder import Feeder
from ..feeder.alterations import PhaseMove
from ..feeder.engine import Element, connected_groups, tap_step
from ..scenario import Scenario
from ..worlds.customers import possible_moves
from .fits.offsets import TapRange
from .meters import VoltageChannel, load_pairs

OFF_LOAD_STEP = 0.025  # where the model states no steps
_SHARED_ERROR = 0.05  # of the variance of a line's error, what it shares with the next in series


class SeriesSection(NamedTuple):
    """A transformer, or lines in series with no load or meter between them. `ohms` is by line."""

    branches: tuple[str, ...]
    ohms: np.ndarray

    @property
    def is_line(self) -> bool:
        return self.branches[0].startswith("line.")

    @property
    def variance_share(self) -> float:
        """The variance of its relative error, over that of a single line's."""
        alone = (self.ohms**2).sum() / self.ohms.sum() ** 2
        return float(_SHARED_ERROR + (1 - _SHARED_ERROR) * alone)


class OffLoadTap(NamedTuple):
    transformer: str
    winding: int
    limits: TapRange


class Connection(NamedTuple):
    """A single-phase customer, or a single-phase branch with all the customers beyond it.

    Attributes
    ----------
    element
        The full name of the load or the branch, or "" for a DER by itself.
    pairs
        The conductors of `bus` that it could be across, with the model's first.
    renumbered
        For each of those, the number that takes the place of each of the model's.
    loads, ders
        The loads that it is or that it feeds, and the DERs at `bus` that move with it.
    channels
        The voltage channels that move with it.
    """

    element: str
    bus: str
    pairs: list[tuple[int, int]]
    renumbered: list[dict[int, int]]
    loads: list[int]
    ders: list[int]
    channels: np.ndarray

    @property
    def is_branch(self) -> bool:
        return bool(self.element) and not self.element.startswith("load.")

    def is_read(self, metered: np.ndarray) -> bool:
        """Whether it has a voltage or a power of its own, given which loads are `metered`."""
        most = 2 * metered[self.loads].sum() >= len(self.loads) > 0
        return bool(self.channels.size or most or not self.element)


@dataclass(frozen=True)
class Structure:
    """Of the feeder as it was given.

    Attributes
    ----------
    sections
        The branches that have a meter beyond them.
    unseen
        The ohms of each other line.
    shared_ends
        The channels that have no branch to themselves, so that a service cable may be missing.
    """

    feeder: Feeder
    channels: Sequence[VoltageChannel]
    sections: list[SeriesSection]
    unseen: dict[str, float]
    shared_ends: list[int]
    taps: list[OffLoadTap]
    connections: list[Connection]


def find_structure(
    scenario: Scenario, feeder: Feeder, channels: Sequence[VoltageChannel]
) -> Structure:
    network, loads = feeder.network, feeder.injections.loads
    closed = {
        name: branch
        for name, branch in network.branches.items()
        if len(set(branch.buses)) > 1 and not branch.is_open
    }
    metered = {loads[channel.load].bus for channel in channels}
    at_bus, tapped = _toward_meters(feeder, closed, metered)
    kept = {name for names in at_bus.values() for name in names}
    # A switch has no length, and a regulator next to no impedance.
    lines = {
        name: _ohms(branch)
        for name, branch in closed.items()
        if name.startswith("line.") and feeder.engine.get(name, "switch") != "Yes"
    }
    transformers = [
        name
        for name, branch in closed.items()
        if name.startswith("transformer.")
        and name not in network.controls.names
        and len(branch.buses) <= 3
    ]
    joints = [names for bus, names in at_bus.items() if len(names) == 2 and bus not in tapped]
    sections = [
        SeriesSection(names, np.array([lines[name] for name in names]))
        for names in _in_series([name for name in closed if name in kept], joints, lines)
    ]
    sections += [SeriesSection((name,), np.ones(1)) for name in transformers if name in kept]
    neighbours, stated = (
        Counter(load.bus for load in loads),
        set(map(str.lower, scenario.feeder.taps)),
    )
    buses = [loads[channel.load].bus for channel in channels]
    return Structure(
        feeder,
        channels,
        sections,
        unseen={name: ohms for name, ohms in lines.items() if name not in kept},
        shared_ends=[i for i, b in enumerate(buses) if len(at_bus[b]) != 1 or neighbours[b] > 1],
        taps=[_tap(feeder, name) for name in transformers if name.partition(".")[2] not in stated],
        connections=list(_connections(feeder, channels)),
    )


def _ohms(line: Element) -> float:
    """About the series impedance of one conductor."""
    count = len(line.nodes) // 2
    return float(count / max(np.abs(np.diag(line.y[:count, count:])).sum(), 1e-12))


def _toward_meters(
    feeder: Feeder, closed: dict[str, Element], metered: set[str]
) -> tuple[dict[str, set[str]], set[str]]:
    """The branches at each bus once all ends without a meter are cut off, and the buses at which
    a current leaves those that are left, or a voltage is read.
    """
    network, at_bus = feeder.network, defaultdict[str, set[str]](set)
    for name, branch in closed.items():
        for bus in branch.buses:
            at_bus[bus].add(name)
    ends = metered | {source.buses[0] for source in network.sources}
    bus_of = {node: name for name, bus in network.buses.items() for node in bus.nodes.values()}
    tapped = ends | {bus_of[node] for node in feeder.injections.legs["plus"].tolist() if node}
    tapped |= {
        branch.buses[0] for branch in network.branches.values() if len(set(branch.buses)) == 1
    }
    waiting = list(at_bus)
    while waiting:
        bus = waiting.pop()
        beside = {other for name in at_bus[bus] for other in closed[name].buses} - {bus}
        if bus not in ends and len(beside) == 1:
            (other,) = beside
            at_bus[other] -= at_bus[bus]
            at_bus[bus] = set()
            waiting.append(other)
            if bus in tapped:
                tapped.add(other)
    return at_bus, tapped


def _in_series(
    branches: list[str], joints: list[set[str]], lines: dict[str, float]
) -> Iterator[tuple[str, ...]]:
    """The lines of each run of branches that meet in pairs. A transformer ends a run."""
    index = {name: i for i, name in enumerate(branches) if name.startswith("line.")}
    links = [(index[a], index[b]) for a, b in joints if a in index and b in index]
    groups, runs = connected_groups(links, len(branches)), defaultdict[int, list[str]](list)
    for name, group in zip(branches, groups.tolist(), strict=True):
        if name in lines:
            runs[group].append(name)
    return map(tuple, runs.values())


def _tap(feeder: Feeder, name: str) -> OffLoadTap:
    """On the winding of the highest voltage, unless the model taps the other of two."""
    engine = feeder.engine
    kvs, taps = engine.get_floats(name, "kvs"), engine.get_floats(name, "taps")
    counts = [engine.winding(name, number + 1).NumTaps for number in range(len(kvs))]
    usable = range(len(kvs)) if len(kvs) == 2 else [int(np.argmax(kvs))]
    number = 1 + max(usable, key=lambda i: (taps[i] != 1, counts[i] != 32, kvs[i], -i))
    winding = engine.winding(name, number)
    step = OFF_LOAD_STEP if winding.NumTaps in (0, 32) else tap_step(winding)  # 32 is the default
    return OffLoadTap(name, number, TapRange(winding.Tap, step, winding.MinTap, winding.MaxTap))


def _connections(feeder: Feeder, channels: Sequence[VoltageChannel]) -> Iterator[Connection]:
    loads, ders, buses = feeder.injections.loads, feeder.ders, feeder.network.buses
    load_index = {f"load.{load.name}": index for index, load in enumerate(loads)}
    der_index, pairs = {der.name: index for index, der in enumerate(ders)}, load_pairs(feeder)
    of_channel = np.array([channel.load for channel in channels])
    at_load = np.array([channel.at_load for channel in channels])
    customers = possible_moves(feeder)
    beyond = _loads_beyond(feeder, {name for moves in customers for name in moves[0].elements})

    def connection(
        moves: list[PhaseMove], element: str, pair: tuple[int, int], own: list[int], pv: list[int]
    ) -> Connection:
        renumbered = [{}, *(dict(move.conductors) for move in moves)]
        turned = [(to.get(pair[0], pair[0]), to.get(pair[1], pair[1])) for to in renumbered]
        moving = np.isin(of_channel, own) & (at_load | (element in beyond))
        return Connection(
            element, moves[0].bus, turned, renumbered, own, pv, np.flatnonzero(moving)
        )

    for moves in customers:
        first = moves[0]
        if first.elements and first.elements[0] in beyond:
            plus, minus = (*first.conductors, buses[first.bus].neutral)[:2]
            yield connection(moves, first.elements[0], (plus, minus), beyond[first.elements[0]], [])
            continue
        single = [name for name in first.elements if len(pairs[load_index[name]]) == 1]
        pv = [der_index[name] for name in first.ders if len(ders[der_index[name]].pairs) == 1]
        # Where several loads share a phase of a bus, nothing says whose a DER is.
        for name in single:
            index = load_index[name]
            yield connection(moves, name, pairs[index][0], [index], pv * (len(single) == 1))
        for index in pv * (len(single) != 1):
            if ders[index].origin != "rule":
                yield connection(moves, "", ders[index].pairs[0], [], [index])


def _loads_beyond(feeder: Feeder, elements: set[str]) -> dict[str, list[int]]:
    """The loads that each branch among these elements feeds."""
    network = feeder.network
    index = {name: number for number, name in enumerate(network.buses)}
    ends = {
        name: [index[bus] for bus in branch.buses if bus in index]
        for name, branch in network.branches.items()
    }
    links = [(own[0], other) for name, own in ends.items() if name not in elements for other in own]
    part = connected_groups(links, len(index))
    fed = {part[index[source.buses[0]]] for source in network.sources}
    of_load = part[[index[load.bus] for load in feeder.injections.loads]]
    return {
        name: np.flatnonzero(np.isin(of_load, list(set(part[ends[name]]) - fed))).tolist()
        for name in elements & ends.keys()
    }
