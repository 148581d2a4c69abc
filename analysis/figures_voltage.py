"""Figures of voltages and vars: over time at chosen nodes, and as distributions."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..clock import format_clock
from .plotting import MOST_PANELS, Drawn, Plot, clock_axis, draw_limits, legend, panels, thin
from .runs import COLOURS, DASHES, Run

_TAIL = np.geomspace(1e-5, 0.01, 30)
_LEVELS = np.unique(np.r_[np.linspace(0, 1, 401), _TAIL, 1 - _TAIL])


def envelope(runs: list[Run]) -> Plot:
    runs, drawn = runs[:MOST_PANELS], Drawn("time_s")
    figure, grid = panels(len(runs), 1, 0.9 + 1.15 * len(runs), sharex=True)
    for (axes,), run in zip(grid, runs, strict=True):
        for name, label, colour in (
            ("v_max_pu", "highest", COLOURS[4]),
            ("v_min_pu", "lowest", COLOURS[0]),
        ):
            drawn.line(axes, run, name, thin(run.extremes[name]), color=colour, lw=0.7, label=label)
        draw_limits(axes, run.limits)
        axes.set_title(run.label, loc="left")
        axes.set_ylabel("Voltage (pu)")
        axes.margins(x=0)
    clock_axis(grid[-1, 0], runs[0])
    legend(figure)
    caption = "The highest and lowest voltage on the feeder, from every step."
    return Plot("envelope", "Voltage range", caption, figure, drawn.data)


def at_nodes(runs: list[Run], buses: list[str], quantity: str) -> Plot:
    runs, drawn = runs[:MOST_PANELS], Drawn("time_s")
    figure, grid = panels(len(runs), len(buses), 0.9 + 1.15 * len(runs), sharex=True, sharey=True)
    for row, run in zip(grid, runs, strict=True):
        network, traced = run.result.network, [b.lower() for b in run.scenario["output"]["buses"]]
        for axes, bus in zip(row, buses, strict=True):
            here = [der for der in network["ders"].values() if der["bus"] == bus]
            points = {f"q_kvar:{p}": point for der in here for p, point in der["phases"].items()}
            if quantity == "voltage":
                known = bus in network["buses"] and (not traced or bus in traced)
                trace = run.result.trace(
                    "voltages", network["buses"][bus]["points"] if known else []
                )
                draw_limits(axes, run.limits)
            else:
                trace = run.result.trace("ders", list(points))
            for name in trace:
                conductors = points.get(name, name).partition(".")[2]
                i = (int(conductors[0]) - 1) % 3
                style = {
                    "color": COLOURS[i],
                    "ls": DASHES[i],
                    "lw": 0.7,
                    "label": f"phase {conductors}",
                }
                drawn.line(axes, run, name, thin(trace[name]), **style)
            axes.set_title(f"{run.label}, bus {bus}", loc="left")
            axes.margins(x=0)
        row[0].set_ylabel("Voltage (pu)" if quantity == "voltage" else "Q (kvar)")
    for axes in grid[-1]:
        clock_axis(axes, runs[0])
    legend(figure)
    caption = (
        f"Each phase, every {runs[0].scenario['output']['trace_step']:g} s, so a faster swing does "
        "not show. Balanced phases lie on top of each other."
    )
    if quantity == "voltage":
        return Plot("node_voltage", "Voltage at chosen nodes", caption, figure, drawn.data)
    caption += " Injected vars are positive."
    return Plot("node_reactive", "Reactive power at chosen nodes", caption, figure, drawn.data)


def _cdf(values: pd.Series) -> pd.Series:
    values = values.dropna()
    return (
        pd.Series(_LEVELS, np.quantile(values, _LEVELS)) if len(values) else pd.Series(dtype=float)
    )


def voltage_cdfs(runs: list[Run], hours: list[float]) -> Plot:
    windows = [(0.0, np.inf), *((3600 * hour, 3600 * (hour + 1)) for hour in hours)]
    figure, grid = panels(len(windows), 2, 0.5 + 1.7 * len(windows), sharey=True)
    drawn = Drawn("v_pu")
    for row, (start_s, end_s) in zip(grid, windows, strict=True):
        when = (
            "whole run"
            if np.isinf(end_s)
            else f"{format_clock(start_s)[:-3]} to {format_clock(end_s)[:-3]}"
        )
        for axes, side, name, limit in zip(
            row, ("Lowest", "Highest"), ("v_min_pu", "v_max_pu"), runs[0].limits, strict=True
        ):
            for run in runs:
                time_s = run.extremes.index
                values = run.extremes[name][(time_s >= start_s) & (time_s < end_s)]
                drawn.line(axes, run, f"{name}, {when}", _cdf(values), **run.line)
            draw_limits(axes, (limit,), vertical=True)
            axes.set_xlabel(f"{side} voltage (pu), {when}")
        row[0].set_ylabel("Share of steps")
    legend(figure)
    caption = "Cumulative distributions of the feeder's lowest and highest voltage at each step."
    return Plot("voltage_cdf", "Voltage distributions", caption, figure, drawn.data)


def violation_durations(runs: list[Run]) -> Plot:
    figure, ((axes,),) = panels(1, 1, 2.5)
    drawn, clean = Drawn("duration_s"), []
    for run in runs:
        # In the trace's own precision, so that a limit is not crossed by rounding alone.
        low, high = np.float32(run.limits[0]), np.float32(run.limits[1])
        bad = ((run.extremes.v_min_pu < low) | (run.extremes.v_max_pu > high)).to_numpy()
        edges = np.flatnonzero(np.diff(np.r_[False, bad, False]))
        steps, counts = np.unique(edges[1::2] - edges[::2], return_counts=True)
        if not steps.size:
            clean.append(run.label)
            continue
        shares = np.r_[0, np.cumsum(counts) / counts.sum()]
        cdf = pd.Series(shares, np.r_[steps[0], steps] * run.scenario["time"]["step"])
        style = run.line | {"label": f"{run.label} ({counts.sum():,})", "drawstyle": "steps-post"}
        drawn.line(axes, run, "share", cdf, **style, marker="o", ms=3, markevery=[-1])
    axes.set(xscale="log", xlabel="Duration of a violation (s)", ylabel="Share of violations")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    legend(figure)
    caption = (
        "A violation lasts while any voltage is outside the limits. The legend gives their number."
        + (f" There were none with {', '.join(clean)}." if clean else "")
    )
    return Plot("violation_durations", "Violation durations", caption, figure, drawn.data)


def _close_up(
    run: Run, window: pd.DataFrame, score: pd.Series, zero_s: float
) -> tuple[Figure, Drawn]:
    """The two DER phases that score highest, at the full rate."""
    figure, ((left, right),) = panels(1, 2, 2.3, sharex=True)
    drawn, window = Drawn("seconds"), window.set_axis(np.round(window.index - zero_s, 6))
    ranked = score.sort_values(ascending=False).index.str.removeprefix("q_kvar:")
    for i, phase in enumerate(dict.fromkeys([ranked[0], ranked[len(ranked) // 3]])):
        style = {"color": COLOURS[i], "ls": DASHES[i], "label": phase, "drawstyle": "steps-post"}
        for axes, kind in ((left, "q_kvar"), (right, "v_pu")):
            drawn.line(axes, run, f"{kind}:{phase}", window[f"{kind}:{phase}"], **style)
    draw_limits(right, run.limits)
    for axes, label in ((left, "Q (kvar)"), (right, "Voltage (pu)")):
        axes.set(ylabel=label, xlabel=f"Seconds from {format_clock(zero_s)}")
    legend(figure)
    return figure, drawn


def gain_transient(run: Run) -> Plot | None:
    gains, detail = run.result.table("gains"), run.result.trace("detail")
    starts = gains.time_s[(gains.eta > 0) | (gains.index == 0)].tolist()
    windows = {t: detail.loc[t - 2 : t + 8] for t in starts[1:] or starts}
    moves = {
        t: w.filter(regex="^q_kvar:").pipe(lambda q: q.max() - q.min())
        for t, w in windows.items()
        if len(w) > 1
    }
    if not moves:
        return None
    start_s = max(moves, key=lambda t: moves[t].sum())
    figure, drawn = _close_up(run, windows[start_s], moves[start_s], start_s)
    caption = (
        f"Two DER phases at every step, around the change of gains that moved q most ({run.label})."
    )
    return Plot("transient", "Transient at a gain change", caption, figure, drawn.data)


def droop_oscillation(run: Run) -> Plot | None:
    detail = run.result.trace("detail")
    stretch = np.cumsum(np.diff(detail.index, prepend=-np.inf) > 1.5 * run.scenario["time"]["step"])
    # The end of each full-rate stretch, so that the start of the run is not taken for a swing.
    windows = [window.tail(30) for _, window in detail.groupby(stretch) if len(window) > 2]
    if not windows:
        return None
    swings = [window.filter(regex="^q_kvar:").diff().abs().mean() for window in windows]
    worst = int(np.argmax([swing.sum() for swing in swings]))
    figure, drawn = _close_up(run, windows[worst], swings[worst], windows[worst].index[0])
    caption = (
        f"Two DER phases under the static curve ({run.label}), where q swings most among the "
        f"stretches recorded at every step: up to {swings[worst].max():.2f} kvar per step."
    )
    return Plot("oscillation", "The static curve, step by step", caption, figure, drawn.data)
