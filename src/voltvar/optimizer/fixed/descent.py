"""The least cost on the linear model, by a sequence of linear programs with shrinking moves."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .model import LinearModel, State
from .space import ABSORB, INJECT, UNITS, V2, V3, WATT_START, WATT_WIDTH

_SCAN_PU, _LAST_MOVE_PU = 0.008, 4e-5
_WAKE_PU, _NEGLIGIBLE_PU, _INSISTENCE = 0.002, 5e-5, 30
_MOST_ROWS = 120  # constraints in one linear program
_KIN_PU = 5e-4  # how much nearer a constraint must be, to be taken before one of other kin
# An excess of 0.001 pu weighs as much as every DER giving 4 % of its rating all the time.
_PENALTY_PER_PU = 40.0
# Where it costs next to nothing, a curve should be ready for voltages that the period lacks: all
# of its vars, on steep slopes that begin where the period ends. These are shares of the cost.
_LEANING = np.array([-0.3, 0.3, 0.02, 0.02, -0.005, -0.005, 0.03, 0.02])


def most_pressing(excess: np.ndarray, kin: np.ndarray, count: int) -> np.ndarray:
    """The constraints nearest to failing, without letting one place crowd out the others."""
    order = np.lexsort((-excess, kin))
    rank = np.arange(len(order)) - np.searchsorted(kin[order], kin[order])
    return order[np.argsort(_KIN_PU * rank - excess[order], kind="stable")[:count]]


class Descent:
    def __init__(self, model: LinearModel, table: np.ndarray, insisting: bool = False) -> None:
        self._model, self.insisting = model, insisting
        self.first = self.best = model.settle(table)
        all_out_kvarh = float(model.channels.kva.sum() * model.anchor.hours.sum())
        prices = model.prices
        self._penalty = (
            _PENALTY_PER_PU * all_out_kvarh * max(1, prices.curtailment / 3, prices.losses / 10)
        )
        self._penalty *= _INSISTENCE if insisting else 1
        self._scale_kvarh = max(abs(self.first.cost_kvarh), 1e-5 * all_out_kvarh)

    def _merit(self, state: State) -> float:
        return float(state.cost_kvarh + self._penalty * state.failure_pu)

    def _try(self, table: np.ndarray, near: State, move_pu: float = 0.0) -> State:
        state = self._model.settle(table, near, move_pu / 100)
        self.best = min(self.best, state, key=self._merit)
        return state

    def scan(self) -> None:
        """Try a common curve's edges over their ranges, as a curve that never acts has no slope."""
        space, state = self._model.space, self.best
        low, high = space.bounds
        least, most = space.deadband_pu
        for column in (V3, V2):
            v2, v3 = self.best.table[0, [V2, V3]]
            for edge in np.arange(max(low[column], 0.88), min(high[column], 1.12) + 1e-9, _SCAN_PU):
                if column == V3:
                    row = space.steepest(v2, edge)
                else:
                    row = space.steepest(edge, min(max(v3, edge + least), edge + most))
                state = self._try(np.tile(row, (len(state.table), 1)), state, _SCAN_PU)

    def insist(self) -> bool:
        """Raise the penalty if an excess is left, which may only have been too dear to mend."""
        if raised := not self.insisting and self.best.failure_pu > _NEGLIGIBLE_PU:
            self._penalty, self.insisting = self._penalty * _INSISTENCE, True
        return raised

    def woken(self) -> State | None:
        """The best so far, with the curves that could mend its worst excess but idle set to act.

        A curve in its deadband has no slope to follow. None if there is no such curve.
        """
        model, state = self._model, self.best
        if not state.excess.size or state.excess.max() <= 0:
            return None
        worst, groups = state.excess.argmax(), model.channels.sum_groups
        instant, members = model.constraints.instant[worst], groups.sum(1)
        effect = groups @ (model.constraints.to_q[:, worst] * model.channels.kva)
        v_pu = groups @ state.v_pu[:, instant] / members
        idle = groups @ np.abs(state.q_kvar[:, instant]) == 0
        idle &= np.abs(effect) > 0.1 * np.abs(effect).max()
        if not idle.any():
            return None
        table, (least, most) = state.table.copy(), model.space.deadband_pu
        for group in np.flatnonzero(idle).tolist():
            v2, v3 = table[group, [V2, V3]]
            if effect[group] > 0:
                v3 = v_pu[group] - _WAKE_PU
            else:
                v2 = v_pu[group] + _WAKE_PU
                v3 = min(max(v3, v2 + least), v2 + most)
            table[group, :WATT_START] = model.space.steepest(v2, v3)[:WATT_START]
        return self._try(np.minimum(table, model.space.upper), state)

    def run(self, reach_pu: float, steps: int, start: State | None = None) -> State:
        """Take steps that shrink from `reach_pu` to almost nothing. Returns the best state met."""
        model, state, free = self._model, start or self.best, self._model.space.free
        moves = np.full((len(state.table), len(free)), reach_pu)
        before = np.zeros_like(moves)
        for most_pu in np.geomspace(reach_pu, _LAST_MOVE_PU, steps if free else 0):
            moves = np.clip(moves, most_pu / 8, most_pu)
            chosen = most_pressing(state.excess, model.constraints.kin, _MOST_ROWS)
            chosen = chosen[state.excess[chosen] > -4 * most_pu]
            penalties = self._penalty * (state.excess > 0)
            penalties[chosen] = 0
            blur_pu = float(np.clip(most_pu / 2, 5e-5, 2e-3))
            objective, rows, excess = model.gradients(state, chosen, penalties, blur_pu)
            leaning = np.tile(_LEANING, (len(state.table), 1))
            # A side without vars leans away, to where it could have them for nothing.
            leaning[:, [V2, V3]] *= np.where(state.table[:, [INJECT, ABSORB]] < 0.02, -1, 1)
            objective += self._scale_kvarh / len(leaning) * leaning[:, free]
            step = self._step(state.table, objective, rows, excess, moves * UNITS[free])
            # A setting that turns back is near its best, and one that goes on is not.
            moves *= np.where(step * before < 0, 0.6, 1.25)
            table, before = state.table.copy(), step
            table[:, free] += step
            table[:, V2] = np.minimum(table[:, V2], table[:, V3])
            state = self._try(
                np.clip(table, model.space.bounds[0], model.space.upper), state, most_pu
            )
        return self.best

    @cached_property
    def _ties(self) -> sparse.coo_array:
        """What a step does to each deadband, to its negative, and to the end of Volt/Watt."""
        space, each = self._model.space, sparse.eye_array(len(self.best.table))
        sums = [{V3: 1, V2: -1}, {V3: -1, V2: 1}, {WATT_START: 1, WATT_WIDTH: 1}][: 2 + space.watt]
        rows = [sparse.csr_array([[terms.get(c, 0.0) for c in space.free]]) for terms in sums]
        return sparse.vstack([sparse.kron(each, row, format="csr") for row in rows]).tocoo()

    def _step(
        self,
        table: np.ndarray,
        objective: np.ndarray,
        rows: np.ndarray,
        excess: np.ndarray,
        moves: np.ndarray,
    ) -> np.ndarray:
        """The best step within `moves`. Each constraint has a slack, which costs the penalty."""
        space, unit = self._model.space, float(moves.max())
        free, low, high = space.free, space.bounds[0], space.upper
        least = np.maximum(-moves, (low - table)[:, free]).ravel()
        most = np.minimum(moves, (high - table)[:, free]).ravel()
        rows = rows.reshape(len(rows), least.size)
        reachable = excess + np.maximum(rows * least, rows * most).sum(1) > 0
        rows, excess = rows[reachable], excess[reachable]
        rows[np.abs(rows) < 1e-4 * np.abs(rows).max(1, keepdims=True, initial=0)] = 0

        width = table[:, V3] - table[:, V2]
        room = [space.deadband_pu[1] - width, width - space.deadband_pu[0]]
        if space.watt:
            room.append(space.ranges.watt_v2[1] - table[:, WATT_START] - table[:, WATT_WIDTH])
        ties, slacks = self._ties, np.arange(len(rows))
        at_row, at_column = np.nonzero(rows)
        matrix = sparse.coo_array(
            (
                np.r_[rows[at_row, at_column], -np.ones(len(rows)), ties.data],
                (
                    np.r_[at_row, slacks, ties.row + len(rows)],
                    np.r_[at_column, least.size + slacks, ties.col],
                ),
            ),
            (len(rows) + ties.shape[0], least.size + len(rows)),
        )
        found = linprog(
            np.append(objective, np.full(len(rows), self._penalty)) / self._scale_kvarh,
            A_ub=matrix,
            b_ub=np.append(-excess, np.maximum(np.concatenate(room), 0)) / unit,
            bounds=np.vstack([np.c_[least, most] / unit, np.tile([0, np.inf], (len(rows), 1))]),
            options={"presolve": False},
        )
        if found.x is None:  # only rounding can cause this, as a step of zero is always allowed
            return np.zeros_like(moves)
        return np.asarray(found.x[: least.size]).reshape(moves.shape) * unit
