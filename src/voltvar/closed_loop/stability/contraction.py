"""Which s are allowed, and the eta that goes with a chosen s.

A step of the law is a contraction where ||I - eta (X + sI)|| < 1, as in the paper's analysis. The
bound for a delay is from S. A. Levin and R. M. May, "A note on difference-delay equations",
Theoretical Population Biology 9, 1976.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..linear import LinearNetwork, largest_norm
from ..response import ETA_MAX
from . import GAIN_MARGIN
from .nyquist import FeedbackLoop

_ALMOST = 0.98
_NEARLY_SYMMETRIC = 0.05
_S_LEAST = 1e-3  # in units of ||X||
_S_LEAST_SEARCHED = 0.02  # the same where each s costs a search, which a smaller makes slow
_JITTER = 0.02  # the most that noise may shake q, as a share of the smallest rating


@dataclass(frozen=True)
class Stability:
    """The rule for the loop among the DERs that take our gains.

    Attributes
    ----------
    rule
        "norm", or "paper" to add the paper's bounds on s.
    delay_steps
        The loop's delay beyond its one step.
    noise_pu
        The standard deviation of the voltage sensors' noise.
    whole_margin
        Take eta up to the gain margin. It may then pass 1, which the broadcast mends with a larger
        power base.
    """

    rule: str
    delay_steps: int = 0
    noise_pu: float = 0.0
    whole_margin: bool = False

    def s_range(self, networks: Sequence[LinearNetwork]) -> tuple[float, float]:
        """The range may be empty under the paper's bounds."""
        linear = all(network.response.linear for network in networks)
        low, high = (_S_LEAST if linear else _S_LEAST_SEARCHED) * largest_norm(networks), math.inf
        for network in _with_ders(networks):
            x = network.x_ours
            # No eta gives a contraction unless sI + X has a positive definite symmetric part.
            if not _positive_definite(x + x.T + low * np.eye(len(x))):
                low = -float(linalg.eigvalsh(x + x.T, subset_by_index=(0, 0))[0])
            if self.rule == "paper":
                high = min(high, (2 - network.norm) * (1 - 1e-6))
                if np.linalg.norm(x - x.T, 2) > _NEARLY_SYMMETRIC * network.norm:
                    low = max(low, network.norm * (1 + 1e-6))
        return low, high

    def eta(self, networks: Sequence[LinearNetwork], s: float) -> float:
        """The fastest eta that keeps the margin, the delay and the noise in hand."""
        networks = _with_ders(networks)
        # A mode x <- x - a x(k - d) is stable for a < 2 sin(pi / (4d + 2)).
        eta = math.sin(math.pi / (4 * self.delay_steps + 2)) / (s + largest_norm(networks))
        if self.whole_margin:
            eta = min(_ALMOST * 2 / GAIN_MARGIN * eta, 1 / s)
        else:
            eta = min(eta, ETA_MAX)
        if self.noise_pu and networks:
            # White noise leaves q with a variance of about eta sigma^2 / (2 s).
            allowed = _JITTER * min(float(n.rating[n.response.ours].min()) for n in networks)
            eta = min(eta, 2 * s * (allowed / self.noise_pu) ** 2)
        for network in networks:
            m = network.x_ours + s * np.eye(len(network.x_ours))
            # ||I - eta M|| < 1 exactly where M + M^T - eta M^T M is positive definite.
            twice_symmetric, square = m + m.T, m.T @ m
            if not _positive_definite(twice_symmetric - GAIN_MARGIN * eta * square):
                eta = 1 / (GAIN_MARGIN * float(linalg.eigvalsh(square, twice_symmetric)[-1]))
            if self.delay_steps:
                modes = linalg.eigvals(network.x_ours)
                while not _delayed_stable(modes, s, GAIN_MARGIN * eta, self.delay_steps):
                    eta *= 0.8
        return eta

    def beside_others(
        self, networks: Sequence[LinearNetwork], s: float, eta: float
    ) -> tuple[float, bool]:
        """Lower eta so that it keeps its margin in the gain that the DERs on fixed curves leave.

        The two loops' gains add up at worst. Returns that eta, and False if the curves oscillate
        by themselves, which no eta can mend.
        """
        used = max(map(self._gain_of_others, networks))
        if used >= _ALMOST:
            return eta, False
        if used and eta:
            eta = min(eta, (1 - used) * replace(self, whole_margin=True).eta(networks, s))
        return eta, True

    def _gain_of_others(self, network: LinearNetwork) -> float:
        """Their own loop's gain with each curve at its steepest, where 1 is unstable."""
        response = network.response
        if not (others := [der for der in response.inverters if not der.needs_gains]):
            return 0.0
        x_pu_per_kvar = network.x_der[np.ix_(~response.ours, ~response.ours)] / response.base_kva
        return FeedbackLoop(others, x_pu_per_kvar, self.delay_steps).stability().gain


def _with_ders(networks: Sequence[LinearNetwork]) -> list[LinearNetwork]:
    return [network for network in networks if network.x_ours.size]


def _positive_definite(matrix: np.ndarray) -> bool:
    return bool(linalg.lapack.dpotrf(matrix)[1] == 0)


def _delayed_stable(modes: np.ndarray, s: float, eta: float, delay: int) -> bool:
    """Whether z^(d+1) - (1 - eta s) z^d + eta lambda has its roots inside the unit circle.

    This is the Schur-Cohn recursion, for all eigenvalues at once.
    """
    poly = np.zeros((len(modes), delay + 2), dtype=complex)
    poly[:, 0], poly[:, 1] = 1, eta * s - 1
    poly[:, -1] += eta * modes
    while poly.shape[1] > 1:
        reflection = poly[:, -1:] / poly[:, :1].conj()
        if (np.abs(reflection) >= 1).any():
            return False
        poly = (poly - reflection * poly[:, ::-1].conj())[:, :-1]
    return True
