"""The powers and voltages that we set in OpenDSS: loads, plants, DERs and sources.

Generation and injected vars are positive.
"""

import numpy as np

from .ders.layout import DerLayout
from .elements.load_models import der_legs, read_legs
from .elements.loads import read_loads
from .elements.plants import Plant
from .elements.shapes import ShapeNames
from .engine import Engine, PowerBatch
from .schedule import ScheduleColumns

DER_SPAN_PU = (0.5, 2.0)  # where a DER is of constant power; beyond it, an impedance


class Sources:
    """Every Vsource, and then every Isource. `levels` are their pu and amperes in the model."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.voltage_names = engine.enabled("vsource")
        self.names = [*self.voltage_names, *engine.enabled("isource")]
        self.shapes = [ShapeNames.of_active(engine) for _ in engine.each("vsource", "isource")]
        self.levels = np.array(
            [float(engine.get(n, "pu" if n in self.voltage_names else "amps")) for n in self.names]
        )
        self._angles_deg = [float(engine.get(name, "angle")) for name in self.voltage_names]
        self._set_levels, self._scale = self.levels.copy(), np.ones(len(self.names))

    @property
    def now_pu(self) -> float:
        """The first Vsource's present voltage."""
        return float(self._set_levels[0] * self._scale[0])

    def phase_kv(self, name: str) -> float:
        """A Vsource's rating from line to neutral."""
        phases = int(self._engine.get(name, "phases"))
        return self._engine.number("basekv") / (2 * np.sin(np.pi / phases) if phases > 1 else 1)

    def set_voltage(self, v_pu: float, angle_deg: float | None) -> None:
        """Set the first Vsource. The others keep their ratio and their angle to it."""
        count, sources = len(self.voltage_names), self._engine.circuit.Vsources
        self._set_levels[:count] = self.levels[:count] / self.levels[0] * v_pu
        self._send()
        if angle_deg is not None:
            for name, own_deg in zip(self.voltage_names, self._angles_deg, strict=True):
                sources.Name = name.partition(".")[2]
                sources.AngleDeg = angle_deg + own_deg - self._angles_deg[0]

    def scale(self, factors: np.ndarray) -> None:
        """Multiply each source's voltage or current."""
        if factors.tobytes() != self._scale.tobytes():
            self._scale = np.array(factors, dtype=float)
            self._send()

    def _send(self) -> None:
        # Setting the property would make OpenDSS build and factorise its matrix again.
        circuit = self._engine.circuit
        for name, level in zip(self.names, self._set_levels * self._scale, strict=True):
            if name in self.voltage_names:
                circuit.Vsources.Name = name.partition(".")[2]
                circuit.Vsources.pu = level
            else:
                circuit.ISources.Name = name.partition(".")[2]
                circuit.ISources.Amps = level


class Injections:
    """Takes over the power of every load and plant. All start at their nominal values.

    Attributes
    ----------
    batches
        The loads' powers, the plants' and, once they are attached, the DER phases'.
    names, legs
        Once the DERs are attached: the name of each of those elements, and how the power of each
        of its phases depends on its voltage.
    source_pu
        The first source's voltage, before any shape.
    """

    def __init__(self, engine: Engine, plants: list[Plant]) -> None:
        self._engine, self.plants = engine, plants
        engine.rebuild(nodes=True)
        self.loads = read_loads(engine)
        self.load_kw = np.array([load.kw for load in self.loads])
        self.load_kvar = np.array([load.kvar for load in self.loads])
        self.sources = Sources(engine)
        self.source_pu = float(self.sources.levels[0])
        self.schedule_columns = ScheduleColumns(len(self.loads), plants, len(self.sources.names))
        self._loads = PowerBatch(engine, [engine.handle() for _ in engine.each("load")])
        self._plants = PowerBatch(engine, [plant.handle for plant in plants])
        self.batches = [self._loads, self._plants]
        self._scheduled, self._last_p = True, b""  # so the next call sets the plants too
        self.set_loads(np.ones(len(self.loads)))

    def attach(self, ders: DerLayout) -> None:
        """Add one single-phase generator for each DER phase, at zero output."""
        engine, handles = self._engine, []
        pairs = [pair for der in ders for pair in der.pairs]
        for index, (pair, point) in enumerate(zip(pairs, ders.points, strict=True)):
            engine.command(
                f"New generator.voltvar_der_{index} phases=1 kv={point.base_v / 1000!r} kw=0 "
                f"kvar=0 model=1 vminpu={DER_SPAN_PU[0]} vmaxpu={DER_SPAN_PU[1]} status=fixed"
            )
            engine.write("bus1", f"{point.bus}.{pair[0]}.{pair[1]}")
            handles.append(engine.handle())
        self.der_powers = PowerBatch(engine, handles)
        self.batches.append(self.der_powers)
        self.names = [
            *(f"load.{load.name}" for load in self.loads),
            *(plant.name for plant in self.plants),
            *(f"DER {ders[der].name}" for der in ders.of_phase),
        ]
        self.legs = np.concatenate(
            [
                read_legs(engine, self._loads.handles, generators=False, first=0),
                read_legs(engine, self._plants.handles, generators=True, first=len(self.loads)),
                der_legs(ders.points, DER_SPAN_PU, first=len(self.loads) + len(self.plants)),
            ]
        )

    def set_loads(self, multipliers: np.ndarray, scheduled: np.ndarray | None = None) -> None:
        """Scale the loads, and take up a row of the schedule. Without one, all else is nominal."""
        batch = self._loads
        np.multiply(self.load_kw, multipliers, out=batch.kw)
        np.multiply(self.load_kvar, multipliers, out=batch.kvar)
        if scheduled is not None or self._scheduled:
            columns, self._scheduled = self.schedule_columns, scheduled is not None
            row = columns.nominal if scheduled is None else scheduled
            batch.kvar += row[columns.extra_kvar]
            self._plants.kw[:] = row[columns.plant_kw]
            self._plants.kvar[:] = row[columns.plant_kvar]
            self._plants.send()
            self.sources.scale(row[columns.source_scale])
        batch.send()

    def set_ders(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> None:
        batch, p_bytes = self.der_powers, p_kw.tobytes()
        batch.kvar[:] = q_kvar
        changed = p_bytes != self._last_p
        if changed:
            batch.kw[:], self._last_p = p_kw, p_bytes
        batch.send(kw=changed)

    def set_source(self, v_pu: float, angle_deg: float | None = None) -> None:
        """Set the first source's voltage. Any others keep their ratio and their angle to it."""
        self.sources.set_voltage(v_pu, angle_deg)
        self.source_pu = v_pu

    def drawn_kva(self) -> np.ndarray:
        """What each load, plant and DER phase is set to draw."""
        return np.concatenate([self._loads.kva, -self._plants.kva, -self.der_powers.kva])
