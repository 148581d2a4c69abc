"""Many power flows on one feeder: compiled where that agrees with OpenDSS, else by OpenDSS."""

import numpy as np

from ...notes import Notes
from ...scenario import FeederSettings
from ..model import Feeder
from ..nodes import Meter
from .assembly import build_circuit, read_draws, read_supplies
from .batches import LANES, Batch, batch_solver, rest_batch
from .cases import Cases, OpenDssFlow
from .devices import Devices
from .kernels import FREE_ITERATIONS, iterate, new_work, read_volts, set_demand, set_ders
from .layout import Circuit, Demand, UnsupportedError, Work
from .threads import run_parts

ALLOWED_GAP_PU = 1e-5
_AUDIT_EVERY = 5000  # cases
_AUDIT_TOLERANCE_PU = 1e-7
_PART_VALUES = 200_000  # nodes times cases for one thread at a time
_KEPT_CIRCUITS = 8


class PowerFlow(OpenDssFlow):
    """Solves many cases at once, and audits the compiled solver against OpenDSS.

    It follows the feeder's switches, taps and source, and leaves them as they are. It may
    leave the feeder's loads, DER powers and voltages at any case.

    Attributes
    ----------
    why_opendss
        Why OpenDSS does the work, or None while the compiled solver does.
    largest_gap_pu
        The largest difference from OpenDSS in any audit, or None before the first.
    failed_in_use
        Whether an audit failed on a circuit that had passed its first ones.
    devices
        The compiled form of the regulators and capacitors, if there is one.
    lowest
        The position of each device that the compiled code calls column 0.
    """

    def __init__(self, feeder: Feeder, settings: FeederSettings) -> None:
        super().__init__(feeder, settings)
        self.why_opendss: str | None = None
        self.largest_gap_pu: float | None = None
        self.failed_in_use = False
        self.lowest = np.zeros(len(self.moving), np.int64)
        self.devices: Devices | None = None
        self._circuits: dict[frozenset[str], Circuit] = {}
        self._circuit: Circuit | None = None
        self._built_for = -1
        self._unaudited = 0
        self._source_pu = feeder.injections.source_pu
        self._opendss_asked_for = settings.solver == "opendss"
        if self._opendss_asked_for:
            self.why_opendss = 'feeder.solver is "opendss".'
            return
        try:
            self._draws, self._supplies = read_draws(feeder), read_supplies(feeder)
            self.devices = Devices(feeder, self.moving)
            self.lowest, self._neutral_ratios = self.devices.lowest, self.devices.neutral_ratios
        except UnsupportedError as error:
            self._give_up(str(error))
        self.circuit()

    @property
    def notes(self) -> Notes:
        """What to tell the user if the compiled solver was wanted and OpenDSS had to step in."""
        notes = Notes()
        if self.why_opendss and not self._opendss_asked_for:
            notes.info(
                "run", f"OpenDSS solves the power flows, which is slower: {self.why_opendss}"
            )
        if self.failed_in_use:
            notes.warn(
                "run",
                "The compiled solver failed an audit during the run, so the steps since the audit "
                f"before may be off by {self.largest_gap_pu:.1e} pu. "
                'Set feeder.solver = "opendss".',
            )
        return notes

    def _give_up(self, reason: str) -> None:
        self.why_opendss = f"the compiled solver cannot be used, as {reason}."
        self._circuit = None

    def circuit(self) -> Circuit | None:
        """The compiled form of the feeder as it is switched now, or None if OpenDSS must do."""
        feeder = self.feeder
        if self.why_opendss or self.devices is None or self._built_for == feeder.topology.version:
            return self._circuit
        self._built_for = feeder.topology.version
        opened = frozenset(
            name
            for name, e in feeder.network.branches.items()
            if e.is_open and name not in self.moving
        )
        try:
            self._circuit = self._circuits.pop(opened, None) or build_circuit(
                feeder, self._draws, self._supplies, self.devices, self.columns()
            )
        except UnsupportedError as error:
            self._give_up(str(error))
            return None
        recent = list(self._circuits.items())[1 - _KEPT_CIRCUITS :]
        self._circuits = {**dict(recent), opened: self._circuit}
        # Small enough for any feeder to carry, and large enough to show a misplaced DER.
        p_kw = np.outer([0.0, 0.05], feeder.ders.phase_kva)
        for case in range(2):
            self.audit(Cases(np.array([[1.0], [0.6]]), p_kw, -0.4 * p_kw).row(case))
        self.failed_in_use = False
        return self._circuit

    def take_settings(self, *, branches: bool) -> None:
        """Follow a change of the controls' settings, and with `branches` of fixed admittances."""
        if self.devices is None:
            return
        self.devices.read_controls()
        if branches:
            self._circuits, self._built_for = {}, -1
        for circuit in self._circuits.values():
            circuit.controls[:] = self.devices.controls

    def admittance(self, device: int, position: int) -> np.ndarray:
        if self.devices and not self.why_opendss:
            return self.devices.y[device][:, :, position - self.lowest[device]]
        return super().admittance(device, position)

    def columns(self, positions: np.ndarray | None = None) -> np.ndarray:
        """Positions, by default the feeder's, as the compiled code counts them.

        A tap that started between two positions can end past the last. The audit then finds it.
        """
        columns = (self.positions() if positions is None else positions) - self.lowest
        return np.clip(columns, 0, self.devices.width - 1) if self.devices else columns

    def new_work(self, circuit: Circuit) -> Work:
        return new_work(circuit, self.columns())

    def demand(
        self, load: np.ndarray, scheduled: np.ndarray | None, source_pu: np.ndarray | None = None
    ) -> Demand:
        """The loads, the schedule and the source of some `Cases`, for the compiled code."""
        injections = self.feeder.injections
        if load.shape[1] not in (1, len(injections.loads)):  # the compiled code checks no bounds
            raise ValueError(f"{load.shape[1]} multipliers for {len(injections.loads)} loads")
        source_pu = np.atleast_1d(injections.source_pu if source_pu is None else source_pu)
        return Demand(
            _plain(load if load.size else np.ones((1, 1))),
            _plain(injections.schedule_columns.nominal[None] if scheduled is None else scheduled),
            _plain(source_pu) / self._source_pu,
        )

    def magnitudes(
        self, cases: Cases, tolerance_pu: float = 1e-6
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The judged voltages and what the DER phases read, in pu with a column per case, and
        whether each case has a solution. One that has none gives NaN.
        """
        meters = [self.feeder.topology.judged_meter, self.feeder.ders.meter]
        batch = self._solve(cases, tolerance_pu, meters)
        judged = len(meters[0].plus)
        return batch.v_pu[:judged], batch.v_pu[judged:], batch.solved

    def volts(self, cases: Cases, tolerance_pu: float = 1e-6) -> tuple[np.ndarray, np.ndarray]:
        """Node voltages like the network's, a row per case, and whether each has a solution."""
        batch = self._solve(cases, tolerance_pu, [])
        return batch.volts, batch.solved

    def rest_positions(self, cases: Cases) -> np.ndarray:
        """Where the devices that act come to rest, a row per case, each going on from the last."""
        found = np.zeros((len(cases), len(self.moving)), np.int64)
        if not self.moving:
            return found
        if circuit := self.circuit():
            batch = self._batch(circuit, cases, 1e-5, [self.feeder.ders.meter])
            steps = np.zeros(len(circuit.controls), np.int64)
            rest_batch(circuit, self.new_work(circuit), batch._replace(columns=found), steps)
            return found + self.lowest
        with self.borrowed():
            for case in range(len(cases)):
                self.set_case(cases.row(case))
                self.feeder.network.controls.settle()
                found[case] = self.positions()
        return found

    def _batch(
        self, circuit: Circuit | None, cases: Cases, tolerance_pu: float, meters: list[Meter]
    ) -> Batch:
        count, nodes = len(cases), len(self.feeder.network.volts)
        if not cases.p_kw.shape == cases.q_kvar.shape == (count, len(self.feeder.ders.phase_kva)):
            raise ValueError("the cases need a kW and a kvar for each DER phase")
        ends = [np.zeros((0, 2), int), *(np.column_stack([m.plus, m.minus]) for m in meters)]
        points = (circuit.node_of if circuit else np.arange(nodes))[np.vstack(ends)]
        columns = np.zeros((0, 0)) if cases.positions is None else self.columns(cases.positions)
        return Batch(
            demand=self.demand(cases.load, cases.scheduled, cases.source_pu),
            p_kw=_plain(cases.p_kw),
            q_kvar=_plain(cases.q_kvar),
            columns=np.array(columns, np.int64, order="C"),
            tolerance_pu=float(tolerance_pu),
            points=points,
            per_volt=np.concatenate([np.zeros(0), *(meter.per_volt for meter in meters)]),
            v_pu=np.empty((len(points), count)),
            volts=np.empty((count, 0 if meters else nodes), complex),
            solved=np.zeros(count, bool),
        )

    def _compiled(self, circuit: Circuit, batch: Batch) -> None:
        count = len(batch.solved)
        lanes = 1 if batch.columns.size else LANES
        # The parts do not depend on the number of cores, so neither do the results.
        size = LANES * max(_PART_VALUES // (LANES * len(circuit.node_of)), 1)
        solve, columns = batch_solver(lanes), self.columns()

        def solve_part(first: int) -> None:
            work = new_work(circuit, columns, lanes)
            solve(circuit, work, batch, first, min(first + size, count))

        run_parts(solve_part, range(0, count, size))

    def _solve(self, cases: Cases, tolerance_pu: float, meters: list[Meter]) -> Batch:
        self._unaudited += len(cases)
        if self.circuit() and self._unaudited >= _AUDIT_EVERY:
            self.audit(cases.row(int(np.argmax(np.abs(cases.q_kvar).sum(1) + cases.p_kw.sum(1)))))
        circuit = self.circuit()
        batch = self._batch(circuit, cases, tolerance_pu, meters)
        if circuit:
            self._compiled(circuit, batch)
            if meters and meters[-1] is (ders := self.feeder.ders).meter:
                batch.v_pu[len(batch.v_pu) - len(ders.error_pu) :] += ders.error_pu[:, None]
        if batch.solved.all():
            return batch
        # In the order of net power, each solution is a good start for the next.
        net_kw = cases.p_kw.sum(1) - (cases.load * self.feeder.injections.load_kw).sum(1)
        order = np.argsort(net_kw, kind="stable")
        with self.borrowed():
            for case in order[~batch.solved[order]]:
                batch.solved[case] = self.by_opendss(cases.row(case))
                volts = self.feeder.network.volts * (1 if batch.solved[case] else np.nan)
                if meters:
                    batch.v_pu[:, case] = np.concatenate([meter(volts) for meter in meters])
                else:
                    batch.volts[case] = volts
        return batch

    def audit(self, case: Cases) -> bool:
        """Solve one case both ways. If they differ, OpenDSS does all the work from now on."""
        self._unaudited = 0
        if not (circuit := self._circuit):
            return False
        work, lane = new_work(circuit, self.columns(case.positions).ravel()), 0
        set_demand(circuit, work, self.demand(case.load, case.scheduled, case.source_pu), 0, lane)
        set_ders(circuit, work, _plain(case.p_kw[0]), _plain(case.q_kvar[0]), lane)
        with self.borrowed():
            if self.moving:  # whoever moved them may not have called `refresh`
                self.feeder.network.refresh(self.moving)
            self.set_case(case)
            if (volts := self.offer(circuit, work)) is not None and self.try_solve():
                self.feeder.audit()
                self.compare(volts)
        return self.why_opendss is None

    def offer(self, circuit: Circuit, work: Work) -> np.ndarray | None:
        """Finish a compiled solve, and let OpenDSS's next solve start from it: where loads jump
        at their limits there can be two solutions. None if there is no exact solution to offer.
        """
        if not 0 < iterate(circuit, work, _AUDIT_TOLERANCE_PU) <= FREE_ITERATIONS:
            again = 0 if work.moving[0] else iterate(circuit, work, _AUDIT_TOLERANCE_PU)
            if not 0 < again <= FREE_ITERATIONS:
                return None
        volts = np.empty_like(self.feeder.network.volts)
        read_volts(circuit, work, volts)
        self.feeder.network.volts[:] = volts
        return volts

    def compare(self, volts: np.ndarray) -> bool:
        """Audit compiled node voltages against the feeder's, just solved for the same case."""
        feeder = self.feeder
        gaps = np.abs(feeder.network.meter(volts) - feeder.network.meter(feeder.network.volts))
        gap_pu = float(gaps.max())
        self.largest_gap_pu = max(gap_pu, self.largest_gap_pu or 0.0)
        if not gap_pu <= max(ALLOWED_GAP_PU, feeder.engine.tolerance_pu):
            place = feeder.network.points[int(np.argmax(gaps))].name
            self.failed_in_use = True
            self._give_up(f"it differs from OpenDSS by {gap_pu:.1e} pu at {place}")
        return self.why_opendss is None


def _plain(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the compiled code is made for."""
    return np.require(values, float, ["C", "W"])
