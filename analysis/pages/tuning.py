"""The report of `voltvar tune`: what it recommends, beside the others and on unseen days."""

import calendar
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from ...notes import listed
from ...recording import SteppedDay, TuneSummary
from ...recording.folder import read_as, read_finished
from .. import answer
from ..charts import BLUE, PALE, Axis, Chart, Marks, Rule, Subplot, span
from ..figures import voltage
from ..page import Answer, Page, Parts, TextTable
from ..result import Result, read_table
from ..runs import Run
from ..wording import amount, count, limit_value, percent
from .signoff import SignOff, sign_off
from .worlds import world_parts

_MOST_ROWS = 25
_NOTE_LABELS = {"warning": "Warning: ", "note": ""}
_KEPT = ("unseen", "redesign")  # the roles of the days that the first design did not see


def tuned_runs(result: Result) -> list[Run]:
    """Each run once, with the recommended one first."""
    strategies = result.table("strategies").drop_duplicates("folder")
    summary = read_finished(
        result.folder,
        TuneSummary,
        usable=result.summary.get("recommended", "tuned") in set(strategies.strategy),
        lacking="there are no tuned settings",
    )
    labels = {
        "common": "common curve",
        "default": f"{summary.code} default",
        "current": "today's settings",
        "network": "network alone",
        "network-none": "network, no vars",
    }
    rows = sorted(strategies.itertuples(), key=lambda row: row.strategy != summary.recommended)
    return [
        Run(Result(result.folder / row.folder), labels.get(row.strategy, row.strategy), i)
        for i, row in enumerate(rows)
    ]


def _advice(result: Result, summary: TuneSummary) -> Iterator[str]:
    if not summary.feasible:
        keys = result.scenario["tune"]
        yield "The table of failures says what stands in the way."
        if result.summary.get("robustness"):
            yield "Measure what is uncertain, or let `voltvar calibrate` narrow it, and tune again."
        if result.scenario["feeder"]["controls"] == "acting" and not keys.get("regulators"):
            yield "With `tune.regulators = true`, the regulators' settings are chosen too."
        yield "`voltvar capacity` finds how much PV the feeder can host."
        return
    if (found := summary.verification).holds is False or (
        found.unseen_days and not found.independent
    ):
        yield "Run the settings on another period, or tune again with a wider `tune.margin_pu`."
    elif not found.confirmed:
        yield "Tune on more days, so that unseen ones can confirm the settings."
    if summary.recommended in ("none", "network-none"):
        yield "If your grid code requires a curve, `tuned.csv` has the tuned ones."
    yield "`voltvar export` writes the settings for inverters or for OpenDSS."
    yield "The `scenario.toml` in this folder uses them, for a proof run at 100 ms through HELICS."


def _settings(result: Result) -> TextTable | None:
    path = result.folder / "settings.csv"
    if not path.exists():
        return None
    table = read_table(path).dropna(axis=1, how="all")
    if not (
        result.summary["reactive_kvarh"] or table.filter(regex=r"^(q\d_|watt_v)").any(axis=None)
    ):
        return None  # the points of a curve without vars mean nothing
    name, *columns = table.columns
    shared = [key for key in columns if len(table) > 1 and table[key].nunique(dropna=False) == 1]
    own = [key for key in columns if key not in shared] or columns
    rows = [
        [listed(group[name], 3), *map(_cell, values)]
        for values, group in table.groupby(own, sort=False, dropna=False)
    ]
    caption = "As in settings.csv: the four voltages of each curve, and its vars as shares of kVA."
    if same := [f"`{key}` = {_cell(table[key][0])}" for key in shared if key not in own]:
        caption += f" All have {listed(same, len(same))}."
    caption += f" These are the first {_MOST_ROWS} of {len(rows):,}." * (len(rows) > _MOST_ROWS)
    return TextTable(
        "settings", "Inverters", ["DER", *own], rows[:_MOST_ROWS], caption, numbers=True, faults=()
    )


def _ranking_and_network(sheet: SignOff) -> Iterator[TextTable]:
    ranking, (header, rows) = sheet.ranking, sheet.network.as_text()
    yield TextTable("ranking", "", *ranking.as_text(), ranking.caption, numbers=True)
    changed = [row[:-1] for row in rows if row[-1]]
    yield TextTable(
        "edits", "On the network", header[:-1], changed, "As in network.dss.", faults=()
    )


def _cell(value: object) -> str:
    return "–" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def _failure_cells(row: Any, dated: bool) -> list[str]:
    when = "" if pd.isna(row.hour) else f"the hour from {int(row.hour):02d}:00"
    if when and dated and not pd.isna(row.month):
        when += f" in {calendar.month_name[int(row.month)]}"
    numbers = [limit_value(row.limit, value) for value in (row.value, row.allowed)]
    return [row.limit, row.element, when, *numbers, row.cause]


def _failures(result: Result, dated: bool) -> TextTable:
    table = result.table("failures")
    table["cause"] = table.cause.mask(table.cause == table.cause.shift(fill_value=""), "As above.")
    rows = [_failure_cells(row, dated) for row in table.head(_MOST_ROWS).itertuples()]
    caption = f"The worst {len(rows)} of the {len(table):,} in failures.csv."
    return TextTable(
        "failures",
        "Where the least bad settings fail",
        header=("Limit", "Where", "When", "Worst", "Allowed", "Why"),
        rows=rows,
        caption=caption if len(table) > len(rows) else "",
    )


def _days(result: Result, tuned: Run, independent: bool) -> Chart | None:
    days = result.table("days")
    if len(days) < 2:
        return None
    unseen = "not seen by the design" if independent else "designed on, after a first design failed"
    panels = []
    for (name, label), limit in list(zip(voltage.SIDES, tuned.limits, strict=True))[::-1]:
        styles = {"design": ("designed on", PALE)} | dict.fromkeys(_KEPT, (unseen, BLUE))
        series = [
            Marks(
                role, rows.day, rows[name], "dots", *styles[role], width=8 if len(days) < 100 else 5
            )
            for role, rows in days.groupby("role")
        ]
        y = Axis("Voltage (pu)", limits=span(limit, days[name], margin=0.1))
        words = f"{label.title()} voltage of each day"
        panels.append(Subplot(words, Axis("", "day", "day"), y, series, [Rule(limit)]))
    return Chart(
        "days",
        "Seen and unseen days",
        caption="The recommended settings, day by day. Only days that the design did not see can "
        "confirm them.",
        panels=panels,
        columns=2,
        height=230,
        table=days,
    )


def _proof(result: Result, days: list[SteppedDay]) -> Chart | None:
    runs = [Run(Result(result.folder / day.folder), "") for day in days[:4]]
    for run in runs:
        run.label = run.calendar.moment(run.span_s[0]).partition(" on ")[2] or "day 1"
    if (chart := voltage.envelope(runs)) is None:
        return None
    outcomes = [
        f"On {run.label}, in steps of {run.step_s:g} s, there were {count(day.trips, 'trip')}, "
        f"and {percent(day.violation_fraction)} of the steps were in violation."
        for run, day in zip(runs, days, strict=False)
    ]
    caption = " ".join(["The recommended settings with their lags and protection.", *outcomes])
    return replace(chart, name="proof", title="The worst day in the time domain", caption=caption)


def _topics(summary: TuneSummary, labels: tuple[str, ...]) -> dict[str, list[str]]:
    """A result of release 0.2 has only its sentences, in which each other strategy has one."""
    verdict, *reasons = summary.verdict
    return summary.verdict_by_topic or {
        "advice": [verdict],
        "others": [text for text in reasons if text.startswith(labels)],
        "evidence": [text for text in reasons if not text.startswith(labels)],
    }


def tuning_page(result: Result, runs: list[Run], page: Page) -> Page:
    """The page of the strategies' runs, with the answer and the evidence of the tuning on top."""
    summary, best = read_as(result.folder, TuneSummary), runs[0]
    topics = _topics(summary, tuple(result.table("strategies").label))
    verdict, *advice = topics["advice"]
    cost = (
        f"The settings use {amount(summary.reactive_kvarh)} kvarh of reactive energy, "
        f"and curtail {amount(max(summary.curtailed_kwh, 0))} kWh."
    )
    points = {
        "Advice": advice,
        "Side effects": topics.get("side_effects", []),
        "Evidence": topics["evidence"],
        "Worst": list(answer.worst(best)),
        "Cost": [cost],
        "The others": topics["others"],
        "Other limits": list(answer.other_limits(best)),
        "Assumed": [*topics.get("assumed", []), *answer.assumed(runs)],
        "Try next": list(_advice(result, summary)),
    }
    # What is wrong with a strategy that is only here for contrast belongs in the notes.
    cautions = answer.hindsight(runs) + answer.warnings([best])
    cautions += [f"Warning: {w}" for w in summary.warnings if w not in best.summary.warnings]
    sheet = sign_off(result) if summary.in_force else None
    own: Parts = {
        "Settings": [
            *(_ranking_and_network(sheet) if sheet else ()),
            _failures(result, bool(summary.date)),
            _settings(result),
        ],
        "Verification": [
            _days(result, best, summary.verification.independent),
            _proof(result, summary.proof),
        ],
    }
    return replace(
        page,
        answer=Answer(verdict, summary.tone, points, cautions),
        parts=own | world_parts(result.folder, summary.epsilon) | page.parts,
        notes=list(dict.fromkeys([*summary.all_notes().lines(**_NOTE_LABELS), *page.notes])),
        sheet=sheet.as_html() if sheet else "",
    )
