"""The result of `tune` in plain sentences."""

import calendar
import datetime
from collections.abc import Iterator, Sequence

from ...analysis.wording import count
from ...optimizer.fixed.rows import FailureRow
from ...recording import StrategyRow, TuneSummary, Verification

_SHARES = ("loading", "unbalance", "curtailment")


def day_name(date: datetime.date | None, day: int) -> str:
    """A study day, which tables count from 0, as people name it."""
    then = date and date + datetime.timedelta(day)
    return f"{then.day} {then:%b %Y}" if then else f"day {day + 1}"


def _record(row: StrategyRow | Verification) -> str:
    share, trips = row.worst_hour_violation_fraction, row.trips
    outside = f"a violation for {share:.1%} of the worst hour" if share else "no violation"
    return f"{outside} and {count(trips, 'trip') if trips else 'no trip'}"


def _failure(row: FailureRow, dated: bool) -> str:
    if row.value is None or row.allowed is None:
        return row.cause
    value, allowed = (
        f"{100 * x:.4g}%" if row.limit in _SHARES else f"{x:.4f} pu"
        for x in (row.value, row.allowed)
    )
    when = "" if row.hour is None else f" in the hour from {row.hour:02d}:00"
    when += f" in {calendar.month_name[row.month]}" if row.month and dated else ""
    what = "the trip threshold" if row.limit == "trip" else row.limit
    return (
        f"The worst failure is {what} at {row.element}{when}: {value}, where {allowed} is "
        f"allowed. {row.cause}"
    )


def _beside(tuned: StrategyRow, other: StrategyRow) -> str:
    label, cost = other.label, other.cost_kvarh
    if not other.meets_limits:
        return f"{label}: misses the limits, with {_record(other)}, at {cost:,.0f} kvarh."
    ratio = (
        "" if cost < 0.5 else f", and the tuned settings cost {tuned.cost_kvarh / cost:.0%} of that"
    )
    return f"{label}: meets the limits at {cost:,.0f} kvarh{ratio}."


def _evidence(found: Verification) -> Iterator[str]:
    days, broke = count(found.unseen_days, "day"), "" if found.holds else ", and broke a limit"
    if not found.unseen_days:
        yield (
            "No day was kept from the design, so nothing is known of other days. Verifying takes "
            "at least 4 whole days, and tune.unseen_share above 0."
        )
    elif not found.independent:
        yield (
            f"On {days} that it had not seen, a first design had {_record(found)}{broke}. These "
            "settings were then designed with those days too, so no unseen day confirms them: run "
            "them on another period."
        )
    else:
        yield f"On {days} that the design did not see, they had {_record(found)}{broke}."
        too_few = (
            f" That is too few days to confirm {100 * found.epsilon:g}%, which takes at least "
            f"{found.days_needed} unseen days."
        )
        yield (
            f"Counting each day once, the risk in any hour of the day is at most "
            f"{found.risk_bound:.1%}, with {found.confidence:.0%} confidence."
        ) + (too_few if found.holds and not found.confirmed else "")


def verdict(
    summary: TuneSummary,
    strategies: Sequence[StrategyRow],
    failures: Sequence[FailureRow],
    date: datetime.date | None,
) -> Iterator[str]:
    """The first sentence is the answer."""
    tuned, days = strategies[0], count(summary.days, "day")
    figures = f"{_record(tuned)}, at a cost of {tuned.cost_kvarh:,.0f} kvarh"
    if summary.feasible:
        yield f"The tuned settings meet the limits over {days}, with {figures}."
    else:
        yield f"No legal settings were found that meet the limits over {days}."
        yield _failure(failures[0], date is not None)
        yield f"The best that were found have {figures}."
    yield from (_beside(tuned, other) for other in strategies[1:])
    if summary.volt_watt:
        yield f"Volt/Watt is on, and {tuned.curtailed_kwh:,.0f} kWh is curtailed."
    if (loop := summary.stability).stable:
        yield (
            f"With a response time of {loop.response_time_s:g} s they are stable, with a "
            f"margin, at a step of {loop.loop_step_s:g} s and a delay of {loop.delay_s:g} s."
        )
    yield from _evidence(summary.verification)
    yield from (
        f"Run step by step at {day.step_s:g} s, {day_name(date, day.day)} had "
        f"{count(day.trips, 'trip')}, and {day.violation_fraction:.2%} of its steps in violation."
        for day in summary.proof
    )
