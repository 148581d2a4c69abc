"""The inverter federate, called by its core half a step after each power flow.

It stands for one DER or, with the `fleet` placement, for many.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import helics as h

from ..control import Floats, Gains, InverterConfig, InverterOutput, Measurement
from ..control.inverter import Inverter
from ..errors import describe_failure
from .keys import INVERTER_OFFSET
from .runtime.meeting import Member
from .wire import Core, publish, raw, subscribe, text_of
from .wire.messages import MEASUREMENTS, OUTPUT, places, width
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


class Unit(Protocol):
    """What answers for some DERs: an Inverter, a fleet, or a device."""

    def receive(self, gains: Gains) -> None: ...
    def step(self, time_s: float, measured: Measurement, output: InverterOutput) -> None: ...


class Port:
    """The interfaces of a unit, whose keys begin with `prefix`.

    A step of a large study is mostly `on_time`, whose cost is in the memory that it touches. So the
    unit reads and writes the messages in place.
    """

    __slots__ = (
        "_gains",
        "_inputs",
        "_measured",
        "_name",
        "_output",
        "_sent",
        "_tick",
        "_to_publish",
        "_unit",
        "_unknown",
    )

    def __init__(
        self,
        federate: Any,
        core: Core,
        configs: Sequence[InverterConfig],
        unit: Unit,
        tick: Tick,
        *,
        fleet: bool = False,
    ) -> None:
        self._name = "the fleet" if fleet else configs[0].name
        self._unit, self._tick, self._inputs, views = unit, tick, [], dict[str, Floats]()
        prefix = core.keys.inverters(None if fleet else self._name)
        for key, fields in MEASUREMENTS.items():
            source = raw.VectorPort(
                subscribe(federate, prefix + key), size := width(fields, configs)
            )
            self._inputs.append((source.to_get, source.size, size, source.values))
            views |= {field: source.values[at] for field, at in places(fields, configs).items()}
        self._measured = Measurement(**views)
        self._unknown = Measurement(*([math.nan] * len(values) for values in self._measured))
        sent = raw.VectorPort(
            publish(federate, prefix + "output", "vector"), width(OUTPUT, configs)
        )
        self._sent, self._to_publish = sent.values, sent.to_publish
        self._output = InverterOutput(*(sent.values[at] for at in places(OUTPUT, configs).values()))
        designed = any(config.needs_gains for config in configs)
        self._gains = subscribe(federate, core.keys.name("gains")) if designed else None
        tick.listeners += designed

    def on_time(self, now: float, _: Any) -> float:
        """Serve one granted time, and return the next."""
        tick, measured = self._tick, self._measured
        if now != tick.quiet_at:
            if not now:
                return tick.first_s
            tick.move(now)
            self._listen(now)
        for to_get, size, right_size, values in self._inputs:
            get_vector(*to_get)
            # An unset input has the wrong size, an old one an old time, and NaN compares false.
            if size[0] != right_size or not tick.earliest_s < values[0] < tick.latest_s:
                measured = self._unknown
        self._unit.step(tick.time_s, measured, self._output)
        self._sent[0] = tick.time_s
        publish_vector(*self._to_publish)
        return tick.next_s

    def _listen(self, now: float) -> None:
        """A broadcast reaches all inverters at one time, so only the first looks for one."""
        if self._gains is None:
            if not self._tick.listeners:
                self._tick.quiet_at = now
        elif raw.is_updated(self._gains.handle):
            try:
                self._unit.receive(Gains.decode(text_of(self._gains)))
            except ValueError as error:
                print(f"{self._name} refuses the gains: {error}", flush=True)
        else:
            self._tick.quiet_at = now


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
        port = Port(federate, core, [config], Inverter(config), tick)
        hosted.add(federate, port.on_time, config, f"inverter {config.name}")
    return hosted
