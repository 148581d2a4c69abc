"""Loading, unbalance and losses, worked out from rows of node voltages."""

from collections.abc import Mapping

import numpy as np

from ..compiling import compiled
from .elements.ratings import read_ratings
from .engine import Element
from .model import Feeder

# For branches whose taps or steps move within a block of rows: each one's admittance in each row.
Moving = Mapping[str, np.ndarray]


@compiled
def _largest(
    groups: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    volts: np.ndarray,
) -> np.ndarray:
    """For each row of `volts` and group of a sparse matrix's rows, the largest |row @ volts|."""
    found = np.empty((len(volts), len(groups) - 1))
    for case in range(len(volts)):
        for group in range(len(groups) - 1):
            most = 0.0
            for row in range(groups[group], groups[group + 1]):
                total = 0j
                for k in range(starts[row], starts[row + 1]):
                    total += weights[k] * volts[case, nodes[k]]
                most = max(most, total.real * total.real + total.imag * total.imag)
            found[case, group] = np.sqrt(most)
    return found


class _Gauge:
    def __init__(self, counts: list[int], rows: list[np.ndarray], weights: np.ndarray) -> None:
        """`counts` gives each group's number of rows, and `rows` the nodes that each row reads."""
        self._groups = np.cumsum([0, *counts]).astype(np.uint32)
        self._starts = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
        self._nodes = np.concatenate([[], *rows]).astype(np.uint32)
        self._weights = weights.astype(complex)

    def _read(self, volts: np.ndarray) -> np.ndarray:
        volts = np.ascontiguousarray(volts)
        return _largest(self._groups, self._starts, self._nodes, self._weights, volts)


class Loading(_Gauge):
    """The current of each line and transformer, as a share of its normal rating.

    As in OpenDSS, it is that of the most loaded phase at the first terminal.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._ratings = ratings = read_ratings(feeder.engine, list(feeder.network.branches))
        self.names = [rating.name for rating in ratings]
        self.rating_a = np.array([rating.amps for rating in ratings])
        self.default_rating = np.array([rating.is_default for rating in ratings], dtype=bool)
        rows = [feeder.network.branches[r.name].nodes for r in ratings for _ in range(r.phases)]
        super().__init__([r.phases for r in ratings], rows, np.zeros(sum(map(len, rows))))
        self._place = {name: i for i, name in enumerate(self.names)}
        self._seen: list[Element | None] = [None] * len(ratings)

    def __call__(self, volts: np.ndarray, moving: Moving | None = None) -> np.ndarray:
        """A row for each row of node voltages, with the feeder's present taps and switches."""
        for i, element in enumerate(map(self._feeder.network.branches.__getitem__, self.names)):
            if element is not self._seen[i]:  # it is new, or was switched or tapped
                rating, self._seen[i] = self._ratings[i], element
                first, stop = self._starts[self._groups[i : i + 2]]
                self._weights[first:stop] = element.y[: rating.phases].ravel() / rating.amps
        loading = self._read(volts)
        for name in (moving or {}).keys() & self._place:
            i, y = self._place[name], (moving or {})[name]
            rating, nodes = self._ratings[i], self._feeder.network.branches[name].nodes
            amps = np.einsum("rij,rj->ri", y[:, : rating.phases], volts[:, nodes])
            loading[:, i] = np.abs(amps).max(1) / rating.amps
        return loading


class Unbalance(_Gauge):
    """Negative-sequence over positive-sequence voltage, at each judged three-phase bus."""

    def __init__(self, feeder: Feeder) -> None:
        """Make it again after switching, which changes what is judged."""
        network, judged = feeder.network, feeder.topology.judged
        left_out = {network.points[point].bus for point in np.flatnonzero(~judged)}
        buses = [b for b in network.buses.values() if len(b.phases) == 3 and b.name not in left_out]
        self.names = [bus.name for bus in buses]
        rows = [np.array([bus.nodes[n] for n in bus.phases]) for bus in buses for _ in range(2)]
        turns = np.exp(2j * np.pi / 3 * np.array([0, 1, 2, 0, 2, 1]))
        super().__init__([1] * len(rows), rows, np.tile(turns, len(buses)))

    def __call__(self, volts: np.ndarray) -> np.ndarray:
        """A row for each row of node voltages."""
        both = self._read(volts)
        one, other = both[:, ::2], both[:, 1::2]
        # The larger is the positive sequence, however the model numbers the phases.
        return np.minimum(one, other) / np.maximum(np.maximum(one, other), 1e-9)


def losses_kw(feeder: Feeder, volts: np.ndarray, moving: Moving | None = None) -> np.ndarray:
    """The network's losses for each row of node voltages."""
    total_kw = feeder.network.losses_kw(volts)
    for name, y in (moving or {}).items():
        now = feeder.network.branches[name]
        at = volts[:, now.nodes]
        total_kw += np.einsum("ri,rij,rj->r", at.conj(), y - now.y, at).real / 1000
    return total_kw
