"""A figure as plain data. It is described once, then drawn on the page and into files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .reduction import one_per_cell

# Okabe and Ito's colour-blind safe palette.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
BLUE, AMBER, GREEN, PINK, RED, SKY, BLACK = COLOURS
GREY, PALE = "#8a8f98", "#c9cdd3"
DASHES = ("solid", "dash", "dashdot", "dot")
Style = Literal["line", "steps", "dots", "band", "bars", "cells"]
MOST_RUNS = 8  # drawn one by one in a figure; the tables have all of them


@dataclass(frozen=True)
class Axis:
    """`column` heads its values in the CSV file. A "time" axis holds study seconds."""

    label: str
    column: str = "value"
    kind: Literal["number", "count", "log", "time", "day", "hour", "map"] = "number"
    limits: tuple[float, float] | None = None
    names: Sequence[str] = ()  # in place of the numbers 0, 1, 2 ...


@dataclass(frozen=True)
class Scale:
    """Colours for values between two `ends`: `shares` pairs a place, 0 to 1, with its colour."""

    label: str
    ends: tuple[float, float]
    shares: Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Marks:
    """Points, of which a NaN breaks a line.

    A "band" lies between `y` and `values`. "dots" with `values` take the panel's scale, and so do
    "cells", whose `values` have a row for each y. A series without a `name` is only a background,
    with no hover and no rows in the CSV file. `label` is its entry in the legend.
    """

    name: str
    x: Any
    y: Any
    style: Style = "line"
    label: str = ""
    colour: str = BLUE
    dash: str = "solid"
    width: float = 1.3  # of a line or a dot, in pixels
    symbol: Literal["circle", "square", "ring", "cross"] = "circle"
    values: Any = None
    texts: Sequence[str] = ()  # what each point is
    run: str = ""

    def thinned(self, worst: Any, most: int) -> "Marks":
        """At most `most` of the dots: of those that lie close, the one with the highest `worst`."""
        x, y = np.asarray(self.x, float), np.asarray(self.y, float)
        kept = one_per_cell(x, y, np.broadcast_to(worst, x.shape), most)
        return replace(
            self,
            x=x[kept],
            y=y[kept],
            values=None if self.values is None else np.asarray(self.values)[kept],
            texts=np.asarray(self.texts)[kept].tolist() if len(self.texts) else (),
        )


@dataclass(frozen=True)
class Rule:
    """A line right across a panel."""

    value: float
    label: str = "limit"
    upright: bool = False
    dash: str = "dash"


@dataclass(frozen=True)
class Subplot:
    title: str
    x: Axis
    y: Axis
    series: Sequence[Marks]
    rules: Sequence[Rule] = ()
    scale: Scale | None = None


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    panels: Sequence[Subplot]
    columns: int = 1
    height: int = 260  # of one panel, in pixels
    table: pd.DataFrame | None = field(default=None, repr=False)  # if not the points drawn

    def __post_init__(self) -> None:
        if self.panels and self.panels[0].x.kind == "time":
            shared = span(*(s.x for panel in self.panels for s in panel.series), [], margin=0)
            aligned = [replace(panel, x=replace(panel.x, limits=shared)) for panel in self.panels]
            object.__setattr__(self, "panels", aligned)

    @property
    def legend(self) -> list[Marks | Rule]:
        """One mark for each label, with the rules last."""
        marks: list[Marks | Rule] = [series for panel in self.panels for series in panel.series]
        marks += [rule for panel in self.panels for rule in panel.rules]
        return list({mark.label: mark for mark in marks if mark.label}.values())

    @property
    def data(self) -> pd.DataFrame:
        """What goes into the figure's CSV file."""
        if self.table is not None:
            return self.table
        parts = [_rows(panel, s) for panel in self.panels for s in panel.series if s.name]
        return pd.concat([part for part in parts if len(part)] or [pd.DataFrame()])


def _rows(panel: Subplot, series: Marks) -> pd.DataFrame:
    x, y = np.asarray(series.x, float), np.asarray(series.y, float)
    if series.style == "cells":
        x, y = (grid.ravel() for grid in np.meshgrid(x, y))
    columns = {"run": series.run, "series": series.name, panel.x.column: x, panel.y.column: y}
    if series.values is not None:
        columns["other_edge" if series.style == "band" else "value"] = np.ravel(series.values)
    if len(series.texts):
        columns["name"] = list(series.texts)
    return pd.DataFrame(columns)


def span(*values: Any, margin: float = 0.05) -> tuple[float, float]:
    """Axis limits that hold all of the values, so that panels can share them."""
    every = np.concatenate([np.ravel(np.asarray(part, float)) for part in values])
    every = every[np.isfinite(every)]
    low, high = (float(every.min()), float(every.max())) if every.size else (0.0, 1.0)
    room = margin * (high - low) if high > low else min(0.01 * abs(high), 1) or 1.0
    return low - room, high + room


def joined(paths: Iterable[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Many paths of (x, y) as one broken line."""
    corners = [corner for path in paths if path for corner in (*path, (np.nan, np.nan))]
    x, y = np.array(corners, float).reshape(-1, 2).T
    return x, y


def voltage_scale(limits: tuple[float, float], shown_pu: Any) -> Scale:
    """Pale in the middle and stronger toward each limit, with a jump to a dark colour past it."""
    low, high = limits
    past, edge = 0.2 * (high - low), 1e-6
    lowest, highest = span([low - past, high + past], shown_pu, margin=0)
    stops = [
        (lowest, "#1b0f4d"),
        (low - edge, "#5b4fd6"),
        (low, "#3f9bd4"),
        ((low + high) / 2, "#e4e6dc"),
        (high, "#f0a22e"),
        (high + edge, "#e5383b"),
        (highest, "#5c001c"),
    ]
    shares = [((v_pu - lowest) / (highest - lowest), colour) for v_pu, colour in stops]
    return Scale("Voltage (pu)", (lowest, highest), shares)
