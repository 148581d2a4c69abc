"""Carrying an equilibrium of the linear model over to the AC model, for many samples at once.

The linear model gives an equilibrium, a power flow gives the voltages there, and the difference
corrects the model's offsets, until the two agree: H. J. Stetter, "The defect correction principle
and discretization methods", Numer. Math. 29, 1978. Where the matrices are at hand, this takes two
or three power flows, also under gains so steep that `anderson` needs dozens or gives up.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .linear import Block, DerOutput
from .response import Setting

_SETTLED_PU, _FAR_PU = 3e-5, 1e-3
_MOST_FLOWS = 12


class Corrected(NamedTuple):
    """Samples at the laws' equilibrium on the AC model."""

    v_rows: np.ndarray  # the judged voltages, a column per sample; NaN without a power flow
    unsettled: int  # samples whose equilibrium was not found


def correct(
    block: Block,
    setting: Setting,
    flows: Callable[[np.ndarray, DerOutput], tuple[np.ndarray, np.ndarray]],
) -> Corrected:
    """Take a block's samples to their equilibrium on the AC model.

    A sample on which the models never agree is moved away from 1 pu by what is left, so that the
    doubt counts against the design.

    Parameters
    ----------
    block
        The samples on the linear model.
    setting
        The gains.
    flows
        Gives the judged and the sensed voltages in pu, for some of the samples and their output.
    """
    network, v_rows = block.network, block.rho_rows.copy()
    left_pu, share = np.zeros(v_rows.shape[1]), np.ones(v_rows.shape[1])
    open_samples = np.flatnonzero(~np.isnan(v_rows[0]))
    block = replace(block, rho_rows=v_rows[:0]).take(open_samples)
    output = block.settle(setting)
    going = output.acting
    for flows_done in range(1, _MOST_FLOWS + 1):
        open_samples, block, output = open_samples[going], block.take(going), output.take(going)
        if not open_samples.size:
            break
        if flows_done > 1:
            output = block.settle(setting, output)
        v_rows[:, open_samples], v_der = flows(open_samples, output)
        change = v_der - network.x_der @ output.q - block.rho_der
        if network.r_der is not None and output.curtailed.any():
            change += network.r_der @ output.curtailed
        left = np.abs(change).max(0)
        if flows_done > 1:
            # Far from the linear range, a whole correction overshoots by more each round.
            share[open_samples[(left > 0.7 * left_pu[open_samples]) & (left > _FAR_PU)]] /= 2
        left_pu[open_samples] = np.maximum(left, output.error_pu)
        block = replace(block, rho_der=block.rho_der + share[open_samples] * change)
        going = np.flatnonzero(left >= _SETTLED_PU)
    unsettled = np.flatnonzero(left_pu >= _SETTLED_PU)
    v_rows[:, unsettled] += np.sign(v_rows[:, unsettled] - 1) * left_pu[unsettled]
    return Corrected(v_rows, len(unsettled))
