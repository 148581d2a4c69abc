"""The search for the equilibrium of the inverters' laws and the network, at one instant.

Taking the laws' answer to the present voltage would swing ever wider on a steep curve. So each DER
answers the voltage that it expects if all the others move as it does. That step always converges
for a falling curve, but slowly, and Anderson's method extrapolates from the last few.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..compiling import compiled
from ..control.phase import Phase
from ..control.step import settled_phase
from ..feeder.compiled.layout import plain_int
from ..feeder.compiled.regulation import MOST_ROUNDS

UNSOLVED, UNSETTLED, HUNTING, SETTLED = range(4)

_MEMORY = 8
_SETTLED_PU = 2.5e-6
_STRAIGHT_PU = 3e-4  # over so short a stretch, a curve is taken for a straight line
_ROUGH_PU = 2e-4  # near enough for a regulator to tell which way to go
_FLOW_SHARE, _FLOW_PU = 1.0, 3e-7  # a power flow is solved to this share of what is left, or this
_FIRST_CAUTION = 0.5  # the share of the others' moves that a DER expects. Less is not stable
_PATIENCE, _MOST_STEPS = 60, 600


class Search(NamedTuple):
    """A point is the kW of every DER phase, and then their kvar."""

    ders: np.ndarray
    phases: np.ndarray
    live: np.ndarray
    reach: np.ndarray  # per entry of a point: the pu by which its voltage moves per kW or kvar
    point: np.ndarray
    v_pu: np.ndarray
    answers: np.ndarray  # to the last points, in a ring
    residuals: np.ndarray  # each answer less its point, times `reach`
    products: np.ndarray  # of those with each other
    system: np.ndarray


def new_search(ders: np.ndarray, phases: np.ndarray, live: np.ndarray, reach: np.ndarray) -> Search:
    size = 2 * len(phases)
    return Search(
        ders,
        phases,
        live.astype(float),
        reach,
        np.zeros(size),
        np.ones(len(phases)),
        np.zeros((_MEMORY, size)),
        np.zeros((_MEMORY, size)),
        np.zeros((_MEMORY, _MEMORY)),
        np.zeros((_MEMORY, _MEMORY + 1)),
    )


@compiled(allocates=False, fast=True, inline=True, inner=True)
def _expectant(
    phase: Phase,
    v_pu: float,
    available_kw: float,
    p_kw: float,
    q_kvar: float,
    per_kw: float,
    per_kvar: float,
) -> tuple[float, float]:
    """A law's answer to the voltage that this very answer would bring, in place of `p_kw` and
    `q_kvar`. The shift in voltage is found by the Illinois method.
    """
    shift = near = far = near_miss = far_miss = p = q = 0.0
    for trial in range(24):
        last_p, last_q = p, q
        p, q = settled_phase(phase, v_pu + shift, available_kw)
        miss = per_kw * (p - p_kw) + per_kvar * (q - q_kvar) - shift
        if abs(miss) <= 0.02 * abs(shift) + 1e-9:
            break
        if trial == 0:
            far_miss = shift = miss
            continue
        if trial == 1 and miss * far_miss > 0:
            break
        if trial == 1 and abs(shift) < _STRAIGHT_PU:
            share = far_miss / (far_miss - miss)
            return last_p + share * (p - last_p), last_q + share * (q - last_q)
        if trial > 1 and miss * near_miss < 0:
            far, far_miss = near, near_miss
        elif trial > 1:
            far_miss *= 0.5
        near, near_miss = shift, miss
        shift = near - near_miss * (near - far) / (near_miss - far_miss)
    return p, q


@compiled(allocates=False, fast=True)
def _answer(search: Search, available_kw: np.ndarray, caution: float, slot: int) -> float:
    """Store the laws' answer to `point`. Returns the largest move of a voltage that it implies."""
    count, point, reach = np.uint64(len(search.phases)), search.point, search.reach
    answer, residual = search.answers[slot], search.residuals[slot]
    for i in range(len(search.ders)):
        der = search.ders[i]
        first, stop = np.uint64(der.first), np.uint64(der.first + der.count)
        together = np.uint64(der.count if der.balanced else 1)
        while first < stop:
            v_pu = per_kw = per_kvar = 0.0
            for k in range(first, first + together):
                v_pu += search.v_pu[k]
                per_kw, per_kvar = max(per_kw, reach[k]), max(per_kvar, reach[count + k])
            p, q = _expectant(
                search.phases[first],
                v_pu * der.share if der.balanced else v_pu,
                available_kw[i] * der.share,
                point[first],
                point[count + first],
                caution * per_kw,
                caution * per_kvar,
            )
            for k in range(first, first + together):
                answer[k], answer[count + k] = p * search.live[k], q * search.live[k]
            first += together
    largest = 0.0
    for at in range(len(point)):
        residual[at] = reach[at] * (answer[at] - point[at])
        largest = max(largest, abs(residual[at]))
    return caution * largest


@compiled(allocates=False, fast=True)
def _extrapolate(search: Search, slot: int, known: int) -> None:
    """Set `point` to the blend of the `known` answers whose residuals cancel best."""
    residuals, system, point = search.residuals, search.system, search.point
    for other in range(known):
        total = 0.0
        for k in range(len(point)):
            total += residuals[slot, k] * residuals[other, k]
        search.products[slot, other] = search.products[other, slot] = total
    for row in range(known):
        for column in range(known):
            system[row, column] = search.products[row, column]
        system[row, row] = system[row, row] * (1 + 1e-6) + 1e-30
        system[row, known] = 1.0
    for pivot in range(known):
        for row in range(known):
            factor = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            for column in range(pivot, known + 1):
                system[row, column] -= factor * system[pivot, column]
    total = 0.0
    for row in range(known):
        total += system[row, known] / system[row, row]
    for k in range(len(point)):
        point[k] = 0.0
    for row in range(known):
        weight = system[row, known] / system[row, row] / total
        for k in range(len(point)):
            point[k] += weight * search.answers[row, k]


@compiled(allocates=False)
def _adopt(search: Search, slot: int) -> None:
    for k in range(len(search.point)):
        search.point[k] = search.answers[slot, k]


def settler(
    solve: Callable[[Any, Search, float], bool], move: Callable[[Any], bool]
) -> Callable[[Any, Search, np.ndarray], int]:
    """The search on any power flow, as a plain function that can also be compiled.

    Parameters
    ----------
    solve
        Solves a network for `search.point` to a tolerance in pu, and fills `search.v_pu`. False if
        there is no solution.
    move
        Lets a network's regulators and capacitors act. False if they are at rest.
    """

    def settle(network: Any, search: Search, available_kw: np.ndarray) -> int:
        slot = plain_int(0)
        _answer(search, available_kw, 0.0, slot)  # to the voltages of the instant before
        _adopt(search, slot)
        left, least, caution = 1e-2, np.inf, _FIRST_CAUTION
        taken = steps = rounds = failures = 0
        rough, final = True, False
        while steps < _MOST_STEPS:
            steps += 1
            if not solve(network, search, _FLOW_PU if final else _FLOW_SHARE * left):
                failures += 1
                if steps == 1 or failures > 3:
                    return UNSOLVED
                _adopt(search, slot)
                taken, caution, final = 0, 2 * caution, False
                continue
            slot = taken % _MEMORY
            left = _answer(search, available_kw, caution, slot)
            found, final = final and left < 2 * _SETTLED_PU, left < _SETTLED_PU
            if found or (rough and left < _ROUGH_PU):
                rough = rounds < MOST_ROUNDS and move(network)
                if rough:
                    rounds, taken, steps, left, least, final = rounds + 1, 0, 1, 1e-3, np.inf, False
                    continue
                if found:
                    return SETTLED if rounds < MOST_ROUNDS else HUNTING
            if final:  # try a point that the laws really give, on a close power flow
                _adopt(search, slot)
                continue
            if steps % _PATIENCE == 0 or left > 2 * least:  # a corner of a curve misled it
                caution *= 1.5 if steps % _PATIENCE == 0 or caution < 1 else 1.0
                _adopt(search, slot)
                taken, least = 0, np.inf
                continue
            taken, least = taken + 1, min(least, left)
            _extrapolate(search, slot, min(taken, _MEMORY))
        _adopt(search, slot)
        return UNSETTLED if solve(network, search, _FLOW_PU) else UNSOLVED

    return settle
