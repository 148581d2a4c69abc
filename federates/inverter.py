"""The inverter federate: one per DER, called by its core half a step after each power flow."""

import threading
from collections.abc import Callable
from typing import Any

import helics as h

from ..control.config import InverterConfig
from ..control.gains import Gains
from ..control.inverter import Inverter
from ..errors import describe_failure
from . import raw
from .core import Core, publish, subscribe, text_of
from .keys import INVERTER_OFFSET
from .meeting import POLL_S, Member


class Broadcasts:
    """A broadcast reaches all inverters at one time, so on a core only the first looks for it."""

    def __init__(self) -> None:
        self.quiet_at = -1.0


def connect(
    federate: Any, core: Core, name: str, config: InverterConfig, phases: int, unit: Any,
    broadcasts: Broadcasts,
) -> Callable[[float, Any], float]:  # fmt: skip
    """Register a DER's interfaces. The result serves one granted time and returns the next.

    `unit` is an Inverter, or something that stands in for one.
    """
    width = 2 + phases
    source = raw.VectorPort(subscribe(federate, core.keys.der(name, "measurement")), width)
    output = raw.VectorPort(
        publish(federate, core.keys.der(name, "output"), "vector"), width + phases
    )
    gains = (
        None if config.law in ("droop", "none") else subscribe(federate, core.keys.name("gains"))
    )
    fetch, size, unpack, pack, send = (
        source.fetch,
        source.size,
        source.unpack,
        output.pack,
        output.send,
    )
    step_s, offset_s = config.step_s, config.step_s * INVERTER_OFFSET
    to_study_s, slack_s = config.start_s - offset_s, config.step_s / 4

    def on_time(now: float, _: Any) -> float:
        if now != broadcasts.quiet_at:
            if not now:
                return offset_s
            if gains is None or not raw.is_updated(gains.handle):
                broadcasts.quiet_at = now
            else:
                try:
                    unit.schedule.receive(Gains.decode(text_of(gains)))
                except ValueError as error:
                    print(f"{name} refuses the gains: {error}", flush=True)
        fetch()
        time_s, message = now + to_study_s, unpack()
        # An unset input has the wrong size, an old one an old time, and NaN fails any comparison.
        if size[0] == width and abs(message[0] - time_s) < slack_s and message[1] >= 0.0:
            unit.step(time_s, message[2:], message[1])
        else:
            unit.hold()
        pack(time_s, unit.state, *unit.p_kw, *unit.q_kvar)
        send()
        return now + step_s

    return on_time


class Inverters:
    """Callback federates on this process's core."""

    def __init__(self, member: Member, core: Core, names: list[str]) -> None:
        config = InverterConfig(**member.invitation.config)
        self._ended = threading.Semaphore(0)
        self._hosted, broadcasts = [], Broadcasts()
        for name in names:
            kva, phases = member.invitation.ders[name]
            federate = core.federate(core.keys.inverter(name), INVERTER_OFFSET, callback=True)
            on_time = connect(
                federate, core, name, config, phases, Inverter(config, kva, phases), broadcasts
            )

            def failed(error: BaseException, name: str = name) -> None:
                member.fail(f"inverter {name}: {describe_failure(error)}")

            stop_s = (config.steps - 1 + INVERTER_OFFSET) * config.step_s + 1e-6
            callbacks = raw.drive_by_callback(
                federate, on_time, stop_s, failed, self._ended.release
            )
            self._hosted.append((federate, callbacks))

    def start(self) -> None:
        for federate, _ in self._hosted:
            h.helicsFederateEnterInitializingMode(federate)  # returns at once

    def join(self) -> None:
        for federate, _ in self._hosted:
            # HELICS skips the last callbacks if the core happens to disconnect first.
            core = h.helicsFederateGetCore(federate)
            while not self._ended.acquire(timeout=POLL_S):
                if not h.helicsCoreIsConnected(core):
                    return
