"""Confirming a power flow from its voltages, without taking the solver's word.

The currents of the branches follow from their admittances, and those of loads and DERs from the
powers that we set. At every node they must add up to nothing.
"""

import numpy as np
from scipy import sparse

from ..errors import RunError
from .elements.load_models import voltage_factors
from .engine import Engine, assemble
from .injections import Injections
from .network import Network

# Of the power at a node: twenty times the loosest tolerance to which power flows are solved.
_SHARE = 2e-3
_LEAST_KVA = 1e-3
_ROUNDING = 1e-12  # of the largest terms in a node's sum
# Some load models jump at the ends of their range, so a leg this near one may be on either side.
_NEAR_PU = 3e-3
_OTHER_CLASSES = ("indmach012", "vccs", "upfc", "vsconverter", "gicline", "gicsource")


class Audit:
    """Checks the balance of currents at every node of a feeder that has its DERs attached."""

    def __init__(self, engine: Engine, network: Network, injections: Injections) -> None:
        self._engine, self._network, self._injections = engine, network, injections
        self._handles = [handle for batch in injections.batches for handle in batch.handles]
        self._kv = np.zeros(len(network.volts))
        for bus in network.buses.values():
            self._kv[list(bus.nodes.values())] = bus.base_v / 1000
        self._legs = legs = injections.legs
        count, nodes = len(legs), np.r_[legs["plus"], legs["minus"]].astype(np.intp)
        entries = np.repeat([1.0, -1.0], count), (nodes, np.tile(np.arange(count), 2))
        self._ends = sparse.csr_array(entries, shape=(len(self._kv), count))
        self._touches = abs(self._ends)
        self._others = [engine.handle() for _ in engine.each(*_OTHER_CLASSES)]
        self._largest_kva = np.zeros(count)
        self._assembled_for: tuple[int, dict[str, int]] | None = None

    def _follow_network(self) -> None:
        """Assemble the admittance matrix again if a switch or a tap has moved."""
        network, positions = self._network, self._network.controls.positions()
        if (now := (network.revision, positions)) != self._assembled_for:
            # Whoever moved a tap may not have called `refresh`.
            tapped = {n: self._engine.element(n) for n in positions if n in network.branches}
            elements = [*(network.branches | tapped).values(), *network.sources]
            self._y = assemble(elements, len(network.volts))
            self._y_size, self._assembled_for = abs(self._y), now

    def __call__(self) -> float:
        """The largest mismatch at a node, in kVA. Raises RunError if one is too large."""
        self._follow_network()
        volts, legs = self._network.volts, self._legs
        nominal_kva = self._injections.drawn_kva()[legs["owner"]] * legs["share"]
        across = volts[legs["plus"]] - volts[legs["minus"]]
        v_pu = np.abs(across) / legs["rating_v"]
        factors = voltage_factors(legs, v_pu)
        expected_kva = nominal_kva.real * factors[:, 0] + 1j * nominal_kva.imag * factors[:, 1]
        unknown = np.unique(legs["owner"][np.isnan(factors[:, 0])])
        known = (across != 0) & ~np.isin(legs["owner"], unknown)
        amps = np.divide(1000 * expected_kva, across, out=np.zeros_like(across), where=known).conj()

        excess = self._y @ volts + self._ends @ amps
        excess[1:] -= self._engine.source_currents()
        near_kva = np.zeros(len(volts))
        for handle in [*self._others, *(self._handles[owner] for owner in unknown)]:
            self._engine.activate(handle)
            nodes, currents = self._engine.currents()
            np.add.at(excess, nodes, currents)
            np.add.at(near_kva, nodes, np.abs(currents) * self._kv[nodes])
        mismatch_kva = np.abs(excess) * self._kv

        # The iteration's last change counts with the power that is in the system matrix.
        self._largest_kva = np.maximum(self._largest_kva, np.abs(nominal_kva))
        allowed_kva = _SHARE * (near_kva + self._touches @ self._largest_kva) + _LEAST_KVA
        allowed_kva += _ROUNDING * (self._y_size @ np.abs(volts)) * self._kv
        if not (mismatch_kva <= allowed_kva).all():
            jumps_kva = self._touches @ (np.abs(nominal_kva) * self._jumps(v_pu))
            mismatch_kva = np.maximum(mismatch_kva - jumps_kva, 0)
            if not (mismatch_kva <= allowed_kva).all():
                node = int(np.argmax(np.nan_to_num(mismatch_kva - allowed_kva, nan=np.inf)))
                raise RunError(self._failure(node, excess, amps, expected_kva))
        return float(mismatch_kva.max())

    def _jumps(self, v_pu: np.ndarray) -> np.ndarray:
        """How far each leg's share of its nominal power changes just around its voltage."""
        below, above = (
            voltage_factors(self._legs, np.maximum(v_pu + step, 0))
            for step in (-_NEAR_PU, _NEAR_PU)
        )
        # Where the model is known on one side only, its power may even change sign.
        one_sided = np.isnan(below[:, 0]) != np.isnan(above[:, 0])
        return np.where(one_sided, 2, np.nan_to_num(np.abs(above - below).sum(1)))

    def _failure(
        self, node: int, excess: np.ndarray, amps: np.ndarray, expected_kva: np.ndarray
    ) -> str:
        network, volts, legs = self._network, self._network.volts, self._legs
        elements = [*network.branches.values(), *network.sources]
        name = self._engine.circuit.YNodeOrder[node - 1].lower()
        text = (
            f"the power flow fails its audit: the currents at node {name} are "
            f"{abs(excess[node]) * self._kv[node]:,.3g} kVA out of balance"
        )
        here = np.flatnonzero((legs["plus"] == node) | (legs["minus"] == node))
        here = here[np.isfinite(expected_kva[here])]
        if here.size:
            leg = here[np.argmax(np.abs(amps[here]))]
            drawn = amps[leg] - excess[node] * (1 if legs["plus"][leg] == node else -1)
            seen_kva = (volts[legs["plus"][leg]] - volts[legs["minus"][leg]]) * drawn.conj() / 1000
            text += (
                f". There, {self._injections.names[legs['owner'][leg]]} should "
                f"{_power(expected_kva[leg])}, and by the voltages it would {_power(seen_kva)}"
            )
        elif joined := [element.name for element in elements if node in element.nodes]:
            text += f", at {joined[0]}"
        return (
            f"{text}. OpenDSS has not solved the model as it was set, so no result is given. Look "
            "for a section that has no path to ground, or an element of zero impedance."
        )


def _power(drawn_kva: complex) -> str:
    verb, kva = ("draw", drawn_kva) if drawn_kva.real >= 0 else ("give", -drawn_kva)
    return f"{verb} {kva.real:,.1f} kW and {round(kva.imag, 1) + 0:,.1f} kvar"
