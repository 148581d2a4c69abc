"""Time series from a file in any layout that we know, or from a folder of such files."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..notes import Notes
from .folders import choose_files, join_files
from .gaps import fill_missing
from .intervals import align
from .layouts import read_layout
from .meters.netting import net_flows
from .readings import Request, Series


def read_series(path: Path, **options: Any) -> Series:
    """Read a file or a folder of files. The options are the fields of `Request`."""
    request = Request(**options)
    if os.path.isdir(path):
        files = choose_files(path, request)
        parts = (_read_file(file, replace(request, columns=None)) for file in files)
        series = join_files(path, files, parts, request)
    else:
        series = _read_file(path, request)
    if request.step_s and not math.isclose(request.step_s, series.step_s, rel_tol=0.01):
        series.notes.info(
            "data",
            f"{path}: {request.key}_step is not used, since the times are "
            f"{series.step_s:g} s apart.",
        )
    return series


def _read_file(path: Path, request: Request) -> Series:
    readings = read_layout(path, request)
    rows = align(readings, request)
    readings.values = np.empty(0)  # a year of many meters is too large to keep twice
    rows = net_flows(rows, readings, request)
    gaps = fill_missing(rows, readings, request)
    return Series(
        **vars(rows),
        column_gaps=gaps,
        first_day=readings.times.first_day,
        zone=readings.times.zone,
        typical=readings.times.typical,
        metered=readings.metered,
        place=readings.place,
        notes=Notes(dict.fromkeys(readings.notes)),
    )
