"""Design and prove inverter Volt/Var control.

The names in `__all__` are the public Python API; every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError, VoltVarError

if TYPE_CHECKING:
    from .api import Result, check, compare, design, init, report, run, write_runner

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "VoltVarError",
    "check",
    "compare",
    "design",
    "init",
    "report",
    "run",
    "write_runner",
]


def __getattr__(name: str) -> Any:
    # On first use, so that an inverter process does not load the numerical libraries.
    if name in __all__:
        from . import api

        return getattr(api, name)
    raise AttributeError(f"module 'voltvar' has no attribute '{name}'")
