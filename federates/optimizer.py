"""The optimizer federate: designs each period's gains ahead of time, and broadcasts them once."""

import json
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import helics as h

from ..clock import floor_to
from ..errors import RunError
from ..feeder import Feeder
from ..forecast.ensemble import decode
from ..optimizer.hourly.designer import Optimizer, design_times
from ..optimizer.hourly.feedback import readings
from ..scenario import Scenario
from ..simulation.meters import listening_steps
from .keys import OPTIMIZER_OFFSET
from .runtime.stand_in import Service
from .wire import Core, leave, publish, raw, subscribe, text_of

_SOURCE_CHECK_S = 10.0


def design_service(scenario: Scenario) -> Service:
    scenario = scenario.for_designer()
    feeder = Feeder(scenario)
    optimizer, sizes = Optimizer(scenario, feeder), (len(feeder.injections.loads), len(feeder.ders))

    allowed_for: set[str] = set()

    def design(
        start_s: float,
        forecast: str,
        source_pu: float | None,
        devices: dict[str, Any],
        heard: list[str],
    ) -> str:
        for name in devices.keys() - allowed_for:
            optimizer.allow_for_device(name, **devices[name])
            allowed_for.add(name)
        periods = []
        for message in heard:
            with suppress(ValueError):  # which the grid reports
                periods += readings.decode(message)
        return optimizer.design(start_s, decode(forecast, *sizes), source_pu, periods).encode()

    return design


class OptimizerFederate:
    def __init__(self, core: Core, scenario: Scenario, design: Service) -> None:
        self._scenario, self._run, self._design = scenario, scenario.timeline, design
        self._latest: str | None = None
        self._worker = ThreadPoolExecutor(1)
        federate = core.federate(core.keys.name("optimizer"), OPTIMIZER_OFFSET, skips=True)
        self.federate = federate
        self._forecast = subscribe(federate, core.keys.name("forecast"))
        self._device_inputs = {
            name: subscribe(federate, core.keys.der(name, "device")) for name in scenario.devices
        }
        source_key = core.keys.name("source_voltage")
        self._source = subscribe(federate, source_key) if scenario.transmission else None
        learns = scenario.design.learns
        self._readings = subscribe(federate, core.keys.name("readings")) if learns else None
        # HELICS keeps only the newest value, so each message is fetched before the next can come.
        self._listening = deque(listening_steps(scenario) if learns else ())
        self._heard: list[str] = []
        if scenario.time.wall_clock:  # or it would run ahead, and a slow design would seem late
            h.helicsFederateAddDependency(federate, core.keys.name("grid"))
        self._gains = publish(federate, core.keys.name("gains"), "string")
        self._clock, self._step = raw.Clock(federate), -1
        self._designed_for_pu: float | None = None

    def run(self) -> None:
        run = self._run
        h.helicsFederateEnterExecutingMode(self.federate)
        self._devices = {name: json.loads(text_of(at)) for name, at in self._device_inputs.items()}
        for begin_s, start_s in design_times(self._scenario):
            period_s, now_s = self._scenario.design.period, run.time_s(self._step)
            if now_s >= min(floor_to(start_s, period_s) + period_s, run.end_s):
                continue  # on the wall clock, a slow design took the whole of this period
            self._follow_source(run.step_at(begin_s))
            self._advance(run.step_at(begin_s))
            design = self._begin(max(start_s, now_s))
            self._advance(run.step_at(start_s))
            self._broadcast(design)
        self._follow_source(run.steps)
        leave(self.federate, run)

    def _advance(self, step: int) -> None:
        while step > self._step:
            on_the_way = self._listening and self._listening[0] <= step
            self._step = self._listening.popleft() if on_the_way else step
            self._clock.wait_until((self._step + OPTIMIZER_OFFSET) * self._run.step_s)
            if self._readings and h.helicsInputIsUpdated(self._readings):
                self._heard.append(text_of(self._readings))

    def _source_pu(self) -> float | None:
        value = float(h.helicsInputGetDouble(self._source)) if self._source else 0.0
        return value if 0.5 < value < 1.5 else None

    def _begin(self, start_s: float) -> Future[str]:
        """Start a design from what is known now. It runs while the others step."""
        if h.helicsInputIsUpdated(self._forecast):
            self._latest = text_of(self._forecast)
        if self._latest is None:
            raise RunError("the forecast federate has published nothing.")
        self._designed_for_pu = self._source_pu()
        heard, self._heard = self._heard, []
        given = start_s, self._latest, self._designed_for_pu, self._devices, heard
        return self._worker.submit(self._design, *given)

    def _broadcast(self, design: Future[str]) -> None:
        # On the wall clock a slow design is late, and the loop goes on with the gains that it has.
        wall_clock = self._scenario.time.wall_clock
        while wall_clock and 0 < self._step < self._run.steps and not design.done():
            self._advance(self._step + 1)
        h.helicsPublicationPublishString(self._gains, design.result())

    def _follow_source(self, until_step: int) -> None:
        """Design afresh when the transmission voltage leaves the one that was designed for."""
        coupling, stride = self._scenario.transmission, max(self._run.count(_SOURCE_CHECK_S), 1)
        while coupling and self._step >= 0 and self._step + stride < until_step:
            self._advance(self._step + stride)
            now_pu, then_pu = self._source_pu(), self._designed_for_pu
            if now_pu and (not then_pu or abs(now_pu - then_pu) > coupling.redesign_pu):
                self._broadcast(self._begin(self._run.time_s(self._step)))
