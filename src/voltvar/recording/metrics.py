"""The figures of a run, counted over every step, a block of steps at a time."""

import datetime
from pathlib import Path

import numpy as np

from ..control.settings.supply import standard_of
from ..feeder import Feeder, Moving, losses_kw
from ..scenario import Scenario
from .compliance import Compliance
from .folder import append_columns
from .network_limits import LoadingTally, ReversePowerTally, UnbalanceTally
from .peaks import Peaks
from .risk import HourlyRisk, IntervalRisk, streaks
from .summary import RunFigures, VoltageFigures


class VoltageTally:
    """Where, when and for how long the judged voltages were outside their limits."""

    def __init__(self, feeder: Feeder, scenario: Scenario, date: datetime.date | None) -> None:
        self._points = feeder.network.points
        self._limits, self._run = scenario.limits, scenario.timeline
        names = [point.name for point in self._points]
        self._lowest, self._highest = Peaks(len(names), lowest=True), Peaks(len(names))
        self._outside = np.zeros((2, len(names)), dtype=np.int64)
        self._steps = self._violations = self._streak = self._longest = 0
        self._hourly = HourlyRisk(names, date)
        self.intervals = IntervalRisk(names, self._run, scenario.forecast.period)

    def add(self, time_s: np.ndarray, v_pu: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Count steps of the points numbered `at`. Returns each step's lowest and highest."""
        limits, outside = self._limits, np.zeros((0, 0, 0), dtype=bool)
        extremes = np.array([v_pu.min(1), v_pu.max(1)]) if at.size else np.nan * time_s + [[0], [0]]
        for peaks in (self._lowest, self._highest):
            peaks.add(time_s, v_pu, at)
        bad = (extremes[0] < limits.v_min_pu) | (extremes[1] > limits.v_max_pu)
        if bad.any():
            outside = np.zeros((2, len(time_s), len(self._points)), dtype=bool)
            outside[0][:, at], outside[1][:, at] = v_pu < limits.v_min_pu, v_pu > limits.v_max_pu
            self._outside += outside.sum(1)
        self._hourly.add(time_s, *outside)
        self.intervals.add(time_s, bad, *outside)
        self._steps += len(time_s)
        self._violations += int(bad.sum())
        lengths = streaks(bad, self._streak)
        self._streak, self._longest = int(lengths[-1]), max(self._longest, int(lengths.max()))
        return extremes.T

    def _extreme(self, peaks: Peaks) -> tuple[float | None, float | None, str | None]:
        """The voltage that went furthest, its time and its node."""
        i = peaks.worst()
        return (None, None, None) if i is None else (*peaks.of(i), self._points[i].name)

    def summary(self) -> VoltageFigures:
        worst_share, worst_hour = self._hourly.worst()
        low_pu, low_s, low_node = self._extreme(self._lowest)
        high_pu, high_s, high_node = self._extreme(self._highest)
        return VoltageFigures(
            steps=self._steps,
            violation_fraction=self._violations / max(self._steps, 1),
            worst_node_violation_fraction=self.intervals.worst,
            worst_hour_violation_fraction=worst_share,
            worst_hour=worst_hour,
            longest_violation_s=round(self._longest * self._run.step_s, 6),
            v_min_pu=low_pu,
            v_min_time_s=low_s,
            v_min_node=low_node,
            v_max_pu=high_pu,
            v_max_time_s=high_s,
            v_max_node=high_node,
        )

    def write(self, folder: Path) -> None:
        (at, low_pu, low_s), (_, high_pu, high_s) = self._lowest.seen(), self._highest.seen()
        append_columns(
            folder,
            "nodes",
            name=[self._points[i].name for i in at],
            bus=[self._points[i].bus for i in at],
            v_min_pu=low_pu,
            v_min_time_s=low_s,
            v_max_pu=high_pu,
            v_max_time_s=high_s,
            under_fraction=self._outside[0, at] / self._steps,
            over_fraction=self._outside[1, at] / self._steps,
        )


class Metrics:
    def __init__(self, feeder: Feeder, scenario: Scenario, date: datetime.date | None) -> None:
        self._feeder, self._step_s = feeder, scenario.timeline.step_s
        self.steps = 0
        self.trips = np.zeros(len(feeder.ders), dtype=int)
        self.voltages = VoltageTally(feeder, scenario, date)
        self._loading, self._unbalance = LoadingTally(feeder), UnbalanceTally(feeder)
        self._reverse = ReversePowerTally(feeder, self._step_s)
        self._compliance = Compliance(
            feeder, self._unbalance.names, scenario.timeline, standard_of(scenario)
        )
        self._loss_kw = 0.0
        self._abs_q, self._q_squared, self._p = np.zeros((3, len(feeder.ders.phase_kva)))
        self._available = np.zeros(len(feeder.ders))

    def add_network(
        self, time_s: np.ndarray, volts: np.ndarray, source_kva: np.ndarray, moving: Moving | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Count steps, given as rows. Returns each one's extreme voltages, and its losses in kW."""
        topology = self._feeder.topology
        v_pu, at = topology.judged_meter(volts), np.flatnonzero(topology.judged)
        extremes = self.voltages.add(time_s, v_pu, at)
        self._compliance.add_voltages(time_s, v_pu, at)
        self._compliance.add_unbalance(time_s, *self._unbalance.add(time_s, volts))
        self._loading.add(time_s, volts, moving)
        self._reverse.add(time_s, source_kva.real)
        lost_kw = losses_kw(self._feeder, volts, moving)
        self._loss_kw += float(lost_kw.sum())
        self.steps += len(volts)
        return extremes, lost_kw

    def add_ders(self, p_kw: np.ndarray, q_kvar: np.ndarray, available_kw: np.ndarray) -> None:
        """Count the same steps' powers: per DER phase, and what was available per DER."""
        self._abs_q += np.abs(q_kvar).sum(0)
        self._q_squared += np.einsum("ij,ij->j", q_kvar, q_kvar)
        self._p += p_kw.sum(0)
        self._available += available_kw.sum(0)

    def _energies(self) -> dict[str, np.ndarray]:
        hours, first = self._step_s / 3600, self._feeder.ders.first_phase[:-1]
        unused = self._available - np.add.reduceat(self._p, first)
        unused[np.abs(unused) < 1e-9 * self._available] = 0  # sums differ in their last bits
        return {
            "reactive_kvarh": np.add.reduceat(self._abs_q, first) * hours,
            "q_squared_kvar2h": np.add.reduceat(self._q_squared, first) * hours,
            "available_kwh": self._available * hours,
            "curtailed_kwh": np.round(unused * hours, 8) + 0.0,
        }

    def write(self, folder: Path) -> None:
        """Write the tables that are made once, at the end."""
        ders = self._feeder.ders
        names, buses = [der.name for der in ders], [der.bus for der in ders]
        append_columns(
            folder,
            "ders",
            name=names,
            bus=buses,
            kva=ders.kva,
            trips=self.trips,
            **self._energies(),
        )
        for tally in (self.voltages, self._loading, self._unbalance):
            tally.write(folder)

    def totals(self) -> RunFigures:
        total = {key: float(values.sum()) for key, values in self._energies().items()}
        return RunFigures(
            **self.voltages.summary().as_json(),
            trips=int(self.trips.sum()),
            reactive_kvarh=total["reactive_kvarh"],
            q_squared_kvar2h=total["q_squared_kvar2h"],
            available_kwh=total["available_kwh"],
            curtailed_kwh=total["curtailed_kwh"],
            loss_kwh=self._loss_kw * self._step_s / 3600,
            loading=self._loading.summary(),
            unbalance=self._unbalance.summary(),
            reverse_power=self._reverse.summary(),
            compliance=self._compliance.summary(),
        )
