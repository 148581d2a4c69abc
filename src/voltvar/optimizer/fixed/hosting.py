"""One placement of PV, grown under one strategy until a limit binds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...control import Curve, InverterConfig
from ...control.settings.resolve import on_preset
from ...feeder import too_large
from ...periods import month_and_hour
from ..robust.design import pushed
from ..robust.hosting import HostingWorlds, SizedFleet
from ..robust.starts import from_any_start
from .channels import Channels, resized
from .goal import Goal
from .period import Evaluation, Period
from .rows import (
    BASELINE,
    NO_ADDED_PV,
    NO_SUN,
    ApartRow,
    CapacityRow,
    GrownPlacement,
    LevelRow,
    PlacementRow,
    Violation,
)
from .sensitivities import Sensitivities
from .stability import is_stable
from .tuner import Tuner

_NOTHING = 1e-7  # the size that stands for no PV, as an inverter cannot be rated at zero
_WORSE_PU = 1e-3  # how much worse PV may make a limit that is broken without it
_WORSE_CURTAILMENT = 1e-3  # likewise, as a share of the energy
_DARK_SHARE = 0.01  # of its rating, up to which PV gives no more than a meter's error
_MOST_APART = 20  # places that are listed for each limit
_UNSOLVED_PU = 0.1
_PRECISION, _TUNED_PRECISION = 0.002, 0.02
_PUSHES, _PUSH_FACTOR = 3, 1.5  # of tuned curves, by the excess in other starts or worlds
_BELOW = (0.25, 0.5, 0.75)  # shares of the capacity near which a size must have been tried

# A fleet at a size and, if it holds on the model, the excess that the worlds have.
_Judged = tuple[SizedFleet, tuple[float, Violation] | None]


@dataclass(frozen=True)
class Strategy:
    """The curve of each tunable DER: by its name, or `usual`. With neither, tuned.

    The curve of a `preset` is fitted to each DER's size and voltage, as its grid code has it.
    """

    name: str
    usual: Curve | None
    curves: Mapping[str, Curve]
    preset: str = ""

    def applied(self, config: InverterConfig, base_v: float) -> InverterConfig:
        """A DER under this strategy. `base_v` is 1 pu across one of its phases, in V."""
        if self.preset:
            return on_preset(config, self.preset, base_v)
        curve = self.curves.get(config.name, self.usual or Curve())
        return config.with_curve(curve, config.balanced)


def sunny_instants(period: Period) -> np.ndarray:
    """Marks the instants at which the PV that the scenario's rule places has power to give."""
    ders = period.feeder.ders
    added = np.array([der.origin == "rule" for der in ders])
    parts = np.array_split(period.time_s, len(period.time_s) // 500 + 1)
    total_kw = [ders.available_kw(period.profiles.pv(time_s)) @ added for time_s in parts]
    return np.concatenate(total_kw) > _DARK_SHARE * ders.kva[added].sum()


def _passed(
    why: str, result: Evaluation, passed: Sequence[np.ndarray], unsolved: np.ndarray
) -> Iterator[ApartRow]:
    """Each place's worst of the hours that `passed` marks, with the worst first for each limit."""
    for found, marks in zip(result.outcomes, passed, strict=True):
        worst = np.where(marks, found.excess, 0)
        by_place = worst.max(0)
        for row in np.argsort(-by_place)[: min(np.count_nonzero(by_place), _MOST_APART)].tolist():
            cell = int(worst[:, row].argmax())
            yield ApartRow(
                **vars(found.violation(cell, row)),
                why=why,
                value=round(float(found.limit.value(by_place[row], row)), 6),
                allowed=found.limit.bound[row],
            )
    if unsolved.any():
        yield ApartRow(limit="convergence", why=why)


class Growth:
    """The DERs that the scenario's rule places, at one total size after another.

    A limit that is passed without that PV, or in an hour without sun, does not bind. It is listed
    apart. A size must hold from a low and a high start of the regulators too and, with
    `[uncertainty]`, in enough worlds.

    Parameters
    ----------
    period, configs
        The feeder's period and its DERs, with the placed ones at any size.
    groups
        For each DER, the number of its curve if that is tuned, or -1 if it keeps its settings.
    strategy
        The curves of the others.
    peak_kw
        The peak load, which sizes are measured against.
    """

    def __init__(
        self,
        period: Period,
        configs: Sequence[InverterConfig],
        groups: np.ndarray,
        strategy: Strategy,
        peak_kw: float,
    ) -> None:
        self._period, self._configs, self._groups = period, configs, groups
        self._strategy, self._peak_kw, scenario = strategy, peak_kw, period.scenario
        self._added = np.array([der.origin == "rule" for der in period.feeder.ders])
        self._added_kva, keys = float(period.feeder.ders.kva[self._added].sum()), scenario.capacity
        limits = period.limits(configs if keys.trips else [], keys.max_loading, keys.max_unbalance)

        def settled(fleet: Sequence[InverterConfig]) -> Evaluation:
            return from_any_start(period, fleet, period.evaluate(fleet, limits, period.time_s))

        before = own = settled(uncontrolled := self._fleet(0.0, Strategy("none", Curve(), {})))
        if (start := self._fleet(0.0, strategy)) != uncontrolled and not self._added.all():
            own = settled(start)
        self._before, self._own = before, own
        # Every strategy is allowed what the feeder has without control, even if it mends that.
        pairs = zip(before.outcomes, own.outcomes, strict=True)
        excesses = [np.maximum(one.excess, other.excess) for one, other in pairs]
        self._allowed = [np.where(excess > 0, excess + _WORSE_PU, 0) for excess in excesses]
        lost, cap = float(own.curtailed_share(pooled=True)[0]), keys.max_curtailment
        cap = lost + _WORSE_CURTAILMENT if lost > cap + 1e-9 else cap

        self._sunny = sunny_instants(period)
        self._solvable = ~(before.unsolved | own.unsolved)
        month, hour = month_and_hour(period.profiles.date, period.time_s[self._sunny])
        self._dark = ~np.isin(before.outcomes[0].cells, 24 * (month - 1) + hour)[:, None]
        self._goal = Goal(
            limits=limits,
            curtailment_price=scenario.design.curtailment_price,
            max_curtailment=np.array([cap]),
            margin_pu=scenario.tune.margin_pu or 0.0,
            pooled=True,
            allowed=[np.where(self._dark, np.inf, allowed) for allowed in self._allowed],
            first_feasible=True,
        )
        self._levels: dict[float, LevelRow] = {}
        self._excesses_pu: dict[float, float] = {}
        self._without_sun: dict[float, list[ApartRow]] = {}
        self._worlds: HostingWorlds | None = None
        self._holding: dict[float, SizedFleet] = {}  # on the model, for the worlds to try
        if scenario.uncertainty.stated:
            fleets = [SizedFleet(uncontrolled, period.sizes, before)]
            fleets += [SizedFleet(start, period.sizes, own)] * (own is not before)
            self._worlds = HostingWorlds(period, self._goal, fleets, _WORSE_PU)

    def _fleet(self, pv_kw: float, strategy: Strategy) -> list[InverterConfig]:
        """The DERs with this much added PV. The period's available power is sized to match."""
        self._period.sizes = np.where(self._added, max(pv_kw / self._added_kva, _NOTHING), 1.0)
        ders = self._period.feeder.ders
        sized = map(resized, self._configs, self._period.sizes.tolist())
        return [
            config if group < 0 else strategy.applied(config, ders.points[first].base_v)
            for config, group, first in zip(sized, self._groups, ders.first_phase[:-1], strict=True)
        ]

    def _past_pu(self, result: Evaluation) -> float:
        return max(float(x.max(initial=-np.inf)) for x in self._goal.excesses(result))

    def _judged(self, pv_kw: float, configs: Sequence[InverterConfig], own: Evaluation) -> _Judged:
        """A size that holds from the model's start is tried from others, and then in the worlds."""
        result = own if self._past_pu(own) > 0 else from_any_start(self._period, configs, own)
        fleet = SizedFleet(configs, self._period.sizes, result)
        tried = pv_kw and self._past_pu(result) <= 0
        return fleet, self._worlds.excess(fleet) if self._worlds and tried else None

    def _evaluate(self, pv_kw: float) -> _Judged:
        """A tuned strategy has the first curves found that meet the limits, or else the best."""
        period, configs, goal = self._period, self._fleet(pv_kw, self._strategy), self._goal
        if self._strategy.usual or not pv_kw:
            return self._judged(
                pv_kw, configs, period.evaluate(configs, goal.limits, period.time_s)
            )
        tuner = Tuner(period, configs, self._groups >= 0, goal=goal, time_s=period.time_s)
        best = tuner.split(tuner.common(), self._groups) if self._groups.max() else tuner.common()
        best = tuner.with_volt_watt(best)
        found = self._judged(pv_kw, best.variables.on_inverters(configs), best.result)
        for _ in range(_PUSHES if self._past_pu(best.result) <= 0 else 0):
            if (past_pu := found[1][0] if found[1] else self._past_pu(found[0].result)) <= 0:
                break
            before, best = best, pushed(tuner, best, _PUSH_FACTOR * past_pu)
            if goal.missed_pu(best.result) > goal.missed_pu(before.result):
                break
            found = self._judged(pv_kw, best.variables.on_inverters(configs), best.result)
        return found

    def _excess_pu(self, pv_kw: float) -> float:
        """By how much the tightest limit is passed with this much PV. At most zero if all hold."""
        if pv_kw in self._levels:
            return self._excesses_pu[pv_kw]
        fleet, in_worlds = self._evaluate(pv_kw)
        result = fleet.result
        lost = float(result.curtailed_share(pooled=True)[0])
        # Without any curtailment, its cap says nothing of how far the other limits are.
        over_cap_pu = self._goal.over_cap_pu(result) if lost > 1e-9 else -1.0
        nearest = [(over_cap_pu, Violation(limit="curtailment")), *filter(None, [in_worlds])]
        newly_unsolved = result.unsolved & self._solvable
        if unsolved := bool(newly_unsolved[self._sunny].any()):
            nearest.append((_UNSOLVED_PU, Violation(limit="convergence")))
        in_the_dark = []
        for found, allowed in zip(result.outcomes, self._allowed, strict=True):
            excess = found.excess - allowed
            in_the_dark.append(self._dark & (excess > 0))
            excess[in_the_dark[-1]] = -np.inf
            if excess.size:
                cell, row = divmod(int(excess.argmax()), excess.shape[1])
                nearest.append((float(excess[cell, row]), found.violation(cell, row)))
        excess_pu, worst = max(nearest, key=lambda entry: entry[0])

        def most(kind: str, pick: np.ufunc = np.fmax) -> float | None:
            value = float(pick.reduce(result.extreme(kind)))
            return None if math.isnan(value) else round(value, 6)

        self._without_sun[pv_kw] = list(
            _passed(NO_SUN, result, in_the_dark, newly_unsolved & ~self._sunny)
        )
        self._excesses_pu[pv_kw] = excess_pu
        if self._worlds and excess_pu <= 0:
            self._holding[pv_kw] = fleet
        self._levels[pv_kw] = LevelRow(
            **(worst.model_dump(exclude_unset=True) if excess_pu > 0 else {}),
            pv_kw=pv_kw,
            share_of_peak_load=pv_kw / self._peak_kw,
            v_max_pu=most("overvoltage"),
            v_min_pu=most("undervoltage", np.fmin),
            worst_hour_violation_fraction=result.worst_hour_violation_fraction,
            loading=most("loading"),
            unbalance=most("unbalance"),
            curtailed_share=lost,
            unsolved=unsolved,
        )
        return excess_pu

    def _bracket(self) -> tuple[float, float | None]:
        """The first size that fails, if any, and the size below it."""
        sizes = sorted(self._levels)
        failing = next((kw for kw in sizes if not self._levels[kw].holds), None)
        return max((kw for kw in sizes if failing is None or kw < failing), default=0.0), failing

    def _search(self) -> None:
        """Try evenly spaced sizes, then narrow down the first failure, and look again below it."""
        keys, tuned = self._period.scenario.capacity, self._strategy.usual is None
        most_kw, failures = keys.max_penetration * self._peak_kw, 0
        for pv_kw in np.linspace(0, most_kw, keys.levels + 1).tolist():
            failures = failures + 1 if self._excess_pu(pv_kw) > 0 else 0
            # Each size that cannot be met costs the tuner all of its rounds.
            if self._levels[pv_kw].unsolved or (tuned and failures == 2):
                break
        least_kw = 1e-4 * self._peak_kw
        while True:
            low, high = self._bracket()
            if not high:
                return
            if not tuned and high - low > 2 * (_PRECISION * high + least_kw):
                # An excess of exactly zero holds, and must not pass for the root.
                brentq(
                    lambda kw: self._excess_pu(kw) or -1e-12,
                    low,
                    high,
                    xtol=least_kw,
                    rtol=_PRECISION,
                    disp=False,
                )
            elif tuned and high - low > _TUNED_PRECISION * high + least_kw:
                self._excess_pu((low + high) / 2)
            else:
                gaps = [
                    share * low
                    for share in _BELOW
                    if all(abs(kw - share * low) > low / 8 for kw in self._levels)
                ]
                if all(self._excess_pu(pv_kw) <= 0 for pv_kw in gaps):
                    return

    def _allow_for_worlds(self) -> None:
        """Search again among the sizes that held, until all worlds confirm the capacity."""
        while self._worlds and (capacity_kw := self._bracket()[0]):
            if self._worlds.confirm(self._holding[capacity_kw]):
                return
            for pv_kw in filter(None, self._holding):
                del self._levels[pv_kw]
            self._holding = {}
            self._search()

    def _oscillates(self, pv_kw: float) -> bool:
        """Whether the real loop would not reach the equilibria of fixed curves at this size."""
        period, configs = self._period, self._fleet(pv_kw, self._strategy)
        if too_large(period.feeder) or not any(any(config.curve.q_share) for config in configs):
            return False
        channels = Channels(configs)
        idle = period.time_s[0], np.zeros(len(channels.der)), np.zeros(len(channels.der))
        topologies = [
            Sensitivities(period, n, channels, idle) for n in range(len(period.topologies))
        ]
        return not is_stable(period.scenario, configs, topologies, margin=1.0)

    def _without_added_pv(self, why: str, result: Evaluation) -> list[ApartRow]:
        passed = [found.excess > 0 for found in result.outcomes]
        rows = list(_passed(why, result, passed, result.unsolved))
        lost = float(result.curtailed_share(pooled=True)[0])
        if lost > (cap := self._period.scenario.capacity.max_curtailment) + 1e-9:
            rows.append(ApartRow(limit="curtailment", why=why, value=round(lost, 6), allowed=cap))
        return rows

    def grow(self) -> GrownPlacement:
        """Find the capacity: the size below the first that fails."""
        self._search()
        on_model_kw = self._bracket()[0]
        self._allow_for_worlds()
        (capacity_kw, failing), levels = self._bracket(), self._levels
        binding = Violation(limit="none") if failing is None else levels[failing]
        # A size within the search's own precision is no second range.
        again = [kw for kw, level in levels.items() if kw > 1.05 * capacity_kw and level.holds]
        own = self._without_added_pv(NO_ADDED_PV, self._own)
        return GrownPlacement(
            capacity=CapacityRow(
                **binding.model_dump(include=set(Violation.model_fields)),
                capacity_kw=capacity_kw,
                share_of_peak_load=capacity_kw / self._peak_kw,
                holds_again_kw=min(again, default=None),
            ),
            levels=[levels[kw] for kw in sorted(levels)],
            ders=[
                PlacementRow(
                    der=der.name,
                    bus=der.bus,
                    phases=" ".join(f"{plus}.{minus}" for plus, minus in der.pairs),
                    share=der.kva / self._added_kva,
                )
                for der in self._period.feeder.ders
                if der.origin == "rule"
            ],
            apart=[
                *self._without_added_pv(BASELINE, self._before),
                *(own if self._own is not self._before else []),
                *(
                    row.model_copy(update={"pv_kw": kw})
                    for kw in sorted(levels)
                    for row in self._without_sun[kw] * (kw <= capacity_kw)
                ),
            ],
            **{"on_model_kw": on_model_kw} if self._worlds else {},
            past_a_limit=bool(own),
            oscillates=bool(capacity_kw) and self._oscillates(capacity_kw),
        )
