"""The tutorial's commands, as they are written, and what it says will come of them."""

import runpy
import shlex
import shutil
import subprocess

import pandas as pd
import pytest
from reports import charts_of, opening
from support import HELICS, ROOT, summary_of
from workflows.test_tune import in_process  # noqa: F401

import voltvar
from voltvar.cli.app import app


@pytest.mark.slow
def test_the_tutorial_works_as_written(tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.analysis.page.save", lambda *_: None)  # half of the time
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples/tutorial", "examples/tutorial")
    for line in runpy.run_path(str(ROOT / "docs/tools/pictures.py"))["commands"]("tutorial"):
        program, *words = shlex.split(line)
        if program == "cd":
            monkeypatch.chdir(*words)
        elif program == "voltvar":
            assert not app(words, standalone_mode=False), line
        else:
            command = HELICS if program == "helics" else [program]
            subprocess.run([*command, *words], check=True, timeout=300)

    study = tmp_path / "orchard"
    assert opening(study / "compared/report.html").startswith("Neither run held")
    assert {"day_by_hour", "network"} <= charts_of(study / "compared").keys()

    tuned = summary_of(study / "tuned")
    assert tuned["feasible"] and opening(study / "tuned/report.html").startswith(
        tuned["verdict"][0]
    )
    assert tuned["verdict"][0].startswith("The tuned settings meet the limits")
    worlds = tuned["robustness"]
    assert worlds["recommended"]["share"] >= 0.9 and worlds["nominal"]["share"] < 0.5
    assert 2.5 < tuned["cost_kvarh"] / worlds["nominal_cost_kvarh"] < 3.5
    sheets = pd.read_excel(study / "tuned/signoff.xlsx", None)
    assert sheets["Strategies"].Strategy.tolist()[-1] == "No control, as today"
    front = " ".join(sheets["Sign-off"].iloc[:, 1].dropna())
    assert all(x in front for x in ("do NOT confirm", "(source_pu = 0.01)", "Every inverter is"))
    v_ref = sheets["Inverters"].query("Setting == 'Volt/Var Vref'").New
    assert ("less (Vref - 1)" in front) == (v_ref != 1).any()
    curves = charts_of(study / "tuned")["curves"]["panels"][0]["series"][-1]
    settings = pd.read_csv(study / "tuned/settings.csv")
    assert settings.q4_share.min() == -0.44
    assert set(settings.v3_pu.astype("f4")) <= set(curves["x"])
    assert {"days", "proof"} <= charts_of(study / "tuned").keys()
    assert len(list((study / "settings").glob("pv*.csv"))) == len(settings) == 8
    assert list((study / "opendss").glob("*.dss"))

    (folder,) = (study / "results").iterdir()
    proof = voltvar.Result(folder)
    assert (proof.summary["engine"], proof.summary["trips"]) == ("helics", 0)
    assert opening(folder / "report.html").startswith("The voltage limits held")
    assert (proof.table("uncontrolled").v_max_pu > 1.05).mean() > 0.5
