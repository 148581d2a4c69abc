"""The CSV tables of a result, each with the type of its rows. docs/results.md explains them."""

from dataclasses import fields
from typing import NamedTuple

from ..optimizer.hourly.broadcast import ScaIterate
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


class DerRow(NamedTuple):
    name: str
    bus: str
    kva: float
    reactive_kvarh: float
    q_squared_kvar2h: float
    available_kwh: float
    curtailed_kwh: float
    trips: int


class YardstickRow(NamedTuple):
    time_s: float
    reactive_kvar: float
    q_squared_kvar2: float
    curtailed_kw: float
    v_min_pu: float
    v_max_pu: float


class NodeRow(NamedTuple):
    name: str
    bus: str
    v_min_pu: float
    v_min_time_s: float
    v_max_pu: float
    v_max_time_s: float
    under_fraction: float
    over_fraction: float


class BranchRow(NamedTuple):
    name: str
    rating_a: float
    default_rating: bool
    max_loading: float
    time_s: float
    overload_fraction: float


class UnbalanceRow(NamedTuple):
    bus: str
    max_unbalance: float
    time_s: float


class UncontrolledRow(NamedTuple):
    time_s: float
    v_min_pu: float
    v_max_pu: float


class BoundaryRow(NamedTuple):
    time_s: float
    v_pu: float | None
    angle_deg: float | None
    p_kw: float
    q_kvar: float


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
    "events": EventRow._fields,
    "intervals": IntervalRow._fields,
    "forecasts": ForecastRow._fields,
    "ders": DerRow._fields,
    "yardstick": YardstickRow._fields,
    "nodes": NodeRow._fields,
    "branches": BranchRow._fields,
    "unbalance": UnbalanceRow._fields,
    "uncontrolled": UncontrolledRow._fields,
    **TUNE_TABLES,
    **CAPACITY_TABLES,
    "boundary": BoundaryRow._fields,
}
