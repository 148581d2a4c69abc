"""Comparisons on local processes and on a real Dask cluster, and when their runs are made again."""

import os
import subprocess
import sys
import threading
from contextlib import ExitStack

import psutil
import pytest
from support import free_port, largest_gap, started, summary_of, wait_for

import voltvar
from voltvar.plugins import load_plugin, plugin_files
from voltvar.simulation.study import open_study
from voltvar.workflows import cluster
from voltvar.workflows.jobs import open_pool

LAW = """
from gain_of_law import KVAR

class Fixed:
    def __init__(self, kva, step_s): pass
    def __call__(self, v_pu, q_kvar, gains): return [KVAR] * len(v_pu)
"""


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("voltvar.api.report", lambda *_: None)


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A folder on the import path, with a law in a package that takes its gain from a module."""
    folder = tmp_path / "library"
    (folder / "own_laws").mkdir(parents=True)
    (folder / "own_laws/__init__.py").write_text("from .fixed import Fixed\nimport json, numpy")
    (folder / "own_laws/fixed.py").write_text(LAW)
    (folder / "gain_of_law.py").write_text("KVAR = -1")
    (folder / "own_laws-1.dist-info").mkdir()
    (folder / "own_laws-1.dist-info/METADATA").write_text("Name: own-laws\nVersion: 1\n")
    (folder / "own_laws-1.dist-info/entry_points.txt").write_text(
        "[voltvar.laws]\nfixed = own_laws:Fixed\n"
    )
    monkeypatch.syspath_prepend(folder)
    yield folder
    for module in ("own_laws", "own_laws.fixed", "gain_of_law"):
        sys.modules.pop(module, None)


@pytest.mark.parametrize("form", ["own_laws:Fixed", "fixed", "{}/own_laws/fixed.py:Fixed"])
def test_an_edit_reaches_the_fingerprint_however_the_law_is_named(scenario, library, form):
    name = form.format(library)
    path = scenario(control__law=name)
    before = open_study(path, []).fingerprint()
    assert {f.name for f in plugin_files(name, "voltvar.laws")} - {"__init__.py"} == {
        "fixed.py",
        "gain_of_law.py",
    }
    (library / "gain_of_law.py").write_text("KVAR = -2.5")
    assert open_study(path, []).fingerprint() != before
    assert load_plugin(name, "voltvar.laws", (), "")(1, 1)([1], [0], None) == [-2.5]


def test_compare_runs_an_edited_law_again(scenario, tmp_path, library, no_report):
    path, sweep = scenario(), {"control.law": "own_laws:Fixed"}
    (first,) = voltvar.compare(path, tmp_path / "out", sweep=sweep)
    (library / "gain_of_law.py").write_text("KVAR = -2.5")
    with pytest.raises(voltvar.InputError, match="--overwrite"):
        voltvar.compare(path, tmp_path / "out", sweep=sweep)
    (second,) = voltvar.compare(path, tmp_path / "out", sweep=sweep, overwrite=True)
    assert second.summary["reactive_kvarh"] == pytest.approx(2.5 * first.summary["reactive_kvarh"])


def test_a_process_that_dies_takes_only_its_own_job():
    programs = ["import os; os._exit(9)", "raise ValueError", "pass"]
    with open_pool(2) as pool:
        found = dict(pool.outcomes(exec, [(text, {}) for text in programs], lambda index: None))
    assert [type(found[i]) for i in range(3)] == [voltvar.RunError, ValueError, type(None)]


@pytest.fixture(scope="module")
def dask():
    """A scheduler on loopback, and a way to start a worker for the length of a `with`."""
    pytest.importorskip("distributed")
    program, quiet = [sys.executable, "-m", "dask"], {"stdout": subprocess.DEVNULL}
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with ExitStack() as stack:
        port = stack.enter_context(free_port())
        stack.enter_context(started(*program, "scheduler", f"--port={port}", *local, **quiet))
        address = f"tcp://127.0.0.1:{port}"
        command = [*program, "worker", address, "--nthreads=1", "--no-nanny", *local]
        yield address, lambda **options: started(*command, **quiet, **options)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(scenario, tmp_path, dask, no_report):
    (address, worker), path = dask, scenario(profiles__cloud_cover=0.3)
    # It stops the first worker that calls it, in mid-run and for as long as that one lives.
    (tmp_path / "law.py").write_text(
        "import os, time\n"
        "class Law:\n"
        "    def __init__(self, kva, step_s): pass\n"
        "    def __call__(self, v_pu, q_kvar, gains):\n"
        "        if 'STALL' in os.environ and q_kvar[0]:\n"
        "            open(os.environ['STALL'], 'w').close()\n"
        "            time.sleep(300)\n"
        "        return [q + 2 * (1 - v) for v, q in zip(v_pu, q_kvar)]\n"
    )
    options = {"overrides": {"control.law": "law.py:Law"}, "sweep": {"seed": [1, 2]}}
    local = voltvar.compare(path, tmp_path / "local", **options, jobs=1)
    with ExitStack() as stack:
        doomed = stack.enter_context(worker(env={**os.environ, "STALL": str(tmp_path / "stalled")}))
        seen = []

        def replace_worker():
            wait_for((tmp_path / "stalled").exists)
            seen.extend(summary_of(f.parent)["status"] for f in tmp_path.glob("far/*/summary.json"))
            psutil.Process(doomed.pid).kill()
            stack.enter_context(worker())

        (saboteur := threading.Thread(target=replace_worker)).start()
        far = voltvar.compare(path, tmp_path / "far", **options, scheduler=address)
        saboteur.join()

        # Each process reads its own /proc/self, so this stands for a file that is not shared.
        with pytest.raises(voltvar.InputError, match="has another /proc/self/cmdline"):
            cluster.ClusterPool(address, None, [Unresolved("/proc/self/cmdline")], None)
    assert seen == ["running"]
    for here, there in zip(local, far, strict=True):
        assert there.summary["status"] == "complete"
        assert largest_gap(here, there) == largest_gap(here, there, "ders") == 0


class Unresolved(str):
    def resolve(self):
        return self


def test_a_worker_with_other_code_is_refused_before_anything_is_written(
    scenario, tmp_path, dask, monkeypatch
):
    address, worker = dask
    monkeypatch.setattr("voltvar.simulation.fingerprint.code_identity", lambda: "voltvar 9")
    with worker(), pytest.raises(voltvar.InputError, match=r"has voltvar 0.*machine has voltvar 9"):
        voltvar.compare(scenario(), tmp_path / "out", strategies="none", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with free_port() as port, pytest.raises(voltvar.InputError, match="no Dask scheduler answers"):
        open_pool(scheduler=f"tcp://127.0.0.1:{port}")
    with pytest.raises(voltvar.InputError, match="tcp://HOST:PORT"):
        open_pool(scheduler="my cluster")


def test_local_jobs_share_the_cores_that_voltvar_threads_allows(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("VOLTVAR_THREADS", "4")
    with open_pool(jobs=2) as pool:
        assert dict(pool.run(os.getenv, [("VOLTVAR_THREADS",)] * 2)) == {0: "2", 1: "2"}
    monkeypatch.setenv("VOLTVAR_THREADS", "1")
    with open_pool() as pool:
        assert len({pid for _, pid in pool.run(os.getpid, [()] * 3)}) == 1
