"""Whether a size of added PV keeps within the limits in enough worlds.

A search tries a dozen sizes, and only the few worst worlds can decide one. So it runs on a short
list of them, and all worlds confirm the size that it ends at. Those that then fail join the list.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...control import InverterConfig
from ...worlds import imagined_world
from ..fixed.goal import Goal
from ..fixed.period import Evaluation, Period
from ..fixed.rows import Violation
from .network import DrawnNetwork, network_varies
from .screening import DecidingInstants
from .trials import allowed_failures, world_count

_NETWORKS, _MOST_NODES = 10, 40_000  # held in memory at once
_SPARE_WORLDS = 4
_UNSOLVED_PU, _FAR_PU = 0.1, 0.06
_NUMBERS_PER_PLACEMENT = 1000


class SizedFleet(NamedTuple):
    """The DERs at one size, the factors on their available power, and what they do on the model."""

    configs: Sequence[InverterConfig]
    sizes: np.ndarray
    result: Evaluation


def hosting_world_count(period: Period) -> int:
    """How many worlds each placement has. They are its own, so many placements sample many."""
    return world_count(period.scenario) // 2


class HostingWorlds:
    """The worlds of one placement.

    Parameters
    ----------
    period, goal
        The model's. An hour in which the goal allows any excess is not judged.
    without_pv
        The fleets with no added PV. What they pass a limit by in a world is accepted there.
    worse_pu
        How much worse the added PV may make that.
    """

    def __init__(
        self, period: Period, goal: Goal, without_pv: Sequence[SizedFleet], worse_pu: float
    ) -> None:
        scenario, count = period.scenario, hosting_world_count(period)
        self._period, self._goal = period, goal
        self._without_pv, self._worse_pu = without_pv, worse_pu
        self._judged = [number for number, limit in enumerate(goal.limits) if limit.risk]
        first = _NUMBERS_PER_PLACEMENT * scenario.ders.seed
        self._worlds = [imagined_world(scenario, period.feeder, first + n) for n in range(count)]
        fit = int(np.clip(_MOST_NODES // len(period.feeder.network.volts), 3, _NETWORKS))
        kept = self._worlds[: fit if network_varies(scenario) else 1]
        self._networks = [DrawnNetwork(period, world) for world in kept]
        self._may_fail, self._short_list = allowed_failures(scenario, count), set[int]()
        self._accepted: dict[int, list[np.ndarray]] = {}

    def _evaluate(
        self, number: int, fleet: SizedFleet, only: DecidingInstants | None
    ) -> Evaluation:
        world, time_s = self._worlds[number], self._period.time_s
        limits = [self._goal.limits[judged] for judged in self._judged]
        network = self._networks[number % len(self._networks)]
        # Where a regulator stands depends on the instants before, so then none can be left out.
        if only is None or self._period.topologies[0].settler.flow.moving:
            return network.evaluate(world, fleet.configs, limits, time_s, sizes=fleet.sizes)
        few_s = time_s[only(world.source_pu(time_s))]
        return network.evaluate(world, fleet.configs, limits, few_s, time_s, fleet.sizes)

    def _deciding(self, fleet: SizedFleet, excesses: Sequence[np.ndarray]) -> DecidingInstants:
        return DecidingInstants(self._period, fleet.result, excesses, aimed=False)

    def _accepted_in(self, number: int) -> list[np.ndarray]:
        """For each judged limit, the excess that is accepted in each hour and place of a world."""
        if number not in self._accepted:
            modelled = [(self._goal.allowed or [])[judged] for judged in self._judged]
            accepted = [np.where(np.isinf(excess), np.inf, 0) for excess in modelled]
            for fleet in self._without_pv:
                pairs = zip(fleet.result.outcomes, self._goal.allowed or [], strict=True)
                sunny = [np.where(np.isinf(x), -np.inf, found.excess) for found, x in pairs]
                nearest = self._evaluate(number, fleet, self._deciding(fleet, sunny))
                if any(found.worst > 0 for found in nearest.outcomes):
                    whole = self._evaluate(number, fleet, None).outcomes
                    for most, x in zip(accepted, (found.excess for found in whole), strict=True):
                        np.maximum(most, np.where(x > 0, x + self._worse_pu, 0), out=most)
            self._accepted[number] = accepted
        return self._accepted[number]

    def _excesses(
        self, fleet: SizedFleet, numbers: Sequence[int]
    ) -> list[tuple[float, Violation, int]]:
        """Each world's tightest limit, with the worst world first."""
        deciding, found = self._deciding(fleet, self._goal.excesses(fleet.result)), []
        all_cells = fleet.result.outcomes[0].cells
        for number in numbers:
            there = self._evaluate(number, fleet, deciding)
            nearest = [
                (_UNSOLVED_PU if there.unsolved.any() else -_FAR_PU, Violation(limit="convergence"))
            ]
            for judged, one in enumerate(there.outcomes):
                if (excess := one.excess).size:
                    if one.worst > 0:
                        cells = np.searchsorted(all_cells, one.cells)
                        excess = excess - self._accepted_in(number)[judged][cells]
                    cell, row = divmod(int(excess.argmax()), excess.shape[1])
                    nearest.append((float(excess[cell, row]), one.violation(cell, row)))
            found.append((*max(nearest, key=lambda entry: entry[0]), number))
        return sorted(found, key=lambda entry: -entry[0])

    def excess(self, fleet: SizedFleet) -> tuple[float, Violation] | None:
        """That of the worst world which may not fail, among the short list. None if it is empty."""
        if not self._short_list:
            return None
        return self._excesses(fleet, sorted(self._short_list))[self._may_fail][:2]

    def confirm(self, fleet: SizedFleet) -> bool:
        """Whether enough of all worlds hold. If not, the worst of them join the short list."""
        found = self._excesses(fleet, range(len(self._worlds)))
        worst = {number for *_, number in found[: self._may_fail + 1 + _SPARE_WORLDS]}
        if found[self._may_fail][0] <= 0 or worst <= self._short_list:
            return True
        self._short_list |= worst
        return False
