"""The search for the equilibrium of the inverters' laws and the AC network, at one instant.

Taking the laws' answer to the present voltage would swing ever wider on a steep curve. So each DER
answers the voltage that it expects if all the others move as it does. That step converges for a
falling curve, but slowly, and Anderson's method extrapolates from the last few: D. G. Anderson,
"Iterative procedures for nonlinear integral equations", J. ACM 12, 1965; in the form of Walker
and P. Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numer. Anal. 49, 2011.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..compiling import compiled
from ..feeder.compiled.layout import plain_int
from ..feeder.compiled.regulation import MOST_ROUNDS
from .root import Precision, own_equilibrium

UNSOLVED, UNSETTLED, HUNTING, SETTLED = range(4)

_MEMORY = 8
_SETTLED_PU = 2.5e-6
_PRECISION = Precision(residual_pu=1e-9, of_shift=0.02, straight_pu=3e-4)
_ROUGH_PU = 2e-4  # near enough for a regulator to tell which way to go
_FLOW_SHARE, _FLOW_PU = 1.0, 3e-7  # a power flow is solved to this share of the residual, or this
_FIRST_DAMPING = 0.5  # the share of the others' moves that a DER expects. Less is not stable
_RESTART_STEPS, _MOST_STEPS = 60, 600


class AcSearch(NamedTuple):
    """A point is the kW of every DER phase, and then their kvar."""

    ders: np.ndarray
    phases: np.ndarray
    live: np.ndarray
    sensitivity: np.ndarray  # per entry of a point: the pu that it moves its voltage by
    point: np.ndarray
    v_pu: np.ndarray
    answers: np.ndarray  # to the last points, in a ring
    residuals: np.ndarray  # each answer less its point, times `sensitivity`
    products: np.ndarray  # of those with each other
    system: np.ndarray


def new_search(
    ders: np.ndarray, phases: np.ndarray, live: np.ndarray, sensitivity: np.ndarray
) -> AcSearch:
    size = 2 * len(phases)
    return AcSearch(
        ders=ders,
        phases=phases,
        live=live.astype(float),
        sensitivity=sensitivity,
        point=np.zeros(size),
        v_pu=np.ones(len(phases)),
        answers=np.zeros((_MEMORY, size)),
        residuals=np.zeros((_MEMORY, size)),
        products=np.zeros((_MEMORY, _MEMORY)),
        system=np.zeros((_MEMORY, _MEMORY + 1)),
    )


@compiled(allocates=False, fast=True)
def _answer(search: AcSearch, available_kw: np.ndarray, damping: float, slot: int) -> float:
    """Store the laws' answer to `point`. Returns the largest move of a voltage that it implies."""
    count, point, sensitivity = np.uint64(len(search.phases)), search.point, search.sensitivity
    answer, residual = search.answers[slot], search.residuals[slot]
    for i in range(len(search.ders)):
        der = search.ders[i]
        first, stop = np.uint64(der.first), np.uint64(der.first + der.count)
        together = np.uint64(der.count if der.balanced else 1)
        while first < stop:
            v_pu = per_kw = per_kvar = 0.0
            for k in range(first, first + together):
                v_pu += search.v_pu[k]
                per_kw = max(per_kw, sensitivity[k])
                per_kvar = max(per_kvar, sensitivity[count + k])
            p, q = own_equilibrium(
                search.phases[first],
                v_pu * der.share if der.balanced else v_pu,
                available_kw[i] * der.share,
                output=(point[first], point[count + first]),
                sensitivity=(damping * per_kw, damping * per_kvar),
                precision=_PRECISION,
            )
            for k in range(first, first + together):
                answer[k], answer[count + k] = p * search.live[k], q * search.live[k]
            first += together
    largest = 0.0
    for at in range(len(point)):
        residual[at] = sensitivity[at] * (answer[at] - point[at])
        largest = max(largest, abs(residual[at]))
    return damping * largest


@compiled(allocates=False, fast=True)
def _extrapolate(search: AcSearch, slot: int, known: int) -> None:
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
def _adopt(search: AcSearch, slot: int) -> None:
    for k in range(len(search.point)):
        search.point[k] = search.answers[slot, k]


def settler(
    solve: Callable[[Any, AcSearch, float], bool], move: Callable[[Any], bool]
) -> Callable[[Any, AcSearch, np.ndarray], int]:
    """The search on any power flow, as a plain function that can also be compiled.

    Parameters
    ----------
    solve
        Solves a network for `search.point` to a tolerance in pu, and fills `search.v_pu`. False if
        there is no solution.
    move
        Lets a network's regulators and capacitors act. False if they are at rest.
    """

    def settle(network: Any, search: AcSearch, available_kw: np.ndarray) -> int:
        slot = plain_int(0)
        _answer(search, available_kw, 0.0, slot)  # to the voltages of the instant before
        _adopt(search, slot)
        residual_pu, least, damping = 1e-2, np.inf, _FIRST_DAMPING
        taken = steps = rounds = failures = 0
        rough, final = True, False
        while steps < _MOST_STEPS:
            steps += 1
            if not solve(network, search, _FLOW_PU if final else _FLOW_SHARE * residual_pu):
                failures += 1
                if steps == 1 or failures > 3:
                    return UNSOLVED
                _adopt(search, slot)
                taken, damping, final = 0, 2 * damping, False
                continue
            slot = taken % _MEMORY
            residual_pu = _answer(search, available_kw, damping, slot)
            found, final = final and residual_pu < 2 * _SETTLED_PU, residual_pu < _SETTLED_PU
            if found or (rough and residual_pu < _ROUGH_PU):
                rough = rounds < MOST_ROUNDS and move(network)
                if rough:
                    rounds, taken, steps = rounds + 1, 0, 1
                    residual_pu, least, final = 1e-3, np.inf, False
                    continue
                if found:
                    return SETTLED if rounds < MOST_ROUNDS else HUNTING
            if final:  # try a point that the laws really give, on a close power flow
                _adopt(search, slot)
                continue
            # A corner of a curve can mislead the extrapolation.
            if steps % _RESTART_STEPS == 0 or residual_pu > 2 * least:
                damping *= 1.5 if steps % _RESTART_STEPS == 0 or damping < 1 else 1.0
                _adopt(search, slot)
                taken, least = 0, np.inf
                continue
            taken, least = taken + 1, min(least, residual_pu)
            _extrapolate(search, slot, min(taken, _MEMORY))
        _adopt(search, slot)
        return UNSETTLED if solve(network, search, _FLOW_PU) else UNSOLVED

    return settle
