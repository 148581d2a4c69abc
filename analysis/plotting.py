"""What all figures share: their style, their axes, and how they are saved."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator

from ..clock import format_clock
from ..recording.folder import cell
from .runs import Run

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # names may hold dollar signs
}
WIDTH_IN = 7.16  # two columns of an IEEE page
MOST_PANELS = 8
_MOST_POINTS = 1500


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    caption: str
    figure: Figure
    data: pd.DataFrame

    def save(self, folder: Path) -> bytes:
        """Write PNG, PDF and CSV files, and return the PNG."""
        png = io.BytesIO()
        self.figure.savefig(png, format="png", dpi=170)
        (folder / f"{self.name}.png").write_bytes(png.getvalue())
        self.figure.set_layout_engine("none")  # it has been laid out once
        self.figure.savefig(folder / f"{self.name}.pdf", metadata={"CreationDate": None})
        write_csv(self.data, folder / f"{self.name}.csv")
        return png.getvalue()


def write_csv(data: pd.DataFrame, path: Path) -> None:
    texts = {name: data[name].map(cell) for name in data.select_dtypes(exclude="number")}
    data.assign(**texts).to_csv(path, index=False, float_format="%.9g")


def panels(rows: int, columns: int, height_in: float, **share: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **share)


def legend(figure: Figure) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = max(1, min(len(entries), 115 // (8 + max(map(len, entries), default=0))))
    if entries:
        above: Any = "outside upper center"
        figure.legend(entries.values(), entries, loc=above, ncols=columns)


def clock_axis(axes: Axes, run: Run) -> None:
    """Label an axis of study seconds with times of day, and mark the run's switching."""
    for event in run.result.table("events").query("event in ('open', 'close')").itertuples():
        for panel in axes.get_shared_x_axes().get_siblings(axes):
            panel.axvline(event.time_s, color="#777777", ls=":", lw=0.9, label="switching")
    start_s, end_s = axes.get_xlim()
    wanted_s = (end_s - start_s) / (7 if axes.get_position().width > 0.5 else 4.5)
    choices = (1, 5, 15, 30, 60, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200)
    stride_s = next((c for c in choices if c >= wanted_s), 86400 * np.ceil(wanted_s / 86400))
    axes.xaxis.set_major_locator(MultipleLocator(stride_s))
    cut = 3 if stride_s >= 60 else 0
    axes.xaxis.set_major_formatter(FuncFormatter(lambda t, _: format_clock(t)[: -cut or None]))
    axes.set_xlabel("Time of day")


def draw_limits(axes: Axes, values: tuple[float, ...], vertical: bool = False) -> None:
    for value in values:
        line = axes.axvline if vertical else axes.axhline
        line(value, color="black", lw=0.7, ls=(0, (4, 3)), label="limit")


def thin(series: pd.Series) -> pd.Series:
    """Few enough points to draw, keeping the lowest and highest of each stretch."""
    stretch = 2 * len(series) // _MOST_POINTS
    if stretch < 2:
        return series
    values = np.pad(series.to_numpy(), (0, -len(series) % stretch), "edge").reshape(-1, stretch)
    first = np.arange(len(values)) * stretch
    kept = np.unique([first + values.argmin(1), first + values.argmax(1)])
    return series.iloc[kept[kept < len(series)]]


class Drawn:
    """Draws lines, and keeps their points for the figure's CSV file."""

    def __init__(self, x_name: str) -> None:
        self._x_name = x_name
        self._parts: list[pd.DataFrame] = []

    def line(
        self,
        axes: Axes,
        run: Run,
        name: str,
        values: pd.Series,
        /,
        ders: Any = None,
        **style: Any,
    ) -> None:
        axes.plot(values.index, values.to_numpy(), **style)
        columns = {"run": run.label, "series": name, self._x_name: values.index}
        columns |= {"der": ders} if ders else {}
        self._parts.append(pd.DataFrame(columns | {"value": values.to_numpy(float)}))

    @property
    def data(self) -> pd.DataFrame:
        return pd.concat(self._parts) if self._parts else pd.DataFrame()
