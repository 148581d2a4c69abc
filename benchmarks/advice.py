"""What `tune` recommends on the public feeders, and `capacity` against plain OpenDSS."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
from feeder import FEEDERS
from harness import Bench, Rows

import voltvar

LARGE = ("8500-Node", "J1")
WEEK = {"time.date": "2025-12-07", "time.start": "00:00", "time.duration": "7d"}
FIRST_HOUR, STEPS = 340 * 24, 7 * 96  # of that week, in the model's yearly shapes
V_MAX_PU = 1.05


def oedi123(bench: Bench) -> Path:
    with zipfile.ZipFile(Path(bench.data or "") / "oedi123.zip") as archive:
        archive.extractall(bench.scratch / "oedi123")
    return bench.scratch / "oedi123/qsts/master.dss"


def advice(bench: Bench, name: str, feeder: Path | None) -> Rows:
    """`init`, and then `tune` on four days, for curves alone and on the model as it is.

    Without a `feeder`, `name` is a case. A large feeder gets one day, and no hourly law, whose
    trial designs would take `init` minutes.
    """
    folder = bench.scratch / name
    days, law = (1, {"control.law": "none"}) if name in LARGE else (4, {})
    path = voltvar.init(folder, feeder=feeder, case=None if feeder else name, overrides=law)
    keys = {"time.start": "00:00", "time.duration": f"{days}d", "output.report": False}
    keys |= {"tune.step": "1h", "tune.proof_days": 0, "tune.regulators": False, "uncertainty": {}}
    result = voltvar.tune(path, folder / "tuned", overrides=keys, jobs=1)
    rows = result.table("strategies").set_index("strategy")
    risks, costs = rows.worst_hour_violation_fraction, rows.cost_kvarh
    best = result.summary["recommended"]
    yield f"{name}: some strategy meets the limits", result.summary["feasible"]
    for label, strategy in ((f"the advice ({best})", best), ("today's settings", "current")):
        yield f"{name}: {label}, worst hour", risks[strategy]
        yield f"{name}: {label}, cost in kvarh", costs[strategy]
    beaten = (risks < risks[best]) & (costs < costs[best])
    yield f"{name}: strategies with less risk and less cost (none)", int(beaten.sum())


def advice_on_feeders(bench: Bench) -> Rows:
    """The public feeders of up to 3,000 nodes. `lv42` stands for SimBench's semiurb4."""
    if bench.data:
        for path in map(Path, FEEDERS):
            if path.parent.name not in LARGE:
                yield from advice(bench, path.parent.name, bench.data / "feeders" / path)
        yield from advice(bench, "oedi123", oedi123(bench))
        yield from advice(bench, "lv42", None)


def advice_on_large_feeders(bench: Bench) -> Rows:
    """The rest, each on one day."""
    for path in map(Path, FEEDERS):
        if bench.data and path.parent.name in LARGE:
            yield from advice(bench, path.parent.name, bench.data / "feeders" / path)


class PlainWeek:
    """The week in OpenDSS's yearly mode, with its own PVSystems, InvControl and regulators."""

    def __init__(self, master: Path) -> None:
        self._master, self._dss = master, opendssdirect.NewContext()
        self._dss.Basic.AllowChangeDir(False)
        self._dss.Command(f'Redirect "{master}"')
        self.nodes, systems = self._dss.Circuit.AllNodeNames(), self._dss.PVsystems
        # Added PV follows the mean output of the model's own, whose panels are all alike.
        self.sun = np.array([np.mean([s.kW() / s.Pmpp() for s in systems]) for _ in self._steps()])

    def _steps(self) -> Iterator[int]:
        dss = self._dss
        dss.Commands(
            "Set maxcontroliter=2000 maxiterations=100\nSolve\n"
            "Set mode=yearly stepsize=15m number=1 controlmode=static\n"
            f"Set hour={FIRST_HOUR - 1} sec=2700"
        )
        for step in range(STEPS):
            dss.Solution.Solve()
            yield step

    def voltages(self, ders: pd.DataFrame, pv_kw: float, peak: float) -> pd.DataFrame:
        """Every node's, in pu, with `pv_kw` added and all PV on IEEE 1547's default curve."""
        dss, year = self._dss, np.zeros(365 * 96)
        year[4 * FIRST_HOUR - 1 :][:STEPS] = self.sun  # a shape's first value is that of 00:15
        np.savetxt(shape := self._master.with_name("added.csv"), year)
        dss.Command(f'Redirect "{self._master}"')
        dss.Command(f'New LoadShape.added npts={len(year)} interval=0.25 mult=(file="{shape}")')
        for der in ders.itertuples():
            nodes = [pair.split(".")[0] for pair in str(der.phases).split()]
            kva, kv = pv_kw * der.share, 4.16 if nodes[1:] else 4.16 / np.sqrt(3)
            dss.Command(
                f"New PVSystem.added_{der.der} bus1={der.bus}.{'.'.join(nodes)} "
                f"phases={len(nodes)} kv={kv} kva={kva} pmpp={peak * kva} yearly=added "
                "%cutin=0 %cutout=0"
            )
        dss.Commands(
            "New XYCurve.default npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] "
            "yarray=[0.44 0.44 0 0 -0.44 -0.44]\n"
            "New InvControl.all mode=voltvar vvc_curve1=default refreactivepower=varmax "
            "voltage_curvex_ref=rated varchangetolerance=1e-4 voltagechangetolerance=1e-5"
        )
        return pd.DataFrame([dss.Circuit.AllBusMagPu() for _ in self._steps()], columns=self.nodes)


def capacity_of_oedi123(bench: Bench) -> Rows:
    """The default curve's capacity in the year's worst week, and the limit that binds it."""
    if not bench.data:
        return
    master = oedi123(bench)
    path = voltvar.init(bench.scratch / "study", feeder=master, overrides=WEEK)
    keys = {"capacity.placements": 3, "uncertainty": {}, "output.report": False}
    out = bench.scratch / "capacity"
    result = voltvar.capacity(path, out, strategies=["ieee1547-b"], overrides=keys, jobs=1)
    plain, placements = PlainWeek(master), result.table("placements")
    hour = np.arange(STEPS) // 4 % 24
    sunny = np.unique(hour[plain.sun > 0.01])
    for row in result.table("capacity").itertuples():
        name, ders = f"placement {row.placement}", placements[placements.placement == row.placement]
        yield f"{name}: capacity, kW (above 0)", row.capacity_kw
        where = f"{row.limit} at {row.element} from {row.hour:.0f}:00"
        for share in (0.98, 1.02, 1.1):
            v_pu = plain.voltages(
                ders, share * row.capacity_kw, result.scenario["profiles"]["pv_peak"]
            )
            outside = (v_pu > V_MAX_PU).groupby(hour).mean().loc[sunny]
            at = f"{name}: OpenDSS at {share:.0%}"
            yield f"{at}, worst sunny hour at any node", outside.max(axis=None)
            yield f"{at}, {where}", outside[row.element][row.hour]
            # Of the hour's 28 instants, the risk lets one pass. The next decides.
            deciding_pu = v_pu[row.element][hour == row.hour].nlargest(2).iloc[1]
            yield f"{at}, its deciding pu less the limit", deciding_pu - V_MAX_PU


GROUPS = [advice_on_feeders, advice_on_large_feeders, capacity_of_oedi123]
