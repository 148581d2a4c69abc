"""Whether the real loop, with its step, lags and delay, would reach the equilibria of a block.

The full test takes milliseconds, and a year has tens of thousands of instants. So a bound clears
the instants that are far from oscillating, the rest are ranked by their loop's largest gain in one
step, and the full test finds where in that order oscillation starts.
"""

from bisect import bisect_left

import numpy as np

from ...control.fleet import Fleet
from ...control.laws import var_lag
from ...control.phase import lag_terms
from ...feeder import too_large
from ...feeder.compiled.cases import Cases
from ...scenario import Scenario
from ..ac import SettledBlock, Settler
from .nyquist import FeedbackLoop, LoopStability, der_sensitivities, settled_slopes

_SAFE_GAIN = 0.6  # in one step, times the steps that an answer takes to act: 1 is the limit
_POWER_STEPS = 8


class OscillationScreen:
    """Judges the blocks of one run.

    Attributes
    ----------
    unjudged_steps
        The instants that the bound did not clear, where the test is too large.
    """

    def __init__(self, scenario: Scenario, settler: Settler) -> None:
        self._feeder, self._settler = settler.flow.feeder, settler
        self._delay_steps = round(scenario.control.delay / scenario.time.control_step)
        self._linearised_for = -1
        self._made_for: tuple[object, object] | None = None
        self._loop: FeedbackLoop | None = None
        self._worst: LoopStability | None = None
        self.unjudged_steps = 0

    def oscillates(self, fleet: Fleet, block: SettledBlock) -> np.ndarray:
        """For each row of a block, whether the loop is unstable there."""
        feeder, found = self._feeder, np.zeros(len(block.volts), bool)
        dp, dq = self._steps_per_pu(fleet, block)
        per_kw, per_kvar = self._settler.sensitivity(fleet).reshape(2, -1, 1)
        bound = (np.abs(dp) * per_kw + np.abs(dq) * per_kvar).max(0)
        doubtful = np.flatnonzero(bound * (self._delay_steps + 1) > _SAFE_GAIN)
        if too_large(feeder):
            self.unjudged_steps += len(doubtful)
        elif doubtful.size:
            gains = self._largest_gains(dp[:, doubtful], dq[:, doubtful])
            order = np.argsort(gains)
            ranked = doubtful[order][gains[order] * (self._delay_steps + 1) > _SAFE_GAIN]

            def unstable(row: int) -> bool:
                return self._is_unstable(fleet, block.v_der_pu[row], block.available_kw[row])

            if ranked.size and unstable(ranked[-1]):
                found[ranked[bisect_left(ranked[:-1], True, key=unstable) :]] = True
        return found

    def cure(self) -> str:
        """What would make the worst instant so far stable."""
        otherwise = "Use a gentler slope, or a shorter time.loop_step or control.delay."
        return (self._worst and self._worst.cure) or otherwise

    def _steps_per_pu(self, fleet: Fleet, block: SettledBlock) -> tuple[np.ndarray, np.ndarray]:
        """The kW and kvar that each phase moves in one step per pu of voltage, (phases, rows)."""
        if self._made_for != (made_for := (fleet.gains, self._feeder.topology.version)):
            self._made_for, self._loop = made_for, None
            shares = []
            for config in fleet.configs:
                lags = [var_lag(config, fleet.gains, 0.0)]
                if volt_watt := config.curve.volt_watt:
                    lags.append(lag_terms(volt_watt.response_s, config.step_s))
                shares.append(max(1 - lag[0] for lag in lags))
            self._shares = np.repeat(shares, fleet.ders["count"]) * self._feeder.topology.der_live
        *_, dp, dq = settled_slopes(fleet, block.v_der_pu.T, block.available_kw.T)
        return dp * self._shares[:, None], dq * self._shares[:, None]

    def _linearise(self) -> None:
        feeder, flow = self._feeder, self._settler.flow
        if self._linearised_for != feeder.topology.version:
            self._linearised_for = feeder.topology.version
            flow.by_opendss(Cases(np.ones((1, 1)), *np.zeros((2, 1, len(feeder.ders.points)))))
            self._x, self._r = der_sensitivities(feeder)

    def _largest_gains(self, dp: np.ndarray, dq: np.ndarray) -> np.ndarray:
        self._linearise()
        mode = np.random.default_rng(0).uniform(0.5, 1.5, (len(dq), 1))
        for _ in range(_POWER_STEPS):
            mode = self._x @ (dq * mode) + (self._r @ (dp * mode) if dp.any() else 0.0)
            size = np.linalg.norm(mode, axis=0)
            mode /= np.maximum(size, 1e-300)
        return size

    def _is_unstable(self, fleet: Fleet, v_pu: np.ndarray, available_kw: np.ndarray) -> bool:
        self._loop = self._loop or FeedbackLoop(
            fleet.configs, self._x, self._delay_steps, r_pu_per_kw=self._r, gains=fleet.gains
        )
        verdict = self._loop.stability(v_pu, available_kw)
        if not verdict.stable and (self._worst is None or verdict.gain > self._worst.gain):
            self._worst = verdict
        return not verdict.stable
