"""Where each bus is drawn, and how far it is from the source."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ..recording import NetworkRecord

Place = tuple[float, float]
_LEAST_MAPPED = 0.25  # the share of buses that need coordinates, for a drawing to scale


class FeederTree:
    """The tree of closed branches in a result's network.json."""

    def __init__(self, network: NetworkRecord) -> None:
        self._network = network
        neighbours = defaultdict(list)
        for branch in network.branches:
            first, *others = branch.buses
            for other in others if not branch.open else ():
                neighbours[first].append(other)
                neighbours[other].append(first)
        self.parent: dict[str, str | None] = {}  # each bus comes after its parent
        self._depth: dict[str, int] = {}
        for root in [*network.sources, *network.buses]:
            if root in self.parent:
                continue
            self.parent[root], self._depth[root], queue = None, 0, [root]
            for bus in queue:
                for other in neighbours[bus]:
                    if other not in self.parent:
                        self.parent[other], self._depth[other] = bus, self._depth[bus] + 1
                        queue.append(other)

    @cached_property
    def _measured(self) -> dict[str, float]:
        buses = self._network.buses.items()
        known = {name: bus.distance for name, bus in buses if bus.distance is not None}
        return known if any(known.values()) else {}

    def distance(self, bus: str) -> float:
        return self._measured.get(bus, np.nan) if self._measured else self._depth[bus]

    @property
    def distance_label(self) -> str:
        if not self._measured:
            return "Branches from the source"
        unit = self._network.distance_unit or "the model's units"
        return f"Distance from the source ({unit})"

    @cached_property
    def _coordinates(self) -> dict[str, Place]:
        buses = self._network.buses
        given = {name: bus.xy for name, bus in buses.items() if bus.xy}
        # Secondaries seldom have coordinates of their own, and lie close to their parents.
        places = dict(given)
        for bus, parent in self.parent.items():
            if bus not in places and parent in places:
                places[bus] = places[parent]
        for bus, parent in reversed(self.parent.items()):
            if parent and parent not in places and bus in places:
                places[parent] = places[bus]
        enough = len(set(given.values())) > 1 and len(given) >= _LEAST_MAPPED * len(buses)
        return places if enough else {}

    @property
    def to_scale(self) -> bool:
        return bool(self._coordinates)

    @cached_property
    def places(self) -> dict[str, Place]:
        """The model's coordinates, from their lower left corner, or else a schematic."""
        if not self.to_scale:
            return self._schematic()
        points = np.array(list(self._coordinates.values()), float)
        low_x, low_y = points.min(0)
        points -= low_x, low_y
        if abs(low_x) <= 180 and abs(low_y) < 85 and points.max() < 1 and abs(low_y) > 1:
            points[:, 0] *= np.cos(np.radians(low_y))  # degrees of longitude and latitude
        return {bus: (x, y) for bus, (x, y) in zip(self._coordinates, points.tolist(), strict=True)}

    def _schematic(self) -> dict[str, Place]:
        """Buses by their number of branches from the source, with a row for each lateral's end."""
        children, size = defaultdict(list), dict.fromkeys(self.parent, 1)
        for bus, parent in reversed(self.parent.items()):
            children[parent].append(bus)
            if parent is not None:
                size[parent] += size[bus]
        places, row, stack = {}, 0.0, children[None]
        while stack:
            bus = stack.pop()
            places[bus] = float(self._depth[bus]), -row
            stack += sorted(children[bus], key=size.__getitem__)
            row += not children[bus]
        return places

    def path(self, buses: list[str], is_open: bool = False) -> list[Place]:
        """The corners of a branch. It is empty if an end has no place."""
        ends = [self.places[bus] for bus in buses[:2] if bus in self.places]
        if len(ends) < 2:
            return []
        near, far = sorted(ends)
        if self.to_scale or is_open or near[1] == far[1]:
            return ends
        return [near, (near[0] + 0.4, near[1]), (near[0] + 0.4, far[1]), far]
