"""A settled study as a run: its equilibria go to the recorder, with what is doubtful about them."""

import datetime
from pathlib import Path

import numpy as np

from ..clock import DAY_S, format_clock
from ..closed_loop.ac import SettledBlock, Settler
from ..closed_loop.stability.screen import OscillationScreen
from ..control import DEAD
from ..control.fleet import Fleet
from ..errors import RunError
from ..feeder.compiled.cases import Cases
from .grid import Switchboard, record_moves
from .recorder import Recorder, SolvedSteps
from .study import Study

_TRIP_NOTE = (
    "A settled study does not disconnect DERs. Each time an equilibrium takes one past a trip "
    "threshold counts as a trip, and it goes on exporting. The real voltages would be less "
    "extreme, and more energy would be lost. The first is at {when}. {rerun}"
)
_DOUBTS = {
    "unsettled": "In {count:,} step(s), the first at {when}, no equilibrium of the inverters was "
    "found, and the last attempt is recorded. {rerun}",
    "hunting": "In {count:,} step(s), the first at {when}, the regulators or capacitors never came "
    "to rest. Widen their bands.",
    "oscillating": "In {count:,} step(s), the first at {when}, the real inverters would oscillate "
    "and not reach the equilibrium that is recorded. {cure}",
}


class SettledRun:
    """Takes the steps of a run to their equilibria, and records them."""

    def __init__(self, study: Study, folder: Path, fleet: Fleet) -> None:
        self._study, self._fleet, self._run = study, fleet, study.scenario.timeline
        self._switchboard = Switchboard(study)
        self.recorder = Recorder(study, folder, "direct")
        self._settler = Settler(study.feeder, study.profiles, study.scenario.feeder)
        self.flow = self._settler.flow
        self._screen = OscillationScreen(study.scenario, self._settler)
        self._positions: np.ndarray | None = None
        self._tripping = np.zeros(len(fleet.ders), bool)
        self._tripped = False
        self._doubts = dict.fromkeys(_DOUBTS, (0, 0.0))  # the steps, and the time of the first
        self._update_summary()

    def run(self, step: int, stop: int) -> None:
        """Settle and record the steps up to `stop`."""
        run = self._run
        while step < stop:
            self._switchboard.operate(step, self.recorder)
            until_s = min(self._fleet.update(run.time_s(step)), run.end_s)
            end = min(stop, self._switchboard.next_step, max(run.step_at(until_s), step + 1))
            time_s = np.round(run.start_s + np.arange(step, end) * run.step_s, 6)
            for block in self._settler.blocks(time_s, self._fleet, positions=self._positions):
                self._record(time_s[block.rows], block)
            step = end
        self.recorder.summary.audit_mismatch_kva = self._study.feeder.worst_mismatch_kva

    def _update_summary(self) -> None:
        for kind, (count, first_s) in self._doubts.items():
            setattr(self.recorder.summary, f"{kind}_steps", count)
            setattr(self.recorder.summary, f"{kind}_time_s", first_s if count else None)

    def finish(self) -> None:
        """Put the doubts into words."""
        for kind, (count, first_s) in self._doubts.items():
            if count:
                cure = self._screen.cure() if kind == "oscillating" else ""
                text = _DOUBTS[kind].format(count=count, cure=cure, **self._words(first_s))
                self.recorder.warn("run", text)
        if count := self._screen.unjudged_steps:
            self.recorder.warn(
                "run",
                f"In {count:,} step(s) the inverters might oscillate, and there are too many DERs "
                "to tell. Run a day without time.settled.",
            )

    def _words(self, time_s: float) -> dict[str, str]:
        """A moment of a long run as a reader would say it, and how to look at it more closely."""
        day, clock_s = divmod(time_s, DAY_S)
        when = f"{format_clock(clock_s).removesuffix(':00')} on day {day + 1:.0f}"
        if date := self._study.profiles.date:
            when += f" ({date + datetime.timedelta(days=day)})"
        start = format_clock(max(time_s - 3600, self._run.start_s)).removesuffix(":00")
        keys = f"time.settled=false, time.step=1s, time.start={start} and time.duration=3h"
        return {"when": when, "rerun": f"To see it in time, set {keys}."}

    def _record(self, time_s: np.ndarray, block: SettledBlock) -> None:
        feeder, recorder = self._study.feeder, self.recorder
        if not block.solved.all():
            raise RunError(self._why_unsolved(time_s[np.argmin(block.solved)], block))
        live = np.logical_and.reduceat(feeder.topology.der_live, feeder.ders.first_phase[:-1])
        state = np.where(live, self._fleet.ders["mode"], DEAD).astype(float)
        steps = SolvedSteps(
            volts=block.volts,
            source_kva=block.source_kva,
            p_kw=block.p_kw,
            q_kvar=block.q_kvar,
            state=np.broadcast_to(state, block.available_kw.shape),
            available_kw=block.available_kw,
        )
        recorder.add_block(steps, self._settler.moving(block))
        self._record_moves(time_s, block.positions)
        self._record_trips(time_s, block.tripping)
        oscillating = self._screen.oscillates(self._fleet, block)
        for kind, rows in zip(_DOUBTS, (~block.settled, block.hunting, oscillating), strict=True):
            count, first_s = self._doubts[kind]
            if rows.any() and not count:
                first_s = float(time_s[np.argmax(rows)])
                recorder.event(first_s, kind, detail="the first such step")
            self._doubts[kind] = count + int(rows.sum()), first_s
        self._update_summary()

    def _why_unsolved(self, time_s: float, block: SettledBlock) -> str:
        """Why OpenDSS finds no power flow at the first instant that has none."""
        profiles, now_s = self._study.profiles, np.array([time_s])
        cause, row = "the power flow has no solution.", [np.argmin(block.solved)]
        case = Cases(
            profiles.load(now_s), block.p_kw[row], block.q_kvar[row], profiles.scheduled(now_s)
        )
        try:
            self.flow.solve_case(case)
        except RunError as error:
            cause = str(error)
        return f"at {self._words(time_s)['when']}, {cause}"

    def _record_moves(self, time_s: np.ndarray, positions: np.ndarray) -> None:
        first = positions[0] if self._positions is None else self._positions
        before, self._positions = np.vstack([first, positions[:-1]]), positions[-1]
        for row, device in np.argwhere(before != positions).tolist():
            move = int(before[row, device]), int(positions[row, device])
            record_moves(self.recorder, float(time_s[row]), {self.flow.moving[device]: move})

    def _record_trips(self, time_s: np.ndarray, tripping: np.ndarray) -> None:
        begins = tripping & ~np.vstack([self._tripping, tripping[:-1]])
        self._tripping = tripping[-1]
        for row, der in np.argwhere(begins).tolist():
            if not self._tripped:
                self._tripped = True
                self.recorder.warn("run", _TRIP_NOTE.format(**self._words(time_s[row])))
            self.recorder.count_trip(float(time_s[row]), der, "settled: it is left connected")
