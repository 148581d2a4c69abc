"""The size of the PV, and the hour, that make a first study worth running."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..closed_loop.linear import LinearNetwork
from ..feeder.model import Feeder
from .survey import HOUR_S, Survey, Voltages

_LARGER = (1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 7, 10, 15, 20)
_SMALLER = (0.5, 0.25, 0.1)
SEEN_PU = 2e-3  # a smaller violation may not happen in the run
_CLEAR_PU = 0.008  # a violation, or room after control, that leaves no doubt
_HOPELESS_PU = 0.02
_LUMP_SHARE = 0.1
_SHORT_PU = 1e-3  # a line's drop under the feeder's whole load


@dataclass(frozen=True)
class Choice:
    """An hour at a penetration. The excesses are beyond the limits, and negative inside them."""

    penetration: float
    start_s: float
    excess_pu: float
    left_pu: float  # after control, on the linear model
    worst_start_s: float  # of the hour with the largest excess that day
    worst_excess_pu: float

    @property
    def useful(self) -> bool:
        return self.excess_pu > SEEN_PU and self.left_pu < 0

    @property
    def merit(self) -> tuple[bool, float, float]:
        """The day's worst hour first, then the least doubt, then the most ordinary size."""
        certainty_pu = min(self.excess_pu, -2 * self.left_pu, _CLEAR_PU)
        return self.start_s == self.worst_start_s, certainty_pu, -abs(np.log(self.penetration))


def choices(survey: Survey, network: LinearNetwork, resize: bool, retime: bool) -> list[Choice]:
    """The study as it is, at its worst hour, and then the useful choices, best first.

    The survey's study has a penetration of 1 if `resize`. Unless `retime`, its run is kept.
    """
    found: list[Choice] = []
    for ladder in (_LARGER, _SMALLER) if resize else ((1,),):
        for factor in ladder:
            voltages = survey.day(0, factor) if retime else survey.run(8, factor)
            hours = list(_hours(survey, network, voltages, retime, others=resize))
            found += hours
            by_pv = voltages.over_pu[voltages.worst] > _HOPELESS_PU or np.isinf(hours[0].left_pu)
            if factor >= 1 and by_pv and hours[0].left_pu > _HOPELESS_PU:
                break
        if any(one.useful and one.merit[:2] == (True, _CLEAR_PU) for one in found):
            break
    useful = sorted((one for one in found if one.useful), key=lambda one: one.merit, reverse=True)
    return [found[0], *useful]


def _hours(
    survey: Survey, network: LinearNetwork, voltages: Voltages, retime: bool, others: bool
) -> Iterator[Choice]:
    """The worst hour first, and if `others`, every other hour with a violation."""
    excess_pu, time_s = voltages.excess_pu, voltages.time_s
    starts_s = time_s // HOUR_S * HOUR_S if retime else np.full(len(time_s), time_s[0])
    worst_s, worst_pu = starts_s[voltages.worst], float(excess_pu.max())
    for start_s in dict.fromkeys([worst_s, *(starts_s[excess_pu > SEEN_PU] if others else ())]):
        instants = np.flatnonzero(starts_s == start_s)
        left_pu = survey.left_by_law(network, voltages, instants)
        yield Choice(
            float(voltages.pv_factor),
            float(start_s),
            float(excess_pu[instants].max()),
            left_pu,
            float(worst_s),
            worst_pu,
        )


def lumped_buses(feeder: Feeder) -> list[str]:
    """The buses in the substation whose load stands for other feeders.

    They are reached from a source through transformers and switches alone, and hold a large share
    of the load. PV there would move no voltage on this feeder.
    """
    load_kw: dict[str, float] = {}
    for load in feeder.injections.loads:
        load_kw[load.bus] = load_kw.get(load.bus, 0) + max(load.kw, 0)
    total_kw = sum(load_kw.values())
    neighbours: dict[str, list[str]] = {}
    for name, branch in feeder.network.branches.items():
        drop_pu = 1000 * total_kw / (3 * feeder.network.buses[branch.buses[0]].base_v ** 2)
        drop_pu /= max(np.abs(branch.y).max(), 1e-9)
        if not branch.is_open and (not name.startswith("line.") or drop_pu < _SHORT_PU):
            for bus in branch.buses:
                neighbours.setdefault(bus, []).extend(branch.buses)
    inside = dict.fromkeys(source.buses[0] for source in feeder.network.sources)
    waiting = list(inside)
    for bus in waiting:
        # A bus with a customer of ordinary size is past the substation.
        if not 0 < load_kw.get(bus, 0) <= _LUMP_SHARE * total_kw:
            new = [other for other in dict.fromkeys(neighbours.get(bus, ())) if other not in inside]
            inside |= dict.fromkeys(new)
            waiting += new
    lumped = [bus for bus in inside if load_kw.get(bus, 0) > _LUMP_SHARE * total_kw]
    elsewhere = [bus for bus, kw in load_kw.items() if kw and bus not in lumped]
    return lumped if elsewhere else []
