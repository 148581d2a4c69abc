"""The linear model v = X q - R shed + rho, and where the DERs come to rest on it.

q is in per unit of the power base. With s = (1 - eta) alpha / eta, the paper's law settles at
q = (X + sI)^-1 (1 - rho) over the DER phases.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import svds

from .gauss_seidel import padded, relax
from .response import Response, Setting

_DENSE_NORM = 400  # phases, past which an iterative method finds the norm sooner
_NO_BOUND, _ROUNDING = 1e9, 1e-12  # of a power, in pu


@dataclass(frozen=True, eq=False)
class LinearNetwork:
    """One topology, in pu of voltage per pu of power.

    Rows are the judged points. Columns are the energised DER phases whose output depends on their
    voltage. `x_der` and `r_der` give the voltage that each of those acts on: for a balanced DER,
    the mean of its phases.
    """

    x_rows: np.ndarray
    x_der: np.ndarray
    response: Response
    r_rows: np.ndarray | None = None  # to active power, for curtailment
    r_der: np.ndarray | None = None

    @property
    def rating(self) -> np.ndarray:
        return self.response.rating

    @property
    def q_max(self) -> np.ndarray:
        return self.response.q_max

    @property
    def q_min(self) -> np.ndarray:
        return self.response.q_min

    @cached_property
    def q_bounds(self) -> dict[str, np.ndarray]:
        """How far q may go each way, by family, in the chance constraints.

        They leave out a DER that is not ours, and a side on which a DER has no vars at all: any
        gains would saturate that.
        """
        sides = {"q_max": self.q_max, "q_min": -self.q_min}
        ours = self.response.ours
        return {f: np.where(ours & (most > 0), most, _NO_BOUND) for f, most in sides.items()}

    @cached_property
    def x_ours(self) -> np.ndarray:
        """X among the phases that take our gains."""
        ours = self.response.ours
        return self.x_der if ours.all() else self.x_der[np.ix_(ours, ours)]

    @cached_property
    def norm(self) -> float:
        x = self.x_ours
        if not x.size:
            return 0.0
        if len(x) <= _DENSE_NORM:
            return math.sqrt(linalg.eigvalsh(x.T @ x, subset_by_index=[len(x) - 1] * 2)[0])
        return float(svds(x, 1, v0=np.linspace(1, 2, len(x)), return_singular_vectors=False)[0])

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """`x_der` and `r_der` transposed, as the search for an equilibrium wants them."""
        r_der = np.zeros_like(self.x_der) if self.r_der is None else self.r_der
        return padded(self.x_der.T), padded(r_der.T)

    @cached_property
    def x_scale(self) -> float:
        """The scale of the voltage that 1 pu of vars at every phase gives."""
        return self.norm or float(np.abs(self.x_der).sum(1).max())

    def within_scale(self, s: float) -> float:
        """The lesser of `s` and `x_scale`. One product with X mostly shows that it is `s`."""
        sums = self.x_ours.sum(1)
        return s if len(sums) * s**2 < sums @ sums else min(s, self.x_scale)

    def moves(self, q: np.ndarray, shed: np.ndarray) -> np.ndarray:
        """The change in the sensed voltages, in single precision. All have a row per sample."""
        x_columns, r_columns = self.columns
        return (q.astype("f4") @ x_columns - shed.astype("f4") @ r_columns)[:, : len(x_columns)]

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


def largest_norm(networks: Iterable[LinearNetwork]) -> float:
    """The largest ||X|| among some topologies, which is never quite zero."""
    return max([1e-9, *(network.norm for network in networks)])


@dataclass(frozen=True)
class DerOutput:
    """What the DER phases give, in pu, with a column per sample."""

    q: np.ndarray
    curtailed: np.ndarray
    error_pu: np.ndarray  # of each sample: 0 unless the search for its equilibrium gave up

    def take(self, samples: np.ndarray) -> "DerOutput":
        return DerOutput(self.q[:, samples], self.curtailed[:, samples], self.error_pu[samples])

    @property
    def acting(self) -> np.ndarray:
        """The samples in which some DER gives vars or sheds power."""
        return np.flatnonzero(self.q.any(0) | self.curtailed.any(0))


@dataclass(frozen=True, eq=False)
class Block:
    """Samples, as columns, for one forecast interval under one topology."""

    network: LinearNetwork
    rho_rows: np.ndarray
    rho_der: np.ndarray
    available: np.ndarray

    def take(self, samples: np.ndarray) -> "Block":
        parts = (part[:, samples] for part in (self.rho_rows, self.rho_der, self.available))
        return Block(self.network, *parts)

    def settle(
        self, setting: Setting, start: DerOutput | None = None, *, saturating: bool = True
    ) -> DerOutput:
        """Where the DERs settle, each by its own law, searching from `start` or from rest.

        Unless `saturating`, our DERs have no limit on their vars and give up no power for them.
        """
        network, response = self.network, self.network.response
        offset = self.rho_der.T - 1
        q, shed = np.zeros(offset.shape), np.zeros(offset.shape)
        if not q.size:
            return DerOutput(q.T, shed.T, np.zeros(len(q)))
        if start is not None:
            q[:], shed[:] = start.q.T, start.curtailed.T
            offset += network.moves(q, shed)
        error_pu = relax(
            response.records(setting, saturating),
            x_columns=network.columns[0],
            r_columns=network.columns[1],
            base_kva=response.base_kva,
            weight=network.within_scale(setting.s),
            resting=self._resting(setting),
            available=np.ascontiguousarray(self.available.T),
            offset=offset,
            q=q,
            shed=shed,
        )
        return DerOutput(q.T, shed.T, error_pu)

    def _resting(self, setting: Setting) -> np.ndarray:
        """The band less 1 pu, for each of our phases that has no other cause to shed power."""
        response = self.network.response
        most = np.minimum(response.p_max, response.rating) + _ROUNDING
        rests = response.ours & (self.available.max(1) <= most) & (not response.has_volt_watt)
        edges = (0.0, 2.0) if math.isinf(setting.s) else (setting.low, setting.high)
        return np.outer(rests, np.subtract(edges, 1.0))

    def answer(self, setting: Setting, v_der: np.ndarray) -> DerOutput:
        """What the DERs would come to give, if the voltages that they sense stayed at `v_der`."""
        response, error_pu = self.network.response, np.zeros(v_der.shape[1])
        if not v_der.size:
            return DerOutput(v_der, v_der, error_pu)
        response.records(setting)
        available_kw = self.available * response.base_kva
        p_kw, q_kvar = response.fleet.settled(v_der, response.totals(available_kw))
        shed = (available_kw - p_kw) / response.base_kva
        return DerOutput(q_kvar / response.base_kva, np.where(shed > _ROUNDING, shed, 0), error_pu)

    def voltages(self, output: DerOutput) -> np.ndarray:
        """The judged voltages that go with an output."""
        network, v = self.network, self.rho_rows
        for matrix, power in ((network.x_rows, output.q), (network.r_rows, -output.curtailed)):
            used = np.flatnonzero(power.any(1))
            if matrix is not None and used.size:
                # Picking out columns costs more than it saves, unless they are few.
                v = v + (
                    matrix[:, used] @ power[used] if 4 * used.size < len(power) else matrix @ power
                )
        return v

    def equilibrium(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        """q and the judged voltages in the paper's problem, which has no saturation.

        s = inf is no control by our DERs. The last answer is kept, so do not change it.
        """
        if s not in self._last:
            self._last.clear()
            self._last[s] = self._equilibrium(s)
        return self._last[s]

    @cached_property
    def _last(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _equilibrium(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        if not self.network.response.linear:
            output = self.settle(Setting(s), saturating=False)
            return output.q, self.voltages(output)
        if math.isinf(s) or not self.rho_der.size:
            return np.zeros_like(self.rho_der), self.rho_rows
        error = np.subtract(1, self.rho_der, order="F")
        q = linalg.lu_solve(self.network.factors(s), error, overwrite_b=True, check_finite=False)
        v = self.network.x_rows @ q
        v += self.rho_rows
        return q, v
