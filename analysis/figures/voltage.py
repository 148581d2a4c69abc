"""Figures of voltage over time, and of how it is distributed."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...clock import DAY_S
from ...notes import listed
from ..charts import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    RED,
    Axis,
    Chart,
    Marks,
    Rule,
    Subplot,
    span,
    voltage_scale,
)
from ..reduction import Extremes, thin
from ..result import chunks, column_names
from ..runs import Run
from ..wording import duration

TIME = Axis("", "time_s", "time")
SIDES = (("v_min_pu", "lowest"), ("v_max_pu", "highest"))
_TAIL = np.geomspace(1e-5, 0.01, 30)
_LEVELS = np.unique(np.r_[np.linspace(0, 1, 201), _TAIL, 1 - _TAIL])
_STRETCHES_AT_NODES = 12_000  # shared by all lines of a figure
_NEAR_PU = 0.02  # a limit that no voltage comes so close to is not worth the room
_LEAST_STEPS, _LEAST_DAYS, _MOST_DAY_MAPS = 20, 3, 4


def title(run: Run, runs: Sequence[Run], words: str = "") -> str:
    """A panel's title, which names its run if there are several."""
    if len(runs) == 1:
        return words[:1].upper() + words[1:]
    return f"{run.label}: {words}" if words else run.label


def limit_rules(run: Run) -> list[Rule]:
    return [Rule(limit) for limit in run.limits]


def _near_sides(run: Run, lowest_pu: float, highest_pu: float) -> list[int]:
    """Which limits matter, the upper one first. The nearer of the two always does."""
    margins_pu = lowest_pu - run.limits[0], run.limits[1] - highest_pu
    return [side for side in (1, 0) if margins_pu[side] <= max(_NEAR_PU, min(margins_pu))]


def _volts(run: Run, drawn: Sequence[Any]) -> Axis:
    near = [run.limits[side] for side in _near_sides(run, *span(*drawn, margin=0))]
    return Axis("Voltage (pu)", limits=span(*drawn, near))


def envelope(runs: Sequence[Run]) -> Chart | None:
    rows = []
    for run in runs:
        series, uncontrolled = [], run.table("uncontrolled")
        if len(runs) == 1 and run.summary.controlled and len(uncontrolled):
            series += [
                Marks(
                    f"uncontrolled_{name}",
                    uncontrolled.time_s,
                    uncontrolled[name],
                    label="without control",
                    colour=GREY,
                    width=1,
                    run=run.label,
                )
                for name, _ in SIDES
            ]
        for (name, label), colour in zip(SIDES[::-1], (RED, BLUE), strict=True):
            if (line := run.extremes.lines.get(name)) is not None:
                marks = Marks(
                    name, line.index, line, label=label, colour=colour, width=1.1, run=run.label
                )
                series.append(marks if len(line) > 1 else replace(marks, style="dots", width=6))
        rows.append(series)
    if not any(rows):
        return None
    volts = _volts(runs[0], [s.y for series in rows for s in series])
    panels = [
        Subplot(title(run, runs), TIME, volts, series, limit_rules(run) + _switching(run))
        for run, series in zip(runs, rows, strict=True)
    ]
    caption = (
        "The highest and the lowest voltage on the feeder. Every step counts: where there are "
        "too many to draw, each short stretch keeps its peaks."
    )
    if len(rows[0]) > 2:
        caption += f" The grey lines are {len(rows[0][0].x):,} instants at unity power factor."
    return Chart("envelope", "Voltage range", caption, panels, height=190 if runs[1:] else 340)


def _switching(run: Run) -> list[Rule]:
    times_s = run.events("open", "close").time_s.unique()[:100]
    return [Rule(time_s, "switching", upright=True, dash="dot") for time_s in times_s]


def day_by_hour(runs: Sequence[Run]) -> Chart | None:
    long = [run for run in runs if run.duration_s >= _LEAST_DAYS * DAY_S and run.extremes.lines]
    if not (long := long[:_MOST_DAY_MAPS]):
        return None
    every_pu = np.hstack([run.extremes.hourly for run in long])
    sides = _near_sides(long[0], *span(every_pu, margin=0))
    days, hours = Axis("", "day", "day"), Axis("Hour of the day", "hour", "hour")
    panels = []
    for run, side in itertools.product(long, sides):
        name, label = SIDES[side]
        grid = run.extremes.hourly[side].reshape(-1, 24).T
        x = run.extremes.first_day + np.arange(grid.shape[1])
        cells = [Marks(name, x, np.arange(24), "cells", values=grid, run=run.label)]
        scale = voltage_scale(run.limits, every_pu)
        panels.append(
            Subplot(title(run, runs, f"{label} voltage"), days, hours, cells, scale=scale)
        )
    return Chart(
        "day_by_hour",
        "Day by hour",
        caption="The feeder's most extreme voltage in each hour of each day. Red and violet hours "
        "had a step outside the limits.",
        panels=panels,
        columns=2 if long[1:] else 1,
        height=220,
    )


def _of_phase(run: Run, point: str, column: str, line: pd.Series) -> Marks:
    conductors = point.partition(".")[2]
    i = (int(conductors[0]) - 1) % 3
    return run.marks(
        column,
        line.index,
        line,
        label=f"phase {conductors}",
        colour=COLOURS[i],
        dash=DASHES[i],
        width=1,
    )


def at_nodes(
    shown: Sequence[Run], runs: Sequence[Run], buses: list[str], trace: str
) -> Chart | None:
    """The "voltages" of some buses, or the vars of their "ders"."""
    cells = []
    for run in shown:
        stretches = min(_STRETCHES_AT_NODES // (3 * len(shown) * len(buses)), 1000)
        network, traced = run.network, set(column_names(run.result, trace))
        points = {}  # for each bus, the point of each of its columns
        for bus in buses:
            here = [der.phases for der in network.ders.values() if der.bus == bus]
            named = {f"q_kvar:{name}": point for der in here[:3] for name, point in der.items()}
            named |= {p: p for p in network.buses[bus].points} if bus in network.buses else {}
            points[bus] = {column: point for column, point in named.items() if column in traced}
        columns = [column for named in points.values() for column in named]
        lines = thin(chunks(run.result, trace, columns), run.span_s, stretches) if columns else {}
        for bus, named in points.items():
            series = [_of_phase(run, point, c, lines[c]) for c, point in named.items()]
            cells.append((run, bus, series))
    drawn = [series.y for *_, row in cells for series in row]
    if not any(len(values) > 1 and values.any() for values in drawn):
        return None
    of_volts = trace == "voltages"
    y = _volts(runs[0], drawn) if of_volts else Axis("Q (kvar)", limits=span(0, *drawn))
    panels = [
        Subplot(
            title(run, runs, f"bus {bus}"), TIME, y, series, limit_rules(run) if of_volts else ()
        )
        for run, bus, series in cells
    ]
    every_s = max(runs[0].scenario["output"]["trace_step"], runs[0].step_s)
    caption = (
        f"Each phase, every {duration(every_s)}, so a faster swing does not show. "
        "Balanced phases lie on top of each other. `voltvar report --node` chooses buses."
    )
    layout = len(buses), 170 if shown[1:] else 230
    if of_volts:
        return Chart("node_voltage", "Voltage at chosen buses", caption, panels, *layout)
    caption = f"Injected vars are positive. {caption}"
    return Chart("node_reactive", "Reactive power at chosen buses", caption, panels, *layout)


def _in_hour(run: Run, hour: float) -> Extremes:
    start_s, end_s = 3600 * hour, 3600 * (hour + 1)
    begun = itertools.takewhile(lambda c: c.index[0] < end_s, chunks(run.result, "extremes"))
    inside = (chunk[(chunk.index >= start_s) & (chunk.index < end_s)] for chunk in begun)
    return Extremes(inside, run.span_s, run.limits, stretches=1)


def distributions(runs: Sequence[Run], hours: Sequence[float]) -> Chart | None:
    if not hours and (len(runs) == 1 or runs[0].summary.steps < _LEAST_STEPS):
        return None
    windows = {"whole run": [run.extremes for run in runs]}
    for hour in hours:
        when = f"the hour from {runs[0].calendar.moment(3600 * hour)}"
        windows[when] = [_in_hour(run, hour) for run in runs]
    shares = Axis("Share of steps below")
    panels = []
    for when, found in windows.items():
        for side, (name, label) in enumerate(SIDES):
            series = [
                run.marks(
                    f"{name}, {when}", extremes.distributions[side].quantiles(_LEVELS), _LEVELS
                )
                for run, extremes in zip(runs, found, strict=True)
            ]
            limit = runs[0].limits[side]
            volts = Axis("Voltage (pu)", "v_pu", limits=span(limit, *(s.x for s in series)))
            words = f"{label.title()} voltage, {when}"
            panels.append(Subplot(words, volts, shares, series, [Rule(limit, upright=True)]))
    return Chart(
        "voltage_cdf",
        "Voltage distributions",
        caption="Cumulative distributions of the feeder's lowest and highest voltage at each step. "
        "Add an hour of its own with `voltvar report --hour`.",
        panels=panels,
        columns=2,
        height=230,
    )


def violation_durations(runs: Sequence[Run]) -> Chart | None:
    if sum(run.extremes.violation_steps.total() for run in runs) < 5:
        return None
    series, clean = [], [run.label for run in runs if not run.extremes.violation_steps]
    for run in (run for run in runs if run.extremes.violation_steps):
        steps, counts = np.array(sorted(run.extremes.violation_steps.items())).T
        x, y = np.r_[steps[0], steps] * run.step_s, np.r_[0, np.cumsum(counts) / counts.sum()]
        label = f"{run.label} ({counts.sum():,})"
        series.append(run.marks("share", x, y, "steps", label=label, width=1.8))
    shortest_s, longest_s = min(s.x[0] for s in series), max(s.x[-1] for s in series)
    x_axis = Axis(
        "Duration of a violation (s)", "duration_s", "log", (shortest_s / 1.3, 1.3 * longest_s)
    )
    caption = "A violation lasts while any voltage is outside the limits. The legend counts them."
    caption += f" There were none with {listed(clean)}." if clean else ""
    panel = Subplot("", x_axis, Axis("Share that ended by then"), series)
    return Chart("violation_durations", "How long violations lasted", caption, [panel], height=240)
