"""The feeder at the equilibrium of its inverters and regulators, at any instants."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiling import compiled
from ..control.fleet import Fleet
from ..feeder.compiled.flow import Cases, PowerFlow
from ..feeder.compiled.kernels import (
    iterate,
    new_work,
    read_ders,
    read_volts,
    restart,
    set_demand,
    set_ders,
)
from ..feeder.compiled.layout import Circuit, Demand, Work, plain_int
from ..feeder.compiled.regulation import move_devices
from ..feeder.compiled.threads import run_parts
from ..feeder.gauges import Moving, losses_kw
from ..feeder.model import Feeder
from ..profiles.profile import Profiles
from ..scenario.feeder import FeederSettings
from .anderson import HUNTING, SETTLED, UNSOLVED, Search, new_search, settler

_BLOCK_VALUES = 300_000  # node voltages
_PARTS = 8  # of a block, for the cores. It is fixed, so that results do not depend on them
_FEWEST_PART_ROWS = 16
_AUDIT_EVERY = 2000  # instants
_MOST_RETRIES = 3  # instants in a row that OpenDSS cannot solve either, before it is not asked
_NUDGE = 0.01  # of the ratings


class _Instants(NamedTuple):
    available_kw: np.ndarray
    volts: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    source_kva: np.ndarray
    columns: np.ndarray
    outcome: np.ndarray


@dataclass(frozen=True)
class SettledBlock:
    """Equilibria, a row per instant. Where there is no power flow, the voltages are NaN.

    Attributes
    ----------
    rows
        The place of these instants among all that were asked for.
    volts
        Node voltages like `feeder.volts`.
    v_der_pu
        The voltage of each DER phase.
    p_kw
        The active power of each DER phase.
    q_kvar
        The reactive power of each DER phase.
    available_kw
        What each DER could give.
    source_kva
        What the sources give.
    positions
        Of the regulators and capacitors that act.
    solved
        Whether a power flow exists.
    settled
        Whether the inverters' equilibrium was found.
    hunting
        Whether regulators or capacitors never came to rest.
    tripping
        For each DER, whether its voltage would trip it. It is left connected.
    """

    rows: slice
    volts: np.ndarray
    v_der_pu: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    available_kw: np.ndarray
    source_kva: np.ndarray
    positions: np.ndarray
    solved: np.ndarray
    settled: np.ndarray
    hunting: np.ndarray
    tripping: np.ndarray


class _Network(NamedTuple):
    circuit: Circuit
    work: Work
    steps: np.ndarray


@compiled(allocates=False, inner=True)
def _solve(network: _Network, search: Search, tolerance_pu: float) -> bool:
    circuit, work, count = network.circuit, network.work, len(search.v_pu)
    set_ders(circuit, work, search.point[:count], search.point[count:], plain_int(0))
    if not iterate(circuit, work, tolerance_pu):
        restart(circuit, work)
        return False
    read_ders(circuit, work, search.v_pu)
    return True


@compiled(allocates=False, inner=True)
def _move(network: _Network) -> bool:
    return move_devices(network.circuit, network.work, network.steps)


_settle = compiled(allocates=False, inner=True)(settler(_solve, _move))


@compiled(allocates=False)
def _settle_rows(
    network: _Network, search: Search, demand: Demand, rows: _Instants, first: int, stop: int
) -> None:
    circuit, work, count = network.circuit, network.work, len(search.v_pu)
    for row in range(first, stop):
        set_demand(circuit, work, demand, row, plain_int(0))
        rows.outcome[row] = _settle(network, search, rows.available_kw[row])
        rows.source_kva[row] = read_volts(circuit, work, rows.volts[row])
        for phase in range(count):
            rows.p_kw[row, phase] = search.point[phase]
            rows.q_kvar[row, phase] = search.point[count + phase]
        for device in range(len(work.columns)):
            rows.columns[row, device] = work.columns[device]


def _solve_by_opendss(flow: PowerFlow, search: Search, tolerance_pu: float) -> bool:
    feeder = flow.feeder
    feeder.injections.set_ders(*search.point.reshape(2, -1))
    if not flow.try_solve():
        return False
    search.v_pu[:] = feeder.ders.meter(feeder.network.volts)
    return True


def _move_by_opendss(flow: PowerFlow) -> bool:
    if not flow.moving:
        return False
    before = flow.positions()
    flow.feeder.network.controls.settle()
    moved = [flow.moving[i] for i in np.flatnonzero(flow.positions() != before)]
    if moved:
        flow.feeder.network.refresh(moved)
    return bool(moved)


_settle_by_opendss = settler(_solve_by_opendss, _move_by_opendss)


class Settler:
    """Finds equilibria on a study's feeder as it is switched, and leaves its taps as they are."""

    def __init__(self, feeder: Feeder, profiles: Profiles, settings: FeederSettings) -> None:
        self._feeder, self._profiles = feeder, profiles
        self.flow = PowerFlow(feeder, settings)
        self._unaudited = _AUDIT_EVERY
        self._reach: tuple[int, bytes, np.ndarray] | None = None

    def blocks(
        self,
        time_s: np.ndarray,
        fleet: Fleet,
        available_kw: Callable[[np.ndarray], np.ndarray] | None = None,
        positions: np.ndarray | None = None,
    ) -> Iterator[SettledBlock]:
        """The equilibria at some instants, a block at a time.

        Parameters
        ----------
        time_s
            Study times. Regulators and capacitors go on from each to the next.
        fleet
            The inverters, with their gains in force. It is only read.
        available_kw
            Gives each DER's power at some times, in place of the study's PV.
        positions
            Where the devices that act stand at first. By default, as in the feeder.
        """
        feeder, profiles, flow = self._feeder, self._profiles, self.flow
        search = new_search(fleet.ders, fleet.phases, feeder.topology.der_live, self.reach(fleet))
        columns = (flow.positions() if positions is None else positions) - flow.lowest
        size = max(_BLOCK_VALUES // len(feeder.network.volts), 2 * _FEWEST_PART_ROWS)
        for first in range(0, len(time_s), size):
            now_s = np.asarray(time_s[first : first + size], float)
            count, load = len(now_s), profiles.load(now_s)
            scheduled = profiles.schedule(now_s) if profiles.schedule else None
            sun = (
                available_kw(now_s)
                if available_kw
                else feeder.ders.available_kw(profiles.pv(now_s))
            )
            powers = np.zeros((2, count, len(fleet.phases)))
            sun = np.array(np.broadcast_to(sun, (count, len(fleet.ders))), float, order="C")
            rows = _Instants(
                sun,
                np.empty((count, len(feeder.network.volts)), complex),
                powers[0],
                powers[1],
                np.empty(count, complex),
                np.tile(columns, (count, 1)),
                np.full(count, UNSOLVED),
            )
            cases = Cases(load, rows.p_kw, rows.q_kvar, scheduled)
            if not self._by_compiled(search, cases, rows):
                rows.outcome[:], rows.columns[:] = UNSOLVED, columns
            self._by_opendss(search, cases, rows, now_s)
            columns = rows.columns[-1]
            yield self._block(slice(first, first + count), rows, fleet)

    def moving(self, block: SettledBlock) -> Moving | None:
        """The admittance in each row of every device that acts, for the gauges."""
        flow, found = self.flow, {}
        for index, name in enumerate(flow.moving):
            used, inverse = np.unique(block.positions[:, index], return_inverse=True)
            found[name] = np.array([flow.admittance(index, int(at)) for at in used])[inverse]
        return found or None

    def losses_kw(self, block: SettledBlock) -> np.ndarray:
        return losses_kw(self._feeder, block.volts, self.moving(block))

    def reach(self, fleet: Fleet) -> np.ndarray:
        """How far each DER's voltage moves, per kW and kvar of its own, if all move alike.

        The phases of the network pull each other both ways, so each is nudged alone.
        """
        feeder, kva = self._feeder, np.array(fleet.phases["kva"])
        if (
            self._reach
            and self._reach[0] == feeder.topology.version
            and self._reach[1] == kva.tobytes()
        ):
            return self._reach[2]
        ones, none = np.ones((1, 1)), np.zeros((1, len(kva)))
        angles = np.angle(feeder.ders.meter.phasors(self.flow.volts(Cases(ones, none, none))[0][0]))
        group = np.round(angles / (np.pi / 3) + 0.25) % 3
        nudges = _NUDGE * kva * (group == np.arange(3)[:, None])
        still = np.zeros_like(nudges)
        cases = Cases(ones, np.vstack([none, nudges, still]), np.vstack([none, still, nudges]))
        v_pu = self.flow.magnitudes(cases, 1e-8)[1].T
        moves = np.nan_to_num(np.abs(v_pu[1:] - v_pu[0]), nan=_NUDGE).reshape(2, 3, -1).sum(1)
        reach = (np.maximum(moves / _NUDGE, 1e-3) / kva).ravel()
        self._reach = feeder.topology.version, kva.tobytes(), reach
        return reach

    def _by_compiled(self, search: Search, cases: Cases, rows: _Instants) -> bool:
        flow, count = self.flow, len(cases)
        if not (circuit := flow.circuit()):
            return False
        demand = flow.demand(cases.load, cases.scheduled)
        columns = flow.columns(rows.columns[0] + flow.lowest)
        # With devices that act, each instant depends on the one before.
        size = count if flow.moving else max(-(-count // _PARTS), _FEWEST_PART_ROWS)

        def settle_part(first: int) -> None:
            steps = np.zeros(len(circuit.controls), np.int64)
            network = _Network(circuit, new_work(circuit, columns), steps)
            own = new_search(*search[:4])
            _settle_rows(network, own, demand, rows, first, min(first + size, count))

        run_parts(settle_part, range(0, count, size))
        self._unaudited += count
        solved = rows.outcome != UNSOLVED
        if self._unaudited < _AUDIT_EVERY or not solved.any():
            return True
        self._unaudited = 0
        row = int(np.argmax(np.where(solved, np.abs(rows.q_kvar).sum(1) + rows.p_kw.sum(1), -1)))
        return flow.audit(self._case(cases, rows, row))

    def _case(self, cases: Cases, rows: _Instants, row: int) -> Cases:
        case, positions = cases.row(row), rows.columns[row : row + 1] + self.flow.lowest
        return Cases(case.load, case.p_kw, case.q_kvar, case.scheduled, None, positions)

    def _by_opendss(
        self, search: Search, cases: Cases, rows: _Instants, time_s: np.ndarray
    ) -> None:
        """Settle the rows that have no solution yet."""
        flow, feeder, in_vain = self.flow, self._feeder, 0
        if not (todo := np.flatnonzero(rows.outcome == UNSOLVED).tolist()):
            return
        with flow.borrowed():
            for row in todo:
                if flow.why_opendss:
                    rows.columns[row] = rows.columns[max(row - 1, 0)]
                elif in_vain >= _MOST_RETRIES:
                    break
                feeder.engine.circuit.Solution.dblHour = time_s[row] / 3600  # for timed capacitors
                flow.set_case(self._case(cases, rows, row))
                rows.outcome[row] = _settle_by_opendss(flow, search, rows.available_kw[row])
                in_vain = in_vain + 1 if rows.outcome[row] == UNSOLVED else 0
                self._unaudited += 1
                if not in_vain and self._unaudited >= _AUDIT_EVERY:
                    self._unaudited = 0
                    feeder.audit()
                rows.volts[row], rows.source_kva[row] = (
                    feeder.network.volts,
                    feeder.network.source_power_kva(),
                )
                rows.p_kw[row], rows.q_kvar[row] = search.point.reshape(2, -1)
                rows.columns[row] = flow.positions() - flow.lowest

    def _block(self, place: slice, rows: _Instants, fleet: Fleet) -> SettledBlock:
        feeder, solved = self._feeder, rows.outcome != UNSOLVED
        rows.volts[~solved] = rows.source_kva[~solved] = np.nan
        v_pu = feeder.ders.meter(rows.volts)
        tripping = fleet.would_trip(np.where(feeder.topology.der_live, v_pu, 1.0).T).T
        hunting = rows.outcome == HUNTING
        return SettledBlock(
            place,
            rows.volts,
            v_pu,
            rows.p_kw,
            rows.q_kvar,
            rows.available_kw,
            rows.source_kva,
            rows.columns + self.flow.lowest,
            solved,
            hunting | (rows.outcome == SETTLED),
            hunting,
            tripping,
        )
