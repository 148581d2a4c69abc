"""Sensitivities against finite differences and closed forms."""

import numpy as np
import pytest
from support import study_of

from voltvar.feeder.sensitivity import ac_sensitivity, branch_flow_sensitivity


@pytest.mark.parametrize("case", ["lv42", "ieee123"])
def test_x_matches_finite_differences_and_the_branch_flow_model(scenario, case):
    feeder = study_of(scenario(feeder__case=case)).feeder
    feeder.engine.command("Set tolerance=1e-11")
    p, q = 0.3 * feeder.ders.phase_kva, 0 * feeder.ders.phase_kva
    feeder.injections.set_loads(np.full(len(feeder.injections.loads), 0.6))

    def solved(p, q):
        feeder.injections.set_ders(p, q)
        feeder.solve()
        return np.r_[
            feeder.network.meter(feeder.network.volts), feeder.ders.meter(feeder.network.volts)
        ]

    solved(p, q)
    ac, branch_flow = ac_sensitivity(feeder, with_p=True), branch_flow_sensitivity(feeder)
    for nudge in np.eye(len(p))[::40]:
        assert ac.to_q @ nudge == pytest.approx(
            (solved(p, nudge) - solved(p, -nudge)) / 2, abs=1e-8
        )
        assert ac.to_p @ nudge == pytest.approx(
            (solved(p + nudge, q) - solved(p - nudge, q)) / 2, abs=1e-8
        )
    assert np.linalg.norm(ac.to_q - branch_flow.to_q) < 0.06 * np.linalg.norm(ac.to_q)


def test_branch_flow_x_is_the_shared_path_impedance(scenario):
    feeder = study_of(scenario(feeder__source_pu=1.0)).feeder
    x = branch_flow_sensitivity(feeder).to_q[len(feeder.network.points) :]
    at = [point.name for point in feeder.ders.points].index
    per_ohm = 1000 / (400 / 3**0.5) ** 2
    own, mutual = (2 * (0.3 + 0.3j) + (0.5 + 0.6j)) / 3, ((0.5 + 0.6j) - (0.3 + 0.3j)) / 3
    assert x[at("a.1"), at("b.1")] == pytest.approx((0.012 + 0.1 * own.imag) * per_ohm, rel=1e-4)
    assert x[at("b.2"), at("c.2")] == pytest.approx((0.012 + 0.22 * own.imag) * per_ohm, rel=1e-4)
    turned = 0.22 * mutual * np.exp(-2j * np.pi / 3)  # phase 2 lags phase 1
    assert x[at("b.1"), at("b.2")] == pytest.approx(turned.imag * per_ohm, rel=1e-4)
