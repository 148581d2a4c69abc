"""The current-injection power flow, on the arrays of layout.py.

The matrix is complex and symmetric, so it is factorised as L D L^T, on a pattern that never
changes. An iteration works out each draw's current from the voltage across it, and solves.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...compiling import compiled
from .lanes import PLAIN, Arithmetic, inlined
from .layout import ABOVE, BELOW, BELOW_I, Circuit, Demand, I, P, Work, Z, plain_int

MOST_ITERATIONS = 100
# Some load models jump at their voltage limits, and a load right at one may cross it for ever. So
# after this many iterations, a draw stays on its side while its voltage is this near what it was.
FREE_ITERATIONS, _HOLD_PU = 25, 0.01
_DROPOUT_STEEPNESS = 1000.0  # per pu, as in OpenDSS's load model 8


@compiled(allocates=False)
def factorise(circuit: Circuit, work: Work) -> None:
    """Fill `work.factors` with 1 / D and L, for the devices at `work.columns`."""
    values, start, rows = work.factors, circuit.column_start, circuit.rows
    size = len(start) - 1
    for k in range(len(values)):
        values[k] = circuit.fixed_y[k]
    for k in range(len(circuit.moving)):
        term = circuit.moving[k]
        values[term.index] += circuit.moving_y[k, work.columns[term.device]]
    for column in range(size):
        pivot = values[column]
        squared = pivot.real * pivot.real + pivot.imag * pivot.imag
        inverse = pivot.conjugate() * (1 / squared if squared > 0 else 0.0)
        values[column] = inverse
        for k in range(start[column], start[column + 1]):
            row, entry = rows[k], values[size + k]
            factor = entry * inverse
            values[row] -= factor * entry
            target = plain_int(start[row])
            for later in range(k + 1, start[column + 1]):
                while rows[target] != rows[later]:
                    target += 1
                values[size + target] -= factor * values[size + later]
            values[size + k] = factor


class Kernels(NamedTuple):
    set_demand: Callable[..., None]
    set_ders: Callable[..., None]
    restart: Callable[..., None]
    iterate: Callable[..., int]
    complete: Callable[..., None]


def kernels(lanes: int, arithmetic: Arithmetic) -> Kernels:
    """The solver for so many cases side by side.

    Where the arithmetic has fewer lanes, an iteration makes several passes. Each sees the arrays
    from its own first lane on.
    """
    width = 2 * lanes
    lanes_per_pass, load, store, up_to, all_between = arithmetic

    @compiled(allocates=False, fast=True)
    def set_demand(circuit: Circuit, work: Work, demand: Demand, case: int, lane: int) -> None:
        loads = demand.load[min(case, len(demand.load) - 1)]
        scheduled = demand.scheduled[min(case, len(demand.scheduled) - 1)]
        for k in range(circuit.first_der):
            draw = circuit.draws[k]
            multiplier = loads[draw.load if len(loads) > 1 else 0]
            kw = draw.kw * multiplier + (scheduled[draw.kw_column] if draw.kw_column >= 0 else 0.0)
            kvar = draw.kvar * multiplier
            kvar += scheduled[draw.kvar_column] if draw.kvar_column >= 0 else 0.0
            work.admittance[width * k + lane] = kw * draw.siemens_per_kw
            work.admittance[width * k + lanes + lane] = -kvar * draw.siemens_per_kw
        main = demand.source_scale[min(case, len(demand.source_scale) - 1)]
        for k in range(len(circuit.supplies)):
            supply = circuit.supplies[k]
            scale = scheduled[supply.column] if supply.column >= 0 else 1.0
            scale *= main if supply.is_main else 1.0
            work.supplied[width * k + lane] = scale * supply.amps.real
            work.supplied[width * k + lanes + lane] = scale * supply.amps.imag

    @compiled(allocates=False, fast=True)
    def set_ders(
        circuit: Circuit, work: Work, p_kw: np.ndarray, q_kvar: np.ndarray, lane: int
    ) -> None:
        for phase in range(len(p_kw)):
            k = circuit.first_der + phase
            scale = circuit.draws[k].siemens_per_kw * circuit.der_live[phase]
            work.admittance[width * k + lane] = p_kw[phase] * scale
            work.admittance[width * k + lanes + lane] = -q_kvar[phase] * scale

    @compiled(allocates=False)
    def restart(circuit: Circuit, work: Work) -> None:
        for k in range(len(circuit.nominal_across)):
            for lane in range(lanes):
                work.across[lanes * k + lane] = circuit.nominal_across[k]

    @compiled(allocates=False, fast=True)
    def iterate(circuit: Circuit, work: Work, tolerance_pu: float) -> int:
        """Go on from `work.across` until no voltage moves. Returns the count of iterations, or 0
        if a lane does not converge, which `work.moving` then shows.
        """
        active, ground = work.volts[width * circuit.first_active :], len(circuit.column_start) - 1
        for iteration in range(1, MOST_ITERATIONS + 1):
            for k in range(len(active)):
                active[k] = 0.0
            for lane in range(0, lanes, lanes_per_pass):
                inject(circuit, work, lane, iteration)
                substitute(circuit, work.factors, work.volts[lane:])
            for k in range(width):
                work.volts[width * ground + k] = 0.0
            for lane in range(0, lanes, lanes_per_pass):
                read_across(circuit, work, lane, tolerance_pu)
            moving = 0.0
            for lane in range(lanes):
                moving += work.moving[lane]
            if moving == 0:
                return iteration
        return 0

    @inlined
    def inject(circuit: Circuit, work: Work, lane: int, iteration: int) -> None:
        """Add the currents of the sources and the draws to `work.volts`."""
        x, across, held_pu = work.volts[lane:], work.across[lane:], work.held_pu[lane:]
        supplied, admittance = work.supplied[lane:], work.admittance[lane:]
        ground, free = len(circuit.column_start) - 1, iteration < FREE_ITERATIONS
        for k in range(len(circuit.supplies)):
            real, imag = phasor(supplied, k)
            add(x, circuit.supplies[k].node, real, imag, 1.0)
        for k in range(len(circuit.draws)):
            draw = circuit.draws[k]
            real, imag = phasor(across, k)
            squared = (real * real + imag * imag) * draw.per_volt_squared
            if free and all_between(squared, draw.steady_from, draw.steady_to):
                g = b = 1.0 / squared
            else:
                side = u = math.sqrt(squared + 1e-60)
                if iteration == FREE_ITERATIONS:
                    store(held_pu, lanes * k, u)
                elif not free:
                    held = load(held_pu, lanes * k)
                    side = up_to((u - held) * (u - held), _HOLD_PU * _HOLD_PU, held, u)
                g, b = load_model(draw, u, side)
            nominal_g, nominal_b = phasor(admittance, k)
            g, b = g * nominal_g - draw.matrix_g, b * nominal_b - draw.matrix_b
            real, imag = g * real - b * imag, g * imag + b * real
            add(x, draw.plus, real, imag, -1.0)
            if draw.minus < ground:
                add(x, draw.minus, real, imag, 1.0)

    @inlined
    def load_model(draw: Any, u: Any, side: Any) -> tuple[Any, Any]:
        """What a draw's nominal conductance and susceptance are multiplied by at `u` pu. The
        voltage `side` picks the part of its model.
        """
        per_u, p, q = 1.0 / u, draw.p_terms, draw.q_terms
        g, b = p[Z] + per_u * (p[I] + per_u * p[P]), q[Z] + per_u * (q[I] + per_u * q[P])
        if draw.p_exponent or draw.q_exponent:
            log_u = math.log(u)
            g, b = g * math.exp(draw.p_exponent * log_u), b * math.exp(draw.q_exponent * log_u)
        g, b = up_to(side, draw.max_pu, g, p[ABOVE]), up_to(side, draw.max_pu, b, q[ABOVE])
        g = up_to(side, draw.min_pu, p[BELOW] + per_u * p[BELOW_I], g)
        b = up_to(side, draw.min_pu, q[BELOW] + per_u * q[BELOW_I], b)
        if draw.dropout_pu > 0:
            on = 1.0 / (1.0 + math.exp(_DROPOUT_STEEPNESS * (draw.dropout_pu - u)))
            g, b = g * on, b * on
        return up_to(u, draw.low_pu, 1.0, g), up_to(u, draw.low_pu, 1.0, b)

    @inlined
    def substitute(circuit: Circuit, factors: np.ndarray, x: np.ndarray) -> None:
        """Turn the currents into the active nodes to their voltages, in place."""
        size, skipped = len(circuit.column_start) - 1, circuit.column_start[circuit.first_active]
        rows, columns = circuit.rows[skipped:], circuit.columns[skipped:]
        lower = factors[size + skipped :]
        for k in range(len(rows)):
            real, imag = times(lower[k], x, columns[k])
            add(x, rows[k], real, imag, -1.0)
        for k in range(circuit.first_active, size):
            node: Any = np.uint32(k)
            real, imag = times(factors[node], x, node)
            store(x, width * node, real)
            store(x, width * node + lanes, imag)
        for back in range(len(rows)):
            entry = np.uint64(len(rows) - 1 - back)  # unsigned, or it is checked for wrapping
            real, imag = times(lower[entry], x, rows[entry])
            add(x, columns[entry], real, imag, -1.0)

    @inlined
    def read_across(circuit: Circuit, work: Work, lane: int, tolerance_pu: float) -> None:
        """Take each draw's new voltage, and count in `work.moving` those that moved."""
        x, across, draws = work.volts[lane:], work.across[lane:], circuit.draws
        moving = load(x, width * (len(circuit.column_start) - 1))  # zeros, from ground
        for k in range(len(draws)):
            plus, minus = phasor(x, draws[k].plus), phasor(x, draws[k].minus)
            real, imag = plus[0] - minus[0], plus[1] - minus[1]
            old_real, old_imag = phasor(across, k)
            store(across, width * k, real)
            store(across, width * k + lanes, imag)
            real, imag = real - old_real, imag - old_imag
            moved = (real * real + imag * imag) * draws[k].per_volt_squared
            moving = moving + up_to(moved, tolerance_pu * tolerance_pu, 0.0, 1.0)
        store(work.moving, lane, moving)

    @compiled(allocates=False, fast=True, inner=True)
    def complete(circuit: Circuit, work: Work) -> None:
        """Work out the voltages of the nodes that the iterations leave out."""
        lower = work.factors[len(circuit.column_start) - 1 :]
        for k in range(width * circuit.first_active):
            work.volts[k] = 0.0
        for lane in range(0, lanes, lanes_per_pass):
            x = work.volts[lane:]
            for k in range(plain_int(circuit.column_start[circuit.first_active]) - 1, -1, -1):
                real, imag = times(lower[k], x, circuit.rows[k])
                add(x, circuit.columns[k], real, imag, -1.0)

    @inlined
    def phasor(x: np.ndarray, item: int) -> tuple[Any, Any]:
        return load(x, width * item), load(x, width * item + lanes)

    @inlined
    def add(x: np.ndarray, node: int, real: Any, imag: Any, sign: float) -> None:
        at = width * node
        store(x, at, load(x, at) + sign * real)
        store(x, at + lanes, load(x, at + lanes) + sign * imag)

    @inlined
    def times(factor: complex, x: np.ndarray, node: int) -> tuple[Any, Any]:
        real, imag = phasor(x, node)
        return factor.real * real - factor.imag * imag, factor.real * imag + factor.imag * real

    return Kernels(set_demand, set_ders, restart, iterate, complete)


set_demand, set_ders, restart, iterate, _complete = kernels(1, PLAIN)


def new_work(circuit: Circuit, columns: np.ndarray, lanes: int = 1) -> Work:
    """Room for one thread's solves, factorised and set to start from the nominal voltages."""
    work = Work(
        factors=np.empty_like(circuit.fixed_y),
        columns=np.array(columns, np.int64),
        volts=_aligned(2 * lanes * len(circuit.column_start)),
        across=_aligned(2 * lanes * len(circuit.draws)),
        held_pu=np.empty(lanes * len(circuit.draws)),
        admittance=_aligned(2 * lanes * len(circuit.draws)),
        supplied=np.zeros(2 * lanes * len(circuit.supplies)),
        moving=np.zeros(lanes),
    )
    work.across[:] = np.repeat(circuit.nominal_across, lanes)
    factorise(circuit, work)
    return work


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(size + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + size]


@compiled(allocates=False, fast=True, inner=True)
def read_ders(circuit: Circuit, work: Work, v_pu: np.ndarray) -> None:
    """The voltage that each DER phase reads, from a solve of one lane."""
    for phase in range(len(v_pu)):
        k = circuit.first_der + phase
        squared = work.across[2 * k] ** 2 + work.across[2 * k + 1] ** 2
        true_pu = math.sqrt(squared * circuit.draws[k].per_volt_squared)
        v_pu[phase] = true_pu + circuit.der_error_pu[phase]


@compiled(allocates=False)
def read_volts(circuit: Circuit, work: Work, volts: np.ndarray) -> complex:
    """Copy one lane's node voltages in OpenDSS's order. Returns the kVA that the sources give."""
    _complete(circuit, work)
    x = work.volts
    for k in range(len(volts)):
        volts[k] = _phasor(x, circuit.node_of[k])
    total = 0j
    for k in range(len(circuit.supplies)):
        amps = complex(work.supplied[2 * k], work.supplied[2 * k + 1])
        total += _phasor(x, circuit.supplies[k].node) * amps.conjugate()
    for k in range(len(circuit.source_y)):
        entry = circuit.source_y[k]
        total -= _phasor(x, entry.row) * (entry.y * _phasor(x, entry.column)).conjugate()
    return total * 1e-3


@compiled(allocates=False, inline=True, inner=True)
def _phasor(x: np.ndarray, node: int) -> complex:
    return complex(x[2 * node], x[2 * node + 1])
