"""The paper's claims, checked on the runs of one comparison."""

from collections.abc import Iterator
from typing import Any

from ..control.settings.strategies import PAPER_STRATEGIES, strategy_name
from .page import TextTable
from .runs import Run, comparable
from .wording import amount, percent


def _conditions(run: Run) -> list[Any]:
    """The settings, beyond feeder and period, that the paper's strategies must share."""
    scenario, free = run.scenario, ("law", "response_time")
    control = {key: value for key, value in scenario["control"].items() if key not in free}
    design = {key: value for key, value in scenario["design"].items() if key != "epsilon"}
    curve = {key: value for key, value in scenario.get("curve", {}).items() if value}
    return [control, design, curve, scenario["protection"], scenario["forecast"]]


def _claims(named: dict[str, Run]) -> Iterator[tuple[str, bool, str]]:
    """Each claim, whether it holds, and its figures."""
    strict, loose, instant, lagged, none = map(named.get, PAPER_STRATEGIES)
    if not strict or not loose:
        return
    for run in (strict, loose):
        epsilon, share = run.scenario["design"]["epsilon"], run.summary.violation_fraction
        yield f"Violations stay under ε = {epsilon:g}", share <= epsilon, percent(share)
    worst = max(
        (run for run in named.values() if run is not none),
        key=lambda r: r.summary.violation_fraction,
    )
    kvarh, steps = ["reactive_kvarh"], ["violation_fraction"]
    longest, lost = ["longest_violation_s"], ["loss_kwh", "curtailed_kwh"]
    # Each says that the sum of some figures is less in one run than in another.
    comparisons = [
        ("ε = 0.2 uses less reactive energy than 0.05", kvarh, loose, strict),
        ("ε = 0.05 has fewer violations than 0.2", steps, strict, loose),
        ("ε = 0.05 has a shorter longest violation than 0.2", longest, strict, loose),
        (
            "ε = 0.05 uses less reactive energy than the instant static curve",
            kvarh,
            strict,
            instant,
        ),
        ("ε = 0.05 has fewer violations than the instant static curve", steps, strict, instant),
        (
            "ε = 0.05 uses less reactive energy than the curve with a 5 s response",
            kvarh,
            strict,
            lagged,
        ),
        ("ε = 0.05 has fewer violations than the curve with a 5 s response", steps, strict, lagged),
        ("Every control has fewer violations than none", steps, worst, none),
        ("ε = 0.05 loses less energy (lines and curtailment) than no control", lost, strict, none),
    ]
    for words, keys, small, large in comparisons:
        if small and large:
            less, more = (sum(getattr(r.summary, key) for key in keys) for r in (small, large))
            form = percent if keys == steps else amount
            yield words, less < more, f"{form(less)} against {form(more)}"


def claims(runs: list[Run]) -> TextTable | None:
    """None unless the paper's strategies ran once each, with the same period and settings."""
    theirs = [
        r for r in runs if r.summary.complete and strategy_name(r.scenario) in PAPER_STRATEGIES
    ]
    named = {strategy_name(run.scenario): run for run in theirs}
    if (
        not theirs
        or len(named) < len(theirs)
        or not comparable(theirs)
        or any(_conditions(run) != _conditions(theirs[0]) for run in theirs)
    ):
        return None
    rows = [(words, "yes" if holds else "no", numbers) for words, holds, numbers in _claims(named)]
    return TextTable(
        "claims", "The paper's claims, on these runs", ("Claim", "Holds", "Figures"), rows
    )
