"""The part of a report on worlds: in how many each strategy holds, and which error matters."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...optimizer.robust.tally import BOUND_CONFIDENCE, WorldTally
from ...scenario.uncertainty import ERRORS
from ..charts import COLOURS, DASHES, MOST_RUNS, Axis, Chart, Marks, Rule, Subplot
from ..page import Page, Parts, TextTable
from ..result import read_table
from ..runs import Run
from ..wording import amount, percent

_MOST_ERROR_ROWS = 45


def _tallies(folder: Path) -> list[WorldTally]:
    table = read_table(folder / "robustness.csv").astype(object)
    return [WorldTally(**row) for row in table.where(table.notna(), None).to_dict("records")]


def _held(tallies: list[WorldTally]) -> TextTable:
    rows = [
        [
            one.strategy,
            f"{one.held:,} of {one.worlds:,}",
            percent(one.share_at_least),
            f"{one.with_trips:,}",
            *("–" if x is None else amount(x) for x in (one.reactive_kvarh, one.curtailed_kwh)),
            one.matters_most or "–",
        ]
        for one in tallies
    ]
    return TextTable(
        "worlds-held",
        "Worlds that hold",
        header=(
            "",
            "Hold",
            "At least",
            "With trips",
            "Mean kvarh",
            "Mean kWh lost",
            "Matters most",
        ),
        rows=rows,
        caption="A world is one draw of the errors in `[uncertainty]`. It holds if its worst node "
        'and hour of day are within ε. "At least" is the share of all worlds that hold, with '
        f"{percent(BOUND_CONFIDENCE)} confidence.",
        numbers=True,
    )


def _errors(table: pd.DataFrame) -> TextTable:
    rows = [
        [
            f"{row.strategy}, without the error in {ERRORS.get(row.error, row.error)}",
            row.error,
            f"{row.mended} of {row.failing}",
            f"{100 * row.violation_drop:.1f}",
            f"{row.excess_drop_pu:.4f}",
        ]
        for row in table.head(_MOST_ERROR_ROWS).itertuples()
    ]
    return TextTable(
        "world-errors",
        "Which error matters most",
        header=("", "Key", "Worlds mended", "Less time outside (points)", "Less excess (pu)"),
        rows=rows,
        caption="Some worlds that fail, or else the two closest to it, were run again with one key "
        "at zero and every other error the same. errors.csv has all rows.",
        numbers=True,
    )


def _spread(table: pd.DataFrame, epsilon: float) -> Chart:
    series = []
    for index, (name, rows) in enumerate(list(table.groupby("strategy", sort=False))[:MOST_RUNS]):
        risks = 100 * np.sort(rows.worst_hour_violation_fraction.to_numpy(float))
        shares = 100 * np.arange(1, len(risks) + 1) / len(risks)
        style = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
        series.append(
            Marks(name, shares, risks, "line" if len(risks) > 1 else "dots", name, *style)
        )
    x = Axis("Worlds, from the best to the worst (%)", "worlds_percent", limits=(0, 101))
    y = Axis("Worst node and hour outside (%)", "outside_percent")
    return Chart(
        "worlds",
        "Time outside the limits, world by world",
        caption="A strategy holds in the worlds that lie at or below ε, the horizontal line.",
        panels=[Subplot("", x, y, series, [Rule(100 * epsilon)])],
        height=260,
        table=table,
    )


def world_parts(folder: Path, epsilon: float) -> Parts:
    """The tables and the chart, or nothing for a folder without worlds."""
    if not (folder / "robustness.csv").exists():
        return {}
    worlds, errors = (read_table(folder / f"{name}.csv") for name in ("worlds", "errors"))
    return {
        "If the model is wrong": [
            _held(_tallies(folder)),
            _spread(worlds, epsilon),
            _errors(errors),
        ]
    }


def with_worlds(page: Page, folder: Path, run: Run) -> Page:
    """A comparison's page with its worlds. It is not green if its chosen `run` holds in too few."""
    chosen, scenario = run.label, run.scenario
    if not (parts := world_parts(folder, scenario["design"]["epsilon"])):
        return page
    tallies, answer = {one.strategy: one for one in _tallies(folder)}, page.answer
    sentences = [f"{name} {one.clause()}. {one.blame()}".strip() for name, one in tallies.items()]
    answer = replace(answer, points={"In the worlds": sentences[:MOST_RUNS]} | answer.points)
    wanted = scenario["uncertainty"]["confidence"]
    if (one := tallies.get(chosen)) and one.share < wanted and answer.tone != "bad":
        enough = [other for other in tallies.values() if other.share >= wanted]
        cheapest = min(enough, key=lambda other: other.reactive_kvarh or 0, default=None)
        answer.tone = "mixed"
        answer.verdict += f" But {chosen} holds in only {one.held:,} of {one.worlds:,} worlds."
        answer.verdict += f" {cheapest.strategy} {cheapest.clause()}." if cheapest else ""
    shares = page.headline.run.map({name: one.share for name, one in tallies.items()})
    headline = page.headline.assign(worlds_held_fraction=shares)
    return replace(page, answer=answer, parts=parts | page.parts, headline=headline)
