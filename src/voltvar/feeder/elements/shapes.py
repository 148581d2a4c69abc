"""The model's time series, and which of them each element follows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...scenario import ShapeKind
from ..engine import Engine

KINDS: tuple[ShapeKind, ...] = ("daily", "yearly", "duty")


@dataclass(frozen=True)
class ShapeNames:
    """The shapes that an element names, or "" for none."""

    daily: str = ""
    yearly: str = ""
    duty: str = ""
    duty_start_s: float = 0.0
    shifted: tuple[str, ...] = ("duty",)  # the kinds to which OpenDSS adds that time
    daily_all_year: bool = True  # whether OpenDSS's yearly mode falls back on the daily shape

    @classmethod
    def of_active(cls, engine: Engine, prefix: str = "") -> "ShapeNames":
        """Those of the engine's active element. Temperature shapes have the prefix "t"."""
        daily, yearly, duty = (engine.read(prefix + kind).lower() for kind in KINDS)
        return cls(daily, yearly, duty)

    def __bool__(self) -> bool:
        return bool(self.daily or self.yearly or self.duty)

    def in_mode(self, kind: ShapeKind) -> str:
        """The shape that OpenDSS applies in one of its modes."""
        falls_back = kind == "duty" or self.daily_all_year
        return str(getattr(self, kind)) or (self.daily if falls_back else "")


@dataclass(frozen=True)
class Shape:
    """One repetition of a shape. `actual` values are in kW and kvar, and others are multipliers."""

    time_s: np.ndarray
    values: np.ndarray
    reactive: np.ndarray | None = None
    actual: bool = False
    stepped: bool = False  # each value holds until the next
    even: bool = True  # given by an interval, and not by a list of hours


def read_shape(engine: Engine, name: str) -> Shape:
    """A LoadShape. It has no values if the model gave them before `npts`, or without it."""
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    properties = engine.circuit.ActiveDSSElement.Properties
    values, reactive = np.array(shapes.Pmult), np.array(shapes.Qmult)
    if len(values) != shapes.Npts:
        return Shape(np.empty(0), np.empty(0))
    # An absent array reads as one zero.
    has_reactive = len(reactive) == len(values) and (len(values) > 1 or properties("qmult").Val)
    return Shape(
        _times_s(shapes.HrInterval, shapes.TimeArray, len(values)),
        values,
        reactive if has_reactive else None,
        bool(shapes.UseActual),
        properties("interpolation").Val.lower() == "edge",
        shapes.HrInterval > 0,
    )


def read_temperatures(engine: Engine, name: str) -> Shape:
    """A TShape, in the unit of the PVSystems' P-TCurve."""
    engine.circuit.SetActiveClass("tshape")
    engine.circuit.ActiveClass.Name = name
    properties = engine.circuit.ActiveDSSElement.Properties
    values, hours = (
        np.array(properties(key).Val.strip("[] ").replace(",", " ").split(), dtype=float)
        for key in ("temp", "hour")
    )
    interval_h = float(properties("interval").Val)
    return Shape(_times_s(interval_h, hours, len(values)), values, even=interval_h > 0)


def _times_s(interval_h: float, hours: Iterable[float], count: int) -> np.ndarray:
    if interval_h > 0:
        # OpenDSS puts the first value at the end of the first interval.
        return np.arange(1, count + 1) * round(interval_h * 3600, 6)
    return np.array(hours) * 3600
