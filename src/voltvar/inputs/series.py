"""Time series from a file in any layout that we know, or from a folder with one in each file."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import Note, Notes, listed
from .account import account_for, layout_as_read
from .declaration import OpenReading, offer
from .gaps import fill_missing
from .intervals import align
from .layouts import read_layout
from .limits import MAX_CELLS, MAX_COLUMNS, require_within
from .meters.netting import net_flows
from .readings import Readings, Request, Series, Span
from .tables import pick
from .times.zones import FileZone, find_zone
from .weather.columns import AMBIENT

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".parquet", ".pq")
# These count only where there is nothing else, as a workbook is often the source of the rest.
_OTHER_SUFFIXES = (".xml", ".xlsx", ".npy", ".zip", ".gz")
_LARGEST = 1e18
_IGNORED = (".", "~$", "readme", "license")


def read_series(path: Path, **options: Any) -> Series:
    """Read a file or a folder of files. The options are the fields of `Request`."""
    request = Request(**options)
    layout = request.layout
    request = replace(
        request,
        unit=request.unit or layout.unit,
        stamps=request.stamps or layout.stamps,
        day_first=request.day_first if layout.day_first is None else layout.day_first,
    )
    if request.unit not in (None, "pu") and ("V" in str(request.unit)) != (
        request.kind == "voltage"
    ):
        raise InputError(f"{path}: {request.key} cannot be in {request.unit}. Correct the unit.")
    series = _read_folder(path, request) if os.path.isdir(path) else _read_file(path, request)
    if request.step_s and not math.isclose(request.step_s, series.step_s, rel_tol=0.01):
        series.notes.info(
            "data",
            f"{path}: {request.key}_step is not used, since the times are "
            f"{series.step_s:g} s apart.",
        )
    return series


def _read_file(path: Path, request: Request) -> Series:
    try:
        readings = read_layout(path, request)
    except OpenReading as error:
        layouts = [(words, request.layout.but(**keys)) for words, keys in error.readings.items()]
        raise InputError(f"{error} {offer(request.key, layouts)}") from None
    if request.layout.scale is not None:
        scaled = [channel.quantity not in AMBIENT for channel in readings.channels]
        readings.values *= np.where(scaled, request.layout.scale, 1)
    if np.nanmax(np.abs(readings.values[:, :100]), initial=0) > _LARGEST:
        raise InputError(f"{path}: it has a value of over {_LARGEST:g}. Correct or remove it.")
    _set_first_day(readings, request)
    rows = align(readings, request)
    readings.values = np.empty(0)  # a year of many meters is too large to keep twice
    rows = net_flows(rows, readings, request)
    gaps = fill_missing(rows, readings, request) if request.fill else [[] for _ in rows.channels]
    return Series(
        **vars(rows),
        column_gaps=gaps,
        first_day=readings.times.first_day,
        zone=readings.times.zone,
        typical=readings.times.typical,
        metered=readings.metered,
        place=readings.place,
        notes=Notes(dict.fromkeys(readings.notes)),
        reader=readings.reader,
        layout=layout_as_read(readings, rows.channels),
        columns=account_for(readings, rows.channels),
    )


def _set_first_day(readings: Readings, request: Request) -> None:
    times, day = readings.times, request.first_day
    if day and times.first_day:
        readings.notes.info(
            "data", f"{readings.path}: {request.key}_first_day is not used, as the file has dates."
        )
    elif day:
        zone = find_zone(request.timezone, readings.path)
        times.first_day, times.zone = day, FileZone.on(day, zone)


def _read_folder(folder: Path, request: Request) -> Series:
    """The series of a folder's files on their common times, named after the files."""
    files = _choose_files(folder, request)
    parts, cells = [], 0
    for file in files:
        part = _read_file(file, replace(request, columns=None))
        parts.append(part)
        _require_alike(file, part, files[0], parts[0], request)
        cells += part.values.size
        require_within(folder, cells, MAX_CELLS, "values or more")
    first = min(parts, key=lambda part: _shift_s(part, parts[0]))
    shifts_s = [_shift_s(part, first) for part in parts]
    held = first.end_s is not None
    edges = [
        np.r_[part.time_s, [part.end_s] * held] + shift_s
        for part, shift_s in zip(parts, shifts_s, strict=True)
    ]
    edges_s = np.unique(np.concatenate(edges))
    time_s = edges_s[:-1] if held else edges_s
    channels = [
        replace(channel, name=file.stem, sources=())
        for file, part in zip(files, parts, strict=True)
        for channel in part.channels
    ]
    require_within(folder, len(time_s) * len(channels), MAX_CELLS, "values on its common times")

    columns, gaps = [], list[list[Span]]()
    ready_s = (edges_s[1:] if held else time_s).copy()
    for part, shift_s, own_s in zip(parts, shifts_s, edges, strict=True):
        row = np.searchsorted(own_s, time_s, side="right" if held else "left") - held
        inside = (row >= 0) & (row < len(part.time_s))
        row = row.clip(0, len(part.time_s) - 1)
        np.maximum(ready_s, np.where(inside, part.ready_s[row] + shift_s, ready_s), out=ready_s)
        ends = [(edges_s[0], own_s[0]), (own_s[-1], edges_s[-1])]
        for values, own in zip(part.values.T, part.column_gaps, strict=True):
            outside = 0.0 if request.fill else np.nan
            own_rows = np.where(inside, values[row], values.dtype.type(outside))
            columns.append(own_rows if held else np.interp(time_s, own_s, values))
            gaps.append(
                [(start_s + shift_s, end_s + shift_s) for start_s, end_s in own]
                + [(float(start_s), float(end_s)) for start_s, end_s in ends if end_s > start_s]
            )
    return replace(
        first,
        time_s=time_s,
        values=np.column_stack(columns),
        column_gaps=gaps,
        channels=channels,
        step_s=min(part.step_s for part in parts),
        ready_s=np.maximum.accumulate(ready_s),
        end_s=float(edges_s[-1]) if held else None,
        metered=False,
        layout=None,
        notes=_common_notes(folder, files, parts),
    )


def _choose_files(folder: Path, request: Request) -> list[Path]:
    try:
        entries = [e for e in folder.iterdir() if not e.name.lower().startswith(_IGNORED)]
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES] or [
        entry for entry in entries if entry.suffix.lower() in _OTHER_SUFFIXES
    ]
    if not files:
        kinds = listed(_SUFFIXES + _OTHER_SUFFIXES, 12)
        raise InputError(f"{folder}: it has no file of the kinds {kinds}. Name a file instead.")
    require_within(folder, len(files), MAX_COLUMNS, "files")
    files.sort(key=_natural)
    chosen = pick(request.wanted, [file.stem for file in files], folder, request.key)
    return [files[i] for i in chosen] or files


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", path.stem.casefold())] + [path.name]


def _require_alike(
    file: Path, part: Series, first_file: Path, first: Series, request: Request
) -> None:
    count = len(part.names) - len(part.columns_of("reactive"))
    if count > 1 and (request.kind != "voltage" or len(set(part.names)) > 1):
        raise InputError(
            f"{file}: {count} columns of values, but a file in a folder holds one "
            "series. Split the file, or name it instead of the folder."
        )
    if (part.end_s is None, part.quantities[0]) != (first.end_s is None, first.quantities[0]):
        raise InputError(
            f"{file}: it and {first_file.name} do not hold the same kind of values (energy, power "
            f"or irradiance). Make them alike, or choose some with {request.key}_columns."
        )
    # Meters come and go, so their dated exports need not cover the same days.
    if part.end_s is not None and part.first_day and first.first_day:
        return
    if part.first_day != first.first_day or any(part.time_s[[0, -1]] != first.time_s[[0, -1]]):
        raise InputError(
            f"{file}: covers other times than {first_file.name}. "
            f"Give all files the same start and end, or choose some with {request.key}_columns."
        )


def _shift_s(part: Series, first: Series) -> float:
    if not (part.first_day and first.first_day):
        return 0.0
    offset_s = first.zone.offset_s - part.zone.offset_s if first.zone and part.zone else 0.0
    return (part.first_day - first.first_day).days * DAY_S + offset_s


def _common_notes(folder: Path, files: list[Path], parts: list[Series]) -> Notes:
    """What holds for many files is said once."""
    sources: dict[Note, list[str]] = {}
    for file, part in zip(files, parts, strict=True):
        for note in part.notes:
            common = note._replace(text=note.text.removeprefix(str(file)))
            sources.setdefault(common, []).append(str(file))
    return Notes(
        note._replace(
            text=(paths[0] if len(paths) == 1 else f"{folder} ({len(paths)} files)") + note.text
        )
        for note, paths in sources.items()
    )
