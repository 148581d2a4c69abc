"""The powers and voltages that we set in OpenDSS: loads, plants, DERs and sources.

Generation and injected vars are positive.
"""

import numpy as np

from .ders.layout import DerLayout
from .elements.load_models import der_legs, read_legs
from .elements.loads import read_loads
from .elements.plants import Plant
from .elements.sources import Sources
from .engine import Engine, PowerBatch
from .schedule import ScheduleColumns

DER_SPAN_PU = (0.5, 2.0)  # where a DER is of constant power; beyond it, an impedance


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
        parts = [
            read_legs(engine, self._loads.handles, generators=False, first=0),
            read_legs(engine, self._plants.handles, generators=True, first=len(self.loads)),
            der_legs(ders.points, DER_SPAN_PU, first=len(self.loads) + len(self.plants)),
        ]
        self.legs = np.concatenate(parts)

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
        """Set the power of each DER phase."""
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
