"""What every source of energy is."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..config import RUNNING, InverterConfig
from ..protection import Relay
from ..signals import Measurement


@dataclass(slots=True)
class DerState(Relay):
    """What a DER's phases share. A source keeps its state in further fields of a subclass."""

    index: int = 0  # its place in a measurement or an output
    first: int = 0  # and that of its first phase
    count: int = 1  # of its phases
    share: float = 1.0  # of each phase in its totals
    balanced: bool = False
    mode: int = RUNNING  # the state that it reports while it is in service
    v_mean_pu: float = 1.0
    kind: int = 0  # its source of energy, by its place in `sources.SOURCES`


class EnergySource:
    """What stands behind an inverter. `bounds` and `advance` are plain functions for numba."""

    record: ClassVar[type[DerState]] = DerState

    @staticmethod
    def set_up(der: Any, config: InverterConfig) -> bool:
        """Whether a DER has this source. If so, write its settings and first state into `der`."""
        raise NotImplementedError

    @staticmethod
    def bounds(der: Any, measured: Measurement) -> tuple[float, float]:
        """The least and the most kW that it can give in the next step. Charging is negative."""
        raise NotImplementedError

    @staticmethod
    def advance(der: Any, p_kw: float) -> None:
        """Move its state on by a step, in which it gives `p_kw`."""
