"""The forecast federate: one message at the start, and one at each forecast interval."""

from concurrent.futures import ThreadPoolExecutor

import helics as h

from ..forecast import encode
from ..study import Study
from . import raw
from .core import Core, publish


def run_forecast(core: Core, study: Study) -> None:
    run = study.scenario.timeline
    federate = core.federate(core.keys.name("forecast"), 0)
    output, clock = publish(federate, core.keys.name("forecast"), "string"), raw.Clock(federate)
    h.helicsFederateEnterExecutingMode(federate)
    with ThreadPoolExecutor(1) as worker:
        for issued_s in run.updates(study.scenario.forecast.period):
            # Prepared while time runs up to it, so that nobody waits for it.
            message = worker.submit(lambda t: encode(t, study.forecaster.issue(t)), issued_s)
            if issued_s > run.start_s:
                clock.wait_until(issued_s - run.start_s)
            h.helicsPublicationPublishString(output, message.result())
    h.helicsFederateDisconnect(federate)
