"""What `tune` chooses, in blocks. A further block is a module here, and an entry in BLOCKS."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ....control import InverterConfig
from .base import ContinuousBlock, VariableBlock
from .curves import Curves

BLOCKS: list[type[VariableBlock]] = [Curves]


class Variables(tuple[VariableBlock, ...]):
    """The blocks of one design with their values, in the order of BLOCKS."""

    @property
    def curves(self) -> Curves:
        """The first block, which every design has."""
        return cast(Curves, self[0])

    @cached_property
    def continuous(self) -> list[ContinuousBlock]:
        return [block for block in self if isinstance(block, ContinuousBlock) and block.free]

    @property
    def choices(self) -> tuple[bytes, ...]:
        """The values of the blocks that are not continuous, as a key."""
        return tuple(b.values.tobytes() for b in self if not isinstance(b, ContinuousBlock))

    def flat(self, entries: Callable[[ContinuousBlock], np.ndarray]) -> np.ndarray:
        """An entry for each free value of the continuous blocks, by block, row and column."""
        parts = [np.broadcast_to(entries(b), b.values.shape)[:, b.free] for b in self.continuous]
        return np.concatenate(parts, axis=None)

    def moved(self, step: np.ndarray) -> "Variables":
        """After a step whose entries are in the order of `flat`."""
        blocks = []
        for block in self.continuous:
            values = block.values.copy()
            own, step = np.split(step, [len(values) * len(block.free)])
            values[:, block.free] += own.reshape(len(values), -1)
            blocks.append(block.clipped(values))
        return self.replacing(*blocks)

    def replacing(self, *blocks: VariableBlock) -> "Variables":
        new = {type(block): block for block in blocks}
        return Variables(new.get(type(block), block) for block in self)

    def neighbours(self) -> Iterator["Variables"]:
        """These variables with one block at one of its candidates that are within its bounds."""
        for block in self:
            for values in block.candidates():
                if (np.clip(values, *block.bounds) == values).all():
                    yield self.replacing(block.at(values))

    @property
    def without_curves(self) -> "Variables":
        return Variables(self[1:])

    def on_inverters(self, configs: Sequence[InverterConfig]) -> Sequence[InverterConfig]:
        for block in self:
            configs = block.on_inverters(configs)
        return configs
