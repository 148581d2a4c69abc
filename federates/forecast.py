"""The forecast federate: one message at the start, and one at each forecast interval."""

from concurrent.futures import ThreadPoolExecutor

import helics as h

from ..forecast.ensemble import encode
from ..scenario import Scenario
from ..simulation.study import Study
from .runtime.stand_in import Service
from .wire import Core, publish, raw


def forecast_service(scenario: Scenario) -> Service:
    forecaster = Study(scenario.for_designer()).forecaster
    return lambda issued_s: encode(issued_s, forecaster.issue(issued_s))


class ForecastFederate:
    def __init__(self, core: Core, scenario: Scenario, issue: Service) -> None:
        self._scenario, self._issue = scenario, issue
        self.federate = core.federate(core.keys.name("forecast"), 0, skips=True)
        self._output = publish(self.federate, core.keys.name("forecast"), "string")
        if scenario.time.wall_clock:
            h.helicsFederateAddDependency(self.federate, core.keys.name("grid"))

    def run(self) -> None:
        scenario, run, clock = self._scenario, self._scenario.timeline, raw.Clock(self.federate)
        h.helicsFederateEnterExecutingMode(self.federate)
        with ThreadPoolExecutor(1) as worker:
            for issued_s in run.updates(scenario.forecast.period):
                message = worker.submit(self._issue, issued_s)  # while time runs up to it
                if issued_s > run.start_s:
                    clock.wait_until(issued_s - run.start_s)
                h.helicsPublicationPublishString(self._output, message.result())
                if issued_s > run.start_s and "grid" not in scenario.federation.external:
                    # With no input, it would run ahead to the end and queue every forecast in the
                    # others. Depending on the grid would cost messages at each step, so it waits
                    # for the grid's receipt of the forecast before this one.
                    h.helicsFederateWaitCommand(self.federate)
        h.helicsFederateDisconnect(self.federate)
