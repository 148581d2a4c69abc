"""The settings that `tune` chooses among, and the order in which it ranks them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from ...control import Curve, InverterConfig
from ...optimizer.fixed.blocks import Variables
from ...optimizer.fixed.goal import Goal
from ...optimizer.fixed.linearisation import Lineariser
from ...optimizer.fixed.period import Evaluation
from ...optimizer.robust.tally import WorldRow
from ...optimizer.robust.trials import too_many_fail
from ...recording import RunSummary, SteppedDay, Verification
from ...scenario import Overrides

DESIGNED = ("tuned", "common")
# Of equally good settings, those that are the least work to apply come first.
_LEAST_WORK = ("default", "current", "none", "network", "network-none", "common", "tuned")
_WORTH_PAYING = 0.05  # the share by which dearer settings must lower the excess, where none hold


@dataclass(kw_only=True, eq=False)
class Contender:
    """Settings that could be recommended, with what is known of them so far.

    Attributes
    ----------
    name
        Its strategy in strategies.csv.
    curves
        The rows of its settings table.
    configs
        All DERs with these settings.
    variables
        The blocks that it applies. Without any, the network is as it is today.
    keys
        Further scenario keys that it needs.
    lineariser
        That of its network, which also has the period.
    result
        What it does over the whole period.
    allowed
        False if the scenario forbids these settings, which are then run only for contrast.
    run
        Its ordinary run over the whole period.
    proof
        Its worst days, step by step. None until they are run.
    worlds
        What it did in worlds that no design saw, if the scenario has any and it holds on the model.
    """

    name: str
    curves: dict[str, Curve]
    configs: list[InverterConfig]
    variables: Variables
    keys: Overrides = ()
    lineariser: Lineariser
    goal: Goal
    result: Evaluation
    verification: Verification
    stable: bool
    margin_pu: float = 0.0
    allowed: bool = True
    run: RunSummary = field(init=False)
    proof: list[SteppedDay] | None = None
    worlds: Sequence[WorldRow] = ()

    @property
    def risk(self) -> float:
        return self.run.risk

    @property
    def cost_kvarh(self) -> float:
        return cost_kvarh(self.run, self.goal)

    @property
    def excess_pu(self) -> float:
        """The sum of all that it passes limits by."""
        return self.goal.failure_pu(self.result)

    @property
    def fails_in_worlds(self) -> bool:
        return too_many_fail(self.lineariser.period.scenario, self.worlds)

    @property
    def share_held(self) -> float:
        """Of the worlds that it was tried in, or 0."""
        return sum(row.holds for row in self.worlds) / max(len(self.worlds), 1)

    @property
    def misses(self) -> list[str]:
        """The kinds of limit that it breaks, as failures.csv names them."""
        return list(dict.fromkeys(self._misses()))

    def _misses(self) -> Iterator[str]:
        goal, result = self.goal, self.result
        yield from (found.limit.kind for found in result.outcomes if found.worst > 0)
        yield from run_misses(self.run, goal)
        if goal.over_cap_pu(result) > 0:
            yield "curtailment"
        if goal.operations and goal.operations.over_cap(result):
            yield "tap_operations"
        if result.unsolved.any():
            yield "convergence"
        if not self.stable:
            yield "stability"
        if any(day.trips for day in self.proof or ()):
            yield "trip"
        if self.fails_in_worlds:
            yield "worlds"


def cost_kvarh(run: RunSummary, goal: Goal) -> float:
    """A run's reactive energy, with all that has a price."""
    priced = goal.curtailment_price * run.curtailed_kwh + goal.loss_price * run.loss_kwh
    if goal.operations:
        priced += goal.operations.tap_price * run.tap_operations
    return run.reactive_kvarh + priced


def run_misses(run: RunSummary, goal: Goal) -> Iterator[str]:
    """The limits that a run's summary shows to be broken."""
    if run.worst_hour:
        kind = f"{run.worst_hour.side}voltage"
        if run.risk > next(limit.risk for limit in goal.limits if limit.kind == kind) + 1e-9:
            yield kind
    if run.trips:
        yield "trip"


class Judged(Protocol):
    """What the ranking looks at."""

    name: str
    stable: bool
    allowed: bool

    @property
    def risk(self) -> float: ...
    @property
    def cost_kvarh(self) -> float: ...
    @property
    def excess_pu(self) -> float: ...
    @property
    def misses(self) -> list[str]: ...
    @property
    def share_held(self) -> float: ...


_Judged = TypeVar("_Judged", bound=Judged)


def ranked(candidates: Sequence[_Judged], epsilon: float, favourite: str = "") -> list[_Judged]:
    """The allowed candidates, with the one to recommend first.

    Those that hold come first, the cheapest leading. Then come those that hold on the model but in
    too few worlds, and last the others, each with the least bad leading.

    Parameters
    ----------
    candidates
        Each has been run over the whole period.
    epsilon
        The risk that is accepted.
    favourite
        The name of the one that wins a tie, as it is in force.
    """

    def cheapness(one: _Judged) -> tuple[float, float, bool, int]:
        cost = float(f"{round(one.cost_kvarh, 3):.6g}")  # the solver's last digits decide nothing
        return cost, one.risk, one.name != favourite, _LEAST_WORK.index(one.name)

    by_cost = sorted((one for one in candidates if one.allowed), key=cheapness)
    order, failing = [one for one in by_cost if not one.misses], [o for o in by_cost if o.misses]
    on_the_model = [one for one in failing if one.misses == ["worlds"]]
    order += sorted(on_the_model, key=lambda one: -one.share_held)
    failing = [one for one in failing if one not in on_the_model]
    while failing:
        order.append(_least_bad(failing, epsilon))
        failing.remove(order[-1])
    return order


def _least_bad(by_cost: Sequence[_Judged], epsilon: float) -> _Judged:
    """The least risk beyond epsilon, then clearly the least excess, and then the least cost."""
    # A loop that oscillates never reaches the equilibria that its figures are of.
    field = [one for one in by_cost if one.stable] or by_cost
    field = [
        one
        for one in field
        if not any(other.risk < one.risk and other.cost_kvarh < one.cost_kvarh for other in field)
    ]
    risk = max(min(one.risk for one in field), epsilon)
    field = [one for one in field if one.risk <= risk + 1e-9]
    least_pu = min(one.excess_pu for one in field)
    return next(one for one in field if (1 - _WORTH_PAYING) * one.excess_pu <= least_pu)
