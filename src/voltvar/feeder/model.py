"""A feeder with its DERs: set the injections, solve, and read the network's voltages."""

import itertools
from typing import NamedTuple

import numpy as np

from ..errors import InputError, RunError
from ..notes import Notes, listed
from ..scenario import Scenario, Switching
from .alterations import Alterations
from .audit import Audit
from .ders.placement import find_ders
from .diagnosis import heaviest_shunt
from .injections import DER_SPAN_PU, Injections
from .loading import feeder_path, load_model
from .network import Network
from .nodes import LIVE_PU, Meter
from .solving import NoSolutionError, Solver

_FAULT_PU = 0.7  # a voltage below this with no PV is from a fault, and not from too much power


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
    der_unfaulted
        Which of those are near their nominal voltage with no PV.
    """

    version: int
    judged: np.ndarray
    judged_meter: Meter
    der_live: np.ndarray
    der_unfaulted: np.ndarray


class Feeder:
    """A scenario's model in an OpenDSS engine of its own, solved at nominal load with no PV.

    It is the designer's model, so that nothing designs on the real feeder by mistake. That one
    comes from a `Study`, with the `alterations` of its world.

    Attributes
    ----------
    network
        The buses, the branches and their voltages.
    injections
        The powers of the loads, plants and DERs, and the sources' voltages.
    ders
        The DERs, with their ratings and terminals.
    topology
        What is energised. It is replaced at each switching.
    loaded, engine, files
        What loading the model found, the engine that holds it, and the files that were read.
    notes
        What the user should know about how the model was read.
    worst_mismatch_kva
        The largest imbalance at a node in any audit so far.
    """

    def __init__(self, scenario: Scenario, alterations: Alterations | None = None) -> None:
        self._scenario = scenario = scenario.for_designer()
        self._alterations, self.notes = alterations, Notes()
        self.loaded = load_model(scenario, self.notes)
        self.engine, self.files = self.loaded.engine, self.loaded.script.files
        try:
            self._build(scenario)
        except RunError as error:
            raise InputError(f"{self.files[0]}: at nominal load with no PV, {error}") from None

    def reloaded(self) -> "Feeder":
        """The same feeder in a new engine, as it was before anything was set or switched."""
        return Feeder(self._scenario, self._alterations)

    def _build(self, scenario: Scenario) -> None:
        """Take over the model's powers, attach the DERs, and solve."""
        if self._alterations:
            self._alterations.apply(self.engine)
        self._solver = Solver(self.engine)
        self.injections = Injections(self.engine, self.loaded.plants)
        self._solver.batches = self.injections.batches
        self.engine.rebuild()
        self.engine.start_afresh()
        self.solve()
        self.network = network = Network(scenario, self.loaded, self._solver, self.notes)
        source_buses = {source.buses[0] for source in network.sources}
        excepted = source_buses | {name.lower() for name in scenario.limits.except_buses}
        self._has_limits = np.array([point.bus not in excepted for point in network.points])
        unusable = source_buses | self._dead_buses(scenario)
        if self._alterations:
            self.ders = self._alterations.der_layout(network.buses)
        else:
            self.ders = find_ders(
                scenario,
                self.loaded.adopted,
                network.buses,
                loads=self.injections.loads,
                sites=[bus for bus in network.buses if bus not in unusable],
                notes=self.notes,
            )
        self._attach_ders()
        self._audit, self.worst_mismatch_kva = Audit(self.engine, network, self.injections), 0.0
        self.topology = self._find_energised(0)
        if unfed := [self.ders[i].name for i in self.ders.of_phase[~self.topology.der_live]]:
            self.notes.info(
                "ders", f"DER {listed(unfed)}: its phases without voltage give nothing."
            )

    def _dead_buses(self, scenario: Scenario) -> set[str]:
        """The buses with a phase that has no voltage. Refuses voltages that make no sense."""
        network = self.network
        nominal_pu = network.meter(network.volts)
        live = nominal_pu[self._has_limits & (nominal_pu > LIVE_PU)]
        if not self._has_limits.any():
            raise scenario.refusal(
                "limits.except_buses",
                "no bus is left to judge, as a source's own bus never is. Name fewer.",
            )
        if not live.size and not nominal_pu[self._has_limits].max() > 1e-3:
            raise InputError(
                f"{feeder_path(scenario)}: nothing beyond the source is energised. Check that the "
                "circuit's bus1 is a bus of the network, its basekv, and for an open switch."
            )
        median_pu = np.median(live) if live.size else nominal_pu[self._has_limits].max()
        if not 0.7 < median_pu < 1.3:
            overloaded = median_pu < 0.7 * self.injections.source_pu
            cause = f"{heaviest_shunt(self.engine)} " if overloaded else ""
            raise InputError(
                f"{feeder_path(scenario)}: its voltages solve to about {median_pu:.2f} pu. {cause}"
                "Check the circuit's basekv and pu, the transformers' kV, and that loads are in kW."
            )
        dead = {p.bus for p, v in zip(network.points, nominal_pu, strict=True) if v < LIVE_PU}
        if dead:
            self.notes.info(
                "model", f"{len(dead)} bus(es), such as '{min(dead)}', are de-energised."
            )
        return dead

    def _attach_ders(self) -> None:
        before = list(self.engine.circuit.YNodeOrder)
        self.injections.attach(self.ders)
        self.engine.solve()
        if list(self.engine.circuit.YNodeOrder) != before:
            raise InputError(f"{self.files[0]}: OpenDSS cannot attach DERs. Check its bus names.")
        self.network.volts, self._solver.meter = self.engine.voltages(), self.network.meter

    def solve(self) -> None:
        """One power flow. Raises NoSolutionError if the network cannot carry the powers."""
        self._solver.solve()

    def audit(self) -> float:
        """Confirm the power flow just solved, and give its largest mismatch at a node, in kVA.

        Raises RunError, which names the element, if the voltages do not fit the powers set.
        """
        mismatch_kva = self._audit()
        self._refuse_collapse()
        self.worst_mismatch_kva = max(self.worst_mismatch_kva, mismatch_kva)
        return mismatch_kva

    def _refuse_collapse(self) -> None:
        """Outside its span a DER is an impedance, so any power at all would have a solution."""
        v_pu = self.ders.meter(self.network.volts)
        lost = (np.clip(v_pu, *DER_SPAN_PU) != v_pu) & (self.injections.der_powers.kva != 0)
        if (
            lost.any()
            and self.injections.sources.now_pu > _FAULT_PU
            and (lost := lost & self.topology.der_unfaulted).any()
        ):
            phase = int(lost.argmax())
            raise NoSolutionError(
                f"the voltage of DER {self.ders[self.ders.of_phase[phase]].name} has run away to "
                f"{v_pu[phase]:.2f} pu, where it cannot give its power. That is more than the "
                "network can carry: check the units of the profiles, and the DER sizes."
            )

    def switch(self, event: Switching) -> None:
        """Operate switches, and find the new topology. The DERs are left at zero output."""
        self.injections.set_ders(*np.zeros((2, len(self.ders.points))))
        self.network.operate(event)
        self.topology = self._find_energised(self.topology.version + 1)

    def _find_energised(self, version: int) -> Topology:
        """Solve with the DERs at zero output, and see what has a voltage."""
        self.engine.start_afresh()
        self.solve()
        self.audit()
        network, der_pu = self.network, self.ders.meter(self.network.volts)
        judged = self._has_limits & (network.meter(network.volts) > LIVE_PU)
        meter = Meter(list(itertools.compress(network.points, judged)))
        return Topology(version, judged, meter, der_pu > LIVE_PU, abs(der_pu - 1) < 1 - _FAULT_PU)
