import random
import shutil

import numpy as np
import opendssdirect
import pytest
from support import PUBLIC_FEEDERS

from voltvar.errors import InputError
from voltvar.inputs.opendss.script import read_script
from voltvar.inputs.opendss.syntax import split_params

CIRCUIT = "New Circuit.c basekv=11\nNew Line.l bus1=sourcebus bus2=b\nNew Load.a bus1=b kv=11\n"


@pytest.fixture
def read(tmp_path):
    def read(master, files=None):
        for name, content in {"Master.dss": master, **(files or {})}.items():
            path = tmp_path / "modèle (1)" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode("cp1252"))
        (tmp_path / "scratch dir").mkdir(exist_ok=True)
        return read_script(tmp_path / "modèle (1)" / "Master.dss", tmp_path / "scratch dir")

    return read


@pytest.fixture(autouse=True)
def keep_working_directory(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def build(script):
    engine = opendssdirect.NewContext().to_dss_python()
    for command in script.commands:
        engine.Text.Command = command.text
    return engine


def added(script):
    return [command.text for command in script.commands[3:]]


@pytest.mark.parametrize(
    "line",
    [
        r'Redirect "sub dir\ÉTÉ.DSS"',
        r"red (.\SUB DIR\été)  ! no extension",
        r"Compile Sub Dir\été.dss",
        r"redirect 'C:\Users\me\Sub Dir\Été.dss'",
        'cd "sub dir"\nredirect été.dss',
        'set datapath="D:\\old\\Sub Dir\\"\nredirect été.dss',
        'var @f="sub dir/été.dss"\nredirect @f',
    ],
)
def test_included_files_are_found(read, line):
    files = {"Sub Dir/Été.dss": r"redirect ..\empty.txt" + "\r\nLoad.a.kW=7", "empty.txt": ""}
    script = read(CIRCUIT + line, files)
    assert build(script).ActiveCircuit.Loads.kW == 7
    assert script.commands[-1].where.endswith("Été.dss, line 2")
    assert [path.name for path in script.files] == ["Master.dss", "Été.dss", "empty.txt"]


@pytest.mark.parametrize(
    "lines",
    [
        "~ kw=7 // kw=8",
        "~kw=7",
        "/* note\n~ kw=8\n*/\nm kw = 7 ! kw=8",
        "ed load.a kv=11 7",
        "var @x=3 @y=(@x 4 +)\nmore kw=@y",
        "select line.l\nset object=load.a\nkw=7",
        "batchedit load..* kw=7",
        "set allowduplicates=yes\nnew load.a bus1=b\n~ kw=7",
    ],
)
def test_ways_to_set_a_property(read, lines):
    assert build(read(CIRCUIT + lines)).ActiveCircuit.Loads.kW == 7


@pytest.mark.parametrize(
    "source",
    [
        r"mult=(file=Data\Shape.CSV)",
        r"mult=[File='data\two columns.csv', col=2, header=yes]",
        r"mult=(file=data\two columns.csv column=2 header=yes)",
        r"csv=data\shape.csv",
        r"mult=(sng=DATA\s.sng) action=dblsave",
    ],
)
def test_data_files(read, source):
    files = {
        "data/shape.csv": "0.5\r\n2\r\n".encode("utf-16"),
        "data/two columns.csv": "h,é\n0,0.5\n1,2\n",
        "data/s.sng": np.array([0.5, 2], "<f4").tobytes(),
    }
    script = read(f"{CIRCUIT}New Loadshape.s npts=2 interval=1 {source}", files)
    assert build(script).ActiveCircuit.LoadShapes.Pmult.tolist() == [0.5, 2]


def test_output_and_other_modes_are_left_out(read):
    script = read(
        CIRCUIT + "sh voltages\nexp powers\ns circuit\ndos echo\nfileedit a\nbuscoords no.csv\n"
        "set demand=true loadmult=0.5 editor=x\nsolve\nsolve mode=daily number=24\nsolve\n"
        "set mode=snap\nsol\nvar @c=doscmd\n@c echo"
    )
    assert added(script) == ["set loadmult=0.5", "solve", "solve"]
    assert "no.csv" in script.notes[0].text and "doscmd (2)" in script.notes[1].text


@pytest.mark.parametrize(
    "lines",
    [
        "new generator.g usermodel=x.dll",
        "new generator.g\n~ userm=x.dll shaftm=x.dll debug=yes",
        "new generator.g xdpp=0.2 1 1 x.dll",
        "new storage.s\nstorage.s.dynad=x.dll",
        "var @g=pvsystem.p @d=x.dll\nnew @g\nbatchedit pvsystem..* u=@d",
        "set allowduplicates=y\nnew generator.g\nselect load.a\nselect generator.g\n~ user=x.dll",
    ],
)
def test_libraries_never_reach_the_engine(read, lines):
    script = read(CIRCUIT + lines)
    assert "x.dll" not in " ".join(added(script))
    assert "left out" in script.notes[-1].text


def test_a_variable_stays_one_value(read):
    script = read(CIRCUIT + 'var @x="b usermodel=x.dll"\nnew generator.g bus1=@x')
    assert [name for name, _, _ in split_params(added(script)[0])[0]] == ["", "", "bus1"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new generator.g model=6 usermodel=x.dll", "library"),
        ("new capcontrol.k userm=x.dll", "library"),
        ("redirect master", "include each other"),
        ("redirect lines.dss", "cannot find 'lines.dss'"),
        ("new loadshape.s mult=(file=no.csv)", "cannot find 'no.csv'"),
        ("nwe load.b", "Did you mean 'new'"),
        ("new lod.b", "Did you mean 'load'"),
        ("new load.b kvarr=1", "Did you mean 'kvar'"),
    ],
)
def test_refusals_name_the_line(read, line, message):
    with pytest.raises(InputError, match=f"Master.dss, line 4: .*{message}"):
        read(CIRCUIT + line)


def test_file_without_a_circuit(read):
    with pytest.raises(InputError, match="no circuit"):
        read("New Linecode.a r1=1")


def test_50_hz_stays(read):
    script = read("Set DefaultBaseFreq=50\nClear\n" + CIRCUIT + "set frequency=250\nsolve")
    assert build(script).ActiveCircuit.Solution.Frequency == 50


def test_random_lines_mean_what_they_mean_to_the_engine(read):
    rng = random.Random(3)
    engine, ours = (opendssdirect.NewContext().to_dss_python() for _ in range(2))
    for _ in range(150):
        line = "~ kv=11"
        for _ in range(rng.randint(1, 3)):
            line += rng.choice([" ", "\t", ",", " , ", ", ", ",,", " ! ", "//"])
            line += rng.choice(["kW=", "kw = ", "k=", "kvar=", "vmin= ", "%m="])
            line += rng.choice(["2", "(1 2 +)", '"4"', "[5]", "{6}", "'7'"])
        states = []
        texts = [command.text for command in read(CIRCUIT + line).commands]
        for context, commands in ((engine, (CIRCUIT + line).split("\n")), (ours, texts)):
            for command in ["clear", *commands]:
                context.Text.Command = command
            load = context.ActiveCircuit.Loads
            states.append((load.kV, load.kW, load.kvar, load.Vminpu, load.PctMean))
        assert states[0] == states[1], line


@pytest.mark.parametrize("master", PUBLIC_FEEDERS)
def test_reference_feeders_match_plain_opendss(reference_data, tmp_path, master):
    ours = build(read_script(reference_data / "feeders" / master, tmp_path))
    copy = shutil.copytree(reference_data / "feeders", tmp_path / "feeders")
    plain = opendssdirect.NewContext().to_dss_python()
    plain.Text.Command = f'compile "{copy / master}"'
    for engine in (ours, plain):
        engine.Text.Command = "solve maxiterations=100 maxcontroliter=100"
    np.testing.assert_allclose(
        ours.ActiveCircuit.AllBusVmagPu, plain.ActiveCircuit.AllBusVmagPu, atol=1e-9
    )


@pytest.mark.parametrize("points", [1200, 1500, 1800])
@pytest.mark.parametrize(("ending", "gap"), [("\n", ""), ("\r\n", ""), ("\n", "\n")])
def test_long_shapes_read_as_opendss_reads_them(read, tmp_path, points, ending, gap):
    values = np.random.default_rng(points).normal(size=1500) * 10.0 ** np.resize([0, -7, 3], 1500)
    rows = [f"{value}{ending}" for value in values.tolist()]
    text = f"{CIRCUIT}New LoadShape.s npts={points} interval=1 mult=(file=s.csv)"
    script = read(text, {"s.csv": "".join([*rows[:700], gap, *rows[700:]])})
    assert ("dblfile" in script.commands[-1].text) == (not gap)
    plain = opendssdirect.NewContext().to_dss_python()
    plain.Text.Command = f'compile "{script.files[0]}"'
    ours, theirs = (engine.ActiveCircuit.LoadShapes.Pmult for engine in (build(script), plain))
    assert ours == pytest.approx(theirs, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "line",
    [
        "New LoadShape.s npts=2000000000 mult=[1]",
        "New LoadShape.s 2e9",
        "New LoadShape.s npts=(50000 40000 *)",
        "New TShape.s npts=-5",
        "New XYCurve.s npts=900000000",
        "New Line.x phases=40000",
        "New Transformer.x windings=30000",
        "New Capacitor.x numsteps=2000000000",
        "New Spectrum.x numharm=2000000000",
        "New InvControl.x avgwindowlen=900000h",
        "New LoadShape.s npts=39000000\n" + "\n".join(f"New LoadShape.{n} like=s" for n in "abc"),
    ],
)
def test_a_count_past_its_limit_never_reaches_the_engine(read, line):
    with pytest.raises(InputError, match=r"line \d: .*the limit of"):
        read(CIRCUIT + line)


def test_a_stray_nul_at_the_end_of_a_line(read):
    clean = CIRCUIT + "New Load.b bus1=b\n~ kw=7\nNew Load.c bus1=b\n"
    stray = clean.replace("kw=7", "kw=7\x00").replace("\n", "\r\n")
    assert added(read(stray)) == added(read(clean.encode("utf-16-le"))) == added(read(clean))


@pytest.mark.parametrize(
    "lines",
    [
        "New XYCurve.c npts=3 points=[0.1,0.8 0.5,0.9 1,0.95]",
        "New XYCurve.c 3 (0.1, 0.8, 0.5, 0.9, 1, 0.95)",
        'New XYCurve.c poi="0.1 0.8 | 0.5 0.9 | 1 0.95"',
        "New XYCurve.c npts=3\n~ points=[(0.1,0.8) (0.5,0.9) (1,0.95) (2,7)]",
        "New XYCurve.c npts=5\nXYCurve.c.points=[0.1 0.8 0.5 0.9 1 0.95]",
        "New XYCurve.b points=[0.1 0.8 0.5 0.9 1 0.95]\nNew XYCurve.c like=b",
        "New XYCurve.c xarray=[0.1 0.5 1] yarray=[0.8 0.9 0.95]",
    ],
)
def test_ways_to_give_a_curve(read, lines):
    script = read(CIRCUIT + lines)
    curves = build(script).ActiveCircuit.XYCurves
    curves.Name = "c"
    assert (list(curves.Xarray), list(curves.Yarray)) == ([0.1, 0.5, 1], [0.8, 0.9, 0.95])
    assert bool(script.notes) == ("(2,7)" in lines or "npts=5" in lines)


@pytest.mark.parametrize("points", ["[1 2 3]", "[ ]", "(file=Master.dss)"])
def test_points_that_are_not_pairs_are_refused(read, points):
    with pytest.raises(InputError, match=r"line 4: .*xarray"):
        read(f"{CIRCUIT}New XYCurve.c points={points}")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("npts=2 xarray=[1 2]", "no yarray"),
        ("npts=2 xarray=[1 2] yarray=[1 2] npts=3", "no xarray or yarray"),
        ("npts=3 xarray=[1 2 3] yarray=[1 2]", "fills the rest with zeros"),
    ],
)
def test_a_curve_that_lacks_values_is_named(read, text, said):
    assert said in read(f"{CIRCUIT}New XYCurve.c {text}").notes[0].text
