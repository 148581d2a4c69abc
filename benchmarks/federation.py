"""Steps through HELICS."""

import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from harness import CASES, HERE, Bench, Rows

from voltvar import Result
from voltvar.federates.runtime import ports
from voltvar.federates.runtime.runner import PYTHON
from voltvar.simulation.study import open_study


def usual_step_s(bench: Bench, case: str, ders: list[str]) -> float:
    """Our grid, with a blocking process for each DER."""
    with ExitStack() as stack:
        port = ports.reserve("127.0.0.1", 2, stack)
        for name in ders:
            command = [sys.executable, str(HERE.parent / "examples/inverter.py"), name, str(port)]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        return bench.step_s(200, feeder__case=case, federation={"external": ders, "port": port})


def step(bench: Bench) -> Rows:
    for case in CASES:
        path = bench.scenario(feeder__case=case)
        floor = bench.baseline("lockstep", len(open_study(path, []).feeder.ders), 5000)
        floor += bench.baseline("solve", path, 5000)
        shared = bench.step_s(5000, feeder__case=case)
        yield f"{case}: shared step, ms", 1e3 * shared
        yield f"{case}: floor, ms", 1e3 * floor
        yield f"{case}: shared / floor (at most 1.6)", shared / floor


def processes(bench: Bench) -> Rows:
    for case in CASES:
        ders = [der.name for der in open_study(bench.scenario(feeder__case=case), []).feeder.ders]
        shared, usual = bench.step_s(3000, feeder__case=case), usual_step_s(bench, case, ders)
        yield f"{case}: usual federation's step, ms", 1e3 * usual
        yield f"{case}: usual / shared (at least 20)", usual / shared
        if case == "lv42":
            process = bench.step_s(200, feeder__case=case, federation__placement="process")
            yield f"{case}: process / shared (at least 10)", process / shared


def duration(bench: Bench) -> Rows:
    for case in CASES:
        short, long = (
            bench.voltvar("run", feeder__case=case, time__duration=s) for s in (360, 3600)
        )
        loops = [run[0].summary["loop_wall_s"] for run in (short, long)]
        yield f"{case}: 10 x duration, stepping time (at most 11)", loops[1] / loops[0]
        yield f"{case}: 10 x duration, memory (at most 1.2)", long[2] / short[2]


def comb(
    bench: Bench, buses: int, load_kw: float, length: float, pu: float = 1.0
) -> dict[str, Any]:
    """Write a synthetic feeder, a trunk with laterals of 24 buses, and return its settings."""
    lines = [f"New Circuit.comb bus1=n0 basekv=12.47 pu={pu}"]
    for i in range(1, buses + 1):
        parent = max(i - 25, 0) if i % 25 == 1 else i - 1
        lines.append(f"New Line.{i} bus1=n{parent} bus2=n{i} length={length}")
        lines.append(f"New Load.{i} bus1=n{i}.{i % 3 + 1} phases=1 kv=7.2 kw={load_kw}")
    (bench.scratch / "comb.dss").write_text("\n".join(lines))
    return {"feeder__path": "comb.dss", "ders__penetration": 3}


def ders(bench: Bench) -> Rows:
    settings = comb(bench, 1000, 5, 0.3) | {"design__samples": 20}
    few, many = (bench.step_s(60_000 // n + 200, ders__count=n, **settings) for n in (100, 1000))
    yield "1,000 DERs: step, ms", 1e3 * many
    yield "10 x DERs, time per step (at most 13)", many / few
    few, many = (bench.baseline("lockstep", n, 60_000 // n + 200) for n in (100, 1000))
    yield "10 x federates, bare HELICS", many / few


def fleet(bench: Bench) -> Rows:
    shared, together = (
        bench.step_s(steps, feeder__case="ieee123", federation__placement=placement)
        for placement, steps in (("shared", 4000), ("fleet", 16000))
    )
    yield "ieee123: fleet step, ms", 1e3 * together
    yield "ieee123: shared step / fleet step (at least 5)", shared / together


def ten_thousand(bench: Bench) -> Rows:
    """A bus, a load and a DER for each of 10,000 customers: 30,000 nodes.

    The source is at 1.03 pu, outside the curve's deadband, so that every DER is at work.
    """
    result, wall_s, peak_mb = bench.voltvar(
        "run",
        **comb(bench, 10_000, 0.5, 0.03, 1.03),
        ders__count=10_000,
        control__law="curve",
        federation__placement="fleet",
        time__duration="2min",
    )
    assert result.summary["inverters"] == 10_000 and result.summary["reactive_kvarh"] > 0
    yield "10,000 DERs: stepping / simulated time (under 1)", result.summary["loop_wall_s"] / 120
    yield "10,000 DERs: 2 min with its start / simulated time", wall_s / 120
    yield "10,000 DERs: peak memory, MB (under 4,000)", peak_mb


def transmission(bench: Bench) -> Rows:
    if not find_spec("pandapower"):
        return
    example, ignored = HERE.parent / "examples/transmission", shutil.ignore_patterns("results")
    folder = shutil.copytree(example, bench.scratch / "example", ignore=ignored)
    alone_s = 0.0
    for file in folder.glob("*.toml"):
        own = tomllib.loads(file.read_text())
        alone_s += 450 * bench.step_s(450, feeder=own["feeder"], profiles=own["profiles"])
        file.write_text(file.read_text() + "[output]\nreport = false\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["helics", "run", "--path", str(folder / "runner.json")]
    subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, check=True)
    results = [Result(found.parent) for found in folder.glob("results/*/summary.json")]
    assert [result.summary["status"] for result in results] == ["complete"] * 2
    # A feeder's loop is timed from its first design, so one of them also waits for the other's.
    both_s, waiting_s = sorted(result.summary["loop_wall_s"] for result in results)
    redesign_s = max(result.table("gains").solve_s[1:].sum() for result in results)
    yield "transmission example: step, ms", 1e3 * both_s / 450
    yield "transmission example: step / sum of its feeders' alone (at most 2)", both_s / alone_s
    yield "transmission example: the same, less the redesign", (both_s - redesign_s) / alone_s
    yield "transmission example: the same, from the quicker first design", waiting_s / alone_s


def large(bench: Bench) -> Rows:
    if bench.feeder_8500 is None:
        return
    result, wall_s, peak_mb = bench.voltvar(
        "run",
        feeder__path=str(bench.feeder_8500.resolve()),
        ders__count=1000,
        control__base_kva=5,
        time__duration="2min",
    )
    yield "8500 nodes, 1,000 inverters: step, ms", 1e3 * result.summary["loop_wall_s"] / 1200
    yield "8500 nodes: an hour's design, s", result.table("gains").solve_s[0]
    yield "8500 nodes: 2 min with start and design / real time (under 1)", wall_s / 120
    yield "8500 nodes: peak memory, MB (under 4,000)", peak_mb


def start(bench: Bench) -> Rows:
    def seconds(*command: Any) -> float:
        began = time.perf_counter()
        for _ in range(5):
            subprocess.run(command, capture_output=True)
        return time.perf_counter() - began

    bare = seconds(sys.executable, "-c", "import helics")
    yield "--help / import helics (at most 2)", seconds(*PYTHON, "--help") / bare
    # A role with no DER is refused just after everything that an inverter needs is loaded.
    inverter = seconds(*PYTHON, "federate", "inverter", "--scenario", "none")
    yield "inverter process / import helics (at most 2)", inverter / bare


GROUPS = [step, processes, duration, ders, fleet, ten_thousand, transmission, large, start]
