"""Figures of the hourly design: its gains, its correction, and the risk that it promised."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..charts import AMBER, BLACK, BLUE, GREEN, PINK, Axis, Chart, Marks, Rule, Subplot, span
from ..reduction import thin_line
from ..runs import Run
from .voltage import TIME, title

LEAST_PERIODS = 3  # for a figure of them
_STRETCHES = 400


def _held(run: Run, starts_s: Any, ends_s: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values that hold until the next one's start, or their own end, thinned to their peaks."""
    starts_s = np.asarray(starts_s, float)
    ends_s = np.fmin(np.asarray(ends_s, float), np.r_[starts_s[1:], run.span_s[1] + run.step_s])
    time_s = np.column_stack([starts_s, np.fmax(ends_s, starts_s)]).ravel()
    doubled = np.repeat(pd.to_numeric(values, errors="coerce").to_numpy(float), 2)
    if len(time_s) > 2 * _STRETCHES:
        time_s, doubled = thin_line([time_s, doubled], run.span_s, _STRETCHES)
    return time_s, doubled


def _of_gains(run: Run, name: str, factor: float = 1) -> tuple[np.ndarray, np.ndarray]:
    gains = run.table("gains")
    time_s, values = _held(run, gains.time_s, gains.end_s, gains[name])
    return time_s, factor * values


def _infeasible(run: Run, heights: Any) -> list[Marks]:
    gains = run.table("gains").assign(height=heights)
    bad = gains[gains.status == "infeasible"]
    middle_s = (bad.time_s + bad.end_s.clip(upper=run.span_s[1])) / 2
    crosses = Marks(
        "infeasible",
        middle_s,
        bad.height,
        "dots",
        label="infeasible",
        colour=BLACK,
        symbol="cross",
        width=7,
        run=run.label,
    )
    return [crosses] if len(bad) else []


def gain_schedule(runs: Sequence[Run]) -> Chart | None:
    runs = [run for run in runs if len(run.table("gains")) >= LEAST_PERIODS]
    if not any(run.table("gains").s.notna().any() for run in runs):
        return None
    axes: dict[tuple[str, ...], Axis] = {
        ("eta",): Axis("η"),
        ("alpha",): Axis("α"),
        ("s",): Axis("s", kind="log"),
    }
    if any((run.table("gains").low_pu < run.table("gains").high_pu).any() for run in runs):
        axes["low_pu", "high_pu"] = Axis("Band (pu)")
    panels: list[Subplot] = []
    for names, y in axes.items():
        series = [run.marks(name, *_of_gains(run, name)) for run in runs for name in names]
        if names == ("eta",):
            series += [cross for run in runs for cross in _infeasible(run, run.table("gains").eta)]
        panels.append(Subplot("", TIME, y, series))
    return Chart(
        "gains",
        "Gain schedule",
        caption="One broadcast per period. A smaller s = (1 - η) α / η is a steeper curve. It is "
        "left out where no control is needed.",
        panels=panels,
        height=140,
    )


def correction(designed: Sequence[Run], runs: Sequence[Run]) -> Chart:
    lines = {
        "correction_pu": ("correction of the highest voltage", BLUE, "solid"),
        "source_offset_pu": ("correction of the source", GREEN, "dashdot"),
        "margin_over_pu": ("margin from the upper limit", AMBER, "dash"),
        "margin_under_pu": ("margin from the lower limit", PINK, "dot"),
    }
    panels = []
    for run in designed:
        if len(table := run.table("feedback")) < LEAST_PERIODS:
            continue
        held = {
            name: _held(run, table.time_s, table.end_s, table[name]) for name in [*lines, "meters"]
        }
        series = [
            run.marks(name, *held[name], label=label, colour=colour, dash=dash)
            for name, (label, colour, dash) in lines.items()
            if table[name].any()
        ]
        panels += [Subplot(title(run, runs), TIME, Axis("Voltage (pu)"), series)] * bool(series)
        if run.scenario["design"].get("feedback") == "meters":
            heard = run.marks("meters", *held["meters"], label="", colour=BLACK, dash="solid")
            y = Axis("Phases read", kind="count", limits=span(0, table.meters))
            panels.append(Subplot(title(run, runs), TIME, y, [heard]))
    return Chart(
        "correction",
        "Correction of the model",
        caption="How much higher each design took the voltages to be than its model has them, and "
        "how far inside the limits it stayed for what it did not know. Where no meter has been "
        "used for some hours, both come from the stated uncertainty.",
        panels=panels,
        height=170,
    )


def promised_risk(designed: Sequence[Run], runs: Sequence[Run]) -> Chart:
    panels = []
    for run in designed:
        intervals, design = run.table("intervals"), run.scenario["design"]
        if len(intervals) < LEAST_PERIODS:
            continue
        kind = "violation_fraction" if design["joint"] else "worst_node_violation_fraction"
        realised = _held(run, intervals.start_s, intervals.end_s, 100 * intervals[kind])
        series = [
            Marks("realised_percent", *realised, label="realised", colour=BLUE, run=run.label)
        ]
        for name, label, colour, dash in (
            ("predicted_risk", "predicted", AMBER, "dash"),
            ("verified_bound", "verified, 95 % bound", GREEN, "dashdot"),
        ):
            if run.table("gains")[name].notna().any():
                line = _of_gains(run, name, 100)
                series.append(
                    run.marks(f"{name}_percent", *line, label=label, colour=colour, dash=dash)
                )
        allowed = 100 * design["epsilon"]
        y = Axis("Risk (%)", limits=span(0, allowed, *(s.y for s in series)))
        series += _infeasible(run, allowed)
        panels.append(Subplot(title(run, runs), TIME, y, series, [Rule(allowed, "ε")]))
    return Chart(
        "risk",
        "Promised and realised risk",
        caption="The share of each forecast interval that the worst node-phase spent past one "
        "limit (with a joint constraint: that any did), against what the design promised. ε "
        "bounds this on average, so a single unlucky interval can pass it.",
        panels=panels,
        columns=1,
        height=190,
    )
