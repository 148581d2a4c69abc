"""The limits of a study, and the instant that decides each of them in each hour of each month."""

from dataclasses import dataclass

import numpy as np

from .rows import Violation

_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Limit:
    """One kind of limit, with a row for each place where it applies.

    Attributes
    ----------
    kind
        Its name in the result tables.
    quantity
        What it is a limit on: "points", "ders", "loading" or "unbalance".
    sign
        1 for an upper limit, and -1 for a lower.
    risk
        The share of the time for which it may be passed.
    weight
        The voltage, in pu, that one unit of excess counts as.
    aimed_share
        The share of `risk` that a design aims for.
    """

    kind: str
    quantity: str
    names: list[str]
    bound: np.ndarray
    sign: int
    risk: float
    weight: float = 1.0
    aimed_share: float = 1.0

    def value(self, excess: np.ndarray, row: int) -> np.ndarray:
        """An excess at a place, as the voltage, loading or unbalance that it stands for."""
        return self.bound[row] + self.sign * excess / self.weight


@dataclass(frozen=True)
class Outcome:
    """How a limit fared. A cell is an hour of the day in a month, as 24 (month - 1) + hour.

    `excess` is what must come off for the cell to be within the risk, in weighted pu, and `instant`
    is when that value occurs. `aimed` and `aimed_instant` are the same for the risk that a design
    aims for. They and `outside` have a row per cell and a column per place.
    """

    limit: Limit
    cells: np.ndarray
    instants_in_cell: np.ndarray
    excess: np.ndarray
    instant: np.ndarray
    aimed: np.ndarray
    aimed_instant: np.ndarray
    outside: np.ndarray
    worst_by_instant: np.ndarray

    @property
    def worst(self) -> float:
        return float(self.excess.max(initial=-np.inf))

    @property
    def worst_share(self) -> float:
        """The share of time outside, in the worst cell and place."""
        return float((self.outside.max(1, initial=0) / self.instants_in_cell).max(initial=0))

    def violation(self, cell: int, row: int) -> Violation:
        """The limit, place, month and hour of an entry of `excess`."""
        limit, (month, hour) = self.limit, divmod(int(self.cells[cell]), 24)
        return Violation(limit=limit.kind, element=limit.names[row], month=month + 1, hour=hour)


class Tail:
    """Keeps, of all the values that it is given, only the few largest of each cell and place.

    Its instants may be a choice `among` more, of which that has the cells. The others then count
    as inside the limit.
    """

    def __init__(
        self, limit: Limit, cell_of_instant: np.ndarray, among: np.ndarray | None = None
    ) -> None:
        self._limit = limit
        self._cells, self._cell_of, self._counts = np.unique(
            cell_of_instant, return_inverse=True, return_counts=True
        )
        if among is not None:
            self._counts = np.bincount(among)[self._cells]
        self._keep = np.floor(limit.risk * self._counts + 1e-9).astype(int) + 1
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._outside = np.zeros((len(self._cells), len(limit.names)), dtype=np.int32)
        self._worst = np.empty(len(cell_of_instant), dtype=np.float32)
        self._waiting: list[np.ndarray] = []
        self._taken = self._sorted = 0

    def add(self, values: np.ndarray) -> None:
        """Take the next instants, a row each, with NaN for what is not judged."""
        limit = self._limit
        excess = (values - limit.bound).astype(np.float32)
        excess *= limit.sign * limit.weight
        excess[np.isnan(excess)] = -np.inf
        self._worst[self._taken : self._taken + len(excess)] = excess.max(1, initial=-np.inf)
        self._waiting.append(excess)
        self._taken += len(excess)
        if (self._taken - self._sorted) * len(limit.names) > _CHUNK_VALUES:
            self._sort()

    def _sort(self) -> None:
        if not self._waiting:
            return
        chunk, first = np.vstack(self._waiting), self._sorted
        cells = self._cell_of[first : self._taken]
        self._waiting, self._sorted = [], self._taken
        for cell in np.unique(cells).tolist():
            rows = np.flatnonzero(cells == cell).astype(np.int32)
            excess = chunk[rows].T
            instants = np.broadcast_to(first + rows, excess.shape)
            self._outside[cell] += (excess > 0).sum(1, dtype=np.int32)
            if cell in self._kept:
                excess = np.hstack([self._kept[cell][0], excess])
                instants = np.hstack([self._kept[cell][1], instants])
            keep = min(self._keep[cell], excess.shape[1])
            top = excess.argmax(1)[:, None] if keep == 1 else excess.argpartition(-keep)[:, -keep:]
            self._kept[cell] = (
                np.take_along_axis(excess, top, 1),
                np.take_along_axis(instants, top, 1),
            )

    def outcome(self) -> Outcome:
        self._sort()
        aims = np.floor(self._limit.aimed_share * self._limit.risk * self._counts + 1e-9).astype(
            int
        )
        parts = []
        for cell, aim in enumerate(aims.tolist()):
            excess, instants = self._kept[cell]
            if lacking := self._keep[cell] - excess.shape[1]:
                excess = np.pad(excess, ((0, 0), (0, lacking)), constant_values=-np.inf)
                instants = np.pad(instants, ((0, 0), (0, lacking)), mode="edge")
            ranks = np.argsort(excess, axis=1)[:, [0, -1 - aim]]
            parts.append([np.take_along_axis(part, ranks, 1).T for part in (excess, instants)])
        (excess, aimed), (instant, aimed_instant) = (
            np.stack(part, axis=1) for part in zip(*parts, strict=True)
        )
        return Outcome(
            limit=self._limit,
            cells=self._cells,
            instants_in_cell=self._counts,
            excess=excess,
            instant=instant,
            aimed=aimed,
            aimed_instant=aimed_instant,
            outside=self._outside,
            worst_by_instant=self._worst,
        )
