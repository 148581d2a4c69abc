"""What `tune` chooses, in blocks. A further block is a module here, and an entry in BLOCKS."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from ....control import InverterConfig
from ....disk import write_whole
from ....notes import Notes, listed
from ....scenario import Overrides, Scenario
from .base import ContinuousBlock, SettingChange, VariableBlock
from .curves import Curves
from .network import ControlSettings, NetworkSettings, OffLoadTaps, check_network

__all__ = [
    "BLOCKS",
    "ContinuousBlock",
    "ControlSettings",
    "NetworkSettings",
    "SettingChange",
    "VariableBlock",
    "Variables",
    "check_network",
]

BLOCKS: list[type[VariableBlock]] = [Curves, ControlSettings, OffLoadTaps]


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

    def moves(self, further: bool = False) -> dict[tuple[int, bytes], "Variables"]:
        """These variables with one block at each of its candidates that are within its bounds.

        A key stands for the same change, wherever it is made.
        """
        found = {}
        for number, block in enumerate(self):
            for values in block.further_candidates() if further else block.candidates():
                if (np.clip(values, *block.bounds) == values).all():
                    change = np.round(values - block.values, 9) + 0.0
                    found[number, change.tobytes()] = self.replacing(block.at(values))
        return found

    @property
    def effort(self) -> float:
        return sum(block.effort for block in self)

    @property
    def without_curves(self) -> "Variables":
        return Variables(self[1:])

    def on_inverters(self, configs: Sequence[InverterConfig]) -> Sequence[InverterConfig]:
        for block in self:
            configs = block.on_inverters(configs)
        return configs

    def settings(self) -> list[SettingChange]:
        """Every setting of the feeder that was chosen, whether it changes or not."""
        return [setting for block in self for setting in block.settings()]

    def changes(self) -> list[SettingChange]:
        return [setting for setting in self.settings() if setting.new != setting.old]

    def note(self, notes: Notes) -> None:
        for block in self:
            block.note(notes)

    def script(self, scenario: Scenario) -> str:
        """The blocks' edits of the feeder, for a person and for OpenDSS. It may be empty."""
        lines = [line for block in self for line in block.script()]
        if not lines and not any(isinstance(block, NetworkSettings) for block in self):
            return ""
        lines = lines or ["", "! No setting of a regulator, a capacitor or a tap changes."]
        earlier = [ascii(Path(path).name) for path in scenario.feeder.edits]
        after = listed(["the feeder's master file", *earlier], len(earlier) + 1)
        head = [
            "! Network settings from voltvar. They go with the same study's inverter settings.",
            f"! Redirect this file after {after}.",
        ]
        return "\n".join([*head, *lines, ""])

    def save(self, scenario: Scenario, stem: Path, script: Path) -> list[Overrides]:
        """The keys that apply these settings in a run. Edits of the feeder go to `script`."""
        keys = [block.save(stem) for block in self]
        if text := self.script(scenario):
            write_whole(script, text)
            keys.append({"feeder.edits": [*scenario.feeder.edits, str(script.resolve())]})
        return keys
