"""What an inverter does: control laws, limits and protection."""

from .config import DEAD, DEAD_PU, RUNNING, STATES, InverterConfig
from .curves import MAX_RESPONSE_S, Curve, VoltWatt
from .gains import Gains, GainSchedule
from .signals import PER_PHASE, Floats, InverterOutput, Measurement

__all__ = [
    "DEAD",
    "DEAD_PU",
    "MAX_RESPONSE_S",
    "PER_PHASE",
    "RUNNING",
    "STATES",
    "Curve",
    "Floats",
    "GainSchedule",
    "Gains",
    "InverterConfig",
    "InverterOutput",
    "Measurement",
    "VoltWatt",
]
