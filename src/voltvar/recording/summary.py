"""What summary.json holds, for each kind of result. docs/results.md explains each key.

A key is written only if it was given or assigned, so a default stands for a key that a file may
lack. Keys that a model does not know are kept.
"""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, computed_field

from ..errors import InputError
from ..notes import Notes

FORMAT = 1


class JsonRecord(BaseModel):
    """An object in one of a result's JSON files."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    @classmethod
    def from_json(cls, stored: Any, path: Path) -> Self:
        """Check what was read from the file at `path`. Raises InputError if it does not fit."""
        try:
            return cls.model_validate(stored)
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(f"{path}: {key} is missing or damaged. Run again.") from None

    def as_json(self) -> dict[str, Any]:
        """The keys that were given or assigned, and the computed ones."""
        return self.model_dump(exclude_unset=True)


class Summary(JsonRecord):
    """What every result says of itself. A folder that was only claimed has just its status."""

    format: int = FORMAT
    status: Literal["running", "complete", "failed"] = "running"
    cause: str | None = None
    name: str = ""
    engine: str = ""
    inverters: int = 0
    pv_profile: str = ""
    load_profile: str = ""
    date: str | None = None
    forecast: str | None = None
    notes: list[str] = []
    warnings: list[str] = []
    fingerprint: str = ""

    @property
    def complete(self) -> bool:
        return self.status == "complete"

    def all_notes(self) -> Notes:
        return Notes.stored(self.notes, self.warnings)

    def set_notes(self, notes: Notes) -> None:
        self.notes, self.warnings = notes.texts(), notes.texts(warnings=True)


class HourAtRisk(JsonRecord):
    """The node, side, hour of day and month with the highest share of time outside a limit.

    `other_side_fraction` is the highest share past the opposite limit, at any node and hour.
    """

    node: str
    side: str
    hour: int
    month: int
    other_side_fraction: float = 0.0


class PeakLoading(JsonRecord):
    """The highest current in some branches, as a share of the branch's rating."""

    max: float
    element: str
    time_s: float


class LoadingFigures(PeakLoading):
    """The peak of all branches. `stated` is that of those whose rating the model states."""

    default_rating: bool
    default_ratings: int
    overload_fraction: float
    stated: PeakLoading | None


class PeakUnbalance(JsonRecord):
    """The highest ratio of negative- to positive-sequence voltage."""

    max: float
    bus: str
    time_s: float


class ReversePower(JsonRecord):
    """What the feeder exported at its source."""

    max_kw: float
    bus: str
    time_s: float | None
    kwh: float
    fraction: float


class ClauseResult(JsonRecord):
    """How the worst node fared under a standard. Its worst mean is `v_pu`, or `unbalance`."""

    fraction: float
    node: str
    time_s: float
    v_pu: float | None = None
    unbalance: float | None = None
    rule: str | None  # the one that failed

    @computed_field  # type: ignore[prop-decorator]
    @property
    def met(self) -> bool:
        return self.rule is None


class ComplianceFigures(JsonRecord):
    """The standards, judged on `windows` means of 10 minutes.

    Under a grid code that is written in volts, `standard` names the one that goes with it.
    """

    windows: int
    ansi_a: ClauseResult
    ansi_b: ClauseResult
    en50160: ClauseResult
    as61000: ClauseResult | None = None
    nz: ClauseResult | None = None
    standard: str | None = None


class VoltageFigures(JsonRecord):
    """Where, when and for how long the judged voltages were outside their limits."""

    steps: int
    violation_fraction: float
    worst_node_violation_fraction: float
    worst_hour_violation_fraction: float | None = None
    worst_hour: HourAtRisk | None = None
    longest_violation_s: float
    v_min_pu: float | None
    v_min_time_s: float | None = None
    v_min_node: str | None = None
    v_max_pu: float | None
    v_max_time_s: float | None = None
    v_max_node: str | None = None

    @property
    def risk(self) -> float:
        """What epsilon bounds. A result without the figure by hour has it by forecast interval."""
        by_hour = self.worst_hour_violation_fraction
        return self.worst_node_violation_fraction if by_hour is None else by_hour


class RunFigures(VoltageFigures):
    """All that is measured on a run's steps."""

    trips: int
    reactive_kvarh: float
    q_squared_kvar2h: float
    available_kwh: float
    curtailed_kwh: float
    loss_kwh: float
    loading: LoadingFigures | None = None
    unbalance: PeakUnbalance | None = None
    reverse_power: ReversePower | None = None
    compliance: ComplianceFigures | None = None

    @property
    def curtailed_share(self) -> float:
        """The share of the available PV energy that was not delivered."""
        return self.curtailed_kwh / self.available_kwh if self.available_kwh else 0.0

    @property
    def stated_loading(self) -> PeakLoading | None:
        """The highest loading of a rating that the model states."""
        return self.loading.stated if self.loading else None

    @property
    def controlled(self) -> bool:
        """Whether the inverters gave any vars, or gave up any power."""
        return self.reactive_kvarh > 0 or self.curtailed_kwh > 0


class RunSummary(Summary, RunFigures):
    """A run: its figures, and what its engine counts as it goes."""

    planned_steps: int
    tolerance_pu: float | None = None
    loop_wall_s: float = 0
    tap_operations: int = 0
    capacitor_operations: int = 0
    infeasible_designs: int = 0
    doubtful_designs: int = 0
    # In a settled study: counts of doubtful steps, each with the time of the first.
    unsettled_steps: int = 0
    unsettled_time_s: float | None = None
    hunting_steps: int = 0
    hunting_time_s: float | None = None
    oscillating_steps: int = 0
    oscillating_time_s: float | None = None
    solver: str | None = None
    audit_mismatch_kva: float | None = None
    solver_gap_pu: float | None = None
    # On the wall clock.
    late_steps: int = 0
    worst_lateness_s: float = 0.0


class DesignSummary(Summary):
    """A gain schedule that was designed without a run."""

    designs: int
    infeasible_designs: int


class YardstickSummary(Summary):
    """The central optimum, summed over its instants."""

    reactive_kvarh: float
    q_squared_kvar2h: float
    curtailed_kwh: float
    instants: int
    violation_fraction: float
