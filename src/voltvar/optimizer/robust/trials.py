"""Fixed settings on trial in worlds that no design has seen, on the AC model at every instant."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...control import InverterConfig
from ...scenario import Scenario
from ...worlds import imagined_world
from ..fixed.limits import Limit
from ..fixed.period import Evaluation, Period
from .network import DrawnNetwork
from .tally import ErrorRow, WorldRow, ranked_errors, share_bound, worst_worlds

FIRST_UNSEEN = 1_000_000  # the number of the first imagined world that is kept from every design
_LEAST_WORLDS, _LEAST_FAILURES = 100, 5  # that the confidence must allow, for a count to tell
_BLAMED_WORLDS = 8

Fleets = Mapping[str, Sequence[InverterConfig]]


def world_count(scenario: Scenario) -> int:
    """How many worlds verify a design."""
    failures = 1 - scenario.uncertainty.confidence
    return max(_LEAST_WORLDS, math.ceil(_LEAST_FAILURES / failures - 1e-6))


def allowed_failures(scenario: Scenario, worlds: int) -> int:
    return math.floor((1 - scenario.uncertainty.confidence) * worlds + 1e-6)


def too_many_fail(scenario: Scenario, rows: Sequence[WorldRow]) -> bool:
    """Whether these, which may be only the first of a verification's worlds, decide against it."""
    return sum(not row.holds for row in rows) > allowed_failures(scenario, world_count(scenario))


def is_decided(scenario: Scenario, rows: Sequence[WorldRow]) -> bool:
    """Whether the first of a verification's worlds are enough, for or against.

    Only an unbroken row ends it in favour. Stopping at any good count would overstate the bound.
    """
    if all(row.holds for row in rows):
        return share_bound(len(rows), len(rows)) >= scenario.uncertainty.confidence
    return too_many_fail(scenario, rows)


class WorldTrials:
    """Judges fleets at the instants `time_s` of a period.

    A world holds if each of the `limits` that allows a risk is within it. Trips are only counted.
    """

    def __init__(
        self,
        period: Period,
        limits: Sequence[Limit],
        time_s: np.ndarray,
    ) -> None:
        self._period, self._time_s = period, time_s
        self._limits = [limit for limit in limits if limit.risk]
        self._network: DrawnNetwork | None = None

    def _rows(self, scenario: Scenario, number: int, fleets: Fleets) -> list[WorldRow]:
        world = imagined_world(scenario, self._period.feeder, FIRST_UNSEEN + number)
        network = self._network = self._network or DrawnNetwork(self._period, world)
        network.redraw(world)
        results = (network.evaluate(world, x, self._limits, self._time_s) for x in fleets.values())
        return [_row(name, number, result) for name, result in zip(fleets, results, strict=True)]

    def run(
        self, fleets: Fleets, first: int = 1, whole: Sequence[str] = ()
    ) -> dict[str, list[WorldRow]]:
        """Each fleet's rows, in the worlds from number `first`.

        A fleet is dropped once its trial is decided, unless it is in `whole`.
        """
        scenario, found = self._period.scenario, {name: list[WorldRow]() for name in fleets}
        count = world_count(scenario)
        for number in range(first, first + count):
            fleets = {
                name: configs
                for name, configs in fleets.items()
                if name in whole or not is_decided(scenario, found[name])
            }
            for row in self._rows(scenario, number, fleets) if fleets else ():
                found[row.strategy].append(row)
        return found

    def errors(self, configs: Sequence[InverterConfig], rows: Sequence[WorldRow]) -> list[ErrorRow]:
        """The errors by how much they matter to a fleet, from its worst `rows` without each."""
        scenario, worst, without = self._period.scenario, worst_worlds(rows, _BLAMED_WORLDS), {}
        for key in scenario.uncertainty.stated:
            table = scenario.uncertainty.model_copy(update={key: 0.0})
            fewer = scenario.model_copy(update={"uncertainty": table})
            without[key] = [
                self._rows(fewer, row.world, {row.strategy: configs})[0] for row in worst
            ]
        return ranked_errors(worst, without)


def _row(name: str, number: int, result: Evaluation) -> WorldRow:
    voltages = [found for found in result.outcomes if found.limit.quantity == "points"]
    excess_pu = max(float(found.worst_by_instant.max()) for found in voltages)
    return WorldRow(
        strategy=name,
        world=number,
        holds=all(found.worst <= 0 for found in result.outcomes) and not result.unsolved.any(),
        worst_hour_violation_fraction=result.worst_hour_violation_fraction,
        excess_pu=round(excess_pu, 6) if math.isfinite(excess_pu) else None,
        trips=int(result.trips.sum()),
        reactive_kvarh=float(result.reactive_kvar.sum() * result.step_h),
        curtailed_kwh=float(result.curtailed_kwh.sum()),
    )
