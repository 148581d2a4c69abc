"""The boundary federate: all that a host study sees of a feeder with `join = "boundary"`.

Our federation then stands alone. This federate lives in the broker's process, and does what the
grid asks through a pipe. That has two uses. HELICS 3.6 passes time messages endlessly
between a host and its feeders' federates whenever one of them is waited for, and now has no such
loop. And HELICS waits for a dead federate for ever, whereas this one can always leave.
"""

import json
import queue
import threading
from contextlib import suppress
from multiprocessing.connection import Client
from typing import Any

import helics as h

from ..errors import RunError
from ..scenario import Scenario, Transmission
from .runtime.stand_in import listen
from .transmission import TransmissionPeer, Voltage
from .wire import Core, publish, raw


class BoundaryFederate:
    """Runs on threads of its own. The grid's RemotePeer connects to `address`."""

    def __init__(self, settings: Transmission) -> None:
        self._settings = settings
        self._listener, self.address = listen()
        self._requests: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
        self._left = threading.Event()

    def start(self, core: Core) -> None:
        threading.Thread(target=self._queue_requests, daemon=True).start()
        threading.Thread(target=self._serve, args=(core,), daemon=True).start()

    def leave(self, status: str, wait_s: float) -> None:
        """Publish a last status and disconnect, once the host has granted any time asked for."""
        self._requests.put(["leave", status])
        self._left.wait(wait_s)

    def _queue_requests(self) -> None:
        with suppress(EOFError, OSError), self._listener:
            self._link = self._listener.accept()
            while True:
                self._requests.put(json.loads(self._link.recv_bytes()))

    def _serve(self, core: Core) -> None:
        try:
            federate = core.federate(core.keys.name("boundary"), 0)
            self._take_part(federate, core)
            h.helicsFederateDisconnect(federate)
        except (RunError, h.HelicsException) as error:
            while (kind := self._requests.get()[0]) != "leave":
                if kind == "voltage":
                    self._answer(None, f"the host study stopped: {error}")
        finally:
            self._left.set()

    def _take_part(self, federate: Any, core: Core) -> None:
        peer, clock = TransmissionPeer(federate, self._settings), raw.Clock(federate)
        status = publish(federate, core.keys.name("status"), "string")
        h.helicsFederateEnterInitializingMode(federate)
        h.helicsPublicationPublishString(status, "running")
        executing = False
        while (request := self._requests.get())[0] != "leave":
            if request[0] == "power":
                peer.give_power(complex(*request[1]))
                continue
            try:
                if executing:
                    clock.wait_until(request[1] * core.step_s)
                else:
                    h.helicsFederateEnterExecutingMode(federate)
                    executing = True
            except BaseException:
                self._requests.put(request)  # to be answered with the error
                raise
            try:
                self._answer(peer.voltage(request[1]), "")
            except RunError as error:
                self._answer(None, str(error))
        h.helicsPublicationPublishString(status, request[1])
        if not executing:  # or the host would never get the status
            h.helicsFederateEnterExecutingMode(federate)

    def _answer(self, voltage: Voltage | None, error: str) -> None:
        with suppress(OSError):  # the grid has died, and we are about to be told to leave
            self._link.send_bytes(json.dumps([voltage, error]).encode())


class RemotePeer:
    """What the grid uses in place of a `TransmissionPeer`, to go through the boundary federate."""

    def __init__(self, address: tuple[str, str], scenario: Scenario) -> None:
        self._link = Client(address[0], authkey=address[1].encode())
        self._join_timeout_s = scenario.federation.join_timeout

    def give_power(self, power: complex) -> None:
        self._send("power", [power.real, power.imag])

    def voltage(self, step: int) -> Voltage | None:
        self._send("voltage", step)
        with suppress(EOFError, OSError):
            if not step and not self._link.poll(self._join_timeout_s):
                raise RunError(
                    "the host study never began. Start its federates, or raise "
                    f"federation.join_timeout from {self._join_timeout_s:g} s."
                )
            voltage, error = json.loads(self._link.recv_bytes())
            if error:
                raise RunError(error)
            return (voltage[0], voltage[1]) if voltage else None
        raise RunError("the broker was killed or crashed.")

    def _send(self, kind: str, value: object) -> None:
        with suppress(OSError):  # which the next answer, or the watching thread, reports
            self._link.send_bytes(json.dumps([kind, value]).encode())
