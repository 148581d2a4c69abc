"""Every raw cffi call into HELICS. The Python wrappers take too long for the 100 ms loop."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import helics as h
from helics.capi import ffi, lib

from ...errors import RunError

_NULL = ffi.NULL
get_vector = lib.helicsInputGetVector
publish_vector = lib.helicsPublicationPublishVector
is_updated: Callable[[Any], int] = lib.helicsInputIsUpdated


def end_federation(broker: Any, cause: str) -> None:
    """A global error. The wrapper for this call does not encode its text, and so always fails."""
    lib.helicsBrokerGlobalError(broker.handle, -1, cause.encode(errors="replace"), _NULL)


def end_from_core(core: Any, cause: str) -> None:
    lib.helicsCoreGlobalError(core.handle, -1, cause.encode(errors="replace"), _NULL)


class Clock:
    """Time requests of one federate."""

    def __init__(self, federate: Any) -> None:
        self._handle, self._error = federate.handle, ffi.new("HelicsError*")
        self._error.message = _NULL

    def wait_until(self, time_s: float) -> None:
        granted = lib.helicsFederateRequestTime(self._handle, time_s, self._error)
        if self._error.error_code:
            raise RunError(f"HELICS stopped: {ffi.string(self._error.message).decode()}")
        if abs(granted - time_s) > 1e-6:
            raise RunError(f"the federation was halted {time_s:g} s into the run.")


class VectorBank:
    """Many vector inputs or publications, as slices of one writable buffer of doubles."""

    def __init__(self, interfaces: Sequence[Any], buffer: Any, widths: Sequence[int]) -> None:
        self._memory = ffi.from_buffer("double[]", buffer)
        self.size_memory = bytearray(4 * len(widths))  # the length of each value read, as C ints
        self._sizes = ffi.from_buffer("int[]", self.size_memory)
        ends = zip(interfaces, accumulate(widths), widths, strict=True)
        slots = [(one.handle, self._memory + (end - width), width) for one, end, width in ends]
        self._to_get = [(*slot, self._sizes + i, _NULL) for i, slot in enumerate(slots)]
        self._to_publish = [(*slot, _NULL) for slot in slots]

    def read(self) -> None:
        for arguments in self._to_get:
            get_vector(*arguments)

    def publish(self) -> None:
        for arguments in self._to_publish:
            publish_vector(*arguments)


class VectorBuffer:
    """Room for a message of `width` doubles, for calls that run no Python code.

    To read: `get_vector(handle, *to_get)`, check that `size[0] == width`, and look at `values`.
    To publish: fill `values`, and `publish_vector(handle, *to_publish)`.
    """

    def __init__(self, width: int) -> None:
        data = ffi.new("double[]", width + 1)  # one more than is right, to see a longer message
        self.width, self.size, self.memory = width, ffi.new("int*"), ffi.buffer(data)
        self.values = memoryview(self.memory).cast("d")
        self.to_get, self.to_publish = (data, width + 1, self.size, _NULL), (data, width, _NULL)


def drive_by_callback(
    federate: Any,
    on_time: Callable[[float, Any], float],
    stop_s: float,
    on_error: Callable[[BaseException], None],
) -> list[Any]:
    """Have the core call `on_time` at each grant. Keep the result until the core has ended."""

    def raised(kind: type, error: BaseException, traceback: object) -> None:
        on_error(error)  # cffi would print the exception and carry on

    def helics_failed(code: int, message: Any, _: Any) -> None:
        on_error(RunError(f"HELICS stopped: {ffi.string(message).decode()}"))

    step = ffi.callback("double(double, void*)", on_time, error=stop_s, onerror=raised)
    failed = ffi.callback("void(int, const char*, void*)", helics_failed)
    # Only the stop time ends a callback federate; asking for the maximum time leaves it waiting.
    lib.helicsFederateSetTimeProperty(
        federate.handle, lib.HELICS_PROPERTY_TIME_STOPTIME, stop_s, _NULL
    )
    h.helicsCallbackFederateNextTimeCallback(federate, step, _NULL)
    lib.helicsFederateErrorHandlerCallback(federate.handle, failed, _NULL, _NULL)
    return [step, failed]
