"""One placement of PV, grown under one strategy until a limit binds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...control import Curve, InverterConfig
from ...feeder import too_large
from .channels import Channels, resized
from .period import Evaluation, Period
from .rows import CapacityRow, GrownPlacement, LevelRow, PlacementRow, Violation
from .sensitivities import Sensitivities
from .stability import is_stable
from .tuner import Goal, Tuner

_NOTHING = 1e-7  # the size that stands for no PV, as an inverter cannot be rated at zero
_WORSE_PU = 1e-3  # how much worse PV may make a limit that is broken without it
_UNSOLVED_PU = 0.1
_PRECISION, _TUNED_PRECISION = 0.002, 0.02
_BELOW = (0.25, 0.5, 0.75)  # shares of the capacity near which a size must have been tried


@dataclass(frozen=True)
class Strategy:
    """The curve of each tunable DER: by its name, or `usual`. With neither, tuned."""

    name: str
    usual: Curve | None
    curves: Mapping[str, Curve]


class Growth:
    """The DERs that the scenario's rule places, at one total size after another.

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
        uncontrolled = self._fleet(0.0, Strategy("none", Curve(), {}))
        self._before = period.evaluate(uncontrolled, limits, period.time_s)
        # Only an excess that is there both with and without the strategy is accepted.
        start = self._fleet(0.0, strategy)
        same = start == uncontrolled or self._added.all()
        own = self._before if same else period.evaluate(start, limits, period.time_s)
        pairs = zip(self._before.outcomes, own.outcomes, strict=True)
        excesses = [np.minimum(one.excess, other.excess) for one, other in pairs]
        self._goal = Goal(
            limits=limits,
            curtailment_price=scenario.design.curtailment_price,
            max_curtailment=np.array([keys.max_curtailment]),
            margin_pu=scenario.tune.margin_pu or 0.0,
            pooled=True,
            allowed=[np.where(excess > 0, excess + _WORSE_PU, 0) for excess in excesses],
            first_feasible=True,
        )
        self._levels: dict[float, LevelRow] = {}
        self._excesses_pu: dict[float, float] = {}

    def _fleet(self, pv_kw: float, strategy: Strategy) -> list[InverterConfig]:
        """The DERs with this much added PV. The period's available power is sized to match."""
        self._period.sizes = np.where(self._added, max(pv_kw / self._added_kva, _NOTHING), 1.0)
        usual, sized = (
            strategy.usual or Curve(),
            map(resized, self._configs, self._period.sizes.tolist()),
        )
        return [
            c if group < 0 else c.with_curve(strategy.curves.get(c.name, usual), c.balanced)
            for c, group in zip(sized, self._groups, strict=True)
        ]

    def _evaluate(self, pv_kw: float) -> Evaluation:
        """A tuned strategy has the first curves found that meet the limits, or else the best."""
        period, configs = self._period, self._fleet(pv_kw, self._strategy)
        if self._strategy.usual or not pv_kw:
            return period.evaluate(configs, self._goal.limits, period.time_s)
        tuner = Tuner(period, configs, self._groups >= 0, goal=self._goal, time_s=period.time_s)
        best = tuner.split(tuner.common(), self._groups) if self._groups.max() else tuner.common()
        return tuner.with_volt_watt(best).result

    def _excess_pu(self, pv_kw: float) -> float:
        """By how much the tightest limit is passed with this much PV. At most zero if all hold."""
        if pv_kw in self._levels:
            return self._excesses_pu[pv_kw]
        result = self._evaluate(pv_kw)
        lost = float(result.curtailed_share(pooled=True)[0])
        # Without any curtailment, its cap says nothing of how far the other limits are.
        over_cap_pu = self._goal.over_cap_pu(result) if lost > 1e-9 else -1.0
        nearest = [(over_cap_pu, Violation(limit="curtailment"))]
        nearest += [(_UNSOLVED_PU, Violation(limit="convergence"))] if result.unsolved.any() else []
        nearest += [
            (float(excess.max()), found.violation(*divmod(int(excess.argmax()), excess.shape[1])))
            for found, excess in zip(result.outcomes, self._goal.excesses(result), strict=True)
            if excess.size
        ]
        excess_pu, worst = max(nearest, key=lambda entry: entry[0])

        def most(kind: str, pick: np.ufunc = np.fmax) -> float | None:
            value = float(pick.reduce(result.extreme(kind)))
            return None if math.isnan(value) else round(value, 6)

        self._excesses_pu[pv_kw] = excess_pu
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
            unsolved=bool(result.unsolved.any()),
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

    def grow(self) -> GrownPlacement:
        """Find the capacity: the size below the first that fails."""
        self._search()
        (capacity_kw, failing), levels = self._bracket(), self._levels
        binding = Violation(limit="none") if failing is None else levels[failing]
        # A size within the search's own precision is no second range.
        again = [kw for kw, level in levels.items() if kw > 1.05 * capacity_kw and level.holds]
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
            broken_before=[
                f"{found.limit.kind} at {found.limit.names[found.excess.max(0).argmax()]}"
                for found in self._before.outcomes
                if found.worst > 0
            ],
            past_a_limit=any(excess.any() for excess in self._goal.allowed or ()),
            oscillates=bool(capacity_kw) and self._oscillates(capacity_kw),
        )
