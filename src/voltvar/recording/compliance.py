"""The standards of supply voltage, judged on 10-minute means. docs/results.md states the rules."""

import math
from functools import partial

import numpy as np

from ..clock import DAY_S, Timeline
from ..control.settings.supply import NOMINAL_SPAN, STANDARDS, SupplyStandard
from ..feeder import Feeder
from ..periods import period_numbers, stretches
from .peaks import Peaks
from .summary import ClauseResult, ComplianceFigures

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


class _Clause:
    """One clause of a standard, judged for each of some series.

    Parameters
    ----------
    names
        Of the series.
    run
        The run's steps.
    text
        The clause in words.
    low, high
        The range of the means, for all series or for each.
    allowed
        The share of a week's means that may lie outside it.
    quantity
        The field of `ClauseResult` that takes the worst mean.
    """

    def __init__(
        self,
        names: list[str],
        run: Timeline,
        text: str,
        *,
        low: np.ndarray | float,
        high: np.ndarray | float,
        allowed: np.ndarray | float = 0,
        quantity: str = "v_pu",
    ) -> None:
        self._names, self._run, self._text, self._quantity = names, run, text, quantity
        self._low, self._high, self._allowed = low, high, allowed
        self._week, self._windows, self._longest = 0, 0, 1
        self._outside, self._share = np.zeros((2, len(names)))
        self._excess, self._value = Peaks(len(names)), np.zeros(len(names))

    def add(self, start_s: np.ndarray, means: np.ndarray) -> None:
        excess = np.fmax(np.maximum(self._low - means, means - self._high), -np.inf)
        self._excess.add(start_s, excess)
        new = np.flatnonzero(self._excess.time_s >= start_s[0])
        self._value[new] = means[np.searchsorted(start_s, self._excess.time_s[new]), new]
        weeks = period_numbers(start_s - self._run.start_s, WEEK_S) * np.any(self._allowed)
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

    def result(self) -> ClauseResult | None:
        share = self._worst_share()
        failed = share > np.add(self._allowed, 1e-12)
        among = failed if failed.any() else np.ones(len(share), dtype=bool)
        worst = self._excess.worst(among & (share >= share[among].max(initial=0)))
        if worst is None:
            return None
        return ClauseResult(
            fraction=float(share[worst]),
            node=self._names[worst],
            time_s=self._excess.of(worst)[1],
            rule=self._text if failed.any() else None,
            **{self._quantity: float(self._value[worst])},
        )


class Compliance:
    def __init__(
        self,
        feeder: Feeder,
        buses: list[str],
        run: Timeline,
        standard: SupplyStandard = STANDARDS["ansi"],
    ) -> None:
        """`buses` names the series of unbalance. `standard` is the one that goes with the study."""
        self._own = standard
        names = [point.name for point in feeder.network.points]
        base_v = np.array(
            [feeder.network.buses[point.bus].base_v for point in feeder.network.points]
        )
        is_low = base_v * math.sqrt(3) <= LOW_VOLTAGE_V * 1.001

        def by_level(low: float, medium: float) -> np.ndarray:
            return np.where(is_low, low, medium)

        clause = partial(_Clause, names, run)
        self._standards = {
            "ansi_a": [
                clause(
                    "Range A is 0.95 to 1.05 pu, and from 0.975 pu above 1 kV.",
                    low=by_level(0.95, 0.975),
                    high=1.05,
                )
            ],
            "ansi_b": [
                clause(
                    "Range B is 0.917 to 1.058 pu, and from 0.95 pu above 1 kV.",
                    low=by_level(110 / 120, 0.95),
                    high=127 / 120,
                )
            ],
            "en50160": [
                clause(
                    "95 % of a week's means, and 99 % above 1 kV, must lie within 0.9 to 1.1 pu.",
                    low=0.9,
                    high=1.1,
                    allowed=by_level(0.05, 0.01),
                ),
                clause(
                    "Every mean must lie within 0.85 to 1.1 pu, and up to 1.15 pu above 1 kV.",
                    low=0.85,
                    high=by_level(1.1, 1.15),
                ),
            ],
        }
        if standard.nominal_v and standard.name not in self._standards:
            # It speaks of low voltage only. A model without any is taken to stand for it.
            covered = is_low | (not is_low.any())
            low_v, high_v = (standard.nominal_v * v for v in (standard.v_min_pu, standard.v_max_pu))
            near = np.abs(standard.nominal_v / base_v - 1) <= NOMINAL_SPAN
            volts = np.where(near, base_v, standard.nominal_v)
            self._standards[standard.name] = [
                clause(
                    f"Every mean at low voltage must lie within {low_v:.0f} to {high_v:.0f} V.",
                    low=np.where(covered, low_v / volts, -np.inf),
                    high=np.where(covered, high_v / volts, np.inf),
                )
            ]
        text = "95 % of a week's means of unbalance must be at most 2 %."
        self._balance = _Clause(
            buses, run, text, low=-1, high=UNBALANCE_LIMIT, allowed=0.05, quantity="unbalance"
        )
        self._voltages, self._unbalance = _Means(len(names), run), _Means(len(buses), run)
        self._windows = 0

    def add_voltages(self, time_s: np.ndarray, v_pu: np.ndarray, at: np.ndarray) -> None:
        """Take the next steps, for the feeder's points numbered `at`."""
        start_s, means = self._voltages.add(time_s, v_pu, at)
        self._windows += len(start_s)
        for clauses in self._standards.values() if len(start_s) else ():
            for clause in clauses:
                clause.add(start_s, means)

    def add_unbalance(self, time_s: np.ndarray, unbalance: np.ndarray, at: np.ndarray) -> None:
        """Take the next steps, for the buses numbered `at`."""
        start_s, means = self._unbalance.add(time_s, unbalance, at)
        if len(start_s):
            self._balance.add(start_s, means)

    def summary(self) -> ComplianceFigures | None:
        """For each standard, its first clause that fails, or else its first."""
        found = {}
        for name, own in self._standards.items():
            clauses = [*own, self._balance] if name == "en50160" else own
            if not (results := [result for clause in clauses if (result := clause.result())]):
                return None
            found[name] = min(results, key=lambda result: result.met)
        named = {"standard": self._own.name} if self._own.nominal_v else {}
        return ComplianceFigures.model_validate({"windows": self._windows, **found, **named})
