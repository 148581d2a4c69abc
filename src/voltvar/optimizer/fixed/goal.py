"""What a design must meet, what it pays for, and the order of better and worse designs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...control import InverterConfig
from .limits import Limit
from .model import CURTAILMENT_PU
from .period import Evaluation, Period, day_of

_OPERATIONS_PU = 0.05  # the voltage excess that weighs as much as twice the operations allowed
_OPERATIONS_FACTOR = 5  # and by which each share too many multiplies the voltage excess
_PART_TOLERANCE = 0.25  # how far a few days may pass their share of a cap on the whole period
_LEAST_RESERVE, _MOST_RESERVE = 0.03, 0.25  # of the tap operations, for days that were not seen
_ORDINARY_SWITCHINGS_PER_H = 2 / 24  # of a capacitor: on and off once a day
_MORE_SWITCHINGS = 1.25  # than today's, as counts so small vary that much by chance
# What changing one gang of devices must gain: of the excess, or else of the cost and its floor.
_GAIN_OF_EXCESS, _GAIN_OF_COST = 1.02, 1.1


class Operations(NamedTuple):
    """Tap steps, capacitor steps, and the instants at which those devices never come to rest."""

    taps: float
    capacitors: float
    hunting: float

    @classmethod
    def of(cls, result: Evaluation) -> "Operations":
        counts = result.tap_operations, result.capacitor_operations, result.hunting
        return cls(*(float(count.sum()) for count in counts))

    def over(self, allowed: "Operations") -> float:
        """The sum of the shares by which they pass what is allowed."""
        pairs = zip(self, allowed, strict=True)
        return sum(max(count - most, 0) / max(most, 10) for count, most in pairs)


_UNLIMITED = Operations(math.inf, math.inf, math.inf)


class OperationLimits:
    """What a scenario's `[tune]` allows of operations. `today` has the inverters as they are."""

    def __init__(self, period: Period, today: Sequence[InverterConfig]) -> None:
        self._period, self._today, self._keys = period, today, period.scenario.tune
        self.tap_price = self._keys.tap_price
        self._aims: dict[bytes, Operations] = {}

    def allowed(self, time_s: np.ndarray) -> Operations:
        """The cap, for some of the period's instants."""
        if (cap := self._keys.max_tap_operations) is None:
            return _UNLIMITED
        share = len(time_s) / len(self._period.time_s)
        return _UNLIMITED._replace(taps=cap * share * (1 + _PART_TOLERANCE * (1 - share)))

    def aimed(self, time_s: np.ndarray, changed: bool) -> Operations:
        """What a design should stay within where the limits let it, with a reserve for other days.

        Without a cap or a price that is today's, and a feeder that is not `changed` needs no
        reserve from it. The first call for some instants needs the period's feeder as it is today.
        """
        keys = self._keys
        if not keys.regulators or not self._period.topologies[0].settler.flow.moving:
            return self.allowed(time_s)
        if (key := time_s.tobytes()) not in self._aims:
            self._aims[key] = self._aim(self._period.evaluate(self._today, [], time_s))
        aim, in_part = self._aims[key], len(time_s) < len(self._period.time_s)
        reserve = changed and in_part and keys.max_tap_operations is None
        return aim._replace(taps=aim.taps * (1 - _LEAST_RESERVE * reserve))

    def _aim(self, today: Evaluation) -> Operations:
        usual, cap = Operations.of(today), self._keys.max_tap_operations
        moving = self._period.topologies[0].settler.flow.moving
        bank_h = sum(name.startswith("capacitor.") for name in moving) * len(today.time_s)
        ordinary = _ORDINARY_SWITCHINGS_PER_H * bank_h * today.step_h
        switchings = max(_MORE_SWITCHINGS * usual.capacitors, ordinary)
        taps = math.inf if self.tap_price else usual.taps
        if cap is not None:
            day = np.unique(day_of(today.time_s), return_inverse=True)[1]
            daily, reserve = np.bincount(day, today.tap_operations), 0.0
            if len(daily) > 2:  # by the standard error of their mean
                error = daily.std(ddof=1) / math.sqrt(len(daily)) / max(daily.mean(), 1)
                reserve = float(np.clip(error, _LEAST_RESERVE, _MOST_RESERVE))
            taps = cap * len(today.time_s) / len(self._period.time_s) * (1 - reserve)
        return Operations(taps, switchings, usual.hunting)

    def over_cap(self, result: Evaluation) -> float:
        """The share by which the tap operations pass their cap, or 0."""
        return Operations.of(result).over(self.allowed(result.time_s))


class Standing(NamedTuple):
    """How some settings do: the sums of their excesses over the limits, and over the margins."""

    missed_pu: float
    short_pu: float
    operations: Operations
    cost_kvarh: float


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What a design must meet, and what it pays for.

    Attributes
    ----------
    curtailment_price, loss_price
        In kvarh per kWh.
    max_curtailment
        A share of each DER's available energy, or one share of the whole fleet's if `pooled`.
    margin_pu
        How far inside the limits to stay. If None, it follows from how much the days differ.
    allowed
        For each limit, the excess that is accepted, in pu.
    first_feasible
        Stop at the first settings that meet the limits, whatever they cost.
    operations
        The price and the cap of tap operations.
    """

    limits: Sequence[Limit]
    curtailment_price: float
    max_curtailment: np.ndarray
    margin_pu: float | None
    loss_price: float = 0.0
    pooled: bool = False
    allowed: Sequence[np.ndarray] | None = None
    first_feasible: bool = False
    operations: OperationLimits | None = None

    def cost_kvar(self, result: Evaluation) -> np.ndarray:
        """The cost at each instant."""
        priced = self.curtailment_price * result.curtailed_kw + self.loss_price * result.loss_kw
        if self.operations:
            priced += self.operations.tap_price * result.tap_operations / result.step_h
        return result.reactive_kvar + priced

    def excesses(
        self, result: Evaluation, margins: Sequence[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Each limit's, by cell and place, in pu: over what is aimed for, if with `margins`."""
        found = [outcome.excess for outcome in result.outcomes]
        if margins is not None:
            found = [o.aimed + margin for o, margin in zip(result.outcomes, margins, strict=True)]
        if self.allowed is not None:
            found = [excess - allowed for excess, allowed in zip(found, self.allowed, strict=True)]
        return found

    def over_cap_pu(self, result: Evaluation) -> float:
        """By how much curtailment passes its cap, as the voltage excess that weighs as much."""
        over = (result.curtailed_share(self.pooled) - self.max_curtailment).max() - 1e-9
        return float(CURTAILMENT_PU * over)

    def missed_pu(self, result: Evaluation, margins: Sequence[np.ndarray] | None = None) -> float:
        """The sum of the excesses that curves can act on: all but that of tap operations."""
        total = sum(float(excess[excess > 0].sum()) for excess in self.excesses(result, margins))
        return total + max(self.over_cap_pu(result), 0) + int(np.count_nonzero(result.unsolved))

    def failure_pu(self, result: Evaluation, margins: Sequence[np.ndarray] | None = None) -> float:
        """The sum of all excesses. It is zero if every limit holds."""
        over = self.operations.over_cap(result) if self.operations else 0.0
        return _with_operations(self.missed_pu(result, margins), over)

    def too_busy(self, result: Evaluation, changed: bool) -> bool:
        """Whether it holds the limits, but with more tap operations than are aimed for."""
        if not self.operations or self.missed_pu(result):
            return False
        return Operations.of(result).taps > self.operations.aimed(result.time_s, changed).taps

    def standing(self, result: Evaluation, margins: Sequence[np.ndarray]) -> Standing:
        cost_kvarh = float(self.cost_kvar(result).sum()) * result.step_h
        missed = self.missed_pu(result), self.missed_pu(result, margins)
        return Standing(*missed, Operations.of(result), cost_kvarh)

    def rank(
        self, standing: Standing, time_s: np.ndarray, effort: float, floor_kvarh: float
    ) -> tuple[float, float, float]:
        """The less the better: what it misses the limits by, then the margins, then its cost.

        Each is raised by the `effort` of changing the feeder's devices, so that a change has to pay
        for itself. A cost counts as `floor_kvarh` more in that, or trifles would pay.
        """
        over_cap = over_aim = 0.0
        if self.operations:
            over_cap = standing.operations.over(self.operations.allowed(time_s))
            over_aim = standing.operations.over(self.operations.aimed(time_s, effort > 0))
        of_excess, of_cost = _GAIN_OF_EXCESS**effort, _GAIN_OF_COST**effort
        return (
            _with_operations(standing.missed_pu, over_cap) * of_excess,
            _with_operations(standing.short_pu, over_aim) * of_excess,
            standing.cost_kvarh * of_cost + floor_kvarh * (of_cost - 1),
        )


def _with_operations(excess_pu: float, over: float) -> float:
    return (excess_pu + _OPERATIONS_PU * over) * (1 + _OPERATIONS_FACTOR * over)
