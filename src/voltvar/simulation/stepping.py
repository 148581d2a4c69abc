"""The direct engine's steps in time: the power flow, sensors and inverters in one compiled loop.

Now and then the loop hands a step to the grid on OpenDSS: for an audit, for switching, when it
does not converge, and whenever a regulator or capacitor might start, stop or end its delay. So
OpenDSS's own controls make every move, as they do in the federation.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..compiling import compiled
from ..control import InverterOutput, Measurement
from ..control.fleet import Fleet, PythonFleet, as_array
from ..control.kernels import step_fleet
from ..control.laws import AnyPhase
from ..control.sources import AnyDerState
from ..feeder.compiled.batches import take_columns
from ..feeder.compiled.flow import PowerFlow
from ..feeder.compiled.kernels import iterate, read_ders, read_volts, restart, set_demand, set_ders
from ..feeder.compiled.layout import Circuit, Demand, Work, plain_int
from ..feeder.compiled.regulation import requested_steps
from .grid import Grid
from .recorder import SolvedSteps
from .study import Study

_TOLERANCE_PU = 1e-6
_NEAR = 1e-5  # a control this near a threshold, as a share of its reading, may be on either side
_UNKNOWN = 9
_NO_DERS = as_array(AnyDerState, []), as_array(AnyPhase, [])


class _LoopState(NamedTuple):
    """What the compiled loop reads, and what it carries from step to step."""

    start_s: float
    step_s: float
    window_step: int
    steps_per_row: int
    available_kw: np.ndarray
    noise: np.ndarray  # from the first step of the call
    recent: np.ndarray
    sensed: np.ndarray
    requests: np.ndarray
    ders: np.ndarray
    phases: np.ndarray
    output: InverterOutput


def _request(steps: float) -> int:
    """All that a control's timer depends on: the way it wants to go, and whether a whole step."""
    return (1 if steps > 0 else -1 if steps < 0 else 0) * (2 if abs(steps) > 0.5 else 1)


@compiled(allocates=False, inner=True)
def _controls_may_act(circuit: Circuit, work: Work, requests: np.ndarray) -> bool:
    changed = False
    for number in range(len(requests)):
        request = _request(requested_steps(circuit, work, number, 1 - _NEAR))
        if request != _request(requested_steps(circuit, work, number, 1 + _NEAR)):
            request = _UNKNOWN
        changed |= request == _UNKNOWN or request != requests[number]
        requests[number] = request
    return changed


@compiled(allocates=False)
def _run_steps(
    circuit: Circuit,
    work: Work,
    demand: Demand,
    loop: _LoopState,
    rows: SolvedSteps,
    row: int,
    first: int,
    stop: int,
    hand_over: int,
) -> int:
    """Returns `stop`, or the step for OpenDSS, which is then solved here but not recorded."""
    loaded, lane, length = -1, plain_int(0), len(loop.recent)
    state, p_kw, q_kvar = loop.output
    for step in range(first, stop):
        now = (step - loop.window_step) // loop.steps_per_row
        if now != loaded:
            set_demand(circuit, work, demand, now, lane)
            loaded = now
        set_ders(circuit, work, p_kw, q_kvar, lane)
        if (
            not iterate(circuit, work, _TOLERANCE_PU)
            or _controls_may_act(circuit, work, loop.requests)
            or step >= hand_over
        ):
            return step

        at = row + step - first
        rows.source_kva[at] = read_volts(circuit, work, rows.volts[at])
        for phase in range(len(p_kw)):
            rows.p_kw[at, phase] = p_kw[phase] * circuit.der_live[phase]
            rows.q_kvar[at, phase] = q_kvar[phase] * circuit.der_live[phase]
        for der in range(len(state)):
            rows.state[at, der] = state[der]
            rows.available_kw[at, der] = loop.available_kw[now, der]

        read_ders(circuit, work, loop.recent[step % length])
        delayed = loop.recent[max(step + 1 - length, 0) % length]
        for phase in range(len(delayed)):
            noise = loop.noise[step - first, phase] if len(loop.noise) else 0.0
            loop.sensed[phase] = delayed[phase] + noise
        ahead = loop.available_kw[(step + 1 - loop.window_step) // loop.steps_per_row]
        measured = Measurement(available_kw=ahead, v_pu=loop.sensed)
        step_fleet(loop.ders, loop.phases, loop.start_s + step * loop.step_s, measured, loop.output)
    return stop


class Stepper:
    """Runs a fleet against the grid, one step after another."""

    def __init__(self, study: Study, folder: Path, fleet: Fleet | PythonFleet) -> None:
        grid = Grid(study, folder, "direct")
        self.recorder = grid.recorder
        self._grid, self._fleet, self._run = grid, fleet, study.scenario.timeline
        self._output = grid.first_output()
        self.flow = PowerFlow(study.feeder, study.scenario.feeder)
        self._circuit: Circuit | None = None
        self._rows = SolvedSteps.empty(study.feeder)
        self._row = 0
        self._sensed = np.zeros(len(study.feeder.ders.points))
        self._queued_s: list[float] = []
        self._opendss_step, self._control_step = -1, 0
        grid.forget_loads()

    def run(self, step: int, stop: int) -> None:
        """Solve and record the steps up to `stop`."""
        try:
            while step < stop:
                if step == self._grid.switchboard.next_step or not self._follow_feeder():
                    self._by_opendss(step)
                    step += 1
                else:
                    step = self._compiled(step, stop)
        finally:
            self._flush()

    def finish(self) -> None:
        """Nothing is left to say at the end of a run in time."""

    def _follow_feeder(self) -> bool:
        circuit = self.flow.circuit()
        if circuit is not self._circuit:
            self._circuit = circuit
            self._grid.forget_loads()
            if circuit:
                self._work = self.flow.new_work(circuit)
                self._requests = np.full(len(circuit.controls), _UNKNOWN, np.int64)
        return circuit is not None

    def _compiled(self, step: int, stop: int) -> int:
        grid, fleet, run, window = self._grid, self._fleet, self._run, self._grid.window
        assert self._circuit
        window.cover(step)
        noise, room = grid.sensors.noise(step), len(self._rows.volts) - self._row
        stop = min(stop, window.stop_step, grid.switchboard.next_step, step + (len(noise) or room))
        stop = min(stop, step + room)
        if isinstance(fleet, Fleet):
            until_s = min(fleet.update(run.start_s + step * run.step_s), run.end_s)
            stop = min(stop, max(run.step_at(until_s), step + 1))
            ders, phases = fleet.ders, fleet.phases
        else:  # the compiled loop steps no inverter, and returns after each power flow
            ders, phases, stop = *_NO_DERS, step + 1
        loop = _LoopState(
            start_s=float(run.start_s),
            step_s=float(run.step_s),
            window_step=window.first_step,
            steps_per_row=window.steps_per_row,
            available_kw=window.available_kw,
            noise=noise,
            recent=grid.sensors.recent,
            sensed=self._sensed,
            requests=self._requests,
            ders=ders,
            phases=phases,
            output=self._output,
        )
        reached = _run_steps(
            self._circuit,
            self._work,
            demand=self.flow.demand(window.load, window.scheduled),
            loop=loop,
            rows=self._rows,
            row=self._row,
            first=step,
            stop=stop,
            hand_over=min(grid.audit_step, self._control_step),
        )
        self._row += reached - step
        if reached < stop:
            self._hand_over(self._circuit, reached)
            return reached + 1
        if not isinstance(fleet, Fleet):
            measured = Measurement(window.available_kw[window.row(stop)], self._sensed)
            fleet.step(run.start_s + step * run.step_s, measured, self._output)
        if self._row == len(self._rows.volts):
            self._flush()
        return stop

    def _hand_over(self, circuit: Circuit, step: int) -> None:
        flow, work = self.flow, self._work
        volts, just_after = flow.offer(circuit, work), step == self._opendss_step + 1
        self._by_opendss(step)
        if volts is None:
            restart(circuit, work)
            self._requests[:] = _UNKNOWN
        elif not flow.compare(volts) and just_after:
            flow.failed_in_use = False  # no compiled step has been recorded since the last audit
        self._control_step = self._run.steps
        if self._grid.acting:
            take_columns(circuit, work, flow.columns())
            before, self._queued_s = self._queued_s, flow.feeder.network.controls.queued_s()
            if set(before) - set(self._queued_s):  # a control has acted, and must look again
                self._control_step = step + 1
            elif self._queued_s:
                due_s = min(self._queued_s) - self._run.start_s
                self._control_step = math.floor(due_s / self._run.step_s - 1e-3)

    def _by_opendss(self, step: int) -> None:
        self._flush()
        self._grid.step(step, self._output)
        time_s = self._run.start_s + step * self._run.step_s
        self._fleet.step(time_s, self._grid.measured, self._output)
        self._opendss_step, self._control_step = step, step + 1

    def _flush(self) -> None:
        count, self._row = self._row, 0
        if count:
            self.recorder.add_block(self._rows.first(count))
            self._grid.forget_loads()
