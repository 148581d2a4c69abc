"""Making federates on this process's HELICS core."""

import json
import os
import warnings
from contextlib import suppress
from typing import Any

import helics as h

from ...clock import Timeline
from ..keys import Keys
from ..runtime.meeting import Invitation

NOT_A_NUMBER = -1e40  # HELICS gives -1e49 for a value that is unset, or text where a number is due
_LONGEST_QUOTE = 60

# `ask` takes either kind of answer.
warnings.filterwarnings("ignore", "This function will return a JSON object", module="helics")


class Core:
    """Joins the run's own broker or, given its "host:port", another."""

    def __init__(self, invitation: Invitation, role: str, federates: int, broker: str = "") -> None:
        there, _, port = (broker or f"{invitation.address}:{invitation.port}").partition(":")
        self.keys = Keys(invitation.prefix)
        self.step_s: float = invitation.step_s
        self._name = self.keys.name(f"core/{role}/{os.getpid()}")
        self._arguments = (
            f"--federates={federates} --broker_address=tcp://{there} "
            f"--brokerport={port} --local_interface=tcp://{invitation.address} "
            f"{timeouts(invitation.timeout_s, invitation.join_timeout_s)}"
        )

    def federate(
        self, name: str, offset_steps: float, *, callback: bool = False, skips: bool = False
    ) -> Any:
        """A federate that is granted only the times that it asks for, on its grid of steps.

        One that `skips` steps keeps to that grid by itself. HELICS rounds some spans, such as six
        periods of 0.1 s, up to one period more.
        """
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
        h.helicsFederateInfoSetCoreName(info, self._name)
        h.helicsFederateInfoSetCoreInitString(info, self._arguments)
        if not skips:
            h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, self.step_s)
        offset_s = offset_steps * self.step_s
        h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OFFSET, offset_s)
        h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
        create = h.helicsCreateCallbackFederate if callback else h.helicsCreateValueFederate
        return create(name, info)


def timeouts(timeout_s: float, join_timeout_s: float) -> str:
    """HELICS's own limits, a little past ours, so that our message with the cause comes first."""
    return (
        f"--loglevel=error --timeout={timeout_s + 10:.0f}s "
        f"--networktimeout={join_timeout_s:.0f}s --querytimeout=2s"
    )


def publish(federate: Any, key: str, kind: str) -> Any:
    return h.helicsFederateRegisterGlobalTypePublication(federate, key, kind, "")


def subscribe(federate: Any, key: str) -> Any:
    return h.helicsFederateRegisterSubscription(federate, key, "")


def leave(federate: Any, run: Timeline) -> None:
    """Disconnect a federate that many depend on.

    HELICS 3.6 tells only the first 255 dependents of a disconnection, and the rest wait for ever.
    A time request reaches them all, so one past the end goes first.
    """
    offset_s = h.helicsFederateGetTimeProperty(federate, h.HELICS_PROPERTY_TIME_OFFSET)
    h.helicsFederateRequestTime(federate, (run.steps + 1) * run.step_s + offset_s)
    h.helicsFederateDisconnect(federate)


def ask(asker: Any, target: str, question: str) -> Any:
    """The answer to a query by a core or a broker, or None."""
    query = h.helicsCreateQuery(target, question)
    is_core = isinstance(asker, h.HelicsCore)
    execute = h.helicsQueryCoreExecute if is_core else h.helicsQueryBrokerExecute
    try:
        answer = execute(query, asker)
    except h.HelicsException:
        return None
    finally:
        h.helicsQueryFree(query)
    with suppress(ValueError):
        answer = json.loads(answer) if isinstance(answer, str) else answer
    return answer


def what_came(source: Any) -> str | None:
    """Words for a value that could not be read as numbers, or None if none has come."""
    kind, text = h.helicsInputGetPublicationType(source), text_of(source)
    if h.helicsInputLastUpdateTime(source) <= 0 and text.strip("[]") in ("", "-1e+49"):
        return None
    if kind in ("double", "vector", "complex", "complex_vector", "double_vector"):
        return f"no number on its {kind} publication, which is what HELICS makes of text there"
    return f"the text {quoted(text)}"


def quoted(text: str) -> str:
    return repr(text[:_LONGEST_QUOTE]) + "..." * (len(text) > _LONGEST_QUOTE)


def text_of(source: Any) -> str:
    try:
        return str(h.helicsInputGetString(source))
    except UnicodeError:
        return ""
