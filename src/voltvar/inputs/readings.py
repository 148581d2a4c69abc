"""What is asked of a file, and what each layout's adapter makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..notes import Notes
from .times.zones import Times

LIGHT_QUANTITIES = frozenset({"ghi", "poa", "beam", "diffuse"})
# Weather that only refines the irradiance. Where it is missing, a model stands in.
OPTIONAL_QUANTITIES = frozenset({"dni", "dhi", "air_temperature", "wind_speed"})


@dataclass(frozen=True)
class Request:
    """The scenario's keys for one file. `key` is the one that names the file, for messages."""

    key: str = "profiles.pv"
    step_s: float | None = None
    unit: str | None = None
    stamps: str | None = None
    columns: Sequence[str] | None = None
    timezone: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: Sequence[str] = ()
    max_gap_s: float = 3600.0
    fill_gaps_s: float | None = None
    elements: Sequence[str] = ()  # the names of the loads or DERs that the file is for
    rated_kw: float = 0.0  # their total
    mapped: bool = False  # a table says whose each meter is

    @property
    def for_pv(self) -> bool:
        return self.key.endswith("pv")

    @property
    def wanted(self) -> list[str]:
        """The names that narrow the file down."""
        return [name for name in self.columns or () if name != "*"]


@dataclass(frozen=True)
class Place:
    """Degrees north and east, and metres above the sea."""

    latitude: float
    longitude: float
    altitude_m: float = 0.0


@dataclass(frozen=True)
class Channel:
    """One run of values: whose it is, in what unit, and what it measures.

    `quantity` is "power" or "reactive"; a flow through a meter (see `netting`); the irradiance
    "ghi", "poa", "beam" (normal) or "diffuse"; or one of OPTIONAL_QUANTITIES.
    """

    name: str
    unit: str | None
    quantity: str = "power"
    cumulative: bool = False  # a register that counts up


@dataclass
class Readings:
    """A file's values as it has them: a row per time, in rising order, and NaN where missing."""

    path: Path
    times: Times
    values: np.ndarray
    channels: list[Channel]
    notes: Notes = field(default_factory=Notes)
    stamps: str | None = None  # "start", "middle" or "end", for values that stand for intervals
    span_s: np.ndarray | None = None  # the length of each row's interval, where the file gives it
    smooth: bool = False  # intervals are joined by lines through their middles, not held
    metered: bool = False  # the names are meters, each with times of its own
    place: Place | None = None


@dataclass
class Rows:
    """Readings in kW, kvar, W/m2 or no unit, on common times. NaN is still missing.

    With an `end_s`, each row holds until the next one. `ready_s` is when it had been measured.
    """

    time_s: np.ndarray
    values: np.ndarray
    channels: list[Channel]
    step_s: float
    ready_s: np.ndarray
    end_s: float | None = None


def usual_step_s(time_s: np.ndarray) -> float:
    """The lower median of the spacing, which is one that occurs, even in three rows with a gap."""
    steps_s = np.diff(time_s)
    middle = (len(steps_s) - 1) // 2
    return float(np.partition(steps_s, middle)[middle])
