"""Polling a device on a thread."""

import time

import pytest

from devices.emulation import client, emulated, eventually
from voltvar.devices.poller import Poller, poll_period_s


def test_the_poller_carries_out_the_latest_command_once():
    with emulated(request_s=0.02) as inverter, client(inverter, read_only=True) as device:
        device.connect()
        assert device.request_s >= 0.02
        poller, done = Poller(device.read, 0.2, 1.0), []
        began_s, requests = time.monotonic(), inverter.requests
        for number in range(100):
            poller.submit(lambda number=number: done.append(number))
            assert poller.latest().p_kw == 22.5
        assert eventually(lambda: 99 in done and inverter.requests > requests + 2)
        poller.stop()
        assert inverter.requests - requests <= (time.monotonic() - began_s) / 0.2 + 2
    assert done[-1] == 99 and len(done) == len(set(done)) < 5
    assert poll_period_s(0.15, 3, 0.1) == pytest.approx(0.5)
