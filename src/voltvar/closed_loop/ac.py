"""The feeder at the equilibrium of its inverters and regulators, at any instants."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..compiling import compiled
from ..control.fleet import Fleet
from ..feeder import Feeder, Moving, losses_kw
from ..feeder.compiled.batches import take_columns
from ..feeder.compiled.cases import Cases
from ..feeder.compiled.flow import PowerFlow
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
from ..profiles.profile import Profiles
from ..scenario import FeederSettings
from .anderson import HUNTING, UNSOLVED, AcSearch, new_search, settler

_BLOCK_VALUES = 300_000  # node voltages
_PARTS = 8  # of a block, for the cores. It is fixed, so that results do not depend on them
_FEWEST_PART_ROWS = 16
_AUDIT_EVERY = 2000  # instants
_MOST_RETRIES = 3  # instants in a row that OpenDSS cannot solve either, before it is not asked
_NUDGE = 0.01  # of the ratings


class SettledBlock(NamedTuple):
    """Equilibria, a row per instant. Where there is no power flow, the voltages are NaN.

    Attributes
    ----------
    first
        The place of the first instant among all that were asked for.
    available_kw
        What each DER could give.
    volts
        Node voltages like the network's.
    v_der_pu, p_kw, q_kvar
        The voltage and the power of each DER phase.
    source_kva
        What the sources give.
    positions
        Of the regulators and capacitors that act.
    outcome
        How the search ended.
    tripping
        For each DER, whether its voltage would trip it. It is left connected.
    """

    first: int
    available_kw: np.ndarray
    volts: np.ndarray
    v_der_pu: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    source_kva: np.ndarray
    positions: np.ndarray
    outcome: np.ndarray
    tripping: np.ndarray

    @property
    def rows(self) -> slice:
        """The place of these instants among all that were asked for."""
        return slice(self.first, self.first + len(self.outcome))

    @property
    def solved(self) -> np.ndarray:
        """Whether a power flow exists."""
        return self.outcome != UNSOLVED

    @property
    def hunting(self) -> np.ndarray:
        """Whether regulators or capacitors never came to rest."""
        return self.outcome == HUNTING

    @property
    def settled(self) -> np.ndarray:
        """Whether the inverters' equilibrium was found."""
        return self.outcome >= HUNTING


class _CompiledFlow(NamedTuple):
    circuit: Circuit
    work: Work
    steps: np.ndarray
    lowest: np.ndarray  # the position of each device at column 0


@compiled(allocates=False, inner=True)
def _solve(network: _CompiledFlow, search: AcSearch, tolerance_pu: float) -> bool:
    circuit, work, count = network.circuit, network.work, len(search.v_pu)
    set_ders(circuit, work, search.point[:count], search.point[count:], plain_int(0))
    if not iterate(circuit, work, tolerance_pu):
        restart(circuit, work)
        return False
    read_ders(circuit, work, search.v_pu)
    return True


@compiled(allocates=False, inner=True)
def _move(network: _CompiledFlow) -> bool:
    return move_devices(network.circuit, network.work, network.steps)


_settle = compiled(allocates=False, inner=True)(settler(_solve, _move))


@compiled(allocates=False)
def _settle_rows(
    network: _CompiledFlow,
    search: AcSearch,
    demand: Demand,
    block: SettledBlock,
    first: int,
    stop: int,
) -> None:
    circuit, work, count = network.circuit, network.work, len(search.v_pu)
    for row in range(first, stop):
        set_demand(circuit, work, demand, row, plain_int(0))
        block.outcome[row] = _settle(network, search, block.available_kw[row])
        block.source_kva[row] = read_volts(circuit, work, block.volts[row])
        for phase in range(count):
            block.p_kw[row, phase] = search.point[phase]
            block.q_kvar[row, phase] = search.point[count + phase]
        for device in range(len(work.columns)):
            block.positions[row, device] = work.columns[device] + network.lowest[device]


def _solve_by_opendss(flow: PowerFlow, search: AcSearch, tolerance_pu: float) -> bool:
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
        self._feeder, self.profiles = feeder, profiles
        self.flow = PowerFlow(feeder, settings)
        self._unaudited = _AUDIT_EVERY
        self._sensitivity_for = -1, b""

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
            Where the devices that act stand at first. By default, as in the feeder. With a row for
            each instant, they are held there, which needs the compiled solver.
        """
        feeder, profiles, flow = self._feeder, self.profiles, self.flow
        live = feeder.topology.der_live
        search = new_search(fleet.ders, fleet.phases, live, self.sensitivity(fleet))
        positions = flow.positions() if positions is None else positions
        held = positions if positions.ndim == 2 else None
        size = max(_BLOCK_VALUES // len(feeder.network.volts), 2 * _FEWEST_PART_ROWS)
        for first in range(0, len(time_s), size):
            now_s = np.asarray(time_s[first : first + size], float)
            count = len(now_s)
            pv_kw = (
                available_kw(now_s)
                if available_kw
                else feeder.ders.available_kw(profiles.pv(now_s))
            )
            v_pu, p_kw, q_kvar = np.zeros((3, count, len(fleet.phases)))
            block = SettledBlock(
                first=first,
                available_kw=np.array(
                    np.broadcast_to(pv_kw, (count, len(fleet.ders))), float, order="C"
                ),
                volts=np.empty((count, len(feeder.network.volts)), complex),
                v_der_pu=v_pu,
                p_kw=p_kw,
                q_kvar=q_kvar,
                source_kva=np.empty(count, complex),
                positions=np.tile(positions, (count, 1))
                if held is None
                else held[first : first + size].copy(),
                outcome=np.full(count, UNSOLVED),
                tripping=np.zeros((count, len(fleet.ders)), bool),
            )
            cases = Cases(
                profiles.load(now_s),
                p_kw,
                q_kvar,
                profiles.scheduled(now_s),
                positions=block.positions,
            )
            if held is not None:
                self._held(search, cases, block)
            else:
                if not self._by_compiled(search, cases, block):
                    block.outcome[:], block.positions[:] = UNSOLVED, positions
                self._by_opendss(search, cases, block, now_s)
            block.volts[~block.solved] = block.source_kva[~block.solved] = np.nan
            v_pu[:] = feeder.ders.meter(block.volts)
            block.tripping[:] = fleet.would_trip(np.where(live, v_pu, 1.0).T).T
            positions = block.positions[-1]
            yield block

    def moving(self, block: SettledBlock) -> Moving | None:
        """The admittance in each row of every device that acts, for the gauges."""
        flow, found = self.flow, {}
        for index, name in enumerate(flow.moving):
            used, inverse = np.unique(block.positions[:, index], return_inverse=True)
            found[name] = np.array([flow.admittance(index, int(at)) for at in used])[inverse]
        return found or None

    def losses_kw(self, block: SettledBlock) -> np.ndarray:
        return losses_kw(self._feeder, block.volts, self.moving(block))

    def sensitivity(self, fleet: Fleet) -> np.ndarray:
        """The pu by which each DER phase's voltage rises, per kW and then per kvar of its own.

        All DERs move alike for this, as the search assumes. The phases of the network pull each
        other both ways, so each is moved alone.
        """
        feeder, kva = self._feeder, np.array(fleet.phases["kva"])
        if (key := (feeder.topology.version, kva.tobytes())) == self._sensitivity_for:
            return self._sensitivity
        ones, none = np.ones((1, 1)), np.zeros((1, len(kva)))
        angles = np.angle(feeder.ders.meter.phasors(self.flow.volts(Cases(ones, none, none))[0][0]))
        group = np.round(angles / (np.pi / 3) + 0.25) % 3
        nudges = _NUDGE * kva * (group == np.arange(3)[:, None])
        still = np.zeros_like(nudges)
        cases = Cases(ones, np.vstack([none, nudges, still]), np.vstack([none, still, nudges]))
        v_pu = self.flow.magnitudes(cases, 1e-8)[1].T
        moves = np.nan_to_num(np.abs(v_pu[1:] - v_pu[0]), nan=_NUDGE).reshape(2, 3, -1).sum(1)
        self._sensitivity_for = key
        self._sensitivity: np.ndarray = (np.maximum(moves / _NUDGE, 1e-3) / kva).ravel()
        return self._sensitivity

    def _by_compiled(self, search: AcSearch, cases: Cases, block: SettledBlock) -> bool:
        flow, count = self.flow, len(cases)
        if not (circuit := flow.circuit()):
            return False
        demand = flow.demand(cases.load, cases.scheduled)
        columns = flow.columns(block.positions[0])
        # With devices that act, each instant depends on the one before.
        size = count if flow.moving else max(-(-count // _PARTS), _FEWEST_PART_ROWS)

        def settle_part(first: int) -> None:
            steps = np.zeros(len(circuit.controls), np.int64)
            network = _CompiledFlow(circuit, new_work(circuit, columns), steps, flow.lowest)
            own = new_search(*search[:4])
            _settle_rows(network, own, demand, block, first, min(first + size, count))

        run_parts(settle_part, range(0, count, size))
        self._unaudited += count
        solved = block.solved
        if self._unaudited < _AUDIT_EVERY or not solved.any():
            return True
        self._unaudited = 0
        row = int(np.argmax(np.where(solved, np.abs(block.q_kvar).sum(1) + block.p_kw.sum(1), -1)))
        return flow.audit(cases.row(row))

    def _held(self, search: AcSearch, cases: Cases, block: SettledBlock) -> None:
        flow, columns = self.flow, self.flow.columns(block.positions)
        if not (circuit := flow.circuit()):
            return
        circuit, demand = (
            circuit._replace(controls=circuit.controls[:0]),
            flow.demand(cases.load, cases.scheduled),
        )
        work = new_work(circuit, columns[0])
        network = _CompiledFlow(circuit, work, np.zeros(0, np.int64), flow.lowest)
        for row in range(len(cases)):
            take_columns(circuit, work, columns[row])
            _settle_rows(network, search, demand, block, row, row + 1)

    def _by_opendss(
        self, search: AcSearch, cases: Cases, block: SettledBlock, time_s: np.ndarray
    ) -> None:
        """Settle the rows that have no solution yet."""
        flow, feeder, failures = self.flow, self._feeder, 0
        if not (todo := np.flatnonzero(~block.solved).tolist()):
            return
        with flow.borrowed():
            for row in todo:
                if flow.why_opendss:
                    block.positions[row] = block.positions[max(row - 1, 0)]
                elif failures >= _MOST_RETRIES:
                    break
                feeder.engine.circuit.Solution.dblHour = time_s[row] / 3600  # for timed capacitors
                flow.set_case(cases.row(row))
                block.outcome[row] = _settle_by_opendss(flow, search, block.available_kw[row])
                failures = failures + 1 if block.outcome[row] == UNSOLVED else 0
                self._unaudited += 1
                if not failures and self._unaudited >= _AUDIT_EVERY:
                    self._unaudited = 0
                    feeder.audit()
                block.volts[row] = feeder.network.volts
                block.source_kva[row] = feeder.network.source_power_kva()
                block.p_kw[row], block.q_kvar[row] = search.point.reshape(2, -1)
                block.positions[row] = flow.positions()
