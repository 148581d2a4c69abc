"""What `tune` does with an `[uncertainty]` table: try its candidates in worlds, and say so."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...analysis.wording import count
from ...optimizer.fixed import evidence
from ...optimizer.fixed.rows import FailureRow
from ...optimizer.fixed.tuner import Trial, Tuner
from ...optimizer.robust.design import RobustDesign
from ...optimizer.robust.tally import BOUND_CONFIDENCE, ErrorRow, WorldRow, WorldTally
from ...optimizer.robust.trials import WorldTrials, world_count
from ...recording import folder as files
from ...recording.tuning import Robustness
from ...scenario.uncertainty import ERRORS
from .candidates import Contender

NOMINAL = "nominal"  # the settings that were tuned for the model alone
_MOST_MORE_PU = 0.003  # a design that misses by more has run out of vars, and not of luck


class TuningWorlds:
    """Hardens the tuner's designs, and judges candidates on the instants that `unseen` marks."""

    def __init__(self, tuner: Tuner, unseen: np.ndarray, announce: Callable[[str], None]) -> None:
        self._tuner, self._announce, self._design = tuner, announce, RobustDesign(tuner)
        period = tuner.period
        self._scenario, self._first = period.scenario, 1
        self._time_s = period.time_s[unseen] if unseen.any() else period.time_s
        self._nominal: Trial | None = None
        self._nominal_rows: list[WorldRow] = []

    def hardened(self, name: str, trial: Trial) -> Trial:
        """Settings for the worlds, from some for the model. Those that fail on it stay."""
        if self._tuner.goal.failure_pu(trial.result):
            return trial
        if name == "tuned":
            self._nominal = self._nominal or trial
            self._announce("Designing for the worlds of [uncertainty].")
        return self._design.improve(trial)

    def wider(self, one: Contender) -> Trial | None:
        """A design on all days and further inside the limits, if `one` only just failed."""
        if not one.fails_in_worlds or not self._design.reached(one.variables):
            return None
        self._announce("Too few of those worlds hold. Designing again, with a wider margin.")
        excess_pu = [row.excess_pu for row in one.worlds if not row.holds and row.excess_pu]
        more_pu = min(float(np.median(excess_pu or [0])) / 2, _MOST_MORE_PU)
        self._first += world_count(self._scenario)  # the worlds that failed it have now been seen
        return self._design.corrected(Trial(one.variables, one.result, one.lineariser), more_pu)

    def _trials(self, one: Contender | Trial) -> WorldTrials:
        return WorldTrials(one.lineariser.period, self._tuner.goal.limits, self._time_s)

    def judge(self, candidates: Sequence[Contender]) -> None:
        """Try in new worlds those that hold on the model. All on one network share each world."""
        due = [one for one in candidates if not one.excess_pu]
        if due:
            self._announce(f"Verifying in {world_count(self._scenario)} new worlds.")
        for period in dict.fromkeys(one.lineariser.period for one in due):
            alike = [one for one in due if one.lineariser.period is period]
            fleets = {one.name: one.configs for one in alike}
            nominal = self._nominal
            if nominal and nominal.lineariser.period is period and not self._nominal_rows:
                fleets[NOMINAL] = list(nominal.variables.on_inverters(self._tuner.configs))
            rows = self._trials(alike[0]).run(fleets, self._first, whole=["tuned"])
            self._nominal_rows = rows.get(NOMINAL, self._nominal_rows)
            for one in alike:
                one.worlds = rows[one.name]

    def write(
        self, folder: Path, best: Contender, candidates: Sequence[Contender]
    ) -> tuple[Robustness | None, list[FailureRow]]:
        """Write the tables. Returns the summary's part, if any world was tried, and any failure."""
        if not best.worlds:
            return None, []
        errors: list[ErrorRow] = []
        if best.fails_in_worlds:
            self._announce("Looking for the error that stands in the way.")
            errors = self._trials(best).errors(best.configs, best.worlds)
        others = [one.worlds for one in candidates if one is not best] + [self._nominal_rows]
        tallies = [WorldTally.of(best.worlds, errors), *map(WorldTally.of, filter(None, others))]
        files.append_rows(folder, "worlds", [row for own in (best.worlds, *others) for row in own])
        files.append_rows(folder, "errors", errors)
        files.append_rows(folder, "robustness", map(vars, tallies))
        found = Robustness(
            confidence=self._scenario.uncertainty.confidence,
            met=not best.fails_in_worlds,
            design_worlds=self._design.worlds,
            days=evidence.day_count(self._time_s),
            days_unseen=best.verification.independent,
            recommended=tallies[0],
        )
        if self._nominal and self._nominal_rows:
            goal, period = self._tuner.goal, self._tuner.period
            whole = self._tuner.at(self._nominal, period.time_s).result
            found.nominal = tallies[-1]
            found.nominal_cost_kvarh = float(goal.cost_kvar(whole).sum() * whole.step_h)
        return found, [] if found.met else [_failure(found, errors)]


def _failure(found: Robustness, errors: Sequence[ErrorRow]) -> FailureRow:
    """Why the limits hold in too few worlds."""
    one = found.recommended
    cause = (
        f"The limits hold on the model, but in only {one.held:,} of {one.worlds:,} worlds, where "
        f"uncertainty.confidence asks for {found.confidence:.0%}."
    )
    if one.matters_most:
        worst = errors[0]
        cause += f" What stands in the way is {ERRORS[worst.error]} (uncertainty.{worst.error})"
        if worst.mended:
            cause += f": without that error, {worst.mended} of {worst.failing} failing worlds hold."
        else:
            cause += ", although no failing world that was tried holds without that error alone."
    return FailureRow(limit="worlds", share=round(1 - one.share, 6), cause=cause)


def sentences(found: Robustness, cost_kvarh: float) -> Iterator[str]:
    """What the worlds show of the advice, which costs `cost_kvarh` on the model."""
    one, days = found.recommended, count(found.days, "day")
    yield (
        f"In {one.worlds:,} worlds that the design did not see, on {days} that it "
        f"{'did not see either' if found.days_unseen else 'did see'}, the limits held in "
        f"{one.held:,}. With {BOUND_CONFIDENCE:.0%} confidence they hold in at least "
        f"{one.share_at_least:.0%} of all worlds, and {found.confidence:.0%} was asked for."
    )
    trips = f" In {count(one.with_trips, 'world')}, some DER reads a voltage at which it trips."
    yield (
        "A world is judged on its voltages, and on loading and unbalance if they have a limit. "
        "Trips, stability, and the caps on curtailment and tap operations are judged on the model "
        "only." + trips * bool(one.with_trips)
    )
    if (nominal := found.nominal) and (before := found.nominal_cost_kvarh) is not None:
        text = (
            f"Settings tuned for the model alone held in {nominal.held:,} of {nominal.worlds:,} of "
            f"those worlds, and cost {before:,.0f} kvarh on the model."
        )
        if cost_kvarh >= before + 0.5:
            share = f", or {cost_kvarh / before - 1:.0%}," if before >= 0.5 else ""
            text += (
                f" So allowing for the errors costs {cost_kvarh - before:,.0f} kvarh{share} more."
            )
        yield text
