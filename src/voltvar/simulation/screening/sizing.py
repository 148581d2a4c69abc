"""The size of the PV, the day and the hour that give a first study a violation to correct."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...clock import DAY_S
from ...closed_loop import LinearNetwork
from ...feeder import Feeder
from ...optimizer.hourly.designer import Optimizer
from ..study import Study
from .correction import GainSweep
from .voltages import HOUR_S, Voltages, VoltageScan

_LARGER = (1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 7, 10, 15, 20)
_SMALLER = (0.5, 0.25, 0.1)
_LEAST_EXCESS_PU = 2e-3  # a smaller violation may not happen in the run
_CERTAIN_PU = 0.008  # a violation, or a margin after control, that leaves no doubt
_TOO_FAR_PU = 0.02  # with this much left after control, more PV is not tried
_RUN_INSTANTS, _EXTREME_HOURS = 24, 24
_LUMP_SHARE = 0.1
_SHORT_PU = 1e-3  # a line's drop under the feeder's whole load


class Choice(NamedTuple):
    """An hour at a penetration. The excesses are beyond the limits, and negative inside them."""

    penetration: float
    start_s: float
    excess_pu: float
    controlled_excess_pu: float  # on the linear model
    worst_start_s: float  # of the hour with the largest excess that day
    worst_excess_pu: float

    @property
    def correctable(self) -> bool:
        """Whether there is a violation, and the paper's law removes it."""
        return self.excess_pu > _LEAST_EXCESS_PU and self.controlled_excess_pu < 0

    @property
    def merit(self) -> tuple[bool, float, float]:
        """The day's worst hour first, then the least doubt, then the most ordinary size."""
        certainty_pu = min(self.excess_pu, -2 * self.controlled_excess_pu, _CERTAIN_PU)
        return self.start_s == self.worst_start_s, certainty_pu, -abs(np.log(self.penetration))


def choices(scan: VoltageScan, network: LinearNetwork, resize: bool, retime: bool) -> list[Choice]:
    """The study as it is, at its worst hour, and then the correctable choices, best first.

    Parameters
    ----------
    scan
        Of the study, which has a penetration of 1 if `resize`.
    network
        Its sensitivities, in pu per kvar.
    resize
        Try other penetrations.
    retime
        Try other hours of the first day. Otherwise the study's run is kept.
    """
    limits, found = scan.study.scenario.limits, list[Choice]()
    sweep = GainSweep(network, limits)
    for factors in (_LARGER, _SMALLER) if resize else ((1,),):
        for factor in factors:
            voltages = scan.day(0, factor) if retime else scan.run(8, factor)
            hours = list(_hours(sweep, voltages, retime, others=resize))
            found += hours
            over_pu = voltages.v_pu[:, voltages.worst].max() - limits.v_max_pu
            left_pu = hours[0].controlled_excess_pu
            if (
                factor >= 1
                and left_pu > _TOO_FAR_PU
                and (over_pu > _TOO_FAR_PU or np.isinf(left_pu))
            ):
                break
        if any(one.correctable and one.merit[:2] == (True, _CERTAIN_PU) for one in found):
            break
    correctable = [one for one in found if one.correctable]
    return [found[0], *sorted(correctable, key=lambda one: one.merit, reverse=True)]


def _hours(sweep: GainSweep, voltages: Voltages, retime: bool, others: bool) -> Iterator[Choice]:
    """The worst hour first, and if `others`, every other hour with a violation."""
    excess_pu, time_s = voltages.excess_pu, voltages.time_s
    starts_s = time_s // HOUR_S * HOUR_S if retime else np.full(len(time_s), time_s[0])
    worst_s = starts_s[voltages.worst]
    for start_s in dict.fromkeys([worst_s, *starts_s[others & (excess_pu > _LEAST_EXCESS_PU)]]):
        instants = np.flatnonzero(starts_s == start_s)
        yield Choice(
            penetration=float(voltages.pv_factor),
            start_s=float(start_s),
            excess_pu=float(excess_pu[instants].max()),
            controlled_excess_pu=sweep.least_excess_pu(voltages, instants),
            worst_start_s=float(worst_s),
            worst_excess_pu=float(excess_pu.max()),
        )


def confirmed(choice: Choice, study: Study) -> Choice | None:
    """The choice with the excess of its own `study`, if that has one and a feasible first design.

    Regulators may stand elsewhere when a run starts than after the hours before it.
    """
    network, start_s = study.feeder.network, study.scenario.time.start
    at_nominal = network.controls.positions()
    excess_pu = float(VoltageScan(study).run(_RUN_INSTANTS).excess_pu.max())
    if not excess_pu > _LEAST_EXCESS_PU:
        return None
    if study.needs_gains:
        network.controls.restore(at_nominal)
        network.refresh(list(at_nominal))
        known = study.designer
        optimizer = Optimizer(known.scenario, known.feeder, known.profiles)
        design = optimizer.design(start_s, study.forecaster.issue(start_s))
        if design.report.status == "infeasible":
            return None
    return choice._replace(excess_pu=excess_pu)


def worst_day(study: Study) -> int:
    """The day of a year, from 0, with the worst voltage in its hours of extreme net load."""
    feeder, profiles, time_s = study.feeder, study.profiles, HOUR_S * np.arange(8760.0)
    net_kw = np.concatenate(
        [
            profiles.load(month_s) @ feeder.injections.load_kw
            - feeder.ders.available_kw(profiles.pv(month_s)).sum(1)
            for month_s in np.split(time_s, 12)
        ]
    )
    order = np.argsort(net_kw, kind="stable")
    voltages = VoltageScan(study).at(time_s[np.r_[order[:_EXTREME_HOURS], order[-_EXTREME_HOURS:]]])
    return int(voltages.time_s[voltages.worst] // DAY_S)


def nominal_network(scan: VoltageScan) -> LinearNetwork:
    """The sensitivities at nominal load with no PV, in pu per kvar."""
    samples = scan.sampler.samples(np.ones((1, 1)), np.zeros((1, 1)))
    return scan.sampler.network(samples, "ac", with_p=False)


def round_base_kva(norm_per_kvar: float) -> float:
    """A round base that puts ||X|| between 0.3 and 0.8, where the paper's bounds leave room."""
    most = 0.8 / max(norm_per_kvar, 1e-7)
    decade = 10.0 ** math.floor(math.log10(most))
    return max(digit * decade for digit in (1, 2, 5) if digit * decade <= most)


def lumped_buses(feeder: Feeder) -> list[str]:
    """The buses in the substation whose load stands for other feeders.

    They are reached from a source through transformers and switches alone, and hold a large share
    of the load. PV there would move no voltage on this feeder.
    """
    load_kw, neighbours = defaultdict[str, float](float), defaultdict[str, list[str]](list)
    for load in feeder.injections.loads:
        load_kw[load.bus] += max(load.kw, 0)
    total_kw = sum(load_kw.values())
    for name, branch in feeder.network.branches.items():
        drop_pu = 1000 * total_kw / (3 * feeder.network.buses[branch.buses[0]].base_v ** 2)
        drop_pu /= max(np.abs(branch.y).max(), 1e-9)
        if not branch.is_open and (not name.startswith("line.") or drop_pu < _SHORT_PU):
            for bus in branch.buses:
                neighbours[bus] += branch.buses
    inside = list(dict.fromkeys(source.buses[0] for source in feeder.network.sources))
    seen = set(inside)
    for bus in inside:
        # A bus with a customer of ordinary size is past the substation.
        if not 0 < load_kw[bus] <= _LUMP_SHARE * total_kw:
            inside += [other for other in dict.fromkeys(neighbours[bus]) if other not in seen]
            seen.update(neighbours[bus])
    lumped = [bus for bus in inside if load_kw[bus] > _LUMP_SHARE * total_kw]
    return lumped if any(kw and bus not in lumped for bus, kw in load_kw.items()) else []
