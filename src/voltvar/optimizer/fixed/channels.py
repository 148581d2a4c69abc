"""A fleet as the design sees it: one channel for each voltage that some DER acts on.

A DER that acts on its mean voltage is one channel, which makes the matrices up to nine times
smaller. Any other has a channel for each phase.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...control import InverterConfig
from ...control.fleet import Fleet
from .blocks import Variables
from .blocks.curves import with_curves

# From voltages and available kW to kW and kvar, each with a row per channel.
SettledPower = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def resized(config: InverterConfig, factor: float) -> InverterConfig:
    """The same inverter with all of its ratings multiplied."""
    ratings = {key: getattr(config, key) for key in ("p_max_kw", "kvar_inject", "kvar_absorb")}
    scaled = {key: value * factor for key, value in ratings.items() if value is not None}
    return replace(config, kva=config.kva * factor, **scaled)


class Channels:
    """Each channel is a `share` of the DER numbered `der`, and has the rating `kva`."""

    def __init__(self, configs: Sequence[InverterConfig]) -> None:
        splits = np.array([1 if config.balanced else config.phases for config in configs])
        self.der = np.repeat(np.arange(len(configs)), splits)
        self.share = 1 / splits[self.der]
        self.kva = np.array([config.kva for config in configs])[self.der] * self.share
        self._configs, self._fleet_key = configs, tuple[object, ...]()
        widths = (np.array([config.phases for config in configs]) // splits)[self.der]
        of_phase = np.repeat(np.arange(len(widths)), widths)
        # Takes the mean of phase voltages. Its transpose shares power among the phases.
        self.mean = sparse.csr_array((1 / widths[of_phase], (of_phase, np.arange(len(of_phase)))))

    def summing(self, groups: np.ndarray) -> sparse.csr_array:
        """The matrix that sums over each group's channels, given the group of each DER."""
        members = np.flatnonzero(groups[self.der] >= 0)
        entries = np.ones(len(members)), (groups[self.der[members]], members)
        return sparse.csr_array(entries, (groups.max() + 1, len(self.der)))

    def settled_power(self, variables: Variables) -> SettledPower:
        """What the inverters' own laws settle at, with these settings."""
        curves, others = variables.curves, variables.without_curves
        key = curves.space, *(block.values.tobytes() for block in others)
        if key != self._fleet_key:
            templates = [curves.space.template] * len(curves.values)
            configs = others.on_inverters(with_curves(self._configs, curves.groups, templates))
            parts = zip(self.der.tolist(), self.share.tolist(), strict=True)
            split = [replace(resized(configs[der], share), phases=1) for der, share in parts]
            self._fleet_key, self._fleet = key, Fleet(split)
        fleet = copy.copy(self._fleet)
        fleet.phases = fleet.phases.copy()
        curves.write(fleet.phases, self.der)
        return fleet.settled
