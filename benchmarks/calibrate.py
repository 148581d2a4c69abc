"""`voltvar calibrate` on synthetic readings from plain OpenDSS. docs/calibrate.md has the figures.

As a group of run.py, it takes five seeds of each feeder. For a part of that, with a line for each:

python benchmarks/calibrate.py DATA [--feeders lv 123] [--seeds 0 1] [--fine-min 5]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import HERE, Bench, Rows

import voltvar

sys.path.append(str(HERE.parent / "tests"))
from metered import Truth, households

FEEDERS = {
    "lv": "LVTestCase/Master.dss",
    "13": "13Bus/IEEE13Nodeckt.dss",
    "34": "34Bus/ieee34Mod1.dss",
    "123": "123Bus/IEEE123Master.dss",
}
DAYS, ERROR_PU, FINE_MIN, SEEDS = 14, 0.002, 5, range(5)


def _profiles(truth: Truth, data: Path, fine_min: int) -> np.ndarray:
    """Each house has another of the feeder's 100 one-minute profiles on each day."""
    folder = data / "feeders/LVTestCase/Daily_1min_100profiles"
    days = np.array([np.loadtxt(folder / f"load_profile_{n}.txt") for n in range(1, 101)])
    days = days.reshape(100, -1, fine_min).mean(2)
    return np.vstack([days[truth.rng.permutation(100)[: len(truth.loads)]].T for _ in range(DAYS)])


def calibrated(
    data: Path, scratch: Path, feeder: str, seed: int, fine_min: int
) -> dict[str, float]:
    """A tenth of the phases are wrong, lengths are off by up to 30 %, and the source wanders."""
    truth = Truth(data / "feeders" / FEEDERS[feeder], seed).move(0.1).stretch(0.3)
    if feeder == "lv":
        load = _profiles(truth, data, fine_min)
    else:
        load = households(truth.rng, len(truth.loads), DAYS, 1440 // fine_min)
    truth.record(DAYS, fine_min=fine_min, load=load)
    scenario = truth.write(scratch, truth.readings(ERROR_PU), feeder={"controls": "acting"})
    result = voltvar.calibrate(scenario, scratch / "out", overwrite=True)
    error, (lines, source) = result.summary["error"], truth.coverage(result)
    figures = {
        "phases right": 1 - len(truth.wrong_phases(result)) / len(truth.phases),
        **{f"{key[:-3]} over the meters' error": value / ERROR_PU for key, value in error.items()},
        "lines within the uncertainty": lines,
    }
    return (
        figures | {"source within it": source} if result.summary["source"]["visible"] else figures
    )


def calibration(bench: Bench) -> Rows:
    for feeder in FEEDERS if bench.data else ():
        assert bench.data
        runs = [calibrated(bench.data, bench.scratch, feeder, seed, FINE_MIN) for seed in SEEDS]
        for label in runs[0]:
            worst = max if "error" in label else min
            yield f"calibrate, {feeder}, worst seed: {label}", worst(run[label] for run in runs)


GROUPS = [calibration]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=list(FEEDERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(SEEDS))
    parser.add_argument("--fine-min", type=int, choices=(1, 2, 5, 10, 15), default=FINE_MIN)
    options = parser.parse_args()
    for feeder in options.feeders:
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as scratch:
                found = calibrated(
                    options.data.resolve(), Path(scratch), feeder, seed, options.fine_min
                )
            print(feeder, seed, *(f"{k} {v:.3f};" for k, v in found.items()), flush=True)


if __name__ == "__main__":
    main()
