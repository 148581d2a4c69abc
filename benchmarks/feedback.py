"""The hourly laws on a wrong model, with feedback from meters. docs/feedback.md has the figures.

As a group of run.py, it takes 20 worlds over 20 days. For a part of that, with a line for each run:

python benchmarks/feedback.py DATA [--worlds 1 2 3] [--days 20] [--laws band] [--designs hour]
"""

import argparse
import functools
import itertools
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import Bench, Rows

import voltvar
from voltvar.clock import DAY_S
from voltvar.feeder.schedule import Schedule
from voltvar.forecast.ensemble import Forecaster
from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.recording import folder as files
from voltvar.recording.risk import HourlyRisk
from voltvar.scenario import load_scenario
from voltvar.simulation.direct import run_direct
from voltvar.simulation.study import Study, open_study

LAWS = ("incremental", "band")
EPSILON, FIRST_JUDGED_S = 0.05, 2 * DAY_S
WORLDS = {
    "source_pu": 0.01,
    "impedance_common": 0.1,
    "impedance": 0.15,
    "sensing_pu": 0.01,
    "noncompliant": 0.1,
}
METERS = {"design.feedback": "meters", "meters.share": 0.5, "meters.error_pu": 0.002}
DESIGNS: dict[str, dict[str, Any]] = {
    "true": {},  # is given the true world
    "hour": METERS | {"meters.delay": "1h"},
    "day": METERS | {"meters.delay": "1d"},
    "margin": {},  # has [uncertainty], and no meters
    "plain": {},  # takes its model to be right
}


class Outcome(NamedTuple):
    """A run from its third day on."""

    risk: float  # of the worst node, side and hour of the day
    kvarh: float
    curtailed_kwh: float


def scenario(bench: Bench, days: int, date: str = "2016-06-10", **changes: Any) -> Path:
    """Measured irradiance on lv42, settled at each of its minutes, with forecasts from the past."""
    assert bench.data
    return bench.scenario(
        feeder__case="lv42",
        profiles__pv=str(bench.data / "irradiance/dtu_2016_1min.parquet"),
        site={"latitude": 55.79, "longitude": 12.53},
        time={"date": date, "start": "00:00", "duration": f"{days}d", "step": "1min"},
        time__settled=True,
        control__q_limit=0.6,
        forecast__model="history",
        uncertainty=WORLDS,
        **changes,
    )


def given_the_world(study: Study, path: Path, keys: dict[str, Any]) -> Optimizer:
    """An optimizer with the real feeder, its source and sensors, and the DERs that give no vars."""
    real = study.profiles.schedule
    assert study.world and real
    optimizer = Optimizer(
        load_scenario(path, keys | {f"uncertainty.{key}": 0 for key in WORLDS}).for_designer(),
        study.feeder.reloaded(),
        replace(study.profiles, schedule=Schedule(real.realised, real.realised)),
    )
    limits = dict.fromkeys(("kva", "kw", "kvar_inject", "kvar_absorb"), np.inf)
    for der in itertools.compress(study.feeder.ders, study.world.noncompliant):
        optimizer.allow_for_device(der.name, **limits, delay_s=0, controlled=False)
    return optimizer


def judged(result: voltvar.Result, study: Study) -> Outcome:
    v, ders = (result.trace(name).loc[FIRST_JUDGED_S:] for name in ("voltages", "ders"))
    v = v[result.table("nodes").name]
    risk, limits = HourlyRisk(list(v), study.profiles.date), study.scenario.limits
    risk.add(v.index.to_numpy(), v.to_numpy() < limits.v_min_pu, v.to_numpy() > limits.v_max_pu)
    totals = result.trace("feeder").loc[FIRST_JUDGED_S:]
    curtailed_kw = totals.filter(like="pv_kw").sum(axis=1) - totals.der_kw
    kvar = ders.filter(like="q_kvar").abs().sum(axis=1)
    return Outcome(risk.worst()[0], float(kvar.sum()) / 60, float(curtailed_kw.sum()) / 60)


def outcomes(
    bench: Bench, path: Path, law: str, worlds: Sequence[int], designs: Sequence[str]
) -> Iterator[tuple[int, str, Outcome]]:
    forecaster: Forecaster | None = None
    for world, design in itertools.product(worlds, designs):
        keys = {"control.law": law, "uncertainty.world": world}
        study = open_study(
            path, keys | DESIGNS[design] | {"meters.seed": world} if DESIGNS[design] else keys
        )
        if forecaster is None:  # no forecast sees the world, so one serves all runs
            forecaster = study.forecaster
            forecaster.issue = functools.cache(forecaster.issue)
        study.designer.forecaster, optimizer = forecaster, None
        if design == "true":
            optimizer = given_the_world(study, path, keys)
        elif design == "plain":
            sure = load_scenario(path, keys | {f"uncertainty.{key}": 0 for key in WORLDS})
            optimizer = Optimizer(sure.for_designer(), study.designer.feeder.reloaded())
        out = files.claim(bench.scratch / f"{law}-{design}", overwrite=True)
        run_direct(study, out, lambda *_: None, optimizer)
        yield world, design, judged(voltvar.Result(out), study)


def summarised(law: str, found: dict[tuple[int, str], Outcome]) -> Rows:
    worlds, designs = (list(dict.fromkeys(keys)) for keys in zip(*found, strict=True))
    for design in designs:
        runs, label = [found[world, design] for world in worlds], f"{law}, {design}"
        yield (
            f"{label}: worlds of {len(worlds)} within epsilon",
            sum(x.risk <= EPSILON for x in runs),
        )
        yield f"{label}: the worst hour's risk in any world", max(x.risk for x in runs)
        yield f"{label}: mean kvarh", (kvarh := statistics.mean(x.kvarh for x in runs))
        yield f"{label}: mean kWh curtailed", statistics.mean(x.curtailed_kwh for x in runs)
        if design != "true" and "true" in designs:
            true = [found[world, "true"].kvarh for world in worlds]
            yield f"{label}: kvarh / that given the true world", kvarh / statistics.mean(true)
            ratios = (run.kvarh / least for run, least in zip(runs, true, strict=True))
            yield f"{label}: the same in the dearest world", max(ratios)


def feedback(bench: Bench) -> Rows:
    """With an hour's delay, 18 of 20 worlds are to hold, for at most 1.25 times the kvarh."""
    if bench.data is None:
        return
    for law in LAWS:
        runs = outcomes(bench, scenario(bench, 20), law, range(1, 21), ("true", "hour", "day"))
        yield from summarised(law, {(world, design): run for world, design, run in runs})


def feedback_helics(bench: Bench) -> Rows:
    """One of those days in time, through HELICS and on the direct engine."""
    if bench.data is None:
        return
    path = scenario(bench, 1, federation__placement="fleet", output__trace_step="1min")
    in_time = {"time.settled": False, "time.step": "5s", "time.profile_step": "5s"}
    for law in LAWS:
        keys = DESIGNS["hour"] | in_time | {"control.law": law, "uncertainty.world": 1}
        helics, direct = (
            voltvar.run(path, bench.scratch / f"{law}-{engine}", overrides=keys, engine=engine)
            for engine in ("helics", "direct")
        )
        yield f"{law}: designs from meters", sum(helics.table("feedback").basis == "meters")
        for name in ("readings", "voltages"):
            gap_pu = (helics.trace(name) - direct.trace(name)).abs().to_numpy().max()
            yield f"{law}: largest difference in the {name}, pu", gap_pu
        kvarh = helics.summary["reactive_kvarh"] / direct.summary["reactive_kvarh"]
        yield f"{law}: kvarh through HELICS / direct - 1", kvarh - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="third-party data")
    add("--worlds", type=int, nargs="+", default=range(1, 21))
    add("--days", type=int, default=20)
    add("--date", default="2016-06-10")
    add("--laws", nargs="+", choices=LAWS, default=LAWS)
    add("--designs", nargs="+", choices=DESIGNS, default=("true", "hour", "day"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.data.resolve(), None)
        path = scenario(bench, options.days, options.date)
        for law in options.laws:
            found = {}
            for world, design, run in outcomes(bench, path, law, options.worlds, options.designs):
                found[world, design] = run
                print(f"{law}, world {world}, {design}: {run}", flush=True)
            for label, value in summarised(law, found):
                print(f"{label:<78}{value:>11.4g}", flush=True)


GROUPS = [feedback, feedback_helics]

if __name__ == "__main__":
    main()
