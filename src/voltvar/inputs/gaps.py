"""Missing values: short stretches are interpolated, and long ones filled or listed as gaps."""

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from .limits import MAX_CELLS
from .readings import (
    LIGHT_QUANTITIES,
    OPTIONAL_QUANTITIES,
    AlignedReadings,
    Readings,
    Request,
    Span,
    merge_spans,
    usual_step_s,
)


def fill_missing(rows: AlignedReadings, readings: Readings, request: Request) -> list[list[Span]]:
    """Put a placeholder for every missing value of `rows`, and return each column's gaps.

    Gaps of up to `request.fill_gaps_s` take the day before, and are no longer gaps.
    """
    fill_s = request.fill_gaps_s
    if fill_s is None:
        fill_s = DAY_S if rows.channels[0].quantity in LIGHT_QUANTITIES else 0.0
    held = rows.end_s is not None
    longest_s = request.max_gap_s if held else max(request.max_gap_s, 1.5 * rows.step_s)
    steps_s = np.diff(rows.time_s)
    jumps = (steps_s > 1.5 * rows.step_s) & (steps_s <= longest_s)
    if fill_s:
        _subdivide(rows, longest_s, fill_s, readings)
    unbroken = held or not (steps_s > 1.5 * rows.step_s).any()
    measured_s = rows.ready_s.copy()
    gaps: list[list[Span]] = [[] for _ in rows.channels]
    filled: list[tuple[str, Span]] = []
    interpolated = 0
    for col, channel in enumerate(rows.channels):
        complete = unbroken and not np.isnan(rows.values[:, col]).any()
        if complete or channel.quantity in OPTIONAL_QUANTITIES:
            continue
        column = _Column(rows, col)
        interpolated += column.interpolate(longest_s, own_times=readings.metered and not held)
        filled += [(channel.name, span) for span in column.fill(fill_s)]
        column.delay_readiness(measured_s, longest_s)
        gaps[col] = column.gaps
    rows.ready_s = np.maximum.accumulate(rows.ready_s)

    path, notes = readings.path, readings.notes
    if interpolated:
        notes.change("data", f"{path}: {interpolated:,} missing value(s) were interpolated.")
    if jumps.any() and not held and not readings.metered:
        notes.change(
            "data", f"{path}: {int(jumps.sum()):,} short gap(s) between rows are interpolated."
        )
    if filled:
        name, (start_s, end_s) = max(filled, key=lambda entry: entry[1][1] - entry[1][0])
        notes.change(
            "data",
            f"{path}: {len(filled):,} gap(s) are filled with the same hours of the day before, or "
            f"else of the day after. The longest is {(end_s - start_s) / 3600:.3g} h of '{name}' "
            f"from {readings.times.spell(start_s)}.",
        )
    if merged := merge_spans([gap for own in gaps for gap in own]):
        notes.change(
            "data",
            f"{path}: {len(merged):,} gap(s) longer than files.max_gap, the first from "
            f"{readings.times.spell(merged[0][0])} to {readings.times.spell(merged[0][1])}.",
        )
    return gaps


def _subdivide(rows: AlignedReadings, longest_s: float, fill_s: float, readings: Readings) -> None:
    """Give the holes that will be filled rows at the usual step, to take the values."""
    steps_s = np.diff(rows.time_s)
    holes = (steps_s > max(longest_s, 1.5 * rows.step_s)) & (steps_s <= fill_s)
    if rows.end_s is not None:
        holes &= np.isnan(rows.values[:-1]).all(axis=1)
    if not holes.any():
        return
    counts = np.r_[np.where(holes, np.round(steps_s / rows.step_s), 1), 1].astype(np.int64)
    if counts.sum() * max(len(rows.channels), 8) > MAX_CELLS:
        raise InputError(
            f"{readings.path}: filling its gaps takes {counts.sum():,} rows, which is too many. "
            "Lower files.fill_gaps."
        )
    source = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    rows.time_s = rows.time_s[source] + rank * rows.step_s
    lag_s = rows.step_s if rows.end_s is not None else 0.0
    rows.ready_s = np.where(
        holes[np.minimum(source, len(holes) - 1)] & (rank > 0),
        rows.time_s + lag_s,
        rows.ready_s[source],
    )
    rows.values = np.asfortranarray(rows.values[source])
    rows.values[rank > 0] = np.nan


class _Column:
    """Fills the missing values of one column, in place."""

    def __init__(self, rows: AlignedReadings, col: int) -> None:
        self._rows, self._values = rows, rows.values[:, col]
        absent = np.isnan(self._values)
        self._known, self._missing = np.flatnonzero(~absent), np.flatnonzero(absent)
        self._causal: list[Span] = []  # where the placeholders use nothing later
        self.gaps: list[Span] = []

    def interpolate(self, longest_s: float, *, own_times: bool) -> int:
        """Return how many missing readings lie outside the gaps.

        A meter with its `own_times` misses only those readings that its own step would give.
        """
        time_s, end_s = self._rows.time_s, self._rows.end_s
        known, missing, values = self._known, self._missing, self._values
        own_step_s = usual_step_s(time_s[known]) if own_times and len(known) > 1 else 0.0
        if end_s is None:
            from_s, to_s = np.r_[time_s[0], time_s[known]], np.r_[time_s[known], time_s[-1]]
        else:
            from_s = np.r_[time_s[0], np.r_[time_s, end_s][known + 1]]
            to_s = np.r_[time_s[known], end_s]
        long = to_s - from_s > max(longest_s, 1.5 * own_step_s)
        self.gaps = list(zip(from_s[long].tolist(), to_s[long].tolist(), strict=True))
        if not missing.size:
            return 0
        values[missing] = np.interp(time_s[missing], time_s[known], values[known])
        following = np.searchsorted(known, missing)
        in_gap = long[following]
        if end_s is not None:
            # A line to the far side of one meter's gap would delay what is known of them all.
            before = following[in_gap] - 1
            values[missing[in_gap]] = np.where(before < 0, 0, values[known[before]])
            self._causal = list(self.gaps)
        if own_step_s:
            return int(np.maximum(np.round((to_s - from_s)[~long] / own_step_s) - 1, 0).sum())
        return int((~in_gap).sum())

    def fill(self, fill_s: float) -> list[Span]:
        """Fill the gaps that have a whole day beside them, and return them."""
        time_s, filled = self._rows.time_s, []
        last_s = self._rows.end_s or time_s[-1]
        left: list[Span] = []
        for index, gap in enumerate(self.gaps):
            start_s, end_s = gap
            length_s = min(end_s - start_s, DAY_S)
            inside = self._missing_in(gap)
            at_s = time_s[inside]
            if end_s - start_s > fill_s or not inside.size:
                left.append(gap)
            elif start_s - DAY_S >= time_s[0] and _is_clear(left[-3:], start_s - DAY_S, length_s):
                self._copy(inside, start_s - DAY_S + (at_s - start_s) % DAY_S)
                self._causal.append(gap)
                filled.append(gap)
            elif end_s + DAY_S <= last_s and _is_clear(
                self.gaps[index + 1 : index + 25], end_s + DAY_S - length_s, length_s
            ):
                self._copy(inside, end_s + (at_s - end_s) % DAY_S)
                ready_s = self._rows.ready_s
                ready_s[inside] = np.maximum(ready_s[inside], end_s + DAY_S + self._rows.step_s)
                filled.append(gap)
            else:
                left.append(gap)
        self.gaps = left
        return filled

    def delay_readiness(self, measured_s: np.ndarray, longest_s: float) -> None:
        """A placeholder is not known until the next reading is, or until that is plainly late."""
        missing, ready_s = self._missing, self._rows.ready_s
        wait_s = np.r_[measured_s[self._known], np.inf][np.searchsorted(self._known, missing)]
        for gap in self._causal:
            first, last = np.searchsorted(self._rows.time_s[missing], gap)
            wait_s[first:last] = np.minimum(
                wait_s[first:last], gap[0] + longest_s + self._rows.step_s
            )
        ready_s[missing] = np.maximum(ready_s[missing], wait_s)

    def _missing_in(self, gap: Span) -> np.ndarray:
        first, last = np.searchsorted(self._rows.time_s, gap)
        return self._missing[slice(*np.searchsorted(self._missing, (first, last)))]

    def _copy(self, rows: np.ndarray, from_s: np.ndarray) -> None:
        source = np.searchsorted(self._rows.time_s, from_s + 1e-6, side="right") - 1
        self._values[rows] = self._values[source]


def _is_clear(gaps: list[Span], start_s: float, length_s: float) -> bool:
    return not any(first_s < start_s + length_s and last_s > start_s for first_s, last_s in gaps)
