"""Where along a feeder the difference from a reference arises.

An error in one element moves every voltage behind it. So the errors are carried to the nodes that
have no reference, with the least total change along the branches (Farris, "Methods for computing
Wagner trees", Systematic Zoology 19, 1970), and the large changes mark the places.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...feeder.network import Network
from ...notes import listed

_SOURCE = 0  # stands before the sources' nodes, and has no error
_LEAST_SHARE = 0.25  # of the largest error, for a place to be named
_MOST_PLACES = 3


class _Jump(NamedTuple):
    """The error changes by `size_pu` over the `elements` from one node to another."""

    size_pu: float
    first: int
    last: int
    elements: list[str]


class ErrorTree:
    """`errors_pu` is the model less the reference, at some energised nodes of the network."""

    def __init__(self, network: Network, errors_pu: dict[int, float]) -> None:
        self._bus_of = {b.nodes[n]: b.name for b in network.buses.values() for n in b.phases}
        self._feeding = self._spanning_tree(network)
        self._known = {node: e for node, e in errors_pu.items() if node in self._feeding}
        # For each node, the ends of the range of errors that suits each branch behind it best.
        self._ends: dict[int, list[float]] = defaultdict(list)
        self._behind: dict[int, list[int]] = defaultdict(list)
        for node, (parent, _) in reversed(self._feeding.items()):
            if ends := self._ends_at(node):
                self._behind[parent].append(node)
                self._ends[parent] += ends[len(ends) // 2 - 1 : len(ends) // 2 + 1]
        self._errors_pu = {_SOURCE: 0.0}
        for node, (parent, _) in self._feeding.items():
            if ends := self._ends_at(node):
                self._errors_pu[node] = float(np.median([*ends, self._errors_pu[parent]]))

    def _ends_at(self, node: int) -> list[float]:
        return [self._known[node]] * 2 if node in self._known else sorted(self._ends[node])

    def _spanning_tree(self, network: Network) -> dict[int, tuple[int, str]]:
        """The node before each, and the element between them. Each comes after its parent."""
        onward: dict[int, list[tuple[int, str]]] = defaultdict(list)
        for source in network.sources:
            onward[_SOURCE] += [
                (n, source.name) for n in source.nodes.tolist() if n in self._bus_of
            ]
        for name, branch in network.branches.items():
            terminals = np.arange(len(branch.nodes)).reshape(len(branch.buses), -1)
            is_phase = np.array([node in self._bus_of for node in branch.nodes])
            coupling = np.abs(branch.y) * is_phase * is_phase[:, None]
            for near, far in permutations(terminals, 2):
                for end in far:
                    start = near[coupling[end, near].argmax()]
                    if coupling[end, start] > 1e-9:
                        onward[int(branch.nodes[start])].append((int(branch.nodes[end]), name))
        feeding: dict[int, tuple[int, str]] = {}
        reached = [_SOURCE]
        for node in reached:
            for other, name in onward[node]:
                if other not in feeding:
                    feeding[other] = node, name
                    reached.append(other)
        return feeding

    def _jump_at(self, node: int) -> _Jump:
        """Up to the next reference or fork, any element may be the cause."""
        first, element = self._feeding[node]
        size_pu, elements = self._errors_pu[node] - self._errors_pu[first], [element]
        while node not in self._known and len({self._bus_of[n] for n in self._behind[node]}) == 1:
            node = self._behind[node][0]
            elements.append(self._feeding[node][1])
        return _Jump(size_pu, first, node, elements)

    def places(self) -> Iterator[str]:
        """A sentence on each place at which much of the error arises, the largest first."""
        if not self._known:
            return
        worst = max(self._known, key=lambda node: abs(self._known[node]))
        least_pu = _LEAST_SHARE * abs(self._known[worst])
        jumps = {
            node: self._jump_at(node)
            for node, error_pu in self._errors_pu.items()
            if node != _SOURCE
            and abs(error_pu - self._errors_pu[self._feeding[node][0]]) > least_pu
        }
        path = [worst]
        while path[-1] != _SOURCE:
            path.append(self._feeding[path[-1]][0])
        rest_pu = self._known[worst] - sum(jumps[node].size_pu for node in path if node in jumps)
        if abs(rest_pu) > 2 * least_pu:
            start = next(n for n in reversed(path) if abs(self._errors_pu[n]) > least_pu / 4)
            yield (
                f"{rest_pu:+.2g} pu builds up along the way from bus '{self._bus_of[start]}' to "
                f"'{self._bus_of[worst]}': look at the loads, the capacitors, and the lines' "
                "lengths and impedances."
            )
        by_place = defaultdict(list)
        for node, jump in sorted(jumps.items(), key=lambda item: -abs(item[1].size_pu)):
            by_place[self._bus_of.get(jump.first), self._bus_of[node]].append(jump)
        for (near, _), phases in list(by_place.items())[:_MOST_PLACES]:
            # Errors that begin together have one cause, so the phase that confines it most decides.
            last = min(phases, key=lambda jump: len(jump.elements))
            elements = [name for jump in phases for name in jump.elements[: len(last.elements)]]
            yield _describe(phases[0].size_pu, near, self._bus_of[last.last], elements)


def _describe(size_pu: float, near: str | None, far: str, elements: list[str]) -> str:
    kinds = {name.partition(".")[0] for name in elements}
    causes = {
        "vsource": "the source's voltage and impedance",
        "transformer": "the taps, their control and the kV ratings",
        "line": "the lengths, the impedances, and the power and phases of what is fed",
    }
    elements.sort(key=lambda name: name.startswith("line."))
    start = f"bus '{near}'" if near else "the source"
    look = "; ".join(text for kind, text in causes.items() if kind in kinds) or "its impedance"
    return (
        f"{size_pu:+.2g} pu arises between {start} and bus '{far}', in "
        f"{listed(elements, 3)}: look at {look}."
    )
