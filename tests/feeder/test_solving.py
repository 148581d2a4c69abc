"""The solver's recovery, against closed forms."""

import numpy as np
import pytest
from odd_feeders import short_study
from support import study_of

from voltvar.feeder.solving import NoSolutionError


def one_line(tmp_path, load):
    """A stiff 10 kV source and a line of 3 + 4j ohm."""
    text = (
        "New Circuit.c basekv=10 mvasc3=1e9 mvasc1=1e9\n"
        "New Line.l bus1=sourcebus bus2=b r1=3 x1=4 r0=3 x0=4 c1=0 c0=0\n"
        f"New Load.l bus1=b kv=10 {load}\n"
    )
    return study_of(short_study(tmp_path, text, ders={"sizes_kva": 9})).feeder


def test_the_networks_limit_is_claimed_only_past_the_nose_of_its_curve(tmp_path):
    feeder = one_line(tmp_path, "kw=1000 pf=1 vminpu=0.01 vlowpu=0.001")
    most = 100 / (2 * (5 + 3))  # MW at unity power factor: V^2 / (2 (|Z| + R))
    with pytest.raises(NoSolutionError, match=r"more than the network can carry.* (49|50) %"):
        feeder.injections.set_loads(np.array([2 * most]))
        feeder.solve()
    feeder.engine.circuit.Solution.MaxIterations = 5  # too few for OpenDSS alone
    feeder.injections.set_loads(np.array([0.99 * most]))
    feeder.solve()
    middle, p = 50 - 3 * 0.99 * most, 0.99 * most
    v_pu = np.sqrt(middle + np.sqrt(middle**2 - 25 * p**2)) / 10
    assert feeder.topology.judged_meter(feeder.network.volts) == pytest.approx(v_pu, abs=2e-5)


def test_a_voltage_on_a_jump_of_its_load_model_rests_on_the_edge(tmp_path):
    # Just below 1.05 pu this load gives 16 % more vars than just above, so neither side solves.
    feeder = one_line(tmp_path, "kw=1 kvar=-1000 model=4 cvrvars=3")
    feeder.injections.set_loads(np.array([1.22]))
    assert not feeder.engine.solve()
    feeder.solve()
    feeder.audit()
    assert feeder.topology.judged_meter(feeder.network.volts) == pytest.approx(1.05, abs=5e-4)
