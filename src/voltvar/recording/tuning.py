"""The summary and the tables of `voltvar tune`. docs/results.md explains each key and column."""

import math
from typing import Literal, NamedTuple

from pydantic import Field, computed_field

from ..optimizer.fixed.rows import DayRow, FailureRow
from ..optimizer.robust.tally import WorldTally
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
    rank: int | None  # 1 is recommended. None for what is run only for contrast
    misses: str
    tap_operations: int
    capacitor_operations: int
    max_loading: float | None
    max_curtailed_share: float


class ChangeRow(NamedTuple):
    """One setting of a device, today and as recommended. None stands for a function that is off."""

    kind: Literal["inverter", "network"]
    name: str
    setting: str
    unit: str
    old: float | str | None
    new: float | str | None


TUNE_TABLES = {
    "changes": ChangeRow._fields,
    "strategies": StrategyRow._fields,
    "days": DayRow._fields,
    "failures": tuple(FailureRow.model_fields),
}


class Verification(JsonRecord):
    """How settings fared on the days that were kept from the design. Without any, figures are None.

    It is not `independent` if the settings were then designed again with those days. Its figures
    are then those of the first design.
    """

    design_days: int
    unseen_days: int
    independent: bool
    holds: bool | None  # whether every limit did, which the two figures below do not tell
    worst_hour_violation_fraction: float | None
    trips: int | None
    mean_violation_fraction: float | None = None  # what `risk_bound` is a bound on
    risk_bound: float | None
    confidence: float
    epsilon: float = Field(default=math.nan, exclude=True)  # stored once, in the summary

    @computed_field  # type: ignore[prop-decorator]
    @property
    def confirmed(self) -> bool:
        """Whether every limit held on days that were never seen, and they bound the risk."""
        bounded = self.risk_bound is not None and self.risk_bound <= self.epsilon
        return bounded and self.independent and bool(self.holds)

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


class Effects(JsonRecord):
    """What settings do over the period besides holding the voltage.

    The loading is that of the ratings that the model states, unless it has only a `default_rating`.
    """

    tap_operations: int
    capacitor_operations: int
    loss_kwh: float
    max_loading: float | None
    max_loading_element: str | None
    default_rating: bool
    max_curtailed_share: float
    max_curtailed_kwh: float
    max_curtailed_der: str | None


class SideEffects(JsonRecord):
    recommended: Effects
    today: Effects


class Robustness(JsonRecord):
    """How the advice fared in worlds that the design did not see, on some `days`.

    `nominal` is of the settings that were tuned for the model alone, whose cost is that on the
    model over the whole period. Their trial stops once too many worlds have failed.
    """

    confidence: float
    met: bool
    design_worlds: int
    days: int
    days_unseen: bool
    recommended: WorldTally
    nominal: WorldTally | None = None
    nominal_cost_kvarh: float | None = None


class TuneSummary(Summary):
    """A finished tuning. Its figures are those of settings.csv, over the whole period."""

    recommended: str = "tuned"
    in_force: str | None = None  # the strategy that has today's settings
    changed_ders: int | None = None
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
    side_effects: SideEffects | None = None
    robustness: Robustness | None = None
    held_constant: list[str] = Field(default_factory=list)
    verdict: list[str] = Field(default_factory=list)
    verdict_by_topic: dict[str, list[str]] = Field(default_factory=dict)

    def model_post_init(self, context: object) -> None:
        self.verification.epsilon = self.epsilon

    @property
    def tone(self) -> Literal["good", "mixed", "bad"]:
        """The colour of the verdict. It is good if there is evidence to rely on the settings."""
        reliable = self.verification.confirmed and not any(day.trips for day in self.proof)
        return "bad" if not self.feasible else "good" if reliable else "mixed"
