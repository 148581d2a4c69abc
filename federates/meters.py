"""The meter federate: reads the grid's mean voltages, and publishes them late and with errors."""

import helics as h

from ..errors import RunError
from ..feeder import Feeder
from ..optimizer.hourly.feedback.readings import decode, encode
from ..scenario import Scenario
from ..simulation.meters import DelayLine, SimulatedMeters, meter_periods
from .keys import METER_OFFSET
from .runtime.stand_in import Service
from .wire import Core, leave, publish, quoted, raw, subscribe, text_of


def meter_service(scenario: Scenario) -> Service:
    scenario = scenario.for_designer()
    reader = SimulatedMeters(scenario, Feeder(scenario))

    def read(means: str) -> str:
        try:
            return encode(map(reader.read, decode(means)))
        except ValueError as error:
            raise RunError(
                f"the grid's mean_voltages, {quoted(means)}, is refused: {error}."
            ) from None

    return read


class MeterFederate:
    def __init__(self, core: Core, scenario: Scenario, read: Service) -> None:
        self._scenario, self._read = scenario, read
        self.federate = core.federate(core.keys.name("meters"), METER_OFFSET, skips=True)
        self._means = subscribe(self.federate, core.keys.name("mean_voltages"))
        self._readings = publish(self.federate, core.keys.name("readings"), "string")

    def run(self) -> None:
        run, clock = self._scenario.timeline, raw.Clock(self.federate)
        line = DelayLine(self._scenario)
        h.helicsFederateEnterExecutingMode(self.federate)
        for step in sorted({step for steps in meter_periods(self._scenario) for step in steps}):
            clock.wait_until((step + METER_OFFSET) * run.step_s)
            if h.helicsInputIsUpdated(self._means):
                line.send(decode(self._read(text_of(self._means))))
            if arrived := line.arrived(step):
                h.helicsPublicationPublishString(self._readings, encode(arrived))
        leave(self.federate, run)
