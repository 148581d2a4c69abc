"""Figures of the study itself: the network, and what its loads and PV do."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from .plotting import Drawn, Plot, clock_axis, legend, panels, thin
from .runs import COLOURS, DASHES, Run


def tree_layout(network: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Buses by their number of branches from the source, with a row for each end of a lateral."""
    neighbours = defaultdict(list)
    for branch in network["branches"]:
        first, *others = branch["buses"]
        for other in others if not branch["open"] else ():
            neighbours[first].append(other)
            neighbours[other].append(first)
    places: dict[str, tuple[float, float]] = {}
    row = 0
    for root in [*network["sources"], *network["buses"]]:
        if root in places:
            continue
        order, children, depth = [root], defaultdict(list), {root: 0}
        for bus in order:
            for other in neighbours[bus]:
                if other not in depth:
                    depth[other] = depth[bus] + 1
                    children[bus].append(other)
                    order.append(other)
        size: dict[str, int] = {}
        for bus in reversed(order):
            size[bus] = 1 + sum(size[child] for child in children[bus])
        stack = [root]
        while stack:
            bus = stack.pop()
            places[bus] = depth[bus], -row
            stack += sorted(children[bus], key=size.__getitem__)
            row += not children[bus]
    return places


def network_map(run: Run, chosen: list[str]) -> Plot:
    network = run.result.network
    mapped = {name: bus["xy"] for name, bus in network["buses"].items() if bus["xy"]}
    to_scale = len(mapped) >= 0.8 * len(network["buses"])
    places = mapped if to_scale else tree_layout(network)
    figure, ((axes,),) = panels(1, 1, 6.0 if len(places) > 60 else 2.6)
    events = run.result.table("events")
    switched = set(events.name[events.event.isin(["open", "close"])])
    kinds = defaultdict(list)
    for branch in network["branches"]:
        ends = [places[bus] for bus in branch["buses"][:2] if bus in places]
        kind = "switched" if branch["name"] in switched else "open" if branch["open"] else "branch"
        if len(ends) == 2:
            if not to_scale and kind == "branch":
                near, far = sorted(ends)
                ends = [near, (near[0] + 0.4, near[1]), (near[0] + 0.4, far[1]), far]
            kinds[kind].append(ends)
    styles = {
        "branch": ("#555555", "-", 0.7),
        "open": ("#999999", ":", 0.9),
        "switched": (COLOURS[4], "--", 1.8),
    }
    for kind, lines in kinds.items():
        colour, dashes, width = styles[kind]
        axes.add_collection(LineCollection(lines, colors=colour, ls=dashes, lw=width, label=kind))

    rows = [
        (name, der["bus"], *places[der["bus"]], der["kva"])
        for name, der in network["ders"].items()
        if der["bus"] in places
    ]
    ders = pd.DataFrame(rows, columns=["name", "bus", "x", "y", "kva"])
    area = min(45, 6000 / max(len(ders), 1)) * ders.kva / ders.kva.max()
    axes.scatter(ders.x, ders.y, area.astype(float), COLOURS[1], lw=0, zorder=3, label="DER")
    for source in (bus for bus in network["sources"] if bus in places):
        axes.plot(*places[source], "s", color="black", zorder=4, label="source")
    for bus in places if len(places) <= 140 else (bus for bus in chosen if bus in places):
        weight = "bold" if bus in chosen else "normal"
        axes.annotate(bus, places[bus], (2, 3), textcoords="offset points", size=5.5, weight=weight)
    axes.set_aspect("equal" if to_scale else "auto")
    axes.autoscale()
    axes.set_axis_off()
    legend(figure)
    drawn = "at the model's coordinates" if to_scale else "as a schematic, not to scale"
    return Plot(
        "network", "Network", f"The feeder, {drawn}. A DER's area shows its rating.", figure, ders
    )


def aggregate_profiles(run: Run) -> Plot:
    totals, drawn = run.result.trace("feeder"), Drawn("time_s")
    figure, grid = panels(3, 1, 4.2, sharex=True)
    labels = {"pv_kw": "Available PV (kW)", "load_kw": "Load (kW)", "load_kvar": "Load (kvar)"}
    for (axes,), (kind, label) in zip(grid, labels.items(), strict=True):
        for i, phase in enumerate("abc"):
            style = {"color": COLOURS[i], "ls": DASHES[i], "lw": 0.8, "label": f"phase {phase}"}
            drawn.line(axes, run, f"{kind}_{phase}", thin(totals[f"{kind}_{phase}"]), **style)
        axes.set_ylabel(label)
        axes.margins(x=0)
    clock_axis(grid[-1, 0], run)
    legend(figure)
    caption = (
        f"Feeder totals per phase, with loads at nominal voltage. PV: {run.summary['pv_profile']}. "
        f"Load: {run.summary['load_profile']}."
    )
    return Plot("profiles", "Load and PV", caption, figure, drawn.data)


def forecast_coverage(run: Run) -> Plot | None:
    forecasts = run.result.table("forecasts")
    if forecasts.empty:
        return None
    # The earliest forecast of an interval is the one that its gains were designed from.
    forecasts = forecasts.sort_values("issued_s").drop_duplicates(["start_s", "quantity"])
    totals, shares = run.result.trace("feeder"), []
    figure, grid = panels(2, 1, 3.4, sharex=True)
    for (axes,), (quantity, label) in zip(grid, (("pv", "PV"), ("load", "Load")), strict=True):
        rows = forecasts[forecasts.quantity == quantity].sort_values("start_s")
        time_s = rows[["start_s", "end_s"]].to_numpy().ravel()
        low, high = (np.repeat(rows[edge].to_numpy(), 2) for edge in ("p05_kw", "p95_kw"))
        axes.fill_between(
            time_s, low, high, color=COLOURS[5], alpha=0.45, lw=0, label="forecast, 5 to 95 %"
        )
        realised = thin(totals.filter(like=f"{quantity}_kw_").sum(axis=1))
        axes.plot(realised.index, realised.to_numpy(), color="black", lw=0.6, label="realised")
        axes.set_ylabel(f"{label} (kW)")
        axes.margins(x=0)
        active = rows[(rows.p95_kw > 0) | (rows.coverage < 1)]
        if len(active):
            share = np.average(active.coverage, weights=active.end_s - active.start_s)
            shares.append(f"{share:.0%} of the time for {label if label == 'PV' else quantity}")
    clock_axis(grid[-1, 0], run)
    legend(figure)
    model = run.scenario["forecast"]["model"]
    caption = (
        f"The forecast's central 90 % held what happened {' and '.join(shares)}, leaving out "
        f"intervals with no power. Model: {model}"
        f"{', which is made by degrading the realised series' if model == 'degraded' else ''}."
    )
    return Plot("forecast", "Forecast coverage", caption, figure, forecasts)
