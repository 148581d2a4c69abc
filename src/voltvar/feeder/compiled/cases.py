"""States of a feeder, and solving them one at a time in OpenDSS."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...errors import RunError
from ...scenario import FeederSettings
from ..model import Feeder


@dataclass(frozen=True)
class Cases:
    """States of a feeder, one per row. What is None stays as the feeder has it.

    Attributes
    ----------
    load
        Multipliers, for each load or in one column for all.
    p_kw
        The active power of each DER phase.
    q_kvar
        The reactive power of each DER phase.
    scheduled
        Rows of the study's schedule. None is the nominal one.
    source_pu
        The voltage of the main source.
    positions
        Of each device in `feeder.network.controls.names`, where controls act.
    """

    load: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    scheduled: np.ndarray | None = None
    source_pu: np.ndarray | None = None
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.p_kw)

    def take(self, rows: np.ndarray) -> "Cases":
        return Cases(*(None if a is None else a[rows] for a in vars(self).values()))  # type: ignore[arg-type]

    def row(self, case: int) -> "Cases":
        """One of the cases. An array of one row stands for all."""
        return Cases(
            *(None if a is None else a[min(case, len(a) - 1)][None] for a in vars(self).values())  # type: ignore[arg-type]
        )


class OpenDssFlow:
    """Puts the feeder itself in one case after another.

    Attributes
    ----------
    moving
        The names of the regulators and switched capacitors that act. It is empty if they are held.
    """

    def __init__(self, feeder: Feeder, settings: FeederSettings) -> None:
        self.feeder = feeder
        self.moving = list(feeder.network.controls.names) if settings.controls == "acting" else []
        self._neutral_ratios: dict[str, float] = {}
        self._admittances: dict[tuple[int, int], np.ndarray] = {}

    def positions(self) -> np.ndarray:
        """Where the devices that act stand in the feeder."""
        now = self.feeder.network.controls.positions() if self.moving else {}
        return np.array([now[name] for name in self.moving], np.int64)

    def place(self, positions: np.ndarray) -> None:
        """Put the devices that act at these positions in the feeder."""
        network, wanted = (
            self.feeder.network,
            dict(zip(self.moving, positions.tolist(), strict=True)),
        )
        if moved := network.controls.restore(wanted, self._neutral_ratios):
            network.refresh(moved)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards, put the feeder's devices and source back as they were."""
        positions, source_pu = self.positions(), self.feeder.injections.source_pu
        try:
            yield
        finally:
            self.place(positions)
            if self.feeder.injections.source_pu != source_pu:
                self.feeder.injections.set_source(source_pu)

    def admittance(self, device: int, position: int) -> np.ndarray:
        """The primitive matrix of one of the devices that act, at a position, in siemens."""
        if (device, position) not in self._admittances:
            with self.borrowed():
                positions = self.positions()
                positions[device] = position
                self.place(positions)
                branch = self.feeder.network.branches[self.moving[device]]
                self._admittances[device, position] = branch.y
        return self._admittances[device, position]

    def set_case(self, case: Cases) -> None:
        """Set the taps, the source, the loads and the DERs. A DER phase with no supply gets 0."""
        injections, live = self.feeder.injections, self.feeder.topology.der_live
        if case.positions is not None:
            self.place(case.positions[0])
        if case.source_pu is not None:
            injections.set_source(case.source_pu[0])
        injections.set_loads(case.load[0], None if case.scheduled is None else case.scheduled[0])
        injections.set_ders(case.p_kw[0] * live, case.q_kvar[0] * live)

    def solve_case(self, case: Cases) -> None:
        """Leave the feeder solved in one case. Raises RunError, with the cause, if it cannot be."""
        self.set_case(case)
        self.feeder.solve()

    def by_opendss(self, case: Cases) -> bool:
        """As `solve_case`, but False if the case has no solution."""
        self.set_case(case)
        return self.try_solve()

    def try_solve(self) -> bool:
        """Solve the feeder as it is set. False if it has no solution."""
        try:
            self.feeder.solve()
        except RunError:
            return False
        return True
