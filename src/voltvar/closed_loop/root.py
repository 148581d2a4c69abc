"""Where one DER's law meets the voltage that its own output brings.

The law's first answer brackets the root, and the Illinois form of regula falsi then finds it:
M. Dowell and P. Jarratt, "A modified regula falsi method for computing the root of an equation",
BIT 11, 1971.
"""

from typing import NamedTuple

from ..compiling import compiled
from ..control.phase import Phase
from ..control.step import settled_phase

_MOST_TRIALS = 24


class Precision(NamedTuple):
    """When to stop. The residual is the voltage that an answer brings, less the one answered.

    Attributes
    ----------
    residual_pu, of_shift
        An answer stands if its residual is within this, plus this share of the shift in voltage.
    straight_pu
        Interpolate in a first bracket that is narrower than this.
    of_first
        Interpolate once the residual is below this share of the first.
    """

    residual_pu: float
    of_shift: float = 0.0
    straight_pu: float = 0.0
    of_first: float = 0.0


@compiled(allocates=False, fast=True, inline=True, inner=True)
def own_equilibrium(
    phase: Phase,
    v_pu: float,
    available_kw: float,
    output: tuple[float, float],
    sensitivity: tuple[float, float],
    precision: Precision,
) -> tuple[float, float]:
    """The kW and kvar at which a phase's law is satisfied, with the rest of the feeder held.

    Parameters
    ----------
    phase
        Its record, with its law.
    v_pu, output
        Its voltage, and the kW and kvar that it gives at present.
    available_kw
        What it could give.
    sensitivity
        The rise of its voltage in pu for a kW, and for a kvar, of its own.
    precision
        When to stop.
    """
    # `last` is the latest trial, and `far` the other end of the bracket.
    shift = last = last_p = last_q = last_residual = first = weight = 0.0
    far = far_p = far_q = far_residual = p = q = 0.0
    for trial in range(_MOST_TRIALS):
        p, q = settled_phase(phase, v_pu + shift, available_kw)
        residual = sensitivity[0] * (p - output[0]) + sensitivity[1] * (q - output[1]) - shift
        if abs(residual) <= precision.of_shift * abs(shift) + precision.residual_pu:
            break
        if residual * last_residual < 0:
            far, far_p, far_q, far_residual, weight = last, last_p, last_q, last_residual, 1.0
        elif trial == 1:  # the law pushes the voltage on, so there is no bracket
            break
        else:
            weight *= 0.5
        last, last_p, last_q, last_residual = shift, p, q, residual
        if trial == 0:
            shift, first = residual, abs(residual)
        elif abs(residual) < precision.of_first * first or (
            trial == 1 and first < precision.straight_pu
        ):
            share = far_residual / (far_residual - residual)
            return far_p + share * (p - far_p), far_q + share * (q - far_q)
        else:
            shift = last - residual * (last - far) / (residual - weight * far_residual)
    return p, q
