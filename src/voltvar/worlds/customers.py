"""The single-phase customers who could be on another phase than the model says."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ..feeder import Feeder
from ..feeder.alterations import PhaseMove
from ..feeder.engine import connected_groups
from ..feeder.nodes import LIVE_PU, Bus


def possible_moves(feeder: Feeder) -> list[list[PhaseMove]]:
    """For each customer who could be on another phase, the one or two moves that would do it.

    The loads and DERs on the same phase of a bus are one customer. So is all that hangs on one
    single-phase service, transformer or lateral, which is moved where it leaves the other phases.
    """
    buses, found = feeder.network.buses, []
    for (name, used), (loads, ders) in _at_buses(feeder).items():
        found.append(_moves(feeder, buses[name], used, loads, ders))
    for branch, name, used in _services(feeder):
        found.append(_moves(feeder, buses[name], used, [branch], []))
    return [moves for moves in found if moves]


def _has_phases(bus: Bus) -> bool:
    return len(bus.phases) > 1 and not bus.split_phase


def _at_buses(feeder: Feeder) -> dict[tuple[str, frozenset[int]], tuple[list[str], list[str]]]:
    """The loads and the DERs on each set of phases of each bus."""
    found = defaultdict[tuple[str, frozenset[int]], tuple[list[str], list[str]]](lambda: ([], []))

    def place(bus: str, conductors: Iterable[int]) -> tuple[str, frozenset[int]]:
        return bus, frozenset(conductors).intersection(feeder.network.buses[bus].phases)

    for load in feeder.injections.loads:
        found[place(load.bus, load.conductors)][0].append(f"load.{load.name}")
    for der in feeder.ders:
        found[place(der.bus, sum(der.pairs, ()))][1].append(der.name)
    return found


def _services(feeder: Feeder) -> Iterator[tuple[str, str, frozenset[int]]]:
    """Each branch that alone feeds a single-phase section, its bus, and its phases there.

    A section with a second link, even an open one, stays: closing that would join two phases.
    """
    network = feeder.network
    single = [name for name, bus in network.buses.items() if bus.phases and not _has_phases(bus)]
    index = {name: number for number, name in enumerate(single)}
    ends = {
        name: [index[bus] for bus in branch.buses if bus in index]
        for name, branch in network.branches.items()
    }
    links = [(own[0], other) for own in ends.values() for other in own[1:]]
    section = connected_groups(links, len(single)) if single else np.zeros(0, int)
    feeds = defaultdict[int, list[tuple[str, str]]](list)
    for name, branch in network.branches.items():
        for end in dict.fromkeys(branch.buses) if ends[name] else ():
            if end in network.buses and _has_phases(network.buses[end]):
                feeds[section[ends[name][0]]].append((name, end))
    sourced = {section[index[x.buses[0]]] for x in network.sources if x.buses[0] in index}
    for number, ((name, bus_name), *others) in feeds.items():
        if not others and number not in sourced:
            bus, nodes = network.buses[bus_name], network.branches[name].nodes
            yield name, bus_name, frozenset(n for n in bus.phases if bus.nodes[n] in nodes)


def _moves(
    feeder: Feeder, bus: Bus, used: frozenset[int], elements: list[str], ders: list[str]
) -> list[PhaseMove]:
    """The turns of a bus's phases, if the customer uses only some and all are alike."""
    phases = bus.phases
    if not (_has_phases(bus) and 0 < len(used) < len(phases)):
        return []
    if len(used) == 1 and not bus.grounded:  # such as a delta with a high leg
        return []
    volts = feeder.network.volts[[bus.nodes[number] for number in phases]]
    if bus.loose.intersection(phases) or (
        bus.grounded and np.abs(volts).min() < LIVE_PU * bus.base_v
    ):
        return []
    turned = (phases[turn:] + phases[:turn] for turn in range(1, len(phases)))
    return [
        PhaseMove(
            bus.name, {a: b for a, b in zip(phases, to, strict=True) if a in used}, elements, ders
        )
        for to in turned
    ]
