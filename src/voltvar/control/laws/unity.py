"""No control: all of the available power, at unity power factor."""

from ..curves import Curve
from ..gains import Gains
from ..phase import Phase
from .base import BuiltInLaw


class Unity(BuiltInLaw):
    name = "none"

    @staticmethod
    def update(phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
        return available_kw, 0.0

    @staticmethod
    def target_kvar(phase: Phase, v_pu: float, p_kw: float) -> float:
        return 0.0

    def curve(self, gains: Gains | None) -> Curve:
        return Curve()
