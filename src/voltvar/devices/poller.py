"""Talking to a device at its own pace, on a thread, so that a slow one holds up no step."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

from ..errors import RunError
from .base import DeviceUnreachable, Reading


def poll_period_s(request_s: float, requests: int, step_s: float) -> float:
    """The fewest whole steps that hold a poll of so many requests, each taking `request_s`."""
    return step_s * max(math.ceil(requests * request_s / step_s), 1)


class Poller:
    """Every `period_s`, calls `read` and then the latest command, on a thread of its own."""

    def __init__(self, read: Callable[[], Reading], period_s: float, reconnect_s: float) -> None:
        self._read, self._period_s, self._reconnect_s = read, period_s, reconnect_s
        self._reading: Reading | None = read()
        self._commands: deque[Callable[[], None]] = deque(maxlen=1)
        self._failure: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._poll, name="poller", daemon=True)
        self._thread.start()

    def latest(self) -> Reading | None:
        """The last reading, or None while the device is unreachable. Raises a poll's failure."""
        if self._failure:
            raise self._failure
        return self._reading

    def submit(self, command: Callable[[], None]) -> None:
        """Replace any command that is waiting.

        Each is sent at most once, so if the steps stop, the device's reversion timers run down.
        """
        self._commands.append(command)

    def stop(self) -> None:
        """Return once the poll under way has ended."""
        self._stopping.set()
        self._thread.join()

    def _poll(self) -> None:
        due_s, lost_at_s = time.monotonic(), math.inf
        while not self._stopping.wait(max(due_s - time.monotonic(), 0)):
            due_s = max(due_s, time.monotonic() - self._period_s) + self._period_s
            try:
                reading = self._read()
                # A device that answers reads but not writes is still unreachable.
                self._reading = reading if lost_at_s == math.inf else None
                if self._commands and not self._stopping.is_set():
                    self._commands.pop()()
                self._reading, lost_at_s = reading, math.inf
            except DeviceUnreachable as error:
                self._reading, lost_at_s = None, min(lost_at_s, time.monotonic())
                if time.monotonic() - lost_at_s >= self._reconnect_s:
                    self._failure = RunError(f"{error} It did not come back in time.")
                    return
            except Exception as error:
                self._failure = error
                return
