"""One inverter on SunSpec Modbus TCP: a nameplate, readings, and two setpoints or a curve."""

import logging
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from ...control.curves import Curve
from ...errors import InputError, RunError, VoltVarError
from ..saved import Address, SavedSettings, Undo
from .changes import Changes, put_back
from .curve_control import CurveControl
from .link import DeviceUnreachable, Link, RequestRefused
from .meter import Reading, measure, reactive_var
from .nameplate import (
    Nameplate,
    PercentBases,
    check_voltage_base,
    choose_meter,
    describe,
    read_nameplate,
)
from .registers import Model
from .setpoint_control import RemoteControl

__all__ = ["DeviceUnreachable", "Nameplate", "Reading", "SunSpecDevice", "restore"]

logger = logging.getLogger(__name__)

_LONGEST_REVERT_S = 65534  # what model 123's 16-bit timers hold
# For each mode, the model that it writes in the 700 series and in the legacy one.
_CONTROLS = {"setpoints": (704, 123), "curve": (705, 126)}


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
    `nominal_v` (line-to-neutral) replaces the device's own figure. With `mode` "curve" it takes
    `load_curve` in place of `write`. `saved` is where its earlier settings are kept, and the caller
    holds that. `deadband` and `repeat_enable` are RemoteControl's. Not for use by several threads.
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
        mode: str = "setpoints",
        deadband: float = 0.0,
        repeat_enable: bool = False,
        saved: SavedSettings | None = None,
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
        self._address = Address(host=host, port=port, unit_id=unit_id, timeout_s=timeout_s)
        self._mode, self._saved = mode, saved
        self._deadband, self._repeat_enable = deadband, repeat_enable
        self._needs_vars = True
        self._changes: Changes | None = None
        self._control: RemoteControl | CurveControl | None = None

    @property
    def request_s(self) -> float:
        """How long the device has lately taken over a request."""
        return self._link.request_s

    @property
    def ceiling_kw(self) -> float:
        """The power that a limit from before our arrival holds the device to."""
        return self._control.ceiling_kw if isinstance(self._control, RemoteControl) else math.inf

    @property
    def suspended_modes(self) -> tuple[str, ...]:
        """The device's own modes that are off until `close`."""
        return tuple(self._changes.suspended.values()) if self._changes else ()

    def connect(self) -> Nameplate:
        """Discover the device and, unless read-only, make it ready for our control.

        If that fails, whatever was changed on the device is changed back.
        """
        self.close()
        try:
            self._finish_earlier_hand_back()
            survey = self._survey = self._discover(self._nominal_v)
            check_voltage_base(survey.meter, survey.nameplate, self._link.name)
            if self._read_only and reactive_var(survey.meter, survey.nameplate.phases) is None:
                self._needs_vars = False
                logger.warning("The device at %s reports no vars: 0 is used.", self._link.name)
            if self._measure(survey) is None:
                raise InputError(
                    f"The device at {self._link.name} does not report both active and reactive "
                    f"power in model {survey.meter.id}. If it is asleep, wake it and try again."
                )
            if not self._read_only:
                self._control = self._make_control(survey)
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
            if isinstance(self._control, RemoteControl):
                self._control.send(*((p_limit_kw, q_kvar) if connected else (0.0, 0.0)))

    def load_curve(self, curve: Curve, kva: float, kw: float) -> None:
        """Have the device run a curve, whose shares are of `kva` and `kw`. A repeat is free."""
        with self._connection():
            if isinstance(self._control, CurveControl):
                self._control.load(curve, kva, kw)

    def close(self) -> None:
        """Hand control back, reconnecting once if need be. A failure is logged, not raised."""
        survey, changes = self._survey, self._changes
        self._survey = self._changes = self._control = None
        try:
            if survey and changes:
                if changes.undo != Undo():
                    self._hand_back(survey, changes.undo)
                if self._saved and self._saved.path.exists():
                    self._saved.remove()
        except VoltVarError as error:
            left_off = ", ".join(changes.suspended.values()) if changes else ""
            logger.warning(
                "Control was not handed back in full. %s Setpoints last until the device's "
                "reversion timers, if it has any, run out.%s%s",
                error,
                f" Turn back on: {left_off}." if left_off else "",
                " `voltvar restore SCENARIO` puts everything back." if self._saved else "",
            )
        finally:
            self._link.close()

    def _finish_earlier_hand_back(self) -> None:
        """Or we would take what a dead run left for the device's own settings."""
        if self._saved is None or not self._saved.path.exists():
            return
        found = f"An earlier run never finished handing back the device at {self._link.name}."
        if self._read_only:
            logger.warning("%s Run `voltvar restore SCENARIO`.", found)
            return
        try:
            restore(self._saved)
        except VoltVarError as error:
            raise InputError(f"{found} {error}") from None
        logger.warning("%s Its earlier settings were put back before this run began.", found)

    def _make_control(self, survey: _Survey) -> RemoteControl | CurveControl:
        plate, name = survey.nameplate, self._link.name
        if not (plate.kvar_inject or plate.kvar_absorb):
            raise InputError(
                f"The device at {name} has var limits of zero. "
                "Raise them with the maker's tool, or set read_only."
            )

        def save(undo: Undo) -> None:
            if self._saved:
                self._saved.write(self._address, describe(survey.models), undo)

        changes = self._changes = Changes(self._link, survey.models, save)
        if self._mode == "curve":
            own = read_nameplate(survey.models, survey.meter, name, None, True)[0].nominal_v
            scale = plate.nominal_v / own if own and plate.nominal_v else 1.0
            return CurveControl(
                changes, plate, survey.bases, var_sign=self._var_sign, voltage_scale=scale
            )
        return RemoteControl(
            changes,
            plate,
            survey.bases,
            lambda: self.read().p_kw,
            var_sign=self._var_sign,
            revert_s=self._revert_s,
            allow_no_reversion=self._allow_no_reversion,
            deadband=self._deadband,
            repeat_enable=self._repeat_enable,
        )

    def _hand_back(self, survey: _Survey, undo: Undo) -> None:
        if self._link.is_open:
            try:
                put_back(self._link, survey.models, undo)
            except DeviceUnreachable:
                pass  # The socket may have died unnoticed since the last request.
            else:
                return
        self._reconnect(survey)
        put_back(self._link, survey.models, undo)

    def _discover(self, nominal_v: float | None) -> _Survey:
        self._link.open()
        models = self._link.discover()
        name, read_only = self._link.name, self._read_only
        meter = choose_meter(models, name, None if read_only else _CONTROLS[self._mode])
        return _Survey(models, meter, *read_nameplate(models, meter, name, nominal_v, read_only))

    def _measure(self, survey: _Survey) -> Reading | None:
        plate = survey.nameplate
        return measure(
            survey.meter, plate.phases, plate.nominal_v, self._var_sign, needs_vars=self._needs_vars
        )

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


def restore(saved: SavedSettings) -> str | None:
    """Put a device's saved settings back, if there are any, and say so. Hold `saved` first."""
    if (record := saved.read()) is None:
        return None
    cure = f"If you have set it right by other means, delete {saved.path}."
    with closing(Link(**record.address.model_dump())) as link:
        link.open()
        models = link.discover()
        if describe(models) != record.device:
            raise RunError(
                f"The settings saved for {link.name} are those of {record.device}, but "
                f"{describe(models)} is there now, and is left alone. Connect the first. {cure}"
            )
        try:
            put_back(link, models, record.undo)
        except RequestRefused as refusal:
            raise RunError(f"{refusal} Allow control in its Modbus settings. {cure}") from None
    saved.remove()
    return f"Put back the earlier settings of {record.device}, at {link.name}."
