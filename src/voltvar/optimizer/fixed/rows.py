"""What the design reports, as rows of a result's tables. docs/results.md explains the columns."""

from typing import NamedTuple

from pydantic import BaseModel, computed_field

# Why a limit that is passed does not bind a capacity.
BASELINE, NO_ADDED_PV, NO_SUN = "without added PV or control", "without added PV", "without sun"


class Violation(BaseModel, defer_build=True):
    """The kind of limit that is passed, if any. A limit on the network has a place and a time."""

    limit: str | None = None
    element: str | None = None
    month: int | None = None
    hour: int | None = None


class FailureRow(Violation):
    time_s: float | None = None
    value: float | None = None
    allowed: float | None = None
    share: float | None = None
    cause: str


class DayRow(NamedTuple):
    day: int
    date: str | None
    role: str
    v_min_pu: float
    v_max_pu: float
    violation_fraction: float
    trips: int
    reactive_kvarh: float
    curtailed_kwh: float


class LevelRow(Violation):
    """One size of the added PV, with its worst violation."""

    pv_kw: float
    share_of_peak_load: float
    v_max_pu: float | None
    v_min_pu: float | None
    worst_hour_violation_fraction: float
    loading: float | None
    unbalance: float | None
    curtailed_share: float
    unsolved: bool

    @computed_field  # type: ignore[prop-decorator]
    @property
    def holds(self) -> bool:
        return self.limit is None


class CapacityRow(Violation):
    """A placement's capacity, with the violation just above it."""

    capacity_kw: float
    share_of_peak_load: float
    holds_again_kw: float | None


class ApartRow(Violation):
    """A limit that is passed at a place, in its worst hour, and does not bind the capacity."""

    why: str
    pv_kw: float = 0.0
    value: float | None = None
    allowed: float | None = None


class PlacementRow(BaseModel, defer_build=True):
    der: str
    bus: str
    phases: str
    share: float


class GrownPlacement(BaseModel, defer_build=True):
    """All that is found for one placement under one strategy."""

    capacity: CapacityRow
    levels: list[LevelRow]
    ders: list[PlacementRow]
    apart: list[ApartRow] = []
    past_a_limit: bool  # whether any is passed without added PV, under this strategy
    oscillates: bool
    on_model_kw: float | None = None  # the capacity if the model were exact, with [uncertainty]
