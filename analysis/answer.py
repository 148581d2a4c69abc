"""The sentences that a report opens with, made from the results."""

import calendar
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ..clock import DAY_S
from ..control.settings import supply
from ..notes import Notes, listed
from ..recording import ClauseResult
from .judgement import Judgement
from .page import Answer
from .runs import Run
from .wording import amount, count, duration, percent

STANDARDS = {
    "ansi_a": "ANSI C84.1 range A",
    "ansi_b": "ANSI C84.1 range B",
    **{name: one.title for name, one in supply.STANDARDS.items() if one.nominal_v},
}
_WEEK_S = 7 * DAY_S
_MOST_CAUTIONS, _MOST_ADVICE = 8, 3


def about(run: Run) -> str:
    (low, high), steps = run.limits, "settled steps" if run.settled else "steps"
    return (
        f"{count(run.summary.inverters, 'inverter')}, for {duration(run.duration_s)} from "
        f"{run.calendar.moment(run.span_s[0])}, in {steps} of {duration(run.step_s)}. "
        f"The voltage limits are {low:g} to {high:g} pu{run.in_volts(low, high)}."
    )


def forecast_model(run: Run) -> str | None:
    """The model of the forecast that the run used, if it used one."""
    if "forecast" in run.summary.model_fields_set:
        return run.summary.forecast
    return run.scenario["forecast"]["model"] if len(run.table("forecasts")) else None


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def warnings(runs: Sequence[Run]) -> list[str]:
    found = []
    for run in (run for run in runs if not run.summary.complete):
        cause = run.summary.cause or "it is still running, or was killed."
        steps = f"{run.summary.steps:,} of {run.summary.planned_steps:,} steps"
        found.append(f"{run.label} is not complete: {cause} Its figures cover {steps}.")
    alike: dict[tuple[str, int], dict[str, str]] = {}  # warnings that differ only in their numbers
    for run in runs:
        seen: Counter[str] = Counter()
        for warning in run.summary.warnings:
            seen[form := re.sub(r"[\d.,:]+", "", warning)] += 1
            alike.setdefault((form, seen[form]), {})[run.label] = warning
    for texts in alike.values():
        (first, *others), text = texts, next(iter(texts.values()))
        if len(set(texts.values())) > 1:
            found.append(f"Warning ({first}, and likewise {listed(others)}): {text}")
        else:
            found.append(f"Warning{f' ({listed(texts)})' * (len(texts) < len(runs))}: {text}")
    if len(found) > _MOST_CAUTIONS:
        found[_MOST_CAUTIONS:] = [f"The notes have {len(found) - _MOST_CAUTIONS:,} more warnings."]
    return found


def hindsight(runs: Sequence[Run]) -> list[str]:
    """A caution, if some run's forecast was made from what then happened."""
    knowing = [run.label for run in runs if forecast_model(run) == "degraded"]
    whose = f"The figures of {listed(knowing)}" if runs[1:] else "These figures"
    caution = (
        "The forecast knew the day: the `degraded` model adds noise to what then happened. "
        f"{whose} are likely to be better than a real forecast would give."
    )
    return [caution] if knowing else []


def notes(runs: Sequence[Run]) -> list[str]:
    every = Notes(note for run in runs for note in run.summary.all_notes())
    return every.lines(warning="Warning: ", note="")


def standards(run: Run) -> dict[str, ClauseResult]:
    """The results that apply, by their keys of STANDARDS, if the run was long enough to have any.

    A grid code that is written in volts has its own standard, and is judged by no other.
    """
    found = run.summary.compliance
    keys = [found.standard] if found and found.standard in STANDARDS else STANDARDS
    return {key: result for key in keys if (result := getattr(found, key, None))}


def _extreme(run: Run, side: str) -> str:
    """Such as "1.0512 pu, at node 44.1 at 13:05". `side` is "v_min" or "v_max"."""
    v_pu, time_s, node = (getattr(run.summary, f"{side}_{key}") for key in ("pu", "time_s", "node"))
    words, name = run.voltage(v_pu, node), f"{side}_pu"
    if node:
        when = run.calendar.moment(time_s)
        if time_s == run.span_s[0] and run.summary.reactive_kvarh and not run.settled:
            when += ", the first step, before the inverters had acted"
        return f"{words}, at node {node} at {when}"
    pick = "idxmax" if side == "v_max" else "idxmin"
    if name in run.extremes.lines:
        words += f", at {run.calendar.moment(getattr(run.extremes.lines[name], pick)())}"
    if len(run.nodes):
        words += f" (the worst traced node is {run.nodes.name[getattr(run.nodes[name], pick)()]})"
    return words


def worst(run: Run) -> Iterator[str]:
    summary = run.summary
    if summary.v_max_pu is None:
        return
    yield f"The highest voltage was {_extreme(run, 'v_max')}."
    yield f"The lowest was {_extreme(run, 'v_min')}."
    if not summary.violation_fraction:
        return
    yield (
        f"Some voltage was outside the limits in {percent(summary.violation_fraction)} of the "
        f"steps, for at most {duration(summary.longest_violation_s)} at a time."
    )
    if cell := summary.worst_hour:
        dated = run.calendar.date and run.duration_s > 28 * DAY_S
        month = f" in {calendar.month_name[cell.month]}" if dated else ""
        yield (
            f"Node {cell.node} was {cell.side} the limit for {percent(summary.risk)} of the "
            f"time between {cell.hour:02d}:00 and {cell.hour + 1:02d}:00{month}."
        )


def _without_control(run: Run) -> Iterator[str]:
    samples, (low, high) = run.table("uncontrolled").dropna(), run.limits
    if len(samples) and run.summary.controlled:
        share = ((samples.v_min_pu < low) | (samples.v_max_pu > high)).mean()
        yield (
            "At unity power factor, and with no trips, voltages would have run from "
            f"{samples.v_min_pu.min():.4f} to {samples.v_max_pu.max():.4f} pu, and been outside "
            f"the limits at {percent(share) if share else 'none'} of {len(samples):,} sampled "
            "instants."
        )


def _curtails(run: Run) -> bool:
    return run.summary.curtailed_share > 1e-6


def _cost(run: Run) -> Iterator[str]:
    summary = run.summary
    used = f"{amount(summary.reactive_kvarh)} kvarh of" if summary.reactive_kvarh else "no"
    lost = f"{amount(summary.curtailed_kwh)} kWh, or {percent(summary.curtailed_share)} of the"
    yield (
        f"The inverters used {used} reactive energy, and curtailed "
        f"{lost if _curtails(run) else 'no'} PV."
    )
    yield f"Lines and transformers lost {amount(summary.loss_kwh)} kWh."
    if run.yardstick and summary.complete and (least := run.yardstick.reactive_kvarh):
        yield f"A central controller that knew everything would have used {amount(least)} kvarh."


def other_limits(run: Run) -> Iterator[str]:
    summary = run.summary
    if loading := summary.loading:
        if stated := loading.stated:
            share = f"{100 * stated.max:.1f} %"
            yield f"The highest loading was {share} of its rating, on {stated.element}."
        if loading.default_rating and (not stated or loading.max > 1):
            yield (
                f"The model gives {loading.element} no rating; it reached "
                f"{100 * loading.max:.0f} % of OpenDSS's default."
            )
    if (unbalance := summary.unbalance) and unbalance.max > 0.02:
        yield f"Voltage unbalance reached {percent(unbalance.max)}, at bus {unbalance.bus}."
    if (reverse := summary.reverse_power) and reverse.max_kw > 0:
        yield f"Up to {amount(reverse.max_kw)} kW flowed back to the source."
    if found := standards(run):
        met = listed(STANDARDS[key] for key in found if found[key].met)
        missed = listed(STANDARDS[key] for key in found if not found[key].met)
        clauses = met and f"met {met}", missed and f"did not meet {missed.replace(' and ', ' or ')}"
        yield f"The 10-minute means {', but '.join(filter(None, clauses))}."


def assumed(runs: Sequence[Run]) -> Iterator[str]:
    yield f"PV: {listed((run.summary.pv_profile for run in runs), 3)}."
    yield f"Load: {listed((run.summary.load_profile for run in runs), 3)}."
    if models := listed(filter(None, map(forecast_model, runs)), 3):
        yield f"Forecast: {models}."
    if any(run.settled for run in runs):
        yield "Each step is an equilibrium, so what happens between steps does not show."


def _advice(chosen: Judgement, runs: Sequence[Run]) -> Iterator[str]:
    run, summary = chosen.run, chosen.run.summary
    if not run.summary.complete:
        yield "Mend the cause and run it again."
        return
    if not chosen.judged:
        yield "Take some buses out of `limits.except_buses`."
        return
    if chosen.unstable:
        yield "Give the inverters a longer response time, or a curve that is less steep."
    transformers = sum(b.name.startswith("transformer.") for b in run.network.branches)
    if not chosen.within_risk and run.scenario["feeder"]["controls"] == "held" and transformers > 1:
        yield "Any regulators were held still. Let them move with `--set feeder.controls=acting`."
    if designs := summary.infeasible_designs:
        yield (
            f"No gains could meet ε in {count(designs, 'design period')}, so try less PV, more "
            "vars (`control.q_limit`), Volt/Watt (`curve.volt_watt`) or other regulator settings."
        )
    elif not chosen.passes:
        yield "`voltvar tune` searches for curves that meet the limits, or says why none can."
    if forecast_model(run) == "degraded":
        yield "Use a forecast that knows only the past, with `--set forecast.model=history`."
    if len(runs) == 1 and chosen.passes:
        yield "`voltvar compare` sets this beside other strategies."
    if run.duration_s < _WEEK_S:
        yield (
            "Judge settings over weeks, as with `--set time.duration=30d --set time.step=15min "
            "--set time.settled=true`."
        )
    elif run.settled and chosen.passes:
        yield "Confirm the worst day at 100 ms steps, without `time.settled`."
    if runs[1:] and chosen.passes:
        yield "`voltvar tune` searches for the cheapest fixed curves that meet the limits."
    origins = {"`profiles.pv`": summary.pv_profile, "`profiles.load`": summary.load_profile}
    if keys := listed(key for key, origin in origins.items() if "synthetic" in origin):
        yield f"Give your own measurements as {keys}."


def _verdict(one: Judgement) -> str:
    run, allowed = one.run, percent(one.allowed)
    period = "forecast interval" if run.summary.worst_hour_violation_fraction is None else "hour"
    share = f"the worst node was outside them for {percent(run.summary.risk)} of its worst {period}"
    problems = listed(filter(None, [*one.faults, one.overload, one.missed_standard]), most=6)
    if not one.judged:
        return "No voltage was judged, so this run does not say whether the limits held."
    if not run.summary.complete:
        outside = "had been passed" if run.summary.violation_fraction else "had not been passed"
        return f"The run did not finish. Up to then, the voltage limits {outside}."
    if not one.within_risk:
        words = f"The voltage limits did not hold: {share}, where {allowed} is accepted."
        return f"{words} {_sentence(problems)}" if problems else words
    if one.unstable:
        return f"This control cannot be relied on: {problems}."
    but = f", but {problems}" if problems else ""
    if not run.summary.violation_fraction:
        return f"The voltage limits held at every step{but}."
    return f"The voltage limits held to the accepted risk of {allowed}{but}. {_sentence(share)}"


def _why_failed(one: Judgement) -> str:
    run = one.run
    if not run.summary.complete:
        return f"With {run.label}, the run did not finish."
    risk = f"a node was outside the limits for {percent(run.summary.risk)} of its worst hour"
    why = listed(one.faults if one.within_risk else [risk, *one.faults], most=6)
    return f"With {run.label}, {why if one.judged else 'no voltage was judged'}."


def _label_and_cost(run: Run) -> str:
    lost = f", and {amount(run.summary.curtailed_kwh)} kWh curtailed" if _curtails(run) else ""
    return f"{run.label} ({amount(run.summary.reactive_kvarh)} kvarh{lost})"


def _alternatives(chosen: Judgement, judgements: Sequence[Judgement]) -> Iterator[str]:
    others = sorted((j for j in judgements if j is not chosen), key=lambda j: j.cost_kvarh)
    if passing := [j for j in others if j.passes]:
        yield f"The limits also held with {listed([_label_and_cost(j.run) for j in passing])}."
    failing = [j for j in others if not j.passes]
    yield from map(_why_failed, failing[:4])
    if failing[4:]:
        yield f"The rest that fell short are {listed([j.run.label for j in failing[4:]])}."


def single(one: Judgement) -> Answer:
    run = one.run
    points = {
        "Worst": list(worst(run)),
        "Without control": list(_without_control(run)),
        "Cost": list(_cost(run)),
        "Other limits": list(other_limits(run)),
        "Assumed": [f"Control: {run.label}.", *assumed([run])],
        "Try next": list(_advice(one, [run]))[:_MOST_ADVICE],
    }
    return Answer(_verdict(one), one.tone, points, hindsight([run]) + warnings([run]))


def comparison(chosen: Judgement, judgements: Sequence[Judgement], ranked: bool) -> Answer:
    """`ranked` says whether the runs share a feeder and a period, so that one can be the best."""
    runs, run = [j.run for j in judgements], chosen.run
    passing = [j for j in judgements if j.passes]
    test = (
        f"held the voltage limits to a risk of {percent(chosen.allowed)}, with no trips or swings"
    )
    how_many = "None" if not passing else "All" if len(passing) == len(runs) else len(passing)
    of_two = ("Neither run", "One of the two runs", "Both runs")
    who = of_two[len(passing)] if len(runs) == 2 else f"{how_many} of the {len(runs)} runs"
    verdict = f"{who} {test}."
    cautions = hindsight(runs) + warnings(runs)
    if not ranked:
        cautions.append(
            "These runs differ in feeder, period, data or limits, so their costs are not ranked."
        )
        failing = [j for j in judgements if not j.passes]
        points = {
            "Did not hold": [_why_failed(j) for j in failing[:5]],
            "Worst": [f"The worst run was {run.label}.", *worst(run)],
        }
    else:
        which = ("The closest was", "It was", "The cheapest of them was")[min(len(passing), 2)]
        verdict += f" {which} {run.label}{f', but {chosen.overload}' * bool(chosen.overload)}."
        points = {
            f"With {run.label}": [*worst(run), *map(_sentence, chosen.faults)],
            "Its cost": list(_cost(run)),
            "The others": list(_alternatives(chosen, judgements)),
        }
    points |= {
        "Other limits": list(other_limits(run)),
        "Assumed": list(assumed(runs)),
        "Try next": list(_advice(chosen, runs))[:_MOST_ADVICE],
    }
    tone = chosen.tone if ranked or not passing or len(passing) == len(runs) else "mixed"
    return Answer(verdict, tone, points, cautions)
