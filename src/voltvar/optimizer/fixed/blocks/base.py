"""A block of variables: its bounds, how it is applied, and its candidates or its gradient."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ....control import InverterConfig
from ....feeder import Feeder
from ....notes import Notes
from ....scenario import Overrides
from ..period import Period


class SettingChange(NamedTuple):
    """One setting of one of the feeder's devices, as it is and as it should be."""

    device: str
    setting: str
    unit: str
    old: float
    new: float


@dataclass(frozen=True, eq=False)
class VariableBlock(ABC):
    """Settings of one kind, at some `values`. Define the methods that apply to them."""

    values: np.ndarray

    @classmethod
    @abstractmethod
    def start(
        cls, period: Period, configs: Sequence[InverterConfig], tunable: np.ndarray
    ) -> Self | None:
        """The block at its first values, or None if `period.scenario` does not ask for it.

        Settings of the feeder start as the feeder has them. `tunable` marks the DERs of `configs`
        that the design may set.
        """

    @property
    @abstractmethod
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of the values, in shapes that broadcast to theirs."""

    def candidates(self) -> Iterable[np.ndarray]:
        """Values to try next. Each is settled on a few days, so offer neighbouring values only."""
        return ()

    def further_candidates(self) -> Iterable[np.ndarray]:
        """Values to try only when none of the `candidates` does better."""
        return ()

    @property
    def effort(self) -> float:
        """The work of changing to these values, where going to one of the feeder's devices is 1."""
        return 0.0

    def on_inverters(self, configs: Sequence[InverterConfig]) -> Sequence[InverterConfig]:
        """The DERs with these settings. Their kVA and their phases must stay as they are."""
        return configs

    def on_feeder(self, feeder: Feeder) -> None:  # noqa: B027
        """Put these settings into a loaded feeder, which may have other values of this block."""

    def script(self) -> list[str]:
        """The lines of OpenDSS that do the same after the master file."""
        return []

    def settings(self) -> list[SettingChange]:
        """Each setting of the feeder that the block chooses, whether it changes or not."""
        return []

    def note(self, notes: Notes) -> None:  # noqa: B027
        """Note what these values assume."""

    def rounded(self) -> Self:
        """The block at values that a device can hold."""
        return self

    def save(self, stem: Path) -> Overrides:
        """The scenario keys that apply these settings in a run. Name any files after `stem`."""
        return ()

    def at(self, values: np.ndarray) -> Self:
        return replace(self, values=values)


@dataclass(frozen=True, eq=False)
class ContinuousBlock(VariableBlock):
    """Settings of inverters that follow their gradient, in the same steps as the curves.

    The linear model takes the gradient from the inverters' own response to `perturbed` values.

    Attributes
    ----------
    values
        A row for each group of DERs, and a column for each setting.
    groups
        The row of each DER, or -1 if the block leaves it alone.
    units
        How far each column moves for about the effect of moving a curve by 1 pu.
    """

    groups: np.ndarray
    units: ClassVar[np.ndarray]

    @property
    def free(self) -> list[int]:
        """The columns that there is a choice in."""
        return list(range(self.values.shape[1]))

    def perturbed(self, column: int, delta_pu: float) -> tuple[np.ndarray, np.ndarray]:
        """The values with one column a little higher, and a little lower."""
        step = delta_pu * self.units * (np.arange(len(self.units)) == column)
        return self.values + step, self.values - step

    def clipped(self, values: np.ndarray) -> Self:
        """The block at the nearest values within its bounds."""
        return self.at(np.clip(values, *self.bounds))

    def constraints(self) -> list[tuple[dict[int, int], np.ndarray]]:
        """Sums of columns that are limited: each sum's weights, and how far it may rise by row."""
        return []

    def tie_break(self) -> np.ndarray:
        """A small cost of each value, as a share of the whole cost, to choose among equals."""
        return np.zeros_like(self.values)
