"""The device bridge: a real inverter stands in for one DER, by any registered protocol.

The bridge runs the law and writes its setpoints, or has the device run the law's curve. What
enters the grid is the power that the device then reports, times its `scale` and shared equally
over the DER's phases.
"""

import json
import logging
import math
import threading
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import helics as h

from ..control import Curve, Gains, GainSchedule, InverterOutput, Measurement, config as c
from ..control.inverter import Inverter
from ..control.laws import curve_of
from ..devices.base import DeviceUnreachable, Nameplate, Reading, RemoteDevice, logger
from ..devices.guardian import Guardian
from ..devices.poller import Poller, poll_period_s
from ..devices.registry import device_class
from ..devices.saved import SavedSettings
from ..errors import InputError
from ..scenario import Device
from .inverter import Port, Tick
from .keys import INVERTER_OFFSET
from .runtime.meeting import Member
from .wire import Core, publish, raw

_EARLIER_RUN_WAIT_S = 20.0  # for its guardian to finish
_CONNECTING_WAIT_S = 2.0  # on a failure. Past this the guardian is left to hand the device back.
_MOST_RATINGS = 2.0  # the grid takes an answer of over this many times a DER's kVA for a fault


class DeviceUnit:
    """An Inverter's interface, over a device that is only read. A step never waits for it."""

    def __init__(self, device: RemoteDevice, config: c.InverterConfig) -> None:
        self._device, self._settings = device, device.settings
        self.config = self._within_nameplate(config)
        self._schedule = GainSchedule(config.gains_grace_s)
        self.period_s = self._choose_period()
        self._prepare()
        self._reading = device.read()
        if self._settings.read_only:  # its nameplate may be unknown, or far above what it gives
            given_kva = math.hypot(self._reading.p_kw, self._reading.q_kvar)
            self._refuse_too_large(config, given_kva, "gives")
        if self._settings.voltage == "device" and not self._reading.v_pu:
            raise InputError(
                "the device reports no voltage, or no nominal one. Set nominal_v, or use voltage = "
                '"simulated".'
            )
        self.poller = Poller(self._read, self.period_s, self._settings.reconnect_time)

    def _prepare(self) -> None:
        """Refuse what the device cannot do, before the run begins."""

    def _act(self, time_s: float, measured: Measurement) -> int:
        """Give the poller its command for this step, and return the state."""
        return c.RUNNING

    def _refuse_too_large(self, config: c.InverterConfig, device_kva: float, verb: str) -> None:
        scale = self._settings.scale
        if device_kva * scale > _MOST_RATINGS * config.kva:
            raise InputError(
                f"the device {verb} {device_kva:.4g} kVA{f' times {scale:g}' * (scale != 1)}, "
                f"over twice the {config.kva:.4g} kVA of {config.name}. Set scale = "
                f"{config.kva / device_kva:.3g} to let it stand for that DER, or choose another."
            )

    def _within_nameplate(self, config: c.InverterConfig) -> c.InverterConfig:
        def accept(plate: Nameplate) -> None:
            if not self._settings.read_only:
                self._refuse_too_large(config, plate.kva, "is rated at")

        nameplate, scale = self._device.connect(accept), self._settings.scale
        print(f"connected to {nameplate.description}", flush=True)
        kva = min(config.kva, scale * nameplate.kva)
        ours = replace(config, kva=kva).limits()
        theirs = (
            scale * min(nameplate.kw, self._device.ceiling_kw),
            scale * nameplate.kvar_inject,
            scale * nameplate.kvar_absorb,
        )
        kw, inject, absorb = map(min, ours, theirs)
        limited = replace(config, kva=kva, p_max_kw=kw, kvar_inject=inject, kvar_absorb=absorb)
        if (kva, *limited.limits()) != (config.kva, *config.limits()):
            logger.warning(
                "The device for %s has lower limits than the DER, so the run and its design take "
                "%g kVA, %g kW, %g kvar injected and %g kvar absorbed.",
                config.name,
                kva,
                *limited.limits(),
            )
        return limited

    def _choose_period(self) -> float:
        settings, request_s, step_s = self._settings, self._device.request_s, self.config.step_s
        writes_setpoints = settings.mode == "setpoints" and not settings.read_only
        requests = 1 + (self._device.setpoint_requests if writes_setpoints else 0)
        least_s, asked_s = poll_period_s(request_s, requests, step_s), settings.poll_period
        if least_s > (asked_s or step_s) + 1e-9:
            logger.warning(
                "The device for %s takes %.0f ms over a request, so it is polled every %g s.",
                self.config.name,
                1e3 * request_s,
                least_s,
            )
        return max(least_s, asked_s or 0)

    def limits(self) -> dict[str, float | bool]:
        """What the design has to know of this DER."""
        kw, inject, absorb = self.config.limits()
        # A setpoint waits up to a period to be written, and its effect as long to be read.
        delay_s = 0.0 if self._settings.read_only else 2 * self.period_s
        return {
            "kva": self.config.kva,
            "kw": kw,
            "kvar_inject": inject,
            "kvar_absorb": absorb,
            "delay_s": delay_s,
            "controlled": not self._settings.read_only,
        }

    def _read(self) -> Reading:
        reading = self._device.read()
        if self._settings.voltage == "device" and not reading.v_pu:
            raise DeviceUnreachable("the device stopped reporting its voltage.")
        return reading

    def receive(self, gains: Gains) -> None:
        self._schedule.receive(gains)

    def step(self, time_s: float, measured: Measurement, output: InverterOutput) -> None:
        """Command the device, and write what it last gave into `output`."""
        reading, phases = self.poller.latest(), self.config.phases
        if reading is None or not measured.available_kw[0] >= 0:
            output.state[0] = c.HOLDING  # nothing is sent, so the device's timers run down
        else:
            if self._settings.voltage == "device":
                own = reading.v_pu
                v_pu = own if len(own) == phases else [sum(own) / len(own)] * phases
                measured = measured._replace(v_pu=v_pu)
            self._reading, state = reading, self._act(time_s, measured)
            output.state[0] = state if reading.connected else c.TRIPPED
        scale = self._settings.scale
        for j in range(phases):
            output.p_kw[j] = scale * self._reading.p_kw / phases
            output.q_kvar[j] = scale * self._reading.q_kvar / phases


class SetpointUnit(DeviceUnit):
    """Runs the law at every step. The device gets its latest output at each poll."""

    def _prepare(self) -> None:
        self._law, phases = Inverter(self.config), self.config.phases
        self._asked = InverterOutput([c.RUNNING], p_kw=[0.0] * phases, q_kvar=[0.0] * phases)
        # The timers are restarted by the first poll after a quarter of the reversion time.
        gap_s = self.period_s + self._device.renewal_requests * self._device.request_s
        if self._settings.revert_time < 1.5 * gap_s:
            raise InputError(
                f"up to {gap_s:.1f} s pass between two writes to the device, so it could drop our "
                f"setpoints in mid-run. Raise revert_time from {self._settings.revert_time:g} s "
                f"to {int(1.5 * gap_s) + 1} s or more."
            )

    def receive(self, gains: Gains) -> None:
        self._law.receive(gains)

    def _act(self, time_s: float, measured: Measurement) -> int:
        self._law.step(time_s, measured, self._asked)
        (state,), p_kw, q_kvar = self._asked
        if state != c.HOLDING:
            connected = state not in (c.TRIPPED, c.DEAD)
            kw, kvar = (sum(powers) / self._settings.scale for powers in (p_kw, q_kvar))
            self.poller.submit(partial(self._device.write, kw, kvar, connected))
        return int(state)


class CurveUnit(DeviceUnit):
    """Has the device run the law's curve, which is written again only when new gains change it."""

    def _prepare(self) -> None:
        config = self.config
        any_gains = Gains(start_s=0, end_s=1, eta=0.5, alpha=1, base_kva=1)
        if curve_of(config, any_gains) is None:
            raise InputError(
                f"the law {config.law} has no curve that a device could run. "
                'Use mode = "setpoints".'
            )
        self._curve, self._state = curve_of(config), c.RUNNING
        if self._curve:
            self._load(self._curve)
        logger.warning(
            "The device for %s runs its curve on the voltage that it measures, with its own power "
            "and protection. The loop is closed only if the simulated voltage is applied to it.",
            config.name,
        )

    def _act(self, time_s: float, measured: Measurement) -> int:
        config = self.config
        if config.needs_gains and time_s >= self._schedule.next_change_s:
            gains = self._schedule.in_force(time_s)
            self._state = c.RUNNING if gains else c.FALLBACK
            self._curve = curve_of(config, gains) or self._curve  # without gains, the last stays
        if self._curve:
            self.poller.submit(partial(self._load, self._curve))
        return self._state

    def _load(self, curve: Curve) -> None:
        config, scale = self.config, self._settings.scale
        self._device.load_curve(curve, config.kva / scale, config.limits()[0] / scale)


class _PostWarnings(logging.Handler):
    def __init__(self, member: Member) -> None:
        super().__init__(logging.WARNING)
        self._member = member

    def emit(self, record: logging.LogRecord) -> None:
        if self._member.run_status.warn(text := record.getMessage()):
            print(f"warning: {text}", flush=True)


def take_device(
    scenario: Path, settings: Device, config: c.InverterConfig, logs: Path, undo: ExitStack
) -> DeviceUnit:
    """Connect and begin polling. Closing `undo` hands the device back.

    The device's earlier settings are saved beside `scenario`, and its guardian writes in `logs`.
    """
    saved = SavedSettings.beside(scenario, *settings.address)
    device = device_class(settings.protocol)(settings, saved)
    kind = DeviceUnit
    if not settings.read_only:
        kind = CurveUnit if settings.mode == "curve" else SetpointUnit
        undo.enter_context(saved.held(_EARLIER_RUN_WAIT_S))
        log = logs / f"guardian-{config.name}.log"
        undo.callback(Guardian(saved.path, settings.reconnect_time, log).dismiss)
    undo.callback(device.close)
    unit = kind(device, config)
    undo.callback(unit.poller.stop)
    return unit


def run_bridge(member: Member, core: Core, scenario: Path, name: str, settings: Device) -> None:
    logger.addHandler(_PostWarnings(member))
    undo, changing = ExitStack(), threading.Lock()

    def hand_back(cause: str) -> None:
        if changing.acquire(timeout=_CONNECTING_WAIT_S):  # and keeps it, as the process is ending
            undo.close()

    member.on_failure.append(hand_back)
    with changing:
        unit = take_device(
            scenario, settings, member.invitation.config(name), member.folder / "logs", undo
        )
    config = unit.config
    federate = core.federate(core.keys.inverter(name), INVERTER_OFFSET)
    port, clock = Port(federate, core, [config], unit, Tick(config)), raw.Clock(federate)
    limits = publish(federate, core.keys.der(name, "device"), "string")
    h.helicsFederateEnterInitializingMode(federate)
    h.helicsPublicationPublishString(limits, json.dumps(unit.limits()))
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(config.steps):
        now = (step + INVERTER_OFFSET) * config.step_s
        clock.wait_until(now)
        port.on_time(now, None)
    h.helicsFederateDisconnect(federate)
    with changing:
        undo.close()
    unit.poller.latest()  # raises if the last poll failed
