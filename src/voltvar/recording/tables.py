"""The CSV tables of a result. docs/results.md explains them.

One that is made a row at a time has a type for its rows. The others are written by column.
"""

from dataclasses import fields
from typing import NamedTuple

from ..optimizer.hourly.broadcast import FeedbackReport, ScaIterate
from ..optimizer.robust.tally import WORLD_TABLES
from .calibration import CALIBRATION_TABLES
from .capacity import CAPACITY_TABLES
from .tuning import TUNE_TABLES


class EventRow(NamedTuple):
    time_s: float
    event: str
    name: str
    detail: str


class IntervalRow(NamedTuple):
    start_s: float
    end_s: float
    violation_fraction: float
    worst_node_violation_fraction: float = 0.0
    worst_node: str | None = None
    worst_side: str | None = None


class DrawRow(NamedTuple):
    quantity: str
    element: str
    value: float | str


class ForecastRow(NamedTuple):
    issued_s: float
    start_s: float
    end_s: float
    quantity: str
    mean_kw: float
    p05_kw: float
    p95_kw: float
    coverage: float
    crps_kw: float


TABLES: dict[str, tuple[str, ...]] = {
    # A choice of the fields of Gains and DesignReport, in the order that the format has fixed.
    "gains": (
        "time_s",
        "eta",
        "alpha",
        "status",
        "solve_s",
        "predicted_risk",
        "end_s",
        "s",
        "low_pu",
        "high_pu",
        "base_kva",
        "x_norm",
        "epsilon",
        "epsilon_met",
        "verified_risk",
        "verified_bound",
        "corrections",
        "source_pu",
        "sample_s",
        "unsolved_samples",
        "unsettled_samples",
        "calm",
        "delay_s",
    ),
    "sca": ("time_s", *(field.name for field in fields(ScaIterate))),
    "feedback": ("time_s", "end_s", *(field.name for field in fields(FeedbackReport))),
    "events": EventRow._fields,
    "intervals": IntervalRow._fields,
    "forecasts": ForecastRow._fields,
    "ders": (
        "name",
        "bus",
        "kva",
        "reactive_kvarh",
        "q_squared_kvar2h",
        "available_kwh",
        "curtailed_kwh",
        "trips",
    ),
    "yardstick": (
        "time_s",
        "reactive_kvar",
        "q_squared_kvar2",
        "curtailed_kw",
        "v_min_pu",
        "v_max_pu",
    ),
    "nodes": (
        "name",
        "bus",
        "v_min_pu",
        "v_min_time_s",
        "v_max_pu",
        "v_max_time_s",
        "under_fraction",
        "over_fraction",
    ),
    "branches": (
        "name",
        "rating_a",
        "default_rating",
        "max_loading",
        "time_s",
        "overload_fraction",
    ),
    "unbalance": ("bus", "max_unbalance", "time_s"),
    "draw": DrawRow._fields,
    "uncontrolled": ("time_s", "v_min_pu", "v_max_pu"),
    **TUNE_TABLES,
    **CAPACITY_TABLES,
    **CALIBRATION_TABLES,
    **WORLD_TABLES,
    "boundary": ("time_s", "v_pu", "angle_deg", "p_kw", "q_kvar"),
}
