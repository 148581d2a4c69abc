"""Power limits that a device shows before we take control."""

import pytest

from devices.emulation import both_series, client, emulated, eventually, point, power, snapshot
from voltvar.devices.sunspec.existing_limit import LimitStatus, limit_status

CONTROLS = {"700": 704, "legacy": 123}


def test_an_existing_limit_is_a_ceiling_and_outlives_the_run():
    existing = {(704, "WMaxLimPct"): 60, (704, "WMaxLimPctEna"): 1}
    existing |= {(704, "VarSetPct"): 8, (704, "VarSetEna"): 1}
    with emulated(existing) as inverter:
        before = snapshot(inverter)
        with client(inverter, revert_time=1) as device:
            device.connect()
            device.write(25.0, 0.0, True)
            assert inverter.p_kw == pytest.approx(15)
            device.write(5.0, 5.0, True)
            assert eventually(lambda: power(inverter) == (15, 0))
        assert snapshot(inverter) == before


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
    ("limit_kw", "measured_kw", "status"),
    [
        (6, [6.1], LimitStatus.IN_FORCE),
        (6, [9, 6], LimitStatus.IN_FORCE),
        (6, [9, 8], LimitStatus.UNKNOWN),
        (6, [9, 9], LimitStatus.NOT_IN_FORCE),
        (0, [0.1], LimitStatus.UNKNOWN),
    ],
)
def test_a_device_on_its_way_down_keeps_its_limit(limit_kw, measured_kw, status):
    assert limit_status(limit_kw, 10, iter(measured_kw).__next__) is status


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
