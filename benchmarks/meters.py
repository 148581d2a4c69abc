"""The time and memory that a year of meter readings takes to load."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import Bench, Rows

READINGS_A_YEAR = 365 * 96
_LOAD = """
import resource, sys, time
from pathlib import Path
import numpy as np
from voltvar.simulation.study import open_study

began = time.process_time()
study = open_study(Path(sys.argv[1]), [])
took_s = time.process_time() - began
load_kw = study.profiles.load(np.array([200 * 86400.0]))[0] @ study.feeder.injections.load_kw
print(took_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, load_kw)
"""


def write_readings(path: Path, meters: int) -> float:
    """Synthetic quarter hours of 2023, a row per meter and time. Returns the kW on day 200."""
    stamps = np.datetime64("2023-01-01T00:00:00") + np.arange(READINGS_A_YEAR) * 900
    text = "".join(f"m0000,{str(stamp).replace('T', ' ')},0.000\n" for stamp in stamps)
    rows = np.frombuffer(text.encode(), np.uint8).reshape(READINGS_A_YEAR, -1).copy()
    rng, total_kw = np.random.default_rng(0), 0.0
    with path.open("wb") as stream:
        stream.write(b"meter_id,interval_start,kWh\n")
        for meter in range(meters):
            digits = rng.integers(0, 10, (READINGS_A_YEAR, 3))
            rows[:, 1:5], rows[:, -4:-1] = list(b"%04d" % meter), digits + ord("0")
            stream.write(rows.tobytes())
            total_kw += 4 * digits[200 * 96] @ (0.1, 0.01, 0.001)
    return total_kw


def load(bench: Bench, meters: int) -> tuple[float, float]:
    """The processor seconds and the peak GB of a fresh process that opens the whole study."""
    model, readings = bench.scratch / "meters.dss", bench.scratch / "meters.csv"
    model.write_text(
        "New Circuit.meters bus1=head basekv=11\nNew Line.one bus1=head bus2=town length=0.1\n"
        + "".join(f"New Load.m{meter:04d} bus1=town kv=11 kw=2\n" for meter in range(meters))
    )
    try:
        written_kw = write_readings(readings, meters)
        scenario = bench.scenario(
            feeder__path=str(model),
            profiles__load=str(readings),
            time__start="0:00",
            time__duration="365d",
        )
        done = subprocess.run([sys.executable, "-c", _LOAD, scenario], capture_output=True)
    finally:
        readings.unlink(missing_ok=True)
    if done.returncode:
        sys.exit(f"the meters did not load: {done.stderr.decode()}")
    took_s, peak, load_kw = map(float, done.stdout.split()[-3:])
    if abs(load_kw / written_kw - 1) > 1e-6:
        sys.exit(f"the meters were read as {load_kw} kW, and written as {written_kw} kW")
    return took_s, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def meter_year(bench: Bench) -> Rows:
    """Needs 2.3 GB of scratch space."""
    (tenth_s, _), (whole_s, peak_gb) = load(bench, 200), load(bench, 2000)
    yield "A year of 2,000 meters at 15 min, a row per reading: peak memory, GB", peak_gb
    yield "The same: processor time, s", whole_s
    yield "The same, as a multiple of the time for 200 meters", whole_s / tenth_s


GROUPS = [meter_year]
