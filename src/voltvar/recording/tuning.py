"""The summary and the tables of `voltvar tune`. docs/results.md explains each key and column."""

import math
from typing import Literal, NamedTuple

from pydantic import Field, computed_field

from ..optimizer.fixed.rows import DayRow, FailureRow
from .summary import JsonRecord, Summary


class StrategyRow(NamedTuple):
    strategy: str
    label: str
    folder: str
    meets_limits: bool
    worst_hour_violation_fraction: float
    violation_fraction: float
    trips: int
    v_min_pu: float | None
    v_max_pu: float | None
    reactive_kvarh: float
    curtailed_kwh: float
    loss_kwh: float
    cost_kvarh: float


TUNE_TABLES = {
    "strategies": StrategyRow._fields,
    "days": DayRow._fields,
    "failures": tuple(FailureRow.model_fields),
}


class Verification(JsonRecord):
    """How a design fared on the days that were kept from it. Without any, its figures are None.

    It is not `independent` if the settings were then designed again with those days.
    """

    design_days: int
    unseen_days: int
    independent: bool
    holds: bool | None  # whether every limit did, which the two figures below do not tell
    worst_hour_violation_fraction: float | None
    trips: int | None
    risk_bound: float | None
    confidence: float
    epsilon: float = Field(default=math.nan, exclude=True)  # stored once, in the summary

    @computed_field  # type: ignore[prop-decorator]
    @property
    def confirmed(self) -> bool:
        return self.risk_bound is not None and self.risk_bound <= self.epsilon

    @computed_field  # type: ignore[prop-decorator]
    @property
    def days_needed(self) -> int:
        """How many days without a violation confirm the risk."""
        return math.ceil(math.log(1 - self.confidence) / math.log(1 - self.epsilon))


class StabilityFigures(JsonRecord):
    stable: bool
    response_time_s: float
    loop_step_s: float
    delay_s: float


class SteppedDay(JsonRecord):
    """One of the worst days, run in the time domain."""

    day: int
    folder: str
    trips: int
    violation_fraction: float
    v_max_pu: float | None
    step_s: float


class TuneSummary(Summary):
    """A finished tuning. Its figures are those of the tuned settings over the whole period."""

    code: str
    groups: str
    tuned_ders: int
    fixed_ders: int
    epsilon: float
    step_s: float
    worst_hour_violation_fraction: float
    trips: int
    reactive_kvarh: float
    curtailed_kwh: float
    available_kwh: float
    feasible: bool
    margin_pu: float
    days: int
    volt_watt: bool
    cost_kvarh: float
    stability: StabilityFigures
    verification: Verification
    proof: list[SteppedDay]
    verdict: list[str] = Field(default_factory=list)

    def model_post_init(self, context: object) -> None:
        self.verification.epsilon = self.epsilon

    @property
    def tone(self) -> Literal["good", "mixed", "bad"]:
        """The colour of the verdict. It is good if there is evidence to rely on the settings."""
        reliable = self.verification.confirmed and not any(day.trips for day in self.proof)
        return "bad" if not self.feasible else "good" if reliable else "mixed"
