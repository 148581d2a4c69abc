"""The grid on OpenDSS, step by step: switching, the power flow, and what each inverter senses."""

from collections import deque
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..clock import floor_to, format_clock
from ..control import RUNNING, InverterOutput, Measurement
from ..errors import RunError
from .conditions import ProfileWindow, Sensors
from .recorder import Recorder
from .study import Study

_FEWEST_STEPS_PER_AUDIT = 500


class Switchboard:
    """Carries out a scenario's switching. What is due at the run's start is done at once."""

    def __init__(self, study: Study) -> None:
        self._feeder, self._run = study.feeder, study.scenario.timeline
        self._events = deque(study.scenario.switching)
        while self._events and self._events[0].time <= self._run.start_s:
            self._feeder.switch(self._events.popleft())
        self._plan()

    def _plan(self) -> None:
        run = self._run
        self.next_step = run.step_at(self._events[0].time) if self._events else run.steps

    def operate(self, step: int, recorder: Recorder) -> None:
        while self._events and step == self.next_step:
            event = self._events.popleft()
            recorder.drain()
            self._feeder.switch(event)
            detail = "planned" if event.planned else "unplanned"
            for action, names in (("open", event.open), ("close", event.close)):
                for name in names:
                    recorder.event(
                        event.time, action, self._feeder.network.switch_name(name), detail
                    )
            self._plan()


def record_moves(recorder: Recorder, time_s: float, moves: Mapping[str, tuple[int, int]]) -> None:
    """Count and list devices' moves, each from one position to another."""
    for name, (before, after) in moves.items():
        kind = "capacitor" if name.startswith("capacitor.") else "tap"
        if kind == "tap":
            recorder.summary.tap_operations += abs(after - before)
        else:
            recorder.summary.capacitor_operations += abs(after - before)
        recorder.event(time_s, kind, name, f"from {before} to {after}")


class Grid:
    """After `step`, `measured` is what the inverters answer.

    Steps may be skipped, if they are solved and recorded elsewhere, but not `audit_step` or one
    with switching.
    """

    def __init__(self, study: Study, folder: Path, engine: str) -> None:
        scenario = study.scenario
        self.feeder, self._run = study.feeder, scenario.timeline
        self.switchboard = Switchboard(study)
        self._all_live = bool(self.feeder.topology.der_live.all())
        self.recorder = Recorder(study, folder, engine)
        self.recorder.summary.solver = "opendss"
        self.window, self.sensors = ProfileWindow(study), Sensors(study)
        self.audit_step, self._audit_period_s = 0, scenario.design.period
        self._controls = controls = self.feeder.network.controls
        self.acting = scenario.feeder.controls == "acting" and bool(controls.names)
        self._take_profiles(0)
        first = self.first_output()
        self.feeder.injections.set_ders(first.p_kw, first.q_kvar)
        if self.acting:
            controls.start(self._run.start_s)
            self.feeder.network.refresh(controls.names)
            self._positions = controls.positions()

    def first_output(self) -> InverterOutput:
        """What holds before any inverter has answered: all available power, and no vars."""
        p_kw = self.feeder.ders.per_phase(self._available_kw)
        state = np.full(len(self.feeder.ders), float(RUNNING))
        return InverterOutput(state, p_kw, np.zeros_like(p_kw))

    def forget_loads(self) -> None:
        """Set the loads again in the next step, as others have been solved since."""
        self._change_step = 0

    def _take_profiles(self, step: int) -> None:
        window = self.window
        window.cover(step)
        row, scheduled = window.row(step), window.scheduled
        self.feeder.injections.set_loads(
            window.load[row], None if scheduled is None else scheduled[row]
        )
        self._available_kw = window.available_kw[row]
        self._change_step = window.next_change(step)

    def step(self, step: int, output: InverterOutput) -> None:
        """Solve and record a step with the inverters' answers to the step before."""
        feeder = self.feeder
        try:
            if step >= self._change_step:
                self._take_profiles(step)
            if step == self.switchboard.next_step:
                self.switchboard.operate(step, self.recorder)
                self._all_live, self.audit_step = bool(feeder.topology.der_live.all()), step
            if not self._all_live:  # whatever a DER says, it cannot feed a dead section
                live = feeder.topology.der_live
                output = output._replace(p_kw=output.p_kw * live, q_kvar=output.q_kvar * live)
            feeder.injections.set_ders(output.p_kw, output.q_kvar)
            feeder.solve()
            if step >= self.audit_step:
                self._audit(step)
        except RunError as error:
            raise RunError(f"at {format_clock(self._run.time_s(step))}, {error}") from None
        self.recorder.add(step, output, self._available_kw)

        v_pu = self.sensors.read(step, feeder.ders.meter(feeder.network.volts))
        if step + 1 == self._change_step:
            self.window.cover(step)
            self._available_kw = self.window.available_kw[self.window.row(step + 1)]
        self.measured = Measurement(available_kw=self._available_kw, v_pu=v_pu)
        if self.acting and self._controls.act(self._run.time_s(step)):
            self._note_operations(self._run.time_s(step + 1))

    def _audit(self, step: int) -> None:
        self.feeder.audit()
        self.recorder.summary.audit_mismatch_kva = self.feeder.worst_mismatch_kva
        next_s = floor_to(self._run.time_s(step), self._audit_period_s) + self._audit_period_s
        self.audit_step = max(self._run.step_at(next_s), step + _FEWEST_STEPS_PER_AUDIT)

    def _note_operations(self, time_s: float) -> None:
        self.recorder.drain()
        before, self._positions = self._positions, self._controls.positions()
        moves = {name: (before[name], now) for name, now in self._positions.items()}
        moves = {name: move for name, move in moves.items() if move[0] != move[1]}
        self.feeder.network.refresh(list(moves))
        record_moves(self.recorder, time_s, moves)
