"""SunSpec points as Modbus registers: where each one lies, and how it holds a value."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from sunspec2.device import get_model_def

MARKER = (0x5375, 0x6E53)  # "SunS", which opens every register map
END_OF_MAP = 0xFFFF

_SIGNED = ("int16", "int32", "int64", "sunssf", "pad")
_ZERO_WHEN_ABSENT = ("string", "acc16", "acc32", "acc64")


@dataclass(frozen=True)
class RegisterPoint:
    """One point of a model. `offset` counts registers from the model's ID."""

    offset: int
    size: int
    kind: str
    scale_factor: str | None
    writable: bool
    symbols: tuple[int, ...]

    def holds(self, raw: int) -> bool:
        """Whether an integer fits, short of the pattern for "not implemented"."""
        count = 1 << 16 * self.size
        return abs(raw) < count // 2 if self.kind in _SIGNED else 0 <= raw < count - 1

    def encode(self, raw: float | str | None) -> list[int]:
        """Return the registers for an unscaled value; None gives "not implemented"."""
        if isinstance(raw, str):
            data = raw.encode()[: 2 * self.size].ljust(2 * self.size, b"\0")
        elif self.kind == "float32":
            data = struct.pack(">f", math.nan if raw is None else raw)
        elif raw is not None:
            data = round(raw).to_bytes(2 * self.size, signed=self.kind in _SIGNED)
        elif self.kind in _SIGNED:
            return [0x8000] + [0] * (self.size - 1)
        else:
            return [0 if self.kind in _ZERO_WHEN_ABSENT else 0xFFFF] * self.size
        return to_words(data)


def to_words(data: bytes) -> list[int]:
    """Split big-endian bytes into registers."""
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def to_bytes(words: Sequence[int]) -> bytes:
    """Join registers into big-endian bytes."""
    return b"".join(word.to_bytes(2) for word in words)


@cache
def layout(model_id: int, curves: int = 0, per_curve: int = 0) -> Mapping[str, RegisterPoint]:
    """Return a model's points by name, from the definitions that ship with pysunspec2.

    It has so many stored `curves`, of `per_curve` points each, with names like `Crv.1.Pt.2.V`.
    """
    repeats = {"Crv": curves, "curve": curves, "Pt": per_curve}
    points: dict[str, RegisterPoint] = {}

    def add(group: Mapping[str, Any], prefix: str, offset: int) -> int:
        for entry in group["points"]:
            points[prefix + entry["name"]] = RegisterPoint(
                offset,
                entry["size"],
                entry["type"],
                entry.get("sf"),
                entry.get("access") == "RW",
                tuple(symbol["value"] for symbol in entry.get("symbols", ())),
            )
            offset += entry["size"]
        for inner in group.get("groups", ()):
            count = repeats.get(inner["name"], 0) if "count" in inner else 1
            for number in range(1, count + 1):
                offset = add(inner, f"{prefix}{inner['name']}.{number}.", offset)
        return offset

    add(get_model_def(model_id)["group"], "", 0)
    return points


@dataclass
class Model:
    """One model of a device, with its registers from the ID on. Equality ignores their values."""

    id: int
    address: int
    points: Mapping[str, RegisterPoint]
    words: list[int] = field(compare=False)

    def raw(self, name: str) -> int | None:
        """Return a point's unscaled value, or None if the device does not implement it."""
        if (point := self.points.get(name)) is None:
            return None
        words = self.words[point.offset : point.offset + point.size]
        # Devices built to an early revision end a model before its last points.
        if len(words) < point.size or words == point.encode(None):
            return None
        return int.from_bytes(to_bytes(words), signed=point.kind in _SIGNED)

    def has(self, name: str | None) -> bool:
        """Whether the device implements a point. None stands for one that this model lacks."""
        return name is not None and self.raw(name) is not None

    def step(self, name: str) -> float | None:
        """Return what one count of a point is worth, or None without a valid scale factor."""
        scale_factor = self.points[name].scale_factor
        exponent = 0 if scale_factor is None else self.raw(scale_factor)
        return None if exponent is None or abs(exponent) > 10 else 10.0**exponent

    def value(self, name: str) -> float | None:
        """Return a point's value in its own unit, or None if it is not implemented."""
        if (raw := self.raw(name)) is None:
            return None
        if self.points[name].kind == "float32":
            (number,) = struct.unpack(">f", raw.to_bytes(4))
            return number if math.isfinite(number) else None
        step = self.step(name)
        return None if step is None else raw * step

    def text(self, name: str) -> str:
        """Return a string point, without padding or characters that a terminal would act on."""
        point = self.points[name]
        data = to_bytes(self.words[point.offset : point.offset + point.size])
        decoded = data.split(b"\0")[0].decode(errors="replace")
        return "".join(filter(str.isprintable, decoded)).strip()
