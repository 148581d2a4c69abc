"""Verification where regulators act, against runs in which OpenDSS's own controls move them."""

import pytest

import voltvar

# Absorbed vars lower the voltage before the regulator, which taps up and undoes most of their work.
FEEDER = """\
New Circuit.r bus1=s basekv=12.47 mvasc3=1e5 mvasc1=1e5
New Line.up bus1=s bus2=in r1=1 x1=4 r0=1 x0=4
New Transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 delay=20 tapdelay=2
New Line.down bus1=out bus2=end r1=2.5 x1=3 r0=2.5 x0=3
New Load.end bus1=end kv=12.47 kw=2000 pf=0.95 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[12.47]
CalcVoltageBases
"""
NOON = {
    "feeder": FEEDER,
    "feeder__controls": "acting",
    "ders__penetration": 2.2,
    "control__base_kva": 1000,
    "profiles": {"cloud_cover": 0.2, "load": 0.2},
    "time": {"start": "10:00", "duration": "3h", "step": "1s"},
    "output__trace_step": "60s",
    "protection__enabled": False,
}


def test_a_verified_design_holds_although_the_regulator_answers_its_vars(scenario, tmp_path):
    plain, verified = (
        voltvar.run(scenario(**NOON, design__verify=on), tmp_path / str(on), engine="direct")
        for on in (False, True)
    )
    assert plain.table("gains").predicted_risk.max() < 0.05
    assert plain.summary["worst_hour_violation_fraction"] > 0.5
    assert any("design.verify = true" in text for text in plain.summary["warnings"])

    gains = verified.table("gains")
    assert set(gains.status) == {"optimal"} and gains.corrections.min() > 0
    assert verified.summary["worst_node_violation_fraction"] <= 0.05
    assert verified.summary["tap_operations"] > 0 and not verified.summary["warnings"]


def test_a_design_that_the_regulator_defeats_is_not_called_feasible(scenario, tmp_path):
    # With no reactance behind the regulator, no vars can lower the far end for long.
    resistive = NOON | {"feeder": FEEDER.replace("x1=3 r0=2.5 x0=3", "x1=0.01 r0=2.5 x0=0.01")}
    path = scenario(**resistive, design__verify=True, time__duration="1h", time__start="12:00")
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    (design,) = result.table("gains").itertuples()
    assert design.status == "infeasible"
    realised = result.summary["worst_node_violation_fraction"]
    assert realised > 0.5 and design.verified_risk == pytest.approx(realised, abs=0.15)


@pytest.mark.slow
def test_opendss_as_the_solver_gives_the_same_gains(scenario, tmp_path):
    keys = NOON | {"design__verify": True, "time__duration": "1h", "time__start": "12:00"}
    compiled, plain = (
        voltvar.design(scenario(**keys, feeder__solver=solver), tmp_path / solver).table("gains")
        for solver in ("auto", "opendss")
    )
    assert compiled.corrections[0] > 0
    assert plain.s[0] == pytest.approx(compiled.s[0], rel=0.02)
