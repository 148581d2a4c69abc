"""The runs that a report is about, with what it works out once for each."""

import datetime
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..clock import DAY_S, parse_clock
from ..control.settings.strategies import strategy_name
from ..errors import InputError
from ..feeder.nodes import range_in_volts, with_volts
from ..recording import FORMAT, NetworkRecord, RunSummary, YardstickSummary
from ..recording.folder import COMPARISON, read_as
from .charts import COLOURS, DASHES, Marks, Style
from .reduction import Extremes, thin
from .result import Result, chunks
from .topology import FeederTree
from .wording import Calendar

# Of time, each of which keeps its peaks: in a run's voltage range, and in its totals of power.
_VOLTAGE_STRETCHES, _POWER_STRETCHES = 2500, 1500
_ENERGISED_PU = 0.1
# The tables that say how inverters are controlled and how a run is carried out. All others say
# what the feeder is and what it goes through.
_NOT_CONDITIONS = (
    "name",
    "control",
    "curve",
    "protection",
    "design",
    "forecast",
    "meters",
    "federation",
    "devices",
    "output",
    "tune",
    "capacity",
    "measurements",
    "calibrate",
    "versions",
)


class Run:
    """A result with steps.

    Parameters
    ----------
    result
        Its folder.
    label
        What the report calls it.
    index
        Its place among the report's runs, which chooses its colour and dash.
    yardstick
        The central optimum of the same period, if it is known.

    Attributes
    ----------
    limits : tuple of float
        The lowest and the highest voltage allowed, in pu.
    span_s : tuple of float
        The times of the first and the last step.
    """

    def __init__(
        self, result: Result, label: str, index: int = 0, yardstick: YardstickSummary | None = None
    ) -> None:
        self.result, self.label, self.index, self.yardstick = result, label, index, yardstick
        self.summary = read_as(result.folder, RunSummary)
        self.scenario, self.table = result.scenario, cache(result.table)
        limits, time = self.scenario["limits"], self.scenario["time"]
        self.limits: tuple[float, float] = limits["v_min_pu"], limits["v_max_pu"]
        self.settled, self.step_s = bool(time.get("settled")), float(time["step"])
        start_s, self.duration_s = parse_clock(time["start"]), self.summary.steps * self.step_s
        self.span_s = start_s, start_s + self.duration_s - self.step_s
        date = self.summary.date or time.get("date")
        first_day = datetime.date.fromisoformat(str(date)) if date else None
        self.calendar = Calendar(first_day, several_days=self.span_s[1] >= DAY_S)
        self.colour, self.dash = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]

    def marks(self, name: str, x: Any, y: Any, style: Style = "line", **changes: Any) -> Marks:
        """A series in this run's colour and dash, which tell it from the others' also in grey."""
        own = Marks(name, x, y, style, self.label, colour=self.colour, dash=self.dash)
        return replace(own, run=self.label, **changes)

    def events(self, *kinds: str) -> pd.DataFrame:
        return self.table("events")[self.table("events").event.isin(kinds)]

    @property
    def designed(self) -> bool:
        return len(self.table("gains")) > 0

    @cached_property
    def network(self) -> NetworkRecord:
        return NetworkRecord.from_json(self.result.network, self.result.folder / "network.json")

    def voltage(self, v_pu: float, node: str | None) -> str:
        """A node's voltage in pu, and in volts if it is at low voltage."""
        bus = self.network.buses.get((node or "").partition(".")[0])
        return with_volts(v_pu, bus.base_v if bus else None)

    def in_volts(self, low_pu: float, high_pu: float) -> str:
        """What follows a range in pu, if the feeder has one low-voltage level."""
        return range_in_volts(low_pu, high_pu, (bus.base_v for bus in self.network.buses.values()))

    @cached_property
    def topology(self) -> FeederTree:
        return FeederTree(self.network)

    @cached_property
    def extremes(self) -> Extremes:
        return Extremes(
            chunks(self.result, "extremes"), self.span_s, self.limits, _VOLTAGE_STRETCHES
        )

    @cached_property
    def totals(self) -> dict[str, pd.Series]:
        """The feeder's load, available PV and power from the source."""
        sums = (
            pd.DataFrame(
                {
                    "load_kw": chunk.filter(like="load_kw_").sum(axis=1),
                    "pv_kw": chunk.filter(like="pv_kw_").sum(axis=1),
                    "source_kw": chunk.source_kw,
                }
            )
            for chunk in chunks(self.result, "feeder")
        )
        return thin(sums, self.span_s, _POWER_STRETCHES)

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each judged node's name, bus, v_min_pu and v_max_pu."""
        if len(self.table("nodes")):
            return self.table("nodes").dropna(subset="v_max_pu")
        # A result that lacks the table has the voltages at its traced instants.
        low = high = pd.Series(dtype=float)
        for chunk in chunks(self.result, "voltages"):
            live = chunk.where(chunk > _ENERGISED_PU)
            low = np.fmin(low, live.min()) if len(low) else live.min()
            high = np.fmax(high, live.max()) if len(high) else live.max()
        left_out = {*self.network.sources, *map(str.lower, self.scenario["limits"]["except_buses"])}
        rows = [
            (point, name, low[point], high[point])
            for name, bus in self.network.buses.items()
            for point in bus.points
            if name not in left_out and point in low
        ]
        return pd.DataFrame(rows, columns=["name", "bus", "v_min_pu", "v_max_pu"]).dropna()

    @cached_property
    def ders(self) -> pd.DataFrame:
        """ders.csv, with mean vars as a share of kVA and the share of the PV that was lost."""
        ders = self.table("ders")
        lost = ders.curtailed_kwh.clip(lower=0) / ders.available_kwh.where(ders.available_kwh > 0)
        effort = ders.reactive_kvarh / ders.kva / (self.duration_s / 3600)
        return ders.assign(effort=effort.astype(float), curtailed=lost.astype(float).fillna(0))


def _labelled(folder: Path) -> list[tuple[Result, str]]:
    if not (folder / COMPARISON).exists():
        result = Result(folder)
        return [(result, strategy_name(result.scenario))]
    try:
        listing = json.loads((folder / COMPARISON).read_text(encoding="utf-8"))
        if listing["format"] > FORMAT:
            raise InputError(f"{folder}: a later voltvar wrote it. Upgrade to open it.")
        return [(Result(folder / run["folder"]), run["label"]) for run in listing["runs"]]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / COMPARISON}: damaged. Run `voltvar compare` again.") from None


def _same_conditions(one: Result, other: Result) -> bool:
    """Whether two scenarios agree on what the feeder is and what it goes through."""
    keys = {*one.scenario, *other.scenario} - set(_NOT_CONDITIONS)
    if not any(result.scenario.get("uncertainty", {}).get("world") for result in (one, other)):
        keys.discard("uncertainty")  # only a design reads it then
    first, second = (r.scenario | {"feeder": _feeder_as_given(r.scenario)} for r in (one, other))
    return all(first.get(key) == second.get(key) for key in keys)


def _feeder_as_given(scenario: dict[str, Any]) -> dict[str, Any]:
    """The [feeder] table without the script that goes with tuned settings, as that is control."""
    table, feeder = Path(scenario.get("curve", {}).get("settings", "unset")), scenario["feeder"]
    own = {table.with_name("network.dss"), table.with_suffix(".dss")}
    return feeder | {"edits": [x for x in feeder.get("edits", []) if Path(x) not in own]}


def comparable(runs: Sequence[Run]) -> bool:
    """Whether the runs put one feeder through the same period, so that they can be ranked."""
    first = runs[0]
    return all(
        _same_conditions(run.result, first.result)
        and (run.summary.steps, run.summary.date) == (first.summary.steps, first.summary.date)
        # A file may have changed under the same name.
        and math.isclose(run.summary.available_kwh, first.summary.available_kwh, rel_tol=1e-6)
        for run in runs
    )


def find_runs(folders: list[Path]) -> list[Run]:
    """The stepped runs in some result or comparison folders, each with its yardstick."""
    found = [entry for folder in folders for entry in _labelled(folder)]
    stepped = [(result, label) for result, label in found if result.summary.get("steps")]
    if not stepped:
        raise InputError(f"{folders[0]}: no step was recorded here. Give the folder of a run.")
    yardsticks = [
        result
        for result, _ in found
        if (result.summary.get("engine"), result.summary["status"]) == ("yardstick", "complete")
    ]
    repeats, runs = Counter(label for _, label in stepped), []
    for index, (result, label) in enumerate(stepped):
        label = label if repeats[label] == 1 else f"{label} ({index + 1}: {result.folder.name})"
        matches = (
            read_as(other.folder, YardstickSummary)
            for other in yardsticks
            if _same_conditions(other, result)
            and other.scenario["control"]["q_limit"] == result.scenario["control"]["q_limit"]
        )
        runs.append(Run(result, label, index, next(matches, None)))
    return runs
