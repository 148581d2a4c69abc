"""The ways of real inverters, as options of the emulated one."""

import struct
import time

import pytest

from devices.test_control import LIMIT_ENABLE, VAR_ENABLE, eventually, point
from devices.test_sunspec import both_series, client, emulated, power, raw_registers
from voltvar.devices.poller import Poller, poll_period_s
from voltvar.devices.sunspec.existing_limit import Verdict, judge_limit
from voltvar.errors import InputError

CONTROLS = {"700": 704, "legacy": 123}


@pytest.fixture(autouse=True)
def quick_second_look(monkeypatch):
    monkeypatch.setattr("voltvar.devices.sunspec.existing_limit._SECOND_LOOK_S", 0.0)


@both_series
@pytest.mark.parametrize("reversion", [True, False])
def test_a_limit_that_the_power_contradicts_is_neither_kept_nor_restored(series, reversion, caplog):
    with emulated(series=series, idle_limit=True, reversion=reversion) as inverter:
        before = inverter.settings()
        assert point(inverter, CONTROLS[series], "WMaxLimPct") == 0 and inverter.p_kw == 22.5
        with client(inverter, allow_no_reversion=not reversion) as device:
            device.connect()
            device.write(20.0, -3.0, True)
            assert power(inverter) == (20, -3)
        assert power(inverter) == (22.5, 0)
        assert point(inverter, CONTROLS[series], "WMaxLimPct") == 100
        changed = {key for key, raw in inverter.settings().items() if raw != before[key]}
    assert changed == {(CONTROLS[series], "WMaxLimPct")}
    assert "It is not in force" in caplog.text


@both_series
def test_a_limit_of_zero_at_night_is_never_written(series, caplog):
    """Writing it back would put it in force, and lifting it might break the site's rules."""
    with emulated(series=series, idle_limit=True, available_kw=0) as inverter:
        before = inverter.settings()
        with client(inverter) as device:
            device.connect()
            device.write(20.0, -3.0, True)
            assert power(inverter) == (0, -3)
        assert not [name for _, name in inverter.writes if name.startswith("WMaxLim")]
        assert inverter.settings() == before
    assert "left alone" in caplog.text


@pytest.mark.parametrize(
    ("limit_kw", "measured_kw", "verdict"),
    [
        (6, [6.1], Verdict.BELIEVED),
        (6, [9, 6], Verdict.BELIEVED),
        (6, [9, 8], Verdict.UNKNOWN),
        (6, [9, 9], Verdict.CONTRADICTED),
        (0, [0.1], Verdict.UNKNOWN),
    ],
)
def test_a_device_on_its_way_down_keeps_its_limit(limit_kw, measured_kw, verdict):
    assert judge_limit(limit_kw, 10, iter(measured_kw).__next__) is verdict


def test_an_enabled_power_setpoint_becomes_a_ceiling_and_comes_back(caplog):
    with emulated(w_set_kw=10) as inverter:
        before = inverter.settings()
        with client(inverter) as device:
            device.connect()
            assert inverter.p_kw == 10 and device.ceiling_kw == pytest.approx(10)
            for asked_kw, given_kw in ((20, 10), (4, 4)):
                device.write(asked_kw, 0.0, True)
                assert power(inverter) == (given_kw, 0)
            inverter.writes.clear()
        assert inverter.writes[0] == (704, "WSetEna")
        assert inverter.settings() == before and inverter.p_kw == 10
    assert "704.WSet" in caplog.text


@both_series
def test_a_var_limit_of_zero_on_one_side_leaves_the_other(series):
    with emulated(series=series, kvar_inject=0, kvar_absorb=4.4) as inverter:
        with client(inverter) as device:
            device.connect()
            for asked_kvar, given_kvar in ((3, 0), (-3, -3), (-9, -4.4)):
                device.write(10.0, asked_kvar, True)
                assert power(inverter) == (10, given_kvar)
        assert not inverter.controlled


@both_series
def test_a_device_with_only_a_meter_can_be_read(series, caplog):
    with emulated(series=series, phases=1, meter_only=True) as inverter:
        with client(inverter) as device, pytest.raises(InputError, match="read_only"):
            device.connect()
        with client(inverter, read_only=True, nominal_v=220.0) as device:
            device.connect()
            assert device.read().v_pu == pytest.approx((230.94 / 220,))
        with inverter.registers() as registers:
            registers.set(*((701, "Var") if series == "700" else (101, "VAr")), None)
        with client(inverter, read_only=True) as device:
            device.connect()
            reading = device.read()
    assert (reading.p_kw, reading.q_kvar, reading.v_pu) == (22.5, 0, ())
    assert "reports no vars" in caplog.text


@pytest.mark.parametrize("phases", [1, 3])
def test_the_float_models(phases):
    options = {"series": "legacy", "floats": True, "phases": phases, "voltage_pu": 1.03}
    with emulated(**options) as inverter, client(inverter) as device:
        assert device.connect().phases == phases
        device.write(10.0, -5.0, True)
        reading = device.read()
        with raw_registers(inverter.port) as read:
            assert struct.unpack(">f", struct.pack(">2H", *read(110 + phases, "VAr"))) == (-5000,)
    assert (reading.p_kw, reading.q_kvar) == (10, -5)
    assert reading.v_pu == pytest.approx((1.03,) * phases)


@both_series
@pytest.mark.parametrize("repeat_enable", [False, True])
def test_only_what_changed_is_written(series, repeat_enable):
    options = {"deadband": 0.01, "repeat_enable": repeat_enable, "revert_s": 600}
    with emulated(series=series) as inverter, client(inverter, **options) as device:
        device.connect()
        device.write(0.2, 5.0, True)
        inverter.writes.clear()
        for q_kvar in (5.0, 5.1, 5.2, 5.3):
            device.write(0.2, q_kvar, True)
        assert inverter.writes[1:] == [VAR_ENABLE[series]] * repeat_enable
        assert power(inverter) == (0.2, 5.3)
        device.write(0.2, 5.3, False)
        assert (inverter.p_kw, inverter.q_kvar) == (0, 0)


@both_series
@pytest.mark.parametrize("reversion", [True, False])
def test_a_steady_setpoint_costs_only_the_writes_that_feed_timers(series, reversion, monkeypatch):
    monkeypatch.setattr(
        "voltvar.devices.sunspec.setpoint_control._FEEDS_PER_REVERSION", float("inf")
    )
    with (
        emulated(series=series, reversion=reversion) as inverter,
        client(inverter, allow_no_reversion=True) as device,
    ):
        device.connect()
        device.write(10.0, 5.0, True)
        inverter.writes.clear()
        device.write(10.0, 5.0, True)
        assert inverter.writes == [LIMIT_ENABLE[series], VAR_ENABLE[series]] * reversion


def test_the_poller_carries_out_the_latest_order_once():
    with emulated(request_s=0.02) as inverter, client(inverter, read_only=True) as device:
        device.connect()
        assert device.request_s >= 0.02
        poller, done = Poller(device.read, 0.2, 1.0), []
        began_s, requests = time.monotonic(), inverter.requests
        for number in range(100):
            poller.order(lambda number=number: done.append(number))
            assert poller.latest().p_kw == 22.5
        assert eventually(lambda: 99 in done and inverter.requests > requests + 2)
        poller.stop()
        assert inverter.requests - requests <= (time.monotonic() - began_s) / 0.2 + 2
    assert done[-1] == 99 and len(done) == len(set(done)) < 5
    assert poll_period_s(0.15, 3, 0.1) == pytest.approx(0.5)
