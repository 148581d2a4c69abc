"""Where the loop of inverters and feeder comes to rest, and whether it gets there.

| Model  | Entry                  | Method                                         |
|--------|------------------------|------------------------------------------------|
| AC     | `ac.Settler`           | `anderson`, with a power flow in each step     |
| linear | `linear.Block.settle`  | `gauss_seidel`, on the matrices X and R        |

Both take the laws from `control`, and solve each DER's own equation with `root`. Where nothing
saturates, `linear.Block.equilibrium` is the paper's closed form. `defect_correction` repeats the
linear search on offsets that power flows have corrected, to verify a design. `nesterov` serves
the tuner, which needs an adjoint beside each equilibrium. `stability` says whether an equilibrium
would be reached.
"""

from .linear import Block, DerOutput, LinearNetwork, largest_norm
from .response import Response, Setting, as_modelled, plain_inverter, senses_voltage

__all__ = [
    "Block",
    "DerOutput",
    "LinearNetwork",
    "Response",
    "Setting",
    "as_modelled",
    "largest_norm",
    "plain_inverter",
    "senses_voltage",
]
