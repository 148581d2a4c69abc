"""The share of time outside a limit: in each forecast interval, and by hour of day and month."""

import datetime
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..clock import Timeline
from ..periods import month_and_hour, period_numbers, stretches
from .summary import HourAtRisk
from .tables import IntervalRow

SIDES = ("under", "over")


def streaks(flags: np.ndarray, before: int = 0) -> np.ndarray:
    """How many flags in a row are set before each one that is not, and then at the end.

    The first count goes on from `before`, which is the last count of the previous block.
    """
    return np.diff(np.concatenate([[-1 - before], np.flatnonzero(~flags), [len(flags)]])) - 1


class HourlyRisk:
    """Counts time outside a limit for each name, side, hour of day and calendar month."""

    def __init__(self, names: Sequence[str], date: datetime.date | None) -> None:
        self._names, self._date = names, date
        self._steps = np.zeros(12 * 24, dtype=np.int64)
        # Only the cells that have had a violation.
        self._outside = defaultdict[int, np.ndarray](lambda: np.zeros((2, len(names)), np.int32))

    def add(self, time_s: np.ndarray, *outside: np.ndarray) -> None:
        """Count instants. Each of `outside` has a row for each, and a column for each name.

        Give under and over, or over alone; or neither, if all are within their limits.
        """
        month, hour = month_and_hour(self._date, time_s)
        cells = (month - 1) * 24 + hour
        self._steps += np.bincount(cells, minlength=len(self._steps))
        for side, flags in enumerate(outside, 2 - len(outside)):
            rows = np.flatnonzero(flags.any(1))
            for cell, part in stretches(cells[rows]):
                self._outside[cell][side] += flags[rows[part]].sum(0, dtype=np.int32)

    def worst(self) -> tuple[float, HourAtRisk | None]:
        """The highest share, and where and when it was, if there was a violation at all."""
        if not self._outside:
            return 0.0, None
        cell = max(self._outside, key=lambda c: self._outside[c].max() / self._steps[c])
        counts = self._outside[cell]
        side, name = divmod(int(counts.argmax()), len(self._names))
        other = max(found[1 - side].max() / self._steps[c] for c, found in self._outside.items())
        hour = HourAtRisk(
            node=self._names[name], side=SIDES[side], hour=cell % 24, month=cell // 24 + 1
        )
        if other:
            hour.other_side_fraction = float(other)
        return float(counts.max() / self._steps[cell]), hour


class IntervalRisk:
    """The risk realised in each forecast interval, as rows for intervals.csv."""

    def __init__(self, names: Sequence[str], run: Timeline, period_s: float) -> None:
        self._names, self._run, self._period_s = names, run, period_s
        self._outside = np.zeros((2, len(names)), dtype=np.int64)
        self._first_step = self._steps = self._violations = 0
        self._rows: list[IntervalRow] = []
        self.worst = 0.0

    def add(self, time_s: np.ndarray, bad: np.ndarray, *outside: np.ndarray) -> None:
        """Count the run's next steps. `outside` is under and over, or nothing if none is `bad`."""
        for number, part in stretches(period_numbers(time_s, self._period_s)):
            self._steps += part.stop - part.start
            if outside and (count := np.count_nonzero(bad[part])):
                self._violations += int(count)
                self._outside += [flags[part].sum(0) for flags in outside]
            next_s = self._run.time_s(self._first_step + self._steps)
            if next_s / self._period_s + 1e-9 >= number + 1:
                self.close()

    def close(self) -> None:
        """End the present interval, if it has had a step."""
        if not self._steps:
            return
        start_s, end_s = (self._run.time_s(self._first_step + n) for n in (0, self._steps))
        row = IntervalRow(start_s, end_s, self._violations / self._steps)
        if self._violations:
            side, name = divmod(int(self._outside.argmax()), len(self._names))
            share = float(self._outside[side, name] / self._steps)
            row = row._replace(
                worst_node_violation_fraction=share,
                worst_node=self._names[name],
                worst_side=SIDES[side],
            )
            self.worst = max(self.worst, share)
            self._outside[:] = 0
        self._rows.append(row)
        self._first_step, self._steps, self._violations = self._first_step + self._steps, 0, 0

    def take(self) -> list[IntervalRow]:
        """The intervals that have ended since the last call."""
        rows, self._rows = self._rows, []
        return rows
