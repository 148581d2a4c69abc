"""The model's own regulators and switched capacitors."""

import pytest

import voltvar

REGULATED = """\
New Circuit.r bus1=s basekv=12.47 mvasc3=1e5 mvasc1=1e5
New Line.up bus1=s bus2=in r1=2 x1=4 r0=2 x0=4
New Transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60 delay=20 tapdelay=2
New Line.down bus1=out bus2=end r1=0.5 x1=1 r0=0.5 x0=1
New Load.end bus1=end kv=12.47 kw=3000 pf=0.95 vminpu=0.7
New Capacitor.bank bus1=end kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=line.down type=kvar onsetting=500 offsetting=100 delay=9 delayoff=9
Set VoltageBases=[12.47]
CalcVoltageBases
"""  # noqa: E501


@pytest.mark.parametrize("controls", ["held", "acting"])
def test_regulators_and_capacitors_keep_their_own_delays(scenario, tmp_path, controls):
    (tmp_path / "load.csv").write_text("time_s,load_pu\n0,0.2\n9,0.2\n10,1\n99,1\n")
    path = scenario(
        feeder=REGULATED,
        feeder__controls=controls,
        profiles={"load": "load.csv", "pv": 0},
        time={"duration": "60s"},
        control__law="none",
        protection__enabled=False,
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    events, v = result.table("events"), result.trace("voltages")["out.1"]
    if controls == "held":
        assert events.empty and v[5] > 1.04
        return
    first = events.groupby("event").time_s.min()
    assert first["capacitor"] == pytest.approx(19.1, abs=0.11)
    assert first["tap"] == pytest.approx(30.1, abs=0.11)
    assert v[29] < 0.96 and abs(v.iloc[-1] - 1) < 0.01 and abs(v[5] - 1) < 0.01
    assert result.summary["tap_operations"] == round((v.iloc[-1] / v[29] - 1) / 0.00625)
    last = result.trace("feeder").iloc[-1]
    assert last.source_kw - last.loss_kw == pytest.approx(3000, abs=0.1)


def test_the_design_knows_what_regulators_do(scenario, tmp_path):
    statuses = []
    for controls in ("held", "acting"):
        path = scenario(
            feeder=REGULATED,
            feeder__controls=controls,
            profiles={"load": 0.1, "pv": 0.1},
            ders__penetration=1,
            control__base_kva=1000,
        )
        statuses.append(voltvar.design(path, tmp_path / controls).table("gains").status[0])
    assert statuses == ["optimal", "no_control"]  # held at full-load taps, light load runs high
