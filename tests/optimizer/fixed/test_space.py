"""The legal settings, against the grid codes' ranges and the inverters' own laws."""

from dataclasses import replace

import numpy as np
import pytest
from support import study_of

from voltvar.control.codes import PRESETS, range_problems
from voltvar.control.fleet import Fleet
from voltvar.optimizer.fixed.blocks import Variables
from voltvar.optimizer.fixed.blocks.curves import Curves, with_curves
from voltvar.optimizer.fixed.channels import Channels
from voltvar.optimizer.fixed.space import Space


@pytest.mark.parametrize("preset", ["ieee1547-a", "ieee1547-b", "as4777-a"])
def test_every_rounded_table_is_legal_and_responds_as_its_curves_do(scenario, preset):
    code, rng = PRESETS[preset], np.random.default_rng(1)
    space = Space(replace(code.curve, volt_watt=code.volt_watt), code.ranges, watt=True)
    low, high = space.bounds
    table = space.legal(rng.uniform(low - 0.1 * (high - low), high + 0.1 * (high - low), (300, 8)))
    assert [problem for c in space.curves(table) for problem in range_problems(c)] == []

    configs = study_of(scenario(control__law="curve")).inverters
    channels, groups = Channels(configs), np.arange(3)
    v_pu, kw = rng.uniform(0.85, 1.15, (7, 50)), rng.uniform(0, 1, (3, 50)) * channels.kva[:, None]
    whole = Fleet(with_curves(configs, groups, space.curves(table[:3]))).settled(v_pu, kw)
    settled = channels.settled_power(Variables([Curves(table[:3], groups, space)]))
    for power, by_phase in zip(settled(channels.mean @ v_pu, kw), whole, strict=True):
        assert channels.mean.T @ power == pytest.approx(by_phase, abs=1e-3)
