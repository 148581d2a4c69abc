"""Regulators tuned with the curves, on two public feeders. docs/regulators.md has the figures."""

import shutil
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect
import pandas as pd
from harness import Bench, Rows

import voltvar

WORST = "worst_hour_violation_fraction"


class PlainYear(NamedTuple):
    worst_hour: float
    kvarh: float
    tap_operations: int


def plain_year(scripts: list[Path], days: int) -> PlainYear:
    """The 123-node feeder in OpenDSS's yearly mode, with none of voltvar's code."""
    dss = opendssdirect.NewContext()
    for script in scripts:
        dss(f'Redirect "{script}"')
    dss("Solve\nSet mode=yearly stepsize=15m number=1 controlmode=static")
    # The source's bus has no limits, and the delta winding at 610 is judged between its phases.
    judged = np.array([not x.startswith(("150.", "610.")) for x in dss.Circuit.AllNodeNames()])
    v_pu, taps, kvar = [], [], 0.0
    for _ in range(96 * days):
        dss.Solution.Solve()
        dss.Circuit.SetActiveBus("610")
        delta_pu = np.hypot(*np.reshape(dss.Bus.puVLL(), (-1, 2)).T)
        v_pu.append(np.r_[np.array(dss.Circuit.AllBusMagPu())[judged], delta_pu])
        taps.append([control.TapNumber() for control in dss.RegControls])
        kvar += sum(abs(system.kvar()) for system in dss.PVsystems)
    times = pd.date_range("2025-01-01 00:15", periods=len(v_pu), freq="15min")
    outside = pd.DataFrame(np.c_[np.array(v_pu) > 1.05, np.array(v_pu) < 0.95], times)
    worst = outside.groupby([times.month, times.hour]).mean().max().max()
    return PlainYear(worst, kvar / 4, int(np.abs(np.diff(taps, axis=0)).sum()))


def _strategies(name: str, result: voltvar.Result) -> Rows:
    for row in result.table("strategies").itertuples():
        label = row.strategy + " (recommended)" * (row.strategy == result.summary["recommended"])
        yield f"{name}: {label}, worst hour", getattr(row, WORST)
        yield f"{name}: {label}, kvarh", row.reactive_kvarh
        yield f"{name}: {label}, tap operations", row.tap_operations
    print((result.folder / "network.dss").read_text(encoding="utf-8"))


def regulators_year(bench: Bench, days: int = 365) -> Rows:
    """The 123-node feeder with its own year of load and PV, and then in plain OpenDSS."""
    if not bench.data:
        return
    with zipfile.ZipFile(bench.data / "oedi123.zip") as archive:
        archive.extractall(bench.scratch / "oedi123")
    master = bench.scratch / "oedi123/qsts/master.dss"
    result = bench.voltvar(
        "tune",
        feeder={"path": str(master), "controls": "acting"},
        time={"date": "2025-01-01", "start": "00:00", "duration": f"{days}d"},
        profiles={"load": "feeder", "pv": "feeder"},
        control__law="none",
        tune={"regulators": True, "step": "15min"},
    )[0]
    yield from _strategies("oedi123", result)
    voltvar.export(result.folder, files := bench.scratch / "files", format="opendss")
    for label, scripts in ("today", [master]), ("as exported", [master, files / "settings.dss"]):
        year = plain_year(scripts, days)
        yield f"oedi123: plain OpenDSS, {label}, worst hour", year.worst_hour
        yield f"oedi123: plain OpenDSS, {label}, kvarh", year.kvarh
        yield f"oedi123: plain OpenDSS, {label}, tap operations", year.tap_operations


def regulators_capped(bench: Bench) -> Rows:
    """J1 with 100 more PV systems and synthetic weeks, within the default curve's operations."""
    if not bench.data:
        return
    keys: dict[str, Any] = {
        "feeder__path": str(bench.data / "feeders/J1/Master_withPV.dss"),
        "feeder__controls": "acting",
        "ders": {"rule": "loads", "count": 100, "penetration": 0.2, "except_buses": ["ls_bus"]},
        "control__law": "curve",
        "output__trace_step": "7h",
    }

    def week(number: int) -> dict[str, Any]:
        return {"start": f"{168 * number}:00", "duration": "7d", "step": "15min", "settled": True}

    cap = bench.voltvar("run", **keys, time=week(0))[0].summary["tap_operations"]
    tune = {"regulators": True, "max_tap_operations": cap, "proof_days": 0}
    result = bench.voltvar("tune", **keys, time=week(0), tune=tune)[0]
    yield "J1: the cap", cap
    yield "J1: the limits hold", result.summary["feasible"]
    yield from _strategies("J1", result)
    tuned = Path(shutil.move(result.folder, bench.scratch / "tuned"))
    advice = {
        "curve__settings": str(tuned / "settings.csv"),
        "feeder__edits": str(tuned / "network.dss"),
    }
    for label, changes in ("default", {}), ("recommended", advice):
        summary = bench.voltvar("run", **keys, **changes, time=week(1))[0].summary
        yield f"J1, the next week: {label}, worst hour", summary[WORST]
        yield f"J1, the next week: {label}, kvarh", summary["reactive_kvarh"]
        yield f"J1, the next week: {label}, tap operations", summary["tap_operations"]
    yield "J1, the next week: operations / cap (at most 1.1)", summary["tap_operations"] / cap


GROUPS = [regulators_year, regulators_capped]
