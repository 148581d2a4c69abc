"""The feeder's buses and branches, and their voltages in the last power flow."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import RunError, suggest
from ..notes import Notes, listed
from ..scenario import Scenario, Switching
from .engine import assemble
from .loading import LoadedModel
from .nodes import Meter, find_buses, with_code_voltage, with_nominal_voltages
from .slow_controls import SlowControls
from .solving import Solver


class Network:
    """A solved model's network.

    Attributes
    ----------
    volts
        The complex voltage of each node. It is a view of OpenDSS's own array.
    points, meter
        The voltages that count at each bus, and what reads them in pu.
    sources
        The voltage sources, as elements with an admittance.
    controls
        The regulators and switched capacitors.
    revision
        Counts the changes of admittance, by switching or by a tap.
    """

    def __init__(
        self, scenario: Scenario, loaded: LoadedModel, solver: Solver, notes: Notes
    ) -> None:
        self._engine = engine = loaded.engine
        self._islands, self.revision = loaded.islands, 0
        self.volts = engine.voltages()
        self.branches = engine.delivery_elements()
        self.sources = [engine.element(name) for name in engine.enabled("vsource")]
        self.source_kv = float(engine.get(self.sources[0].name, "basekv"))
        self._source_phases = engine.reported_phases
        self.controls = SlowControls(engine, solver)
        elements = [*self.branches.values(), *self.sources]
        buses = find_buses(engine, elements, loaded.script.based, notes)
        try:
            buses = with_nominal_voltages(buses, scenario.feeder.nominal_v)
        except ValueError as error:
            raise scenario.refusal("feeder.nominal_v", str(error)) from None
        self.buses = with_code_voltage(buses, scenario, notes)
        self.points = [point for bus in self.buses.values() for point in bus.points()]
        self.meter = Meter(self.points)

    def source_power_kva(self) -> complex:
        """Power drawn from the sources: positive into the feeder."""
        p_kw, q_kvar = self._engine.circuit.TotalPower
        return -complex(p_kw, q_kvar) / self._source_phases

    def switch_name(self, name: str) -> str:
        """The full name of a line or other branch. Raises KeyError with a message if unknown."""
        for candidate in (name.lower(), f"line.{name.lower()}"):
            if candidate in self.branches:
                return candidate
            if self._engine.circuit.SetActiveElement(candidate) >= 0 and "." in candidate:
                raise KeyError(f"'{name}' is disabled or no branch. Use `Open`, not `enabled=no`.")
        hint = suggest(name if "." in name else f"line.{name}", self.branches)
        raise KeyError(f"the feeder has no branch '{name}'.{hint}")

    def operate(self, event: Switching) -> None:
        """Open and close switches. `Feeder.switch` also finds what is then energised."""
        closed = {self.switch_name(name): False for name in event.open}
        closed |= {self.switch_name(name): True for name in event.close}
        for name, close in closed.items():
            element = self._engine.select(name)
            for terminal in range(1, element.NumTerminals + 1):
                (element.Close if close else element.Open)(terminal, 0)
        self.refresh(list(closed))
        stranded = self._islands.stranded_current_sources(self.branches)
        if live := [name for name in stranded if float(self._engine.get(name, "amps"))]:
            raise RunError(
                f"switching cuts {listed(live)} off from every voltage source, so its current has "
                "nowhere to go. Model it as a Generator."
            )
        self._islands.anchor(self.branches)
        self.refresh([])

    def refresh(self, changed: list[str]) -> None:
        """Take up new admittances after the named branches were switched or tapped."""
        self._engine.rebuild()
        self.volts = self._engine.voltages()
        self.branches.update({name: self._engine.element(name) for name in changed})
        self.__dict__.pop("conductance", None)
        self.revision += 1

    @cached_property
    def conductance(self) -> sparse.csr_array:
        """G, the real part of the branches' admittance matrix, in siemens."""
        return assemble(list(self.branches.values()), len(self.volts)).real

    def losses_kw(self, volts: np.ndarray) -> np.ndarray:
        """Network losses for each row of node voltages, V^H G V, as Y is symmetric."""
        parts = np.ascontiguousarray(volts.T).view(float)
        return np.einsum("ij,ij->j", parts, self.conductance @ parts).reshape(-1, 2).sum(1) / 1000
