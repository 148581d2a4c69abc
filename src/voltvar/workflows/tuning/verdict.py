"""The result of `tune` in plain sentences."""

import calendar
import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...analysis.wording import amount, count, limit_value
from ...control.codes import PRESETS
from ...feeder import Feeder
from ...feeder.nodes import with_volts
from ...notes import listed
from ...optimizer.fixed import evidence
from ...optimizer.fixed.rows import FailureRow
from ...recording.tuning import ChangeRow, Effects, StrategyRow, TuneSummary, Verification
from . import robustness
from .candidates import Contender
from .design import CurveDesign

_IN_THE_RECORD = ("overvoltage", "undervoltage")
_MISSES = {
    "trip": "trips step by step",
    "stability": "a loop that is not stable with a margin",
    "convergence": "instants without an equilibrium",
    "tap_operations": "too many tap operations",
    "worlds": "too many worlds in which the limits do not hold",
}
_SUBJECTS = {
    "tuned": "the tuned settings",
    "common": "the best common curve",
    "default": "the default curve",
    "none": "no control",
    "current": "today's settings",
    "network": "new settings for the network alone",
    "network-none": "new settings for the network, and no vars",
}


def day_name(date: datetime.date | None, day: int) -> str:
    """A study day, which tables count from 0, as people name it."""
    then = date and date + datetime.timedelta(day)
    return f"{then.day} {then:%b %Y}" if then else f"day {day + 1}"


def _record(row: StrategyRow | Verification | TuneSummary) -> str:
    share, trips = row.worst_hour_violation_fraction, row.trips
    outside = f"a violation for {share:.1%} of the worst hour" if share else "no violation"
    return f"{outside} and {count(trips, 'trip') if trips else 'no trip'}"


def _spread(row: StrategyRow) -> str:
    outside = f"outside the limits {row.violation_fraction:.1%} of the time"
    return f"{row.v_min_pu:.4f} to {row.v_max_pu:.4f} pu ({outside})"


def _failure(row: FailureRow, feeder: Feeder, dated: bool) -> str:
    if row.value is None or row.allowed is None or row.element is None:
        return row.cause
    value, allowed = (limit_value(row.limit, x) for x in (row.value, row.allowed))
    bases_v = {point.name: point.base_v for point in feeder.network.points}
    if row.limit in _IN_THE_RECORD and (base_v := bases_v.get(row.element)):
        value, allowed = (with_volts(v_pu, base_v) for v_pu in (row.value, row.allowed))
    when = "" if row.hour is None else f" in the hour from {row.hour:02d}:00"
    when += f" in {calendar.month_name[row.month]}" if row.month and dated else ""
    what = "the trip threshold" if row.limit == "trip" else row.limit
    return (
        f"The worst failure is {what} at {row.element}{when}: {value}, where {allowed} is "
        f"allowed. {row.cause}"
    )


def _beside(summary: TuneSummary, other: StrategyRow) -> str:
    label, cost = other.label, f"{other.cost_kvarh:,.0f} kvarh"
    label += ", as today" * (other.strategy == summary.in_force != "current")
    if other.meets_limits:
        record = f", with {_record(other)}," * (other.worst_hour_violation_fraction > 0)
        text = f"{label}: meets the limits{record} at {cost}"
        if other.cost_kvarh >= summary.cost_kvarh >= 0.5:
            text += f", and the advice costs {summary.cost_kvarh / other.cost_kvarh:.0%} of that"
    elif other.misses == "worlds":
        text = f"{label}: meets the limits on the model at {cost}, but in too few worlds"
    else:
        told = (*_IN_THE_RECORD, *["trip"] * bool(other.trips))
        more = [_MISSES.get(x, f"too much {x}") for x in other.misses.split() if x not in told]
        why = listed(more) or _record(other)
        if more and (other.worst_hour_violation_fraction or other.trips):
            why = f"{_record(other)}, and also {why}"
        text = f"{label}: misses the limits, with {why}, at {cost}"
    if other.rank is not None:
        return f"{text}."
    if other.strategy == "default":
        return f"{text}. It is not ranked, as it asks for more vars than tune.max_q_share."
    return f"{text}. It is not ranked, as it needs a forecast and a broadcast every hour."


def _given_up(found: Effects) -> str:
    if not found.max_curtailed_der:
        return "nothing"
    return (
        f"{found.max_curtailed_share:.2%} of its energy ({found.max_curtailed_der}, "
        f"{amount(found.max_curtailed_kwh)} kWh)"
    )


def _loading(found: Effects) -> str:
    return f"{found.max_loading:.1%} on {found.max_loading_element}"


def confirmation(found: Verification) -> Iterator[str]:
    """What the days that were kept from the design show."""
    days, broke = count(found.unseen_days, "day"), "" if found.holds else ". Not every limit held"
    if not found.unseen_days:
        yield (
            "No day was kept from the design, so nothing is known of other days. Verifying takes "
            "at least 4 whole days, and tune.unseen_share above 0."
        )
        return
    if not found.independent:
        yield (
            f"On {days} that it had not seen, a first design had {_record(found)}{broke}. The "
            "settings were then designed again with those days, and days.csv has their new "
            "figures. So no unseen day confirms them: run them on another period."
        )
        return
    yield f"On {days} that the design did not see, the settings had {_record(found)}{broke}."
    text = (
        f"Counting each day once, the risk in any hour of the day is at most "
        f"{found.risk_bound:.1%}, with {found.confidence:.0%} confidence."
    )
    if found.holds and not found.confirmed:
        risk, mean = f"{100 * found.epsilon:g}%", found.mean_violation_fraction or 0.0
        if not mean:
            text += (
                f" That is too few days to confirm {risk}, which takes at least "
                f"{found.days_needed} unseen days."
            )
        else:
            text += (
                f" That does not confirm {risk}, as the worst hour of the day was outside the "
                f"limits for {mean:.2%} of the time on those days."
            )
            if needed := evidence.days_to_confirm(mean, found.epsilon):
                text += f" At that rate it would take {needed:,} unseen days."
    yield text


@dataclass(frozen=True)
class Advice:
    """All that a verdict is made from. `best` is the candidate that is recommended."""

    summary: TuneSummary
    strategies: Sequence[StrategyRow]
    failures: Sequence[FailureRow]
    changes: Sequence[ChangeRow]
    design: CurveDesign
    best: Contender

    def by_topic(self) -> dict[str, list[str]]:
        """The first sentence of the first topic is the answer."""
        return {
            "advice": [*self._answer(), *self._what_changes()],
            "side_effects": list(self._side_effects()),
            "others": list(self._others()),
            "evidence": list(self._evidence()),
            "assumed": [f"Held constant: {'; '.join(self.summary.held_constant)}."],
        }

    def _answer(self) -> Iterator[str]:
        summary, name = self.summary, self.best.name
        days = count(summary.days, "day")
        figures = f"{_record(summary)}, at a cost of {summary.cost_kvarh:,.0f} kvarh"
        if not summary.feasible:
            where = " in enough worlds" * (self.best.misses == ["worlds"])
            yield f"No legal settings were found that meet the limits over {days}{where}."
            study = self.design.study
            yield _failure(self.failures[0], study.feeder, study.profiles.date is not None)
            yield f"The least bad choice, in settings.csv, is {_SUBJECTS[name]}, with {figures}."
            # The worst hour is often lost under every strategy, and then shows no gain.
            rows = {row.strategy: row for row in self.strategies}
            if name != summary.in_force and rows[name].v_max_pu is not None:
                yield f"That gives {_spread(rows[name])}, against {_spread(rows['current'])} today."
            return
        start = {
            "tuned": "The tuned settings meet",
            "common": "One curve for all DERs is best. It meets",
            "default": f"No tuning is needed: keep the default of {PRESETS[summary.code].title}. "
            "It meets",
            "current": "Change nothing: today's settings meet",
            "none": "Change nothing: without any control, the feeder meets"
            if summary.in_force == "none"
            else "No vars are needed: without any control, the feeder meets",
            "network": "Change the network's settings, and leave the inverters as they are. That "
            "meets",
            "network-none": "Change the network's settings, and switch the inverters' vars off. "
            "That meets",
        }
        yield f"{start[name]} the limits over {days}, with {figures}."
        if found := summary.robustness:
            yield f"With the errors of [uncertainty], the advice {found.recommended.clause()}."

    def _what_changes(self) -> Iterator[str]:
        summary = self.summary
        stated = self.design.today.stated
        today = {
            "default": "the default curve",
            "none": "unity power factor",
            "current": "the scenario's own" if stated else "the model's own",
        }[self.design.in_force] + " (assumed: see the notes)" * (not stated)
        changed = f"{summary.changed_ders:,} of" if summary.changed_ders else "none of"
        yield (
            f"Today's settings are {today}. The advice changes {changed} the "
            f"{count(summary.tuned_ders, 'DER')} that can be set."
        )
        if network := [
            f"{row.name}'s {row.setting} from {row.old:g} to {row.new:g} {row.unit}".strip()
            for row in self.changes
            if row.kind == "network" and row.old != row.new
        ]:
            yield f"On the network, it changes {listed(network, 6)}."
        if summary.volt_watt:
            yield f"Volt/Watt is on, and {summary.curtailed_kwh:,.0f} kWh is curtailed."

    def _side_effects(self) -> Iterator[str]:
        if (effects := self.summary.side_effects) is None:
            return
        new, old = effects.recommended, effects.today
        if self.design.scenario.feeder.controls == "acting":
            yield (
                f"Tap operations: {new.tap_operations:,}, against {old.tap_operations:,} today. "
                f"Capacitor operations: {new.capacitor_operations:,}, against "
                f"{old.capacitor_operations:,}."
            )
        elif self.design.study.feeder.network.controls.names:
            yield 'Tap and capacitor operations: not known, as feeder.controls is "held".'
        else:
            yield "Tap and capacitor operations: none, as the model has no such control."
        yield f"Losses: {amount(new.loss_kwh)} kWh, against {amount(old.loss_kwh)} today."
        if new.max_loading is not None:
            unrated = " The model states no ratings, so OpenDSS's defaults are used."
            yield (
                f"Highest loading: {_loading(new)}, against {_loading(old)} today."
                + unrated * new.default_rating
            )
        today = "as" if _given_up(old) == _given_up(new) else f"against {_given_up(old)}"
        yield f"The most that one customer gives up: {_given_up(new)}, {today} today."

    def _others(self) -> Iterator[str]:
        """In the order of their rank, and each run once."""
        rows = sorted(self.strategies, key=lambda row: row.rank or len(self.strategies) + 1)
        for row in rows:
            if row.strategy != self.best.name and row.folder == f"runs/{row.strategy}":
                yield _beside(self.summary, row)

    def _evidence(self) -> Iterator[str]:
        loop, date = self.summary.stability, self.design.study.profiles.date
        if loop.stable and any(c.curve.mode == "volt_var" for c in self.best.configs):
            lag = loop.response_time_s and f"a response time of {loop.response_time_s:g} s"
            yield (
                f"With {lag or 'no lag in the inverters'} the loop is stable, with a margin, at a "
                f"step of {loop.loop_step_s:g} s and a delay of {loop.delay_s:g} s."
            )
        yield from confirmation(self.summary.verification)
        if self.summary.robustness:
            yield from robustness.sentences(self.summary.robustness, self.summary.cost_kvarh)
        elif self.design.worlds:
            yield "No world of [uncertainty] was tried, as the limits do not hold on the model."
        yield from (
            f"Run step by step at {day.step_s:g} s, {day_name(date, day.day)} had "
            f"{count(day.trips, 'trip')}, and {day.violation_fraction:.2%} of its steps in "
            "violation."
            for day in self.summary.proof
        )
