"""The commands as users meet them: scenarios, messages, comparisons and reports."""

import ast
import importlib.metadata
import inspect
import pydoc
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT, cli, study_of

import voltvar
from voltvar.cli.app import app
from voltvar.clock import format_clock, parse_clock, parse_duration
from voltvar.scenario.file import load_scenario


def test_times():
    assert [parse_duration(x) for x in ("100ms", "1h30min", "2d", " 90 S", 5)] == [
        0.1,
        5400,
        172800,
        90,
        5,
    ]
    for time_s in np.random.default_rng(0).integers(0, 3e8, 200) / 1000:
        assert parse_clock(format_clock(time_s)) == pytest.approx(time_s, abs=1e-9)


def test_set_needs_no_quotes(scenario):
    words = ["time.start=11:30", "control.law=none", "name=a #1", "ders.buses=[a, 7]", "seed=3"]
    s = load_scenario(scenario(), words)
    assert (s.time.start, s.control.law, s.name, s.ders.buses, s.seed) == (
        41400,
        "none",
        "a #1",
        ["a", "7"],
        3,
    )


def test_check_lists_every_problem_at_once(scenario):
    path = scenario(
        design={"epsilom": 0.1, "samples": 2},
        time__duration="9999d",
        control__law="incrementl",
        limits__except_buses=["haed"],
        profiles__pv="nowhere.csv",
        epsilon=0.1,
        switching=[{"time": "13:00", "open": "spurr"}],
    )
    done = cli("check", path)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 8
    for words in ("design.samples", "time.duration", "nowhere.csv"):
        assert words in done.stderr
    for name in ("design.epsilon", "incremental", "head", "line.spur"):
        assert f"Did you mean '{name}'?" in done.stderr


def test_check_warns_of_what_the_ders_cannot_mend(scenario):
    assert not voltvar.check(scenario()).warnings
    doubt, source, why, warning = voltvar.check(
        scenario(feeder__source_pu=1.12, ders__penetration=0.1)
    ).warnings
    assert "far outside the limits" in doubt
    assert why.endswith("so lower feeder.source_pu.")
    assert "above the limit" in warning and "source is at 1.12" in source


@pytest.mark.parametrize(
    "text", ["", "feeder = 3", "[feeder\n", "[[feeder]]", "format = 2", "\0\1"]
)
def test_broken_scenarios_name_their_file(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(voltvar.InputError, match=r"s\.toml"):
        voltvar.check(tmp_path / "s.toml")


def test_the_resolved_scenario_runs_again_to_the_same_result(scenario, tmp_path):
    first = voltvar.run(
        scenario(), tmp_path / "a", engine="direct", overrides={"design.epsilon": 0.1}
    )
    again = voltvar.run(first.folder / "scenario.toml", tmp_path / "b", engine="direct")
    assert again.trace("voltages").equals(first.trace("voltages"))
    assert again.summary["fingerprint"] == first.summary["fingerprint"]


def test_any_key_can_be_swept(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.analysis.report._plots", lambda *_: {})  # they take the most time
    words = ["compare", scenario(), "--out", tmp_path / "out", "--sweep", "time.start=12:00,02:00"]
    app(list(map(str, words)), standalone_mode=False)
    table = pd.read_csv(tmp_path / "out/headline.csv")
    assert table.run.tolist() == ["time.start=12:00", "time.start=02:00"]
    assert table.reactive_kvarh[0] > table.reactive_kvarh[1] == 0


def test_a_result_of_format_1_opens_whole(tmp_path):
    result = voltvar.Result(ROOT / "tests/stored/format-1")
    assert result.summary["steps"] == len(result.trace("extremes")) == 100
    assert result.table("gains").time_s.tolist() == [46795, 46800]
    assert len(study_of(result.folder / "scenario.toml").feeder.ders) == 2
    assert "Gain schedule" in voltvar.report([result.folder], tmp_path).read_text()


def test_the_wheel_has_one_top_level_name_and_its_data(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "results", "build", "*.egg-info")
    )
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"voltvar"}
    for folder in ("src/voltvar", "federates", "analysis", "configs"):
        for file in (source / folder).rglob("*.*"):
            if file.suffix != ".pyc" and file.name != "default.toml":
                assert (
                    f"voltvar/{file.relative_to(source).as_posix().removeprefix('src/voltvar/')}"
                    in names
                )


def test_a_law_loads_by_import_path_or_entry_point(scenario, tmp_path, monkeypatch):
    (tmp_path / "steady_law.py").write_text(
        "def make(kva, step_s):\n    return lambda v, q, g: [1] * len(v)\n"
    )
    (info := tmp_path / "steady-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: steady\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[voltvar.laws]\nsteady = steady_law:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name, out in (("steady_law:make", "a"), ("steady", "b")):
        result = voltvar.run(scenario(control__law=name), tmp_path / out, engine="direct")
        assert result.summary["reactive_kvarh"] == pytest.approx(7 * 9.9 / 3600)


def test_a_scenario_in_an_unknown_code_page_is_refused(tmp_path):
    (tmp_path / "s.toml").write_bytes('name = "Сеть"\nfeeder.case = "lv42"'.encode("cp1251"))
    with pytest.raises(voltvar.InputError, match="UTF-8"):
        voltvar.check(tmp_path / "s.toml")


def test_the_package_shows_its_api():
    assert set(voltvar.__all__) <= set(dir(voltvar))
    page = pydoc.render_doc(voltvar, renderer=pydoc.plaintext)
    for name in voltvar.__all__:
        item = getattr(voltvar, name)
        assert re.search(rf"^    (class )?{name}\b", page, re.M), name
        for parameter in inspect.signature(item).parameters if inspect.isfunction(item) else ():
            assert re.search(rf"^    {parameter}\b", item.__doc__, re.M), (name, parameter)
    assert cli("--version").stdout == f"voltvar {voltvar.__version__}\n"


def test_report_takes_one_name_where_it_takes_several(monkeypatch):
    monkeypatch.setattr("voltvar.analysis.report.write_report", lambda *given: given)
    assert voltvar.report("out", nodes="pv34", hours=7) == ([Path("out")], None, ["pv34"], [7])


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["devices"], *extras["cluster"], *extras["import"]]
    declared = {canonicalize_name(Requirement(text).name) for text in wanted}
    owners = importlib.metadata.packages_distributions()
    for folder in ("src", "federates", "analysis"):
        for file in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                names = [alias.name for alias in node.names] if type(node) is ast.Import else []
                names += [node.module] if type(node) is ast.ImportFrom and not node.level else []
                tops = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
                for top in tops - {"voltvar"}:
                    assert declared & set(map(canonicalize_name, owners[top])), (file, top)


def test_check_follows_the_switching_and_names_a_load_too_heavy(scenario):
    whole, cut = (
        voltvar.check(scenario(switching=events))
        for events in ([], [{"time": "12:00", "open": ["two"]}])
    )
    assert cut.v_max_pu < whole.v_max_pu - 0.005
    with pytest.raises(voltvar.InputError, match=r"at 12:59:\d\d without control, .*carry"):
        voltvar.check(scenario(ders={"sizes_kva": 9000}))
