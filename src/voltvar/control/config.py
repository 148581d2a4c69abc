"""What an inverter is told once, at the start, and the states that it reports."""

from dataclasses import dataclass
from typing import Any

TRIPPED = 0  # disconnected by the overvoltage protection
RUNNING = 1
FALLBACK = 2  # has no valid gains, so follows the static curve
HOLDING = 3  # has no fresh voltage, so keeps its output
DEAD = 4  # its bus is de-energised
STATES = (TRIPPED, RUNNING, FALLBACK, HOLDING, DEAD)

DEAD_PU = 0.3
PLAUSIBLE_PU = 5.0  # a reading past this is in the wrong unit
FALLBACK_RESPONSE_S = 5.0
BUILT_IN_LAWS = ("incremental", "band", "droop", "none")

# The paper's static curve, after IEEE 1547-2018.
DROOP_DEADBAND_PU = 0.01
DROOP_SLOPE_WIDTH_PU = 0.04
DROOP_Q_SHARE = 0.44


@dataclass(frozen=True)
class InverterConfig:
    """Settings common to all inverters. Times are in seconds, and `start_s` is study time."""

    start_s: float
    step_s: float
    steps: int
    law: str
    options: dict[str, Any]
    q_limit: float
    ramp_per_s: float | None
    response_s: float
    gains_grace_s: float
    protection: bool
    instant_pu: float
    sustained_pu: float
    sustained_s: float
    reconnect_s: float
    start_delay_s: float

    def count(self, span_s: float) -> int:
        return round(span_s / self.step_s)

    def lag_share(self, response_s: float) -> float:
        """Share of the remaining way covered per step, to go 90 % in the response time."""
        return 1 - 0.1 ** (self.step_s / response_s) if response_s else 1.0
