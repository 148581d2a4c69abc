"""Generation and storage that we do not control. Each ends up as an OpenDSS Generator."""

from dataclasses import dataclass, replace
from typing import Any

from ...scenario import Scenario
from ..engine import Engine
from .own_control import OwnControls
from .pv_systems import PvSystem, read_pv_system
from .shapes import ShapeNames
from .storage import Battery, read_battery


@dataclass(frozen=True)
class Plant:
    """The model's element `name`, whose place `element` takes. Generation is positive."""

    name: str
    element: str
    handle: Any
    kw: float
    kvar: float
    shapes: ShapeNames
    fixed_kvar: bool = False  # its vars do not follow its shape
    pv: PvSystem | None = None
    battery: Battery | None = None


def take_over(
    engine: Engine, controls: OwnControls, held: set[str], scenario: Scenario
) -> tuple[list[Plant], list[PvSystem]]:
    """The plants, and the PVSystems to adopt. All PVSystems and Storage are then disabled.

    `held` names the generators whose voltage regulation was replaced by fixed vars.
    """
    own, own_power = controls.by_system(), scenario.profiles.pv == "feeder"
    plants = [_generator(engine, name, name in held) for name in engine.each("generator")]
    engine.circuit.Solution.GenMult = 1
    adopted = []
    for name in engine.each("pvsystem"):
        handle, system = engine.handle(), read_pv_system(engine, name, own[name], own_power)
        if scenario.ders.adopt:
            adopted.append(system)
        else:
            kva, shapes = system.snapshot_kva, system.panel.shapes
            plant = Plant(name, "", handle, kva.real, kva.imag, shapes=shapes, pv=system)
            plants.append(_as_generator(engine, plant, len(plants)))
    for name in engine.each("storage"):
        plant = Plant(
            name,
            "",
            engine.handle(),
            engine.number("kw"),
            engine.number("kvar"),
            shapes=ShapeNames.of_active(engine),
            battery=read_battery(engine),
        )
        plants.append(_as_generator(engine, plant, len(plants)))
    engine.disable("pvsystem", "storage")
    return plants, adopted


def _generator(engine: Engine, name: str, held: bool) -> Plant:
    """Fold the model's `genmult` and dispatch into the active generator's own power."""
    kw, kvar = engine.number("kw"), engine.number("kvar")
    fixed_kvar = held or engine.read("model") in ("4", "5")
    shapes = ShapeNames()
    if engine.read("status").lower() == "variable":
        multiplier = engine.circuit.Solution.GenMult
        kw, kvar = kw * multiplier, kvar * (1 if fixed_kvar and not held else multiplier)
        start_s = 3600 * engine.number("dutystart")
        shapes = replace(ShapeNames.of_active(engine), duty_start_s=start_s, daily_all_year=False)
    if engine.read("dispmode").lower() != "default" and engine.number("dispvalue") > 0:
        if -engine.circuit.ActiveCktElement.TotalPowers[0] <= 0 < kw:
            kw, kvar, shapes = 0.0, 0.0, ShapeNames()
        engine.write("dispvalue", 0)
    engine.write("status", "fixed")
    return Plant(name, name, engine.handle(), kw, kvar, shapes=shapes, fixed_kvar=fixed_kvar)


def _as_generator(engine: Engine, plant: Plant, index: int) -> Plant:
    """Add a generator whose power depends on the voltage as that of a PVSystem or Storage does."""
    engine.activate(plant.handle)
    copied = {
        key: engine.read(key)
        for key in ("phases", "conn", "kv", "vminpu", "vmaxpu", "balanced", "model", "bus1")
    }
    balanced = copied["balanced"] == "Yes" and copied["phases"] == "3"
    if copied["model"] == "1" and (balanced or engine.read("limitcurrent") == "Yes"):
        copied["model"] = "7"
    element = f"generator.voltvar_plant_{index}"
    engine.command(f"New {element} status=fixed")
    for key, value in (*copied.items(), ("kw", plant.kw), ("kvar", plant.kvar)):
        engine.set(element, key, value)
    return replace(plant, element=element, handle=engine.handle())
