"""The runs that a report is about, with their labels and colours."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..recording.folder import COMPARISON, FORMAT
from .result import Result

# Okabe and Ito's colour-blind safe palette, each with its own dashes for print in grey.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_THE_DAY = ("seed", "time", "feeder", "ders", "profiles", "files", "limits", "switching")


@dataclass
class Run:
    result: Result
    label: str
    index: int = 0
    yardstick: Result | None = None

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @property
    def scenario(self) -> dict[str, Any]:
        return self.result.scenario

    @property
    def colour(self) -> str:
        return COLOURS[self.index % len(COLOURS)]

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "ls": DASHES[self.index % len(DASHES)], "label": self.label}

    @property
    def limits(self) -> tuple[float, float]:
        return self.scenario["limits"]["v_min_pu"], self.scenario["limits"]["v_max_pu"]

    @cached_property
    def extremes(self) -> pd.DataFrame:
        return self.result.trace("extremes")


def _label(result: Result) -> str:
    control = result.scenario["control"]
    if control["law"] == "droop" and control["response_time"]:
        return f"droop-{control['response_time']:g}s"
    if control["law"] in ("droop", "none"):
        return str(control["law"])
    return f"{control['law'].rpartition(':')[2]}-{result.scenario['design']['epsilon']:g}"


def _listed(folder: Path) -> list[tuple[Result, str]]:
    if not (folder / COMPARISON).exists():
        result = Result(folder)
        return [(result, _label(result))]
    try:
        listing = json.loads((folder / COMPARISON).read_text(encoding="utf-8"))
        if listing["format"] > FORMAT:
            raise InputError(f"{folder}: a later voltvar wrote it. Upgrade to open it.")
        return [(Result(folder / run["folder"]), run["label"]) for run in listing["runs"]]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / COMPARISON}: damaged. Run `voltvar compare` again.") from None


def _day(result: Result) -> list[Any]:
    return [result.scenario[key] for key in _THE_DAY] + [result.scenario["control"]["q_limit"]]


def find_runs(folders: list[Path]) -> list[Run]:
    """The stepped runs in some result or comparison folders, each with its day's yardstick."""
    found = [entry for folder in folders for entry in _listed(folder)]
    yardsticks = [
        result
        for result, _ in found
        if (result.summary.get("engine"), result.summary["status"]) == ("yardstick", "complete")
    ]
    stepped = [(result, label) for result, label in found if result.summary.get("steps")]
    if not stepped:
        raise InputError(f"{folders[0]}: no step was recorded here. Give the folder of a run.")
    repeats, runs = Counter(label for _, label in stepped), []
    for index, (result, label) in enumerate(stepped):
        label = label if repeats[label] == 1 else f"{label} ({index + 1}: {result.folder.name})"
        match = next((y for y in yardsticks if _day(y) == _day(result)), None)
        runs.append(Run(result, label, index, match))
    return runs
