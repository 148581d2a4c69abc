"""The emulated inverter as a Modbus server."""

import math
import signal
import socket
import subprocess
import sys
from contextlib import closing

import pytest
from pymodbus.client import ModbusTcpClient
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from devices.emulation import (
    HOST,
    sunspec_device,
)
from voltvar.devices.emulator.server import EmulatedInverter
from voltvar.errors import InputError


@pytest.mark.parametrize(
    ("series", "ids"),
    [("700", [1, 701, 702, 703, 704, 705]), ("legacy", [1, 103, 120, 121, 123, 126])],
)
def test_pysunspec2_scans_the_map(series, ids):
    with EmulatedInverter(series=series) as inverter:
        device = SunSpecModbusClientDeviceTCP(ipaddr=HOST, ipport=inverter.port)
        device.scan()
    assert [model.model_id for model in device.model_list] == ids
    assert not any(model.error_info for model in device.model_list)
    common, meter = device.model_list[:2]
    assert all("emulated" in common.points[name].value for name in ("Md", "SN"))
    assert meter.W.cvalue == 22500


def test_bad_writes_are_refused_whole():
    with EmulatedInverter() as inverter, ModbusTcpClient(HOST, port=inverter.port) as modbus:
        with inverter.registers() as registers:
            before = registers.words()

        def refusal(model_id, name, words):
            model = registers.models[model_id]
            address = model.address + model.points[name].offset
            return modbus.write_registers(address, words).exception_code

        assert refusal(701, "W", [1]) == 2  # read-only
        assert refusal(704, "PFWInjEna", [1]) == 2  # not implemented
        assert refusal(704, "VarSetRvrtTms", [1]) == 2  # half a point
        assert refusal(704, "VarSetRvrtTms", [0, 5, 0, 5]) == 2  # runs into a read-only point
        assert refusal(704, "VarSetEna", [7]) == 3
        assert registers.words() == before
        assert modbus.read_holding_registers(40000 + len(before), count=1).isError()


def test_a_busy_port():
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"{HOST}:{port}"), EmulatedInverter(port=port):
            pass


def test_bad_options_are_reported_together():
    with pytest.raises(InputError) as caught:
        EmulatedInverter(kva=math.nan, phases=2, series="800", lag_s=-1, available_kw=-1)
    assert len(caught.value.problems) == 5


SERVER_PROCESS = """
import signal
from voltvar.__main__ import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start with it ignored
signal.alarm(30)  # so that a missing announcement fails the test instead of hanging it
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_serve_announces_changes_and_stops_cleanly(stop):
    command = [sys.executable, "-c", SERVER_PROCESS, "emulate", "--port=0", "--kva=10"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            port = int(process.stdout.readline().rsplit(":", 1)[1])
            with closing(sunspec_device(port, timeout=5)) as device:
                assert device.connect().kva == 10
                device.write(5.0, 1.0, True)
                assert "under remote control" in process.stdout.readline()
            assert "reverted" in process.stdout.readline()
            process.send_signal(stop)
            assert process.wait(10) == 0
        finally:
            process.kill()
