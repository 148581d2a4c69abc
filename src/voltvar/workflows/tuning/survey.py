"""A period settled on the AC model, in memory, for one fleet after another."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...closed_loop.ac import Settler
from ...control.config import DEAD_PU, InverterConfig
from ...control.fleet import Fleet
from ...feeder.gauges import Loading, Unbalance
from ...feeder.model import Feeder
from ...periods import month_and_hour, stretches
from ...scenario.feeder import Switching
from ...simulation.study import Study
from .limits import Limit, Outcome, Tail

_LOADING_PU, _UNBALANCE_PU = 0.1, 2.0  # the voltage excess that each counts as, per unit


@dataclass(frozen=True)
class PeriodSurvey:
    """What a fleet did. The first arrays have an entry per instant, and the energies per DER."""

    time_s: np.ndarray
    step_h: float
    outcomes: list[Outcome]
    reactive_kvar: np.ndarray
    curtailed_kw: np.ndarray
    loss_kw: np.ndarray
    trips: np.ndarray
    unsolved: np.ndarray
    available_kwh: np.ndarray
    curtailed_kwh: np.ndarray
    sensed_pu: np.ndarray | None  # instants by DER phases

    def outcome(self, kind: str) -> Outcome | None:
        return next((found for found in self.outcomes if found.limit.kind == kind), None)

    def extreme(self, kind: str) -> np.ndarray:
        """At each instant, the value nearest to a limit whose bound is the same everywhere."""
        found = self.outcome(kind)
        if found is None or not found.limit.names:
            return np.full(len(self.time_s), np.nan)
        limit, worst = found.limit, found.worst_by_instant.astype(float)
        return np.where(
            np.isfinite(worst), limit.bound[0] + limit.sign * worst / limit.weight, np.nan
        )

    @property
    def worst_hour_violation_fraction(self) -> float:
        return max(found.worst_share for found in self.outcomes if found.limit.reads == "points")

    def curtailed_share(self, pooled: bool) -> np.ndarray:
        """Of each DER's available energy, or of the whole fleet's."""
        lost, had = self.curtailed_kwh, self.available_kwh
        if pooled:
            lost, had = lost.sum(keepdims=True), had.sum(keepdims=True)
        return lost / np.maximum(had, 1e-9)


class SwitchedFeeder:
    """The feeder with one state of its switches."""

    def __init__(self, study: Study, events: Sequence[Switching], first: bool) -> None:
        if not first:
            study = copy.copy(study)
            study.feeder = Feeder(study.scenario)
        self.feeder = study.feeder
        for event in events:
            self.feeder.switch(event)
        self.settler = Settler(study.feeder, study.profiles, study.scenario.feeder)

    @cached_property
    def loading(self) -> Loading:
        return Loading(self.feeder)

    @cached_property
    def unbalance(self) -> Unbalance:
        return Unbalance(self.feeder)

    @cached_property
    def _unbalance_columns(self) -> list[int]:
        place = {name: column for column, name in enumerate(self.feeder.network.buses)}
        return [place[name] for name in self.unbalance.names]

    def read(
        self, what: str, volts: np.ndarray, moving: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A row for each row of node voltages. NaN marks what is not judged in this topology."""
        feeder = self.feeder
        if what == "loading":
            return np.where(self.loading.default_rating, np.nan, self.loading(volts, moving))
        if what == "unbalance":
            found = np.full((len(volts), len(feeder.network.buses)), np.nan)
            found[:, self._unbalance_columns] = self.unbalance(volts)
            return found
        meter, on = (
            (feeder.network.meter, feeder.topology.judged)
            if what == "points"
            else (feeder.ders.meter, feeder.topology.der_live)
        )
        found = meter(volts)
        found[:, ~on] = np.nan
        return found


class Period:
    """The instants of a settled study, each in the topology that is planned for it.

    It takes the study's feeder for its own. `sizes` multiplies each DER's available power.
    """

    def __init__(self, study: Study) -> None:
        self.study, run = study, study.scenario.timeline
        self.time_s = run.start_s + run.step_s * np.arange(run.steps)
        self.sizes = np.ones(len(study.feeder.ders))
        events = [e for e in study.scenario.switching if e.planned and e.time <= self.time_s[-1]]
        self.event_times_s = np.array([event.time for event in events])
        self.topologies: list[SwitchedFeeder] = []
        self._after_events = np.zeros(len(events) + 1, dtype=int)
        known: dict[frozenset, int] = {}
        switches: dict[str, bool] = {}
        in_use = set(self._events_by(self.time_s).tolist())
        for count in range(len(events) + 1):
            if count:
                event, name = events[count - 1], study.feeder.network.switch_name
                switches |= {name(n): False for n in event.open} | {
                    name(n): True for n in event.close
                }
            if count in in_use:
                state = frozenset(switches.items())
                if state not in known:
                    known[state] = len(known)
                    self.topologies.append(SwitchedFeeder(study, events[:count], len(known) == 1))
                self._after_events[count] = known[state]

    def _events_by(self, time_s: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.event_times_s, time_s + 1e-6)

    def topology_at(self, time_s: np.ndarray) -> np.ndarray:
        return self._after_events[self._events_by(time_s)]

    def available_kw(self, time_s: np.ndarray) -> np.ndarray:
        return self.study.feeder.ders.available_kw(self.study.profiles.pv(time_s)) * self.sizes

    def limits(
        self, tripping: Sequence[InverterConfig], loading: float | None, unbalance: float | None
    ) -> list[Limit]:
        """The voltage limits, the trip thresholds of `tripping`, and any further limits."""
        scenario, feeder = self.study.scenario, self.study.feeder
        design, risk = scenario.design, scenario.design.epsilon

        def same(kind: str, reads: str, names: list[str], bound: float, *rest: float) -> Limit:
            sign = -1 if kind == "undervoltage" else 1
            return Limit(kind, reads, names, np.full(len(names), bound), sign, *rest)

        points, volts = [point.name for point in feeder.network.points], scenario.limits
        found = [
            same("overvoltage", "points", points, volts.v_max_pu, design.epsilon_v_max or risk),
            same("undervoltage", "points", points, volts.v_min_pu, design.epsilon_v_min or risk),
        ]
        if tripping:
            names = [feeder.ders[der].name for der in feeder.ders.of_phase]
            low, high = np.array([config.trip_window() for config in tripping])[
                feeder.ders.of_phase
            ].T
            if np.isfinite(high).any():
                found.append(Limit("trip", "ders", names, high, 1, 0.0))
            if (low > DEAD_PU).any():
                found.append(Limit("trip", "ders", names, low, -1, 0.0))
        if loading is not None:
            names = self.topologies[0].loading.names
            found.append(same("loading", "loading", names, loading, risk, _LOADING_PU))
        if unbalance is not None:
            buses = list(feeder.network.buses)
            found.append(same("unbalance", "unbalance", buses, unbalance, risk, _UNBALANCE_PU))
        return found

    def unrated_note(self) -> list[str]:
        """A note on the branches that the limit on loading leaves out, if there are any."""
        gauge = self.topologies[0].loading
        unrated = [
            name for name, default in zip(gauge.names, gauge.default_rating, strict=True) if default
        ]
        text = "{:,} branch(es), such as {}, have only OpenDSS's default rating, and are no limit."
        return [text.format(len(unrated), unrated[0])] if unrated else []

    def survey(
        self,
        configs: Sequence[InverterConfig],
        limits: Sequence[Limit],
        time_s: np.ndarray,
        keep_sensed: bool = False,
        losses: bool = False,
    ) -> PeriodSurvey:
        """Settle a fleet at some instants, in order. DERs past a trip threshold stay connected."""
        feeder, fleet = self.study.feeder, Fleet(configs)
        month, hour = month_and_hour(self.study.profiles.date, time_s)
        tails = [Tail(limit, 24 * (month - 1) + hour) for limit in limits]
        reactive, curtailed, loss, trips = np.zeros((4, len(time_s)))
        unsolved = np.zeros(len(time_s), dtype=bool)
        available_kw, curtailed_kw = np.zeros((2, len(configs)))
        sensed = (
            np.empty((len(time_s), len(feeder.ders.phase_kva)), np.float32) if keep_sensed else None
        )
        first_phase, tripped = feeder.ders.first_phase[:-1], np.zeros((1, len(configs)), dtype=bool)
        reads = {limit.reads for limit in limits} | ({"ders"} if keep_sensed else set())
        for number, span in stretches(self.topology_at(time_s)):
            topology = self.topologies[number]
            live = topology.feeder.topology.der_live[first_phase]
            for block in topology.settler.blocks(time_s[span], fleet, self.available_kw):
                rows = slice(span.start + block.rows.start, span.start + block.rows.stop)
                moving = topology.settler.moving(block) if "loading" in reads else None
                values = {what: topology.read(what, block.volts, moving) for what in reads}
                for limit, tail in zip(limits, tails, strict=True):
                    tail.add(values[limit.reads])
                if sensed is not None:
                    sensed[rows] = values["ders"]
                solved = block.solved[:, None]
                unsolved[rows] = ~(block.solved & block.settled)
                had_kw = np.where(solved & live, block.available_kw, 0)
                gave_kw = np.add.reduceat(np.where(solved, block.p_kw, 0), first_phase, axis=1)
                lost_kw = np.maximum(had_kw - gave_kw, 0)
                reactive[rows] = np.abs(np.where(solved, block.q_kvar, 0)).sum(1)
                curtailed[rows] = lost_kw.sum(1)
                if losses:
                    loss[rows] = np.nan_to_num(topology.settler.losses_kw(block))
                available_kw += had_kw.sum(0)
                curtailed_kw += lost_kw.sum(0)
                tripped = np.vstack([tripped[-1:], block.tripping & live])
                trips[rows] = (tripped[1:] & ~tripped[:-1]).sum(1)
        step_h = self.study.scenario.time.step / 3600
        return PeriodSurvey(
            time_s,
            step_h,
            [tail.outcome() for tail in tails],
            reactive,
            curtailed,
            loss,
            trips,
            unsolved,
            available_kw * step_h,
            curtailed_kw * step_h,
            sensed,
        )
