"""The linear model of a design that must hold in a share of the worlds.

The chance constraint is a quantile of the worlds' worst excesses. It is smoothed, so that many
worlds near it steer each step and the design does not fit the few that happen to be at it:
A. Pena-Ordieres, J. Luedtke and A. Waechter, "Solving chance-constrained problems via a smooth
sample-based nonlinear approximation", SIAM J. Optim. 30, 2020.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..fixed.blocks import Variables
from ..fixed.model import LinearModel, State

# The widths of the logistic kernel, in standard deviations of the worlds' excesses: a narrow one
# says where the quantile is, and a wide one which way it moves.
_NARROW, _WIDE = 0.08, 0.3
_LEAST_SPREAD_PU, _NEAR_WORST_PU = 1e-4, 2e-4
_FAR_PU = 0.02  # an excess beyond this is no more of a failure, and would widen the kernel


def smooth_quantile(excess_pu: np.ndarray, share: float, width: float) -> tuple[float, np.ndarray]:
    """The value that a `share` of the excesses is below, and its derivative by each of them."""
    typical = np.clip(excess_pu, *(np.median(excess_pu) + np.array([-_FAR_PU, _FAR_PU])))
    width_pu = width * max(float(typical.std()), _LEAST_SPREAD_PU)
    ends = excess_pu.min() - 20 * width_pu, excess_pu.max() + 20 * width_pu
    found = brentq(lambda at: expit((at - excess_pu) / width_pu).mean() - share, *ends, xtol=1e-9)
    below = expit((found - excess_pu) / width_pu)
    slopes = below * (1 - below) + 1e-300
    return float(found), slopes / slopes.sum()


@dataclass(frozen=True)
class ChanceState(State):
    """The state on the model itself, with those in the worlds, and the quantile's excess."""

    spending: State
    deciding: State
    quantile_pu: float

    @property
    def failure_pu(self) -> float:
        return super().failure_pu + max(self.quantile_pu, 0)


@dataclass(frozen=True, kw_only=True)
class ChanceModel(LinearModel):
    """The limits hold on the model itself and in a `share` of the worlds, at the least mean cost.

    Attributes
    ----------
    spending
        Instants of many worlds, which together stand for the period. It has no constraints.
    deciding
        Each world's deciding instants, with their constraints, and no cost.
    world_of
        The world of each of those constraints.
    floor_pu
        The least excess of each world, whatever the settings.
    """

    spending: LinearModel
    deciding: LinearModel
    world_of: np.ndarray
    floor_pu: np.ndarray
    share: float

    def _worst_pu(self, deciding: State) -> np.ndarray:
        worst_pu = self.floor_pu.copy()
        np.maximum.at(worst_pu, self.world_of, deciding.excess)
        return worst_pu

    def settle(
        self, variables: Variables, near: State | None = None, slack_pu: float = 0.0
    ) -> ChanceState:
        own = super().settle(variables, near, slack_pu)
        before = (near.spending, near.deciding) if isinstance(near, ChanceState) else (None, None)
        spending = self.spending.settle(variables, before[0], slack_pu)
        deciding = self.deciding.settle(variables, before[1], slack_pu)
        return ChanceState(
            **vars(replace(own, cost_kvarh=spending.cost_kvarh)),
            spending=spending,
            deciding=deciding,
            quantile_pu=smooth_quantile(self._worst_pu(deciding), self.share, _NARROW)[0],
        )

    def gradients(
        self, state: State, chosen: np.ndarray, penalties: np.ndarray, delta_pu: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert isinstance(state, ChanceState)
        objective, rows, excess = super().gradients(state, chosen, penalties, delta_pu)
        none = np.zeros(0, np.intp)
        objective += self.spending.gradients(state.spending, none, none, delta_pu)[0]
        worst_pu = self._worst_pu(state.deciding)
        # Within a world, the constraints that are about as bad as its worst share its weight.
        near = np.exp((state.deciding.excess - worst_pu[self.world_of]) / _NEAR_WORST_PU)
        near /= np.maximum(np.bincount(self.world_of, near), 1)[self.world_of]
        weights = smooth_quantile(worst_pu, self.share, _WIDE)[1][self.world_of] * near
        weights[weights < 1e-6] = 0
        row = self.deciding.gradients(state.deciding, none, weights, delta_pu)[0]
        return objective, np.vstack([rows, row]), np.append(excess, state.quantile_pu)
