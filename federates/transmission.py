"""The grid's link to a transmission federate: it receives a voltage, and publishes our power."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import helics as h

from ..clock import format_clock
from ..errors import RunError
from ..recording.folder import append_rows
from ..scenario import Scenario, Transmission
from ..simulation.grid import Grid
from .wire import NOT_A_NUMBER, Core, publish, subscribe, what_came
from .wire.raw import is_updated

Voltage = tuple[float, float]  # the magnitude in the peer's unit, and the angle in degrees

_KVA_PER_UNIT = {"VA": 1e-3, "kVA": 1.0, "MVA": 1e3}
_PLAUSIBLE_PU = (0.7, 1.3)


def to_per_unit(magnitude: float, settings: Transmission, base_kv: float) -> float:
    """Raises ValueError, with the likely unit, for a voltage that no grid would have."""

    def read_as(unit: str, line_to_line: bool) -> float:
        if unit == "pu":
            return magnitude
        kv = magnitude / 1000 if unit == "V" else magnitude
        return kv / base_kv * (1 if line_to_line else math.sqrt(3))

    v_pu = read_as(settings.voltage_unit, settings.voltage_line_to_line)
    if _PLAUSIBLE_PU[0] < v_pu < _PLAUSIBLE_PU[1]:
        return v_pu
    cure = "Set transmission.voltage_base_kv to the peer's nominal voltage, line to line."
    for unit, line_to_line in (
        ("pu", True),
        ("kV", True),
        ("kV", False),
        ("V", True),
        ("V", False),
    ):
        if 0.85 < read_as(unit, line_to_line) < 1.15:
            across = "" if unit == "pu" else f" and voltage_line_to_line = {line_to_line}".lower()
            cure = f'It looks like {unit}: set transmission.voltage_unit = "{unit}"{across}.'
            break
    raise ValueError(f"{magnitude:g} is {v_pu:.4g} pu on a base of {base_kv:g} kV. {cure}")


def _numbers(source: Any, values: list[float], what: str = "it") -> list[float]:
    """Raises ValueError, with what was received, unless the values read are numbers."""
    if not values or min(values) < NOT_A_NUMBER:
        came = what_came(source)
        raise ValueError(
            f"{what} came as {came}." if came else f"{what} is unset, or was sent as text."
        )
    if not all(map(math.isfinite, values)):
        raise ValueError(f"{what} came as {', '.join(map(str, values))}, which is not a number.")
    return values


def _unusable(settings: Transmission, error: ValueError) -> RunError:
    return RunError(f"the transmission voltage '{settings.voltage_key}' is unusable: {error}")


class TransmissionPeer:
    """The peer's keys, on a federate that is granted each step's time."""

    def __init__(self, federate: Any, settings: Transmission) -> None:
        self._settings = settings
        self._voltage = subscribe(federate, settings.voltage_key)
        self._angle = subscribe(federate, settings.angle_key) if settings.angle_key else None
        self._power = publish(federate, settings.power_key, settings.power_encoding)

    def give_power(self, power: complex) -> None:
        if self._settings.power_encoding == "complex":
            h.helicsPublicationPublishComplex(self._power, power)
        else:
            h.helicsPublicationPublishVector(self._power, [power.real, power.imag])

    def voltage(self, step: int) -> Voltage | None:
        """What the peer has published since the step before, if anything."""
        if not is_updated(self._voltage.handle):
            return None
        try:
            magnitude, angle_deg = self._read()
            if abs(angle_deg) >= 1e6:
                raise ValueError(f"its angle came as {angle_deg:g} degrees.")
        except ValueError as error:
            raise _unusable(self._settings, error) from None
        return magnitude, angle_deg

    def _read(self) -> Voltage:
        encoding, source = self._settings.voltage_encoding, self._voltage
        if encoding == "complex":
            value = h.helicsInputGetComplex(source)
            magnitude, angle = cmath.polar(complex(*_numbers(source, [value.real, value.imag])))
            return magnitude, math.degrees(angle)
        if encoding == "polar":
            values = _numbers(source, h.helicsInputGetVector(source))
            if len(values) != 2:
                raise ValueError(f"it has {len(values)} values, not a magnitude and an angle.")
            return values[0], values[1]
        (magnitude,), angle = _numbers(source, [h.helicsInputGetDouble(source)]), 0.0
        if self._angle:
            (angle,) = _numbers(self._angle, [h.helicsInputGetDouble(self._angle)], "its angle")
        return magnitude, angle


class Coupling:
    def __init__(
        self,
        federate: Any,
        core: Core,
        grid: Grid,
        scenario: Scenario,
        settings: Transmission,
        give_power: Callable[[complex], None],
    ) -> None:
        self._grid, self._settings, self._run = grid, settings, scenario.timeline
        self._give_power = give_power
        self._base_kv = settings.voltage_base_kv or grid.feeder.network.source_kv
        self._every = self._run.count(settings.period)
        age_s = 3 * settings.period if settings.max_age is None else settings.max_age
        self._max_age, self._voltage_step = self._run.count(age_s), 0
        self._source = publish(federate, core.keys.name("source_voltage"), "double")
        self._applied: tuple[float, float] | None = None

    def apply_voltage(self, step: int, received: Voltage | None) -> None:
        key = self._settings.voltage_key
        if received is None:
            if step - self._voltage_step > self._max_age:
                raise RunError(
                    f"the transmission federate has not published '{key}' since "
                    f"{format_clock(self._run.time_s(self._voltage_step))}. Check the key, or "
                    "raise transmission.period or transmission.max_age."
                )
            return
        try:
            voltage = to_per_unit(received[0], self._settings, self._base_kv), received[1]
        except ValueError as error:
            raise _unusable(self._settings, error) from None
        self._voltage_step = step
        if voltage != self._applied:
            self._applied = voltage
            self._grid.feeder.injections.set_source(*voltage)
            h.helicsPublicationPublishDouble(self._source, voltage[0])

    def give_power(self, step: int | None) -> None:
        """After a step's power flow or, with None, during initialisation."""
        if step is not None and step % self._every:
            return
        settings, feeder = self._settings, self._grid.feeder
        drawn_kva = feeder.network.source_power_kva()
        sign = 1 if settings.power_sign == "load_positive" else -1
        power = drawn_kva * sign * settings.multiplier / _KVA_PER_UNIT[settings.power_unit]
        self._give_power(power)
        if step is not None:
            v_pu, angle_deg = self._applied or (None, None)
            row = self._run.time_s(step), v_pu, angle_deg, drawn_kva.real, drawn_kva.imag
            append_rows(self._grid.recorder.folder, "boundary", [row])
