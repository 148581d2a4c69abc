"""How runs end for those that they are joined to: emulated devices, peers and other hosts.

The peers, and the network namespaces, are those of the tests.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from itertools import product
from typing import Any

import psutil
from harness import HERE, Bench, Rows

import voltvar

sys.path.append(str(HERE.parent / "tests"))
import namespaces
import support
from support import HELICS, VOLTVAR, started, summary_of, wait_for

REQUEST_S = 0.15
PEER = [sys.executable, support.ROOT / "tests/peer.py"]
BAD_OUTPUTS = ("text", "text-as-vector", "nan", "short", "long", "watts", "state")
BAD_VOLTAGES = (("string", "tripped"), ("double", float("nan")), ("double", 138.0))


def slow_device(bench: Bench) -> Rows:
    if not find_spec("sunspec2"):
        return
    from voltvar.devices.emulator.server import EmulatedInverter

    with EmulatedInverter(kva=31, request_s=REQUEST_S) as device:
        summary = bench.voltvar(
            "run",
            feeder__case="lv42",
            time__duration="1min",
            time__wall_clock=True,
            devices={"pv10": {"host": device.host, "port": device.port}},
        )[0].summary
    yield "lv42 with a 150 ms device: late steps, % (under 1)", summary["late_steps"] / 6


def hand_back(bench: Bench) -> Rows:
    """Under `helics run`. SIGKILL takes the guardian too, so that `restore` has to do the work."""
    if not find_spec("sunspec2") or os.name != "posix":
        return
    from voltvar.devices.emulator.server import EmulatedInverter

    changed = 0
    endings = ("normal", "failure", "Ctrl-C", "SIGKILL")
    for series, ending in product(("700", "legacy"), endings):
        with EmulatedInverter(kva=52, series=series, volt_var=True, request_s=REQUEST_S) as device:
            before = device.settings()
            path = support.write_scenario(
                bench.scratch / f"{series}-{ending}",
                time={"duration": 4 if ending == "normal" else 600, "wall_clock": True},
                time__start="13:00",
                control__law="droop",
                protection__enabled=False,
                devices={"pvb": {"host": device.host, "port": device.port}},
            )
            runner = voltvar.write_runner(path)[0]
            with started(*HELICS, "run", "--path", runner, start_new_session=True) as run:
                wait_for(lambda device=device: device.controlled and device.q_kvar < -1)
                if ending == "failure":
                    support.process_of(next(path.parent.glob("results/study*")), "grid").kill()
                elif ending == "Ctrl-C":
                    os.killpg(run.pid, signal.SIGINT)
                elif ending == "SIGKILL":
                    for child in reversed(psutil.Process(run.pid).children(recursive=True)):
                        with suppress(psutil.Error):
                            child.kill()
                run.wait(60)
            if ending == "SIGKILL":
                assert device.settings() != before
                subprocess.run([*VOLTVAR, "restore", path], check=True, capture_output=True)
            with suppress(TimeoutError):
                wait_for(lambda path=path: not list(path.parent.glob("device-settings/*.json")), 20)
            changed += sum(raw != before[key] for key, raw in device.settings().items())
    yield "settings left changed after 4 endings in 2 series, 150 ms device (none)", changed


def bad_peers(bench: Bench) -> Rows:
    """35 runs with an external inverter, and 15 under a host study."""
    waits_s, told, out = [], 0, bench.scratch / "out"
    for fault in (*BAD_OUTPUTS, *BAD_VOLTAGES) * 5:
        with ExitStack() as stack:
            port = stack.enter_context(support.free_port())
            if isinstance(fault, str):
                others = [stack.enter_context(started(*PEER, port, "inverter/pvc", fault))]
                settings: dict[str, Any] = {"federation": {"external": ["pvc"], "port": port}}
            else:
                others = [
                    stack.enter_context(started(*command))
                    for command in (
                        [*PEER, port, "transmission", "", json.dumps({"v": fault})],
                        [*PEER, port, "broker", "5"],
                    )
                ]
                settings = {
                    "federation": {"broker": f"127.0.0.1:{port}"},
                    "transmission": {"voltage_key": "v", "power_key": "power"},
                    "transmission__voltage_encoding": "magnitude",
                }
            path = support.write_scenario(bench.scratch, control__law="none", **settings)
            assert support.cli("run", path, "--out", out, "--overwrite").returncode == 1
            ended_s = time.monotonic()
            with suppress(subprocess.TimeoutExpired):
                said = [other.communicate(timeout=30)[0] for other in others]
                told += summary_of(out)["cause"] in said[0]
            waits_s.append(time.monotonic() - ended_s)
    blocked = sum(wait_s > 5 for wait_s in waits_s)
    yield "50 runs with bad data: peers still there 5 s after our exit (none)", blocked
    yield "50 runs with bad data: longest that a peer outlasted us, s", max(waits_s)
    yield "50 runs with bad data: peers that were told the cause (all)", told


def cut_link(bench: Bench) -> Rows:
    """With the default timeout. The tests compare the results of two hosts with those of one."""
    path = support.write_scenario(
        bench.scratch,
        time__duration="20d",
        output__trace_step="1s",
        control__law="curve",
        federation={"placement": "pooled", "hosts": namespaces.ADDRESSES, "port": 24000},
    )
    with suppress(namespaces.UnavailableError), ExitStack() as stack:
        network = stack.enter_context(namespaces.two_hosts())
        runs = [
            stack.enter_context(started(*network.inside(host), *HELICS, "run", "--path", runner))
            for host, runner in enumerate(voltvar.write_runner(path))
        ]
        results = bench.scratch / "results"
        wait_for(lambda: any(summary_of(f).get("steps") for f in results.glob("study*")))
        network.cut()
        cut_s = time.monotonic()
        for run in runs:
            run.wait(120)
        yield "a cut link: until both hosts have ended, s (at most 30)", time.monotonic() - cut_s
        causes = [summary_of(folder).get("cause", "") for folder in results.glob("study*")]
        yield "a cut link: hosts that name it (2)", sum("link is cut" in text for text in causes)


GROUPS = [slow_device, hand_back, bad_peers, cut_link]
