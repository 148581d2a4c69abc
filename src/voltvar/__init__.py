"""Design and test inverter Volt/Var control.

`init` starts a study, `check` looks it over, `calibrate` corrects its model from meters, `run` and
`compare` simulate it, `tune` designs fixed settings, `export` writes them for loading, and
`capacity` finds how much PV the feeder can host.

The names in `__all__` are the public Python API; every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError, VoltVarError
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import (
        Result,
        calibrate,
        capacity,
        check,
        compare,
        design,
        export,
        init,
        inspect,
        report,
        restore,
        run,
        tune,
        write_runner,
    )
    from .control.laws.base import Law

__all__ = [
    "InputError",
    "Law",
    "Result",
    "RunError",
    "VoltVarError",
    "calibrate",
    "capacity",
    "check",
    "compare",
    "design",
    "export",
    "init",
    "inspect",
    "report",
    "restore",
    "run",
    "tune",
    "write_runner",
]


def __getattr__(name: str) -> Any:
    # On first use, so that an inverter process does not load the numerical libraries.
    if name in __all__:
        module = ".control.laws.base" if name == "Law" else ".api"
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module 'voltvar' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])
