"""Regulators and switched capacitors: their admittances at each position, and their controls."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine import Element, tap_step
from ..model import Feeder
from . import layout
from .layout import UnsupportedError

_PHASE_RULES = {"avg": layout.MEAN, "max": layout.HIGHEST, "min": layout.LOWEST}
_KINDS = {"voltage": layout.BY_VOLTAGE, "kvar": layout.BY_KVAR, "current": layout.BY_CURRENT}

# The field of a control's record that a property sets, and the factor between them.
_FIELDS = {
    "vreg": ("target_v", 1),
    "band": ("half_band_v", 0.5),
    "ldc_z": ("drop_z", 1),
    "onsetting": ("on", 1),
    "offsetting": ("off", 1),
    "vmin": ("min_v", 1),
    "vmax": ("max_v", 1),
}


class Probe(NamedTuple):
    """A weighted sum of node voltages. `weights` has a row per node and a column per position."""

    nodes: list[int]
    weights: np.ndarray
    device: int = 0


_NO_PROBE = Probe([], np.zeros((0, 1)))


class Devices:
    """The devices that act, named in the order of `feeder.network.controls.names`.

    Attributes
    ----------
    lowest, width
        Each one's lowest position, and the largest number of positions that any has.
    neutral_ratios
        Each regulator's ratio at position 0, which a model may set between two taps.
    y
        Each one's primitive matrix, with its positions from the lowest along the last axis.
    controls, probes
        The fields of a `layout.CONTROL` record for each control, and what they measure.
    """

    def __init__(self, feeder: Feeder, names: list[str]) -> None:
        self._engine, self._network, self.names = feeder.engine, feeder.network, names
        self._tap_windings = feeder.network.controls.tap_windings
        self.neutral_ratios: dict[str, float] = {}
        self.controls: list[tuple[complex, ...]] = []
        self.probes: list[Probe] = []
        self._control_names: list[str] = []
        if missing := [name for name in names if name not in feeder.network.branches]:
            raise UnsupportedError(f"it has no model of the control of {missing[0]}")
        now = feeder.network.controls.positions()
        spans = [self._span(name, now[name]) for name in names]
        self.lowest, self._highest = np.array(spans, np.int64).reshape(-1, 2).T
        self.width = int((self._highest - self.lowest).max(initial=0)) + 1
        self.y = self._admittances(now) if names else []
        self.read_controls()

    def read_controls(self) -> None:
        """Take `controls` and `probes` from the engine's present settings."""
        self.controls, self.probes, self._control_names, names = [], [], [], self.names
        for name in self._engine.enabled("regcontrol") if names else []:
            self._add_regulator(name)
        for name in self._engine.enabled("capcontrol") if names else []:
            self._add_capacitor(name)

    def records(self, settings: Mapping[tuple[str, str], float]) -> np.ndarray:
        """The controls as they would be with other values, by their names and properties."""
        records = np.array(self.controls, layout.CONTROL)
        numbers = {name: number for number, name in enumerate(self._control_names)}
        for (name, key), value in settings.items():
            record = records[numbers[name]]
            if key in ("r", "x"):
                now = record["drop_ohms"]
                record["drop_ohms"] = complex(
                    *((value, now.imag) if key == "r" else (now.real, value))
                )
            else:
                field, factor = _FIELDS[key]
                record[field] = value * factor * (-1 if record["kind"] == layout.BY_VOLTAGE else 1)
        return records

    def measured(self, volts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The probes for each row of node voltages, with the devices at that row's columns."""
        found = np.empty((len(volts), len(self.probes)), complex)
        for number, (nodes, weights, device) in enumerate(self.probes):
            at = np.minimum(columns[:, device], weights.shape[1] - 1)
            found[:, number] = (volts[:, nodes] * weights[:, at].T).sum(1)
        return found

    def _span(self, name: str, position: int) -> tuple[int, int]:
        if name not in self._tap_windings:
            return 0, int(self._engine.get(name, "numsteps"))
        unit = self._engine.winding(name, self._tap_windings[name])
        step = tap_step(unit)
        neutral = self.neutral_ratios[name] = unit.Tap - position * step
        lowest = math.ceil((unit.MinTap - neutral) / step - 1e-6)
        highest = math.floor((unit.MaxTap - neutral) / step + 1e-6)
        return min(lowest, position), max(highest, position)

    def _admittances(self, now: dict[str, int]) -> list[np.ndarray]:
        network, found = self._network, []
        for column in range(self.width):
            positions = np.minimum(self.lowest + column, self._highest).tolist()
            network.controls.restore(
                dict(zip(self.names, positions, strict=True)), self.neutral_ratios
            )
            network.refresh(self.names)
            found.append([network.branches[name].y for name in self.names])
        network.refresh(network.controls.restore(now, self.neutral_ratios))
        return [np.stack(matrices, axis=-1) for matrices in zip(*found, strict=True)]

    def _current(self, element: Element, conductor: int, scale: float) -> Probe:
        if element.name not in self.names:
            return Probe(list(element.nodes), scale * element.y[conductor][:, None])
        device = self.names.index(element.name)
        return Probe(list(element.nodes), scale * self.y[device][conductor], device)

    def _add(self, control: str, device: str, probes: list[Probe], **fields: complex) -> None:
        """Add a control. The fields of its record that are not given are zero."""
        index = self.names.index(device)
        columns = self._highest[index] - self.lowest[index] + 1
        fields.update(device=index, columns=columns, first_probe=len(self.probes))
        self.controls.append(tuple(fields.get(name, 0) for name in layout.CONTROL.names or ()))
        self.probes += probes
        self._control_names.append(control)

    def _add_regulator(self, name: str) -> None:
        engine, get = self._engine, partial(self._engine.get, name)
        element = self._network.branches[f"transformer.{get('transformer').lower()}"]
        winding, remote = int(get("winding")), bool(get("bus"))
        tap_winding = self._tap_windings[element.name]
        step = tap_step(engine.winding(element.name, tap_winding))
        unit = engine.winding(element.name, winding)
        delta, kv, width = unit.IsDelta, unit.kV, len(element.nodes) // len(element.buses)
        phases = width - 1
        if "Yes" in (get("reversible"), get("cogen")):
            raise UnsupportedError(f"{name} follows the direction of the power")
        if (delta and (phases > 1 or remote)) or int(get("tapwinding")) != tap_winding:
            raise UnsupportedError(f"it has no model of how {name} is connected")
        first, ratio, probes = (winding - 1) * width, float(get("ptratio")), []
        for phase in range(1 if remote else phases):
            local = _between(element.nodes[first + phase], element.nodes[first + phases], ratio)
            if remote:
                node = engine.select(name).NodeRef[0]
                probes += [_between(node, 0, float(get("remoteptratio"))), _NO_PROBE, local]
            else:
                amps = self._current(element, first + phase, 1 / float(get("ctprim")))
                probes += [local, amps, local]
        base_v = 1000 * kv / (math.sqrt(3) if phases in (2, 3) else 1)
        drop_z, delay_s = float(get("ldc_z")), float(get("delay"))
        self._add(
            name,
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
            steps_per_v=(1 if winding == tap_winding else -1) * ratio / base_v / step,
            drop_ohms=0 if drop_z else complex(float(get("r")), float(get("x"))),
            drop_z=drop_z,
            max_v=float(get("vlimit")) or math.inf,
        )

    def _add_capacitor(self, name: str) -> None:
        engine, get = self._engine, partial(self._engine.get, name)
        kind, device = _KINDS.get(get("type").lower()), f"capacitor.{get('capacitor').lower()}"
        element = self._network.branches.get(get("element").lower())
        if kind is None or element is None or get("vbus") or get("usermodel"):
            raise UnsupportedError(f"it has no model of what {name} measures")
        delta = engine.get(device, "conn").lower() in ("delta", "ll")
        phases = engine.select(element.name).NumPhases
        width = len(element.nodes) // len(element.buses)
        first, probes = (int(get("terminal")) - 1) * width, []
        nodes, pt_phase = element.nodes[first : first + width], _phase_rule(get("ptphase"), phases)
        for conductor, node in enumerate(nodes):
            other = nodes[(conductor + 1) % phases] if delta and pt_phase >= 0 else 0
            scale = 1 / float(get("ctratio")) if kind == layout.BY_CURRENT else 1.0
            probes.append(_between(node, other, float(get("ptratio"))))
            probes += [self._current(element, first + conductor, scale), _between(node, 0, 1)]
        sign = -1 if kind == layout.BY_VOLTAGE else 1
        overrides = get("voltoverride") == "Yes" and kind != layout.BY_VOLTAGE
        self._add(
            name,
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


def _phase_rule(text: str, phases: int) -> int:
    if text.lower() in _PHASE_RULES:
        return _PHASE_RULES[text.lower()]
    return int(text) - 1 if int(text) <= phases else 0
