"""The paper's claims, checked on the runs of one comparison."""

from collections.abc import Iterator
from typing import Any

from ..control.settings.strategies import PAPER_STRATEGIES, strategy_name
from .page import TextTable
from .runs import Run, same_day
from .wording import amount, percent

Claim = tuple[str, bool, str]


def _conditions(run: Run) -> list[Any]:
    """The settings, apart from the day, that the paper's strategies must share."""
    scenario, free = run.scenario, ("law", "response_time")
    control = {key: value for key, value in scenario["control"].items() if key not in free}
    design = {key: value for key, value in scenario["design"].items() if key != "epsilon"}
    curve = {key: value for key, value in scenario.get("curve", {}).items() if value}
    return [control, design, curve, scenario["protection"], scenario["forecast"]]


def _less(words: str, key: str, small: Run | None, large: Run | None) -> Iterator[Claim]:
    if small and large:
        values = [
            sum(getattr(run.summary, part) for part in key.split("+")) for run in (small, large)
        ]
        form = percent if key.endswith("fraction") else amount
        yield words, values[0] < values[1], " against ".join(map(form, values))


def _claims(named: dict[str, Run]) -> Iterator[Claim]:
    strict, loose, instant, lagged, none = map(named.get, PAPER_STRATEGIES)
    if not strict or not loose:
        return
    for run in (strict, loose):
        epsilon, share = run.scenario["design"]["epsilon"], run.summary.violation_fraction
        yield f"Violations stay under ε = {epsilon:g}", share <= epsilon, percent(share)
    kvarh, steps = "reactive_kvarh", "violation_fraction"
    yield from _less("ε = 0.2 uses less reactive energy than 0.05", kvarh, loose, strict)
    yield from _less("ε = 0.05 has fewer violations than 0.2", steps, strict, loose)
    words = "ε = 0.05 has a shorter longest violation than 0.2"
    yield from _less(words, "longest_violation_s", strict, loose)
    for curve, name in (
        (instant, "the instant static curve"),
        (lagged, "the curve with a 5 s response"),
    ):
        yield from _less(f"ε = 0.05 uses less reactive energy than {name}", kvarh, strict, curve)
        yield from _less(f"ε = 0.05 has fewer violations than {name}", steps, strict, curve)
    worst = max(
        (run for run in named.values() if run is not none),
        key=lambda r: r.summary.violation_fraction,
    )
    yield from _less("Every control has fewer violations than none", steps, worst, none)
    words = "ε = 0.05 loses less energy (lines and curtailment) than no control"
    yield from _less(words, "loss_kwh+curtailed_kwh", strict, none)


def claims(runs: list[Run]) -> TextTable | None:
    """None unless the paper's strategies ran once each, on one day and under the same settings."""
    theirs = [
        r for r in runs if r.summary.complete and strategy_name(r.scenario) in PAPER_STRATEGIES
    ]
    named = {strategy_name(run.scenario): run for run in theirs}
    if not theirs or len(named) < len(theirs) or not same_day(theirs):
        return None
    if any(_conditions(run) != _conditions(theirs[0]) for run in theirs):
        return None
    rows = [(words, "yes" if holds else "no", numbers) for words, holds, numbers in _claims(named)]
    return TextTable(
        "claims", "The paper's claims, on these runs", ("Claim", "Holds", "Figures"), rows
    )
