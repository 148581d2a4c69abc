"""A period settled on the AC model, in memory, for one fleet after another."""

import operator
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ...clock import DAY_S
from ...closed_loop.ac import SettledBlock, Settler
from ...control import DEAD_PU, InverterConfig
from ...control.fleet import Fleet
from ...disk import write_whole
from ...feeder import Feeder, Loading, Unbalance
from ...notes import Notes
from ...periods import month_and_hour, stretches
from ...profiles.profile import Profiles
from ...scenario import Scenario
from ...worlds import World
from .limits import Limit, Outcome, Tail

_LOADING_PU, _UNBALANCE_PU = 0.1, 2.0  # the voltage excess that each counts as, per unit


def day_of(time_s: np.ndarray) -> np.ndarray:
    return (time_s // DAY_S).astype(int)


@dataclass(frozen=True)
class Evaluation:
    """What a fleet did. The first arrays have an entry per instant, and the energies per DER."""

    time_s: np.ndarray
    step_h: float
    outcomes: list[Outcome]
    reactive_kvar: np.ndarray
    curtailed_kw: np.ndarray
    loss_kw: np.ndarray
    trips: np.ndarray
    unsolved: np.ndarray
    tap_operations: np.ndarray
    capacitor_operations: np.ndarray
    hunting: np.ndarray
    available_kwh: np.ndarray
    curtailed_kwh: np.ndarray
    positions: np.ndarray  # instants by the regulators and capacitors that act
    sensed_pu: np.ndarray  # instants by DER phases, or without columns if it was not asked for
    outcomes_apart: list[Outcome] = field(default_factory=list)

    def extreme(self, kind: str) -> np.ndarray:
        """At each instant, the value nearest to a limit whose bound is the same everywhere."""
        found = next((found for found in self.outcomes if found.limit.kind == kind), None)
        if found is None or not found.limit.names:
            return np.full(len(self.time_s), np.nan)
        worst = found.worst_by_instant.astype(float)
        return np.where(np.isfinite(worst), found.limit.value(worst, 0), np.nan)

    @property
    def worst_hour_violation_fraction(self) -> float:
        return max(found.worst_share for found in self.outcomes if found.limit.quantity == "points")

    def curtailed_share(self, pooled: bool) -> np.ndarray:
        """Of each DER's available energy, or of the whole fleet's."""
        lost, had = self.curtailed_kwh, self.available_kwh
        if pooled:
            lost, had = lost.sum(keepdims=True), had.sum(keepdims=True)
        return lost / np.maximum(had, 1e-9)


@dataclass
class SwitchedFeeder:
    """The feeder with one state of its switches."""

    feeder: Feeder
    settler: Settler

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
        self, quantity: str, volts: np.ndarray, moving: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A row for each row of node voltages. NaN marks what is not judged in this topology."""
        feeder = self.feeder
        if quantity == "loading":
            return np.where(self.loading.default_rating, np.nan, self.loading(volts, moving))
        if quantity == "unbalance":
            found = np.full((len(volts), len(feeder.network.buses)), np.nan)
            found[:, self._unbalance_columns] = self.unbalance(volts)
            return found
        meter, on = (
            (feeder.network.meter, feeder.topology.judged)
            if quantity == "points"
            else (feeder.ders.meter, feeder.topology.der_live)
        )
        found = meter(volts)
        found[:, ~on] = np.nan
        return found


class Period:
    """The instants of a settled study, each in the topology that is planned for it.

    It takes `feeder` for its own, and applies the `edits` to it and to each further one that it
    loads. `sizes` multiplies each DER's available power.
    """

    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        profiles: Profiles,
        edits: Sequence[Callable[[Feeder], None]] = (),
    ) -> None:
        self.scenario, self.feeder, self.profiles = scenario, feeder, profiles
        self._edits, self._script, run = edits, "", scenario.timeline
        self.time_s = run.start_s + run.step_s * np.arange(run.steps)
        self.sizes = np.ones(len(feeder.ders))
        events = [e for e in scenario.switching if e.planned and e.time <= self.time_s[-1]]
        self.event_times_s = np.array([event.time for event in events])
        self.topologies: list[SwitchedFeeder] = []
        self._after_events = np.zeros(len(events) + 1, dtype=int)
        known: dict[frozenset[tuple[str, bool]], int] = {}
        for count in np.unique(self._events_by(self.time_s)).tolist():
            closed = {
                feeder.network.switch_name(name): name in event.close
                for event in events[:count]
                for name in event.open + event.close
            }
            self._after_events[count] = known.setdefault(frozenset(closed.items()), len(known))
            if len(known) > len(self.topologies):
                own = feeder.reloaded() if self.topologies else feeder
                for edit in edits:
                    edit(own)
                for event in events[:count]:
                    own.switch(event)
                self.topologies.append(SwitchedFeeder(own, Settler(own, profiles, scenario.feeder)))

    def edited(
        self,
        edits: Sequence[Callable[[Feeder], None]],
        script: str = "",
        world: World | None = None,
    ) -> "Period":
        """The same period on feeders that are loaded anew, with a further script and `edits`.

        Unlike after `adjust`, the regulators then start where they do in a run with that script.
        """
        scenario = self.scenario
        with tempfile.TemporaryDirectory(prefix="voltvar-") as folder:
            if script:
                write_whole(path := Path(folder, "network.dss"), script)
                keys = scenario.feeder.model_copy(
                    update={"edits": [*scenario.feeder.edits, str(path)]}
                )
                scenario = scenario.model_copy(update={"feeder": keys})
            feeder = world.feeder(scenario) if world else Feeder(scenario)
            profiles = world.profiles(self.profiles, feeder) if world else self.profiles
            period = Period(scenario, feeder, profiles, edits)
        period.scenario, period.sizes, period._script = self.scenario, self.sizes, script
        return period

    def in_world(self, world: World) -> "Period":
        """The same period, with the same settings of the feeder, in a world."""
        return self.edited(self._edits, self._script, world)

    def adjust(self, edits: Sequence[Callable[[Feeder], None]]) -> None:
        """Change the feeders where they are, which is far quicker than loading them anew."""
        for number, topology in enumerate(self.topologies):
            feeder, network = topology.feeder, topology.feeder.network
            revision, branches = network.revision, list(network.branches.values())
            for edit in edits:
                edit(feeder)
            if network.revision != revision:
                tapped = any(map(operator.is_not, branches, network.branches.values()))
                topology.settler.flow.take_settings(branches=tapped)
                if tapped:  # its gauges hold admittances
                    self.topologies[number] = SwitchedFeeder(feeder, topology.settler)

    def _events_by(self, time_s: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.event_times_s, time_s + 1e-6)

    def topology_at(self, time_s: np.ndarray) -> np.ndarray:
        return self._after_events[self._events_by(time_s)]

    def available_kw(self, time_s: np.ndarray) -> np.ndarray:
        return self.feeder.ders.available_kw(self.profiles.pv(time_s)) * self.sizes

    def peak_load_kw(self) -> float:
        parts = np.array_split(self.time_s, len(self.time_s) // 500 + 1)
        load_kw = self.feeder.injections.load_kw
        return max(float((self.profiles.load(time_s) @ load_kw).max()) for time_s in parts)

    def limits(
        self, tripping: Sequence[InverterConfig], loading: float | None, unbalance: float | None
    ) -> list[Limit]:
        """The voltage limits, the trip thresholds of `tripping`, and any further limits."""
        scenario, feeder = self.scenario, self.feeder
        design, risk = scenario.design, scenario.design.epsilon

        def same(kind: str, quantity: str, names: list[str], bound: float, *rest: float) -> Limit:
            sign = -1 if kind == "undervoltage" else 1
            return Limit(kind, quantity, names, np.full(len(names), bound), sign, *rest)

        points, volts = [point.name for point in feeder.network.points], scenario.limits
        found = [
            same("overvoltage", "points", points, volts.v_max_pu, design.epsilon_v_max or risk),
            same("undervoltage", "points", points, volts.v_min_pu, design.epsilon_v_min or risk),
        ]
        if tripping:
            names = [feeder.ders[der].name for der in feeder.ders.of_phase]
            windows = np.array([config.trip_window() for config in tripping])
            low, high = windows[feeder.ders.of_phase].T
            if np.isfinite(high).any():
                found.append(Limit("trip", "ders", names, high, sign=1, risk=0.0))
            if (low > DEAD_PU).any():
                found.append(Limit("trip", "ders", names, low, sign=-1, risk=0.0))
        if loading is not None:
            names = self.topologies[0].loading.names
            found.append(same("loading", "loading", names, loading, risk, _LOADING_PU))
        if unbalance is not None:
            buses = list(feeder.network.buses)
            found.append(same("unbalance", "unbalance", buses, unbalance, risk, _UNBALANCE_PU))
        return found

    def note_unrated(self, notes: Notes) -> None:
        """Note the branches that the limit on loading leaves out, if there are any."""
        gauge = self.topologies[0].loading
        if (unrated := np.flatnonzero(gauge.default_rating)).size:
            notes.info(
                "model",
                f"{len(unrated):,} branch(es), such as {gauge.names[unrated[0]]}, have only "
                "OpenDSS's default rating, and are no limit.",
            )

    def _cells(self, time_s: np.ndarray) -> np.ndarray:
        month, hour = month_and_hour(self.profiles.date, time_s)
        return 24 * (month - 1) + hour

    def evaluate(
        self,
        configs: Sequence[InverterConfig],
        limits: Sequence[Limit],
        time_s: np.ndarray,
        *,
        keep_sensed: bool = False,
        losses: bool = False,
        by_hour: bool = True,
        apart: np.ndarray | None = None,
        among_s: np.ndarray | None = None,
        start: np.ndarray | None = None,
        held: np.ndarray | None = None,
        watch: Callable[[SwitchedFeeder, SettledBlock], None] | None = None,
    ) -> Evaluation:
        """Settle a fleet at some instants, in order. DERs past a trip threshold stay connected.

        The limits are counted for each hour of each month, or without `by_hour` for all together.
        They are also counted for only the instants that `apart` marks. `time_s` may be a choice
        `among_s` more instants, of which the others count as inside the limits. The devices begin
        at the positions `start`, by default the feeder's, or are `held` at a row of them for each
        instant. `watch` is shown every block.
        """
        feeder, fleet = self.feeder, Fleet(configs)
        cells = self._cells(time_s) * by_hour
        among = None if among_s is None else self._cells(among_s) * by_hour
        tails = [Tail(limit, cells, among) for limit in limits]
        tails_apart = [] if apart is None else [Tail(limit, cells[apart]) for limit in limits]
        devices = self.topologies[0].settler.flow.moving
        positions = np.zeros((len(time_s), len(devices)), np.int16)
        reactive, curtailed, loss, trips = np.zeros((4, len(time_s)))
        unsolved, hunting = np.zeros((2, len(time_s)), dtype=bool)
        available_kw, curtailed_kw = np.zeros((2, len(configs)))
        sensed = np.empty((len(time_s), len(feeder.ders.phase_kva) * keep_sensed), np.float32)
        first_phase, tripped = feeder.ders.first_phase[:-1], np.zeros((1, len(configs)), dtype=bool)
        quantities = {limit.quantity for limit in limits} | ({"ders"} if keep_sensed else set())
        for number, span in stretches(self.topology_at(time_s)):
            topology = self.topologies[number]
            live = topology.feeder.topology.der_live[first_phase]
            before = positions[span.start - 1].astype(np.int64) if span.start else start
            before = before if held is None else held[span]
            for block in topology.settler.blocks(time_s[span], fleet, self.available_kw, before):
                if watch:
                    watch(topology, block)
                rows = slice(span.start + block.rows.start, span.start + block.rows.stop)
                moving = topology.settler.moving(block) if "loading" in quantities else None
                values = {
                    quantity: topology.read(quantity, block.volts, moving)
                    for quantity in quantities
                }
                for limit, tail in zip(limits, tails, strict=True):
                    tail.add(values[limit.quantity])
                if apart is not None:
                    for limit, tail in zip(limits, tails_apart, strict=True):
                        tail.add(values[limit.quantity][apart[rows]])
                positions[rows], hunting[rows] = block.positions, block.hunting
                if keep_sensed:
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
        step_h = self.scenario.time.step / 3600
        moves = np.abs(np.diff(positions, axis=0, prepend=positions[:1]))
        is_capacitor = np.array([name.startswith("capacitor.") for name in devices], bool)
        return Evaluation(
            time_s=time_s,
            step_h=step_h,
            outcomes=[tail.outcome() for tail in tails],
            reactive_kvar=reactive,
            curtailed_kw=curtailed,
            loss_kw=loss,
            trips=trips,
            unsolved=unsolved,
            tap_operations=moves[:, ~is_capacitor].sum(1),
            capacitor_operations=moves[:, is_capacitor].sum(1),
            hunting=hunting,
            available_kwh=available_kw * step_h,
            curtailed_kwh=curtailed_kw * step_h,
            positions=positions,
            sensed_pu=sensed,
            outcomes_apart=[tail.outcome() for tail in tails_apart],
        )
