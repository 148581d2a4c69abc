"""Noticing that another machine of the run has fallen silent.

A cut link closes no socket, and HELICS takes over half a minute to give up on one. So the first
host's broker keeps asking each of the others a question, and they ask it.
"""

import threading
import time
from typing import Any

import helics as h

from ...scenario import Federation
from ..keys import Keys
from ..wire import ask
from .meeting import POLL_S

_ASK_EVERY_S = 1.0
# Of federation.timeout, so that the link is blamed before the inverters behind it are.
_TIMEOUT_SHARE, _LEAST_TIMEOUT_S = 0.75, 3.0


class HostWatch:
    """Call it once per poll. It returns the cause once a host has been silent for too long."""

    def __init__(self, broker: Any, settings: Federation, host: int) -> None:
        self._broker, self._hosts, self._keys = broker, settings.hosts, Keys(settings.prefix)
        self._timeout_s = max(_TIMEOUT_SHARE * settings.timeout, _LEAST_TIMEOUT_S)
        self._silent_polls: dict[int, int] = {}  # in polls, so that a paused job may resume
        for other in [0] if host else range(1, len(settings.hosts)):
            threading.Thread(target=self._keep_asking, args=(other,), daemon=True).start()

    def __call__(self) -> str | None:
        for host in list(self._silent_polls):
            self._silent_polls[host] += 1
            silent_s = self._silent_polls[host] * POLL_S
            if silent_s > self._timeout_s and h.helicsBrokerIsConnected(self._broker):
                return (
                    f"host {self._hosts[host]} has not answered for {self._timeout_s:g} s: the "
                    "network link is cut, or its broker has died. If the link is only slow, raise "
                    "federation.timeout."
                )
        return None

    def _keep_asking(self, host: int) -> None:
        name = None if host else "root"
        while h.helicsBrokerIsConnected(self._broker):
            if name := name or self._name_of(host):
                # A thread for each, as HELICS waits for ever on a question that is lost, which
                # happens to one asked before the brokers have finished joining.
                threading.Thread(target=self._ask_once, args=(host, name), daemon=True).start()
            time.sleep(_ASK_EVERY_S if host in self._silent_polls else 2 * POLL_S)

    def _ask_once(self, host: int, name: str) -> None:
        answer = ask(self._broker, name, "isinit")
        # Any answer will do, even "it has disconnected", but HELICS's own timeout. Silence counts
        # only from the first: until then it is federation.join_timeout that applies.
        if answer is not None and "timeout" not in str(answer).lower():
            self._silent_polls[host] = 0

    def _name_of(self, host: int) -> str | None:
        start, names = self._keys.name(f"broker/{host}/"), ask(self._broker, "broker", "brokers")
        return next((name for name in names or [] if str(name).startswith(start)), None)
