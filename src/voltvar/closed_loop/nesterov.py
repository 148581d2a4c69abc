"""The accelerated iteration that `tune` solves its linear model with, and that model's adjoint.

`gauss_seidel` moves each phase by its law, so it cannot solve the adjoint, which has none. This
needs only a residual: Yu. Nesterov, "A method of solving a convex programming problem with
convergence rate O(1/k^2)", 1983, with the restarts of B. O'Donoghue and E. Candes, "Adaptive
restart for accelerated gradient schemes", Found. Comput. Math. 15, 2015.
"""

from collections.abc import Callable

import numpy as np

_MOST_ITERATIONS = 400


def accelerate(
    residual: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    gain: float,
    tolerance: np.ndarray,
) -> np.ndarray:
    """Drive a residual to zero in each column. One that overshoots loses its momentum.

    Parameters
    ----------
    residual
        Gives it for some values, and the numbers of their columns.
    start
        The first values.
    gain
        The loop's largest gain.
    tolerance
        For each column, the residual below which it is left alone.
    """
    step, root = 1 / (1 + gain), (1 + gain) ** -0.5
    found, columns = start.copy(), np.arange(start.shape[1])
    now = ahead = start
    for _ in range(_MOST_ITERATIONS):
        residuals = residual(ahead, columns)
        new = ahead + step * residuals
        going = np.abs(residuals).max(0, initial=0) > tolerance[columns]
        if 4 * np.count_nonzero(going) <= 3 * len(going):
            found[:, columns] = new
            columns, new, now, residuals = (
                columns[going],
                new[:, going],
                now[:, going],
                residuals[:, going],
            )
            if not columns.size:
                return found
        moved = new - now
        moved *= (np.einsum("ij,ij->j", moved, residuals) > 0) * ((1 - root) / (1 + root))
        now, ahead = new, new + moved
    found[:, columns] = now
    return found
