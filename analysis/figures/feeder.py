"""Figures of where things happened: the feeder's map, and voltage against distance."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..charts import (
    AMBER,
    BLACK,
    COLOURS,
    GREY,
    PALE,
    PINK,
    SKY,
    Axis,
    Chart,
    Marks,
    Rule,
    Subplot,
    joined,
    span,
    voltage_scale,
)
from ..runs import Run
from ..topology import Place
from .voltage import SIDES, title

_MOST_DOTS, _MOST_BRANCHES = 6000, 12_000  # in one panel
_MOST_PROFILE_NODES, _MOST_PROFILES = 10_000, 2
# The least loading of each class, with its words, colour and width.
_LOADINGS = (
    (0.0, "under 50 %", SKY, 1.5),
    (0.5, "50 to 80 %", "#0b5c8f", 2.2),
    (0.8, "80 to 100 %", AMBER, 3.0),
    (1.0, "over 100 %", "#d1242f", 3.8),
)
_WIRES = {
    "": partial(Marks, colour=GREY, width=1),
    "open": partial(Marks, label="open", colour=GREY, dash="dot", width=1),
    "switched": partial(Marks, label="switched", colour=PINK, dash="dash", width=2.5),
}


def _fewer(paths: list[list[Place]], most: int) -> list[list[Place]]:
    """Snap the paths of a huge feeder to a grid, and leave out those that then do not show."""
    paths, cells = [path for path in paths if path], 2000.0
    if len(paths) > most:
        size = np.ptp([corner for path in paths for corner in path], axis=0) + 1e-12
    while len(paths) > most:
        step_x, step_y = size / cells
        snapped = {
            tuple((round(x / step_x) * step_x, round(y / step_y) * step_y) for x, y in path)
            for path in paths
        }
        paths, cells = [list(path) for path in sorted(snapped) if len(set(path)) > 1], cells / 2
    return paths


def _map_axes(run: Run) -> tuple[Axis, Axis]:
    # An axis with a label is stretched to fit.
    return Axis("" if run.topology.to_scale else "schematic", "x", "map"), Axis("", "y", "map")


def _dots(run: Run, name: str, buses: Sequence[str], worst: Any = 0.0, **style: Any) -> Marks:
    """A dot on each bus, or on the worst of those that lie too close to be told apart."""
    x, y = np.array([run.topology.places[bus] for bus in buses], float).reshape(-1, 2).T
    return Marks(name, x, y, "dots", run=run.label, **style).thinned(worst, _MOST_DOTS)


def _source_and_der_marks(run: Run, dot_px: float) -> list[Marks]:
    places = run.topology.places
    sources = [bus for bus in run.network.sources if bus in places]
    ders = list(dict.fromkeys(der.bus for der in run.network.ders.values() if der.bus in places))
    marks = [_dots(run, "", sources, label="source", colour=BLACK, symbol="square", width=9)]
    if len(ders) <= 200:
        marks.append(
            _dots(run, "", ders, label="DER", colour="#30363d", symbol="ring", width=dot_px + 1)
        )
    return marks


def _wires(run: Run) -> list[Marks]:
    switched, kinds = set(run.events("open", "close").name), defaultdict(list)
    for branch in run.network.branches:
        kind = "switched" if branch.name in switched else "open" if branch.open else ""
        kinds[kind].append(run.topology.path(branch.buses, is_open=branch.open))
    return [
        _WIRES[kind]("", *joined(_fewer(paths, _MOST_BRANCHES))) for kind, paths in kinds.items()
    ]


def _height(run: Run, width_px: int) -> int:
    width, height = np.ptp(list(run.topology.places.values()), axis=0)
    wanted = width_px * height / (width or 1e-9) if run.topology.to_scale else 60 + 24 * height
    return int(np.clip(wanted, 200, 520))


def _where(run: Run, runs: Sequence[Run]) -> str:
    how = "on the model's coordinates" if run.topology.to_scale else "as a schematic"
    return f"The feeder{f' under {run.label}' if runs[1:] else ''}, {how}."


def voltage_map(run: Run, runs: Sequence[Run]) -> Chart | None:
    nodes = run.nodes[run.nodes.bus.isin(run.topology.places)]
    if nodes.empty:
        return None
    dot_px = float(np.clip(110 / nodes.bus.nunique() ** 0.5, 4, 12))
    wires, equipment, panels = _wires(run), _source_and_der_marks(run, dot_px), []
    for (name, label), sign in zip(SIDES[::-1], (1, -1), strict=True):
        worst = nodes.sort_values(name, ascending=sign < 0).drop_duplicates("bus")
        dots = _dots(
            run,
            name,
            worst.bus.tolist(),
            sign * worst[name],
            values=worst[name],
            texts=worst.name,
            width=dot_px,
        )
        series = [*wires, dots, *equipment]
        scale = voltage_scale(run.limits, nodes[["v_min_pu", "v_max_pu"]])
        panels.append(Subplot(f"{label.title()} voltage", *_map_axes(run), series, scale=scale))
    when = "any step" if len(run.table("nodes")) else "the traced instants"
    return Chart(
        "network",
        "Worst voltage on the map",
        caption=f"{_where(run, runs)} Each bus has the colour of its most extreme phase at {when}."
        " Red and violet are outside the limits.",
        panels=panels,
        columns=2,
        height=_height(run, 440),
    )


def loading_map(run: Run, runs: Sequence[Run]) -> Chart | None:
    branches = {branch.name: branch for branch in run.network.branches}
    table = run.table("branches").dropna(subset="max_loading")
    table = table[table.name.isin(branches)]
    paths = [run.topology.path(branches[name].buses) for name in table.name]
    table = table.assign(path=pd.Series(paths, table.index, object))[list(map(bool, paths))]
    if table.empty:
        return None
    classes = np.searchsorted([least for least, *_ in _LOADINGS[1:]], table.max_loading)
    series = [Marks("", wire.x, wire.y, colour=PALE, dash=wire.dash) for wire in _wires(run)]
    thinner = 1 if len(table) < 1000 else 0.6
    for i, rows in table.groupby(classes):
        _, label, colour, width = _LOADINGS[i]
        marks = partial(Marks, label=label, colour=colour)
        for by_default, own in rows.groupby("default_rating"):
            x, y = joined(_fewer(own.path.tolist(), _MOST_BRANCHES // 2))
            dash = "dot" if by_default else "solid"
            series.append(marks("", x, y, width=width * thinner / (1 + by_default), dash=dash))
        # A dot shows a transformer, which has no length, and carries the text for the pointer.
        x, y = np.array([np.mean(path[-2:], axis=0) for path in rows.path]).T
        texts = [
            f"{row.name}: {100 * row.max_loading:.0f} %"
            + " of a default rating" * row.default_rating
            for row in rows.itertuples()
        ]
        dots = marks(
            "loading", x, y, "dots", width=(2 if i > 1 else 1) * width * thinner, texts=texts
        )
        series.append(dots.thinned(rows.max_loading, _MOST_DOTS // 2))
    caption = (
        f"{_where(run, runs)} Each line and transformer has the colour of its highest "
        "loading, as a share of its normal rating."
    )
    if defaults := int(table.default_rating.sum()):
        caption += (
            f" The model states no rating for {defaults:,} of the {len(table):,}. Those are "
            "dotted, and judged by OpenDSS's default: do not rely on their colour."
        )
    panel = Subplot("", *_map_axes(run), [*series, _source_and_der_marks(run, 0)[0]])
    return Chart(
        "loading",
        "Loading on the map",
        caption,
        [panel],
        height=_height(run, 900),
        table=table.drop(columns="path"),
    )


def _profile(run: Run, name: str, sign: int) -> list[Marks]:
    topology = run.topology
    nodes = run.nodes.assign(distance=run.nodes.bus.map(topology.distance)).dropna(
        subset="distance"
    )
    phases = [point[len(bus) + 1 :] for point, bus in zip(nodes.name, nodes.bus, strict=True)]
    series = []
    for i, (phase, rows) in enumerate(nodes.groupby(np.array(phases))):
        x, y = rows.distance.to_numpy(float), rows[name].to_numpy(float)
        at = dict(zip(rows.bus, zip(x, y, strict=True), strict=True))
        paths = [[at[up], at[bus]] for bus in at if (up := topology.parent[bus]) in at]
        marks = partial(Marks, label=f"phase {phase}", colour=COLOURS[i % len(COLOURS)])
        series.append(marks("", *joined(_fewer(paths, _MOST_BRANCHES // 3)), width=0.8))
        width = 5 if len(nodes) < 1000 else 2.5
        dots = marks(name, x, y, "dots", texts=rows.name, width=width, run=run.label)
        series.append(dots.thinned(sign * y, _MOST_DOTS // 4))
    return series


def voltage_profile(runs: Sequence[Run]) -> Chart:
    most = _MOST_PROFILES if len(runs[0].nodes) <= _MOST_PROFILE_NODES else 1
    shown = [run for run in runs[:most] if run.nodes.bus.nunique() > 1]
    panels = []
    for run in shown:
        for side, sign in ((1, 1), (0, -1)):
            name, label = SIDES[side]
            limits = span(run.limits[side], *(other.nodes[name] for other in shown))
            x = Axis(run.topology.distance_label, "distance")
            y = Axis("Voltage (pu)", limits=limits)
            words = title(run, runs, f"{label} voltage")
            panels.append(Subplot(words, x, y, _profile(run, name, sign), [Rule(run.limits[side])]))
    return Chart(
        "profile",
        "Voltage against distance",
        caption="Each node's own highest and lowest voltage, so not all are from the same instant. "
        "Lines follow the branches. Balanced phases lie on top of each other.",
        panels=panels,
        columns=2,
        height=280,
    )
