"""Regulators and switched capacitors: their admittances at each position, and their controls."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..engine import Element
from ..model import Feeder
from . import layout
from .layout import UnsupportedError

_PHASE_RULES = {"avg": layout.MEAN, "max": layout.HIGHEST, "min": layout.LOWEST}
_KINDS = {"voltage": layout.BY_VOLTAGE, "kvar": layout.BY_KVAR, "current": layout.BY_CURRENT}


@dataclass(frozen=True)
class _Tap:
    winding: int
    neutral: float  # the ratio at position 0, which a model may set between two taps
    step: float


@dataclass
class Probe:
    """A weighted sum of node voltages. `weights` has a row per node and a column per position."""

    nodes: list[int] = field(default_factory=list)
    weights: Any = 0.0
    device: int = 0


class Devices:
    """The devices that have a control, in the order of `feeder.controls.names`."""

    def __init__(self, feeder: Feeder, names: list[str]) -> None:
        self._feeder, self.names = feeder, names
        self._taps: dict[str, _Tap] = {}
        self.controls: list[dict[str, Any]] = []
        self.probes: list[Probe] = []
        if missing := [name for name in names if name not in feeder.network.branches]:
            raise UnsupportedError(f"it has no model of the control of {missing[0]}")
        engine = feeder.engine
        regulators = engine.enabled("regcontrol") if names else []
        windings = {
            f"transformer.{engine.get(name, 'transformer').lower()}": engine.get(name, "tapwinding")
            for name in regulators
        }
        now = feeder.network.controls.positions() if names else {}
        spans = [self._span(name, int(windings.get(name, 0)), now[name]) for name in names]
        self.lowest, self._highest = np.array(spans, np.int64).reshape(-1, 2).T
        self.width = int((self._highest - self.lowest).max(initial=0)) + 1
        self.y = self._admittances()
        for name in regulators:
            self._add_regulator(name)
        for name in engine.enabled("capcontrol") if names else []:
            self._add_capacitor(name)

    def _span(self, name: str, winding: int, position: int) -> tuple[int, int]:
        circuit = self._feeder.engine.circuit
        if not winding:
            circuit.Capacitors.Name = name.partition(".")[2]
            return 0, circuit.Capacitors.NumSteps
        unit = circuit.Transformers
        unit.Name, unit.Wdg = name.partition(".")[2], winding
        step = (unit.MaxTap - unit.MinTap) / unit.NumTaps
        tap = self._taps[name] = _Tap(winding, unit.Tap - position * step, step)
        lowest = math.ceil((unit.MinTap - tap.neutral) / step - 1e-6)
        highest = math.floor((unit.MaxTap - tap.neutral) / step + 1e-6)
        return min(lowest, position), max(highest, position)

    def positions(self) -> np.ndarray:
        """Where the devices stand in OpenDSS."""
        now = self._feeder.network.controls.positions() if self.names else {}
        return np.array([now[name] for name in self.names], np.int64)

    def place(self, positions: np.ndarray) -> None:
        """Put the devices at these positions in OpenDSS."""
        feeder, wanted = self._feeder, dict(zip(self.names, positions.tolist(), strict=True))
        moved = [self.names[i] for i in np.flatnonzero(positions != self.positions())]
        unit = feeder.engine.circuit.Transformers
        for name in set(moved) & set(self._taps):
            tap = self._taps[name]
            unit.Name, unit.Wdg = name.partition(".")[2], tap.winding
            unit.Tap = tap.neutral + wanted[name] * tap.step
        if moved:
            feeder.network.controls.restore(wanted)
            feeder.network.refresh(moved)

    def _admittances(self) -> list[np.ndarray]:
        """For each device, OpenDSS's primitive matrix, with its columns along the last axis."""
        if not self.names:
            return []
        before, found = self.positions(), []
        for column in range(self.width):
            self.place(np.minimum(self.lowest + column, self._highest))
            self._feeder.network.refresh(self.names)
            found.append([self._feeder.network.branches[name].y for name in self.names])
        self.place(before)
        return [np.stack(matrices, axis=-1) for matrices in zip(*found, strict=True)]

    def _current(self, element: Element, conductor: int, scale: float) -> Probe:
        if element.name not in self.names:
            return Probe(list(element.nodes), scale * element.y[conductor][:, None])
        device = self.names.index(element.name)
        return Probe(list(element.nodes), scale * self.y[device][conductor], device)

    def _add(self, device: str, probes: list[Probe], **fields: Any) -> None:
        index = self.names.index(device)
        columns = self._highest[index] - self.lowest[index] + 1
        place = {"device": index, "columns": columns, "first_probe": len(self.probes)}
        self.controls.append(fields | place)
        self.probes += probes

    def _add_regulator(self, name: str) -> None:
        engine = self._feeder.engine
        get = partial(engine.get, name)
        element = self._feeder.network.branches[f"transformer.{get('transformer').lower()}"]
        winding, remote, tap = int(get("winding")), bool(get("bus")), self._taps[element.name]
        unit = engine.circuit.Transformers
        unit.Name, unit.Wdg = element.name.partition(".")[2], winding
        delta, kv, width = unit.IsDelta, unit.kV, len(element.nodes) // len(element.buses)
        phases = width - 1
        if _is_on(get("reversible")) or _is_on(get("cogen")):
            raise UnsupportedError(f"{name} follows the direction of the power")
        if (delta and (phases > 1 or remote)) or int(get("tapwinding")) != tap.winding:
            raise UnsupportedError(f"it has no model of how {name} is connected")
        first, ratio, probes = (winding - 1) * width, float(get("ptratio")), []
        for phase in range(1 if remote else phases):
            local = _between(element.nodes[first + phase], element.nodes[first + phases], ratio)
            if remote:
                engine.circuit.SetActiveElement(name)
                node = engine.circuit.ActiveCktElement.NodeRef[0]
                probes += [_between(node, 0, float(get("remoteptratio"))), Probe(), local]
            else:
                amps = self._current(element, first + phase, 1 / float(get("ctprim")))
                probes += [local, amps, local]
        base_v = 1000 * kv / (math.sqrt(3) if phases in (2, 3) else 1)
        drop_z, delay_s = float(get("ldc_z")), float(get("delay"))
        self._add(
            element.name,
            probes,
            kind=layout.REGULATOR,
            phases=len(probes) // layout.PROBES,
            pt_phase=0 if remote else _phase_rule(get("ptphase"), phases),
            remote=remote,
            up_delay_s=delay_s,
            down_delay_s=delay_s,
            most_steps=int(get("maxtapchange")),
            target_v=float(get("vreg")),
            half_band_v=float(get("band")) / 2,
            steps_per_v=(1 if winding == tap.winding else -1) * ratio / base_v / tap.step,
            drop_ohms=0 if drop_z else complex(float(get("r")), float(get("x"))),
            drop_z=drop_z,
            max_v=float(get("vlimit")) or math.inf,
        )

    def _add_capacitor(self, name: str) -> None:
        engine = self._feeder.engine
        get = partial(engine.get, name)
        kind, device = _KINDS.get(get("type").lower()), f"capacitor.{get('capacitor').lower()}"
        element = self._feeder.network.branches.get(get("element").lower())
        if kind is None or element is None or get("vbus") or get("usermodel"):
            raise UnsupportedError(f"it has no model of what {name} measures")
        delta = engine.get(device, "conn").lower() in ("delta", "ll")
        engine.circuit.SetActiveElement(element.name)
        phases, width = engine.circuit.ActiveCktElement.NumPhases, len(element.nodes)
        width //= len(element.buses)
        first, probes = (int(get("terminal")) - 1) * width, []
        nodes, pt_phase = element.nodes[first : first + width], _phase_rule(get("ptphase"), phases)
        for conductor, node in enumerate(nodes):
            other = nodes[(conductor + 1) % phases] if delta and pt_phase >= 0 else 0
            scale = 1 / float(get("ctratio")) if kind == layout.BY_CURRENT else 1.0
            probes.append(_between(node, other, float(get("ptratio"))))
            probes += [self._current(element, first + conductor, scale), _between(node, 0, 1)]
        sign = -1 if kind == layout.BY_VOLTAGE else 1
        overrides = _is_on(get("voltoverride")) and kind != layout.BY_VOLTAGE
        self._add(
            device,
            probes,
            kind=kind,
            phases=phases,
            conductors=width,
            pt_phase=pt_phase,
            ct_phase=_phase_rule(get("ctphase"), phases),
            most_steps=1,
            up_delay_s=float(get("delay")),
            down_delay_s=float(get("delayoff")),
            on=sign * float(get("onsetting")),
            off=sign * float(get("offsetting")),
            min_v=float(get("vmin")) if overrides else -math.inf,
            max_v=float(get("vmax")) if overrides else math.inf,
        )


def _between(plus: int, minus: int, ratio: float) -> Probe:
    return Probe([plus, minus], np.array([[1 / ratio], [-1 / ratio]]))


def _is_on(text: str) -> bool:
    return text.lower().startswith(("y", "t"))


def _phase_rule(text: str, phases: int) -> int:
    if text.lower() in _PHASE_RULES:
        return _PHASE_RULES[text.lower()]
    return int(text) - 1 if int(text) <= phases else 0
