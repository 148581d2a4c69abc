"""What a Storage element does by itself over a run, found by letting OpenDSS play it through."""

from dataclasses import dataclass

import numpy as np

from ..engine import Engine
from .own_control import Points, requested_kvar
from .shapes import Shape

# In an order in which none undoes an earlier one.
_COPIED = (
    "kwrated",
    "kva",
    "kwhrated",
    "%kwrated",
    "%reserve",
    "%stored",
    "%discharge",
    "%charge",
    "%effcharge",
    "%effdischarge",
    "%idlingkw",
    "%cutin",
    "%cutout",
    "varfollowinverter",
    "kvarmax",
    "kvarmaxabs",
    "wattpriority",
    "pfpriority",
    "%pminnovars",
    "%pminkvarmax",
    "dispmode",
    "dischargetrigger",
    "chargetrigger",
    "timechargetrig",
    "pf",
    "state",
)


@dataclass(frozen=True)
class Battery:
    """The settings of a Storage element, as OpenDSS prints them."""

    settings: tuple[tuple[str, str], ...]
    efficiency: Points


def read_battery(engine: Engine) -> Battery | None:
    """The engine's active Storage element, or None if nothing would change its output."""
    settings = {name: engine.read(name) for name in _COPIED}
    if (kvar := requested_kvar(engine)) is not None:
        settings["kvar"] = repr(kvar)
    mode = settings["dispmode"].lower()
    if mode in ("loadlevel", "price"):  # they follow the circuit's own curves
        settings["dispmode"] = mode = "external"
    triggered = float(settings["dischargetrigger"]) or float(settings["chargetrigger"])
    dispatched = mode == "follow" or (mode == "default" and triggered)
    if settings["state"].lower() == "idling" and not dispatched:
        return None
    return Battery(tuple(settings.items()), engine.curve(engine.read("effcurve")))


def play(
    units: list[tuple[Battery, Shape | None]], start_s: float, step_s: float, steps: int
) -> np.ndarray:
    """The complex kVA that each battery gives under its shape: a row per step from `start_s`."""
    engine = Engine()
    engine.command("New Circuit.stiff basekv=12.47 mvasc3=1e9 mvasc1=1e9")
    for index, (battery, shape) in enumerate(units):
        engine.command(f"New Storage.s{index} bus1=sourcebus kv=12.47")
        if battery.efficiency:
            x, y = (" ".join(map(repr, axis)) for axis in zip(*battery.efficiency, strict=True))
            count = len(battery.efficiency)
            engine.command(f"New XYCurve.s{index} npts={count} xarray=[{x}] yarray=[{y}]")
            engine.set(f"storage.s{index}", "effcurve", f"s{index}")
        if shape is not None:
            _define(engine, f"s{index}", shape)
            engine.set(f"storage.s{index}", "daily", f"s{index}")
        for name, value in battery.settings:
            engine.set(f"storage.s{index}", name, value)
    engine.command(f"Set mode=daily stepsize={step_s!r} number=1")
    solution = engine.circuit.Solution
    solution.dblHour = (start_s - step_s) / 3600  # each solve first moves the clock on
    handles = [engine.handle() for _ in engine.each("storage")]
    output = np.empty((steps, len(units)), dtype=complex)
    for row in output:
        solution.Solve()
        for column, handle in enumerate(handles):
            engine.activate(handle)
            row[column] = -complex(*engine.circuit.ActiveCktElement.TotalPowers)
    return output


def _define(engine: Engine, name: str, shape: Shape) -> None:
    interval_s = shape.time_s[0] if shape.even else 0.0
    engine.command(f"New LoadShape.{name} npts={len(shape.values)} sinterval={float(interval_s)!r}")
    if shape.stepped:
        engine.command(f"Edit LoadShape.{name} interpolation=edge")
    shapes = engine.circuit.LoadShapes
    shapes.Name, shapes.Pmult = name, shape.values
    if not shape.even:
        shapes.TimeArray = shape.time_s / 3600
