"""The model's loads."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine import Engine
from .shapes import ShapeNames

_PROBE = "voltvar_probe"


@dataclass(frozen=True)
class Load:
    """`kw` and `kvar` are nominal, with the model's `loadmult` and growth folded in."""

    name: str
    bus: str
    conductors: tuple[int, ...]
    kw: float
    kvar: float
    shapes: ShapeNames
    status: str = "variable"
    fixed_kvar: bool = False  # models 6 and 7, whose vars follow no multiplier
    # Under a shape in kW that gives no vars, OpenDSS uses the power factor only if it was stated.
    actual_kvar_per_kw: float = 0.0
    yearly_factor: float = 1.0  # OpenDSS's yearly mode applies `loadmult` to exempt loads too


def read_loads(engine: Engine) -> list[Load]:
    """The enabled loads. The model's `loadmult` and `year` are then put back to neutral."""
    multiplier, loads = engine.circuit.Solution.LoadMult, []
    actual = {shape.Name.lower() for shape in engine.circuit.LoadShapes if shape.UseActual}
    if actual:
        engine.command(f"New LoadShape.{_PROBE} npts=1 mult=[1] useactual=yes")
    growths = _take_out_growth(engine)
    for index, name in enumerate(engine.each("load")):
        element = engine.circuit.ActiveCktElement
        used = element.NumPhases + (element.NumPhases == 1)
        status, shapes = engine.read("status").lower(), ShapeNames.of_active(engine)
        scale = (multiplier if status == "variable" else 1) * (growths[index] if growths else 1)
        fixed_kvar = engine.read("model") in ("6", "7")
        load = Load(
            name=name.partition(".")[2],
            bus=element.BusNames[0].partition(".")[0].lower(),
            conductors=tuple(int(n) for n in element.NodeOrder[:used] if n),
            kw=engine.number("kw") * scale,
            kvar=engine.number("kvar") * (1 if fixed_kvar else scale),
            shapes=shapes,
            status=status,
            fixed_kvar=fixed_kvar,
            yearly_factor=multiplier if status == "exempt" else 1,
        )
        if actual & {shapes.daily, shapes.yearly, shapes.duty}:
            # Naming a shape in kW makes OpenDSS work out the vars as it would during a run.
            engine.write("duty", _PROBE)
            load = replace(load, actual_kvar_per_kw=engine.number("kvar"))
        loads.append(load)
    engine.circuit.Solution.LoadMult = 1
    return loads


def _take_out_growth(engine: Engine) -> list[float]:
    """Go back to year 0, and give each load's growth, which shows in its admittance."""
    if not engine.circuit.Solution.Year:
        return []

    def admittances() -> np.ndarray:
        engine.rebuild()
        return np.array([abs(engine.element().y[0, 0]) for _ in engine.each("load")])

    grown = admittances()
    engine.command("Set year=0")
    plain = admittances()
    return list(np.divide(grown, plain, out=np.ones(len(plain)), where=plain > 0))
