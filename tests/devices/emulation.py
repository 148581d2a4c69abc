"""What the tests of devices share: an emulated inverter on loopback, and a client for it."""

import json
import time
import uuid
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import sunspec2
from pymodbus.client import ModbusTcpClient

from voltvar.control.curves import Curve
from voltvar.devices.emulator.server import EmulatedInverter
from voltvar.devices.saved import SavedSettings
from voltvar.devices.sunspec.client import SunSpecDevice
from voltvar.scenario.federation import Device

HOST = "127.0.0.1"
both_series = pytest.mark.parametrize("series", ["700", "legacy"])
VOLT_VAR = {"700": (705, "Ena"), "legacy": (126, "ModEna")}
VAR_TIMER = {"700": (704, "VarSetRvrtTms"), "legacy": (123, "VArPct_RvrtTms")}
VAR_ENABLE = {"700": (704, "VarSetEna"), "legacy": (123, "VArPct_Ena")}
LIMIT_ENABLE = {"700": (704, "WMaxLimPctEna"), "legacy": (123, "WMaxLim_Ena")}
# Values that differ from those that we write, and from neutral ones.
IN_USE = {
    "700": {(704, "WMaxLimPct"): 80, (704, "VarSetPct"): 7, (704, "VarSetEna"): 1},
    "legacy": {(123, "WMaxLimPct"): 80, (123, "VArMaxPct"): 7, (123, "OutPFSet_Ena"): 1},
}
CURVE = Curve((0.955, 0.975, 1.025, 1.045), (0.44, 0, 0, -0.44), response_s=1.0)
STEEP = replace(CURVE, v_pu=(0.99, 1.0, 1.0, 1.01), response_s=0.3)


def emulated(changes=(), **options):
    inverter = EmulatedInverter(**{"lag_s": 0.0, **options})
    inverter.writes = []
    change(inverter, changes)
    return inverter


def change(inverter, changes):
    with inverter.registers() as registers:
        for (model_id, name), value in dict(changes).items():
            registers.set(model_id, name, value)


def sunspec_device(port, saved=None, **keys):
    """A client for a port on loopback, with these keys in its table of the scenario."""
    settings = Device(**{"host": HOST, "port": port, "timeout": 5.0, **keys})
    return SunSpecDevice(settings, saved or SavedSettings(Path(f"{uuid.uuid4()}.json")))


def client(inverter, **keys):
    return closing(sunspec_device(inverter.port, **keys))


def power(inverter):
    return pytest.approx((inverter.p_kw, inverter.q_kvar), abs=0.03)


def point(inverter, model_id, name):
    with inverter.registers() as registers:
        return registers.get(model_id, name)


def snapshot(inverter):
    with inverter.registers() as registers:
        return registers.words()


def eventually(condition):
    deadline_s = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline_s:
        time.sleep(0.02)
    return condition()


def study(tmp_path, inverter):
    path = tmp_path / "scenario.toml"
    path.write_text(
        f'[feeder]\ncase = "lv42"\n[time]\nwall_clock = true\n'
        f'[devices.pv10]\nhost = "{HOST}"\nport = {inverter.port}\n'
    )
    return path, SavedSettings.beside(path, HOST, inverter.port, 1)


@contextmanager
def raw_registers(port):
    """Read points with none of voltvar's code: pymodbus, and offsets from SunSpec's JSON."""
    with ModbusTcpClient(HOST, port=port) as modbus:

        def read(model_id, name):
            address = 40002
            while True:
                found, length = modbus.read_holding_registers(address, count=2).registers
                if found == model_id:
                    break
                address += length + 2
            path = Path(sunspec2.__file__).parent / "models" / "json" / f"model_{model_id}.json"
            for entry in json.loads(path.read_text())["group"]["points"]:
                if entry["name"] == name:
                    return modbus.read_holding_registers(address, count=entry["size"]).registers
                address += entry["size"]
            raise KeyError(name)

        yield read
