"""How much of a violation the DERs' vars can correct, on the linear model."""

import math

import numpy as np

from ...closed_loop import LinearNetwork
from ...scenario import Limits
from .voltages import Voltages, past_limits_pu

_GAINS = np.geomspace(30, 0.003, 21)  # values of s, over the norm of X


def excess_with_all_vars(network: LinearNetwork, limits: Limits, v_pu: np.ndarray) -> np.ndarray:
    """How far each voltage stays past a limit if all vars work on that voltage alone.

    No law can do better, so a positive value rules every law out.

    Parameters
    ----------
    network
        The sensitivities, and the DERs' var limits.
    limits
        The voltage limits.
    v_pu
        The voltages without control, with a row per judged point and a column per instant.

    Returns
    -------
    numpy.ndarray
        Two arrays like `v_pu`, in pu: above the upper limit, and below the lower one.
    """
    rises, falls = np.maximum(network.x_rows, 0), np.minimum(network.x_rows, 0)
    lowest_pu = v_pu + (rises @ network.q_min + falls @ network.q_max)[:, None]
    highest_pu = v_pu + (rises @ network.q_max + falls @ network.q_min)[:, None]
    return np.array([lowest_pu - limits.v_max_pu, limits.v_min_pu - highest_pu])


class GainSweep:
    """Tries gains s of the paper's law, whose equilibrium is q = (X + sI)^-1 (1 - v).

    One eigendecomposition of X serves every gain.
    """

    def __init__(self, network: LinearNetwork, limits: Limits) -> None:
        self._network, self._limits = network, limits
        self._values, self._vectors = np.linalg.eig(network.x_der)
        self._inverse = np.linalg.inv(self._vectors)

    def least_excess_pu(self, voltages: Voltages, instants: np.ndarray | slice) -> float:
        """The least excess that one gain leaves at all these instants, with no DER saturated."""
        network, least_pu = self._network, float(voltages.excess_pu[instants].max())
        if math.isinf(least_pu) or not network.x_der.size:
            return least_pu
        error = self._inverse @ (1 - voltages.sensed_pu[:, instants])
        low, high = (voltages.pv_factor * q[:, None] for q in (network.q_min, network.q_max))
        for s in network.norm * _GAINS:
            q = (self._vectors @ (error / (self._values + s)[:, None])).real
            if (q < low).any() or (q > high).any():
                break
            v_pu = voltages.v_pu[:, instants] + network.x_rows @ q
            least_pu = min(least_pu, past_limits_pu(self._limits, v_pu).max())
        return least_pu
