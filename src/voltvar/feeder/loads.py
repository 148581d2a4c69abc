"""The model's loads, and the load shapes attached to them."""

from dataclasses import dataclass

import numpy as np

from .engine import Engine


@dataclass(frozen=True)
class Load:
    name: str
    bus: str
    conductors: tuple[int, ...]
    kw: float
    kvar: float
    shape: str


@dataclass(frozen=True)
class Shape:
    """A load shape over one of its repetitions; `in_kw` where it is not a multiplier."""

    time_s: np.ndarray
    values: np.ndarray
    in_kw: bool


def read_loads(engine: Engine) -> list[Load]:
    """The loads with the model's global multiplier folded in, which is then set to 1."""
    multiplier, loads = engine.circuit.Solution.LoadMult, []
    for load in engine.circuit.Loads:
        element = engine.circuit.ActiveCktElement
        used = element.NumPhases + (element.NumPhases == 1)
        conductors = tuple(int(n) for n in element.NodeOrder[:used] if n)
        scale = multiplier if load.Status == 0 else 1
        bus = element.BusNames[0].partition(".")[0].lower()
        shape = load.daily or load.Yearly or load.duty
        loads.append(Load(load.Name, bus, conductors, load.kW * scale, load.kvar * scale, shape))
    engine.circuit.Solution.LoadMult = 1
    return loads


def read_shape(engine: Engine, name: str) -> Shape:
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    values = np.array(shapes.Pmult)
    if shapes.HrInterval > 0:
        # OpenDSS puts the first value at the end of the first interval.
        time_s = np.arange(1, len(values) + 1) * round(shapes.HrInterval * 3600, 6)
    else:
        time_s = np.array(shapes.TimeArray) * 3600
    return Shape(time_s, values, bool(shapes.UseActual))
