"""What vars can correct on the linear model, against a search of the var limits' corners."""

import itertools

import numpy as np
import pytest
from support import study_of

from voltvar.simulation.screening.correction import excess_with_all_vars
from voltvar.simulation.screening.voltages import VoltageScan


def test_all_vars_do_what_the_best_corner_of_unequal_limits_does(scenario, tmp_path):
    (tmp_path / "ders.csv").write_text(
        "bus,phases,kva,kvar_inject,kvar_absorb\nb,abc,60,30,6\nc,b,20,2,9\n"
    )
    study = study_of(scenario(ders={"table": "ders.csv"}))
    scan, limits = VoltageScan(study), study.scenario.limits
    voltages = scan.run(2)
    network = scan.sampler.network(voltages.samples, "ac", with_p=False)
    corners = np.array(list(itertools.product(*zip(network.q_min, network.q_max, strict=True))))
    v_pu = voltages.v_pu + (corners @ network.x_rows.T)[:, :, None]
    above_pu, below_pu = excess_with_all_vars(network, limits, voltages.v_pu)
    assert above_pu == pytest.approx(v_pu.min(0) - limits.v_max_pu)
    assert below_pu == pytest.approx(limits.v_min_pu - v_pu.max(0))
