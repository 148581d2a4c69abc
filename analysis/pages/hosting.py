"""The report of `voltvar capacity`: how much PV the feeder can host, and what stops it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...notes import listed
from ...recording import CapacityDistribution, CapacitySummary
from ...recording.folder import read_finished
from ..charts import (
    BLUE,
    COLOURS,
    DASHES,
    MOST_RUNS,
    PALE,
    RED,
    Axis,
    Chart,
    Marks,
    Rule,
    Subplot,
    joined,
    span,
)
from ..page import Answer, Page, TextTable
from ..result import Result
from ..wording import Calendar, amount, count, duration, limit_value, percent

_MOST_DOTS, _MOST_LINES = 1500, 40
_PENETRATION = "Added PV (% of peak load)"
_COLUMNS = {
    "min_kw": "Least (kW)",
    "p10_kw": "10th percentile (kW)",
    "median_kw": "Median (kW)",
    "p90_kw": "90th percentile (kW)",
    "max_kw": "Most (kW)",
}


def _spread(found: dict[str, CapacityDistribution]) -> TextTable:
    rows = [
        [
            name,
            *(amount(getattr(own, key)) for key in _COLUMNS),
            percent(own.median_share_of_peak_load),
        ]
        for name, own in found.items()
    ]
    header = ["Strategy", *_COLUMNS.values(), "Median, of peak load"]
    return TextTable(
        "headline",
        "",
        header=header,
        rows=rows,
        caption="The PV that can be added, over the placements. The least is safe in all that were "
        "tried; the most needs the right sites. This table is also in headline.csv.",
        numbers=True,
        faults=(),
    )


def _binding(capacities: pd.DataFrame) -> TextTable:
    rows = []
    for strategy, own in capacities.groupby("strategy", sort=False):
        for limit, times in own.limit.value_counts().items():
            elements = own.element[(own.limit == limit) & (own.element != "")].value_counts()
            where = listed([f"{name} ({n})" for name, n in elements.items()], 4)
            words = "none, up to the largest size tried" if limit == "none" else limit
            rows.append((strategy, words, f"{times} of {len(own)}", where))
    return TextTable(
        "binding", "What binds", ("Strategy", "Limit", "Placements", "Where"), rows, faults=()
    )


def _apart(apart: pd.DataFrame) -> TextTable:
    """The worst place of each strategy, reason and limit."""
    rows = []
    for (strategy, why, limit), own in apart.groupby(["strategy", "why", "limit"], sort=False):
        worst = own.loc[(own.value - own.allowed).abs().fillna(0).idxmax()]
        when = "" if pd.isna(worst.hour) else f"{int(worst.hour):02d}:00"
        figures = [limit_value(limit, value) for value in (worst.value, worst.allowed)]
        rows.append((strategy or "all", why, limit, worst.element, when, *figures))
    return TextTable(
        "apart",
        "Limits that are passed, and do not bind",
        ("Strategy", "Passed", "Limit", "Worst place", "Hour from", "Worst", "Allowed"),
        rows,
        caption="A limit that is passed without added PV, or in an hour without sun, sets no "
        "capacity. It still needs a cure. apart.csv has more places.",
        faults=(),
    )


def _distribution(capacities: pd.DataFrame) -> Chart | None:
    if capacities.placement.nunique() < 2:
        return None
    series = []
    for i, (strategy, own) in enumerate(capacities.groupby("strategy", sort=False)):
        sizes_kw = np.r_[0, np.sort(own.capacity_kw)]
        hosting = np.linspace(100, 0, len(sizes_kw))
        style = strategy, COLOURS[i % len(COLOURS)], DASHES[i % len(DASHES)], 2
        series.append(Marks("hosting_percent", sizes_kw, hosting, "steps", *style, run=strategy))
    panel = Subplot("", Axis("Added PV (kW)", "pv_kw"), Axis("Placements that host it (%)"), series)
    return Chart(
        "capacity",
        "Hosting capacity",
        caption="For each amount of PV, the share of the random placements in which no limit has "
        "bound.",
        panels=[panel],
        height=300,
    )


def _against_size(
    levels: pd.DataFrame, name: str, y: Axis, factor: float, limit: float
) -> list[Subplot]:
    x = Axis(_PENETRATION, "pv_percent", limits=span(0, 100 * levels.share_of_peak_load))
    panels = []
    for strategy, own in list(levels.dropna(subset=name).groupby("strategy", sort=False))[
        :MOST_RUNS
    ]:
        own = own.sort_values("pv_kw").assign(x=100 * own.share_of_peak_load, y=factor * own[name])
        paths = [rows[["x", "y"]].to_numpy().tolist() for _, rows in own.groupby("placement")]
        series = [Marks("", *joined(paths[:_MOST_LINES]), colour=PALE, width=0.7)]
        for holds, rows in own.groupby(own.holds.astype(bool)):
            texts = [
                f"placement {row.placement}" + ("" if holds else f": {row.limit} {row.element}")
                for row in rows.itertuples()
            ]
            label, colour = ("all limits hold", BLUE) if holds else ("a limit binds", RED)
            dots = Marks(
                name,
                rows.x,
                rows.y,
                "dots",
                label=label,
                colour=colour,
                width=5,
                texts=texts,
                run=strategy,
            )
            series.append(dots.thinned(rows.y, _MOST_DOTS))
        panels.append(Subplot(strategy, x, y, series, [Rule(limit)]))
    return panels


def _growth(
    summary: CapacitySummary, levels: pd.DataFrame, capacities: pd.DataFrame
) -> Iterator[Chart]:
    views = [("v_max_pu", "Highest voltage", "pu", 1, summary.v_max_pu)]
    if (capacities.limit == "undervoltage").any():
        views.append(("v_min_pu", "Lowest voltage", "pu", 1, summary.v_min_pu))
    if (capacities.limit == "loading").any():
        views.append(("loading", "Highest loading", "% of rating", 100, 100))
    caption = (
        "A dot for each size that was tried, with a line through those of one placement. A "
        "blue dot can lie past the limit: for a share of the time within the accepted risk, "
        "in an hour without sun, or at a place and hour that were past it before and got no worse."
    )
    for name, words, unit, factor, limit in views:
        y = Axis(f"{words} ({unit})", limits=span(limit, factor * levels[name]))
        panels = _against_size(levels, name, y, factor, limit)
        yield Chart(
            f"penetration_{name}",
            f"{words} against penetration",
            caption,
            panels,
            columns=min(len(panels), 2),
            height=280,
        )


def _assumed(summary: CapacitySummary) -> Iterator[str]:
    yield f"The peak load is {amount(summary.peak_load_kw)} kW."
    if summary.existing_pv_kw:
        yield f"The {amount(summary.existing_pv_kw)} kW of existing PV is not counted."
    yield f"PV: {summary.pv_profile}."
    yield f"Load: {summary.load_profile}."
    yield f"A node may be past a voltage limit for {percent(summary.epsilon)} of its worst hour."
    yield "Each step is an equilibrium, so what happens between steps does not show."


def _advice(found: dict[str, CapacityDistribution], capacities: pd.DataFrame) -> Iterator[str]:
    largest = max(found, key=lambda name: found[name].median_kw)
    limit = capacities.limit[capacities.strategy == largest].mode()[0]
    if limit == "none":
        yield "Raise `capacity.max_penetration`, since no limit bound in most placements."
    elif limit in ("loading", "unbalance"):
        yield f"With {largest}, {limit} binds most often, which a better curve does little for."
    elif "tuned" not in found:
        yield "Add `--strategy tuned`, to see what curves made for this feeder would gain."
    yield "For sites that are planned, list them in `ders.table` and run `voltvar tune`."


def hosting_page(result: Result) -> Page:
    capacities = result.table("capacity")
    summary = read_finished(
        result.folder, CapacitySummary, usable=not capacities.empty, lacking="there is no capacity"
    )
    found, scenario = summary.strategies, result.scenario
    verdict, *reasons = summary.verdict
    points = {
        "Found": reasons,
        "Assumed": list(_assumed(summary)),
        "Try next": list(_advice(found, capacities)),
    }
    warnings = [f"Warning: {text}" for text in summary.warnings]
    about = (
        f"Hosting capacity over {count(summary.placements, 'random placement')}, each judged on "
        f"{duration(scenario['time']['duration'])}. The voltage limits are "
        f"{summary.v_min_pu:g} to {summary.v_max_pu:g} pu."
    )
    kept = {*_COLUMNS, "median_share_of_peak_load", "non_monotonic"}
    headline = pd.DataFrame(
        {"strategy": name} | own.model_dump(include=kept) for name, own in found.items()
    )
    return Page(
        title=summary.name,
        about=about,
        answer=Answer(verdict, "plain", points, warnings),
        calendar=Calendar(),
        headline=headline,
        parts={
            "Capacity": [
                _spread(found),
                _distribution(capacities),
                _binding(capacities),
                _apart(result.table("apart")),
            ],
            "As PV grows": list(_growth(summary, result.table("levels"), capacities)),
        },
        notes=summary.notes,
        versions=scenario["versions"],
    )
