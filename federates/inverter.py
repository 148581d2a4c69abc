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


def connect(
    federate: Any, core: Core, name: str, config: InverterConfig, phases: int, unit: Any
) -> Callable[[float, Any], float]:
    """Register a DER's interfaces. The result serves one granted time and returns the next.

    `unit` is an Inverter, or something that stands in for one.
    """
    read = raw.vector_reader(subscribe(federate, core.keys.der(name, "measurement")), 2 + phases)
    output = publish(federate, core.keys.der(name, "output"), "vector")
    write = raw.vector_writer(output, 2 + 2 * phases)
    gains = (
        None if config.law in ("droop", "none") else subscribe(federate, core.keys.name("gains"))
    )
    gains_handle, is_updated = gains and gains.handle, raw.is_updated
    step_s, offset_s = config.step_s, config.step_s * INVERTER_OFFSET
    to_study_s, slack_s = config.start_s - offset_s, config.step_s / 4

    def on_time(now: float, _: Any) -> float:
        if not now:
            return offset_s
        if gains and is_updated(gains_handle):
            try:
                unit.schedule.receive(Gains.decode(text_of(gains)))
            except ValueError as error:
                print(f"{name} refuses the gains: {error}", flush=True)
        time_s, message = now + to_study_s, read()
        # An unset input reads -1e49, an old one has an old time, and NaN fails every comparison.
        if (
            message
            and -slack_s < message[0] - time_s < slack_s
            and message[1] >= 0
            and -0.5 < sum(v_pu := message[2:]) < 2 * phases
        ):
            unit.step(time_s, v_pu, message[1])
        else:
            unit.hold()
        write(time_s, unit.state, *unit.p_kw, *unit.q_kvar)
        return now + step_s

    return on_time


class Inverters:
    """Callback federates on this process's core."""

    def __init__(self, member: Member, core: Core, names: list[str]) -> None:
        config = InverterConfig(**member.invitation.config)
        self._ended = threading.Semaphore(0)
        self._hosted = []
        for name in names:
            kva, phases = member.invitation.ders[name]
            federate = core.federate(core.keys.inverter(name), INVERTER_OFFSET, callback=True)
            on_time = connect(federate, core, name, config, phases, Inverter(config, kva, phases))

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
