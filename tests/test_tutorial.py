"""The tutorial's commands, as they are written, and what it says will come of them."""

import runpy
import shlex
import shutil
import subprocess

import pandas as pd
from reports import charts_of, opening
from support import HELICS, ROOT, summary_of

import voltvar
from voltvar.cli.app import app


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
    assert (tuned["in_force"], (study / "tuned/signoff.xlsx").is_file()) == ("none", True)
    curves = charts_of(study / "tuned")["curves"]["panels"][0]["series"][-1]
    settings = pd.read_csv(study / "tuned/settings.csv")
    assert set(settings.v3_pu.astype("f4")) <= set(curves["x"])
    assert {"days", "proof"} <= charts_of(study / "tuned").keys()
    assert len(list((study / "settings").glob("pv*.csv"))) == len(settings) == 8
    assert list((study / "opendss").glob("*.dss"))

    (folder,) = (study / "results").iterdir()
    proof = voltvar.Result(folder)
    assert (proof.summary["engine"], proof.summary["trips"]) == ("helics", 0)
    assert opening(folder / "report.html").startswith("The voltage limits held")
    assert (proof.table("uncontrolled").v_max_pu > 1.05).mean() > 0.5
