"""SunSpec Modbus devices: a client for real inverters, and an emulated one."""

from importlib.util import find_spec

from ..errors import InputError

if not (find_spec("sunspec2") and find_spec("pymodbus")):
    raise InputError('devices need an extra. In the voltvar checkout: pip install ".[devices]"')
