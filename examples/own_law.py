"""A control law of your own: voltvar run study.toml --set control.law=own_law.py:Proportional"""

from collections.abc import Sequence
from typing import Any


class Proportional:
    """Moves q, with a first-order lag, to where the paper's law would settle at this voltage."""

    def __init__(self, kva: float, step_s: float, lag_s: float = 2.0) -> None:
        """Made once per DER, with its rating per phase and the keys of [control.options]."""
        self.share = step_s / lag_s

    def __call__(self, v_pu: Sequence[float], q_kvar: Sequence[float], gains: Any) -> list[float]:
        """The next q of each phase. Limits, curtailment and protection are applied after it."""
        kvar_per_pu = gains.base_kva * gains.eta / ((1 - gains.eta) * gains.alpha)
        return [
            q + self.share * (kvar_per_pu * (1 - v) - q) for v, q in zip(v_pu, q_kvar, strict=True)
        ]
