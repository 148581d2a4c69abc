"""The report's tables: the headline figures, the other limits, and the events."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..clock import DAY_S
from ..notes import listed
from .answer import STANDARDS, standards
from .figures.design import LEAST_PERIODS
from .judgement import Judgement
from .page import TextTable
from .runs import Run
from .wording import amount, percent

_MOST_EVENTS, _MOST_COLUMNS = 60, 8
_ROUTINE_EVENTS = ("trip", "reconnect", "tap", "capacitor")
_pu, _whole, _ratio = "{:.4f}".format, "{:,.0f}".format, "{:.2f}".format


def _yes(flag: bool) -> str:
    return "yes" if flag else "no"


# Column of headline.csv -> its label on the page, and its format.
HEADLINE: dict[str, tuple[str, Callable[[Any], str]]] = {
    "passes": ("Limits held to ε, with no trips or swings", _yes),
    "violation_fraction": ("Steps in violation", percent),
    "worst_hour_violation_fraction": ("Worst node and hour of day", percent),
    "worst_node_violation_fraction": ("Worst node and single interval", percent),
    "longest_violation_s": ("Longest violation (s)", amount),
    "v_max_pu": ("Highest voltage (pu)", _pu),
    "v_min_pu": ("Lowest voltage (pu)", _pu),
    "trips": ("Trips", _whole),
    "oscillating_steps": ("Equilibria that would oscillate", _whole),
    "unsettled_steps": ("Steps with no equilibrium", _whole),
    "reactive_kvarh": ("Reactive energy (kvarh)", amount),
    "curtailed_kwh": ("Curtailed (kWh)", amount),
    "curtailed_fraction": ("Curtailed, share of PV", percent),
    "loss_kwh": ("Losses (kWh)", amount),
    "max_loading": ("Highest loading of a stated rating", percent),
    "max_unbalance": ("Highest voltage unbalance", percent),
    "max_reverse_kw": ("Most reverse power (kW)", amount),
    **{key: (f"Meets {name}", _yes) for key, name in STANDARDS.items()},
    "promise_kept_fraction": ("Feasible intervals within ε", percent),
    "infeasible_designs": ("Infeasible designs", _whole),
    "doubtful_designs": ("Designs that could not be confirmed", _whole),
    "q_squared_over_yardstick": ("Sum of q², times the yardstick's", _ratio),
    "kvarh_over_yardstick": ("kvarh, times the yardstick's", _ratio),
    "effort_gini": ("Gini of effort (0 is even)", _ratio),
    "curtailment_gini": ("Gini of curtailment", _ratio),
    "tap_operations": ("Tap operations", _whole),
    "capacitor_operations": ("Capacitor operations", _whole),
    "late_steps": ("Late steps", _whole),
}
_ONLY_IF_ANY = ("oscillating_steps", "unsettled_steps", "infeasible_designs", "doubtful_designs")


def gini(values: np.ndarray) -> float:
    if not values.sum() > 0:
        return np.nan
    ranks = np.arange(1, len(values) + 1)
    return float((2 * ranks - len(values) - 1) @ np.sort(values) / (len(values) * values.sum()))


def promises(run: Run) -> np.ndarray:
    """For each interval whose designs were all feasible, whether its risk was within epsilon."""
    gains, intervals, design = run.table("gains"), run.table("intervals"), run.scenario["design"]
    starts_s, ends_s = intervals.start_s.to_numpy(float), intervals.end_s.to_numpy(float)

    def in_force(rows: pd.DataFrame) -> np.ndarray:
        begun = np.searchsorted(np.sort(rows.time_s.to_numpy(float)), ends_s)
        return begun > np.searchsorted(np.sort(rows.end_s.to_numpy(float)), starts_s, "right")

    feasible = gains.status.isin(["optimal", "no_control", "unconfirmed"])
    promised = in_force(gains[feasible]) & ~in_force(gains[~feasible])
    if design["joint"]:
        return (intervals.violation_fraction.to_numpy() <= design["epsilon"])[promised]
    over, under = (design.get(key, design["epsilon"]) for key in ("epsilon_v_max", "epsilon_v_min"))
    allowed = np.where(intervals.worst_side == "over", over, under)
    return (intervals.worst_node_violation_fraction.to_numpy() <= allowed)[promised]


def _share(top: float, bottom: float) -> float:
    return top / bottom if bottom else np.nan


def _figures(one: Judgement) -> dict[str, float | str | None]:
    """A run's row of headline.csv, with None or NaN for a figure that it does not have."""
    run, summary, kept = one.run, one.run.summary, promises(one.run)
    row = summary.as_json() | {
        "passes": one.passes,
        "curtailed_fraction": _share(max(summary.curtailed_kwh, 0), summary.available_kwh),
        "promise_kept_fraction": kept.mean() if kept.size else np.nan,
        "effort_gini": gini(run.ders.effort.to_numpy(float)),
        "curtailment_gini": gini(run.ders.curtailed.to_numpy(float)),
        "max_loading": summary.stated_loading.max if summary.stated_loading else None,
        "max_unbalance": summary.unbalance.max if summary.unbalance else None,
        "max_reverse_kw": summary.reverse_power.max_kw if summary.reverse_power else None,
        **{key: found.met for key, found in standards(run).items()},
    }
    if (best := run.yardstick) and summary.complete:
        row["q_squared_over_yardstick"] = _share(summary.q_squared_kvar2h, best.q_squared_kvar2h)
        row["kvarh_over_yardstick"] = _share(summary.reactive_kvarh, best.reactive_kvarh)
    if run.scenario["feeder"]["controls"] != "acting":
        del row["tap_operations"], row["capacitor_operations"]
    return {"run": run.label, "status": summary.status} | {key: row.get(key) for key in HEADLINE}


def headline(judgements: Sequence[Judgement]) -> pd.DataFrame:
    return pd.DataFrame(map(_figures, judgements)).dropna(axis=1, how="all")


def headline_table(figures: pd.DataFrame) -> TextTable:
    rows = [["", *figures.run]]
    for key, (label, form) in HEADLINE.items():
        if key in figures and (key not in _ONLY_IF_ANY or figures[key].any()):
            rows.append([label, *("–" if pd.isna(x) else form(x) for x in figures[key])])
    if len(figures) > _MOST_COLUMNS:
        rows = [list(row) for row in zip(*rows, strict=True)]
    return TextTable(
        "headline",
        "",
        header=rows[0],
        rows=rows[1:],
        caption="A step is in violation if any voltage is outside the limits. ε, the accepted "
        "risk, bounds something narrower: the time that one node-phase spends past one limit, in "
        "the worst hour of the day of any month. This table is also in headline.csv.",
        numbers=True,
    )


def _limit_rows(run: Run) -> Iterator[tuple[str, ...]]:
    summary, when = run.summary, run.calendar.moment
    if loading := summary.loading:
        if stated := loading.stated:
            over = loading.overload_fraction
            value = percent(stated.max) + f"; overloads in {percent(over)} of the steps" * (
                over > 0
            )
            yield "Loading", _yes(stated.max <= 1), value, stated.element, when(stated.time_s)
        if loading.default_rating:
            value = f"{percent(loading.max)} of OpenDSS's default"
            yield (
                "Loading, with no stated rating",
                "–",
                value,
                loading.element,
                when(loading.time_s),
            )
    if peak := summary.unbalance:
        yield "Voltage unbalance", "–", percent(peak.max), f"bus {peak.bus}", when(peak.time_s)
    if (export := summary.reverse_power) and export.time_s is not None:
        value = f"{amount(export.max_kw)} kW; {amount(export.kwh)} kWh in all"
        yield "Reverse power", "–", value, "the source", when(export.time_s)
    elif export:
        yield "Reverse power", "–", "none", "", ""
    for key, found in standards(run).items():
        value = (
            percent(found.unbalance or 0)
            if found.v_pu is None
            else run.voltage(found.v_pu, found.node)
        )
        if found.fraction:
            value += f"; {percent(found.fraction)} of the means outside. {found.rule or ''}"
        yield STANDARDS[key], _yes(found.met), value, found.node, when(found.time_s)


def limits_table(run: Run, runs: Sequence[Run]) -> TextTable:
    if found := run.summary.compliance:
        caption = f"The standards are judged on {found.windows:,} means of 10 minutes."
        caption += " EN 50160 asks for a whole week." * (
            run.duration_s < 7 * DAY_S and "en50160" in standards(run)
        )
    else:
        caption = "The standards are judged on 10-minute means, and this run has none."
    title = "Other limits" + f", under {run.label}" * (len(runs) > 1)
    return TextTable(
        "limits",
        title,
        header=("Limit", "Met", "Worst", "Where", "When"),
        rows=list(_limit_rows(run)),
        caption=caption,
    )


def events_table(runs: Sequence[Run]) -> TextTable:
    """Events other than routine trips and taps, with those of one kind and time in one row."""
    rows: list[tuple[str, ...]] = []
    total = 0
    for run in runs:
        events = run.table("events")
        groups = events[~events.event.isin(_ROUTINE_EVENTS)].groupby(["time_s", "event", "detail"])
        total += groups.ngroups
        rows += [
            (run.label, run.calendar.moment(time_s), event, listed(group.name, 4), detail)
            for (time_s, event, detail), group in islice(groups, _MOST_EVENTS - len(rows))
        ]
    more = f"{total - len(rows):,} more rows, and all trips" if total > len(rows) else "Trips"
    return TextTable(
        "events",
        "",
        header=("Run", "Time", "Event", "Where", "Detail"),
        rows=rows,
        caption=f"{more} and tap changes are in each run's events.csv.",
        faults=("fault",),
    )


def gains_table(runs: Sequence[Run]) -> TextTable:
    """The gains of runs that had too few for a figure."""
    rows = [
        (
            run.label,
            run.calendar.moment(row.time_s),
            str(row.status).replace("_", " "),
            *("–" if pd.isna(x) else f"{x:.4g}" for x in (row.eta, row.alpha, row.s)),
            f"{row.low_pu:.4g} to {row.high_pu:.4g}" if row.low_pu < row.high_pu else "none",
            "–" if pd.isna(row.predicted_risk) else percent(row.predicted_risk),
        )
        for run in runs
        if len(run.table("gains")) < LEAST_PERIODS
        for row in run.table("gains").itertuples()
    ]
    return TextTable(
        "designs",
        "Gain schedule",
        header=("Run", "From", "Status", "η", "α", "s", "Band (pu)", "Predicted risk"),
        rows=rows,
        faults=("infeasible",),
    )
