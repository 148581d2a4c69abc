"""Limits on the counts by which OpenDSS sizes its arrays. It crashes when it cannot have one."""

import re
from contextlib import suppress

from ...errors import InputError
from ...notes import Notes
from .context import DSSException, calculate
from .syntax import Param, write_value

MAX_SHAPE_POINTS = 40_000_000  # a year at one second fits
MAX_POINTS_IN_ALL = 120_000_000
_SHAPES = ("loadshape", "tshape", "priceshape")
_VALUES = ("mult", "pmult", "qmult", "temp", "price", "hour")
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

    def check(self, kind: str, name: str, param: Param, where: str, batch: bool = False) -> None:
        """`kind` and `name` are of the object that `param` sets, or "" for an option."""
        key, is_shape = (kind, name.lower()), kind in _SHAPES
        if param.name in LIMITS:
            count = _number(param, where)
            limit = MAX_SHAPE_POINTS if is_shape else LIMITS[param.name]
            if not 0 <= count <= limit:
                raise InputError(
                    f"{where}: {param.name}={param.value[:30]} is not within the limit of 0 to "
                    f"{limit:,}. Give the true number."
                )
            if is_shape:
                for each in [k for k in self._points if k[0] == kind] if batch else [key]:
                    self._resize(each, count, where)
        elif is_shape and param.name == "like":
            self._resize(key, self._points.get((kind, param.value.lower()), 0), where)
        elif is_shape and param.name in _VALUES and "=" not in param.value and not batch:
            given, count = len(param.value.replace(",", " ").split()), self._points.get(key, 0)
            if count and given != count:
                fate = "fills the rest with zeros" if given < count else "ignores the rest"
                self._notes.change(
                    "model",
                    f"{where}: {kind}.{name} has npts={count:.0f}, and {given} values of "
                    f"{param.name}. OpenDSS {fate}.",
                )

    def define(self, kind: str, name: str) -> None:
        if kind in _SHAPES:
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
