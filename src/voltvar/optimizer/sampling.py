"""AC power flows over forecast members, on the optimizer's own copy of the feeder."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import RunError
from ..feeder.model import Feeder
from ..feeder.sensitivity import ac_sensitivity, branch_flow_sensitivity
from .equilibrium import Setting, Settled, settle
from .problem import Block, Network

_SETTLED_PU, _FAR_PU = 3e-5, 1e-3


@dataclass(frozen=True)
class Samples:
    """States of the feeder, one per row, with the regulator and capacitor positions of each."""

    load: np.ndarray
    available_kw: np.ndarray
    source_pu: np.ndarray | None = None
    positions: list[dict[str, int]] | None = None

    def mean(self) -> "Samples":
        return Samples(self.load.mean(0, keepdims=True), self.available_kw.mean(0, keepdims=True))


class Sampler:
    def __init__(self, feeder: Feeder, base_kva: float, q_limit: float) -> None:
        self.feeder, self._base_kva, self._q_limit = feeder, base_kva, q_limit

    def samples(self, load: np.ndarray, pv: np.ndarray) -> Samples:
        """From ensemble members: load multipliers, and PV as a share of the rating."""
        feeder = self.feeder
        available_kw = feeder.per_phase(np.clip(pv, 0, 1) * feeder.der_kva) * feeder.der_live
        return Samples(np.broadcast_to(load, (len(load), len(feeder.loads))), available_kw)

    def with_controls(self, samples: Samples, at_start: dict[str, int]) -> Samples:
        """Add where regulators and capacitors stand, given that they act only after a delay.

        In half of the samples they have caught up with the sample. In the other half they stand
        where another sample left them, as just after a cloud or a load step.
        """
        feeder, settled = self.feeder, []
        feeder.controls.restore(at_start)
        for load, available_kw in zip(samples.load, samples.available_kw, strict=True):
            feeder.set_loads(load)
            feeder.set_ders(available_kw, np.zeros_like(available_kw))
            feeder.controls.settle()
            settled.append(feeder.controls.positions())
        return replace(samples, positions=[settled[i - i % 2] for i in range(len(settled))])

    def network(self, samples: Samples, method: str, with_p: bool) -> Network:
        """The sensitivities at the samples' mean."""
        feeder = self.feeder
        self.flows(samples.mean())
        found = (ac_sensitivity if method == "ac" else branch_flow_sensitivity)(feeder, with_p)
        live = np.flatnonzero(feeder.der_live)
        rows, ders = np.flatnonzero(feeder.judged), len(feeder.points) + live

        def part(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
            return matrix[np.ix_(points, live)] * self._base_kva

        rating = feeder.phase_kva[live] / self._base_kva
        to_p = () if found.to_p is None else (part(found.to_p, rows), part(found.to_p, ders))
        x_rows, x_der = part(found.to_q, rows), part(found.to_q, ders)
        return Network(x_rows, x_der, rating, rating * self._q_limit, *to_p)

    def flows(
        self, samples: Samples, settled: Settled | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Judged voltages and DER voltages, a column per sample: at q = 0, or as `settled`."""
        feeder = self.feeder
        p_kw, q_kvar = samples.available_kw, np.zeros_like(samples.available_kw)
        if settled is not None:
            p_kw = p_kw.copy()
            p_kw[:, feeder.der_live] -= settled.curtailed.T * self._base_kva
            q_kvar[:, feeder.der_live] = settled.q.T * self._base_kva
        volts = np.empty((len(p_kw), len(feeder.volts)), dtype=complex)
        # Neighbours in net power start each other's iterations well.
        for i in np.argsort(p_kw.sum(1) - samples.load @ feeder.load_kw, kind="stable"):
            if samples.positions is not None:
                feeder.controls.restore(samples.positions[i])
            if samples.source_pu is not None:
                feeder.set_source(samples.source_pu[i])
            feeder.set_loads(samples.load[i])
            feeder.set_ders(p_kw[i], q_kvar[i])
            try:
                feeder.solve()
            except RunError as error:
                raise RunError(f"on a forecast sample, {error}") from None
            volts[i] = feeder.volts
        rows = np.ascontiguousarray(feeder.judged_meter(volts).T)
        return rows, feeder.der_meter(volts).T[feeder.der_live]

    def block(self, network: Network, samples: Samples) -> Block:
        available = samples.available_kw.T[self.feeder.der_live] / self._base_kva
        return Block(network, *self.flows(samples), available)

    def closed_loop(
        self, block: Block, samples: Samples, setting: Setting, eta: float
    ) -> np.ndarray:
        """The judged voltages at the law's true equilibrium on the AC model.

        The linear model proposes an equilibrium, a power flow gives the voltages there, and the
        difference corrects the model's offsets, until the two agree. A sample on which they
        never do is moved away from 1 pu by what is left, so that the doubt counts against it.
        """
        network, settled = block.network, settle(block, setting, eta)
        if not settled.q.any():
            return block.rho_rows
        share, before = np.ones(len(samples.load)), np.inf
        for _ in range(12):
            v_rows, v_der = self.flows(samples, settled)
            rho_der = v_der - network.x_der @ settled.q
            if network.r_der is not None:
                rho_der += network.r_der @ settled.curtailed
            change = rho_der - block.rho_der
            left = np.abs(change).max(0)
            if left.max() < _SETTLED_PU:
                return v_rows
            # Far from the linear range, a whole correction overshoots by more each round.
            share[(left > 0.7 * before) & (left > _FAR_PU)] /= 2
            block, before = replace(block, rho_der=block.rho_der + share * change), left
            settled = settle(block, setting, eta, settled.q)
        return v_rows + np.sign(v_rows - 1) * left
