"""A chart as PNG, PDF and CSV files, for papers and spreadsheets."""

import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, MultipleLocator, NullLocator

from ..clock import DAY_S
from ..recording.folder import cell
from .charts import BLACK, Axis, Chart, Marks, Rule, Scale, Subplot
from .wording import Calendar, amount

_STYLE: dict[Any, Any] = {
    # Like a journal's Times, and quicker to embed than the default.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # placing a title by measuring takes a third of the time
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # names may hold dollar signs
}
_WIDTH_IN = 7.16  # two columns of an IEEE page
_PIXELS_PER_IN, _POINTS_PER_PIXEL, _LETTER_IN = 140, 0.6, 0.066
_DASHES = {"solid": "-", "dash": "--", "dashdot": "-.", "dot": ":"}
_SYMBOLS = {"circle": "o", "square": "s", "ring": "o", "cross": "x"}
_STRIDES_S = (1, 5, 15, 30, 60, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200)


def write_csv(data: pd.DataFrame, path: Path) -> None:
    texts = {name: data[name].map(cell) for name in data.select_dtypes(exclude="number")}
    data.assign(**texts).to_csv(path, index=False, float_format="%.9g")


def save(chart: Chart, calendar: Calendar, folder: Path) -> None:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _figure(chart, calendar)
        figure.savefig(folder / f"{chart.name}.png", dpi=170, pil_kwargs={"compress_level": 3})
        figure.savefig(folder / f"{chart.name}.pdf", metadata={"CreationDate": None})
    write_csv(chart.data, folder / f"{chart.name}.csv")


def _figure(chart: Chart, calendar: Calendar) -> Figure:
    """Margins are set in inches, as a layout engine would draw everything twice more."""
    marks = chart.legend
    longest = max((len(mark.label) for mark in marks), default=0)
    across = max(1, min(len(marks), int(_WIDTH_IN / (0.55 + _LETTER_IN * longest))))
    rows, row_in = math.ceil(len(chart.panels) / chart.columns), chart.height / _PIXELS_PER_IN + 0.2
    height_in = rows * row_in + 0.17 * math.ceil(len(marks) / across) + 0.1
    figure = Figure(figsize=(_WIDTH_IN, height_in))
    names = [name for panel in chart.panels for name in panel.y.names]
    names_in = min(_LETTER_IN * max(map(len, names), default=0), 3.0)
    column_in = (_WIDTH_IN - names_in) / chart.columns

    def place(left: float, bottom: float, width: float, height: float) -> Axes:
        box = left / _WIDTH_IN, bottom / height_in, width / _WIDTH_IN, height / height_in
        return figure.add_axes(box)

    for i, panel in enumerate(chart.panels):
        row, column = divmod(i, chart.columns)
        left, below = (0.05, 0.05) if panel.x.kind == "map" else (0.62, 0.42)
        left = 0.15 if names else left
        x_in, y_in = names_in + column * column_in + left, (rows - 1 - row) * row_in + below
        size = column_in - left - (0.8 if panel.scale else 0.18), row_in - below - 0.22
        axes = place(x_in, y_in, *size)
        _draw(axes, panel, calendar, size[0])
        if names and column:
            axes.tick_params(labelleft=False)
        if panel.scale:
            bar = place(x_in + size[0] + 0.06, y_in, 0.08, size[1])
            colours = ScalarMappable(Normalize(*panel.scale.ends), _colours(panel.scale))
            figure.colorbar(colours, bar, label=panel.scale.label).outline.set_visible(False)
    if marks:
        figure.legend(
            list(map(_key, marks)), [mark.label for mark in marks], loc="upper center", ncols=across
        )
    return figure


def _colours(scale: Scale) -> LinearSegmentedColormap:
    return LinearSegmentedColormap.from_list("", scale.shares, N=1400)


def _styled(line: Line2D, mark: Marks | Rule) -> Line2D:
    """Give a line the colour, width and dash or symbol of a mark."""
    if isinstance(mark, Rule):
        line.set(color=BLACK, lw=0.7, ls=_DASHES[mark.dash])
    elif mark.style == "dots":
        line.set(
            color=mark.colour,
            ls="none",
            marker=_SYMBOLS[mark.symbol],
            ms=mark.width * _POINTS_PER_PIXEL,
            mfc="none" if mark.symbol == "ring" else mark.colour,
            mew=0.6 if mark.symbol in ("ring", "cross") else 0,
        )
    else:
        line.set(
            color=mark.colour,
            lw=mark.width * _POINTS_PER_PIXEL,
            ls=_DASHES[mark.dash],
            drawstyle="steps-post" if mark.style == "steps" else "default",
        )
    return line


def _key(mark: Marks | Rule) -> Line2D:
    """A mark's entry in the legend."""
    if isinstance(mark, Marks) and mark.style == "band":
        return Line2D([], [], color=mark.colour, lw=6, alpha=0.4)
    line = _styled(Line2D([], []), mark)
    line.set_markersize(4)
    return line


def _draw(axes: Axes, panel: Subplot, calendar: Calendar, width_in: float) -> None:
    for series in panel.series:
        _mark(axes, series, panel.scale)
    for rule in panel.rules:
        _styled((axes.axvline if rule.upright else axes.axhline)(rule.value), rule)
    axes.set_title(panel.title, loc="left")
    if panel.x.kind == "map":
        axes.set_aspect("equal" if panel.y.kind == "map" and not panel.x.label else "auto")
        axes.set_axis_off()
        return
    _scale(axes, "x", panel.x, calendar, width_in)
    _scale(axes, "y", panel.y, calendar, 2.5)
    axes.xaxis.set_label_coords(0.5, -0.24 / (axes.bbox.height / axes.figure.dpi))
    axes.yaxis.set_label_coords(-0.46 / width_in, 0.5)


def _mark(axes: Axes, series: Marks, scale: Scale | None) -> None:
    x, y = np.asarray(series.x, float), np.asarray(series.y, float)
    as_image = series.style == "dots" and len(x) > 500  # which keeps a PDF file small
    if series.style == "band":
        axes.fill_between(x, y, series.values, color=series.colour, alpha=0.4, lw=0)
    elif series.style == "bars":
        bars = axes.barh(y, x, 0.65, color=series.colour)
        axes.bar_label(bars, [amount(value) for value in x], padding=2)
    elif series.style == "cells" and scale:
        axes.imshow(
            series.values,
            cmap=_colours(scale),
            norm=Normalize(*scale.ends),
            extent=(x[0] - 0.5, x[-1] + 0.5, y[0] - 0.5, y[-1] + 0.5),
            origin="lower",
            aspect="auto",
            interpolation="none",
        )
        axes.grid(visible=False)
    elif series.values is not None and scale:
        axes.scatter(
            x,
            y,
            s=(series.width * _POINTS_PER_PIXEL) ** 2,
            c=series.values,
            cmap=_colours(scale),
            norm=Normalize(*scale.ends),
            lw=0,
            zorder=2,
            rasterized=as_image,
        )
    else:
        _styled(axes.plot(x, y, rasterized=as_image)[0], series)


def _scale(axes: Axes, side: str, axis: Axis, calendar: Calendar, length_in: float) -> None:
    ticks = axes.xaxis if side == "x" else axes.yaxis
    ticks.set_label_text(axis.label)
    if axis.kind == "log":
        axes.set(**{f"{side}scale": "log"})
        ticks.set_major_formatter("{x:g}")
        narrow = np.ptp(np.log10(ticks.get_view_interval())) < 2.5
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        ticks.set_minor_locator(NullLocator())
    else:
        whole = axis.kind in ("count", "day")
        ticks.set_major_locator(
            MaxNLocator(round(1.6 * length_in) + 1, integer=whole, steps=[1, 2, 5])
        )
    if axis.limits:
        axes.set(**{f"{side}lim": axis.limits})
    if axis.names:
        ticks.set_ticks(range(len(axis.names)), axis.names)
        ticks.set_inverted(True)
        ticks.grid(visible=False)
    elif axis.kind == "hour":
        ticks.set_ticks([hour - 0.5 for hour in range(0, 25, 6)], ["0", "6", "12", "18", "24"])
    elif axis.kind == "day":
        ticks.set_major_formatter(lambda day, _: calendar.day(round(day), year=False))
    elif axis.kind == "time":
        wanted_s = float(np.ptp(axes.get_xlim())) / (1.3 * length_in + 1)
        stride_s = next((s for s in _STRIDES_S if s >= wanted_s), 0)
        ticks.set_major_locator(MultipleLocator(stride_s or DAY_S * math.ceil(wanted_s / DAY_S)))
        ticks.set_major_formatter(lambda time_s, _: calendar.tick(time_s))
