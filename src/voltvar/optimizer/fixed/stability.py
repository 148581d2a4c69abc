"""The slopes and response times with which the loop of curves and feeder is stable."""

import bisect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...closed_loop.stability.contraction import GAIN_MARGIN
from ...closed_loop.stability.nyquist import loop_stability
from ...control import Curve, InverterConfig
from ...scenario import Scenario
from .sensitivities import Sensitivities
from .space import ABSORB, HIGH_WIDTH, INJECT, Space

_RESPONSES_S = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 75, 90)
_GENTLER = 1.3  # the factor between one slope that is tried and the next
_FEWEST_VARS = 0.1  # of the kVA: a curve with less is of no use


def loop_delay_s(scenario: Scenario) -> float:
    return scenario.control.delay + scenario.design.extra_delay


def is_stable(
    scenario: Scenario,
    configs: Sequence[InverterConfig],
    topologies: Iterable[Sensitivities],
    margin: float = GAIN_MARGIN,
) -> bool:
    """Whether it is so in every topology, with all curves on their slopes and a gain margin.

    An inverter whose response time is only assumed is taken to have no lag.
    """
    configs = [config.at_fastest() for config in configs]
    delay_steps = math.ceil(loop_delay_s(scenario) / scenario.time.control_step - 1e-6)
    return all(
        loop_stability(configs, x, delay_steps, r_pu_per_kw=r, margin=margin).stable
        for x, r in (topology.by_phase() for topology in topologies)
    )


def stabilisable(space: Space, stable: Callable[[list[Curve]], bool]) -> Space:
    """The space without the slopes that are unstable even at the slowest legal response.

    Slopes are made gentler by widening them and, once they are as wide as is legal, by fewer vars.
    """
    for trial in _gentler(space):
        steepest = trial.curves(trial.steepest(0.98, 1.02)[None])
        if stable(_slowed(trial, steepest, space.ranges.response_s[1]) * len(space.capable)):
            return trial
    return space  # the cause is not in these curves' slopes


def _gentler(space: Space) -> Iterator[Space]:
    """The space, and then ones with ever gentler slopes."""
    low, high = space.bounds
    width_pu, widest_pu = low[HIGH_WIDTH], math.floor(1000 * high[HIGH_WIDTH] + 1e-6) / 1000
    yield space
    while width_pu < widest_pu:
        width_pu = min(round(_GENTLER * width_pu, 3), widest_pu)
        yield (space := replace(space, min_width_pu=width_pu))
    least_share = max(low[INJECT], low[ABSORB], _FEWEST_VARS)
    share = max(high[INJECT], high[ABSORB])
    while share > least_share:
        share = max(share / _GENTLER, least_share)
        capable = np.minimum(space.capable, share).tolist()
        yield replace(space, capable=tuple(map(tuple, capable)))


def with_stable_response(
    space: Space, curves: list[Curve], stable: Callable[[list[Curve]], bool], fastest: bool
) -> tuple[list[Curve], bool]:
    """The curves at the code's own response time, or the nearest slower one that is stable.

    With `fastest`, at the quickest that is legal and stable. Also says whether one is stable.
    Where the code has no such setting, they keep the response time that they have.
    """
    if not space.ranges.sets_response:
        return curves, stable(curves)
    least, most = space.ranges.response_s
    least = min(max(_RESPONSES_S[0] if fastest else space.template.response_s, least), most)
    times_s = sorted({least, most, *(t for t in _RESPONSES_S if least < t < most)})

    def stable_at(response_s: float) -> bool:
        return stable(_slowed(space, curves, response_s))

    first = 0 if stable_at(least) else bisect.bisect_left(times_s, True, lo=1, key=stable_at)
    return _slowed(space, curves, times_s[min(first, len(times_s) - 1)]), first < len(times_s)


def _slowed(space: Space, curves: list[Curve], response_s: float) -> list[Curve]:
    """A Volt/Watt that is being chosen is slowed along with the vars, as far as the code allows."""
    if not space.ranges.sets_response:
        return curves
    found, watt_s = [], min(float(response_s), space.ranges.watt_response_s[1])
    for curve in curves:
        if (watt := curve.volt_watt) and space.watt:
            watt = replace(watt, response_s=max(watt.response_s, watt_s))
        found.append(replace(curve, response_s=float(response_s), volt_watt=watt))
    return found
