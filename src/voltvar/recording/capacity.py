"""The summary and the tables of `voltvar capacity`. docs/results.md explains them."""

from collections import Counter
from typing import Self

import numpy as np
from pydantic import Field, computed_field

from ..optimizer.fixed.rows import (
    NO_SUN,
    CapacityRow,
    GrownPlacement,
    LevelRow,
    PlacementRow,
    Violation,
)
from .summary import JsonRecord, Summary

_KEY = "strategy", "placement"
*_SIZE, _HOLDS_AGAIN = CapacityRow.__annotations__
_FIGURES = [name for name in LevelRow.__annotations__ if name != "unsolved"]
CAPACITY_TABLES = {
    "placements": ("placement", *PlacementRow.model_fields),
    "capacity": (*_KEY, *_SIZE, *Violation.model_fields, _HOLDS_AGAIN),
    "levels": (*_KEY, *_FIGURES, "holds", "limit", "element"),
    "apart": (*_KEY, "why", "pv_kw", *Violation.model_fields, "value", "allowed"),
}


class CapacityDistribution(JsonRecord):
    """A strategy's capacities over all placements. `limits` counts those that each kind binds."""

    min_kw: float
    p10_kw: float
    median_kw: float
    p90_kw: float
    max_kw: float
    median_share_of_peak_load: float
    limits: dict[str, int]
    non_monotonic: int
    past_a_limit_already: bool
    past_a_limit_without_sun: int = 0  # placements, at some size up to their capacity
    median_on_model_kw: float | None = None  # with [uncertainty], what an exact model would host

    @classmethod
    def of(cls, placements: list[GrownPlacement], peak_kw: float) -> Self:
        rows = [placement.capacity for placement in placements]
        sizes_kw = np.quantile([row.capacity_kw for row in rows], [0, 0.1, 0.5, 0.9, 1])
        on_model = [one.on_model_kw for one in placements if one.on_model_kw is not None]
        return cls(
            **{"median_on_model_kw": float(np.median(on_model))} if on_model else {},
            min_kw=sizes_kw[0],
            p10_kw=sizes_kw[1],
            median_kw=sizes_kw[2],
            p90_kw=sizes_kw[3],
            max_kw=sizes_kw[4],
            median_share_of_peak_load=sizes_kw[2] / peak_kw,
            limits=dict(Counter(str(row.limit) for row in rows).most_common()),
            non_monotonic=sum(row.holds_again_kw is not None for row in rows),
            past_a_limit_already=any(placement.past_a_limit for placement in placements),
            past_a_limit_without_sun=sum(
                any(row.why == NO_SUN for row in placement.apart) for placement in placements
            ),
        )

    def sentence(self, strategy: str, placements: int) -> str:
        words = {"none": "no control", "tuned": "tuned curves"}.get(strategy.lower(), strategy)
        text = f"With {words}, the feeder hosts no more PV"
        if self.max_kw >= 0.05:
            least, median, most = (
                f"{kw:,.{0 if self.max_kw >= 20 else 1}f}"
                for kw in (self.min_kw, self.median_kw, self.max_kw)
            )
            text = (
                f"With {words}, the feeder hosts {median} kW of added PV, "
                f"{self.median_share_of_peak_load:.0%} of its peak load"
            )
            if placements > 1:
                text += f", at the median of {placements} placements ({least} to {most} kW)"
        if self.past_a_limit_already:
            text += ", although it is already past a limit without it"
        if (exact_kw := self.median_on_model_kw) is not None:
            text += (
                f". That allows for [uncertainty]: on the model alone it is "
                f"{exact_kw:,.{0 if exact_kw >= 20 else 1}f} kW"
            )
        counts = [f"{kind} in {n}" for kind, n in self.limits.items() if kind != "none"]
        if counts:
            text += f". The limit is {', '.join(counts if len(self.limits) > 1 else self.limits)}"
        if unbound := self.limits.get("none"):
            text += (
                f". In {unbound}, nothing binds up to capacity.max_penetration, so it can host more"
            )
        if self.non_monotonic:
            text += f". In {self.non_monotonic}, the limits hold again with more PV"
        if dark := self.past_a_limit_without_sun:
            text += f". In {dark}, a limit is also passed in hours without sun: see apart.csv"
        return f"{text}."


class CapacitySummary(Summary):
    """A finished study of hosting capacity."""

    peak_load_kw: float
    existing_pv_kw: float
    placements: int
    sites: int
    lumped_buses: list[str] = Field(default_factory=list)  # which get no PV
    step_s: float
    epsilon: float
    v_min_pu: float
    v_max_pu: float
    strategies: dict[str, CapacityDistribution]

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> list[str]:
        return [found.sentence(name, self.placements) for name, found in self.strategies.items()]
