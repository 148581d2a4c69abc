"""What all benchmarks share: writing a scenario, and timing a command on it."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from voltvar import Result
from voltvar.federates.runtime.runner import PYTHON
from voltvar.scenario.overrides import apply_overrides

HERE = Path(__file__).resolve().parent
CASES = ("lv42", "ieee123")
Rows = Iterator[tuple[str, float]]


class Bench:
    def __init__(self, scratch: Path, data: Path | None, feeder_8500: Path | None) -> None:
        """`data` is the folder of third-party data that CONTRIBUTING.md describes."""
        self.scratch, self.data = scratch, data
        self.feeder_8500 = feeder_8500 or (data and data / "feeders/8500-Node/Master.dss")

    def scenario(self, **changes: Any) -> Path:
        """Noon, when every DER is at work. Keys are written with __ for the dot."""
        settings = {"time": {"start": "12:00"}, "output": {"report": False}}
        dotted = {key.replace("__", "."): value for key, value in changes.items()}
        path = self.scratch / "scenario.toml"
        path.write_text(tomli_w.dumps(apply_overrides(settings, dotted)), encoding="utf-8")
        return path

    def voltvar(self, *words: str, **changes: Any) -> tuple[Result, float, float]:
        """A command's result, its wall time, and the peak of its processes' summed memory in MB."""
        out, began, peak = self.scratch / "out", time.perf_counter(), 0
        command = [*PYTHON, *words, self.scenario(**changes), "--out", out, "--overwrite"]
        child = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while child.poll() is None:
            with suppress(psutil.Error):
                family = [child, *child.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            with suppress(psutil.TimeoutExpired):
                child.wait(0.5)
        result = Result(out)
        if result.summary["status"] != "complete":
            sys.exit(f"a run failed: {result.summary.get('cause')}")
        return result, time.perf_counter() - began, peak / 1e6

    def step_s(self, steps: int, engine: str = "helics", /, **changes: Any) -> float:
        result = self.voltvar("run", "--engine", engine, time__duration=steps / 10, **changes)[0]
        return float(result.summary["loop_wall_s"] / steps)

    def baseline(self, kind: str, subject: object, steps: int) -> float:
        command = [sys.executable, str(HERE / "baselines.py"), kind, str(subject), str(steps)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
