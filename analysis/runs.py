"""The runs that a report is about, with what it works out once for each."""

import datetime
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..clock import DAY_S, parse_clock
from ..control.settings.strategies import strategy_name
from ..errors import InputError
from ..recording.folder import COMPARISON
from ..recording.summary import FORMAT
from .charts import COLOURS, DASHES
from .reduction import Extremes
from .result import Result, chunks
from .topology import FeederTree
from .wording import Calendar

STRETCHES = 2500  # of time in a run's voltage range, each of which keeps its peaks
_ENERGISED_PU = 0.1
# The tables that say how inverters are controlled and how a run is carried out. All others say
# what the feeder is and what it goes through.
_NOT_THE_DAY = (
    "name",
    "control",
    "curve",
    "protection",
    "design",
    "forecast",
    "federation",
    "devices",
    "output",
    "tune",
    "capacity",
    "versions",
)


@dataclass(eq=False)
class Run:
    result: Result
    label: str
    index: int = 0
    yardstick: Result | None = None
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @property
    def scenario(self) -> dict[str, Any]:
        return self.result.scenario

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = self.result.table(name)
        return self._tables[name]

    @property
    def pen(self) -> dict[str, Any]:
        """What tells this run's series from the others', also in grey."""
        colour, dash = COLOURS[self.index % len(COLOURS)], DASHES[self.index % len(DASHES)]
        return {"colour": colour, "dash": dash, "label": self.label, "run": self.label}

    @property
    def limits(self) -> tuple[float, float]:
        return self.scenario["limits"]["v_min_pu"], self.scenario["limits"]["v_max_pu"]

    @property
    def complete(self) -> bool:
        return bool(self.summary["status"] == "complete")

    @property
    def settled(self) -> bool:
        return bool(self.scenario["time"].get("settled"))

    @property
    def designed(self) -> bool:
        return len(self.table("gains")) > 0

    @property
    def step_s(self) -> float:
        return float(self.scenario["time"]["step"])

    @property
    def duration_s(self) -> float:
        return float(self.summary["steps"] * self.step_s)

    @property
    def span_s(self) -> tuple[float, float]:
        """The times of the first and the last step."""
        start_s = parse_clock(self.scenario["time"]["start"])
        return start_s, start_s + self.duration_s - self.step_s

    @cached_property
    def calendar(self) -> Calendar:
        date = self.summary.get("date") or self.scenario["time"].get("date")
        first_day = datetime.date.fromisoformat(str(date)) if date else None
        return Calendar(first_day, several_days=self.span_s[1] >= DAY_S)

    @cached_property
    def topology(self) -> FeederTree:
        return FeederTree(self.result.network)

    @cached_property
    def extremes(self) -> Extremes:
        return Extremes(chunks(self.result, "extremes"), self.span_s, self.limits, STRETCHES)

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
        network = self.result.network
        left_out = {*network["sources"], *map(str.lower, self.scenario["limits"]["except_buses"])}
        rows = [
            (point, name, low[point], high[point])
            for name, bus in network["buses"].items()
            for point in bus["points"]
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


def _listed(folder: Path) -> list[tuple[Result, str]]:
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


def _day(result: Result) -> dict[str, Any]:
    return {key: value for key, value in result.scenario.items() if key not in _NOT_THE_DAY}


def same_day(runs: Sequence[Run]) -> bool:
    """Whether the runs put one feeder through the same period, so that they can be ranked."""
    first = runs[0]
    return all(
        _day(run.result) == _day(first.result)
        and all(run.summary.get(key) == first.summary.get(key) for key in ("steps", "date"))
        # A file may have changed under the same name.
        and math.isclose(run.summary["available_kwh"], first.summary["available_kwh"], rel_tol=1e-6)
        for run in runs
    )


def find_runs(folders: list[Path]) -> list[Run]:
    """The stepped runs in some result or comparison folders, each with its day's yardstick."""
    found = [entry for folder in folders for entry in _listed(folder)]
    stepped = [(result, label) for result, label in found if result.summary.get("steps")]
    if not stepped:
        raise InputError(f"{folders[0]}: no step was recorded here. Give the folder of a run.")

    def problem(result: Result) -> tuple[Any, ...]:
        return _day(result), result.scenario["control"]["q_limit"]

    yardsticks = [
        result
        for result, _ in found
        if (result.summary.get("engine"), result.summary["status"]) == ("yardstick", "complete")
    ]
    repeats, runs = Counter(label for _, label in stepped), []
    for index, (result, label) in enumerate(stepped):
        label = label if repeats[label] == 1 else f"{label} ({index + 1}: {result.folder.name})"
        match = next((y for y in yardsticks if problem(y) == problem(result)), None)
        runs.append(Run(result, label, index, match))
    return runs
