"""The grid federate: a power flow per step, and the writer of the result folder."""

import math
import threading
import time
from typing import Any

import helics as h

from ..clock import format_clock
from ..control import GainSchedule
from ..control.settings.choice import needs_gains
from ..errors import RunError
from ..forecast.ensemble import decode
from ..optimizer.hourly.broadcast import Broadcast
from ..optimizer.hourly.feedback import readings
from ..recording import RunSummary
from ..scenario import Scenario
from ..simulation.grid import Grid
from ..simulation.study import Study
from .boundary import RemotePeer
from .runtime.meeting import Member
from .runtime.stall import StallWatch
from .transmission import Coupling, TransmissionPeer
from .wire import Core, leave, publish, quoted, raw, subscribe, text_of
from .wire.der_links import DerLinks


class Pacer:
    """Holds each step back until its time on the wall clock, and counts those that miss it."""

    def __init__(self, step_s: float, summary: RunSummary) -> None:
        self._step_s, self._summary = step_s, summary
        self._zero: float | None = None
        summary.late_steps, summary.worst_lateness_s = 0, 0.0

    def wait(self, step: int) -> None:
        if self._zero is None:  # the first design is over, and the clock starts
            self._zero = time.monotonic() - (step - 1) * self._step_s
        due = self._zero + step * self._step_s
        ready_late_s = time.monotonic() - due
        time.sleep(max(-ready_late_s, 0))
        late_s = time.monotonic() - due
        self._summary.late_steps += ready_late_s > 0 or late_s > self._step_s / 10
        self._summary.worst_lateness_s = max(self._summary.worst_lateness_s, late_s)


class MeterLinks:
    """Publishes the customers' mean voltages, and records what the meters make of them."""

    def __init__(self, federate: Any, core: Core, grid: Grid, scenario: Scenario) -> None:
        assert scenario.metering
        self._recorder, self._run = grid.recorder, scenario.timeline
        ends_s = self._run.updates(scenario.metering.period)[1:]
        self._last_steps = {self._run.step_at(end_s) - 1 for end_s in ends_s}
        self._means = publish(federate, core.keys.name("mean_voltages"), "string")
        self._readings = subscribe(federate, core.keys.name("readings"))

    def send(self, step: int) -> None:
        if step in self._last_steps:
            message = readings.encode(self._recorder.mean_voltages())
            h.helicsPublicationPublishString(self._means, message)

    def receive(self, step: int) -> None:
        if not raw.is_updated(self._readings.handle):
            return
        text = text_of(self._readings)
        try:
            self._recorder.readings(readings.decode(text))
        except ValueError as error:
            detail = f"{error}, in {quoted(text)}"
            self._recorder.event(self._run.time_s(step), "refused", "meters", detail)
            self._recorder.warn(
                "design", f"A message of the meters was left out, as {error}. events.csv says when."
            )


class GridFederate:
    def __init__(self, member: Member, core: Core, study: Study, fleet: list[str]) -> None:
        self._member, self._keys = member, core.keys
        self._scenario = scenario = study.scenario
        self._busy = threading.RLock()  # held except while waiting for time
        self._grid = Grid(study, member.folder, "helics")
        member.on_failure.append(self._save)
        self._federate = federate = core.federate(core.keys.name("grid"), 0)
        self._links = DerLinks(federate, core, self._grid, study, set(fleet))
        self._coupling = None
        if settings := scenario.transmission:
            address = member.invitation.boundary
            self._peer = (
                RemotePeer(address, scenario) if address else TransmissionPeer(federate, settings)
            )
            self._coupling = Coupling(
                federate, core, self._grid, scenario, settings, give_power=self._peer.give_power
            )
        self._designed = needs_gains(scenario)
        if self._designed:
            self._forecast = subscribe(federate, core.keys.name("forecast"))
            self._gains = subscribe(federate, core.keys.name("gains"))
        self._meters = (
            MeterLinks(federate, core, self._grid, scenario) if scenario.metering else None
        )
        self._schedule = GainSchedule(scenario.control.gains_grace)
        self._refusal, self._gains_end_s = "", math.inf
        self._stall = StallWatch(federate, core.keys, scenario)
        self._not_lost = set(member.invitation.stand_ins)
        member.checks += [self._stall, self._note_losses]
        if scenario.devices:
            member.checks.append(self._note_warnings)

    def _save(self, cause: str) -> None:
        if self._busy.acquire(timeout=5):
            self._note_warnings()
            self._grid.recorder.fail(cause)

    def run(self) -> None:
        grid, links, coupling = self._grid, self._links, self._coupling
        run = self._scenario.timeline
        clock, stall, summary = raw.Clock(self._federate), self._stall, grid.recorder.summary
        pacer = Pacer(run.step_s, summary) if self._scenario.time.wall_clock else None
        h.helicsFederateEnterInitializingMode(self._federate)
        links.publish_nameplates()
        if coupling:
            grid.feeder.solve()
            coupling.give_power(None)
        h.helicsFederateEnterExecutingMode(self._federate)

        outputs, began = grid.first_output(), time.perf_counter()
        for step in range(run.steps):
            time_s = run.start_s + step * run.step_s
            if step:
                stall.waiting_for = step
                clock.wait_until(step * run.step_s)
                if step == 1:
                    began = time.perf_counter()  # the wait so far was for the first design
                if pacer:
                    pacer.wait(step)
            voltage = self._peer.voltage(step) if coupling else None  # which may wait
            with self._busy:
                if step:
                    if self._designed:
                        self._receive_design(time_s - run.step_s)
                    if self._meters:
                        self._meters.receive(step - 1)
                    outputs = links.receive()
                if coupling:
                    coupling.apply_voltage(step, voltage)
                grid.step(step, outputs)
                links.send(time_s)
                if self._meters:
                    self._meters.send(step)
                if coupling:
                    coupling.give_power(step)
                summary.loop_wall_s = time.perf_counter() - began
        stall.waiting_for = run.steps
        clock.wait_until(run.steps * run.step_s)  # lets the inverters take their last step
        with self._busy:
            if self._designed:
                self._receive_design(run.time_s(run.steps - 1))
            if self._meters:
                self._meters.receive(run.steps - 1)
        leave(self._federate, run)
        stall.waiting_for = None
        with self._busy:
            grid.recorder.complete()
            self._member.on_failure.remove(self._save)

    def _receive_design(self, time_s: float) -> None:
        """Record what the inverters were sent for the step at `time_s`."""
        news = raw.is_updated(self._forecast.handle) or raw.is_updated(self._gains.handle)
        if not news and time_s + 1e-6 < min(self._schedule.next_change_s, self._gains_end_s):
            return
        recorder, feeder, time_s = self._grid.recorder, self._grid.feeder, round(time_s, 6)
        if raw.is_updated(self._forecast.handle):
            if "forecast" not in self._scenario.federation.external:
                h.helicsFederateSendCommand(self._federate, self._keys.name("forecast"), "heard")
            text = text_of(self._forecast)
            try:
                ensembles = decode(text, len(feeder.injections.loads), len(feeder.ders))
            except RunError as error:
                self._lose(time_s, "refused", "forecast", f"{error} It was {quoted(text)}.")
            else:
                recorder.forecast(time_s, ensembles)
        if raw.is_updated(self._gains.handle):
            text = text_of(self._gains)
            try:
                design = Broadcast.decode(text)
            except ValueError as error:
                self._refusal = f" Its last message, {quoted(text)}, was refused: {error}."
                recorder.event(time_s, "refused", "optimizer", f"{error}, in {quoted(text)}")
            else:
                self._schedule.receive(design.gains)
                recorder.design(design)
        if time_s >= self._schedule.next_change_s:
            in_force = self._schedule.in_force(time_s)
            self._gains_end_s = in_force.end_s if in_force else math.inf
            if in_force is None:
                text = f"the optimizer has given no gains for {format_clock(time_s)}."
                self._lose(time_s, "no_gains", "optimizer", text + self._refusal)
        if time_s >= self._gains_end_s:
            self._gains_end_s = math.inf
            recorder.event(time_s, "gains_late", "optimizer", "the last gains stay in force")

    def _lose(self, time_s: float, event: str, name: str, text: str) -> None:
        if self._scenario.federation.on_design_loss == "fail":
            raise RunError(text)
        self._grid.recorder.event(time_s, event, name, text)

    def _note_warnings(self) -> None:
        """So that they are in the summary even if the broker is killed before it adds them."""
        for text in self._member.run_status.warnings():
            self._grid.recorder.warn("devices", text)

    def _note_losses(self) -> None:
        """Called from the watching thread."""
        for role in sorted(self._not_lost):
            if cause := self._member.run_status.notice(f"lost-{role}"):
                self._not_lost.remove(role)
                time_s = self._scenario.timeline.time_s(self._stall.waiting_for or 0)
                with self._busy:
                    self._grid.recorder.event(time_s, "lost", role, cause)
