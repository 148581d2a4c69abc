"""The extreme that each of many series has reached, and when."""

import numpy as np


class Peaks:
    def __init__(self, count: int, lowest: bool = False) -> None:
        """Follow `count` series, for their highest value or else their `lowest`."""
        self._sign = -1.0 if lowest else 1.0
        self._signed = np.full(count, -np.inf)
        self.time_s = np.zeros(count)

    def add(self, time_s: np.ndarray, values: np.ndarray, at: np.ndarray | None = None) -> None:
        """`values` has a row for each time, and a column for each series, or for those `at`."""
        at = np.arange(len(self.time_s)) if at is None else at
        signed = values.max(0) if self._sign > 0 else -values.min(0)
        if (new := np.flatnonzero(signed > self._signed[at])).size:
            rows = (values[:, new] == self._sign * signed[new]).argmax(0)
            self._signed[at[new]], self.time_s[at[new]] = signed[new], time_s[rows]

    def seen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series that have had a value, with their extremes and the times of those."""
        at = np.flatnonzero(np.isfinite(self._signed))
        return at, self._sign * self._signed[at], self.time_s[at]

    def of(self, series: int) -> tuple[float, float]:
        """One series' extreme, and its time."""
        return float(self._sign * self._signed[series]), float(self.time_s[series])

    def worst(self, among: np.ndarray | bool = True) -> int | None:
        """The series that went furthest, of those that the mask allows; None if there is none."""
        signed = np.where(among, self._signed, -np.inf)
        return int(signed.argmax()) if np.isfinite(signed).any() else None
