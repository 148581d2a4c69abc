"""Each judged voltage as the sum of the rises along its path from the source."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....feeder import Feeder
from ....feeder.engine import Element
from ....feeder.nodes import Point


class Paths:
    """A feeder's tree of supply, as it is switched now. Of a loop, one branch is left out.

    A *row* is a judged point. Its *rise* is its voltage less that of the nearest judged point on
    the way to the source.

    Parameters
    ----------
    feeder
        Solved.
    regulators
        The transformers whose regulators act. These undo whatever is wrong before them.

    Attributes
    ----------
    names, branches
        For each row, its name, and that of the branch which feeds it.
    row_of
        The row of each name.
    passes
        Whether a row follows the one before it, as all do but a regulator's.
    at_source
        Whether a row is the first on its path.
    at_ders
        Takes a value for each row to one for each DER phase.
    """

    def __init__(self, feeder: Feeder, regulators: list[str]) -> None:
        network = feeder.network
        points = [
            p for p, judged in zip(network.points, feeder.topology.judged, strict=True) if judged
        ]
        self.names = [point.name for point in points]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self._supply = _supply(feeder)
        self._rows: dict[str, dict[str, int]] = defaultdict(dict)
        for row, point in enumerate(points):
            self._rows[point.bus][_conductors(point)] = row
        self.branches = [self._branch(point) for point in points]
        before = self._nearest(points, [self._parent(point.bus) for point in points])
        self.at_ders = self._nearest(feeder.ders.points, [p.bus for p in feeder.ders.points])
        self.at_source = before.sum(1) == 0
        source_buses = {source.buses[0] for source in network.sources}
        at_sources = network.meter(network.volts)[[p.bus in source_buses for p in network.points]]
        self._source_pu = float(at_sources.mean()) * self.at_source[:, None]
        self.passes = ~np.isin(self.branches, regulators)
        passing = sparse.diags_array(self.passes.astype(float))
        same = sparse.eye_array(len(points))
        self._difference = (passing @ (same - before)).tocsr()
        self._sum = splu((same - passing @ before).tocsc())

    def _parent(self, bus: str) -> str | None:
        return self._supply[bus][0] if bus in self._supply else None

    def _branch(self, point: Point) -> str:
        """Of the branches that feed a point's bus side by side, the one that has its phase."""
        branches = self._supply[point.bus][1] if point.bus in self._supply else []
        with_phase = [branch for branch in branches if point.plus in branch.nodes]
        return next((branch.name for branch in [*with_phase, *branches]), "")

    def _nearest(self, points: list[Point], buses: list[str | None]) -> sparse.csr_array:
        """For each point, the row of its phase at or before a bus, or the mean of that bus's."""
        found = sparse.lil_array((len(points), len(self.names)))
        for index, (point, bus) in enumerate(zip(points, buses, strict=True)):
            while bus is not None and bus not in self._rows:
                bus = self._parent(bus)
            if bus is not None:
                rows, own = self._rows[bus], _conductors(point)
                chosen = [rows[own]] if own in rows else list(rows.values())
                found[index, chosen] = 1 / len(chosen)
        return found.tocsr()

    def rises(self, v_pu: np.ndarray) -> np.ndarray:
        """Of voltages, which have a column per sample. A regulator's own counts as none."""
        return self.rises_of_change(v_pu) - self._source_pu * self.passes[:, None]

    def rises_of_change(self, change_pu: np.ndarray) -> np.ndarray:
        """Of changes in the voltages, which leave the source's as it is."""
        return np.asarray(self._difference @ change_pu)

    def summed(self, rises_pu: np.ndarray) -> np.ndarray:
        """The changes in the voltages that some changes in the rises add up to."""
        return np.asarray(self._sum.solve(rises_pu)) if rises_pu.size else rises_pu


def _conductors(point: Point) -> str:
    return point.name.removeprefix(point.bus)


def _supply(feeder: Feeder) -> dict[str, tuple[str, list[Element]]]:
    """For each bus, the one before it on the shortest way to a source, and the branches between."""
    joined: dict[str, dict[str, list[Element]]] = defaultdict(lambda: defaultdict(list))
    for branch in feeder.network.branches.values():
        for other in () if branch.is_open else dict.fromkeys(branch.buses[1:]):
            joined[branch.buses[0]][other].append(branch)
            joined[other][branch.buses[0]].append(branch)
    reached = list(dict.fromkeys(source.buses[0] for source in feeder.network.sources))
    seen, supply = set(reached), {}
    for bus in reached:
        for other, branches in joined[bus].items():
            if other not in seen:
                seen.add(other)
                reached.append(other)
                supply[other] = bus, branches
    return supply
