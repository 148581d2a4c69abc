"""Finding the class of a device protocol. A protocol's libraries load only when it is used."""

from pkgutil import resolve_name

from ..errors import InputError
from . import NO_EXTRA
from .base import RemoteDevice
from .saved import SavedRecord, SavedSettings

# For each value of the scenario's `devices.NAME.protocol`, its subclass of RemoteDevice.
PROTOCOLS = {
    "sunspec": "voltvar.devices.sunspec.client:SunSpecDevice",
}


def device_class(protocol: str) -> type[RemoteDevice]:
    """Import the class that is registered for a protocol."""
    if protocol not in PROTOCOLS:
        raise InputError(f"this voltvar has no device protocol {protocol!r}. Use a later one.")
    try:
        return resolve_name(PROTOCOLS[protocol])
    except ModuleNotFoundError as error:
        raise InputError(NO_EXTRA) from error


def restore_device(saved: SavedSettings, wait_s: float) -> str | None:
    """Put saved settings back by the protocol that saved them, waiting `wait_s` for their lock.

    Returns a sentence that says what was done, or None if the device has been handed back.
    """
    with saved.held(wait_s):
        record = saved.read(SavedRecord)
        return device_class(record.protocol).restore(saved) if record else None
