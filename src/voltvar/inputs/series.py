"""Time series from a file in any layout that we know, or from a folder of such files."""

import math
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import Notes
from .gaps import Span, bridge, merge_spans
from .intervals import to_rows
from .layouts import read_layout
from .meters.netting import net_flows
from .readings import Place, Readings, Request, Rows
from .times.zones import FileZone


@dataclass(frozen=True)
class Series:
    """Values (rows x columns) at increasing seconds since the first local midnight.

    Each column has a name, a unit and a quantity, as in `Channel`. Only optional weather has NaN.
    Inside a column's gaps, spans of (start_s, end_s), its values only bridge what is missing.
    """

    time_s: np.ndarray
    values: np.ndarray
    column_gaps: list[list[Span]]
    names: list[str]
    units: list[str | None]
    quantities: list[str]
    step_s: float
    ready_s: np.ndarray  # when all the data behind each row had been measured
    end_s: float | None  # if set, each row holds until the next, and the last one until then
    first_day: date | None
    zone: FileZone | None
    typical: bool  # its dates have no year of their own
    metered: bool
    place: Place | None
    notes: Notes

    @property
    def gaps(self) -> list[Span]:
        return merge_spans([gap for own in self.column_gaps for gap in own])

    @property
    def is_weather(self) -> bool:
        return "power" not in self.quantities

    def columns_of(self, quantity: str) -> list[int]:
        return [col for col, own in enumerate(self.quantities) if own == quantity]


def read_series(path: Path, **options: Any) -> Series:
    """Read a file or a folder of files. The options are the fields of `Request`."""
    from .folders import read_folder

    request = Request(**options)
    step_s, key = request.step_s, request.key
    if step_s is not None and not 0 < step_s < 1e9:
        raise InputError(f"{path}: {key}_step is {step_s:g} s. Give a step above zero.")
    try:
        entries = list(path.iterdir()) if path.is_dir() else None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    series = read_file(path, request) if entries is None else read_folder(path, entries, request)
    if step_s and not math.isclose(step_s, series.step_s, rel_tol=0.01):
        series.notes.info(
            "data",
            f"{path}: {key}_step is not used, since the times are {series.step_s:g} s apart.",
        )
    return series


def read_file(path: Path, request: Request) -> Series:
    readings = read_layout(path, request)
    rows = to_rows(readings, request)
    readings.values = np.empty(0)  # a year of many meters is too large to keep twice
    return _mended(net_flows(rows, readings, request), readings, request)


def _mended(rows: Rows, readings: Readings, request: Request) -> Series:
    quantities = [channel.quantity for channel in rows.channels]
    fill_s = request.fill_gaps_s
    if fill_s is None:
        fill_s = 0.0 if "power" in quantities else DAY_S
    gaps = bridge(rows, readings, request, fill_s)
    times = readings.times
    return Series(
        rows.time_s,
        rows.values,
        gaps,
        [channel.name for channel in rows.channels],
        [channel.unit for channel in rows.channels],
        quantities,
        rows.step_s,
        rows.ready_s,
        rows.end_s,
        times.first_day,
        times.zone,
        times.typical,
        readings.metered,
        readings.place,
        Notes(dict.fromkeys(readings.notes)),
    )
