"""The model's voltage and current sources."""

import numpy as np

from ..engine import Engine
from .shapes import ShapeNames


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
