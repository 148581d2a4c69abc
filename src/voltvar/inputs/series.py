"""Time series from a table, or from a folder with one series in each file."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from ..errors import InputError, suggest
from .cells import MISSING, parse_number
from .stamps import DAY_S
from .tables import Table, fold, read_table
from .times import Times, find_times, is_counter

_DAY_STEPS_S = (1, 5, 10, 60, 300, 600, 900, 1800, 3600)
_YEAR_HOURS = (8760, 8784)
_UNITS = {"w": "W", "watt": "W", "watts": "W", "kw": "kW", "mw": "MW", "pu": "pu", "p.u.": "pu"}
_UNIT = re.compile(
    r"(?:^|[\s_/,]+(?:in[\s_])?|[\s_]*[(\[]\s*)(watts?|[km]?w|pu|p\.u\.)(?:[ _]?ac)?\s*[)\]]?$",
    re.I,
)
_LOGGER_BLANKS = (-9999.0, -99999.0)
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".parquet", ".pq")


@dataclass(frozen=True)
class Series:
    """Values (rows x columns, no NaN) at increasing seconds since the first local midnight.

    Inside `gaps`, spans of (start_s, end_s), the values only bridge what is missing.
    """

    time_s: np.ndarray
    values: np.ndarray
    gaps: list[tuple[float, float]]
    names: list[str]
    units: list[str | None]
    step_s: float
    first_day: date | None
    notes: list[str]


def read_series(
    path: Path,
    *,
    step_s: float | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_gap_s: float = 3600.0,
    columns: list[str] | None = None,
    key: str = "profiles.pv",
) -> Series:
    """Read a file or a folder of files. `key` is the scenario key that names it, for messages."""
    if step_s is not None and not 0 < step_s < 1e9:
        raise InputError(f"{path}: {key}_step is {step_s:g} s. Give a step above zero.")

    def read(file: Path, wanted: list[str] | None) -> Series:
        table = read_table(file, encoding=encoding, decimal=decimal)
        if len(table) < 2:
            raise InputError(f"{table.where(0)}: a series needs at least two rows. Add more.")
        times = find_times(table, timezone=timezone, day_first=day_first, step_s=step_s)
        return _from_table(table, times or _bare_times(table, step_s, key), wanted, key, max_gap_s)

    try:
        files = sorted(path.iterdir(), key=_natural) if path.is_dir() else None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    series = read(path, columns) if files is None else _from_folder(path, files, columns, key, read)
    if step_s and not math.isclose(step_s, series.step_s, rel_tol=0.01):
        series.notes.append(
            f"{path}: {key}_step is not used, since the times are {series.step_s:g} s apart."
        )
    return series


def _bare_times(table: Table, step_s: float | None, key: str) -> Times:
    rows, notes = np.arange(len(table)), []
    if table.lines and np.ptp(np.diff(table.lines)):
        # In a single column, a blank cell and a blank line look alike.
        spread = np.array(table.lines) - table.lines[0]
        if _implied_step_s(spread[-1] + 1) and not _implied_step_s(len(rows)):
            rows, meaning = spread, "missing values"
        else:
            meaning = "spacing, not as missing values. Write NaN for a missing value"
        notes.append(f"{table.path}: blank lines between the rows are taken as {meaning}.")
    count = int(rows[-1]) + 1
    if step_s is None:
        step_s = _implied_step_s(count)
        if step_s is None:
            raise InputError(
                f"{table.path}: {count:,} rows and no time column. Set {key}_step to the time "
                "between rows, or add time stamps or a column 'time_s'."
            )
        notes.append(
            f"{table.path}: {count:,} rows without times are taken as one "
            f"{'year' if count in _YEAR_HOURS else 'day'} in steps of {step_s} s. "
            f"Set {key}_step if not."
        )
    return Times(rows * float(step_s), [], None, notes)


def _implied_step_s(count: int) -> int | None:
    """Return the usual step at which this many rows make exactly a day or a year."""
    if count in _YEAR_HOURS:
        return 3600
    return next((step_s for step_s in _DAY_STEPS_S if count - DAY_S // step_s in (0, 1)), None)


def _from_table(
    table: Table, times: Times, wanted: list[str] | None, key: str, max_gap_s: float
) -> Series:
    notes = table.notes + times.notes
    order = np.argsort(times.time_s, kind="stable")
    time_s = times.time_s[order]
    steps_s = np.diff(time_s)
    if not steps_s.all():
        first, second = (int(row) for row in order[steps_s.argmin() :][:2])
        earlier = table.where(first).rpartition(", ")[2]
        raise InputError(
            f"{table.where(second, times.columns[0])}: the same time as in {earlier}. Remove one "
            "of the rows, or set files.timezone if the clocks went back here."
        )
    if (np.diff(order) < 0).any():
        notes.append(f"{table.path}: the rows were put in order of time.")
    # The lower median is a spacing that occurs, even in three rows with a gap.
    step_s = float(np.quantile(steps_s, 0.5, method="lower"))
    longest_s = max(max_gap_s, 1.5 * step_s)
    chosen = _value_columns(table, times.columns, wanted, key, notes)
    values = np.empty((len(time_s), len(chosen)), order="F")
    gaps: list[tuple[float, float]] = []
    filled = 0
    for place, col in enumerate(chosen):
        column = table.numbers(col, math.nan)[order]
        known = ~(np.isnan(column) | np.isin(column, _LOGGER_BLANKS))
        if not known.any():
            raise InputError(
                f"{table.where(0, col)}: the column has no values. "
                f"Fill it in, or leave it out with {key}_columns."
            )
        edges_s = np.r_[time_s[0], time_s[known], time_s[-1]]
        long = np.flatnonzero(np.diff(edges_s) > longest_s)
        gaps += zip(edges_s[long].tolist(), edges_s[long + 1].tolist(), strict=True)
        column[~known] = np.interp(time_s[~known], time_s[known], column[known])
        values[:, place] = column
        filled += int((~known).sum())
    if filled:
        notes.append(f"{table.path}: {filled:,} missing value(s) were interpolated.")
    if short := int(((steps_s > 1.5 * step_s) & (steps_s <= longest_s)).sum()):
        notes.append(f"{table.path}: {short:,} short gap(s) between rows are interpolated.")
    if gaps := _merge(gaps):
        notes.append(
            f"{table.path}: {len(gaps):,} gap(s) longer than files.max_gap, the first from "
            f"{gaps[0][0] / 3600:g} h to {gaps[0][1] / 3600:g} h."
        )
    headers = [split_unit(table.names[col] if table.names else "") for col in chosen]
    names, units = [name for name, _ in headers], [unit for _, unit in headers]
    return Series(time_s, values, gaps, names, units, step_s, times.first_day, notes)


def split_unit(header: str) -> tuple[str, str | None]:
    match = _UNIT.search(header)
    if not match:
        return header, None
    return header[: match.start()] or header, _UNITS[match[1].lower()]


def _value_columns(
    table: Table, time_columns: list[int], wanted: list[str] | None, key: str, notes: list[str]
) -> list[int]:
    others = [col for col in range(table.width) if col not in time_columns]
    if wanted:
        headers = [table.names[col] if table.names else str(col + 1) for col in others]
        return [others[_pick(name, headers, table.path, key)] for name in wanted]
    chosen = []
    for col in others:
        name = table.names[col] if table.names else ""
        if len(others) > 1 and _holds_no_series(table, col):
            label = f"'{name}'" if name else col + 1
            notes.append(f"{table.path}: column {label} holds no measurements and is left out.")
        else:
            chosen.append(col)
    if not chosen:
        raise InputError(f"{table.where(0)}: there is no column of values. Add one.")
    return chosen


def _holds_no_series(table: Table, col: int) -> bool:
    """Tell a column of labels or row numbers. One with any other number in it is a series."""
    index = table.names and fold(table.names[col]) in ("", "#", "index", "row", "no", "unnamed:0")
    if index and all(map(str.isdecimal, table.texts(col))):
        return is_counter(table.numbers(col))

    def has_number(cells: list[str]) -> bool:
        return any(
            parse_number(cell, mark) is not None
            for cell in cells
            if cell.lower() not in MISSING
            for mark in ".,"
        )

    return not (has_number(table.texts(col, 20)) or has_number(table.texts(col)))


def _pick(name: str, headers: list[str], path: Path, key: str) -> int:
    """Return the position of the header that a name means, by the strictest match there is."""
    for spell in (str, lambda header: split_unit(header)[0], fold, _bare_name):
        found = [i for i, header in enumerate(headers) if spell(header) in (name, fold(name))]
        if len(found) > 1:
            raise InputError(f"{path}: '{name}' in {key}_columns fits several. Rename one of them.")
        if found:
            return found[0]
    listed = ", ".join(f"'{header}'" for header in headers[:8]) + ", ..." * (len(headers) > 8)
    raise InputError(
        f"{path}: {key}_columns names '{name}', which is not among {listed}."
        f"{suggest(name, headers) or ' Correct the name.'}"
    )


def _bare_name(header: str) -> str:
    return fold(split_unit(header)[0])


def _merge(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for start_s, end_s in sorted(spans):
        if merged and start_s < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end_s, merged[-1][1]))
        else:
            merged.append((start_s, end_s))
    return merged


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", path.stem.casefold())] + [path.name]


def _from_folder(
    folder: Path,
    entries: list[Path],
    wanted: list[str] | None,
    key: str,
    read: Callable[[Path, None], Series],
) -> Series:
    files = [
        entry
        for entry in entries
        if entry.suffix.lower() in _SUFFIXES
        and not entry.name.lower().startswith((".", "~$", "readme", "license"))
    ]
    if not files:
        raise InputError(f"{folder}: no {', '.join(_SUFFIXES)} files here. Name a file instead.")
    if wanted:
        stems = [file.stem for file in files]
        files = [files[_pick(name, stems, folder, key)] for name in wanted]
    parts = [read(file, None) for file in files]
    first = parts[0]
    # What holds for every file is said once.
    sources: dict[str, list[str]] = {}
    for file, part in zip(files, parts, strict=True):
        if len(part.names) > 1:
            raise InputError(
                f"{file}: {len(part.names)} columns of values, but a file in a folder holds one "
                "series. Split the file, or name it instead of the folder."
            )
        if part.first_day != first.first_day or any(part.time_s[[0, -1]] != first.time_s[[0, -1]]):
            raise InputError(
                f"{file}: covers other times than {files[0].name}. "
                f"Give all files the same start and end, or choose some with {key}_columns."
            )
        for note in part.notes:
            sources.setdefault(note.removeprefix(str(file)), []).append(str(file))
    notes = [
        (paths[0] if len(paths) == 1 else f"{folder} ({len(paths)} files)") + note
        for note, paths in sources.items()
    ]
    time_s = np.unique(np.concatenate([part.time_s for part in parts]))
    return Series(
        time_s,
        np.column_stack([np.interp(time_s, part.time_s, part.values[:, 0]) for part in parts]),
        _merge([gap for part in parts for gap in part.gaps]),
        [file.stem for file in files],
        [part.units[0] for part in parts],
        min(part.step_s for part in parts),
        first.first_day,
        notes,
    )
