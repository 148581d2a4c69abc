"""End the process with a message if OpenDSS crashes although its script passed the trial.

Its memory is then damaged, so nothing can be raised and no run can go on.
"""

import atexit
import ctypes
import faulthandler
import os
import signal
import sys
from functools import cache
from types import FrameType
from typing import Any

_SIGNALS = [
    getattr(signal, name) for name in ("SIGSEGV", "SIGBUS", "SIGILL") if hasattr(signal, name)
]
# The modules from which the engine's library is called.
_CALLERS = ("dss.", "opendssdirect.", "voltvar.feeder.engine")
_place = ""


def blame(place: str) -> None:
    """From now on, lay a crash of the engine to this file, or file and line."""
    global _place
    _place = place
    _install()


def _is_in_engine(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_globals.get("__name__", "").startswith(_CALLERS)


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_crash(number: int) -> None:
    _set_handler()(number, None)
    if not _is_in_engine(sys._getframe().f_back):
        signal.raise_signal(number)  # another library's crash ends as it would have without us
        return
    text = (
        f"error: {_place}: OpenDSS crashed. Solve the model in OpenDSS itself, and look for a list "
        "that does not fit its count, or an element that names something which does not exist.\n"
    )
    os.write(2, text.encode(errors="replace"))
    os._exit(1)


@cache
def _set_handler() -> Any:
    """C's own `signal`. Python's would only note the signal, and run into the fault again."""
    function = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).signal
    function.argtypes, function.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    return function


@cache
def _install() -> None:
    """A program that has its own plans for a crash keeps them."""
    for number in () if faulthandler.is_enabled() else _SIGNALS:
        if signal.getsignal(number) == signal.SIG_DFL:
            if earlier := _set_handler()(number, _on_crash):
                _set_handler()(number, earlier)
            else:
                atexit.register(_set_handler(), number, None)
