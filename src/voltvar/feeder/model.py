"""A feeder with its DERs: set powers, solve, read voltages.

Generation and injected vars are positive. Arrays "per phase" have one entry for each phase of
each DER, in the order of `ders`.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import InputError, RunError, suggest
from ..notes import Notes, listed
from ..scenario import Scenario
from ..scenario.feeder import Switching
from .audit import Audit
from .ders.placement import find_ders
from .diagnosis import heaviest_shunt
from .elements.load_models import der_legs, read_legs
from .elements.loads import read_loads
from .elements.plants import take_over
from .elements.sources import Sources
from .engine import PowerBatch, assemble
from .loading import feeder_path, load_model
from .nodes import LIVE_PU, Meter, find_buses, with_nominal_voltages
from .schedule import ScheduleColumns
from .slow_controls import SlowControls
from .solving import NoSolutionError, Solver

__all__ = ["DER_SPAN_PU", "Feeder", "Meter"]

DER_SPAN_PU = (0.5, 2.0)  # where a DER is of constant power; beyond it, an impedance
_SOUND_PU = 0.7  # a voltage below this with no PV is from a fault, and no collapse


class Feeder:
    def __init__(self, scenario: Scenario) -> None:
        self.notes = Notes()
        loaded = load_model(scenario, self.notes)
        self.engine = engine = loaded.engine
        self.files, self.shape_mode = loaded.script.files, loaded.script.mode
        self.controls_off, self._islands = loaded.controls_off, loaded.islands
        self.plants, adopted = take_over(
            engine, loaded.own_controls, loaded.held_generators, scenario.ders.adopt
        )
        self._solver = Solver(engine)
        with self._at_nominal_load():
            self._take_powers()
        self.branches = engine.delivery_elements()
        self.source_levels = Sources(engine)
        self.scaled_sources = self.source_levels.names
        self.sources = [engine.element(name) for name in self.source_levels.voltage_names]
        self.source_pu = float(self.source_levels.levels[0])
        self.source_kv = float(engine.get(self.sources[0].name, "basekv"))
        self._source_phases = engine.reported_phases
        self.schedule_columns = ScheduleColumns(
            len(self.loads), self.plants, len(self.scaled_sources)
        )
        self.controls = SlowControls(engine, self._solver)

        elements = [*self.branches.values(), *self.sources]
        buses = find_buses(engine, elements, loaded.script.based, self.notes)
        try:
            self.buses = with_nominal_voltages(buses, scenario.feeder.nominal_v)
        except ValueError as error:
            raise InputError(scenario.problem("feeder.nominal_v", str(error))) from None
        self.node_groups = [list(bus.nodes.values()) for bus in self.buses.values()]
        self.points = [point for bus in self.buses.values() for point in bus.points()]
        self.meter = Meter(self.points)
        source_buses = {source.buses[0] for source in self.sources}
        excepted = source_buses | {name.lower() for name in scenario.limits.except_buses}
        self._counts = np.array([point.bus not in excepted for point in self.points])
        nominal_pu = self.meter(self.volts)
        self._refuse_nonsense(scenario, nominal_pu)
        dead = {p.bus for p, v in zip(self.points, nominal_pu, strict=True) if v < LIVE_PU}
        if dead:
            self.notes.info(
                "model", f"{len(dead)} bus(es), such as '{min(dead)}', are de-energised."
            )
        sites = [bus for bus in self.buses if bus not in dead and bus not in source_buses]
        self.adopted = adopted
        self.ders, self.der_columns = find_ders(
            scenario, adopted, self.buses, self.loads, sites, self.notes
        )
        self._attach_ders()
        self._prepare_audit()
        with self._at_nominal_load():
            self._find_energised()
        if unfed := [self.ders[i].name for i in self.der_of_phase[~self.der_live]]:
            self.notes.info(
                "ders", f"DER {listed(unfed)}: its phases without voltage give nothing."
            )

    @contextmanager
    def _at_nominal_load(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            raise InputError(f"{self.files[0]}: at nominal load with no PV, {error}") from None

    def _take_powers(self) -> None:
        """From here on we set every load's and plant's power. Solves with the adopted PV off."""
        engine = self.engine
        engine.rebuild(nodes=True)
        self.loads = read_loads(engine)
        self.load_kw = np.array([load.kw for load in self.loads])
        self.load_kvar = np.array([load.kvar for load in self.loads])
        self._load_batch = PowerBatch(engine, [engine.handle() for _ in engine.each("load")])
        self._plant_batch = PowerBatch(engine, [plant.handle for plant in self.plants])
        self._plant_batch.kw[:] = [plant.kw for plant in self.plants]
        self._plant_batch.kvar[:] = [plant.kvar for plant in self.plants]
        self._plant_batch.send()
        self._scheduled = False
        self.set_loads(np.ones(len(self.loads)))
        engine.rebuild()
        engine.start_afresh()
        self._solver.batches = [self._load_batch, self._plant_batch]
        self._solver.solve()
        self.volts = engine.voltages()

    def _refuse_nonsense(self, scenario: Scenario, nominal_pu: np.ndarray) -> None:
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
            cause = f"{heaviest_shunt(self.engine)} " if middle_pu < 0.7 * self.source_pu else ""
            raise InputError(
                f"{feeder_path(scenario)}: its voltages solve to about {middle_pu:.2f} pu. {cause}"
                "Check the circuit's basekv and pu, the transformers' kV, and that loads are in kW."
            )

    def _attach_ders(self) -> None:
        """One single-phase generator per DER phase."""
        engine, handles = self.engine, []
        before = list(engine.circuit.YNodeOrder)
        pairs = [(der.bus, pair) for der in self.ders for pair in der.pairs]
        self.der_points = [self.buses[bus].point(*pair) for bus, pair in pairs]
        for index, ((bus, pair), point) in enumerate(zip(pairs, self.der_points, strict=True)):
            engine.command(
                f"New generator.voltvar_der_{index} phases=1 kv={point.base_v / 1000!r} kw=0 "
                f"kvar=0 model=1 vminpu={DER_SPAN_PU[0]} vmaxpu={DER_SPAN_PU[1]} status=fixed"
            )
            engine.write("bus1", f"{bus}.{pair[0]}.{pair[1]}")
            handles.append(engine.handle())
        engine.solve()
        if list(engine.circuit.YNodeOrder) != before:
            raise InputError(f"{self.files[0]}: OpenDSS cannot attach DERs. Check its bus names.")
        self.volts = engine.voltages()
        self.der_meter = Meter(self.der_points)
        self._der_batch = PowerBatch(engine, handles)
        self._solver.batches.append(self._der_batch)
        self._solver.meter = self.meter
        self._last_p = b""
        counts = [len(der.pairs) for der in self.ders]
        self.first_phase = np.array([0, *itertools.accumulate(counts)])
        self.der_of_phase = np.repeat(np.arange(len(counts)), counts)
        self.phase_share = 1 / np.repeat(counts, counts)
        ratings = np.array(
            [(der.kva, der.p_max_kw, der.q_inject_kvar, der.q_absorb_kvar) for der in self.ders]
        ).T.copy()
        self.der_kva, self.der_p_max_kw, self.der_q_inject_kvar, self.der_q_absorb_kvar = ratings
        self.phase_kva, self.phase_p_max_kw, self.phase_q_inject_kvar, self.phase_q_absorb_kvar = (
            self.per_phase(ratings)
        )

    def per_phase(self, per_der: np.ndarray) -> np.ndarray:
        """Split each DER's total, along the last axis, equally over its phases."""
        return per_der.take(self.der_of_phase, axis=-1) * self.phase_share

    def available_kw(self, pv: np.ndarray) -> np.ndarray:
        """What each DER could give within its limit, from PV as shares of its kVA."""
        return np.clip(pv * self.der_kva, 0, self.der_p_max_kw)

    def set_loads(self, multipliers: np.ndarray, scheduled: np.ndarray | None = None) -> None:
        """Scale the loads, and take up a row of the schedule. Without one, all else is nominal."""
        batch = self._load_batch
        np.multiply(self.load_kw, multipliers, out=batch.kw)
        np.multiply(self.load_kvar, multipliers, out=batch.kvar)
        if scheduled is not None or self._scheduled:
            columns, self._scheduled = self.schedule_columns, scheduled is not None
            row = columns.nominal if scheduled is None else scheduled
            batch.kvar += row[columns.extra_kvar]
            self._plant_batch.kw[:] = row[columns.plant_kw]
            self._plant_batch.kvar[:] = row[columns.plant_kvar]
            self._plant_batch.send()
            self.source_levels.scale(row[columns.source_scale])
        batch.send()

    def set_ders(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> None:
        batch, p_bytes = self._der_batch, p_kw.tobytes()
        batch.kvar[:] = q_kvar
        changed = p_bytes != self._last_p
        if changed:
            batch.kw[:], self._last_p = p_kw, p_bytes
        batch.send(kw=changed)

    def set_source(self, v_pu: float, angle_deg: float | None = None) -> None:
        """Set the first source's voltage. Any others keep their ratio and their angle to it."""
        self.source_levels.set_voltage(v_pu, angle_deg)
        self.source_pu = v_pu

    def solve(self) -> None:
        """One power flow. Raises NoSolutionError if the network cannot carry the powers."""
        self._solver.solve()

    def _prepare_audit(self) -> None:
        loads, plants, ders = self._load_batch, self._plant_batch, self._der_batch
        meter, first = self.der_meter, len(self.loads) + len(self.plants)
        legs = [
            read_legs(self.engine, loads.handles, False, 0),
            read_legs(self.engine, plants.handles, True, len(self.loads)),
            der_legs(meter.plus, meter.minus, 1 / meter.per_volt, DER_SPAN_PU, first),
        ]
        names = [f"load.{load.name}" for load in self.loads] + [p.name for p in self.plants]
        names += [f"DER {self.ders[der].name}" for der in self.der_of_phase]
        base_v = np.zeros(len(self.volts))
        for bus, nodes in zip(self.buses.values(), self.node_groups, strict=True):
            base_v[nodes] = bus.base_v
        handles = [*loads.handles, *plants.handles, *ders.handles]
        self._audit = Audit(self.engine, np.concatenate(legs), names, handles, base_v)
        self.worst_mismatch_kva, self._audited_positions = 0.0, self.controls.positions()

    def audit(self) -> float:
        """Confirm the power flow just solved, and give its largest mismatch at a node, in kVA.

        Raises RunError, which names the element, if the voltages do not fit the powers set.
        """
        drawn_kva = np.concatenate(
            [self._load_batch.kva, -self._plant_batch.kva, -self._der_batch.kva]
        )
        if (positions := self.controls.positions()) != self._audited_positions:
            self._audited_positions = positions
            self._audit.forget_network()
        # Whoever moved a tap may not have called `refresh`.
        tapped = {name: self.engine.element(name) for name in positions if name in self.branches}
        elements = [*(self.branches | tapped).values(), *self.sources]
        mismatch_kva = self._audit(self.volts, drawn_kva, elements)
        self._refuse_collapse()
        self.worst_mismatch_kva = max(self.worst_mismatch_kva, mismatch_kva)
        return mismatch_kva

    def _refuse_collapse(self) -> None:
        """Outside its span a DER is an impedance, so any power at all would have a solution."""
        v_pu = self.der_meter(self.volts)
        lost = (np.clip(v_pu, *DER_SPAN_PU) != v_pu) & (self._der_batch.kva != 0)
        if (
            lost.any()
            and self.source_levels.now_pu > _SOUND_PU
            and (lost := lost & self._der_sound).any()
        ):
            phase = int(lost.argmax())
            raise NoSolutionError(
                f"the voltage of DER {self.ders[self.der_of_phase[phase]].name} has run away to "
                f"{v_pu[phase]:.2f} pu, where it cannot give its power. That is more than the "
                "network can carry: check the units of the profiles, and the DER sizes."
            )

    def source_power_kva(self) -> complex:
        """Power drawn from the sources: positive into the feeder."""
        p_kw, q_kvar = self.engine.circuit.TotalPower
        return -complex(p_kw, q_kvar) / self._source_phases

    def switch_name(self, name: str) -> str:
        """The full name of a line or other branch. Raises KeyError with a message if unknown."""
        for candidate in (name.lower(), f"line.{name.lower()}"):
            if candidate in self.branches:
                return candidate
            if self.engine.circuit.SetActiveElement(candidate) >= 0 and "." in candidate:
                raise KeyError(f"'{name}' is disabled or no branch. Use `Open`, not `enabled=no`.")
        hint = suggest(name if "." in name else f"line.{name}", self.branches)
        raise KeyError(f"the feeder has no branch '{name}'.{hint}")

    def switch(self, event: Switching) -> None:
        """Operate switches. The DERs are left at zero output."""
        changed = []
        self._stop_ders()
        for names, close in ((event.open, False), (event.close, True)):
            for name in map(self.switch_name, names):
                self.engine.circuit.SetActiveElement(name)
                element = self.engine.circuit.ActiveCktElement
                for terminal in range(1, element.NumTerminals + 1):
                    (element.Close if close else element.Open)(terminal, 0)
                changed.append(name)
        self.refresh(changed)
        stranded = self._islands.stranded_current_sources(self.branches)
        if live := [name for name in stranded if float(self.engine.get(name, "amps"))]:
            raise RunError(
                f"switching cuts {listed(live)} off from every voltage source, so its current has "
                "nowhere to go. Model it as a Generator."
            )
        self._islands.anchor(self.branches)
        self.refresh([])
        self._find_energised()

    def refresh(self, changed: list[str]) -> None:
        """Take up new admittances after branches were switched or tapped."""
        self.engine.rebuild()
        self.volts = self.engine.voltages()
        self.branches.update({name: self.engine.element(name) for name in changed})
        self.__dict__.pop("_conductance", None)
        self._audit.forget_network()

    def _stop_ders(self) -> None:
        self.set_ders(np.zeros_like(self.phase_kva), np.zeros_like(self.phase_kva))

    def _find_energised(self) -> None:
        self._stop_ders()
        self.engine.start_afresh()
        self.solve()
        self.audit()
        self.judged = self._counts & (self.meter(self.volts) > LIVE_PU)
        self.judged_meter = Meter(list(itertools.compress(self.points, self.judged)))
        self.der_live = self.der_meter(self.volts) > LIVE_PU
        self._der_sound = np.abs(self.der_meter(self.volts) - 1) < 1 - _SOUND_PU

    @cached_property
    def _conductance(self) -> sparse.csr_array:
        return assemble(list(self.branches.values()), len(self.volts)).real

    def losses_kw(self, volts: np.ndarray) -> np.ndarray:
        """Network losses for each row of node voltages, V^H G V, as Y is symmetric."""
        parts = np.ascontiguousarray(volts.T).view(float)
        return np.einsum("ij,ij->j", parts, self._conductance @ parts).reshape(-1, 2).sum(1) / 1000
