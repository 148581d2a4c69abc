"""One inverter on SunSpec Modbus TCP, seen as a nameplate, readings and two setpoints."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import InputError, RunError, VoltVarError
from .control import RemoteControl
from .link import DeviceUnreachable, Link, RequestRefused
from .meter import Reading, measure
from .nameplate import (
    Nameplate,
    PercentBases,
    check_voltage_base,
    choose_meter,
    read_nameplate,
)
from .registers import Model

__all__ = ["DeviceUnreachable", "Nameplate", "Reading", "SunSpecDevice"]

logger = logging.getLogger(__name__)

_LONGEST_REVERT_S = 65534  # what model 123's 16-bit timers hold


@dataclass(frozen=True)
class _Survey:
    """What discovery found."""

    models: dict[int, Model]
    meter: Model
    nameplate: Nameplate
    bases: PercentBases

    def fingerprint(self) -> object:
        return self.nameplate, self.bases, {key: each.address for key, each in self.models.items()}


class SunSpecDevice:
    """A client for the device at one address, with the 700 series or the legacy models.

    `var_sign` is -1 for a device that counts absorbed vars as positive, in readings and setpoints
    alike. `revert_s` after the last `write`, the device drops the setpoints by itself.
    `nominal_v` (line-to-neutral) replaces the device's own figure. Not for use by several threads.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        unit_id: int = 1,
        timeout_s: float = 1.0,
        var_sign: int = 1,
        revert_s: int = 10,
        allow_no_reversion: bool = False,
        read_only: bool = False,
        nominal_v: float | None = None,
    ) -> None:
        rules = (
            ("host", host, bool(host.strip()), "a host name or an IPv4 address"),
            ("port", port, port in range(1, 65536), "from 1 to 65535"),
            ("unit_id", unit_id, unit_id in range(256), "from 0 to 255"),
            ("timeout_s", timeout_s, 0 < timeout_s < math.inf, "above 0"),
            ("var_sign", var_sign, var_sign in (1, -1), "1 or -1"),
            (
                "revert_s",
                revert_s,
                revert_s in range(1, _LONGEST_REVERT_S + 1),
                f"whole seconds from 1 to {_LONGEST_REVERT_S}",
            ),
            ("nominal_v", nominal_v, nominal_v is None or 0 < nominal_v < math.inf, "above 0"),
        )
        if problems := [
            f"The device's {key} is {value!r}; it must be {rule}."
            for key, value, holds, rule in rules
            if not holds
        ]:
            raise InputError(*problems)
        self._link = Link(host, port, unit_id, timeout_s)
        self._var_sign = var_sign
        self._revert_s = int(revert_s)
        self._allow_no_reversion = allow_no_reversion
        self._read_only = read_only
        self._nominal_v = nominal_v
        self._survey: _Survey | None = None
        self._control: RemoteControl | None = None

    @property
    def suspended_modes(self) -> tuple[str, ...]:
        """The device's own modes that are off until `close`, and stay off if we are killed."""
        return tuple(self._control.suspended.values()) if self._control else ()

    def connect(self) -> Nameplate:
        """Discover the device and, unless read-only, make it ready for setpoints.

        If that fails, whatever was changed on the device is changed back.
        """
        self.close()
        try:
            survey = self._survey = self._discover(self._nominal_v)
            check_voltage_base(survey.meter, survey.nameplate, self._link.name)
            if self._measure(survey) is None:
                raise InputError(
                    f"The device at {self._link.name} does not report both active and reactive "
                    f"power in model {survey.meter.id}. If it is asleep, wake it and try again."
                )
            if not self._read_only:
                self._control = RemoteControl(
                    self._link,
                    survey.models,
                    survey.nameplate,
                    survey.bases,
                    var_sign=self._var_sign,
                    revert_s=self._revert_s,
                    allow_no_reversion=self._allow_no_reversion,
                )
                self._control.take()
        except RequestRefused as refusal:
            self.close()
            raise InputError(f"{refusal} Check its Modbus settings.") from refusal
        except BaseException:
            self.close()
            raise
        return survey.nameplate

    def read(self) -> Reading:
        """Return the present measurements, in one request."""
        with self._connection() as survey:
            self._link.refresh(survey.meter)
            reading = self._measure(survey)
        if reading is None:
            raise DeviceUnreachable(f"The device at {self._link.name} has stopped reporting power.")
        return reading

    def write(self, p_limit_kw: float, q_kvar: float, connected: bool) -> None:
        """Set the power limit and the vars. Call it at least twice per `revert_s`.

        A trip is 0 kW and 0 kvar. The service switch 703.ES has no reversion timer, so using it
        would leave the device off after a killed run.
        """
        if math.isnan(p_limit_kw) or not math.isfinite(q_kvar):
            raise RunError(
                f"A setpoint for the device at {self._link.name} is not a number: "
                f"{p_limit_kw} kW, {q_kvar} kvar."
            )
        if self._read_only:
            return
        with self._connection():
            if self._control:
                self._control.send(*((p_limit_kw, q_kvar) if connected else (0.0, 0.0)))

    def close(self) -> None:
        """Hand control back, reconnecting once if need be. A failure is logged, not raised."""
        survey, control = self._survey, self._control
        self._survey = self._control = None
        try:
            if survey and control:
                self._hand_back(survey, control)
        except VoltVarError as error:
            left_off = ", ".join(control.suspended.values()) if control else ""
            logger.warning(
                "Control was not handed back in full. %s Setpoints last until the device's "
                "reversion timers, if it has any, run out.%s",
                error,
                f" Turn back on: {left_off}." if left_off else "",
            )
        finally:
            self._link.close()

    def _hand_back(self, survey: _Survey, control: RemoteControl) -> None:
        if self._link.is_open:
            try:
                control.release()
            except DeviceUnreachable:
                pass  # The socket may have died unnoticed since the last request.
            else:
                return
        self._reconnect(survey)
        control.release()

    def _discover(self, nominal_v: float | None) -> _Survey:
        self._link.open()
        models = self._link.discover()
        meter = choose_meter(models, self._link.name, self._read_only)
        return _Survey(models, meter, *read_nameplate(models, meter, self._link.name, nominal_v))

    def _measure(self, survey: _Survey) -> Reading | None:
        plate = survey.nameplate
        return measure(survey.meter, plate.phases, plate.nominal_v, self._var_sign)

    def _reconnect(self, known: _Survey) -> None:
        try:
            found = self._discover(known.nameplate.nominal_v)
        except (InputError, RequestRefused) as error:
            # A device that is starting up can answer before its map is filled in.
            raise DeviceUnreachable(str(error)) from error
        if found.fingerprint() != known.fingerprint():
            raise RunError(
                f"The device at {self._link.name} is not the one that the run began with, or its "
                f"limits or models have changed. It was {known.nameplate.description}, "
                f"{known.nameplate.kva:g} kVA; it is {found.nameplate.description}, "
                f"{found.nameplate.kva:g} kVA."
            )

    @contextmanager
    def _connection(self) -> Iterator[_Survey]:
        """Yield with the known device connected and armed."""
        if self._survey is None:
            raise RunError(f"The device at {self._link.name} is not connected: call connect().")
        try:
            if not self._link.is_open:
                try:
                    self._reconnect(self._survey)
                    if self._control:
                        self._control.take()
                except BaseException:
                    # An open link stands for a device that has been identified and armed.
                    self._link.close()
                    raise
            yield self._survey
        except InputError as error:
            raise RunError(str(error)) from error
