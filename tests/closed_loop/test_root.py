"""One DER's own equilibrium, against Brent's method on the same law."""

from dataclasses import replace

import numpy as np
import pytest
from control.test_inverter import random_der
from scipy.optimize import brentq

from voltvar.closed_loop.root import Precision, own_equilibrium
from voltvar.control.gains import Gains
from voltvar.control.laws import adopt, make_law
from voltvar.control.step import settled_phase


def brent(phase, v_pu, available_kw, per_kw, per_kvar):
    def residual(at_pu):
        p_kw, q_kvar = settled_phase(phase, at_pu, available_kw)
        return v_pu + per_kw * p_kw + per_kvar * q_kvar - at_pu

    return brentq(residual, 0.5, 1.5, xtol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_a_ders_own_equilibrium_is_the_root_of_its_law(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        der = random_der(rng)
        # With either of these, less power absorbs fewer vars, and there can be several roots.
        curve = replace(der.curve, power_factor=None, fewer_vars_at_low_power=False)
        der = replace(der, curve=curve)
        phase = make_law(der)[1][0]
        if der.needs_gains:
            adopt(phase, der.law, Gains(0, 1, 0.4, 1, 300, 0.98, 1.03))
        v_pu, available_kw = rng.uniform(1.0, 1.08), rng.uniform(0.3, 1) * phase.p_max_kw
        per_kw, per_kvar = rng.uniform([0, 0.005], [0.005, 0.1]) / phase.kva
        p_kw, q_kvar = own_equilibrium.__wrapped__(
            phase, v_pu, available_kw, (0.0, 0.0), (per_kw, per_kvar), Precision(1e-10)
        )
        root_pu = brent(phase, v_pu, available_kw, per_kw, per_kvar)
        assert v_pu + per_kw * p_kw + per_kvar * q_kvar == pytest.approx(root_pu, abs=1e-8)
