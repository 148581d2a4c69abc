"""Arithmetic on cases that lie side by side in memory, each in its *lane*.

The kernels are written once, on these operations. Vectors take all lanes in one pass. Plain numbers
take one lane per pass, and serve for a single case and wherever numba cannot compile the vectors.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...compiling import compiled, note_fallback

inlined = compiled(allocates=False, fast=True, inline=True, inner=True)


class Arithmetic(NamedTuple):
    """Operations for compiled code, on values that hold `lanes` numbers.

    Attributes
    ----------
    load
        `load(array, at)` gives neighbours in a flat float64 array. No bound is checked.
    store
        `store(array, at, value)` is the reverse.
    up_to
        `up_to(value, limit, then, otherwise)` chooses lane by lane. NaN is not up to any limit.
    all_between
        `all_between(value, low, high)` is whether low < value <= high in every lane.
    """

    lanes: int
    load: Callable[..., Any]
    store: Callable[..., Any]
    up_to: Callable[..., Any]
    all_between: Callable[..., Any]


def _store(array: np.ndarray, at: int, value: float) -> None:
    array[np.uint64(at)] = value  # unsigned, or it is checked for wrapping


PLAIN = Arithmetic(
    lanes=1,
    load=inlined(lambda array, at: array[np.uint64(at)]),
    store=inlined(_store),
    up_to=inlined(lambda value, limit, then, otherwise: then if value <= limit else otherwise),
    all_between=inlined(lambda value, low, high: (low < value) & (value <= high)),
)


@cache
def fastest_arithmetic(lanes: int) -> Arithmetic:
    """Vectors of so many lanes if this numba compiles them correctly, and else plain numbers."""
    if lanes > 1:
        try:
            return _tested_vectors(lanes)
        except Exception as error:
            note_fallback(error)
    return PLAIN


def _tested_vectors(lanes: int) -> Arithmetic:
    from . import vectors

    operations = vectors.loader(lanes), vectors.store, vectors.up_to, vectors.all_between
    _, load, store, up_to, all_between = arithmetic = Arithmetic(lanes, *operations)

    @compiled(allocates=False, fast=True)
    def use_each(values: np.ndarray) -> bool:
        x = load(values, 0)
        store(values, 0, up_to(x, 1.5, 1.0, math.sqrt(math.exp(math.log(x * x))) / 2 + x - 1))
        return all_between(x, 0.0, np.inf) and not all_between(x, 1.0, np.inf)

    values = np.arange(1.0, lanes + 1)
    expected = np.where(values <= 1.5, 1.0, 1.5 * values - 1)
    if not (use_each(values) and np.allclose(values, expected)):
        raise ArithmeticError("vectors give wrong answers")
    return arithmetic
