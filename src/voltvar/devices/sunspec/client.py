"""One inverter on SunSpec Modbus TCP: a nameplate, readings, and two setpoints or a curve."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from ...control import Curve
from ...errors import InputError, RunError, VoltVarError
from ...scenario import Device
from ..base import DeviceUnreachable, Reading, RemoteDevice, logger
from ..saved import SavedSettings
from .changes import Changes, SunSpecRecord, Undo, put_back
from .curve_control import CurveControl
from .link import Link, ModbusAddress, RequestRefused
from .meter import measure, reactive_var
from .nameplate import SunSpecNameplate, check_voltage_base, choose_meter, describe, read_nameplate
from .registers import Model
from .setpoint_control import SetpointControl

# For each mode, the model that it writes in the 700 series and in the legacy one.
_CONTROLS = {"setpoints": (704, 123), "curve": (705, 126)}


class _Discovery(NamedTuple):
    """What was found at the address. Two are equal if it is the same device, with the same map."""

    models: dict[int, Model]
    meter: Model
    nameplate: SunSpecNameplate


class SunSpecDevice(RemoteDevice):
    """A client for the device at one address, with the 700 series or the legacy models."""

    setpoint_requests = 2  # a power limit and vars
    renewal_requests = 5  # to check the modes and restart the timers

    def __init__(self, settings: Device, saved: SavedSettings) -> None:
        super().__init__(settings, saved)
        address = ModbusAddress(
            host=settings.host,
            port=settings.port,
            unit_id=settings.unit_id,
            timeout_s=settings.timeout,
        )
        self._link = Link(address)
        self.name, self._needs_vars = self._link.name, True
        self._found: _Discovery | None = None
        self._changes: Changes | None = None
        self._control: SetpointControl | CurveControl | None = None

    @property
    def request_s(self) -> float:
        return self._link.request_s

    def _connect(self) -> SunSpecNameplate:
        read_only = self.settings.read_only
        try:
            found = self._found = self._discover(self.settings.nominal_v)
            check_voltage_base(found.meter, found.nameplate, self.name)
            if read_only and reactive_var(found.meter, found.nameplate.phases) is None:
                self._needs_vars = False
                logger.warning("The device at %s reports no vars: 0 is used.", self.name)
            if self._measure(found) is None:
                raise InputError(
                    f"The device at {self.name} does not report both active and reactive "
                    f"power in model {found.meter.id}. If it is asleep, wake it and try again."
                )
            self._accept(found.nameplate)
            if not read_only:
                self._take_control(found)
        except RequestRefused as refusal:
            raise InputError(f"{refusal} Check its Modbus settings.") from refusal
        return found.nameplate

    def read(self) -> Reading:
        """Return the present measurements, in one request."""
        with self._connection() as found:
            self._link.refresh(found.meter)
        if (reading := self._measure(found)) is None:
            raise DeviceUnreachable(f"The device at {self.name} has stopped reporting power.")
        return reading

    def write(self, p_limit_kw: float, q_kvar: float, connected: bool) -> None:
        """Set the power limit and the vars. Call it at least twice per `revert_time`.

        A trip is 0 kW and 0 kvar. The service switch 703.ES has no reversion timer, so using it
        would leave the device off after a killed run.
        """
        if math.isnan(p_limit_kw) or not math.isfinite(q_kvar):
            raise RunError(
                f"A setpoint for the device at {self.name} is not a number: "
                f"{p_limit_kw} kW, {q_kvar} kvar."
            )
        with self._connection():
            if isinstance(self._control, SetpointControl):
                self._control.send(*((p_limit_kw, q_kvar) if connected else (0.0, 0.0)))

    def load_curve(self, curve: Curve, kva: float, kw: float) -> None:
        with self._connection():
            if isinstance(self._control, CurveControl):
                self._control.load(curve, kva, kw)

    def close(self) -> None:
        found, changes = self._found, self._changes
        self._found = self._changes = self._control = None
        try:
            if found and changes:
                self._hand_back(found, changes.undo)
                if self.saved.path.exists():
                    self.saved.remove()
        except VoltVarError as error:
            left_off = ", ".join(changes.suspended.values()) if changes else ""
            logger.warning(
                "Control was not handed back in full. %s Setpoints last until the device's "
                "reversion timers, if it has any, run out.%s `voltvar restore SCENARIO` puts "
                "everything back.",
                error,
                f" Turn back on: {left_off}." if left_off else "",
            )
        finally:
            self._link.close()

    @classmethod
    def restore(cls, saved: SavedSettings) -> str | None:
        if (record := saved.read(SunSpecRecord)) is None:
            return None
        cure = f"If you have set it right by other means, delete {saved.path}."
        with closing(Link(record.address)) as link:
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

    def _take_control(self, found: _Discovery) -> None:
        models, meter, plate = found
        if not (plate.kvar_inject or plate.kvar_absorb):
            raise InputError(
                f"The device at {self.name} has var limits of zero. "
                "Raise them with the maker's tool, or set read_only."
            )
        changes = self._changes = Changes(self._link, models, self.saved)
        if self.settings.mode == "curve":
            own_v = read_nameplate(models, meter, self.name, None, read_only=True).nominal_v
            self._control = CurveControl(changes, plate, self.settings, own_v)
        else:
            self._control = SetpointControl(changes, plate, self.settings, lambda: self.read().p_kw)
            self.ceiling_kw = self._control.ceiling_kw
        self._control.take()

    def _hand_back(self, found: _Discovery, undo: Undo) -> None:
        """Reconnect once if need be: the socket may have died since the last request."""
        with suppress(DeviceUnreachable):
            return put_back(self._link, found.models, undo)
        self._reconnect(found)
        put_back(self._link, found.models, undo)

    def _discover(self, nominal_v: float | None) -> _Discovery:
        models, read_only = self._link.discover(), self.settings.read_only
        controls = None if read_only else _CONTROLS[self.settings.mode]
        meter = choose_meter(models, self.name, controls)
        plate = read_nameplate(models, meter, self.name, nominal_v, read_only=read_only)
        return _Discovery(models, meter, plate)

    def _measure(self, found: _Discovery) -> Reading | None:
        return measure(
            found.meter,
            found.nameplate.phases,
            found.nameplate.nominal_v,
            self.settings.var_sign,
            needs_vars=self._needs_vars,
        )

    def _reconnect(self, known: _Discovery) -> None:
        try:
            found = self._discover(known.nameplate.nominal_v)
        except (InputError, RequestRefused) as error:
            # A device that is starting up can answer before its map is filled in.
            raise DeviceUnreachable(str(error)) from error
        if found != known:
            raise RunError(
                f"The device at {self.name} is not the one that the run began with, or its "
                f"limits or models have changed. It was {known.nameplate.description}, "
                f"{known.nameplate.kva:g} kVA; it is {found.nameplate.description}, "
                f"{found.nameplate.kva:g} kVA."
            )

    @contextmanager
    def _connection(self) -> Iterator[_Discovery]:
        """Yield with the known device connected, and its reversion timers set."""
        if self._found is None:
            raise RunError(f"The device at {self.name} is not connected: call connect().")
        try:
            if not self._link.is_open:
                try:
                    self._reconnect(self._found)
                    if self._control:
                        self._control.take()
                except BaseException:
                    # An open link stands for a device that has been identified and armed.
                    self._link.close()
                    raise
            yield self._found
        except InputError as error:
            raise RunError(str(error)) from error
