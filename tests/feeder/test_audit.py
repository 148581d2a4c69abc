"""The audit of a power flow, and the solver's recovery, against closed forms."""

import numpy as np
import pytest
from odd_feeders import model, short_run, short_study
from support import study_of

import voltvar
from voltvar.feeder import loading
from voltvar.feeder.islands import ANCHOR
from voltvar.feeder.model import Feeder
from voltvar.feeder.solving import NoSolutionError


def stopped_by_the_audit(tmp_path, text, solver):
    with pytest.raises(voltvar.VoltVarError, match="fails its audit") as failure:
        short_run(tmp_path, text, profiles__load=0.2, feeder__solver=solver)
    return str(failure.value)


def test_the_audit_alone_stops_a_frozen_power_flow(tmp_path, monkeypatch):
    attach = Feeder._attach_ders

    def attach_without_anchors(feeder):
        attach(feeder)
        for name in [name for name in feeder.network.branches if name.startswith(ANCHOR)]:
            feeder.engine.set(name, "enabled", "no")
            del feeder.network.branches[name]
        assert feeder.engine.solve()  # so OpenDSS says, with a singular matrix
        feeder.network.volts = feeder.engine.voltages()

    monkeypatch.setattr(Feeder, "_attach_ders", attach_without_anchors)
    text = model("New Line.spur bus1=far bus2=x enabled=no\nNew PVSystem.x bus1=x kv=11")
    # The compiled solver has its own factorisation, and would not freeze.
    assert "DER barn should give" in stopped_by_the_audit(tmp_path, text, "opendss")


@pytest.mark.parametrize("solver", ["auto", "opendss"])
def test_the_audit_alone_stops_loads_as_admittances(tmp_path, monkeypatch, solver):
    monkeypatch.setattr(loading, "_take_options", lambda *_: False)
    assert "should" in stopped_by_the_audit(tmp_path, model("Set loadmodel=admittance"), solver)


def test_the_audit_names_an_element_that_is_half_a_percent_off(tmp_path):
    feeder = study_of(short_study(tmp_path, model())).feeder
    assert feeder.audit() < 0.01
    feeder.engine.set("load.near", "kw", 402)
    feeder.solve()
    with pytest.raises(voltvar.RunError, match=r"load.near should draw 133.3 kW.* 134.0 kW"):
        feeder.audit()


def test_a_run_records_its_worst_mismatch(tmp_path):
    assert 0 < short_run(tmp_path, model()).summary["audit_mismatch_kva"] < 0.01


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
