"""A fleet as the design sees it: one channel for each voltage that some DER acts on.

A DER that acts on its mean voltage is one channel, which makes the matrices up to nine times
smaller. Any other has a channel for each phase.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...control.config import InverterConfig
from ...control.curves import Curve
from ...control.fleet import Fleet
from .space import Space

# From voltages and available kW to kW and kvar, each with a row per channel.
Response = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_FIELDS = "v1_pu", "v2_pu", "v3_pu", "v4_pu", "q1_kvar", "q4_kvar", "watt_v1_pu", "watt_v2_pu"


def resized(config: InverterConfig, factor: float) -> InverterConfig:
    """The same inverter with all of its ratings multiplied."""
    ratings = {key: getattr(config, key) for key in ("p_max_kw", "kvar_inject", "kvar_absorb")}
    scaled = {key: value * factor for key, value in ratings.items() if value is not None}
    return replace(config, kva=config.kva * factor, **scaled)


def with_curves(
    configs: Sequence[InverterConfig], groups: np.ndarray, curves: Sequence[Curve]
) -> list[InverterConfig]:
    """Give each inverter the curve of its group. Group -1 keeps what it has."""
    pairs = zip(configs, groups.tolist(), strict=True)
    return [c if group < 0 else c.with_curve(curves[group], c.balanced) for c, group in pairs]


class Channels:
    def __init__(self, configs: Sequence[InverterConfig], groups: np.ndarray) -> None:
        """`groups` has the number of each DER's curve, or -1 if it is not ours to set."""
        splits = np.array([1 if config.balanced else config.phases for config in configs])
        self.der = np.repeat(np.arange(len(configs)), splits)
        self.share = 1 / splits[self.der]
        self.group = groups[self.der]
        self._configs = [
            replace(resized(configs[der], share), phases=1)
            for der, share in zip(self.der.tolist(), self.share.tolist(), strict=True)
        ]
        self._fleets: dict[Space, Fleet] = {}
        self.kva = np.array([config.kva for config in self._configs])
        widths = (np.array([config.phases for config in configs]) // splits)[self.der]
        of_phase = np.repeat(np.arange(len(widths)), widths)
        # Takes the mean of phase voltages. Its transpose shares power among the phases.
        self.mean = sparse.csr_array((1 / widths[of_phase], (of_phase, np.arange(len(of_phase)))))
        tuned = np.flatnonzero(self.group >= 0)
        self.sum_groups = sparse.csr_array(
            (np.ones(len(tuned)), (self.group[tuned], tuned)), (groups.max() + 1, len(self.der))
        )

    def response(self, space: Space, table: np.ndarray) -> Response:
        """The laws' own settled response, with a row of the table for each group."""
        if space not in self._fleets:
            curves = [space.template] * len(table)
            self._fleets[space] = Fleet(with_curves(self._configs, self.group, curves))
        # Writing the points in place is far quicker than making a fleet for each of many tables.
        fleet = copy.copy(self._fleets[space])
        fleet.phases, ours = fleet.phases.copy(), self.group >= 0
        points = space.points(table)[self.group[ours]]
        points[:, 4:6] *= self.kva[ours, None]
        for field, values in zip(_FIELDS[: 8 if space.watt else 6], points.T, strict=False):
            fleet.phases[field][ours] = values
        return fleet.settled
