"""The model's own InvControl, against the powers at which plain OpenDSS settles."""

import opendssdirect
import pytest
from support import study_of

import voltvar

MODEL = """\
New Circuit.own basekv=11 pu=1.035 bus1=head mvasc3=150 mvasc1=150
New Line.near bus1=head bus2=mid r1=1.1 x1=1.3 r0=2 x0=4 c1=0 c0=0
New Line.far bus1=mid bus2=end r1=1.9 x1=2.1 r0=3 x0=6 c1=0 c0=0
New Load.town bus1=mid kv=11 kw=350 pf=0.97 vmaxpu=1.3
New XYCurve.vars points=[0.5,0.4 0.93,0.4 0.98,0 1.02,0 1.09,-0.4 1.5,-0.4]
New XYCurve.watts npts=4 xarray=[0.5 1.04 1.1 1.5] yarray=[1 1 0.1 0.1]
New XYCurve.eff npts=2 xarray=[0.1 1] yarray=[0.9 0.96]
New LoadShape.sun npts=4 interval=6 mult=[0.6 1 0.5 0]
New PVSystem.pv bus1=end kv=11 kva=1800 pmpp=1700 vmaxpu=1.3 {pv}
Set VoltageBases=[11]
CalcVoltageBases
New InvControl.c vvc_curve1=vars voltwatt_curve=watts refreactivepower=varmax {control}
~ deltaq_factor=0.1 deltap_factor=0.1 varchangetolerance=1e-6 voltagechangetolerance=1e-7
~ activepchangetolerance=1e-6
"""
POINTS = "points=[0.5,0.4 0.93,0.4 0.98,0 1.02,0 1.09,-0.4 1.5,-0.4]"
ARRAYS = "npts=6 xarray=[0.5 0.93 0.98 1.02 1.09 1.5] yarray=[0.4 0.4 0 0 -0.4 -0.4]"
LINES, PHASES = "monbus=[end.1.2 end.2.3 end.3.1]", "monbus=[end.1 end.2 end.3]"
AVAILABLE = "mode=voltwatt voltwattyaxis=pavailablepu"


@pytest.fixture
def own(scenario):
    def own(pv, control, start="12:00"):
        return scenario(
            feeder=MODEL.format(pv=pv, control=control),
            ders={},
            time={"start": start, "duration": "1min", "step": "1min", "settled": True},
            profiles={"pv": "feeder", "load": 1.0},
            control={"law": "curve"},
            curve__preset="feeder",
            protection__enabled=False,
            output={"report": False},
        )

    return own


def plain_kva(pv, control):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(MODEL.format(pv=pv, control=control).replace(POINTS, ARRAYS))
    dss.Text.Commands("Set maxcontroliter=3000 maxiterations=100 tolerance=1e-9\nSolve")
    dss.Circuit.SetActiveElement("pvsystem.pv")
    return -complex(*dss.CktElement.TotalPowers())


def our_kva(path):
    result = voltvar.run(path, path.parent / "out", engine="direct", overwrite=True)
    last = result.trace("feeder").iloc[-1]
    return complex(last["der_kw"], last["der_kvar"])


@pytest.mark.parametrize(
    ("pv", "control"),
    [
        ("", f"mode=voltvar {LINES} monbusesvbase=[11000 11000 11000]"),
        ("", "mode=voltvar monbus=[end.2.3] monbusesvbase=[11200]"),
        ("", f"mode=voltvar {PHASES} monbusesvbase=[6200 6351 6400]"),
        ("conn=delta", f"mode=voltvar {PHASES} monbusesvbase=[6300 6300 6300]"),
        ("", f"combimode=vv_vw {LINES} monbusesvbase=[10900 10900 10900]"),
        ("pmpp=2400", AVAILABLE),
        ("pmpp=2400 irradiance=0.9 effcurve=eff", AVAILABLE),
        ("pmpp=2400 irradiance=0.6", AVAILABLE),
        ("pmpp=2000 %pmpp=80", AVAILABLE),
        ("irradiance=1.2", AVAILABLE),
        ("pmpp=2400", "mode=voltwatt voltwattyaxis=pctpmpppu"),
        ("pmpp=1500", "mode=voltwatt voltwattyaxis=pctpmpppu"),
        ("pmpp=2400", "mode=voltwatt voltwattyaxis=pmpppu"),
    ],
)
def test_sensed_voltages_and_power_bases_are_opendss(own, pv, control):
    expected = plain_kva(pv, control)
    assert abs(expected - plain_kva(pv, f"{control} enabled=no")) > 30  # the control acts
    assert our_kva(own(pv, control)) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("sensing", ["[mid.1.2] monbusesvbase=[11000]", "[end.1.2]", "[end]"])
def test_sensing_that_cannot_be_followed_is_named_and_leaves_the_curve_alone(own, sensing):
    path = own("", f"mode=voltvar monbus={sensing}")
    assert any("monbus=" in note.text for note in study_of(path).notes)
    assert our_kva(path) == pytest.approx(plain_kva("", "mode=voltvar"), abs=1)


def test_a_changing_array_is_followed_until_it_clips_and_then_named(own):
    path = own("pmpp=2400 daily=sun", AVAILABLE, "06:00")
    assert our_kva(path) == pytest.approx(plain_kva("pmpp=2400 irradiance=0.6", AVAILABLE), abs=1)
    assert "pavailablepu" not in " ".join(study_of(path).notes.lines())
    path = own("pmpp=2400 daily=sun", AVAILABLE)
    said = " ".join(study_of(path).notes.texts(warnings=True))
    assert "pvsystem.pv: voltwattyaxis=pavailablepu" in said and "1.33 times" in said
    assert our_kva(path) == pytest.approx(plain_kva("pmpp=1800", AVAILABLE), abs=1)
