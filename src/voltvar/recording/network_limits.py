"""What limits a feeder besides its voltage band: loading, unbalance and reverse power."""

from pathlib import Path

import numpy as np

from ..feeder import Feeder, Loading, Moving, Unbalance
from .folder import append_columns
from .peaks import Peaks
from .summary import LoadingFigures, PeakLoading, PeakUnbalance, ReversePower


class LoadingTally:
    def __init__(self, feeder: Feeder) -> None:
        self._gauge = Loading(feeder)
        self._gauge(feeder.network.volts[None])  # compiled now, and not in a step on the wall clock
        self._peaks = Peaks(len(self._gauge.names))
        self._over = np.zeros(len(self._gauge.names), dtype=np.int64)
        self._steps = self._overloaded = 0

    def add(self, time_s: np.ndarray, volts: np.ndarray, moving: Moving | None) -> None:
        loading = self._gauge(volts, moving)
        self._steps += len(volts)
        self._peaks.add(time_s, loading)
        if loading.max(initial=0) > 1:
            over = loading > 1
            self._over += over.sum(0)
            self._overloaded += int(over[:, ~self._gauge.default_rating].any(1).sum())

    def _peak(self, branch: int) -> PeakLoading:
        most, time_s = self._peaks.of(branch)
        return PeakLoading(max=most, element=self._gauge.names[branch], time_s=time_s)

    def summary(self) -> LoadingFigures | None:
        default = self._gauge.default_rating
        worst, stated = self._peaks.worst(), self._peaks.worst(~default)
        if worst is None:
            return None
        return LoadingFigures(
            **dict(self._peak(worst)),
            default_rating=bool(default[worst]),
            default_ratings=int(default.sum()),
            overload_fraction=self._overloaded / self._steps,
            stated=None if stated is None else self._peak(stated),
        )

    def write(self, folder: Path) -> None:
        at, most, time_s = self._peaks.seen()
        append_columns(
            folder,
            "branches",
            name=[self._gauge.names[i] for i in at],
            rating_a=self._gauge.rating_a[at],
            default_rating=self._gauge.default_rating[at],
            max_loading=most,
            time_s=time_s,
            overload_fraction=self._over[at] / self._steps,
        )


class UnbalanceTally:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._version = feeder, -1
        self.names = [bus.name for bus in feeder.network.buses.values() if len(bus.phases) == 3]
        self._peaks = Peaks(len(self.names))

    def add(self, time_s: np.ndarray, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the unbalance at the buses that are judged now, and their places in `names`."""
        if self._feeder.topology.version != self._version:
            self._version, self._gauge = self._feeder.topology.version, Unbalance(self._feeder)
            self._at = np.flatnonzero(np.isin(self.names, self._gauge.names))
        unbalance = self._gauge(volts)
        self._peaks.add(time_s, unbalance, self._at)
        return unbalance, self._at

    def summary(self) -> PeakUnbalance | None:
        if (worst := self._peaks.worst()) is None:
            return None
        most, time_s = self._peaks.of(worst)
        return PeakUnbalance(max=most, bus=self.names[worst], time_s=time_s)

    def write(self, folder: Path) -> None:
        at, most, time_s = self._peaks.seen()
        buses = [self.names[i] for i in at]
        append_columns(folder, "unbalance", bus=buses, max_unbalance=most, time_s=time_s)


class ReversePowerTally:
    def __init__(self, feeder: Feeder, step_s: float) -> None:
        self._step_s, self._peak = step_s, Peaks(1)
        self._bus = ", ".join(dict.fromkeys(source.buses[0] for source in feeder.network.sources))
        self._steps, self._reversed, self._sum_kw = 0, 0, 0.0

    def add(self, time_s: np.ndarray, source_kw: np.ndarray) -> None:
        export_kw = np.maximum(-source_kw, 0)
        self._peak.add(time_s, export_kw[:, None])
        self._steps += len(time_s)
        self._reversed += int(np.count_nonzero(export_kw))
        self._sum_kw += float(export_kw.sum())

    def summary(self) -> ReversePower:
        most_kw, time_s = self._peak.of(0) if self._reversed else (0.0, None)
        return ReversePower(
            max_kw=most_kw,
            bus=self._bus,
            time_s=time_s,
            kwh=self._sum_kw * self._step_s / 3600,
            fraction=self._reversed / max(self._steps, 1),
        )
