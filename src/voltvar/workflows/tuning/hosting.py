"""One placement of PV, grown under one strategy until a limit binds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

from ...control.config import InverterConfig
from ...control.curves import Curve
from ...feeder.sensitivity import too_large
from ...notes import Notes
from ...optimizer.fixed.channels import Channels, resized
from ...optimizer.fixed.model import CURTAILMENT_PU
from ...scenario import Scenario
from ...simulation.study import Study
from . import setup
from .sensitivities import Sensitivities
from .stability import StableSettings
from .survey import Period, PeriodSurvey
from .tuner import Goal, Tuner

_NOTHING = 1e-7  # the size that stands for no PV, as an inverter cannot be rated at zero
_WORSE_PU = 1e-3  # how much worse PV may make a limit that is broken without it
_UNSOLVED_PU = 0.1
_PRECISION, _TUNED_PRECISION = 0.002, 0.02
_BELOW = (0.25, 0.5, 0.75)  # shares of the capacity near which a size must have been tried


@dataclass(frozen=True)
class Strategy:
    """The curve of each DER that is ours to set: by its name, or `usual`. With neither, tuned."""

    name: str
    usual: Curve | None
    curves: Mapping[str, Curve]


@dataclass(frozen=True)
class _Trial:
    excess_pu: float
    row: dict[str, Any]
    configs: list[InverterConfig]


class _Growth:
    def __init__(
        self, scenario: Scenario, strategy: Strategy, kept: Mapping[str, Curve], peak_kw: float
    ) -> None:
        study, keys = Study(scenario), scenario.capacity
        self._scenario, self._strategy, self._peak_kw = scenario, strategy, peak_kw
        self._configs = setup.fleet_with(study.inverters, kept)
        self._ours = setup.ours_to_set(self._configs, kept)
        self._added = np.array([der.origin == "rule" for der in study.feeder.ders])
        self._unit_kw = float(study.feeder.ders.kva[self._added].sum())
        self.period = period = Period(study)
        tripping = self._configs if keys.trips else []
        limits = period.limits(tripping, keys.max_loading, keys.max_unbalance)
        uncontrolled = self._fleet(self._sized(0.0), Strategy("none", Curve(), {}))
        self.before = period.survey(uncontrolled, limits, period.time_s)
        # What the strategy mends without added PV stays a limit, and what it breaks binds at once.
        start = self._fleet(self._sized(0.0), strategy)
        same = start == uncontrolled or self._added.all()
        own = self.before if same else period.survey(start, limits, period.time_s)
        excesses = [
            np.minimum(one.excess, other.excess)
            for one, other in zip(self.before.outcomes, own.outcomes, strict=True)
        ]
        allowed = [np.where(excess > 0, excess + _WORSE_PU, 0) for excess in excesses]
        self.past_a_limit = any(excess.any() for excess in allowed)
        self._goal = Goal(
            limits,
            scenario.design.curtailment_price,
            0.0,
            np.array([keys.max_curtailment]),
            scenario.tune.margin_pu or 0.0,
            None,
            pooled=True,
            allowed=allowed,
        )
        self.trials: dict[float, _Trial] = {}

    def _sized(self, pv_kw: float) -> list[InverterConfig]:
        self.period.sizes = np.where(self._added, max(pv_kw / self._unit_kw, _NOTHING), 1.0)
        return list(map(resized, self._configs, self.period.sizes.tolist()))

    def _fleet(self, configs: list[InverterConfig], strategy: Strategy) -> list[InverterConfig]:
        usual = strategy.usual or Curve()
        names = [config.name for config, on in zip(configs, self._ours, strict=True) if on]
        return setup.fleet_with(configs, {name: strategy.curves.get(name, usual) for name in names})

    def _tuned(self, configs: list[InverterConfig]) -> PeriodSurvey:
        """With the first curves found that meet the limits, or else the best."""
        scenario, period = self._scenario, self.period
        space, watt = setup.legal_space(scenario)
        tuner = Tuner(
            period, configs, self._ours, space, replace(self._goal, volt_watt=watt), period.time_s
        )
        best = tuner.common(any_will_do=True)
        groups = setup.groups_of(scenario, period.study.feeder, self._ours, Notes())
        if groups.max() > 0:
            best = tuner.split(best, groups, any_will_do=True)
        return tuner.with_volt_watt(best, any_will_do=True).survey

    def excess_pu(self, pv_kw: float) -> float:
        """By how much the tightest limit is passed with this much PV. At most zero if all hold."""
        if pv_kw not in self.trials:
            configs = self._fleet(self._sized(pv_kw), self._strategy)
            if self._strategy.usual is None and pv_kw:
                survey = self._tuned(configs)
            else:
                survey = self.period.survey(configs, self._goal.limits, self.period.time_s)
            self.trials[pv_kw] = _Trial(*self._judge(pv_kw, survey), configs)
        return self.trials[pv_kw].excess_pu

    def _judge(self, pv_kw: float, survey: PeriodSurvey) -> tuple[float, dict[str, Any]]:
        lost = float(survey.curtailed_share(pooled=True)[0])
        over_cap = (lost - float(self._goal.max_curtailment[0]) - 1e-9) * CURTAILMENT_PU
        # Without any curtailment, its cap says nothing of how far the other limits are.
        binding: list[tuple[float, dict[str, Any]]] = [
            (over_cap if lost > 1e-9 else -1.0, {"limit": "curtailment"})
        ]
        if survey.unsolved.any():
            binding.append((_UNSOLVED_PU, {"limit": "convergence"}))
        for found, excess in zip(survey.outcomes, self._goal.excesses(survey), strict=True):
            if excess.size:
                cell, row = np.unravel_index(excess.argmax(), excess.shape)
                month, hour = divmod(int(found.cells[cell]), 24)
                place = {"element": found.limit.names[row], "month": month + 1, "hour": hour}
                binding.append((float(excess[cell, row]), {"limit": found.limit.kind, **place}))
        excess_pu, what = max(binding, key=lambda entry: entry[0])

        def most(kind: str, pick: np.ufunc = np.fmax) -> float | None:
            value = float(pick.reduce(survey.extreme(kind)))
            return None if math.isnan(value) else round(value, 6)

        return excess_pu, {
            "pv_kw": pv_kw,
            "share_of_peak_load": pv_kw / self._peak_kw,
            "v_max_pu": most("overvoltage"),
            "v_min_pu": most("undervoltage", np.fmin),
            "worst_hour_violation_fraction": survey.worst_hour_violation_fraction,
            "loading": most("loading"),
            "unbalance": most("unbalance"),
            "curtailed_share": lost,
            "holds": excess_pu <= 0,
            "unsolved": bool(survey.unsolved.any()),
            **(what if excess_pu > 0 else {}),
        }

    def bracket(self) -> tuple[float, float | None]:
        """The first size that fails, if any, and the size below it."""
        sizes = sorted(self.trials)
        failing = next((kw for kw in sizes if self.trials[kw].excess_pu > 0), None)
        return max((kw for kw in sizes if failing is None or kw < failing), default=0.0), failing

    def grow(self) -> None:
        """Try evenly spaced sizes, then narrow down the first failure, and look again below it."""
        keys, tuned = self._scenario.capacity, self._strategy.usual is None
        most_kw, failures = keys.max_penetration * self._peak_kw, 0
        for pv_kw in np.linspace(0, most_kw, keys.levels + 1).tolist():
            failures = failures + 1 if self.excess_pu(pv_kw) > 0 else 0
            # Each size that cannot be met costs the tuner all of its rounds.
            if self.trials[pv_kw].row["unsolved"] or (tuned and failures == 2):
                break
        least_kw = 1e-4 * self._peak_kw
        while True:
            low, high = self.bracket()
            if not high:
                return
            if not tuned and high - low > 2 * (_PRECISION * high + least_kw):
                # An excess of exactly zero holds, and must not pass for the root.
                brentq(
                    lambda kw: self.excess_pu(kw) or -1e-12,
                    low,
                    high,
                    xtol=least_kw,
                    rtol=_PRECISION,
                    disp=False,
                )
            elif tuned and high - low > _TUNED_PRECISION * high + least_kw:
                self.excess_pu((low + high) / 2)
            else:
                gaps = [
                    share * low
                    for share in _BELOW
                    if all(abs(kw - share * low) > low / 8 for kw in self.trials)
                ]
                if all(self.excess_pu(pv_kw) <= 0 for pv_kw in gaps):
                    return

    def oscillates(self, pv_kw: float) -> bool:
        """Whether the real loop would not reach the equilibria of fixed curves at this size."""
        period, configs = self.period, self.trials[pv_kw].configs
        feeder, none = period.study.feeder, np.full(len(configs), -1)
        if too_large(feeder) or not any(any(config.curve.q_share) for config in configs):
            return False
        channels = Channels(configs, none)
        idle, time_s = np.zeros(len(channels.der)), period.time_s[0]
        topologies = [
            Sensitivities(period, number, channels, time_s, idle, idle)
            for number in range(len(period.topologies))
        ]
        return not StableSettings(self._scenario, configs, topologies).stable(none, [], margin=1.0)


@threadpool_limits.wrap(limits=1)
def grow_placement(
    scenario: Scenario, strategy: Strategy, kept: Mapping[str, Curve], peak_kw: float
) -> dict[str, Any]:
    """A job. The scenario's rule places the PV. Returns plain data for the result's tables."""
    growth = _Growth(scenario, strategy, kept, peak_kw)
    growth.grow()
    (capacity_kw, failing), trials = growth.bracket(), growth.trials
    binding = {"limit": "none"} if failing is None else trials[failing].row
    again = [kw for kw, trial in trials.items() if kw > capacity_kw and trial.excess_pu <= 0]
    added = [der for der in growth.period.study.feeder.ders if der.origin == "rule"]
    total_kva = sum(der.kva for der in added)
    return {
        "capacity": {
            "capacity_kw": capacity_kw,
            "share_of_peak_load": capacity_kw / peak_kw,
            **{key: binding.get(key) for key in ("limit", "element", "month", "hour")},
            # A size within the search's own precision is no second range.
            "holds_again_kw": min((kw for kw in again if kw > 1.05 * capacity_kw), default=None),
        },
        "levels": [trials[kw].row for kw in sorted(trials)],
        "ders": [
            {
                "der": der.name,
                "bus": der.bus,
                "phases": " ".join(f"{plus}.{minus}" for plus, minus in der.pairs),
                "share": der.kva / total_kva,
            }
            for der in added
        ],
        "broken_before": [
            f"{found.limit.kind} at {found.limit.names[found.excess.max(0).argmax()]}"
            for found in growth.before.outcomes
            if found.worst > 0
        ],
        "past_a_limit": growth.past_a_limit,
        "oscillates": bool(capacity_kw) and growth.oscillates(capacity_kw),
    }
