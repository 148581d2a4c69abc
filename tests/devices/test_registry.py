"""Finding a protocol's class."""

import subprocess
import sys
from typing import get_args

import pytest

from voltvar.devices.base import RemoteDevice
from voltvar.devices.registry import PROTOCOLS, device_class
from voltvar.errors import InputError
from voltvar.scenario.federation import Device


def test_the_scenario_offers_the_registered_protocols():
    assert set(get_args(Device.model_fields["protocol"].annotation)) == set(PROTOCOLS)
    assert all(issubclass(device_class(protocol), RemoteDevice) for protocol in PROTOCOLS)


def test_a_protocol_of_a_later_release_is_named():
    with pytest.raises(InputError, match="no device protocol 'dnp3'"):
        device_class("dnp3")


WITHOUT_THE_EXTRA = """
import sys
sys.modules["sunspec2"] = sys.modules["pymodbus"] = None
from voltvar.devices.registry import device_class
assert "numpy" not in sys.modules
device_class("sunspec")
"""


def test_only_using_a_protocol_needs_the_extra():
    done = subprocess.run([sys.executable, "-c", WITHOUT_THE_EXTRA], capture_output=True, text=True)
    assert "InputError: devices need an extra" in done.stderr.splitlines()[-1]
