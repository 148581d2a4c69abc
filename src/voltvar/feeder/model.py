"""A feeder with its DERs: set the injections, solve, and read the network's voltages."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..errors import InputError, RunError
from ..notes import Notes, listed
from ..scenario import Scenario
from ..scenario.feeder import Switching
from .audit import Audit
from .ders.layout import DerLayout
from .ders.placement import find_ders
from .diagnosis import heaviest_shunt
from .elements.plants import take_over
from .injections import DER_SPAN_PU, Injections
from .loading import feeder_path, load_model
from .network import Network
from .nodes import LIVE_PU, Meter
from .solving import NoSolutionError, Solver

_SOUND_PU = 0.7  # a voltage below this with no PV is from a fault, and no collapse


class Topology(NamedTuple):
    """What is energised with the switches as they stand.

    Attributes
    ----------
    version
        Counts the switchings. Whatever was worked out for an earlier version is out of date.
    judged, judged_meter
        Which of the network's points are held to the limits, and what reads those in pu.
    der_live
        Which DER phases have a supply.
    der_sound
        Which of those are near their nominal voltage with no PV.
    """

    version: int
    judged: np.ndarray
    judged_meter: Meter
    der_live: np.ndarray
    der_sound: np.ndarray


class Feeder:
    """A scenario's model in an OpenDSS engine of its own, solved at nominal load with no PV."""

    def __init__(self, scenario: Scenario) -> None:
        self.notes = Notes()
        self.loaded = loaded = load_model(scenario, self.notes)
        self.engine, self.files = loaded.engine, loaded.script.files
        plants, adopted = take_over(
            self.engine, loaded.own_controls, loaded.held_generators, scenario.ders.adopt
        )
        self._solver = Solver(self.engine)
        with self._at_nominal_load():
            self.injections = Injections(self.engine, plants)
            self._solver.batches = self.injections.batches
            self.engine.rebuild()
            self.engine.start_afresh()
            self.solve()
        self.network = network = Network(scenario, loaded, self._solver, self.notes)
        sites = self._energised_buses(scenario)
        found = find_ders(
            scenario, adopted, network.buses, self.injections.loads, sites, self.notes
        )
        self.ders = DerLayout(*found, adopted, network.buses)
        self._attach_ders()
        self._audit, self.worst_mismatch_kva = self._make_audit(), 0.0
        self._audited_at = network.revision, network.controls.positions()
        with self._at_nominal_load():
            self.topology = self._find_energised(0)
        if unfed := [self.ders[i].name for i in self.ders.of_phase[~self.topology.der_live]]:
            text = f"DER {listed(unfed)}: its phases without voltage give nothing."
            self.notes.info("ders", text)

    @contextmanager
    def _at_nominal_load(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            raise InputError(f"{self.files[0]}: at nominal load with no PV, {error}") from None

    def _energised_buses(self, scenario: Scenario) -> list[str]:
        """The buses that could take a DER. Refuses a model whose voltages make no sense."""
        network, source_buses = self.network, {source.buses[0] for source in self.network.sources}
        excepted = source_buses | {name.lower() for name in scenario.limits.except_buses}
        self._counts = np.array([point.bus not in excepted for point in network.points])
        nominal_pu = network.meter(network.volts)
        live = nominal_pu[self._counts & (nominal_pu > LIVE_PU)]
        if not self._counts.any():
            text = "no bus is left to judge, as a source's own bus never is. Name fewer."
            raise InputError(scenario.problem("limits.except_buses", text))
        if not live.size and not nominal_pu[self._counts].max() > 1e-3:
            raise InputError(
                f"{feeder_path(scenario)}: nothing beyond the source is energised. Check that the "
                "circuit's bus1 is a bus of the network, its basekv, and for an open switch."
            )
        middle_pu = np.median(live) if live.size else nominal_pu[self._counts].max()
        if not 0.7 < middle_pu < 1.3:
            sunk = middle_pu < 0.7 * self.injections.source_pu
            cause = f"{heaviest_shunt(self.engine)} " if sunk else ""
            raise InputError(
                f"{feeder_path(scenario)}: its voltages solve to about {middle_pu:.2f} pu. {cause}"
                "Check the circuit's basekv and pu, the transformers' kV, and that loads are in kW."
            )
        dead = {p.bus for p, v in zip(network.points, nominal_pu, strict=True) if v < LIVE_PU}
        if dead:
            text = f"{len(dead)} bus(es), such as '{min(dead)}', are de-energised."
            self.notes.info("model", text)
        return [bus for bus in network.buses if bus not in dead and bus not in source_buses]

    def _attach_ders(self) -> None:
        before = list(self.engine.circuit.YNodeOrder)
        self.injections.attach(self.ders)
        self.engine.solve()
        if list(self.engine.circuit.YNodeOrder) != before:
            raise InputError(f"{self.files[0]}: OpenDSS cannot attach DERs. Check its bus names.")
        self.network.volts, self._solver.meter = self.engine.voltages(), self.network.meter

    def _make_audit(self) -> Audit:
        network, injections = self.network, self.injections
        names = [f"load.{load.name}" for load in injections.loads]
        names += [plant.name for plant in injections.plants]
        names += [f"DER {self.ders[der].name}" for der in self.ders.of_phase]
        base_v = np.zeros(len(network.volts))
        for bus, nodes in zip(network.buses.values(), network.node_groups, strict=True):
            base_v[nodes] = bus.base_v
        handles = [handle for batch in injections.batches for handle in batch.handles]
        return Audit(self.engine, injections.legs(self.ders), names, handles, base_v)

    def solve(self) -> None:
        """One power flow. Raises NoSolutionError if the network cannot carry the powers."""
        self._solver.solve()

    def audit(self) -> float:
        """Confirm the power flow just solved, and give its largest mismatch at a node, in kVA.

        Raises RunError, which names the element, if the voltages do not fit the powers set.
        """
        network, positions = self.network, self.network.controls.positions()
        if (now := (network.revision, positions)) != self._audited_at:
            self._audited_at = now
            self._audit.forget_network()
        # Whoever moved a tap may not have called `refresh`.
        tapped = {name: self.engine.element(name) for name in positions if name in network.branches}
        elements = [*(network.branches | tapped).values(), *network.sources]
        mismatch_kva = self._audit(network.volts, self.injections.drawn_kva(), elements)
        self._refuse_collapse()
        self.worst_mismatch_kva = max(self.worst_mismatch_kva, mismatch_kva)
        return mismatch_kva

    def _refuse_collapse(self) -> None:
        """Outside its span a DER is an impedance, so any power at all would have a solution."""
        v_pu = self.ders.meter(self.network.volts)
        lost = (np.clip(v_pu, *DER_SPAN_PU) != v_pu) & (self.injections.der_powers.kva != 0)
        if (
            lost.any()
            and self.injections.sources.now_pu > _SOUND_PU
            and (lost := lost & self.topology.der_sound).any()
        ):
            phase = int(lost.argmax())
            raise NoSolutionError(
                f"the voltage of DER {self.ders[self.ders.of_phase[phase]].name} has run away to "
                f"{v_pu[phase]:.2f} pu, where it cannot give its power. That is more than the "
                "network can carry: check the units of the profiles, and the DER sizes."
            )

    def switch(self, event: Switching) -> None:
        """Operate switches, and find the new topology. The DERs are left at zero output."""
        self._stop_ders()
        self.network.operate(event)
        self.topology = self._find_energised(self.topology.version + 1)

    def _stop_ders(self) -> None:
        self.injections.set_ders(*np.zeros((2, len(self.ders.points))))

    def _find_energised(self, version: int) -> Topology:
        self._stop_ders()
        self.engine.start_afresh()
        self.solve()
        self.audit()
        network, der_pu = self.network, self.ders.meter(self.network.volts)
        judged = self._counts & (network.meter(network.volts) > LIVE_PU)
        meter = Meter(list(itertools.compress(network.points, judged)))
        return Topology(version, judged, meter, der_pu > LIVE_PU, abs(der_pu - 1) < 1 - _SOUND_PU)
