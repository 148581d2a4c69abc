"""The process that hands a device back after the bridge is killed."""

import subprocess
import sys

from devices.emulation import IN_USE, change, emulated, eventually, study

GUARDED = """
import sys, time
from pathlib import Path
from voltvar.devices.guardian import Guardian
from voltvar.devices.saved import SavedSettings
from voltvar.devices.sunspec.client import SunSpecDevice
from voltvar.scenario.federation import Device
saved = SavedSettings(Path(sys.argv[2]))
with saved.held(0):
    guardian = Guardian(saved.path, 10, saved.path.parent.parent / "guardian.log")
    device = SunSpecDevice(Device(host="127.0.0.1", port=int(sys.argv[1]), timeout=5), saved)
    device.connect()
    device.write(10.0, 5.0, True)
    time.sleep(60)
"""


def test_a_guardian_outlives_a_kill(tmp_path):
    with emulated(series="legacy", volt_var=True) as inverter:
        change(inverter, IN_USE["legacy"])
        (_, saved), before = study(tmp_path, inverter), inverter.settings()
        with subprocess.Popen(
            [sys.executable, "-c", GUARDED, str(inverter.port), saved.path]
        ) as run:
            try:
                assert eventually(lambda: inverter.q_kvar > 4.9)
            finally:
                run.kill()
        assert eventually(lambda: not saved.path.exists())
        assert inverter.settings() == before
