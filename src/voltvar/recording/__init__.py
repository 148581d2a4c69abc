"""Measuring a run and writing its result folder. docs/results.md gives the format."""

from .capacity import CAPACITY_TABLES, CapacityDistribution, CapacitySummary
from .network import BranchRecord, BusRecord, DerRecord, NetworkRecord
from .summary import FORMAT, ClauseResult, DesignSummary, RunSummary, Summary, YardstickSummary
from .tuning import StabilityFigures, SteppedDay, StrategyRow, TuneSummary, Verification

__all__ = [
    "CAPACITY_TABLES",
    "FORMAT",
    "BranchRecord",
    "BusRecord",
    "CapacityDistribution",
    "CapacitySummary",
    "ClauseResult",
    "DerRecord",
    "DesignSummary",
    "NetworkRecord",
    "RunSummary",
    "StabilityFigures",
    "SteppedDay",
    "StrategyRow",
    "Summary",
    "TuneSummary",
    "Verification",
    "YardstickSummary",
]
