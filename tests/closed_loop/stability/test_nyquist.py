"""The stability test for curves, against closed forms and against running the loop."""

from dataclasses import replace

import numpy as np
import pytest
from control.stepping import Stepped

from voltvar.closed_loop.stability.nyquist import loop_stability, oscillation_warning
from voltvar.control.curves import Curve, VoltWatt
from voltvar.control.gains import Gains
from voltvar.control.settings.resolve import common_config
from voltvar.scenario import Scenario

BASE = replace(common_config(Scenario()), kva=100.0, protection=False)
LINE = Curve((0.9, 1.0, 1.0, 1.1), (0.5, 0, 0, -0.5))  # 500 kvar for a pu


@pytest.mark.parametrize("delay", [0, 1, 7, 600])
def test_an_integrator_has_the_textbook_limit(delay):
    gains = Gains(0, 1, eta=0.01, alpha=1e-7, base_kva=100)
    verdict = loop_stability([BASE], np.eye(1), delay, gains=gains)
    assert verdict.gain == pytest.approx(1 / (2 * np.sin(np.pi / (4 * delay + 2))), rel=5e-3)


def test_a_curve_without_lag_is_stable_while_slope_times_reactance_is_under_one():
    for x, stable in ((0.00199, True), (0.00201, False)):
        verdict = loop_stability([BASE.with_curve(LINE)], np.array([[x]]), 3)
        assert (verdict.stable, verdict.gain) == (stable, pytest.approx(500 * x))
        assert (oscillation_warning(verdict, 0.1, 0.3) is None) == stable


def test_a_curve_is_inert_in_its_deadband():
    der = BASE.with_curve(replace(LINE, v_pu=(0.9, 0.98, 1.02, 1.1)))
    assert loop_stability([der], np.eye(1), 0, v_pu=np.array([1.01])).gain == 0
    assert not loop_stability([der], np.eye(1), 0, v_pu=np.array([1.03])).stable


def random_fleet(rng):
    """Mixed laws, lags and phases on a radial line, with coupled phases."""
    configs = []
    for phases in rng.choice([1, 3], 5).tolist():
        watt = VoltWatt((1.0, 1.1), (0.9, 0.1), rng.uniform(0, 3)) if rng.random() < 0.4 else None
        curve = replace(LINE, response_s=rng.choice([0, 0.5, 1, 3]), volt_watt=watt)
        der = replace(BASE, phases=phases, kva=rng.uniform(50, 150))
        droop = replace(der, law="droop", needs_gains=False, response_s=rng.choice([0, 2]))
        configs.append(droop if rng.random() < 0.2 else der.with_curve(curve, rng.random() < 0.5))
    counts = [config.phases for config in configs]
    far = np.repeat(rng.uniform(0.2, 1, 5), counts)
    x = np.minimum.outer(far, far) * (0.7 * np.eye(len(far)) + 0.3)
    return configs, x * rng.uniform(0.8, 1.2, x.shape), x * rng.uniform(0.3, 1.5)


def swing(configs, x, r, delay, v_pu, available):
    """How far the vars still move, long after a small push from the equilibrium at v_pu."""
    fleet = Stepped(configs)
    p, q = fleet.settled(v_pu, available)
    for step in range(300):
        fleet.step(step, v_pu, available)
    sensed, moved = [v_pu + 1e-6] * (delay + 1), []
    for step in range(1500):
        fleet.step(step, sensed.pop(0), available)
        sensed.append(v_pu + x @ (fleet.q_kvar - q) + r @ (fleet.p_kw - p))
        moved.append(np.abs(sensed[-1] - v_pu).max())
    return max(moved[-100:])


@pytest.mark.parametrize("seed", range(10))
def test_the_loop_oscillates_just_where_the_test_says(seed):
    rng = np.random.default_rng(seed)
    (configs, x, r), delay = random_fleet(rng), int(rng.choice([0, 1, 5]))
    v_pu = np.full(len(x), 1.03)
    available = np.array([config.kva * (0.8 if config.law == "droop" else 1) for config in configs])
    point = {"v_pu": v_pu, "available_kw": available}
    edge = 1 / loop_stability(configs, x, delay, r_pu_per_kw=r, **point).gain
    assert swing(configs, 0.93 * edge * x, 0.93 * edge * r, delay, v_pu, available) < 1e-6
    assert swing(configs, 1.07 * edge * x, 1.07 * edge * r, delay, v_pu, available) > 1e-5


def test_the_advised_response_time_is_the_least_that_settles():
    ders = [replace(BASE, phases=3).with_curve(LINE)] * 2
    x, v_pu, available = np.full((6, 6), 0.02), np.full(6, 1.03), np.full(2, 50.0)
    advised_s = loop_stability(ders, x, 4).response_s
    for share, settles in ((1.1, True), (0.85, False)):
        slowed = [der.with_curve(replace(LINE, response_s=share * advised_s)) for der in ders]
        assert (swing(slowed, x, 0 * x, 4, v_pu, available) < 1e-6) == settles


def test_a_large_fleet_is_judged_on_its_strongest_modes():
    far = np.linspace(0.001, 1, 400)
    x = np.minimum.outer(far, far) * 1e-4
    verdict = loop_stability([BASE.with_curve(LINE)] * 400, x, 0)
    assert verdict.gain == pytest.approx(500 * np.linalg.eigvalsh(x)[-1], rel=1e-4)
