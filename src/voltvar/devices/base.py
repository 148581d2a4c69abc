"""What every device protocol provides. The bridge and `restore` know a device only by this."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..control import Curve
from ..errors import InputError, RunError, VoltVarError
from ..scenario import Device
from .saved import SavedSettings

# A protocol warns through this. The bridge passes its warnings on to the run's summary.
logger = logging.getLogger("voltvar.devices")


class DeviceUnreachable(RunError):
    """The device gave no usable answer. A later request may succeed."""


@dataclass(frozen=True)
class Nameplate:
    """A device's limits, which are infinite if it states none, and its maker, model and serial."""

    kva: float
    kw: float
    kvar_inject: float
    kvar_absorb: float
    description: str


@dataclass(frozen=True)
class Reading:
    """Line-to-neutral voltages (empty if not reported) and total power, injection positive."""

    v_pu: tuple[float, ...]
    p_kw: float
    q_kvar: float
    connected: bool


class RemoteDevice(ABC):
    """One device, as its protocol reaches it. A protocol is a subclass, named in the registry.

    The bridge calls `connect`, then at each poll `read` and at most one of `write` and
    `load_curve`, and at last `close`. One thread calls at a time, and a step never waits for it.
    A call raises `DeviceUnreachable` to be tried again, and any other error to end the run.

    Either side may open the connection. Where we are the server, `connect` waits for the device
    to call, `read` returns its latest report, and a command is published for it to fetch. The
    instances in one process may share that server.

    Parameters
    ----------
    settings
        Its table in the scenario.
    saved
        Where to write its earlier settings before changing any that would outlast our process. The
        caller holds the file's lock, unless the device is only read.

    Attributes
    ----------
    name
        Its address, as messages give it.
    ceiling_kw
        The power that a limit from before `connect` holds it to.
    setpoint_requests, renewal_requests
        The requests that a `write` usually takes, and the further ones when it restarts the
        device's reversion timers. With `request_s`, they set the shortest period of a poll.
    """

    ceiling_kw = math.inf
    setpoint_requests = renewal_requests = 0

    def __init__(self, settings: Device, saved: SavedSettings) -> None:
        self.settings, self.saved = settings, saved
        self.name = ":".join(map(str, settings.address))
        self._accept: Callable[[Nameplate], None] = lambda _: None

    @property
    def request_s(self) -> float:
        """How long a request has lately taken: 0 if no call waits for the device."""
        return 0.0

    def connect(self, accept: Callable[[Nameplate], None] = lambda _: None) -> Nameplate:
        """Identify the device and, unless read-only, make it ready for our commands.

        If that fails, whatever was changed on the device is changed back.

        Parameters
        ----------
        accept
            Raises `InputError` for a nameplate that will not do.
        """
        self.close()
        self._accept = accept
        try:
            if self.saved.path.exists():
                self._finish_earlier_hand_back()
            accept(nameplate := self._connect())
            return nameplate
        except BaseException:
            self.close()
            raise

    def _finish_earlier_hand_back(self) -> None:
        """Restore first, or a killed run's settings would be saved as the device's own."""
        found = f"An earlier run never finished handing back the device at {self.name}."
        if self.settings.read_only:
            logger.warning("%s Run `voltvar restore SCENARIO`.", found)
            return
        try:
            self.restore(self.saved)
        except VoltVarError as error:
            raise InputError(f"{found} {error}") from None
        logger.warning("%s Its earlier settings were put back before this run began.", found)

    @abstractmethod
    def _connect(self) -> Nameplate:
        """Do the protocol's part of `connect`. Raise `InputError` for a mode that it lacks.

        Call `self._accept` with the nameplate before the first write.
        """

    @abstractmethod
    def read(self) -> Reading:
        """Return the present measurements."""

    @abstractmethod
    def write(self, p_limit_kw: float, q_kvar: float, connected: bool) -> None:
        """Set the power limit and the injected vars, or trip the device if not `connected`.

        The device must drop them by itself once `settings.revert_time` passes without a call.
        """

    @abstractmethod
    def load_curve(self, curve: Curve, kva: float, kw: float) -> None:
        """Have the device run a curve, whose shares are of `kva` and `kw`.

        Every poll calls this, so a repeat of the last curve must cost nothing.
        """

    @abstractmethod
    def close(self) -> None:
        """Hand the device back as it was, and then remove `saved` if this instance wrote it.

        It may be called at any time, and more than once. A failure is logged, not raised.
        """

    @classmethod
    @abstractmethod
    def restore(cls, saved: SavedSettings) -> str | None:
        """After a crash, put back what `saved` holds and remove it. The caller holds its lock.

        Returns a sentence that says what was done, or None if nothing was saved.
        """
