"""Takes each solved step, and fills the result folder.

A step costs only a few array copies. Metrics and traces are worked out for a block of steps at
once, so the grid must call `drain` before it changes the network. An engine that solves whole
blocks hands them to `add_block`.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..control import InverterOutput, config as c
from ..errors import RunError
from ..feeder import Feeder, Moving
from ..feeder.nodes import Meter
from ..forecast.ensemble import Ensemble
from ..notes import Note, Notes, Severity, Subject
from ..optimizer.hourly.broadcast import Broadcast
from ..optimizer.hourly.feedback.readings import MeterReadings
from ..recording import RunSummary, folder as files
from ..recording.metrics import Metrics
from ..recording.scores import score
from ..recording.tables import EventRow
from ..recording.traces import Traces
from .description import begin_result, phase_names
from .meters import MeanVoltages, too_late
from .study import Study

DETAIL_BEFORE_S, DETAIL_AFTER_S = 2.0, 15.0
_BLOCK_VALUES = 80_000  # small enough to stay in the processor's cache
_PROGRESS_S, _CHUNK_S = 1.0, 60.0  # wall time between summaries, and at most between trace files
_MOST_NOTES = 500
_EVENTS = {
    c.TRIPPED: "trip",
    c.FALLBACK: "fallback",
    c.HOLDING: "hold",
    c.DEAD: "de-energised",
    c.RUNNING: "resume",
}


class SolvedSteps(NamedTuple):
    """A row for each step: node voltages, the sources' power, and what the DERs gave and had."""

    volts: np.ndarray
    source_kva: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    state: np.ndarray
    available_kw: np.ndarray

    @classmethod
    def empty(cls, feeder: Feeder) -> "SolvedSteps":
        """Room for a block of steps."""
        nodes = len(feeder.network.volts)
        rows = min(max(_BLOCK_VALUES // nodes, 20), 600)
        return cls(
            np.empty((rows, nodes), complex),
            np.empty(rows, complex),
            *np.empty((2, rows, len(feeder.ders.points))),
            *np.empty((2, rows, len(feeder.ders))),
        )

    def first(self, count: int) -> "SolvedSteps":
        return SolvedSteps(*(values[:count] for values in self))


class Recorder:
    """Fills one run's result folder.

    Attributes
    ----------
    summary : RunSummary
        The engine keeps its own counts in it. The figures are brought up to date as it is written.
    """

    def __init__(self, study: Study, folder: Path, engine: str) -> None:
        self._study, self._feeder, self.folder = study, study.feeder, folder
        scenario, feeder = study.scenario, study.feeder
        self._run = scenario.timeline
        self._metrics = Metrics(feeder, scenario, study.profiles.date)
        self.summary = RunSummary(
            **begin_result(folder, study, engine).as_json(),
            **dict(self._metrics.totals()),
            planned_steps=self._run.steps,
            loop_wall_s=0,
            tap_operations=0,
            capacitor_operations=0,
            infeasible_designs=0,
            doubtful_designs=0,
        )
        self._notes = Notes(study.notes)
        self._events: list[EventRow] = []
        for table in ("gains", "events", "intervals", "forecasts"):
            files.append_rows(folder, table, [])

        self._steps = SolvedSteps.empty(feeder)
        rows = len(self._steps.volts)
        self._trace_every = max(self._run.count(scenario.output.trace_step), 1)
        self._row = 0
        self._limit = min(rows, max(self._run.count(5), 1)) if scenario.time.wall_clock else rows
        self._state = np.full(len(feeder.ders), float(c.RUNNING))
        self._state_bytes = self._state.tobytes()
        self._means = (
            MeanVoltages(scenario, feeder, study.designer.feeder) if scenario.metering else None
        )
        if study.needs_gains and (text := too_late(scenario)):
            self.warn("design", text)
        self._start_traces()
        self._summary_at = self._chunk_at = time.monotonic()
        self._write_summary()

    def _start_traces(self) -> None:
        scenario, feeder = self._study.scenario, self._feeder
        wanted = {name.lower() for name in scenario.output.buses} or feeder.network.buses
        points = {p.name: p for p in feeder.network.points + feeder.ders.points if p.bus in wanted}
        self._traced = Meter(list(points.values()))
        names = phase_names(feeder)
        totals = [
            f"{kind}_{phase}" for kind in ("load_kw", "load_kvar", "pv_kw") for phase in "abc"
        ]
        columns = {
            "voltages": list(points),
            "ders": [f"{kind}:{name}" for kind in ("p_kw", "q_kvar") for name in names],
            "detail": [f"{kind}:{name}" for kind in ("v_pu", "q_kvar") for name in names],
            "extremes": ["v_min_pu", "v_max_pu"],
            "feeder": [*totals, "der_kw", "der_kvar", "source_kw", "source_kvar", "loss_kw"],
        }
        if self._means:
            columns["readings"] = self._means.recorded
        self._traces = Traces(self.folder / "traces", columns)
        self._on_phases = on_phases = _phase_shares(
            [load.conductors for load in feeder.injections.loads]
        )
        powers = np.array([[load.kw, load.kvar] for load in feeder.injections.loads]).reshape(-1, 2)
        self._load_totals = np.hstack([on_phases * powers[:, :1], on_phases * powers[:, 1:]])
        self._pv_totals = _phase_shares([sum(der.pairs, ()) for der in feeder.ders])
        moments = self._run.updates(scenario.design.period) + [e.time for e in scenario.switching]
        if scenario.time.settled or self._run.step_s > DETAIL_AFTER_S:  # no transient shows
            moments = []
        self._moments_s = np.array([*sorted(moments), np.inf])

    def add(self, step: int, output: InverterOutput, available_kw: np.ndarray) -> None:
        """Take the step that the feeder has just solved."""
        steps, row = self._steps, self._row
        steps.volts[row] = self._feeder.network.volts
        steps.source_kva[row] = self._feeder.network.source_power_kva()
        steps.state[row], steps.p_kw[row], steps.q_kvar[row] = output
        steps.available_kw[row] = available_kw
        if output.state.tobytes() != self._state_bytes:
            self._note_states(self._run.time_s(step), output.state)
        self._row = row + 1
        if self._row == self._limit:
            self.drain()

    def add_block(self, steps: SolvedSteps, moving: Moving | None = None) -> None:
        """Take the run's next steps.

        The feeder's present branches hold for all of them, but for those that are `moving`.
        """
        self.drain()
        if (steps.state != self._state).any():
            before = np.vstack([self._state, steps.state[:-1]])
            for row in np.flatnonzero((steps.state != before).any(1)).tolist():
                self._note_states(self._run.time_s(self._metrics.steps + row), steps.state[row])
        self._take(steps, moving)

    def _note_states(self, time_s: float, state: np.ndarray) -> None:
        for i in np.flatnonzero(state != self._state):
            was_off = self._state[i] in (c.TRIPPED, c.DEAD)
            event = _EVENTS[int(state[i])]
            if was_off and state[i] == c.TRIPPED:
                event = "re-energised"  # and waits out its reconnection time
            elif was_off and state[i] != c.DEAD:
                event = "reconnect"
            self._metrics.trips[i] += event == "trip"
            self.event(time_s, event, self._feeder.ders[i].name)
        self._state, self._state_bytes = state.copy(), state.tobytes()

    def count_trip(self, time_s: float, der: int, detail: str) -> None:
        """Record a trip that no change of state shows. `der` is its place in the feeder's list."""
        self._metrics.trips[der] += 1
        self.event(time_s, "trip", self._feeder.ders[der].name, detail)

    def event(self, time_s: float, event: str, name: str = "", detail: str = "") -> None:
        self._events.append(EventRow(time_s, event, name, detail))

    def tell(self, notes: Iterable[Note]) -> None:
        """Add notes and warnings to the summary. Each stands once, however often it is told."""
        for note in notes:
            alike = [known.text for known in self._notes if known.severity == note.severity]
            if note.text not in alike and len(alike) < _MOST_NOTES:
                self._notes.append(note)

    def warn(self, subject: Subject, text: str) -> None:
        """Add a doubt about the result, or trouble with a device, to the summary."""
        self.tell([Note(subject, text, Severity.WARNING)])

    def design(self, design: Broadcast) -> None:
        """Record a period's gains, and what is infeasible or doubtful about them."""
        files.append_design(self.folder, design)
        start_s, report = design.gains.start_s, design.report
        self.tell(Note("design", text, Severity.WARNING) for text in report.notes or ())
        if report.status == "infeasible":
            self.summary.infeasible_designs += 1
            detail = f"the least epsilon that can be met is {report.epsilon_met}"
            self.event(start_s, "infeasible", "optimizer", detail)
        if report.doubtful:
            self.summary.doubtful_designs += 1
            self.event(start_s, "doubt", "optimizer", " ".join(report.notes or ()))

    def forecast(self, issued_s: float, ensembles: list[Ensemble]) -> None:
        """Record how each interval's forecast compares with what happens in the run."""
        scenario, profiles = self._study.scenario, self._study.profiles
        rows = [x for e in ensembles for x in score(scenario, self._feeder, profiles, issued_s, e)]
        files.append_rows(self.folder, "forecasts", rows)

    def mean_voltages(self) -> list[MeterReadings]:
        """The customers' true voltages in the meters' periods that ended since the last call."""
        assert self._means
        self.drain()
        return self._means.take()

    def readings(self, periods: list[MeterReadings]) -> None:
        """Record what the meters sent, under the start of each period."""
        assert self._means
        v_pu = [[p.v_pu.get(name, np.nan) for name in self._means.recorded] for p in periods]
        self._traces.add("readings", np.array([p.start_s for p in periods], float), np.array(v_pu))

    def drain(self) -> None:
        """Work out the steps that `add` has gathered."""
        count, self._row = self._row, 0
        if count:
            self._take(self._steps.first(count), None)

    def _take(self, steps: SolvedSteps, moving: Moving | None) -> None:
        volts, source_kva, p_kw, q_kvar, _, available_kw = steps
        run, first, traces = self._run, self._metrics.steps, self._traces
        time_s = np.round(run.start_s + np.arange(first, first + len(volts)) * run.step_s, 6)
        extremes, losses_kw = self._metrics.add_network(time_s, volts, source_kva, moving)
        self._metrics.add_ders(p_kw, q_kvar, available_kw)
        traces.add("extremes", time_s, extremes)
        if self._means:
            self._means.add(time_s, volts)

        rows = slice(-first % self._trace_every, None, self._trace_every)
        if len(traced_s := time_s[rows]):
            p, q, source = p_kw[rows], q_kvar[rows], source_kva[rows]
            traces.add("voltages", traced_s, self._traced(volts[rows]))
            traces.add("ders", traced_s, p, q)
            pv_kw, der = available_kw[rows] @ self._pv_totals, (p.sum(1), q.sum(1))
            totals = self._loads(traced_s), pv_kw, *der, source.real, source.imag, losses_kw[rows]
            traces.add("feeder", traced_s, *totals)
        next_s = self._moments_s[np.searchsorted(self._moments_s, time_s - DETAIL_AFTER_S, "right")]
        if (near := time_s >= next_s - DETAIL_BEFORE_S).any():
            traces.add("detail", time_s[near], self._feeder.ders.meter(volts[near]), q_kvar[near])

        if (now := time.monotonic()) > self._summary_at + _PROGRESS_S:
            self._summary_at = now
            self._write_rows()
            self._write_summary()
            if now > self._chunk_at + _CHUNK_S:
                self._chunk_at = now
                traces.flush()

    def _loads(self, time_s: np.ndarray) -> np.ndarray:
        """The kW and then the kvar that the loads on each phase are set to."""
        profile_s = self._study.scenario.time.profile_step
        set_s = np.floor(time_s / profile_s + 1e-9) * profile_s
        profiles = self._study.profiles
        totals = profiles.load(set_s) @ self._load_totals
        if profiles.schedule:
            extra_kvar = profiles.schedule(set_s)[
                :, self._feeder.injections.schedule_columns.extra_kvar
            ]
            totals[:, 3:] += extra_kvar @ self._on_phases
        return totals

    def _write_summary(self) -> None:
        summary = self.summary
        for key, figure in self._metrics.totals():
            setattr(summary, key, figure)
        summary.tolerance_pu = self._feeder.engine.tolerance_pu
        summary.set_notes(Notes(self._notes))  # a copy, as another thread may add one
        files.write_summary(self.folder, summary)

    def _write_rows(self) -> None:
        events, self._events = self._events, []
        intervals = self._metrics.voltages.intervals.take()
        for table, rows in (("events", events), ("intervals", intervals)):
            if rows:
                files.append_rows(self.folder, table, rows)

    def _write_rest(self) -> None:
        self.drain()
        self._metrics.voltages.intervals.close()
        self._write_rows()
        self._metrics.write(self.folder)
        self._traces.close()

    def complete(self) -> None:
        self._write_rest()
        self.summary.status = "complete"
        self._write_summary()

    def fail(self, cause: str) -> None:
        """Save what there is. The disk may be the cause, so the summary goes first."""
        self.event(self._run.time_s(self._metrics.steps + self._row), "fault", detail=cause)
        self.summary.status, self.summary.cause, self._summary_at = "failed", cause, np.inf
        with suppress(RunError, RuntimeError):
            self._write_summary()
            self._write_rest()
            self._write_summary()


def _phase_shares(conductors: list[tuple[int, ...]]) -> np.ndarray:
    """For each element, the share of its power on conductors 1, 2 and 3."""
    on = np.array([[n in used for n in (1, 2, 3)] for used in conductors], float).reshape(-1, 3)
    return on / np.maximum(on.sum(1, keepdims=True), 1)
