"""Telling other people's federates why a run has failed, so that none is left waiting."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import helics as h

from ..wire import ask, raw

_WAIT_S = 2.0  # for each thing tried. A peer that is gone must not hold up our own end.


def _within_time_limit(work: Callable[[], None]) -> None:
    def quietly() -> None:
        with suppress(h.HelicsException):
            work()

    thread = threading.Thread(target=quietly, daemon=True)
    thread.start()
    thread.join(_WAIT_S)


def end_federation_above(broker: str, interface: str, cause: str) -> None:
    """Raise a global error in the federation of the parent broker, at "host:port".

    HELICS passes a sub-broker's global error up only as a local one, which releases nobody. A
    core's goes to everyone under its own broker, and an observer core may join at any time.
    """

    def through_observer(address: str, number: int) -> None:
        host, _, port = address.removeprefix("tcp://").rpartition(":")
        core = h.helicsCreateCore(
            "zmq",
            f"release/{interface}/{os.getpid()}/{port}/{number}",
            f"--observer --broker_address=tcp://{host} --brokerport={port} "
            f"--local_interface=tcp://{interface} --loglevel=no_print",
        )
        h.helicsCoreConnect(core)
        # An answer also shows that the core has its id, without which the error is dropped.
        root, parent = ask(core, "root", "name"), ask(core, "parent", "name")
        if not number and root != parent:
            there = ask(core, "root", "address")
            _within_time_limit(lambda: through_observer(str(there), 1))
        raw.end_from_core(core, cause)
        h.helicsCoreWaitForDisconnect(core, 200)
        h.helicsCoreDisconnect(core)

    _within_time_limit(lambda: through_observer(broker, 0))


def disconnect(broker: Any) -> None:
    """Send on what the broker still holds, and end its cores. An exit alone would lose both."""
    _within_time_limit(lambda: h.helicsBrokerDisconnect(broker))
