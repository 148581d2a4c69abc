"""Allowing for a sky that clears: against the forecast, or faster than the loop can follow.

Epsilon allows a rare violation of any size. But the paper's law gives no more than its gains were
designed for, so an overcast hour that clears takes the voltages past the trip level, and the DERs
trip again and again until the next gains. The band law's edge catches that. It rests near the limit
though, and a slow loop lets each cloud's edge take the voltage across.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...control import InverterConfig
from .problem import Problem
from .scalar import solve_scalar

BRIGHTENING = 1.15  # sunlight between clouds, over a cloudless sky's
_MARGIN_PU = 0.003  # for the linear model's error, and the steps that the loop takes to answer
_CLEARING_S = 60.0  # for a cloud to leave a whole feeder
_MOST_UNSEEN_PU = 0.005


def guarded_pu(inverters: Sequence[InverterConfig]) -> float | None:
    """The voltage to stay under, just short of where a DER trips within seconds, if any does."""
    levels = [
        der.instant_pu if der.trips is None else min(der.trips.ov1[0], der.trips.ov2[0])
        for der in inverters
        if der.protection
    ]
    return min(levels) - _MARGIN_PU if levels else None


def guarded_s(problem: Problem, limit_pu: float, s_min: float, s: float) -> float:
    """Lower a feasible `s` until the clearings stay under a limit, if the DERs can do that."""
    v_max = max(limit_pu, problem.v_max)
    bright = replace(problem, blocks=list(problem.clearings), v_min=0.0, v_max=v_max)
    most = solve_scalar(bright, s_min, s)
    if most is None or most >= s:
        return s
    return solve_scalar(problem, s_min, most) or s


def unseen_rise_pu(problem: Problem, answer_s: float) -> float:
    """How far a clearing lifts the highest voltage in the `answer_s` that the loop takes."""
    if not problem.clearings:
        return 0.0
    usual_pu = np.median(np.concatenate([block.rho_rows.max(0) for block in problem.blocks]))
    rise_pu = max(block.rho_rows.max() for block in problem.clearings) - usual_pu
    most_pu = min(_MOST_UNSEEN_PU, (problem.v_max - 1) / 4)
    return float(np.clip(rise_pu * answer_s / _CLEARING_S, 0, most_pu))
