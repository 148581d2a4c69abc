"""Traces made small enough to draw, a chunk at a time, so that memory does not grow with a run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..clock import DAY_S
from ..recording.risk import streaks

# A voltage that turns round so many times in a row, by so much, is driven by the inverters' loop.
_OSCILLATION_STEPS, _OSCILLATION_PU = 40, 1e-3
_FINEST_PU = 1e-5  # to which the distribution of voltages is kept


def thin(
    chunks: Iterable[pd.DataFrame], span_s: tuple[float, float], stretches: int
) -> dict[str, pd.Series]:
    """Each column's lowest and highest point in each of so many equal stretches of `span_s`."""
    kept = defaultdict[str, list[np.ndarray]](list)
    for chunk in chunks:
        for name in chunk:
            parts = kept[name]
            parts.append(thin_line([chunk.index, chunk[name]], span_s, stretches))
            if len(parts) > 64:
                parts[:] = [thin_line(np.hstack(parts), span_s, stretches)]
    joined = {name: thin_line(np.hstack(parts), span_s, stretches) for name, parts in kept.items()}
    return {name: pd.Series(values, time_s) for name, (time_s, values) in joined.items()}


def thin_line(
    line: Sequence[Any] | np.ndarray, span_s: tuple[float, float], stretches: int
) -> np.ndarray:
    """Of a row of times above a row of values: the ends, and each stretch's extremes."""
    time_s, values = points = np.asarray(line, float)
    if not len(time_s):
        return points
    start_s, width_s = span_s[0], max(span_s[1] - span_s[0], 1e-9) / stretches
    starts = np.flatnonzero(np.diff((time_s - start_s) // width_s, prepend=-np.inf))
    lengths, kept = np.diff(starts, append=len(values)), [np.array([0, len(values) - 1])]
    for extreme in (np.fmin, np.fmax):
        peaks = np.repeat(extreme.reduceat(values, starts), lengths)
        # A stretch with no number keeps one NaN, which breaks the line.
        at = np.flatnonzero((values == peaks) | np.isnan(peaks))
        kept.append(at[np.searchsorted(at, starts)])
    return points[:, np.unique(np.concatenate(kept))]


def side_by_side(
    left: Iterable[pd.DataFrame], right: Iterable[pd.DataFrame]
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Two traces of the same instants, whose files are cut at different rows."""
    others, other = iter(right), pd.DataFrame()
    for chunk in left:
        while len(chunk):
            if not len(other) and not len(other := next(others, pd.DataFrame())):
                return
            rows = min(len(chunk), len(other))
            yield chunk.iloc[:rows], other.iloc[:rows]
            chunk, other = chunk.iloc[rows:], other.iloc[rows:]


def one_per_cell(x: np.ndarray, y: np.ndarray, worst: np.ndarray, most: int) -> np.ndarray:
    """The indices of at most `most` points: of those that lie close, the one that is `worst`."""
    kept, cells = np.argsort(worst, kind="stable")[::-1], 1000.0
    while len(kept) > most:
        column, row = (((v[kept] - v.min()) * cells / (np.ptp(v) or 1)).astype(int) for v in (x, y))
        kept = kept[np.sort(np.unique(column * 1024 + row, return_index=True)[1])]
        cells /= 1.5
    return kept[::-1]  # the worst are drawn last, on top


class VoltageHistogram:
    def __init__(self) -> None:
        self._counts = pd.Series(dtype=float)

    def add(self, v_pu: np.ndarray) -> None:
        levels, counts = np.unique(np.round(v_pu[~np.isnan(v_pu)] / _FINEST_PU), return_counts=True)
        self._counts = self._counts.add(pd.Series(counts, levels), fill_value=0)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        if self._counts.empty:
            return np.full(len(shares), np.nan)
        below = self._counts.to_numpy().cumsum()
        return (
            self._counts.index.to_numpy()[np.searchsorted(below, shares * below[-1])] * _FINEST_PU
        )


class Extremes:
    """All that the report takes from the feeder's lowest and highest voltage at every step.

    Whatever has two entries has the lowest voltage first, and then the highest.
    """

    def __init__(
        self,
        chunks: Iterable[pd.DataFrame],
        span_s: tuple[float, float],
        limits: tuple[float, float],
        stretches: int,
    ) -> None:
        self.first_day = int(span_s[0] // DAY_S)
        days = int(span_s[1] // DAY_S) - self.first_day + 1
        self.hourly = np.full((2, 24 * days), np.nan)  # from midnight of the first day
        self.distributions = VoltageHistogram(), VoltageHistogram()
        self.violation_steps: Counter[int] = Counter()  # how many violations lasted so many steps
        self.oscillates = False
        self._recent, self._streak = np.empty((0, 2)), 0
        lines = thin((self._count(chunk, limits) for chunk in chunks), span_s, stretches)
        if self._streak:
            self.violation_steps[self._streak] += 1
        self.lines = {name: line for name, line in lines.items() if line.notna().any()}

    def _look_for_oscillation(self, v_pu: np.ndarray) -> None:
        v_pu = np.vstack([self._recent, v_pu])
        self._recent, moves = v_pu[-_OSCILLATION_STEPS - 1 :], np.diff(v_pu, axis=0)
        turns = (moves[1:] * moves[:-1] < 0) & (np.abs(moves[1:]) > _OSCILLATION_PU)
        self.oscillates |= any(streaks(side).max() >= _OSCILLATION_STEPS for side in turns.T)

    def _count(self, chunk: pd.DataFrame, limits: tuple[float, float]) -> pd.DataFrame:
        """Take in a chunk, and hand it on, so that the trace is read only once."""
        self._look_for_oscillation(chunk.to_numpy())
        low, high = chunk.v_min_pu.to_numpy(), chunk.v_max_pu.to_numpy()
        hour = (chunk.index.to_numpy() // 3600).astype(int) - 24 * self.first_day
        starts = np.flatnonzero(np.diff(hour, prepend=-1))
        starts = starts[hour[starts] < self.hourly.shape[1]]  # a live run outgrows its summary
        for side, (extreme, v_pu) in enumerate(((np.fmin, low), (np.fmax, high))):
            self.distributions[side].add(v_pu.astype(float))
            extreme.at(self.hourly[side], hour[starts], extreme.reduceat(v_pu, starts))
        # In the trace's own precision, so that a limit is not crossed by rounding alone.
        bad = (low < np.float32(limits[0])) | (high > np.float32(limits[1]))
        lengths = streaks(bad, self._streak)
        self._streak, ended = int(lengths[-1]), lengths[:-1]
        self.violation_steps.update(ended[ended > 0].tolist())
        return chunk
