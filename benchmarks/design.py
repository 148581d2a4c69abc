"""The hourly design."""

import statistics
import time
from pathlib import Path

from harness import CASES, Bench, Rows
from threadpoolctl import threadpool_limits

from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.optimizer.hourly.sca import solve_sca
from voltvar.optimizer.hourly.scalar import solve_scalar
from voltvar.simulation.study import open_study


@threadpool_limits.wrap(limits=1)
def solver_times(path: Path) -> tuple[float, float]:
    """Median seconds of each solver alone, on the same sampled problems of three hours."""
    study = open_study(path, [])
    optimizer, scalar_s, sca_s = Optimizer(study.scenario, study.feeder, study.profiles), [], []
    for start_s in (43200.0, 46800.0, 50400.0):
        problem = optimizer.problem(start_s, study.forecaster.issue(start_s))
        s_range, began = optimizer.stability.s_range(problem.networks), time.perf_counter()
        solve_scalar(problem, *s_range)
        between = time.perf_counter()
        solve_sca(problem, *s_range, [])
        scalar_s.append(between - began)
        sca_s.append(time.perf_counter() - between)
    return statistics.median(scalar_s), statistics.median(sca_s)


def design(bench: Bench) -> Rows:
    for case in CASES:
        path = bench.scenario(feeder__case=case)
        solve_s = bench.baseline("solve", path, 5000)
        gains = bench.voltvar("design", feeder__case=case, time__duration="5h")[0].table("gains")
        yield f"{case}: an hour's design, s", gains.solve_s.median()
        yield f"{case}: design / bare solve (at most 800)", gains.solve_s.median() / solve_s
        scalar_s, sca_s = solver_times(path)
        yield f"{case}: scalar solve, ms", 1e3 * scalar_s
        yield f"{case}: sca solve, ms", 1e3 * sca_s
        yield f"{case}: sca / scalar (at least 100)", sca_s / scalar_s


@threadpool_limits.wrap(limits=1)
def noon_design_s(path: Path) -> tuple[float, str]:
    """Processor seconds for noon's design, with its sampling and verification, and its status."""
    study = open_study(path, [])
    optimizer = Optimizer(study.scenario, study.feeder, study.profiles)
    forecast, began = study.forecaster.issue(43200.0), time.process_time()
    status = optimizer.design(43200.0, forecast).report.status
    return time.process_time() - began, str(status)


def band_design(bench: Bench) -> Rows:
    if bench.feeder_8500 is None:
        return
    noon_design_s(bench.scenario(feeder__case="lv42", control__law="band"))  # loads compiled code
    large = {"feeder__path": str(bench.feeder_8500.resolve()), "ders__count": 1000}
    seconds = {}
    for law in ("incremental", "band"):
        path = bench.scenario(**large, control__base_kva=5, control__law=law)
        seconds[law], status = noon_design_s(path)
        yield f"8500 nodes, 1,000 DERs: {law}'s design ({status}), s", seconds[law]
    yield "8500 nodes: band / scalar (at most 4)", seconds["band"] / seconds["incremental"]


def history(bench: Bench) -> Rows:
    """Thirty measured days on lv42, with forecasts that know only the past."""
    if bench.data is None:
        return
    month = {
        "feeder__case": "lv42",
        "profiles__pv": str(bench.data / "irradiance/dtu_2016_1min.parquet"),
        "site": {"latitude": 55.79, "longitude": 12.53},
        "time": {"date": "2016-06-10", "start": "00:00", "duration": "30d"},
        **dict.fromkeys(("time__step", "time__profile_step"), "5s"),
        "output__trace_step": "60s",
    }
    trips = {}
    for law, model in (("incremental", "history"), ("incremental", "causal"), ("band", "history")):
        summary = bench.voltvar(
            "run", "--engine", "direct", **month, control__law=law, forecast__model=model
        )[0].summary
        name, trips[law, model] = f"{law}, {model}", summary["trips"]
        target = " (at most 0.05)" if model == "history" else ""
        yield f"{name}: worst hour's risk{target}", summary["worst_hour_violation_fraction"]
        yield f"{name}: steps in violation, %", 100 * summary["violation_fraction"]
        for key in ("trips", "reactive_kvarh", "curtailed_kwh", "infeasible_designs"):
            yield f"{name}: {key}", summary[key]
    share = trips["incremental", "history"] / max(trips["incremental", "causal"], 1)
    yield "incremental: trips with history / with causal (at most 0.25)", share


GROUPS = [design, band_design, history]
