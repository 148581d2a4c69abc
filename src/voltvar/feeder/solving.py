"""Solving a power flow, also where OpenDSS's own iteration fails."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..errors import RunError
from .engine import Engine, PowerBatch
from .nodes import Meter

# The loop integrates voltage errors, which OpenDSS's default of 1e-4 pu would swamp.
# The others are for floating sections, whose voltage to ground is blurred by rounding.
TOLERANCES_PU = (1e-6, 1e-5, 1e-4)
_DAMPED_STEPS, _REVERSALS = 150, 20
_LARGEST_OSCILLATION_PU = 0.03  # a jump in a load's model moves a voltage by less than this
_ITERATIONS_BESIDE_A_JUMP = 20
_NEWTON_STEPS = 15
_LONGEST_MOVE_PU = 0.2  # a solution further from the last one may be on another branch
_SHORTEST_STEP = 1 / 64
_COLLAPSE_PU = 0.1  # no network is at its limit before a voltage has moved this far


class NoSolutionError(RunError):
    """The powers that were set are more than the network can carry."""


def jacobian(engine: Engine) -> sparse.csc_array:
    """The derivative of Y V - I(V) at the engine's voltages: real parts, then imaginary ones.

    OpenDSS's own load models supply dI/dV. They couple only the nodes of one bus, so perturbing
    the k-th node of every bus at once gives it all in a few evaluations.
    """
    volts = engine.voltages()
    size = len(volts) - 1
    y = engine.system_y().tocoo()
    rows = [y.row, y.row + size, y.row, y.row + size]
    columns = [y.col, y.col, y.col + size, y.col + size]
    data = [y.data.real, y.data.imag, -y.data.imag, y.data.real]
    solved, at_rest = volts.copy(), engine.injections()
    nodes_of_bus = defaultdict(list)
    for node, name in enumerate(engine.circuit.YNodeOrder, 1):
        nodes_of_bus[name.rpartition(".")[0]].append(node)
    for k in range(max(map(len, nodes_of_bus.values()))):
        partner = np.zeros(size + 1, dtype=np.intp)
        for group in nodes_of_bus.values():
            if k < len(group):
                partner[group] = group[k]
        affected = np.flatnonzero(partner)
        perturbed = np.unique(partner[affected])
        delta_v = 1e-7 * np.abs(solved) + 1e-7
        for offset, direction in ((0, 1), (size, 1j)):
            volts[perturbed] += direction * delta_v[perturbed]
            slope = (engine.injections() - at_rest)[affected - 1] / delta_v[partner[affected]]
            volts[:] = solved
            rows += [affected - 1, affected - 1 + size]
            columns += [partner[affected] - 1 + offset] * 2
            data += [-slope.real, -slope.imag]
    return sparse.csc_array(
        (np.concatenate(data), (np.concatenate(rows), np.concatenate(columns))), (2 * size,) * 2
    )


class Solver:
    """`batches` hold the powers that are set, and `meter` the voltages that matter, once known."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.batches: list[PowerBatch] = []
        self.meter: Meter | None = None

    def solve(self) -> None:
        """One power flow, with the controls left alone.

        Raises NoSolutionError if the powers are more than the network can carry, and RunError if
        it does not solve even without them.
        """
        while not self._engine.solve():
            if not self._loosen():
                self._recover()
                return

    def _size_pu(self, change: np.ndarray) -> float:
        if self.meter is not None:
            return float(self.meter(change).max())
        return float(np.max(np.abs(change) / np.maximum(np.abs(self._engine.voltages()), 100)))

    def _loosen(self) -> bool:
        """Take the next tolerance if only rounding kept OpenDSS's voltages to ground moving."""
        engine, volts = self._engine, self._engine.voltages()
        looser = [t for t in TOLERANCES_PU if t > engine.tolerance_pu]
        if self.meter is None or not looser or not np.isfinite(volts).all():
            return False
        before = self.meter(volts)
        engine.iterate_once()
        if not np.abs(self.meter(volts) - before).max() < TOLERANCES_PU[0] / 10:
            return False
        engine.tolerance_pu = looser[0]
        return True

    def _recover(self) -> None:
        with np.errstate(all="ignore"):
            if self.damp():
                return
            share, moved_pu = self._continuation()
        if share == 1:
            return
        unsettled = self._least_settled()
        # Leave a matrix and a start from which the next power flow can be solved.
        self._scale_powers(0)
        self._engine.start_afresh()
        for batch in self.batches:
            batch.send()
        if np.isnan(share):
            raise RunError(
                "the power flow does not converge, even with no load and no generation. Look for "
                "a section that has no path to ground, or an element of next to no impedance."
            )
        if share > _SHORTEST_STEP**2 and moved_pu < _COLLAPSE_PU:
            raise RunError(
                f"the power flow does not converge past {share:.0%} of its powers, though its "
                f"voltages are then sound. It is least settled at {unsettled}: look at the models "
                "and connections of the elements there, and for a path to ground."
            )
        loads, *others = (batch.kva.sum() for batch in self.batches)
        given = sum(others)
        raise NoSolutionError(
            f"the power flow has no solution with {loads.real:,.0f} kW of load, and "
            f"{given.real:,.0f} kW and {given.imag:,.0f} kvar of generation. That is more than "
            f"the network can carry: its voltage collapses at about {100 * share:.2g} % of these "
            "powers. Check the units of the loads and profiles, and the DER sizes."
        )

    def _least_settled(self) -> str:
        volts = self._engine.voltages()
        before = volts.copy()
        self._engine.iterate_once()
        change = np.abs(volts - before) / np.maximum(np.abs(before), 100)
        return f"node {self._engine.circuit.YNodeOrder[int(change[1:].argmax())].lower()}"

    def damp(self, largest_pu: float = _LARGEST_OSCILLATION_PU) -> bool:
        """Go on with OpenDSS's iteration, in steps that shorten each time that it turns back.

        Some load models jump at the ends of their voltage range. A voltage may then have no
        solution on either side, and cross the jump for ever. This leaves it on the edge, with the
        load between its two values. False if a step passes `largest_pu`, or it comes to no rest.
        """
        engine, volts = self._engine, self._engine.voltages()
        weights = 1 / np.maximum(np.abs(volts), 100) ** 2
        last, reversals, last_turn = np.zeros_like(volts), 0, 0
        for step in range(_DAMPED_STEPS):
            before = volts.copy()
            engine.iterate_once()
            change = volts - before
            size_pu = self._size_pu(change)
            if not size_pu < largest_pu:
                return False
            if size_pu < engine.tolerance_pu:
                return True
            if np.vdot(last, change * weights).real < 0:
                reversals, last_turn = reversals + 1, step
            volts[:], last = before + change / (1 + reversals), change
            if reversals >= _REVERSALS:
                break
        on_edge = (
            reversals >= 3
            and step - last_turn < _DAMPED_STEPS / 2
            and size_pu < _LARGEST_OSCILLATION_PU
        )
        if on_edge:  # the next steps will be on it too, and need not try for so long
            engine.circuit.Solution.MaxIterations = _ITERATIONS_BESIDE_A_JUMP
        return bool(on_edge)

    def _newton(self) -> bool:
        engine, volts = self._engine, self._engine.voltages()
        y, sources = engine.system_y(), engine.source_currents()
        change, moved_pu = np.zeros_like(volts), np.inf
        for _ in range(_NEWTON_STEPS):
            excess = y @ volts[1:] - sources - engine.injections()
            try:
                factors = splu(jacobian(engine))
            except RuntimeError:
                return False
            step = factors.solve(np.r_[excess.real, excess.imag])
            change[1:] = step[: len(excess)] + 1j * step[len(excess) :]
            before_pu, moved_pu = moved_pu, self._size_pu(change)
            if not moved_pu < before_pu:
                return False
            volts -= change
            if moved_pu < engine.tolerance_pu:
                return True
        return False

    def _scale_powers(self, share: float) -> None:
        for batch in self.batches:
            batch.send(share=share)
        self._engine.rebuild()

    def _continuation(self) -> tuple[float, float]:
        """A continuation power flow: raise all powers from zero for as long as it solves.

        Gives the share of the powers there, and how far the voltages have moved. At a share of 1
        the engine's voltages are the solution. NaN means that there is none at all.
        """
        volts, share, step = self._engine.voltages(), 0.0, 0.5
        self._scale_powers(0)
        volts[:] = 0
        self._engine.start_afresh()
        if not (self._engine.solve() or self.damp()):
            return np.nan, np.nan
        unloaded = volts.copy()
        while share < 1 and step >= _SHORTEST_STEP * max(share, _SHORTEST_STEP):
            known, trial = volts.copy(), min(share + step, 1.0)
            self._scale_powers(trial)
            for method in (self._newton, lambda: self.damp(_LONGEST_MOVE_PU)):
                if method() and self._size_pu(volts - known) < _LONGEST_MOVE_PU:
                    share = trial
                    break
                volts[:] = known
            else:
                step = (trial - share) / 2
        return share, self._size_pu(volts - unloaded)
