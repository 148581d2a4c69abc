"""The Modbus TCP connection to one SunSpec device, and the discovery of its models."""

import re
import statistics
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pydantic import BaseModel
from sunspec2.modbus.modbus import (
    REQ_COUNT_MAX,
    ModbusClientError,
    ModbusClientException,
    ModbusClientTCP,
    ModbusClientTimeout,
)

from ...errors import InputError, RunError
from ..base import DeviceUnreachable
from .registers import END_OF_MAP, MARKER, Model, layout, to_bytes, to_words

_BASE_ADDRESSES = (40000, 0, 50000)
_METERS = (101, 102, 103, 111, 112, 113, 701)
_MODELS_USED = (1, *_METERS, 120, 121, 123, 126, 131, 132, 702, 704, 705, 706, 712)
_MOST_MODELS, _MOST_CURVES, _MOST_CURVE_POINTS = 200, 32, 64
_TRANSIENT_EXCEPTIONS = {
    5: "it is still working on a request",
    6: "it is busy",
    10: "its gateway has no path to that unit_id",
    11: "its gateway got no answer from that unit_id",
}


class RequestRefused(RunError):
    """The device answered, and the answer was no."""


class ModbusAddress(BaseModel):
    """Where a device is, and how long it may take over a request."""

    host: str
    port: int
    unit_id: int
    timeout_s: float


class Link:
    """Reads and writes registers. Every failure is `DeviceUnreachable` or `RequestRefused`."""

    def __init__(self, address: ModbusAddress) -> None:
        self.address, self.name = address, f"{address.host}:{address.port} (unit {address.unit_id})"
        self._client = ModbusClientTCP(
            address.unit_id, address.host, address.port, address.timeout_s
        )
        self._durations_s: deque[float] = deque(maxlen=50)

    @property
    def request_s(self) -> float:
        """How long the device has lately taken over a request."""
        return statistics.median(self._durations_s)

    @property
    def is_open(self) -> bool:
        """Whether the connection has held since `discover`."""
        return self._client.socket is not None

    def close(self) -> None:
        self._client.disconnect()

    def read(self, address: int, count: int) -> list[int]:
        with self._guard(f"read {count} registers at {address}"):
            data = self._client.read(address, count)
            if len(data) != 2 * count:
                raise ModbusClientError("its answer has the wrong length")
        return to_words(data)

    def refresh(self, model: Model) -> None:
        """Read a model again in one request, so that values and scale factors belong together."""
        model.words = self.read(model.address, len(model.words))

    def write(self, model: Model, name: str, raw: int) -> None:
        """Write one point. Neighbours are left out, as devices refuse unimplemented ones."""
        point = model.points[name]
        with self._guard(f"set {model.id}.{name} to {raw}"):
            self._client.write(model.address + point.offset, to_bytes(point.encode(raw)))

    def with_curves(self, model: Model) -> Model:
        """Read a curve model again with its stored curves, which `discover` leaves out."""
        curves = min(model.raw("NCrv") or 0, _MOST_CURVES)
        points = layout(model.id, curves, min(model.raw("NPt") or 0, _MOST_CURVE_POINTS))
        end = max(point.offset + point.size for point in points.values())
        words = self.read(model.address, min(end, model.words[1] + 2))
        return Model(model.id, model.address, points, words)

    def discover(self) -> dict[int, Model]:
        """Connect afresh, walk the register map, and read the models that voltvar uses.

        pysunspec2's own scan would wait out a timeout at each base address, and report a silent
        device and a foreign one alike.
        """
        with self._guard("connect", connecting=True):
            self._client.connect()
        models: dict[int, Model] = {}
        address = self._find_map() + len(MARKER)
        for _ in range(_MOST_MODELS):
            try:
                model_id, length = self.read(address, 2)
            except RequestRefused:
                break  # Some devices leave out the end marker, or its length.
            # A second common model starts another device behind the same unit.
            another_device = model_id == 1 and 1 in models
            if another_device or model_id in (0, END_OF_MAP) or address + length + 4 > 0x10000:
                break
            if model_id in _MODELS_USED and model_id not in models:
                points = layout(model_id)
                # Of model 701, only a vendor's alarm text does not fit in one request.
                ends = [point.offset + point.size for point in points.values()]
                count = min(length + 2, max(end for end in ends if end <= REQ_COUNT_MAX))
                models[model_id] = Model(model_id, address, points, self.read(address, count))
            address += length + 2
        return models

    def _find_map(self) -> int:
        for base in _BASE_ADDRESSES:
            with suppress(RequestRefused):
                if tuple(self.read(base, len(MARKER))) == MARKER:
                    return base
        raise InputError(
            f"The Modbus server at {self.name} has no SunSpec map at register 40000, 0 or 50000. "
            "Check the address and unit_id, and turn SunSpec on in the device's Modbus settings."
        )

    @contextmanager
    def _guard(self, action: str, *, connecting: bool = False) -> Iterator[None]:
        began_s = time.monotonic()
        try:
            # pysunspec2 would quietly reconnect, to a device that nobody has identified or armed.
            if not (connecting or self.is_open):
                raise ModbusClientError("the connection is closed")
            yield
            self._durations_s.append(time.monotonic() - began_s)
        except ModbusClientException as error:
            # pysunspec2 keeps the exception code only in its message.
            match = re.search(r"\d+", str(error))
            code = int(match[0]) if match else 0
            if code in _TRANSIENT_EXCEPTIONS:
                raise self._lost(_TRANSIENT_EXCEPTIONS[code]) from error
            raise RequestRefused(
                f"The device at {self.name} refused to {action} (Modbus exception {code})."
            ) from error
        except (ModbusClientTimeout, TimeoutError) as error:
            raise self._lost(
                f"it hung up, or sent no Modbus answer within {self.address.timeout_s:g} s"
            ) from error
        except (ModbusClientError, OSError) as error:
            raise self._lost(str(error).removeprefix("Connection error: ")) from error
        except BaseException:
            # pysunspec2 does not number requests: after Ctrl-C, a late answer would be taken
            # for the answer to the next one.
            self.close()
            raise

    def _lost(self, cause: str) -> DeviceUnreachable:
        self.close()
        return DeviceUnreachable(f"The device at {self.name} is unreachable: {cause}.")
