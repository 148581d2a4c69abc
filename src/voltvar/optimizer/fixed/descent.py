"""The least cost on the linear model, by successive linear programs in a shrinking trust region.

The limits enter through an exact L1 penalty (Nocedal and Wright, Numerical Optimization, 2006).
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .blocks import ContinuousBlock, Variables
from .model import LinearModel, State
from .space import V2, V3, WATT_START

_SCAN_PU, _LAST_MOVE_PU = 0.008, 4e-5
_ACTIVATION_PU = 0.002  # how far onto its slope an idle curve is moved
_NEGLIGIBLE_PU, _HIGH_PENALTY_FACTOR = 5e-5, 30
_MOST_ROWS = 120  # constraints in one linear program
_CLUSTER_PU = 5e-4  # how much nearer a constraint must be, to come before one of another cluster
# An excess of 0.001 pu weighs as much as every DER giving 4 % of its rating all the time.
_PENALTY_PER_PU = 40.0


def most_critical(excess: np.ndarray, cluster: np.ndarray, count: int) -> np.ndarray:
    """The constraints nearest to failing, without letting one cluster crowd out the others."""
    order = np.lexsort((-excess, cluster))
    rank = np.arange(len(order)) - np.searchsorted(cluster[order], cluster[order])
    return order[np.argsort(_CLUSTER_PU * rank - excess[order], kind="stable")[:count]]


def _constraint_matrix(block: ContinuousBlock) -> sparse.csr_array:
    """What a step does to the sums that a block limits: a row for each sum, and then each group."""
    each = sparse.eye_array(len(block.values))
    sums = [[[weights.get(c, 0.0) for c in block.free]] for weights, _ in block.constraints()]
    none = sparse.csr_array((0, len(block.values) * len(block.free)))
    return sparse.vstack([none, *(sparse.kron(each, row, format="csr") for row in sums)])


class Descent:
    """Moves all continuous blocks together. `best` is the best state that it has met."""

    def __init__(self, model: LinearModel, high_penalty: bool) -> None:
        self._model, self.high_penalty, prices = model, high_penalty, model.prices
        self.first = self.best = model.settle(model.variables)
        full_kvarh = float(model.channels.kva.sum() * model.base.hours.sum())
        self._penalty = (
            _PENALTY_PER_PU * full_kvarh * max(1, prices.curtailment / 3, prices.losses / 10)
        ) * (_HIGH_PENALTY_FACTOR if high_penalty else 1)
        self._scale_kvarh = max(abs(self.first.cost_kvarh), 1e-5 * full_kvarh)

    def _try(self, variables: Variables, near: State, move_pu: float = 0.0) -> State:
        state = self._model.settle(variables, near, move_pu / 100)
        self.best = min(self.best, state, key=lambda s: s.cost_kvarh + self._penalty * s.failure_pu)
        return state

    def scan(self) -> None:
        """Try a common curve's edges over their ranges, as a curve that never acts has no slope."""
        state, curves = self.best, self.best.variables.curves
        (low, high), (least, most) = curves.space.bounds, curves.space.deadband_pu
        for column in (V3, V2):
            v2, v3 = self.best.variables.curves.values[0, [V2, V3]]
            for edge in np.arange(max(low[column], 0.88), min(high[column], 1.12) + 1e-9, _SCAN_PU):
                upper = min(max(v3, edge + least), edge + most)
                row = curves.space.steepest(*((v2, edge) if column == V3 else (edge, upper)))
                state = self._try(state.variables.replacing(curves.at(row[None])), state, _SCAN_PU)

    def raise_penalty(self) -> bool:
        """Raise it once if an excess is left, which may only have been too dear to remove."""
        if raised := not self.high_penalty and self.best.failure_pu > _NEGLIGIBLE_PU:
            self._penalty, self.high_penalty = self._penalty * _HIGH_PENALTY_FACTOR, True
        return raised

    def activate_idle_curves(self) -> State | None:
        """The best so far, with the idle curves that could lower its worst excess set to act.

        A curve in its deadband has no slope to follow. None if there is no such curve.
        """
        model, state, curves = self._model, self.best, self.best.variables.curves
        if not state.excess.size or state.excess.max() <= 0:
            return None
        worst, groups = state.excess.argmax(), model.channels.summing(curves.groups)
        instant = model.constraints.instant[worst]
        effect = groups @ (model.constraints.to_q[:, worst] * model.channels.kva)
        v_pu = groups @ state.v_pu[:, instant] / groups.sum(1)
        idle = groups @ np.abs(state.q_kvar[:, instant]) == 0
        idle &= np.abs(effect) > 0.1 * np.abs(effect).max()
        if not idle.any():
            return None
        table, (least, most) = curves.values.copy(), curves.space.deadband_pu
        for group in np.flatnonzero(idle).tolist():
            v2, v3 = table[group, [V2, V3]]
            if effect[group] > 0:
                v3 = v_pu[group] - _ACTIVATION_PU
            else:
                v2 = v_pu[group] + _ACTIVATION_PU
                v3 = min(max(v3, v2 + least), v2 + most)
            table[group, :WATT_START] = curves.space.steepest(v2, v3)[:WATT_START]
        active = curves.at(np.minimum(table, curves.space.upper))
        return self._try(state.variables.replacing(active), state)

    def run(self, radius_pu: float, steps: int, start: State | None = None) -> State:
        """Take steps that shrink from `radius_pu` to almost nothing. Returns the best state met."""
        state = start or self.best
        if not state.variables.continuous:
            return self.best
        units = state.variables.flat(lambda block: block.units)
        moves, before = np.full(len(units), radius_pu), np.zeros(len(units))
        sums = sparse.block_diag(list(map(_constraint_matrix, state.variables.continuous)), "coo")
        for most_pu in np.geomspace(radius_pu, _LAST_MOVE_PU, steps):
            moves = np.clip(moves, most_pu / 8, most_pu)
            step = self._step(state, most_pu, moves * units, sums)
            # A setting that turns back is near its best, and one that goes on is not.
            moves, before = moves * np.where(step * before < 0, 0.6, 1.25), step
            state = self._try(state.variables.moved(step), state, most_pu)
        return self.best

    def _step(
        self, state: State, radius_pu: float, moves: np.ndarray, sums: sparse.coo_array
    ) -> np.ndarray:
        """The best step within `moves`. Each constraint has a slack, which costs the penalty."""
        variables, unit = state.variables, float(moves.max())
        chosen = most_critical(state.excess, self._model.constraints.cluster, _MOST_ROWS)
        chosen = chosen[state.excess[chosen] > -4 * radius_pu]
        penalties = self._penalty * (state.excess > 0)
        penalties[chosen] = 0
        delta_pu = float(np.clip(radius_pu / 2, 5e-5, 2e-3))
        objective, rows, excess = self._model.gradients(state, chosen, penalties, delta_pu)
        objective += variables.flat(lambda b: self._scale_kvarh / len(b.values) * b.tie_break())

        least = np.maximum(-moves, variables.flat(lambda block: block.bounds[0] - block.values))
        most = np.minimum(moves, variables.flat(lambda block: block.bounds[1] - block.values))
        may_bind = excess + np.maximum(rows * least, rows * most).sum(1) > 0
        rows, excess = rows[may_bind], excess[may_bind]
        rows[np.abs(rows) < 1e-4 * np.abs(rows).max(1, keepdims=True, initial=0)] = 0
        room = [np.maximum(r, 0) for block in variables.continuous for _, r in block.constraints()]
        slacks, (at_row, at_column) = np.arange(len(rows)), np.nonzero(rows)
        matrix = sparse.coo_array(
            (
                np.r_[rows[at_row, at_column], -np.ones(len(rows)), sums.data],
                (
                    np.r_[at_row, slacks, sums.row + len(rows)],
                    np.r_[at_column, len(moves) + slacks, sums.col],
                ),
            ),
            (len(rows) + sums.shape[0], len(moves) + len(rows)),
        )
        found = linprog(
            np.append(objective, np.full(len(rows), self._penalty)) / self._scale_kvarh,
            A_ub=matrix,
            b_ub=np.concatenate([-excess, *room]) / unit,
            bounds=np.vstack([np.c_[least, most] / unit, np.tile([0, np.inf], (len(rows), 1))]),
            options={"presolve": False},
        )
        # Only rounding can leave it without a solution, as a step of zero is always allowed.
        return np.zeros_like(moves) if found.x is None else found.x[: len(moves)] * unit
