"""The paper's static curve, after IEEE 1547-2018, which gives active power priority.

It also stands in for any law that needs gains and has none.
"""

from dataclasses import dataclass

from ..curves import Curve
from ..gains import Gains
from ..limits import spare
from ..phase import WATT_PRIORITY, Phase
from .base import BuiltInLaw

DEADBAND_PU = 0.01  # on each side of 1 pu
SLOPE_WIDTH_PU = 0.04  # from the deadband's edge to full output
Q_SHARE = 0.44  # full output, of the kVA
FALLBACK_RESPONSE_S = 5.0


@dataclass(slots=True)
class DroopPhase(Phase):
    droop_share: float = 1.0  # of the way to its target that it covers in a step


def target_kvar(phase: DroopPhase, v_pu: float, p_kw: float) -> float:
    if v_pu > 1 + DEADBAND_PU:
        share = max((1 + DEADBAND_PU - v_pu) / SLOPE_WIDTH_PU, -1.0)
        return max(share * (Q_SHARE * phase.kva), -spare(phase.kva, p_kw), phase.q_min_kvar)
    if v_pu < 1 - DEADBAND_PU:
        share = min((1 - DEADBAND_PU - v_pu) / SLOPE_WIDTH_PU, 1.0)
        return min(share * (Q_SHARE * phase.kva), spare(phase.kva, p_kw), phase.q_max_kvar)
    return 0.0


def update(phase: DroopPhase, v_pu: float, available_kw: float) -> tuple[float, float]:
    q_kvar = target_kvar(phase, v_pu, available_kw)
    if phase.droop_share < 1.0:
        q_kvar = phase.q_kvar + phase.droop_share * (q_kvar - phase.q_kvar)
    return available_kw, q_kvar


def lag_share(response_s: float, step_s: float) -> float:
    """The share of the remaining way covered in a step, to go 90 % in the response time."""
    return 1 - 0.1 ** (step_s / response_s) if response_s else 1.0


class Droop(BuiltInLaw):
    name, record, priority = "droop", DroopPhase, WATT_PRIORITY
    update, target_kvar = staticmethod(update), staticmethod(target_kvar)

    def set_up(self, phase: DroopPhase) -> None:
        phase.droop_share = lag_share(self.der.response_s, self.der.step_s)

    def curve(self, gains: Gains | None) -> Curve:
        edge, end = DEADBAND_PU, DEADBAND_PU + SLOPE_WIDTH_PU
        v_pu = (1 - end, 1 - edge, 1 + edge, 1 + end)
        return Curve(v_pu, (Q_SHARE, 0.0, 0.0, -Q_SHARE), self.der.response_s, priority="watt")

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        share = lag_share(max(self.der.response_s, least_response_s), self.der.step_s)
        return 1 - share, share, 0.0
