"""The compiled loops over many cases of a power flow."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...compiling import compiled
from .kernels import factorise, iterate, kernels, restart, set_demand, set_ders
from .lanes import fastest_arithmetic
from .layout import Circuit, Demand, Work, plain_int
from .regulation import MOST_ROUNDS, move_devices

LANES = 8  # one vector register of the widest kind


class Batch(NamedTuple):
    """Cases and their results. `columns`, `points` and `volts` may have no rows."""

    demand: Demand
    p_kw: np.ndarray
    q_kvar: np.ndarray
    columns: np.ndarray
    tolerance_pu: float
    points: np.ndarray  # (points, 2) nodes
    per_volt: np.ndarray
    v_pu: np.ndarray  # (points, cases)
    volts: np.ndarray  # (cases, nodes)
    solved: np.ndarray


@compiled(allocates=False)
def take_columns(circuit: Circuit, work: Work, columns: np.ndarray) -> None:
    """Put the devices at these columns, and factorise again only if that moves one."""
    moved = False
    for device in range(len(columns)):
        moved |= work.columns[device] != columns[device]
        work.columns[device] = columns[device]
    if moved:
        factorise(circuit, work)


@cache
def batch_solver(lanes: int) -> Callable[[Circuit, Work, Batch, int, int], None]:
    """Lanes share a factorisation, so one lane is for cases with `columns` of their own."""
    set_demand, set_ders, restart, iterate, complete = kernels(lanes, fastest_arithmetic(lanes))
    width = 2 * lanes

    @compiled(allocates=False, fast=True)
    def solve_batch(circuit: Circuit, work: Work, batch: Batch, first: int, stop: int) -> None:
        x = work.volts
        for base in range(first, stop, lanes):
            if lanes == 1:
                take_columns(circuit, work, batch.columns[base])
            for lane in range(lanes):
                case = min(base + lane, stop - 1)
                set_demand(circuit, work, batch.demand, case, lane)
                set_ders(circuit, work, batch.p_kw[case], batch.q_kvar[case], lane)
            failed = not iterate(circuit, work, batch.tolerance_pu)
            complete(circuit, work)
            used = min(lanes, stop - base)
            for point in range(len(batch.points)):
                plus, minus = width * batch.points[point, 0], width * batch.points[point, 1]
                v_pu, per_volt = batch.v_pu[point, base:], batch.per_volt[point]
                for lane in range(used):
                    real = x[plus + lane] - x[minus + lane]
                    imag = x[plus + lanes + lane] - x[minus + lanes + lane]
                    v_pu[lane] = math.sqrt(real * real + imag * imag) * per_volt
            for lane in range(used):
                batch.solved[base + lane] = work.moving[lane] == 0
                for node in range(batch.volts.shape[1]):
                    at = width * circuit.node_of[node] + lane
                    batch.volts[base + lane, node] = complex(x[at], x[at + lanes])
            if failed:
                restart(circuit, work)

    return solve_batch


@compiled(allocates=False)
def rest_batch(circuit: Circuit, work: Work, batch: Batch, steps: np.ndarray) -> None:
    """Fill `batch.columns` with where the devices come to rest, in one case after another."""
    for case in range(len(batch.columns)):
        set_demand(circuit, work, batch.demand, case, plain_int(0))
        set_ders(circuit, work, batch.p_kw[case], batch.q_kvar[case], plain_int(0))
        for _ in range(MOST_ROUNDS):
            if not iterate(circuit, work, batch.tolerance_pu):
                restart(circuit, work)
                break
            if not move_devices(circuit, work, steps):
                break
        for device in range(len(work.columns)):
            batch.columns[case, device] = work.columns[device]
