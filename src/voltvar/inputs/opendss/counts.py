"""The counts by which OpenDSS sizes its arrays: their limits, and the lists that must fit them."""

import re
from contextlib import suppress

from ...errors import InputError
from ...notes import Notes
from .context import DSSException, calculate
from .syntax import Param, write_value

MAX_SHAPE_POINTS = 40_000_000  # a year at one second fits
MAX_POINTS_IN_ALL = 120_000_000
_SHAPES = ("loadshape", "tshape", "priceshape")
_SERIES = (*_SHAPES, "xycurve")
_VALUES = ("mult", "pmult", "qmult", "temp", "price", "hour", "xarray", "yarray")
_AXES = ("xarray", "yarray")
LIMITS = {
    "npts": 100_000,  # of a curve
    "phases": 100,
    "nphases": 100,
    "nconds": 100,
    "windings": 20,
    "numsteps": 1000,
    "numharm": 10_000,
    "seasons": 1000,
    "nvariables": 1000,
    "avgwindowlen": 1_000_000,
    "dynreacavgwindowlen": 1_000_000,
    "fsample": 10_000_000,
    "miniterations": 1000,
    "numallociterations": 1000,
}
_SECONDS = {"s": 1, "m": 60, "h": 3600}


class Counts:
    """Checks each count as it is set, and keeps the sum of the shapes' points."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._points: dict[tuple[str, str], float] = {}
        self._total = 0.0
        self._unfilled: dict[str, tuple[str, set[str]]] = {}

    def check(self, kind: str, name: str, param: Param, where: str, batch: bool = False) -> None:
        """`kind` and `name` are of the object that `param` sets, or "" for an option."""
        key, is_series = (kind, name.lower()), kind in _SERIES
        if param.name in LIMITS:
            count = _number(param, where)
            limit = MAX_SHAPE_POINTS if kind in _SHAPES else LIMITS[param.name]
            if not 0 <= count <= limit:
                raise InputError(
                    f"{where}: {param.name}={param.value[:30]} is not within the limit of 0 to "
                    f"{limit:,}. Give the true number."
                )
            if is_series:
                for each in [k for k in self._points if k[0] == kind] if batch else [key]:
                    self._resize(each, count, where)
        elif is_series and param.name == "like":
            self._resize(key, self._points.get((kind, param.value.lower()), 0), where)
        elif is_series and param.name in _VALUES and "=" not in param.value and not batch:
            given, count = len(param.value.replace(",", " ").split()), self._points.get(key, 0)
            if count and given != count:
                fate = "fills the rest with zeros" if given < count else "ignores the rest"
                self._notes.change(
                    "model",
                    f"{where}: {kind}.{name} has npts={count:.0f}, and {given} values of "
                    f"{param.name}. OpenDSS {fate}.",
                )

    def for_curve(self, name: str, param: Param, where: str) -> list[Param]:
        """What says the same as a property of an XYCurve, in a form that the engine survives."""
        key = ("xycurve", name.lower())
        if param.name == "points":
            params = self._as_arrays(name, param, where)
        elif param.name in _AXES and not self._points.get(key) and "=" not in param.value:
            params = [Param("npts", str(len(param.value.replace(",", " ").split()))), param]
        else:
            params = [param]
        for one in params:
            if one.name == "npts" and _number(one, where) > self._points.get(key, 0):
                self._unfilled[key[1]] = where, set(_AXES)
            elif key[1] in self._unfilled:
                is_whole = one.name == "like" or one.name.endswith("file")
                self._unfilled[key[1]][1].difference_update(_AXES if is_whole else [one.name])
        return params

    def note_unfilled_curves(self) -> None:
        """OpenDSS takes the values that a curve lacks from whatever is in its memory."""
        for name, (where, axes) in self._unfilled.items():
            if axes:
                self._notes.warn(
                    "model",
                    f"{where}: xycurve.{name} has no {' or '.join(sorted(axes))} after its npts, "
                    "so some of its values are arbitrary. Give npts first, and then both.",
                )

    def _as_arrays(self, name: str, points: Param, where: str) -> list[Param]:
        values = re.findall(r"[^][\s,|()]+", points.value)
        if "=" in points.value or not values or len(values) % 2:
            raise InputError(
                f"{where}: the points of xycurve.{name} must be listed here, as pairs of x and y. "
                "For a file, use csvfile, or xarray and yarray."
            )
        given = len(values) // 2
        stated = int(self._points.get(("xycurve", name.lower()), 0)) or given
        if stated != given:
            self._notes.change(
                "model",
                f"{where}: xycurve.{name} has npts={stated}, and {given} points. "
                f"The first {min(stated, given)} are used.",
            )
        values = values[: 2 * stated]
        return [
            Param("npts", str(len(values) // 2)),
            Param("xarray", " ".join(values[::2]), "["),
            Param("yarray", " ".join(values[1::2]), "["),
        ]

    def define(self, kind: str, name: str) -> None:
        if kind in _SERIES:
            self._points.setdefault((kind, name.lower()), 0)

    def _resize(self, key: tuple[str, str], count: float, where: str) -> None:
        self._total += count - self._points.get(key, 0)
        self._points[key] = count
        if self._total > MAX_POINTS_IN_ALL:
            raise InputError(
                f"{where}: the shapes' npts add up to over the limit of {MAX_POINTS_IN_ALL:,}. "
                "Keep only the period or the shapes that the study needs."
            )


def _number(param: Param, where: str) -> float:
    """The value of a count, or 0 if the engine is going to refuse it."""
    value = param.value.strip().lower()
    unit = _SECONDS.get(value[-1:], 0) if param.name.endswith("windowlen") else 0
    with suppress(ValueError):
        return float(value[:-1]) * unit if unit else float(value)
    if param.quote and re.search(r"\d", value):  # a value in brackets may be a calculation
        with suppress(DSSException):
            return calculate(write_value(param.value, param.quote, where))
    return 0
