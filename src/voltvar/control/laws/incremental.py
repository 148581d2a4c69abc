"""The paper's incremental law, and the band law, which differs only in how it is designed.

    q <- q + eta (clip(v, low, high) - v) - (1 - eta) alpha q

with q in per unit of the gains' base. In the paper's law, low and high are both 1.
"""

import math
from dataclasses import dataclass

from ..curves import Curve
from ..gains import Gains
from ..phase import Phase
from .base import BuiltInLaw

_LEAST_LEAK = 1e-12  # with none, the law integrates, and settles only at a limit or in its band
_FARTHEST_PU = 0.45  # an equivalent curve ends at most this far from the band


@dataclass(slots=True)
class IncrementalPhase(Phase):
    keep: float = 0.0  # 1 - (1 - eta) alpha
    gain_kvar_per_pu: float = 0.0  # eta times the power base
    low_pu: float = 1.0
    high_pu: float = 1.0


def update(phase: IncrementalPhase, v_pu: float, available_kw: float) -> tuple[float, float]:
    q_kvar = phase.keep * phase.q_kvar
    if v_pu > phase.high_pu:
        return available_kw, q_kvar + phase.gain_kvar_per_pu * (phase.high_pu - v_pu)
    if v_pu < phase.low_pu:
        return available_kw, q_kvar + phase.gain_kvar_per_pu * (phase.low_pu - v_pu)
    return available_kw, q_kvar


def target_kvar(phase: IncrementalPhase, v_pu: float, p_kw: float) -> float:
    """The fixed point of `update`."""
    error = min(max(v_pu, phase.low_pu), phase.high_pu) - v_pu
    return phase.gain_kvar_per_pu * error / max(1.0 - phase.keep, _LEAST_LEAK)


def _leak(gains: Gains) -> float:
    """The share of the way to its target that the law covers in a step."""
    return max((1 - gains.eta) * gains.alpha, _LEAST_LEAK)


class Incremental(BuiltInLaw):
    name, record, needs_gains = "incremental", IncrementalPhase, True
    update, target_kvar = staticmethod(update), staticmethod(target_kvar)

    @staticmethod
    def take_gains(phase: IncrementalPhase, gains: Gains) -> None:
        phase.keep = 1 - (1 - gains.eta) * gains.alpha
        phase.gain_kvar_per_pu = gains.eta * gains.base_kva
        phase.low_pu, phase.high_pu = gains.low_pu, gains.high_pu

    def curve(self, gains: Gains | None) -> Curve | None:
        """The law is a first-order lag toward a line on each side of its band."""
        if gains is None:
            return None
        der, leak = self.der, _leak(gains)
        share_per_pu = gains.eta * gains.base_kva * der.phases / (leak * der.kva)
        response_s = der.step_s * math.log(0.1) / math.log1p(-leak) if leak < 1 else 0.0
        up, down = (min(q / der.kva, share_per_pu * _FARTHEST_PU) for q in der.limits()[1:])
        below, above = (share / share_per_pu if share else _FARTHEST_PU for share in (up, down))
        v_pu = (gains.low_pu - below, gains.low_pu, gains.high_pu, gains.high_pu + above)
        return Curve(v_pu, (up, 0.0, 0.0, -down), response_s)

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        leak = _leak(gains) if gains else 1.0
        return 1 - leak, leak, 0.0


class Band(Incremental):
    name, verified = "band", True
