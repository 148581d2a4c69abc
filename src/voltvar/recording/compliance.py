"""ANSI C84.1 and EN 50160, judged on 10-minute means. docs/results.md states the rules."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..clock import DAY_S, Timeline
from ..feeder.model import Feeder
from ..periods import period_numbers, stretches
from .peaks import Peaks

WINDOW_S, WEEK_S = 600.0, 7.0 * DAY_S
LOW_VOLTAGE_V = 1000.0  # line to line
UNBALANCE_LIMIT = 0.02


class _Means:
    """Means of some series over each whole, clock-aligned 10 minutes; NaN where there was none."""

    def __init__(self, count: int, run: Timeline) -> None:
        self._run, self._open = run, np.zeros((2, count))
        # A step of 10 minutes or more stands for its own means, wherever it starts.
        self._first = math.ceil(run.start_s / WINDOW_S - 1e-9) if run.step_s < WINDOW_S else 0

    def add(
        self, time_s: np.ndarray, values: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the next steps of the series `at`. Returns the starts and means that are done."""
        if self._run.step_s >= WINDOW_S:
            means = np.full((len(time_s), self._open.shape[1]), np.nan)
            means[:, at] = values
            return time_s, means
        numbers = period_numbers(np.append(time_s, time_s[-1] + self._run.step_s), WINDOW_S)
        starts, done = [], []
        for number, part in stretches(numbers[:-1]):
            self._open[0, at] += values[part].sum(0)
            self._open[1, at] += part.stop - part.start
            if numbers[part.stop] > number:
                if number >= self._first:
                    starts.append(number * WINDOW_S)
                    done.append(self._open[0] / np.where(self._open[1], self._open[1], np.nan))
                self._open[:] = 0
        return np.array(starts), np.array(done)


@dataclass(frozen=True)
class _Limits:
    low: np.ndarray | float
    high: np.ndarray | float
    allowed: np.ndarray | float  # the share of a week's means that may lie outside
    text: str


class _Rule:
    """One clause of a standard, for each of some series."""

    def __init__(self, names: list[str], limits: _Limits, run: Timeline, key: str = "v_pu") -> None:
        self._names, self._limits, self._run, self._key = names, limits, run, key
        self._weekly = bool(np.any(limits.allowed))
        self._week, self._windows, self._longest = 0, 0, 1
        self._outside, self._share = np.zeros((2, len(names)))
        self._excess, self._value = Peaks(len(names)), np.zeros(len(names))

    def add(self, start_s: np.ndarray, means: np.ndarray) -> None:
        excess = np.fmax(np.maximum(self._limits.low - means, means - self._limits.high), -np.inf)
        self._excess.add(start_s, excess)
        new = np.flatnonzero(self._excess.time_s >= start_s[0])
        self._value[new] = means[np.searchsorted(start_s, self._excess.time_s[new]), new]
        weeks = period_numbers(start_s - self._run.start_s, WEEK_S) * self._weekly
        for week, part in stretches(weeks):
            if week != self._week:
                self._share, self._week = self._worst_share(), week
                self._longest, self._windows = max(self._longest, self._windows), 0
                self._outside[:] = 0
            self._windows += part.stop - part.start
            self._outside += (excess[part] > 0).sum(0)

    def _worst_share(self) -> np.ndarray:
        # The days left over after a whole week count as part of one.
        return np.maximum(self._share, self._outside / max(self._windows, self._longest))

    def verdict(self) -> dict[str, Any] | None:
        share = self._worst_share()
        failed = share > np.add(self._limits.allowed, 1e-12)
        among = failed if failed.any() else np.ones(len(share), dtype=bool)
        worst = self._excess.worst(among & (share >= share[among].max(initial=0)))
        if worst is None:
            return None
        return {
            "met": not failed.any(),
            "fraction": float(share[worst]),
            "node": self._names[worst],
            "time_s": self._excess.of(worst)[1],
            self._key: float(self._value[worst]),
            "rule": self._limits.text if failed.any() else None,
        }


class Compliance:
    def __init__(self, feeder: Feeder, buses: list[str], run: Timeline) -> None:
        """`buses` names the series of unbalance."""
        names = [point.name for point in feeder.network.points]
        base_v = np.array(
            [feeder.network.buses[point.bus].base_v for point in feeder.network.points]
        )
        is_low = base_v * math.sqrt(3) <= LOW_VOLTAGE_V * 1.001

        def by_level(low: float, medium: float) -> np.ndarray:
            return np.where(is_low, low, medium)

        def rule(low: Any, high: Any, allowed: Any, text: str) -> _Rule:
            return _Rule(names, _Limits(low, high, allowed, text), run)

        self._standards = {
            "ansi_a": [
                rule(
                    by_level(0.95, 0.975),
                    1.05,
                    0,
                    "Range A is 0.95 to 1.05 pu, and from 0.975 pu above 1 kV.",
                )
            ],
            "ansi_b": [
                rule(
                    by_level(110 / 120, 0.95),
                    127 / 120,
                    0,
                    "Range B is 0.917 to 1.058 pu, and from 0.95 pu above 1 kV.",
                )
            ],
            "en50160": [
                rule(
                    0.9,
                    1.1,
                    by_level(0.05, 0.01),
                    "95 % of a week's means, and 99 % above 1 kV, must lie within 0.9 to 1.1 pu.",
                ),
                rule(
                    0.85,
                    by_level(1.1, 1.15),
                    0,
                    "Every mean must lie within 0.85 to 1.1 pu, and up to 1.15 pu above 1 kV.",
                ),
            ],
        }
        text = "95 % of a week's means of unbalance must be at most 2 %."
        self._balance = _Rule(buses, _Limits(-1, UNBALANCE_LIMIT, 0.05, text), run, "unbalance")
        self._voltages, self._unbalance = _Means(len(names), run), _Means(len(buses), run)
        self._windows = 0

    def add_voltages(self, time_s: np.ndarray, v_pu: np.ndarray, at: np.ndarray) -> None:
        """Take the next steps, for the feeder's points numbered `at`."""
        start_s, means = self._voltages.add(time_s, v_pu, at)
        self._windows += len(start_s)
        for rules in self._standards.values() if len(start_s) else ():
            for rule in rules:
                rule.add(start_s, means)

    def add_unbalance(self, time_s: np.ndarray, unbalance: np.ndarray, at: np.ndarray) -> None:
        """Take the next steps, for the buses numbered `at`."""
        start_s, means = self._unbalance.add(time_s, unbalance, at)
        if len(start_s):
            self._balance.add(start_s, means)

    def verdicts(self) -> dict[str, Any] | None:
        """For each standard, its first clause that fails, or else its first."""
        found: dict[str, Any] = {"windows": self._windows}
        for name, rules in self._standards.items():
            rules = [*rules, self._balance] if name == "en50160" else rules
            if not (verdicts := [verdict for rule in rules if (verdict := rule.verdict())]):
                return None
            found[name] = min(verdicts, key=lambda verdict: verdict["met"])
        return found
