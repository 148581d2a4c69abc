"""`feeder.edits`, against plain OpenDSS with the same files redirected to in turn."""

import numpy as np
import opendssdirect
import pytest
from support import SMALL_FEEDER, largest_gap, study_of, write_scenario

import voltvar
from voltvar.errors import InputError
from voltvar.feeder.elements.edits import edits_script

REGULATED = SMALL_FEEDER.replace(
    "New Line.one bus1=head",
    "New Transformer.reg buses=[head r] kvs=[0.4 0.4] kvas=[500 500] xhl=0.1\n"
    "New RegControl.reg transformer=reg winding=2 vreg=125 band=2 ptratio=1.9245\n"
    "New Line.one bus1=r",
)
EDITS = {
    "length": "Edit Line.two length=0.3",
    "phase": "Edit Line.spur bus1=b.3 bus2=c.3\nEdit Load.c bus1=c.3",
    "new bus": "New Line.more bus1=b bus2=d linecode=wire length=0.1 units=km\nLoad.b.bus1=d",
    "set point": "RegControl.reg.vreg=118 ! was 125",
    "fixed tap": "Disable RegControl.reg\nEdit Transformer.reg wdg=2 tap=0.975",
    "control off": "Edit RegControl.reg enabled=no",
    "batch": "BatchEdit Load..* kw=3",
}


def edited(folder, text, feeder=REGULATED, **changes):
    path = write_scenario(folder, feeder, feeder__edits="edits.dss", **changes)
    (folder / "edits.dss").write_text(text, encoding="utf-8")
    return path


def plain_volts(*files):
    dss = opendssdirect.NewContext()
    for file in files:
        dss(f'Redirect "{file}"')
    dss("Set tolerance=1e-8 maxcontroliter=100\nSolve")
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))


@pytest.mark.parametrize("ending", ["", "Solve\n"])
@pytest.mark.parametrize("kind", EDITS)
def test_the_edited_model_is_that_of_plain_opendss(tmp_path, kind, ending):
    feeder = study_of(edited(tmp_path, EDITS[kind], REGULATED + ending)).feeder
    theirs = plain_volts(tmp_path / "small.dss", tmp_path / "edits.dss")
    ours = dict(zip(feeder.engine.circuit.YNodeOrder, feeder.network.volts[1:], strict=True))
    assert {name.lower(): abs(v) for name, v in ours.items()} == pytest.approx(theirs, rel=1e-5)
    if (kind, ending) != ("control off", "Solve\n"):
        assert theirs != pytest.approx(plain_volts(tmp_path / "small.dss"), rel=1e-4)


def test_scripts_run_in_order_on_a_bundled_case_and_count_as_inputs(tmp_path):
    (tmp_path / "more").mkdir()
    (tmp_path / "first.dss").write_text("! Lower.\nVsource.source.pu=0.99")
    (tmp_path / "more" / "second.dss").write_text("Redirect inner.dss")
    (inner := tmp_path / "more" / "inner.dss").write_text("Vsource.source.pu=1.0")
    path = write_scenario(
        tmp_path, feeder__case="lv42", feeder__edits=["first.dss", "more\\second.dss"]
    )
    study = study_of(path)
    assert study.feeder.injections.source_pu == 1.0
    before = study.fingerprint()
    inner.write_text("Vsource.source.pu=1.01")
    assert inner in study.input_files()
    assert study.fingerprint() != before

    (joined := tmp_path / "elsewhere.dss").write_text(edits_script(study.scenario))
    assert "! Lower." in joined.read_text()
    path = write_scenario(tmp_path, feeder__case="lv42", feeder__edits="elsewhere.dss")
    assert study_of(path).feeder.injections.source_pu == 1.01


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("\nEdit Line.twoo length=1", r"edits.dss, line 2: the feeder has no line 'twoo'.*'two'"),
        ("Disable Capacitor.c1", "line 1: the feeder has no capacitor 'c1'"),
        ("Open two", "needs an object with its class"),
        ("BatchEdit Load.house.* kw=1", "no load of the feeder matches"),
        (SMALL_FEEDER, "line 1: this would discard the feeder"),
        ("Edit Line.two lenght=1", "edits.dss, line 1: 'lenght' is not a property"),
        ("Redirect gone.dss", "edits.dss, line 1: cannot find"),
    ],
)
def test_an_edit_that_cannot_work_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        study_of(edited(tmp_path, text))


OVERHEAD = """Clear
New Circuit.c basekv=12.47 bus1=s
New WireData.w rac=0.3 runits=km gmrac=0.005 gmrunits=m diam=0.012 radunits=m normamps=300
New LineGeometry.g nconds=3 nphases=3 cond=1 wire=w x=-1 h=10 units=m
~ cond=2 wire=w x=0 h=10 cond=3 wire=w x=1 h=10
New LineSpacing.sp nconds=3 nphases=3 x=[-1 0 1] h=[10 10 10] units=m
New LineCode.lc r1=0.3 x1=0.4 r0=0.9 x0=1.2 units=km
New Line.g bus1=s bus2=a geometry=g length=2 units=km
New Line.sp bus1=a bus2=b spacing=sp wires=[w w w] length=2 units=km
New Line.lc bus1=b bus2=c linecode=lc length=2 units=km
New Load.l bus1=c kv=12.47 kw=1500
New Load.u bus1=c.1 phases=1 kv=7.2 kw=300
Set voltagebases=[12.47]
CalcVoltageBases
"""


@pytest.mark.parametrize(
    "edit",
    [
        "Edit Line.g length=4",
        "Line.g.rho=2000",
        "Edit Line.sp length=4",
        "Edit Line.sp length=3000 units=m",
        "BatchEdit Line.^g length=4",
    ],
)
def test_a_length_that_opendss_would_ignore_is_refused_with_a_cure_that_works(tmp_path, edit):
    path, script = edited(tmp_path, edit, OVERHEAD), tmp_path / "edits.dss"
    master = tmp_path / "small.dss"
    assert plain_volts(master, script) == pytest.approx(plain_volts(master))
    with pytest.raises(InputError, match=r"edits\.dss, line 1: line '\w+' is given by") as refusal:
        study_of(path)
    script.write_text(f"{str(refusal.value).partition('command: ')[2]}\n{edit}")
    feeder = study_of(path).feeder
    ours = dict(zip(feeder.engine.circuit.YNodeOrder, feeder.network.volts[1:], strict=True))
    # Before the first solve, OpenDSS does follow the edit.
    (early := tmp_path / "early.dss").write_text(OVERHEAD.replace("Set vo", f"{edit}\nSet vo"))
    for theirs in plain_volts(early), plain_volts(master, script):
        assert {k.lower(): abs(v) for k, v in ours.items()} == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(
    "edit",
    [
        "Edit LineCode.lc r1=0.9",
        "WireData.w.rac=0.9",
        "Edit LineGeometry.g cond=1 x=-4",
        "Edit Line.sp rho=2000",
    ],
)
def test_a_change_of_what_lines_were_made_of_is_refused(tmp_path, edit):
    path, master = edited(tmp_path, edit, OVERHEAD), tmp_path / "small.dss"
    assert plain_volts(master, tmp_path / "edits.dss") == pytest.approx(plain_volts(master))
    with pytest.raises(InputError, match=r"line 1: .* Define a (new|LineGeometry)"):
        study_of(path)


def test_new_codes_and_lines_may_be_continued(tmp_path):
    text = (
        "New LineCode.thin r1=0.9\n~ x1=0.4 units=km\nEdit Line.lc linecode=thin\n"
        "New Line.more bus1=c bus2=d geometry=g\n~ length=1 units=km"
    )
    assert "d" in study_of(edited(tmp_path, text, OVERHEAD)).feeder.network.buses


def test_a_missing_script_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"gone\.dss: there is no such file"):
        study_of(write_scenario(tmp_path, feeder__edits=["gone.dss"]))


@pytest.mark.parametrize(
    ("changes", "said"),
    [({}, "a RegControl moves it"), ({"feeder__taps": {"reg": 2}}, "feeder.taps overrules")],
)
def test_a_tap_that_does_not_stay_gets_a_note(tmp_path, changes, said):
    study = study_of(edited(tmp_path, "Transformer.reg.taps=[1 0.95]", **changes))
    assert any(said in note.text for note in study.notes)
    fixed = study_of(edited(tmp_path, EDITS["fixed tap"]))
    assert not any("feeder.edits" in note.text for note in fixed.notes)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "helics"])
def test_a_run_with_edits_is_that_of_the_changed_master(tmp_path, engine):
    keys = {"control__law": "curve", "feeder__controls": "acting"}
    text = "\n".join(EDITS[kind] for kind in ("length", "phase", "set point"))
    paths = (
        edited(tmp_path / "a", text, **keys),
        write_scenario(tmp_path / "b", REGULATED + text, **keys),
    )
    ours, theirs = (voltvar.run(path, path.parent / "out", engine=engine) for path in paths)
    assert largest_gap(ours, theirs) == 0
    assert np.isfinite(ours.trace("voltages")["c.3"]).all()
