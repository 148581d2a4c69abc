"""The shortcuts of the search on the linear model change nothing."""

import math

import numpy as np
import pytest

from voltvar.closed_loop import Block, LinearNetwork, Response, Setting, plain_inverter


@pytest.mark.parametrize("setting", [Setting(0.05, 0.97, 1.03), Setting(5.0), Setting(math.inf)])
def test_a_phase_that_rests_in_its_band_need_not_be_asked(monkeypatch, setting):
    rng, size = np.random.default_rng(3), 9
    x = 0.02 * np.minimum.outer(*[np.arange(1.0, size + 1)] * 2)
    network = LinearNetwork(x, x, Response([plain_inverter(10.0, 0.6)] * size, 100.0), x, x)
    rho = 1 + np.outer(np.linspace(0.1, 1, size), rng.uniform(-0.08, 0.08, 40))
    available = rng.uniform(0, 0.1, rho.shape)
    available[0] *= 2  # past its rating, so this one sheds power inside the band too
    block = Block(network, rho, rho, available)
    quick = block.settle(setting)
    assert network.within_scale(setting.s) == min(setting.s, network.x_scale)
    monkeypatch.setattr(Block, "_resting", lambda *_: np.zeros((size, 2)))
    asked = block.settle(setting)
    assert asked.curtailed[0].any() and asked.q.any() == math.isfinite(setting.s)
    assert np.array_equal(quick.q, asked.q) and np.array_equal(quick.curtailed, asked.curtailed)
