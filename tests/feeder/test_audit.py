"""The audit of a power flow."""

import pytest
from odd_feeders import model, short_run, short_study
from support import study_of

import voltvar
from voltvar.feeder import loading
from voltvar.feeder.islands import ANCHOR
from voltvar.feeder.model import Feeder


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
