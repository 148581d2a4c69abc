"""The few instants of a long period that can decide whether a world keeps within its limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...periods import month_and_hour
from ..fixed.period import Evaluation, Period, day_of

_MOST_CELLS = 12  # hours of a month, for each limit
_SPARE = 3  # times the instants that may be outside, as a world's worst are not quite the model's
_LEAST_REACH_PU, _REACH_PER_SHARE_PU = 0.005, 0.05
_UNCONTROLLED = 0.5  # how much of the source's movement the curves let through, roughly
_HISTORY_VALUES, _LEAST_HISTORY, _MOST_HISTORY = 400_000, 100, 1500  # node voltages, and instants


class _Cell(NamedTuple):
    instants: np.ndarray
    excess_pu: np.ndarray
    per_source_pu: float
    kept: int


class DecidingInstants:
    """In each hour that comes near a limit on the model, the instants that come nearest.

    `result` is a fleet's on the model, with its `excesses` over each limit by hour and place. They
    are at the risk that a design aims for if `aimed`, and else at the limit's own.
    """

    def __init__(
        self, period: Period, result: Evaluation, excesses: Sequence[np.ndarray], aimed: bool
    ) -> None:
        table, self._cells = period.scenario.uncertainty, list[_Cell]()
        month, hour = month_and_hour(period.profiles.date, result.time_s)
        cell_of = 24 * (month - 1) + hour
        reach_pu = _LEAST_REACH_PU + sum(
            getattr(table, key) * (1 if key.endswith("_pu") else _REACH_PER_SHARE_PU)
            for key in table.stated
        )
        stress = np.max([found.worst_by_instant for found in result.outcomes[:2]], axis=0)
        self._nearest = stress.argmax(keepdims=True)  # so that there is always an instant
        spare = _SPARE * (2 if table.source_wander_pu else 1)
        for found, excess in zip(result.outcomes, excesses, strict=True):
            limit, nearest = found.limit, excess.max(1, initial=-np.inf)
            # The errors move all hours much alike, so one far behind the nearest never leads.
            least_pu = max(-reach_pu, nearest.max() - reach_pu / 3)
            per_source_pu = _UNCONTROLLED * limit.sign * (limit.quantity == "points")
            for cell in np.argsort(-nearest)[: _MOST_CELLS * (limit.risk > 0)].tolist():
                if nearest[cell] > least_pu:
                    instants = np.flatnonzero(cell_of == found.cells[cell])
                    outside = int(limit.risk * (limit.aimed_share if aimed else 1) * len(instants))
                    excess_pu = found.worst_by_instant[instants]
                    count = spare * (outside + 1) + 2
                    self._cells.append(_Cell(instants, excess_pu, per_source_pu, count))

    def __call__(self, source_pu: np.ndarray) -> np.ndarray:
        """Their numbers, in a world that adds `source_pu` to the source at each instant."""
        chosen = [self._nearest]
        for cell in self._cells:
            excess_pu = cell.excess_pu + cell.per_source_pu * source_pu[cell.instants]
            chosen.append(cell.instants[np.argsort(-excess_pu, kind="stable")[: cell.kept]])
        return np.unique(np.concatenate(chosen))


def with_history(period: Period, time_s: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Some numbers among `time_s` and, where regulators act, those of the rest of their days.

    A tap depends on the hours before. If those are too many they are thinned, to one an hour at the
    least, and then only the days with the most chosen instants keep theirs.
    """
    if not period.topologies[0].settler.flow.moving:
        return chosen
    most = np.clip(
        _HISTORY_VALUES // len(period.feeder.network.volts), _LEAST_HISTORY, _MOST_HISTORY
    )
    day = day_of(time_s)
    days, counts = np.unique(day[chosen], return_counts=True)
    history = np.flatnonzero(np.isin(day, days[np.argsort(-counts, kind="stable")[: most // 24]]))
    return np.union1d(chosen, history[:: -(-len(history) // most)])
