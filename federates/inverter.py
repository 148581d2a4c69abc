"""The inverter federate: one per DER, called by its core half a step after each power flow."""

from collections.abc import Callable, Sequence
from typing import Any

import helics as h

from ..control.config import InverterConfig
from ..control.gains import Gains
from ..control.inverter import Inverter
from ..errors import describe_failure
from .keys import INVERTER_OFFSET
from .runtime.meeting import Member
from .wire import raw
from .wire.core import Core, publish, subscribe, text_of
from .wire.raw import get_vector, publish_vector


class Tick:
    """The step at which a core's inverters stand. The first to be called works it out for all."""

    __slots__ = (
        "_config",
        "earliest_s",
        "first_s",
        "latest_s",
        "listeners",
        "next_s",
        "quiet_at",
        "time_s",
    )

    def __init__(self, config: InverterConfig) -> None:
        self._config, self.first_s = config, config.step_s * INVERTER_OFFSET
        self.listeners = 0  # inverters that take gains
        self.quiet_at = -1.0  # the HELICS time at which there is known to be no broadcast

    def move(self, now: float) -> None:
        step_s = self._config.step_s
        self.time_s = now + (self._config.start_s - step_s * INVERTER_OFFSET)
        self.earliest_s, self.latest_s = self.time_s - step_s / 4, self.time_s + step_s / 4
        self.next_s = now + step_s


class Port:
    """A DER's interfaces. `unit` is an Inverter, or something that stands in for one.

    A step of a large study is mostly `on_time`, whose cost is in the memory that it touches.
    """

    __slots__ = (
        "_gains",
        "_in",
        "_name",
        "_out",
        "_pack",
        "_size",
        "_tick",
        "_to_get",
        "_to_publish",
        "_unit",
        "_unpack",
        "_width",
    )

    def __init__(
        self, federate: Any, core: Core, config: InverterConfig, unit: Any, tick: Tick
    ) -> None:
        name, phases = config.name, config.phases
        self._name, self._unit, self._tick = name, unit, tick
        self._width = width = 2 + phases
        source = raw.VectorPort(subscribe(federate, core.keys.der(name, "measurement")), width)
        self._to_get, self._size = source.to_get, source.size
        self._unpack, self._in = source.unpack, source.memory
        sent = publish(federate, core.keys.der(name, "output"), "vector")
        output = raw.VectorPort(sent, width + phases)
        self._pack, self._out, self._to_publish = output.pack, output.memory, output.to_publish
        self._gains = subscribe(federate, core.keys.name("gains")) if config.needs_gains else None
        tick.listeners += config.needs_gains

    def on_time(self, now: float, _: Any) -> float:
        """Serve one granted time, and return the next."""
        tick, unit = self._tick, self._unit
        if now != tick.quiet_at:
            if not now:
                return tick.first_s
            tick.move(now)
            self._listen(now)
        get_vector(*self._to_get)
        message = self._unpack(self._in)
        # An unset input has the wrong size, an old one an old time, and NaN fails any comparison.
        fresh = tick.earliest_s < message[0] < tick.latest_s
        if fresh and self._size[0] == self._width and message[1] >= 0.0:
            unit.step(tick.time_s, message[2:], message[1])
        else:
            unit.hold()
        self._pack(self._out, 0, tick.time_s, unit.state, *unit.p_kw, *unit.q_kvar)
        publish_vector(*self._to_publish)
        return tick.next_s

    def _listen(self, now: float) -> None:
        """A broadcast reaches all inverters at one time, so only the first looks for one."""
        if self._gains is None:
            if not self._tick.listeners:
                self._tick.quiet_at = now
        elif raw.is_updated(self._gains.handle):
            hear_gains(self._gains, self._unit.schedule.receive, self._name)
        else:
            self._tick.quiet_at = now


def hear_gains(source: Any, receive: Callable[[Gains], None], name: str) -> None:
    try:
        receive(Gains.decode(text_of(source)))
    except ValueError as error:
        print(f"{name} refuses the gains: {error}", flush=True)


class CallbackFederates:
    """Federates that this process's core calls, half a step after each power flow."""

    def __init__(self, member: Member) -> None:
        self._member = member
        self._hosted: list[tuple[Any, list[Any]]] = []

    def add(
        self,
        federate: Any,
        on_time: Callable[[float, Any], float],
        config: InverterConfig,
        label: str,
    ) -> None:
        def failed(error: BaseException) -> None:
            self._member.fail(f"{label}: {describe_failure(error)}")

        stop_s = (config.steps - 1 + INVERTER_OFFSET) * config.step_s + 1e-6
        self._hosted.append((federate, raw.drive_by_callback(federate, on_time, stop_s, failed)))

    def start(self) -> None:
        for federate, _ in self._hosted:
            h.helicsFederateEnterInitializingMode(federate)  # returns at once

    def join(self) -> None:
        """Wait for the core to disconnect, which it does once all of its federates have ended.

        A federate's own termination callback comes too early: the core's thread is still using
        the federate then, and freeing it crashes the process.
        """
        if self._hosted:
            core = h.helicsFederateGetCore(self._hosted[0][0])
            while h.helicsCoreIsConnected(core):
                h.helicsCoreWaitForDisconnect(core, 200)


def inverter_federates(
    member: Member, core: Core, configs: Sequence[InverterConfig]
) -> CallbackFederates:
    hosted, tick = CallbackFederates(member), None
    for config in configs:
        tick = tick or Tick(config)
        federate = core.federate(core.keys.inverter(config.name), INVERTER_OFFSET, callback=True)
        port = Port(federate, core, config, Inverter(config), tick)
        hosted.add(federate, port.on_time, config, f"inverter {config.name}")
    return hosted
