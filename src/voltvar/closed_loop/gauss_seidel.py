"""The search for where the DERs' laws and a linear network agree.

One DER phase at a time moves to what its law asks, and every voltage takes up the change. A
feeder's X has a few large eigenvalues, which all phases share. Moving all phases together, or in a
fixed order, must therefore take small steps. In a random order, each sweep removes a fixed share
of the error however large the feeder is. This is a nonlinear form of the randomised Gauss-Seidel
method: D. Leventhal and A. S. Lewis, "Randomized methods for linear constraints: convergence rates
and conditioning", Math. Oper. Res. 35, 2010.
"""

import functools

import numpy as np

from ..compiling import compiled
from .root import Precision, own_equilibrium

TOLERANCE_PU = 5e-6
# A rough root will do, as the other phases will move its voltage again.
_PRECISION = Precision(residual_pu=TOLERANCE_PU / 10, of_first=0.3)
_ORDERS = 37
_TOGETHER = 8  # samples that share a sweep, so that a column of X is read from memory once
_ROW_MULTIPLE = 64  # rows are padded to this, so that the vector loop leaves no slow remainder
_MOST_STALLED = 12  # sweeps without progress, after which a sample takes shorter steps
_LEAST_SHARE = 1 / 40
_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 2e8, 200, 4000  # the limit is _WORK over phases squared

_PROGRESS = np.dtype([("residual", "f8"), ("best", "f8"), ("share", "f8"), ("stalled", "i8")])


def relax(
    phases: np.ndarray,
    *,
    x_columns: np.ndarray,
    r_columns: np.ndarray,
    base_kva: float,
    weight: float,
    resting: np.ndarray,
    available: np.ndarray,
    offset: np.ndarray,
    q: np.ndarray,
    shed: np.ndarray,
) -> np.ndarray:
    """Take `q` and `shed` to the equilibrium, in place. The last four have a row per sample.

    Parameters
    ----------
    phases
        The fleet's record of each phase, with the gains set.
    x_columns
        X transposed and `padded`, in pu of voltage per pu of power.
    r_columns
        The same for active power.
    base_kva
        The power base of each phase.
    weight
        The voltage, in pu, that an error of 1 pu in q counts as.
    resting
        For each phase, two offsets between which it is known to give all of its power and no vars.
        Its law is not asked there.
    available
        Available power, in pu.
    offset
        Sensed voltage less 1 pu, at the given `q` and `shed`.
    q
        Reactive power, in pu.
    shed
        Available power that is not delivered, in pu.

    Returns
    -------
    numpy.ndarray
        For each sample, 0 if the equilibrium was found, or else the error that is left, in pu.
    """
    size = len(phases)
    progress = np.zeros(len(q), _PROGRESS)
    progress["best"], progress["share"] = np.inf, 1
    sweeps = int(np.clip(_WORK / size**2, _FEWEST_SWEEPS, _MOST_SWEEPS))
    _sweep(
        phases,
        x=x_columns,
        r=r_columns,
        orders=_orders(size),
        sweeps=sweeps,
        base_kva=float(base_kva),
        weight=float(weight),
        resting=resting,
        available=available,
        offset=padded(offset),
        q=q,
        shed=shed,
        progress=progress,
    )
    shed[shed * weight < TOLERANCE_PU / 10] = 0  # left over from on the way
    return np.where(progress["residual"] < TOLERANCE_PU, 0, progress["residual"])


def padded(rows: np.ndarray) -> np.ndarray:
    """A copy as the search wants it. Single precision is ample for changes in voltage."""
    count, size = rows.shape
    copy = np.zeros((count, size + -size % _ROW_MULTIPLE), np.float32)
    copy[:, :size] = rows
    return copy


@functools.lru_cache(maxsize=4)
def _orders(size: int) -> np.ndarray:
    return np.random.default_rng(size).permuted(np.tile(np.arange(size), (_ORDERS, 1)), axis=1)


@compiled(fast=True, allocates=False)
def _sweep(
    phases: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    orders: np.ndarray,
    sweeps: int,
    base_kva: float,
    weight: float,
    resting: np.ndarray,
    available: np.ndarray,
    offset: np.ndarray,
    q: np.ndarray,
    shed: np.ndarray,
    progress: np.ndarray,
) -> None:
    (count, size), per_kva = offset.shape, 1 / base_kva
    for first in range(0, count, _TOGETHER):
        stop = min(first + _TOGETHER, count)
        for sweep in range(sweeps):
            for k in range(first, stop):
                if progress[k].share > 0:
                    progress[k].residual = 0.0
            for i in orders[sweep % len(orders)]:
                phase, own_x, own_r = phases[i], x[i, i], r[i, i]
                low, high = resting[i, 0], resting[i, 1]
                for k in range(first, stop):
                    if progress[k].share == 0:
                        continue
                    if low < offset[k, i] < high and q[k, i] == 0 and shed[k, i] == 0:
                        continue
                    available_kw = available[k, i] * base_kva
                    p_kw, q_kvar = own_equilibrium(
                        phase,
                        1.0 + offset[k, i],
                        available_kw,
                        output=(available_kw - shed[k, i] * base_kva, q[k, i] * base_kva),
                        sensitivity=(own_r * per_kva, own_x * per_kva),
                        precision=_PRECISION,
                    )
                    more_q = q_kvar * per_kva - q[k, i]
                    more_shed = (available_kw - p_kw) * per_kva - shed[k, i]
                    error = (weight + own_x) * abs(more_q) + own_r * abs(more_shed)
                    # What the law no longer asks for goes to exactly zero.
                    if error < TOLERANCE_PU / 3 and (more_q == 0 or more_q != -q[k, i]):
                        continue
                    progress[k].residual = max(progress[k].residual, error)
                    more_q, more_shed = progress[k].share * more_q, progress[k].share * more_shed
                    q[k, i] += more_q
                    shed[k, i] += more_shed
                    step_q, step_p = np.float32(more_q), np.float32(more_shed)
                    sensed, to_q, to_p = offset[k], x[i], r[i]
                    if step_p != 0:
                        for j in range(size):
                            sensed[j] += step_q * to_q[j] - step_p * to_p[j]
                    else:
                        for j in range(size):
                            sensed[j] += step_q * to_q[j]
            busy = False
            for k in range(first, stop):
                busy |= _continues(progress[k])
            if not busy:
                break


def _continues(sample: np.record) -> bool:
    """Judge a sample's last sweep. A share of 0 marks one that has finished or given up."""
    if sample.residual < 0.98 * sample.best:
        sample.best, sample.stalled = sample.residual, 0
    else:
        sample.stalled += 1
    if sample.stalled > _MOST_STALLED:  # it cycles, on a very unsymmetric X or from curtailment
        sample.share, sample.best, sample.stalled = sample.share / 2, np.inf, 0
    if sample.residual < TOLERANCE_PU or sample.share < _LEAST_SHARE:
        sample.share = 0.0
    return sample.share > 0
