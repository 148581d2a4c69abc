import os
import subprocess
import sys

import pytest
from support import HELICS, SMALL_FEEDER, cli, study_of

import voltvar
from voltvar.inputs.opendss import trial

FIRST_LINE = SMALL_FEEDER.count("\n") + 1
PV = "New PVSystem.pv bus1=b kv=0.4 kva=20 pmpp=20\n"
CURVE = "New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
WIRE = "New WireData.w rac=0.3 gmrac=0.02 diam=0.7 gmrunits=ft radunits=in runits=mi\n"
NO_COUNT = "New LineGeometry.g x=1 h=10 nconds=2\n"
AFTER = "New Load.late bus1=b kv=0.4 kw=1\nNew Load.later bus1=a kv=0.4 kw=1\n"


@pytest.mark.parametrize(
    ("before", "line", "after", "name"),
    [
        ("", NO_COUNT, "", "x"),
        (WIRE, "New LineGeometry.g nconds=3 wires=[w]\n", "", "wires"),
        ("New Spectrum.s numharm=2 angle=[0 0]\n", "New Spectrum.t like=s\n", "", "like"),
        (PV + CURVE, "New InvControl.c vvc_curve1=vv derlist=[nobody]\n", "", "derlist"),
        # These crash only when the model is solved, by its own script or by us.
        ("", "New Reactor.r bus1=b rmatrix=[1|0 1|0 0 1] normamps=5\n", "", "rmatrix"),
        (
            PV + CURVE,
            "New InvControl.c mode=voltvar vvc_curve1=vv monbus=[x.1]\n",
            "Solve",
            "monbus",
        ),
    ],
)
def test_a_crash_of_the_engine_is_a_refusal_of_its_line(scenario, before, line, after, name):
    path = scenario(feeder=SMALL_FEEDER + before + line + AFTER + after)
    number = FIRST_LINE + before.count("\n")
    with pytest.raises(voltvar.InputError, match=rf"small.dss, line {number}: .*crashes.*`{name}`"):
        voltvar.check(path)


def test_a_model_is_tried_once_and_again_when_a_data_file_changes(scenario, tmp_path, monkeypatch):
    runs, run = [], trial._Rehearsal._run
    monkeypatch.setattr(trial._Rehearsal, "_run", lambda *args: runs.append(1) or run(*args))
    path = scenario(feeder=SMALL_FEEDER + "New LoadShape.s npts=2 mult=(file=a b.csv)")
    for values in ("1\n2\n", "1\n2\n", "1\n3\n"):
        (tmp_path / "a b.csv").write_text(values)
        study_of(path)
    assert len(runs) == 2


def test_a_python_that_cannot_start_another_still_loads_models(scenario, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert study_of(scenario(feeder=SMALL_FEEDER + "Load.a.kw=13.25")).feeder.injections.loads


@pytest.mark.slow
def test_the_command_line_and_a_federation_name_the_line(scenario, tmp_path):
    path = scenario()
    voltvar.write_runner(path)
    (tmp_path / "small.dss").write_text(SMALL_FEEDER + NO_COUNT)
    said = f"small.dss, line {FIRST_LINE}: OpenDSS crashes"
    done = cli("check", path)
    assert done.returncode == 2 and said in done.stderr
    done = subprocess.run(
        [*HELICS, "run", "--path", tmp_path / "runner.json"],
        capture_output=True,
        text=True,
        timeout=200,
    )
    logs = done.stdout + "".join(file.read_text() for file in tmp_path.glob("*.log"))
    assert done.returncode and said in logs and "Traceback" not in logs


def crash_after_loading(path, statement):
    code = (
        "import ctypes, pathlib, sys\n"
        "from voltvar.feeder import Feeder\n"
        "from voltvar.scenario import load_scenario\n"
        f"feeder = Feeder(load_scenario(pathlib.Path(sys.argv[1]), []))\n{statement}"
    )
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONFAULTHANDLER"}
    return subprocess.run(
        [sys.executable, "-P", "-c", code, path], capture_output=True, text=True, env=clean
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there the engine catches this one itself")
def test_a_crash_that_the_trial_could_not_foresee_names_the_model(scenario):
    done = crash_after_loading(scenario(), f"feeder.engine.command({NO_COUNT.strip()!r})")
    assert done.returncode == 1
    assert done.stderr.startswith("error: ") and "small.dss: OpenDSS crashed" in done.stderr
    elsewhere = crash_after_loading(scenario(), "ctypes.string_at(0)")
    assert elsewhere.returncode < 0 and "OpenDSS" not in elsewhere.stderr
