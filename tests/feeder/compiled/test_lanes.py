"""The same kernels on vectors and on plain numbers, where numba cannot compile the vectors."""

import subprocess
import sys

import numpy as np
import pytest
from support import SMALL_FEEDER

from voltvar.feeder.compiled import lanes

SOLVE = """\
import pathlib, sys
import numpy as np
{change}
from voltvar.feeder.compiled.flow import Cases, PowerFlow
from voltvar.simulation.study import open_study

study = open_study(pathlib.Path(sys.argv[1]), [])
flow, rng = PowerFlow(study.feeder, study.scenario.feeder), np.random.default_rng(0)
p_kw = rng.uniform(0, 0.8, (21, 1)) * study.feeder.ders.phase_kva
cases = Cases(rng.uniform(0, 1, (21, 1)), p_kw, -0.3 * p_kw, source_pu=rng.uniform(0.6, 1.15, 21))
flow.by_opendss = None  # the compiled solver must solve each case itself
np.save(sys.argv[2], flow.volts(cases)[0])
"""
LOADS = """
New Load.cvr bus1=b kv=0.4 kw=5 model=4
New Load.zip bus1=b kv=0.4 kw=5 model=8 zipv=[0.2 0.3 0.5 0.2 0.3 0.5 0.7]
"""


def test_this_numba_compiles_the_vectors():
    assert lanes.fastest_arithmetic(8).lanes == 8


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "change",
    [
        "sys.modules['voltvar.feeder.compiled.vectors'] = None",
        "from voltvar.feeder.compiled import vectors; vectors._address = None",
    ],
    ids=["cannot be imported", "cannot be compiled"],
)
def test_without_vectors_the_voltages_are_the_same(scenario, tmp_path, monkeypatch, change):
    (tmp_path / "loads.dss").write_text(SMALL_FEEDER + LOADS)
    path = scenario(feeder__path=str(tmp_path / "loads.dss"))

    def solve(change):
        command = [sys.executable, "-c", SOLVE.format(change=change), path, tmp_path / "v.npy"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return np.load(tmp_path / "v.npy"), done.stderr.count("note: numba")

    with_vectors, notes = solve("")
    assert notes == 0
    if "_address" in change:  # or the code that is stored would be used
        monkeypatch.setenv("VOLTVAR_CACHE", str(tmp_path / "cache"))
    without, notes = solve(change)
    assert notes == 1
    np.testing.assert_allclose(without, with_vectors, rtol=1e-12)
