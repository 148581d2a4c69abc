"""A PV array, which has no state: it gives anything up to its available power."""

from ..config import InverterConfig
from ..signals import Measurement
from .base import DerState, EnergySource


class Pv(EnergySource):
    @staticmethod
    def set_up(der: DerState, config: InverterConfig) -> bool:
        return True

    @staticmethod
    def bounds(der: DerState, measured: Measurement) -> tuple[float, float]:
        return 0.0, measured.available_kw[der.index]
