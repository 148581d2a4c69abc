"""The design problem for one gain period, on the linear model v = X q + rho.

q is in per unit of the power base. With s = (1 - eta) alpha / eta, the paper's law settles at
q = (X + sI)^-1 (1 - rho) over the DER phases, so s is the only variable that cost and risk see.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import svds

FAMILIES = ("v_max", "v_min", "q_max", "q_min")


@dataclass(frozen=True, eq=False)
class Network:
    """One topology. Rows are the judged points; columns are the energised DER phases."""

    x_rows: np.ndarray
    x_der: np.ndarray
    rating: np.ndarray
    q_max: np.ndarray
    r_rows: np.ndarray | None = None  # to active power, for curtailment
    r_der: np.ndarray | None = None

    @cached_property
    def norm(self) -> float:
        if len(self.x_der) < 20:
            return float(np.linalg.norm(self.x_der, 2)) if self.x_der.size else 0.0
        start = np.linspace(1, 2, len(self.x_der))
        return float(svds(self.x_der, 1, v0=start, return_singular_vectors=False)[0])

    def factors(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        """The LU factors of X + sI. The last are kept, as each block asks for them in turn."""
        if s not in self._factors:
            shifted = self.x_der.copy(order="F")
            shifted.flat[:: len(shifted) + 1] += s
            self._factors.clear()
            self._factors[s] = linalg.lu_factor(shifted, overwrite_a=True, check_finite=False)
        return self._factors[s]

    @cached_property
    def _factors(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}


@dataclass(frozen=True, eq=False)
class Block:
    """Samples, as columns, for one forecast interval under one topology."""

    network: Network
    rho_rows: np.ndarray
    rho_der: np.ndarray
    available: np.ndarray

    def equilibrium(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        """q and the judged voltages where the paper's law settles; s = inf is no control."""
        if math.isinf(s) or not self.rho_der.size:
            return np.zeros_like(self.rho_der), self.rho_rows
        pull = np.subtract(1, self.rho_der, order="F")
        q = linalg.lu_solve(self.network.factors(s), pull, overwrite_b=True, check_finite=False)
        v = self.network.x_rows @ q
        v += self.rho_rows
        return q, v


@dataclass(frozen=True)
class Problem:
    blocks: list[Block]
    v_min: float
    v_max: float
    epsilon: dict[str, float]
    joint: bool = False

    @property
    def networks(self) -> list[Network]:
        return list(dict.fromkeys(block.network for block in self.blocks))

    @property
    def norm(self) -> float:
        return max(max(network.norm for network in self.networks), 1e-9)

    def excess(self, family: str, value: np.ndarray, q_max: np.ndarray) -> np.ndarray:
        """The paper's h_1 to h_4: by how much each row of voltages or q is past its limit."""
        if family == "v_max":
            return value - self.v_max
        if family == "v_min":
            return self.v_min - value
        return (value if family == "q_max" else -value) - q_max[:, None]

    def excesses(self, block: Block, s: float) -> dict[str, np.ndarray]:
        q, v = block.equilibrium(s)
        q_max = block.network.q_max
        return {f: self.excess(f, v if f[0] == "v" else q, q_max) for f in FAMILIES}

    def constraints(self, excesses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The rows that epsilon bounds: as given, or with the voltage rows merged into one."""
        if not self.joint:
            return excesses
        kept = {family: h for family, h in excesses.items() if family[0] == "q"}
        voltages = [h for family, h in excesses.items() if family[0] == "v" and len(h)]
        return kept | ({"joint": np.vstack(voltages).max(0, keepdims=True)} if voltages else {})

    def worst_cvar(self, excesses: dict[str, np.ndarray]) -> float:
        """At most zero where the CVaR bound of every chance constraint holds."""
        rows = self.constraints(excesses)
        return max((worst_row(h, self.epsilon[f])[1] for f, h in rows.items()), default=-math.inf)

    def voltage_risk(self, v: np.ndarray) -> float:
        """The highest share of samples outside a limit: on one row and side, or on any."""
        over, under = v > self.v_max, v < self.v_min
        if self.joint:
            return float((over | under).any(0).mean())
        return float(max(over.mean(1).max(initial=0), under.mean(1).max(initial=0)))

    def cost(self, s: float) -> float:
        """Mean of |q|^2 over the samples."""
        return float(np.mean([(b.equilibrium(s)[0] ** 2).sum(0).mean() for b in self.blocks]))


def cvar(h: np.ndarray, epsilon: float) -> np.ndarray:
    """Mean of the worst epsilon share of each row, with the sample on the edge counted in part."""
    count = h.shape[1]
    tail = epsilon * count
    edge = count - 1 - min(int(tail), count - 1)
    ordered = np.partition(h, edge, axis=1)
    return (ordered[:, edge + 1 :].sum(1) + (tail - (count - 1 - edge)) * ordered[:, edge]) / tail


def worst_row(h: np.ndarray, epsilon: float) -> tuple[int, float]:
    """The row with the highest CVaR, and that CVaR."""
    if not len(h):
        return 0, -math.inf
    if len(h) == 1:
        return 0, float(cvar(h, epsilon)[0])
    peaks = h.max(1)
    # CVaR is at most a row's peak, so most rows need no sorting.
    floor = cvar(h[[peaks.argmax()]], epsilon)[0]
    rows = np.flatnonzero(peaks >= min(floor, peaks.max()))
    values = cvar(h[rows], epsilon)
    return int(rows[values.argmax()]), float(values.max())


def least_epsilon(h: np.ndarray) -> float:
    """The smallest epsilon, in whole samples, at which every row meets the CVaR bound."""
    h = h[h.max(1, initial=0) > 0]
    if not len(h):
        return 0.0
    tails = np.cumsum(-np.sort(-h, axis=1), axis=1)
    return min(1.0, (int((tails > 0).sum(1).max()) + 1) / h.shape[1])
