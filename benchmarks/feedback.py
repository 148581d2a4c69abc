"""The hourly laws on a wrong model, with feedback from meters. docs/feedback.md has the figures.

As a group of run.py, it takes 20 worlds over 20 days. For a part of that, with a line for each run:

python benchmarks/feedback.py DATA [--worlds 1 2 3] [--days 20] [--laws band] [--designs hour]

With --log FILE it goes on where it was stopped. Processes that have different worlds can share one
log, and each ends with a summary of all of it. --worlds with no number gives that summary alone.
"""

import argparse
import csv
import functools
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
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
from voltvar.scenario import Scenario, load_scenario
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
AIMED_AT = ("true", "hour")


class Run(NamedTuple):
    law: str
    world: int
    design: str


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


def given_the_world(study: Study, sure: Scenario) -> Optimizer:
    """An optimizer with the real feeder, its source and sensors, and the DERs that give no vars."""
    real = study.profiles.schedule
    assert study.world and real
    optimizer = Optimizer(
        sure,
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


def planned(laws: Sequence[str], worlds: Sequence[int], designs: Sequence[str]) -> list[Run]:
    """World by world, and the runs that the aim is for before all others."""
    runs = [Run(law, world, design) for world in worlds for law in laws for design in designs]
    return sorted(runs, key=lambda run: run.design not in AIMED_AT)


def outcomes(bench: Bench, path: Path, runs: Iterable[Run]) -> Iterator[tuple[Run, Outcome]]:
    forecasters: dict[str, Forecaster] = {}
    for run in runs:
        keys: dict[str, Any] = {"control.law": run.law, "uncertainty.world": run.world}
        meters = DESIGNS[run.design] and DESIGNS[run.design] | {"meters.seed": run.world}
        study, optimizer = open_study(path, keys | meters), None
        if run.law not in forecasters:  # no forecast sees the world, so one serves all runs
            forecasters[run.law] = study.forecaster
            study.forecaster.issue = functools.cache(study.forecaster.issue)  # type: ignore[method-assign]
        study.designer.forecaster = forecasters[run.law]
        sure = load_scenario(path, keys | {f"uncertainty.{key}": 0 for key in WORLDS})
        if run.design == "true":
            optimizer = given_the_world(study, sure.for_designer())
        elif run.design == "plain":
            optimizer = Optimizer(sure.for_designer(), study.designer.feeder.reloaded())
        out = files.claim(bench.scratch / "out", overwrite=True)
        run_direct(study, out, lambda *_: None, optimizer)
        yield run, judged(voltvar.Result(out), study)


def summarised(found: dict[Run, Outcome]) -> Rows:
    """Energies are compared in the worlds that have both runs."""
    for law, design in itertools.product(LAWS, DESIGNS):
        runs = {run: x for run, x in found.items() if (run.law, run.design) == (law, design)}
        if not runs:
            continue
        label, (risks, kvarh, curtailed_kwh) = f"{law}, {design}", np.array([*runs.values()]).T
        yield f"{label}: worlds of {len(runs)} within epsilon", float((risks <= EPSILON).sum())
        yield f"{label}: the worst hour's risk in any world", risks.max()
        yield f"{label}: mean kvarh", kvarh.mean()
        yield f"{label}: mean kWh curtailed", curtailed_kwh.mean()
        true = [found.get(run._replace(design="true")) for run in runs]
        pairs = [(ours, least.kvarh) for ours, least in zip(kvarh, true, strict=True) if least]
        if design != "true" and pairs:
            ours, least = np.array(pairs).T
            yield f"{label}: kvarh / that given the true world", ours.sum() / least.sum()
            yield f"{label}: the same in the dearest world", (ours / least).max()


def feedback(bench: Bench) -> Rows:
    """With an hour's delay, 18 of 20 worlds are to hold, for at most 1.25 times the kvarh."""
    if bench.data is not None:
        runs = planned(LAWS, range(1, 21), (*AIMED_AT, "day"))
        yield from summarised(dict(outcomes(bench, scenario(bench, 20), runs)))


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


def logged(log: Path, period: list[str]) -> dict[Run, Outcome]:
    """The runs in a log that have this first date and number of days."""
    rows = csv.reader(log.read_text(encoding="utf-8").splitlines() if log.exists() else [])
    return {
        Run(law, int(world), design): Outcome(*map(float, figures))
        for date, days, law, world, design, *figures in rows
        if [date, days] == period
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="third-party data")
    add("--worlds", type=int, nargs="*", default=range(1, 21))
    add("--days", type=int, default=20)
    add("--date", default="2016-06-10")
    add("--laws", nargs="+", choices=LAWS, default=LAWS)
    add("--designs", nargs="+", choices=DESIGNS, default=(*AIMED_AT, "day"))
    add("--log", type=Path, help="a CSV file that gains a line for each run that it lacks")
    options = parser.parse_args()
    if options.days * DAY_S <= FIRST_JUDGED_S:
        parser.error("runs are judged from the third day on, so --days must be 3 or more.")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.data.resolve(), None)
        log, period = options.log or bench.scratch / "log.csv", [options.date, str(options.days)]
        runs = planned(options.laws, options.worlds, options.designs)
        wanted = (run for run in runs if run not in logged(log, period))
        for run, outcome in outcomes(bench, scenario(bench, options.days, options.date), wanted):
            with log.open("a", encoding="utf-8") as file:
                file.write(",".join(map(str, (*period, *run, *outcome))) + "\n")
            print(f"{run.law}, world {run.world}, {run.design}: {outcome}", flush=True)
        for label, value in summarised(logged(log, period)):
            print(f"{label:<78}{value:>11.4g}")


GROUPS = [feedback, feedback_helics]

if __name__ == "__main__":
    main()
