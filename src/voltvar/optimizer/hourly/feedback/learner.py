"""What the optimizer believes of the real feeder, from one design to the next."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....clock import DAY_S
from ....closed_loop import Setting
from ....forecast.ensemble import Ensemble
from ....scenario import Scenario
from .. import doubts
from ..broadcast import FeedbackReport
from ..draws import Draws
from ..sampling import usual_positions
from .errors import ModelErrors
from .faults import MeterFaults
from .hindcast import Hindcast, hindcast
from .kalman import update
from .margins import Doubt, LearnedMargins
from .readings import MeterReadings

_MEMBERS = 32  # of each forecast interval that are kept, to predict its readings
_CERTAIN_SIGMAS = 4.0  # a reading this far past a voltage shows that the voltage was past it too
_MOST_NAMED = 20


@dataclass
class _Designed:
    """A stretch of time with one forecast and one setting of the law."""

    start_s: float
    end_s: float
    ensemble: Ensemble
    setting: Setting
    source_pu: float | None
    hindcast: Hindcast | None = None


class Learner:
    """Corrects the model in `draws`, and says what doubt is left.

    For each period, call `hear` with the readings that have come, `doubt` before the design, and
    `remember` and `report` after it. It needs nothing of a law but its setting.
    """

    def __init__(self, scenario: Scenario, errors: ModelErrors, draws: Draws) -> None:
        self._scenario, self._errors, self._draws = scenario, errors, draws
        self._meters = scenario.metering if scenario.design.learns else None
        self._belief, self._as_of_s = errors.open_minded, -math.inf
        limits = scenario.limits
        self._learned = LearnedMargins((limits.v_min_pu, limits.v_max_pu), scenario.design.epsilon)
        self._past: list[_Designed] = []
        self._positions: np.ndarray | None = None
        self._faults, self._read_until_s = MeterFaults(), dict[str, float]()
        self._surprises_pu: list[float] = []
        self._used: set[str] = set()
        self._from_meters, self._overdue, self._age_s = False, False, math.inf
        self._early = False

    def hear(self, readings: Iterable[MeterReadings], now_s: float) -> None:
        """Learn from readings. Those from after `now_s`, and a meter's repeats, are passed over."""
        if self._meters is None:
            return
        for period in sorted(readings, key=lambda period: period.end_s):
            until_s, start_s = self._read_until_s, period.start_s + 1e-6
            fresh = {k: v for k, v in period.v_pu.items() if until_s.get(k, -math.inf) < start_s}
            if period.end_s > now_s + 1e-6:
                self._early = True
            elif fresh:
                until_s |= dict.fromkeys(fresh, period.end_s)
                self._learn(period._replace(v_pu=fresh), self._meters.error_pu)

    def _hindcasts(self, start_s: float, end_s: float) -> list[tuple[Hindcast, float]]:
        """Those of a period with their shares of it, or none if it cannot be predicted."""
        found = []
        for past in self._past:
            share = (min(past.end_s, end_s) - max(past.start_s, start_s)) / (end_s - start_s)
            if share > 1e-9:
                past.hindcast = past.hindcast or self._predict(past)
                found += [(past.hindcast, share)] if past.hindcast else []
            else:
                past.hindcast = None
        whole = math.isclose(sum(share for _, share in found), 1)
        return found if whole and len({h.sampler for h, _ in found}) == 1 else []

    def _predict(self, past: _Designed) -> Hindcast | None:
        self._draws.assume(self._belief.mean)
        part = self._draws.again(past.start_s, past.end_s, past.ensemble, past.source_pu)
        if part is None:
            return None
        sampler, block, samples = part.sampler, part.block, part.samples
        if sampler.flow.moving:
            block, samples = sampler.answered(block, samples, past.setting, self._positions)
            self._positions = usual_positions(samples)
        v_rows = sampler.settle(block, samples, past.setting).v_rows
        if not (solved := np.flatnonzero(~np.isnan(v_rows[0]))).size:
            return None
        part = replace(part, block=block.take(solved), samples=samples.take(solved))
        epsilon = self._scenario.design.epsilon
        return hindcast(part, past.setting, v_rows[:, solved], self._belief, epsilon)

    def _learn(self, period: MeterReadings, error_pu: float) -> None:
        if not (hindcasts := self._hindcasts(period.start_s, period.end_s)):
            return
        row_of, faults = hindcasts[0][0].sampler.paths.row_of, self._faults
        names = [k for k, v in period.v_pu.items() if faults.usable(k, v, known=k in row_of)]
        if not names:
            return
        rows, read_pu = (np.array([of[name] for name in names]) for of in (row_of, period.v_pu))
        before = self._errors.aged(self._belief, period.end_s - self._as_of_s)
        found = update(self._errors, before, hindcasts, rows, read_pu, error_pu)
        self._belief, self._as_of_s = found.belief, max(period.end_s, self._as_of_s)
        for name, row, used in zip(names, rows, found.used, strict=True):
            faults.follow(name, float(found.v_pu[row]))
            if used:
                self._used.add(name)
            else:
                faults.leave_out(name, "contradicted")
        self._surprises_pu += found.surprise_pu[found.used].tolist()
        assert self._meters
        slack_pu = _CERTAIN_SIGMAS * math.hypot(error_pu, self._meters.bias_pu)
        lowest_pu = min(found.v_pu.min(), read_pu[found.used].min() + slack_pu)
        highest_pu = max(found.v_pu.max(), read_pu[found.used].max() - slack_pu)
        self._learned.observe((lowest_pu, highest_pu), (found.lowest_pu, found.highest_pu))

    def doubt(self, start_s: float, end_s: float) -> Doubt:
        """Correct the model for a period, and give what is still unknown of it."""
        meters, self._age_s = self._meters, start_s - self._as_of_s
        due_s = meters.period + meters.delay + self._scenario.design.lead if meters else 0
        oldest_s = start_s - due_s - meters.max_age if meters else -math.inf
        self._overdue = max(self._as_of_s, self._scenario.time.start) < oldest_s
        self._from_meters = math.isfinite(self._age_s) and not self._overdue
        belief, learned_pu = self._errors.stated, np.zeros(2)
        if self._from_meters:
            belief = self._errors.aged(self._belief, (start_s + end_s) / 2 - self._as_of_s)
            learned_pu = self._learned.pu
        self._draws.assume(belief.mean)
        return Doubt(belief, self._scenario.uncertainty.confidence, learned_pu)

    def remember(
        self,
        start_s: float,
        end_s: float,
        forecast: Sequence[Ensemble],
        setting: Setting,
        source_pu: float | None,
    ) -> None:
        """Keep what it takes to predict a period's readings. It replaces any earlier design."""
        if self._meters is None:
            return
        oldest_s = start_s - self._meters.delay - self._meters.max_age - 2 * DAY_S
        kept = [past for past in self._past if oldest_s < past.end_s and past.start_s < start_s]
        for past in kept[-1:]:
            past.end_s = min(past.end_s, start_s)
        for e in sorted(forecast, key=lambda e: e.start_s):
            span = max(e.start_s, start_s, *(past.end_s for past in kept[-1:])), min(e.end_s, end_s)
            if span[0] < span[1]:
                few = Ensemble(e.start_s, e.end_s, e.load[:_MEMBERS].copy(), e.pv[:_MEMBERS].copy())
                kept.append(_Designed(*span, few, setting, source_pu))
        self._past = kept

    def report(
        self, doubt: Doubt, correction_pu: float, margins_pu: tuple[float, float]
    ) -> tuple[FeedbackReport, list[str]]:
        """What a design rested on, and notes on the readings since the last one."""
        left_out, notes = self._faults.take()
        surprises_pu, used = np.array(self._surprises_pu), len(self._used)
        self._surprises_pu, self._used = [], set()
        if self._overdue:
            notes.append(doubts.READINGS_STOPPED)
        if self._early:
            notes.append(doubts.READINGS_EARLY)
            self._early = False
        mean, places = doubt.belief.mean, self._errors.places

        def average(kind: str, power: int = 1) -> float:
            return (
                float(np.mean(mean[places[kind]] ** power) ** (1 / power))
                if kind in places
                else 0.0
            )

        report = FeedbackReport(
            basis="meters" if self._from_meters else "uncertainty",
            correction_pu=correction_pu,
            margin_under_pu=float(margins_pu[0]),
            margin_over_pu=float(margins_pu[1]),
            learned_under_pu=float(doubt.learned_pu[0]),
            learned_over_pu=float(doubt.learned_pu[1]),
            source_offset_pu=average("source") + average("wander"),
            impedance=average("impedance"),
            sensing_rms_pu=average("sensing", 2),
            noncompliant=average("noncompliant"),
            meters=used,
            left_out=" ".join(left_out[:_MOST_NAMED]) + " ..." * (len(left_out) > _MOST_NAMED),
            age_s=self._age_s if math.isfinite(self._age_s) else None,
            surprise_pu=float(np.sqrt(np.mean(surprises_pu**2))) if used else None,
        )
        return report, notes
