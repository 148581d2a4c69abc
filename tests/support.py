"""A small unbalanced feeder, and ways to run things on it."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from voltvar.federates.runtime import ports
from voltvar.feeder.model import Feeder
from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.scenario.overrides import apply_overrides
from voltvar.simulation.study import open_study

ROOT = Path(__file__).resolve().parents[1]
VOLTVAR = [sys.executable, "-P", "-m", "voltvar"]
HELICS = [sys.executable, "-P", "-c", "from helics.cli import cli; cli()"]

PUBLIC_FEEDERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "LVTestCase/Master.dss",
    "8500-Node/Master.dss",
]
SMALL_FEEDER = """\
Clear
New Circuit.small bus1=head basekv=0.4 pu=1.02 r1=0.002 x1=0.012 r0=0.002 x0=0.012
New LineCode.wire nphases=3 units=km r1=0.3 x1=0.3 r0=0.5 x0=0.6
New Line.one bus1=head bus2=a linecode=wire length=0.1 units=km
New Line.two bus1=a bus2=b linecode=wire length=0.12 units=km
New Line.spur bus1=b.2 bus2=c.2 phases=1 r1=0.4 x1=0.3 r0=0.4 x0=0.3 length=0.05 units=km
New Load.a bus1=a kv=0.4 kw=14 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.b bus1=b kv=0.4 kw=20 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.c bus1=c.2 phases=1 kv=0.23 kw=5 pf=0.95 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def write_scenario(folder, feeder=SMALL_FEEDER, **changes):
    """Keys are written with __ for the dot. The DERs are pva, pvb and pvc."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = {
        "feeder": {"path": "small.dss"},
        "ders": {"rule": "loads", "penetration": 2.6},
        "time": {"start": "12:59:55", "duration": "10s"},
        "profiles": {"cloud_cover": 0},
        "control": {"base_kva": 100},
        "design": {"samples": 40},
        "output": {"report": False, "trace_step": "100ms"},
    }
    if "feeder__case" in changes:
        settings = {"output": {"report": False}}
    else:
        (folder / "small.dss").write_text(feeder, encoding="utf-8")
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    path = folder / "scenario.toml"
    path.write_text(tomli_w.dumps(apply_overrides(settings, dotted)), encoding="utf-8")
    return path


def study_of(path):
    return open_study(path, [])


def hour_problem(path, hour):
    """The optimizer, a forecast and the sampled problem of one hour."""
    study, start_s = study_of(path), 3600.0 * hour
    optimizer = Optimizer(study.scenario, Feeder(study.scenario))
    forecast = [study.forecaster.ensemble(start_s, t, t + 1800) for t in (start_s, start_s + 1800)]
    return optimizer, forecast, optimizer.problem(start_s, forecast)


def cli(*words, cwd=None):
    done = subprocess.run(
        [*VOLTVAR, *map(str, words)], capture_output=True, text=True, timeout=200, cwd=cwd
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def largest_gap(one, other, trace="voltages"):
    a, b = one.trace(trace), other.trace(trace)
    assert len(a) > 0
    assert a.index.equals(b.index)
    assert a.columns.equals(b.columns)
    return np.abs(a.to_numpy(float) - b.to_numpy(float)).max()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError):
            if found := condition():
                return found
        time.sleep(0.05)
    raise TimeoutError("the condition never held")


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def process_of(folder, role):
    entry = folder / ".run" / f"{role.replace(':', '@')}.in"
    return psutil.Process(json.loads(entry.read_text())["pid"])


def alive(processes):
    def running(process):
        with suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    return list(filter(running, processes))


@contextmanager
def started(*command, **options):
    """A child process, ended along with its own children on the way out."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    with subprocess.Popen(list(map(str, command)), **options) as child:
        try:
            yield child
        finally:
            with suppress(psutil.Error):
                for process in psutil.Process(child.pid).children(recursive=True):
                    with suppress(psutil.Error):
                        process.kill()
            child.kill()


@contextmanager
def free_port():
    with ExitStack() as guards:
        yield ports.reserve("127.0.0.1", 64, guards)
