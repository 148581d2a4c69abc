"""Private OpenDSS engines, made through opendssdirect.py and freed with their owner."""

import os
import weakref
from typing import Any

import opendssdirect
from dss_python_backend.events import EventCallbackManager

DSSException: type[Exception] = opendssdirect.DSSException
# The C API itself. Its `ctx_` functions take a context as their first argument.
lib: Any = opendssdirect.dss._api_util.lib_unpatched
ffi: Any = opendssdirect.dss._api_util.ffi


def new_context(owner: object) -> Any:
    """An engine with DSS-Python's interface, which lives exactly as long as `owner`."""
    folder = os.getcwd()
    direct = opendssdirect.NewContext()
    os.chdir(folder)  # a new context moves the process to where the library was loaded
    dss = direct.to_dss_python()
    dss.AllowChangeDir = False
    dss.AllowDOScmd = False
    dss.AllowEditor = False
    dss.AllowForms = False
    weakref.finalize(owner, _free, direct, dss).atexit = False
    return dss


def calculate(expression: str) -> float:
    """The number that the engine makes of a value such as "(2 3 *)"."""
    owner: set[None] = set()  # any object that can be weakly referred to
    engine = new_context(owner)
    # Through a command: the engine's bare parser ends the process on a word that it does not know.
    engine.Text.Command = f"New Circuit.x angle={expression}"
    return float(engine.ActiveCircuit.Vsources.AngleDeg)


def _free(direct: Any, dss: Any) -> None:
    """Each binding lists its contexts under weak keys that the values keep alive for ever."""
    util = dss._api_util
    util.unregister_callbacks()
    util.unregister_callbacks = lambda: None  # its __del__ would list the context again
    for listing in (
        direct._ctx_to_dss,
        dss._ctx_to_dss,
        util._ctx_to_util,
        EventCallbackManager._ctx_to_manager,
    ):
        listing.pop(util.ctx, None)
    ffi.release(util.ctx)
