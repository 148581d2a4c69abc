"""How far inside its limits a design must stay, for what it does not know of the feeder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....closed_loop import Setting
from ..draws import Part
from ..problem import Predicted, Problem, cvar, predict
from .corrected import CorrectedSampler
from .errors import Belief
from .hindcast import operating_point

SIGNS = np.array([-1.0, 1.0])  # of the two sides: under, and over

_FEWEST_DRAWS, _DRAWS_BEYOND = 96, 8  # in all, and past the quantile
_STEP_PU, _MOST_LEARNED_PU = 2e-4, 0.02
_NEAR_PU = 0.005
_AIMED_SHARE = 0.5  # of epsilon, since a mean hides brief violations


class Margins(NamedTuple):
    """For the lower and the upper limit, in pu."""

    needed: np.ndarray  # 0 on a side that is too far from its limit for any margin to matter
    room: np.ndarray  # what the setting leaves on the corrected model


class LearnedMargins:
    """Margins that grow when the meters show voltages past what the corrected model allowed for.

    Each tracks a quantile of that excess, by adaptive conformal inference: I. Gibbs and E. Candès,
    "Adaptive conformal inference under distribution shift", NeurIPS 34, 2021. The excess does not
    depend on the margin in force at the time, so late readings and saturated DERs wind nothing up.

    Attributes
    ----------
    pu
        For the lower and the upper limit.
    """

    def __init__(self, limits_pu: tuple[float, float], epsilon: float) -> None:
        self._limits_pu, self._rate = np.array(limits_pu), _AIMED_SHARE * epsilon
        self.pu = np.zeros(2)

    def observe(self, seen_pu: tuple[float, float], bounds_pu: tuple[float, float]) -> None:
        """Take a period's lowest and highest voltage: by the meters, and by the model's bound."""
        seen, bounds = (SIGNS * (np.array(x) - self._limits_pu) for x in (seen_pu, bounds_pu))
        # Hours far from a limit say nothing of the hours that count, and would outnumber them.
        near = np.maximum(seen, bounds) + self.pu > -_NEAR_PU
        missed = seen > bounds + self.pu
        self.pu = np.clip(self.pu + near * _STEP_PU * (missed - self._rate), 0, _MOST_LEARNED_PU)


@dataclass(frozen=True)
class Doubt:
    """What one period's design does not know.

    Attributes
    ----------
    belief
        Its mean is in the samples already.
    confidence
        The share of the feeders that fit the belief in which the limits are to hold.
    learned_pu
        The margins that experience calls for, from the lower and the upper limit. They add to the
        belief's as independent errors do.
    """

    belief: Belief
    confidence: float
    learned_pu: np.ndarray

    @cached_property
    def _draws(self) -> np.ndarray:
        """Errors about the mean, a column each. They come in opposite pairs, and never change."""
        pairs = math.ceil(max(_FEWEST_DRAWS, _DRAWS_BEYOND / (1 - self.confidence)) / 2)
        units = np.random.default_rng(24).standard_normal((len(self.belief.mean), pairs))
        return np.asarray(self.belief.root @ np.hstack([units, -units]))

    def margins(
        self, problem: Problem, parts: Sequence[Part], setting: Setting, found: Sequence[Predicted]
    ) -> Margins:
        """Take the sample that decides each side to its equilibrium in many possible feeders.

        `found` is what the linear model expects of each part under the setting.
        """
        needed, room, draws = np.zeros(2), np.zeros(2), self._draws
        for side, learned_pu in enumerate(self.learned_pu):
            sample = _DecidingSample(problem, parts, found, side)
            room[side] = sample.room_pu
            if sample.largest_effect_pu(draws) + learned_pu > sample.room_pu:
                shift_pu = np.quantile(sample.shifts_pu(setting, draws), self.confidence)
                needed[side] = math.hypot(max(shift_pu, 0), learned_pu)
        return Margins(needed, room)

    def correction_pu(
        self, problem: Problem, parts: Sequence[Part], setting: Setting, found: Sequence[Predicted]
    ) -> float:
        """About how much higher the highest voltage is on the corrected model than on the plain."""
        sample = _DecidingSample(problem, parts, found, side=1)
        return 0.0 - float(sample.shifts_pu(setting, -self.belief.mean[:, None])[0])


class _DecidingSample:
    """The sample in the middle of the worst epsilon share on one side, which the design bounds."""

    def __init__(
        self, problem: Problem, parts: Sequence[Part], found: Sequence[Predicted], side: int
    ) -> None:
        family, self._sign = ("v_min", "v_max")[side], SIGNS[side]
        epsilon = problem.epsilon["joint" if problem.joint else family]
        peaks = [(self._sign * v_rows).max(0) for _, v_rows in found]
        bounds = np.array([cvar(peak[None], epsilon)[0] for peak in peaks])
        index = int(bounds.argmax())
        self.room_pu = float(self._sign * getattr(problem, family) - bounds[index])
        part, (output, v_rows) = parts[index], found[index]
        member = np.argsort(-peaks[index], kind="stable")[[int(epsilon / 2 * len(peaks[index]))]]
        self._block, self._output = part.block.take(member), output.take(member)
        assert isinstance(part.sampler, CorrectedSampler)
        at = operating_point(part, output, v_rows, member)
        self._effects = part.sampler.effects(part.block.network, at)

    def largest_effect_pu(self, errors: np.ndarray) -> float:
        """A bound on what any column of errors does to a voltage."""
        return float(sum(np.abs(effect @ errors).max(initial=0) for effect in self._effects))

    def shifts_pu(self, setting: Setting, errors: np.ndarray) -> np.ndarray:
        """How much further out the worst voltage lies with each column of errors."""
        errors = np.column_stack([np.zeros(len(errors)), errors])
        copies, (rows, sensed) = np.zeros(errors.shape[1], int), self._effects
        same = self._block.take(copies)
        block = replace(
            same, rho_rows=same.rho_rows + rows @ errors, rho_der=same.rho_der + sensed @ errors
        )
        v_rows = predict(block, setting, start=self._output.take(copies)).v_rows
        peaks = (self._sign * v_rows).max(0)
        return np.asarray(peaks[1:] - peaks[0])
