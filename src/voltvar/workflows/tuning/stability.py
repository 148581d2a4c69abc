"""The slopes and response times with which the loop of curves and feeder is stable."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...closed_loop.stability.contraction import GAIN_MARGIN
from ...closed_loop.stability.nyquist import loop_stability
from ...control.config import InverterConfig
from ...control.curves import Curve
from ...optimizer.fixed.channels import with_curves
from ...optimizer.fixed.space import HIGH_WIDTH, Space
from ...scenario import Scenario
from .sensitivities import Sensitivities

_RESPONSES_S = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 75, 90)


class StableSettings:
    """Stable means in every topology, with all curves on their slopes and the gain margin."""

    def __init__(
        self, scenario: Scenario, configs: Sequence[InverterConfig], topologies: list[Sensitivities]
    ) -> None:
        self._configs, self._topologies = configs, topologies
        self.step_s = scenario.time.control_step
        self.delay_s = scenario.control.delay + scenario.design.extra_delay

    def stable(
        self, groups: np.ndarray, curves: Sequence[Curve], margin: float = GAIN_MARGIN
    ) -> bool:
        configs = with_curves(self._configs, groups, curves)
        delay_steps = math.ceil(self.delay_s / self.step_s - 1e-6)
        return all(
            loop_stability(configs, x, delay_steps, r_pu_per_kw=r, margin=margin).stable
            for x, r in (topology.by_phase() for topology in self._topologies)
        )

    def within_reach(self, space: Space, groups: np.ndarray) -> Space:
        """The space without the slopes that even the slowest legal response cannot steady."""
        trial = space
        while trial.bounds[0][HIGH_WIDTH] <= space.bounds[1][HIGH_WIDTH]:
            steepest = trial.curves(trial.steepest(0.98, 1.02)[None])[0]
            slowest = _responding(trial, steepest, space.ranges.response_s[1])
            if self.stable(np.minimum(groups, 0), [slowest]):
                return trial
            trial = replace(trial, min_width_pu=round(1.3 * trial.bounds[0][HIGH_WIDTH], 3))
        return space  # it is not our slopes that do it

    def timed(
        self, space: Space, groups: np.ndarray, curves: Sequence[Curve], fastest: bool
    ) -> tuple[list[Curve], bool]:
        """The curves at the code's own response time, or the nearest slower one that is stable.

        With `fastest`, at the quickest that is legal and stable. Also says whether one is stable.
        """
        least, most = space.ranges.response_s
        least = min(max(_RESPONSES_S[0] if fastest else space.template.response_s, least), most)
        times_s = sorted({least, most, *(t for t in _RESPONSES_S if least < t < most)})

        def at(index: int) -> list[Curve]:
            return [_responding(space, curve, float(times_s[index])) for curve in curves]

        if self.stable(groups, at(0)):
            return at(0), True
        unstable, steady = 0, len(times_s)
        while steady - unstable > 1:
            middle = (unstable + steady) // 2
            if self.stable(groups, at(middle)):
                steady = middle
            else:
                unstable = middle
        return at(min(steady, len(times_s) - 1)), steady < len(times_s)


def _responding(space: Space, curve: Curve, response_s: float) -> Curve:
    """A Volt/Watt that we choose is slowed along with the vars, as far as the code allows."""
    watt = curve.volt_watt
    if watt is not None and space.watt:
        slowest_s = space.ranges.watt_response_s[1]
        watt = replace(watt, response_s=max(watt.response_s, min(response_s, slowest_s)))
    return replace(curve, response_s=response_s, volt_watt=watt)
