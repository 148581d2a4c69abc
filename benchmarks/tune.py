"""Tuned curves on days that came after their design, and what tuning costs."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from harness import CASES, Bench, Rows

from voltvar.simulation.study import open_study

IRRADIANCE = "irradiance/dtu_2016_1min.parquet"
DESIGN_DATE, NEXT_DATE, DAYS = "2016-05-11", "2016-06-10", 30
YEAR_STEPS = 365 * 96


def measured(bench: Bench, case: str, date: str, **time: Any) -> dict[str, Any]:
    """A case under measured irradiance, with synthetic loads."""
    return {
        "feeder__case": case,
        "profiles__pv": str(Path(bench.data or "") / IRRADIANCE),
        "site": {"latitude": 55.79, "longitude": 12.53},
        "time": {"date": date, "start": "00:00", "duration": f"{DAYS}d", **time},
    }


def tuned_folder(bench: Bench, case: str) -> tuple[Path, bool]:
    result = bench.voltvar("tune", **measured(bench, case, DESIGN_DATE))[0]
    kept = shutil.move(result.folder, bench.scratch / f"tuned-{case}")
    return Path(kept), result.summary["feasible"]


def on(settings: Path) -> dict[str, Any]:
    return {"control__law": "curve", "curve__settings": str(settings)}


def cloudiest_days(bench: Bench, case: str) -> list[int]:
    """The days after the design, by how far their PV moves from minute to minute in all."""
    pv = open_study(bench.scenario(**measured(bench, case, NEXT_DATE)), []).profiles.pv
    minutes = pv.series(np.arange(DAYS * 1440) * 60.0).mean(1).reshape(DAYS, -1)
    return np.argsort(-np.abs(np.diff(minutes)).sum(1)).tolist()


def one_day(bench: Bench, case: str, day: int, step: str) -> dict[str, Any]:
    keys = measured(bench, case, NEXT_DATE, start=f"{24 * day}:00", duration="1d", step=step)
    return keys | {"output__trace_step": "1min"}


def tuned_next_month(bench: Bench) -> Rows:
    """Tuned on 30 measured days, and run on the next 30. It takes about ten minutes."""
    for case in CASES if bench.data else ():
        folder, feasible = tuned_folder(bench, case)
        yield f"{case}: the design is feasible", feasible

        def month(step: str, case: str = case, **keys: Any) -> dict[str, Any]:
            days = measured(bench, case, NEXT_DATE, step=step, settled=True, loop_step="1s")
            summary = bench.voltvar("run", **days, output__trace_step="7h", **keys)[0].summary
            return summary | {"cost": summary["reactive_kvarh"] + 3 * summary["curtailed_kwh"]}

        tuned = month("1min", **on(folder / "tuned.csv"))
        common = month("5min", **on(folder / "common.csv"))
        default = month("5min", control__law="curve")
        paper = month(
            "5min" if case == "lv42" else "15min",
            control__law="incremental",
            forecast__model="degraded",
        )
        worst = "worst_hour_violation_fraction"
        yield f"{case}: tuned, worst hour (at most 0.05)", tuned[worst]
        for name, other in (
            ("common curve", common),
            ("code's default", default),
            ("paper's law", paper),
        ):
            yield f"{case}: {name}, worst hour", other[worst]
        for name, run in (
            ("tuned", tuned),
            ("common curve", common),
            ("code's default", default),
            ("paper's law", paper),
        ):
            yield f"{case}: {name}, kvarh", run["reactive_kvarh"]
            yield f"{case}: {name}, curtailed kWh", run["curtailed_kwh"]
        ratio = tuned["reactive_kvarh"] / paper["reactive_kvarh"]
        yield f"{case}: tuned / paper's law, kvarh (at most 0.65)", ratio
        goal = " (at most 0.92)" if case == "ieee123" else ""
        yield f"{case}: tuned / common curve, cost{goal}", tuned["cost"] / common["cost"]

        trips = 0
        for day in cloudiest_days(bench, case)[:3]:
            keys = one_day(bench, case, day, "1s") | on(folder / "tuned.csv")
            trips += bench.voltvar("run", "--engine=direct", **keys)[0].summary["trips"]
        yield f"{case}: trips on the three cloudiest days at 1 s (none)", trips


def tuned_day_in_helics(bench: Bench) -> Rows:
    """The cloudiest of the next 30 days at 100 ms. It takes about a quarter of an hour."""
    for case in CASES if bench.data else ():
        keys = on(tuned_folder(bench, case)[0] / "tuned.csv")
        keys |= one_day(bench, case, cloudiest_days(bench, case)[0], "100ms")
        summary = bench.voltvar("run", federation__placement="fleet", **keys)[0].summary
        yield f"{case}: trips through HELICS (none)", summary["trips"]
        yield f"{case}: its share of steps in violation", summary["violation_fraction"]


def tune_year(bench: Bench) -> Rows:
    """The whole command, with its runs of four strategies and its day step by step."""
    year = {"start": "00:00", "duration": "365d", "step": "15min", "settled": True}
    keys = {"feeder__case": "ieee123", "time": year, "control__law": "curve"}
    if bench.data:
        keys |= measured(bench, "ieee123", "2016-01-01", **year)
    result, tune_s, _ = bench.voltvar("tune", **keys)
    opendss_s = YEAR_STEPS * bench.baseline("yearly", bench.scenario(**keys), 1000)
    yield "ieee123, a year at 15 min: tune, s", tune_s
    yield "ieee123, a year at 15 min: the design is feasible", result.summary["feasible"]
    yield "ieee123, a year at 15 min: OpenDSS with InvControl, s", opendss_s
    yield "tune / OpenDSS's year (at most 3)", tune_s / opendss_s


def tune_8500(bench: Bench) -> Rows:
    """Four days at 15 min. Memory is summed over all processes."""
    if bench.feeder_8500 is None:
        return
    result, seconds, megabytes = bench.voltvar(
        "tune",
        feeder__path=str(bench.feeder_8500.resolve()),
        ders__count=1000,
        time={"duration": "4d"},
        tune={"step": "15min", "proof_days": 0},
    )
    yield "8500 nodes, 1,000 DERs: tune, s", seconds
    yield "8500 nodes, 1,000 DERs: the design is feasible", result.summary["feasible"]
    yield "8500 nodes, 1,000 DERs: tune, MB (under 4,000)", megabytes


GROUPS = [tuned_next_month, tuned_day_in_helics, tune_year, tune_8500]
