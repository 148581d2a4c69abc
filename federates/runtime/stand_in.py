"""Letting the loop outlive the forecast, the meters or the optimizer.

HELICS waits for a dead federate for ever. So with `federation.on_design_loss = "continue"`, those
federates live in the broker's process, and only their computing is done by the role's own
process. If that is lost, the federate leaves in good order.
"""

import json
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Client, Connection, Listener
from typing import Any

from ...errors import RunError, VoltVarError

Service = Callable[..., str]


def listen() -> tuple[Listener, tuple[str, str]]:
    """A listener for processes of this machine, and its address with its secret key."""
    key = secrets.token_hex()
    listener = Listener(authkey=key.encode())
    return listener, (str(listener.address), key)


class StandIn:
    """Calls the service of another process. `address` tells that process where to serve."""

    def __init__(self, timeout_s: float) -> None:
        self._listener, self.address = listen()
        self._timeout_s = timeout_s
        self._connection: Connection | None = None
        self._lock = threading.Lock()

    def accept(self) -> None:
        with self._listener:
            self._connection = self._listener.accept()

    def __call__(self, *arguments: Any) -> str:
        with self._lock, suppress(OSError, EOFError):
            if self._connection is not None:
                self._connection.send_bytes(json.dumps(arguments).encode())
                if not self._connection.poll(self._timeout_s):
                    raise RunError("it did not answer within federation.design_timeout.")
                answer, error = json.loads(self._connection.recv_bytes())
                if error:
                    raise RunError(error)
                return str(answer)
        raise RunError("its process was killed or crashed.")

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()


def serve(address: tuple[str, str], service: Service) -> None:
    """Answer a StandIn until it closes."""
    with suppress(EOFError, OSError), Client(address[0], authkey=address[1].encode()) as link:
        while True:
            arguments = json.loads(link.recv_bytes())
            try:
                reply = service(*arguments), ""
            except VoltVarError as error:
                reply = "", str(error)
            link.send_bytes(json.dumps(reply).encode())
