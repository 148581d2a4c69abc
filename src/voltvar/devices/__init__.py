"""Real inverters that stand in for DERs: a folder for each protocol, and an emulated inverter.

`base` says what a protocol provides, and `registry` finds its class.
"""

from importlib.util import find_spec

from ..errors import InputError

NO_EXTRA = 'devices need an extra. In the voltvar checkout: pip install ".[devices]"'


def require_extra() -> None:
    """Call this before importing the emulator."""
    if not (find_spec("sunspec2") and find_spec("pymodbus")):
        raise InputError(NO_EXTRA)
