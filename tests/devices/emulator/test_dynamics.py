"""How the emulated inverter responds to its registers."""

import math

import pytest

from voltvar.devices.emulator.dynamics import InverterDynamics
from voltvar.devices.emulator.register_map import build_map


def dynamics_with(lag_s, **controls):
    registers = build_map(
        kva=25, phases=3, nominal_v=230, voltage_pu=1, series="700", reversion=True
    )
    inverter = InverterDynamics(
        registers, kva=25, available_kw=24, voltage_pu=1, lag_s=lag_s, var_sign=1, now_s=0
    )
    for name, value in controls.items():
        registers.set(704, name, value)
    inverter.written([(704, name) for name in controls])
    return inverter


def test_the_response_is_first_order_on_both_sides_of_a_reversion():
    inverter = dynamics_with(0.5, VarSetPct=20, VarSetEna=1, VarSetRvrtTms=1)
    inverter.advance(0.5)
    assert inverter.q_kvar == pytest.approx(5 * (1 - math.exp(-1)))
    assert inverter.controlled
    inverter.advance(1.5)
    assert inverter.q_kvar == pytest.approx(5 * (1 - math.exp(-2)) * math.exp(-1))
    assert not inverter.controlled


def test_a_write_restarts_only_its_own_timer():
    inverter = dynamics_with(
        0,
        VarSetPct=20,
        VarSetEna=1,
        VarSetRvrtTms=2,
        WMaxLimPct=40,
        WMaxLimPctEna=1,
        WMaxLimPctRvrtTms=2,
    )
    inverter.advance(1.5)
    inverter.written([(704, "VarSetPct")])
    inverter.advance(3)
    assert (inverter.p_kw, inverter.q_kvar) == pytest.approx((24, 5))


def test_vars_come_first_at_the_kva_limit_and_stay_without_a_timer():
    inverter = dynamics_with(0, VarSetPct=-60, VarSetEna=1)
    inverter.advance(1e6)
    assert (inverter.p_kw, inverter.q_kvar) == pytest.approx((20, -15))
