"""The size of a report, and what it takes to write, for a year and for a large feeder."""

import os
import subprocess
from typing import Any

from harness import Bench, Rows

from voltvar.federates.runtime.runner import PYTHON

_SETTLED = {"time__start": "0:00", "time__settled": True, "control__law": "curve"}


def _report(bench: Bench, **changes: Any) -> tuple[float, float, float]:
    """The file's MB, and the seconds of processor time and the peak MB of `voltvar report`."""
    folder = bench.voltvar("run", **_SETTLED, **changes)[0].folder
    child = subprocess.Popen([*PYTHON, "report", folder], stdout=subprocess.DEVNULL)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    size_mb = (folder / "report.html").stat().st_size / 1e6
    return size_mb, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def report_size(bench: Bench) -> Rows:
    case = {"feeder__case": "ieee123", "time__step": "15min"}
    month = _report(bench, **case, time__duration="36d")
    year = _report(bench, **case, time__duration="365d")
    yield "Report of a year of ieee123 at 15 min: MB", year[0]
    yield "Report of a year / of 36 days: processor time", year[1] / month[1]
    yield "Report of a year / of 36 days: peak memory", year[2] / month[2]
    if bench.feeder_8500:
        large = {"feeder__path": str(bench.feeder_8500), "ders__rule": "loads", "ders__count": 1000}
        size_mb, _, peak_mb = _report(bench, **large, time__step="30min", time__duration="4d")
        yield "Report of the 8500-node feeder with 1,000 DERs: MB", size_mb
        yield "Report of the 8500-node feeder with 1,000 DERs: peak memory, MB", peak_mb


GROUPS = [report_size]
