"""The design problem for one gain period: chance constraints on samples of the linear model.

The equilibrium depends on the gains through s alone, so s is all that cost and risk see.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...closed_loop import Block, DerOutput, LinearNetwork, Setting, largest_norm

FAMILIES = ("v_max", "v_min", "q_max", "q_min")
Rows = slice | list[int] | np.ndarray


@dataclass(frozen=True)
class Problem:
    blocks: list[Block]
    v_min: float
    v_max: float
    epsilon: dict[str, float]
    joint: bool = False
    clearings: tuple[Block, ...] = ()  # one sample each, of a sky that clears against the forecast
    loops: tuple[LinearNetwork, ...] = ()  # what must be stable, if not the blocks' own networks

    @property
    def networks(self) -> list[LinearNetwork]:
        return list(dict.fromkeys(self.loops or (block.network for block in self.blocks)))

    @property
    def norm(self) -> float:
        return largest_norm(self.networks)

    @property
    def linear(self) -> bool:
        """Whether the paper's closed form gives the equilibrium."""
        return all(network.response.linear for network in self.networks)

    @property
    def voltage_epsilon(self) -> float:
        """The smallest risk that is promised for voltages."""
        return min(self.epsilon[f] for f in (("joint",) if self.joint else FAMILIES[:2]))

    def excess(
        self, family: str, value: np.ndarray, network: LinearNetwork, rows: Rows = slice(None)
    ) -> np.ndarray:
        """The paper's h_1 to h_4: by how much some `rows` of voltages or q are past their limit."""
        if family == "v_max":
            return value - self.v_max
        if family == "v_min":
            return self.v_min - value
        return (value if family == "q_max" else -value) - network.q_bounds[family][rows, None]

    def voltage_excesses(self, v: np.ndarray) -> dict[str, np.ndarray]:
        return {"v_min": self.v_min - v, "v_max": v - self.v_max}

    def excesses(self, block: Block, s: float) -> dict[str, np.ndarray]:
        q, v = block.equilibrium(s)
        return {f: self.excess(f, v if f[0] == "v" else q, block.network) for f in FAMILIES}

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


class Predicted(NamedTuple):
    """The DERs' output and the judged voltages that the linear model expects, by sample."""

    output: DerOutput
    v_rows: np.ndarray


def predict(
    block: Block, setting: Setting, known: DerOutput | None = None, start: DerOutput | None = None
) -> Predicted:
    """With saturation. `known` is the output if it has been found, and `start` one that is near."""
    network = block.network
    if known or not network.response.linear or setting.low < setting.high:
        output = known or block.settle(setting, start)
        return Predicted(output, block.voltages(output))
    q, v_rows = block.equilibrium(setting.s)
    output = block.answer(setting, block.rho_der if math.isinf(setting.s) else 1 - setting.s * q)
    past = (q > network.q_max[:, None]) | (q < network.q_min[:, None])
    if (saturated := np.flatnonzero(past.any(0))).size:
        few, v_rows = block.take(saturated), v_rows.copy()
        limited = few.settle(setting, output.take(saturated))
        v_rows[:, saturated], output.error_pu[saturated] = (few.voltages(limited), limited.error_pu)
    return Predicted(output, v_rows)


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
