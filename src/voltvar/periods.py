"""Arrays of study times, grouped by period, month and hour."""

import datetime
import itertools
from collections.abc import Iterator

import numpy as np


def period_numbers(time_s: np.ndarray, period_s: float) -> np.ndarray:
    """Which period, counted from the study's first midnight, each time lies in."""
    return np.floor(time_s / period_s + 1e-9).astype(np.int64)


def stretches(labels: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each stretch of equal labels: the label, and where it is."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return ((int(labels[a]), slice(a, b)) for a, b in itertools.pairwise(edges) if b > a)


def month_and_hour(date: datetime.date | None, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The calendar month, 1 to 12, and the hour of day of study times, in seconds.

    `date` is the study's first day. Without one, months are counted as from 1 January.
    """
    days, hour = np.divmod(period_numbers(time_s, 3600), 24)
    dates = np.datetime64(date or datetime.date(2001, 1, 1), "D") + days
    return dates.astype("datetime64[M]").astype(np.int64) % 12 + 1, hour
