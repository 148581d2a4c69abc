"""One row of W (X + sI)^-1 for many values of s, without a factorisation for each.

A Krylov space is the same for every shift s, and a feeder's X has few large eigenvalues. So a basis
of one or two dozen vectors, built once, serves a whole search. This is the full orthogonalisation
method (Y. Saad, "Iterative Methods for Sparse Linear Systems", 2003, section 6.4), and it is exact
at the latest when the basis is complete.
"""

import math

import numpy as np
from scipy.linalg.lapack import dgesv

_RESIDUAL = 1e-13
_GROWTH = 6


class Resolvent:
    def __init__(self, x: np.ndarray, row: np.ndarray) -> None:
        """X + sI must have a positive definite symmetric part at each s that is asked for."""
        self._x, self._length = x, math.sqrt(row @ row)
        self._basis = row[None] / (self._length or 1)
        self._h = np.zeros((1, 0))  # basis[:-1] X = h^T basis
        self._complete = not self._length

    def __call__(self, s: float) -> np.ndarray:
        """row (X + sI)^-1"""
        while self._length:
            if size := self._h.shape[1]:
                shifted, first = self._h[:size].copy(order="F"), np.zeros(size)
                shifted.flat[:: size + 1] += s
                first[0] = 1
                y = dgesv(shifted, first, overwrite_a=True, overwrite_b=True)[2]
                if self._complete or abs(self._h[-1, -1] * y[-1]) < _RESIDUAL:
                    return self._length * y @ self._basis[:size]
            self._grow(size, min(size + max(_GROWTH, size // 2), len(self._x)))
        return self._basis[0]

    def _grow(self, size: int, wanted: int) -> None:
        basis, h = np.zeros((wanted + 1, len(self._x))), np.zeros((wanted + 1, wanted))
        basis[: size + 1], h[: size + 1, :size] = self._basis, self._h
        while size < wanted and not self._complete:
            known, new = basis[: size + 1], basis[size] @ self._x
            for _ in range(2):  # a second pass removes what rounding left
                parts = known @ new
                new -= parts @ known
                h[: size + 1, size] += parts
            h[size + 1, size] = left = math.sqrt(new @ new)
            size += 1
            self._complete = size == len(self._x) or left <= 1e-15 * abs(h[0, 0])
            basis[size] = new / (left or 1)
        self._basis, self._h = basis[: size + 1], h[: size + 1, :size]
