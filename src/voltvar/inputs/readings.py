"""What is asked of a file, and the three forms that its values take on their way to a study.

Each layout's reader gives `Readings`. Those are put on common times as `AlignedReadings`, which
become a `Series` once their missing values are filled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np

from ..clock import DAY_S
from ..notes import Notes, listed
from .declaration import Layout
from .times.zones import FileZone, Times

LIGHT_QUANTITIES = frozenset({"ghi", "poa", "beam", "diffuse"})
# Weather that only refines the irradiance. Where it is missing, a model stands in.
OPTIONAL_QUANTITIES = frozenset({"dni", "dhi", "air_temperature", "wind_speed"})

Span = tuple[float, float]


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
    mapped: Sequence[str] = ()  # the meters of a table that says whose each is
    format: str | None = None  # the name of the reader to use
    layout: Layout = field(default_factory=Layout)
    first_day: date | None = None  # of a file that has no dates
    fill: bool = True  # whether missing values are filled in, or stay NaN

    @property
    def kind(self) -> str:
        """What is asked for: "load", "pv" or "voltage"."""
        name = self.key.rpartition(".")[2]
        return name if name in ("load", "pv") else "voltage"

    @property
    def for_pv(self) -> bool:
        return self.kind == "pv"

    @cached_property
    def known(self) -> set[str]:
        """The names of the `elements`, in lower case."""
        return {name.lower() for name in self.elements}

    @cached_property
    def _meters(self) -> set[str]:
        return self.known | {name.lower() for name in self.mapped}

    def knows(self, name: str) -> bool:
        """Whether the study has an element or a meter of this name."""
        return bool(name) and name.lower().removeprefix("load.").removeprefix("pv.") in self._meters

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

    `quantity` is "power", "reactive" or "voltage"; a flow through a meter (see `netting`); the
    irradiance "ghi", "poa", "beam" (normal) or "diffuse"; or one of OPTIONAL_QUANTITIES.
    """

    name: str
    unit: str | None
    quantity: str = "power"
    cumulative: bool | None = None  # a register that counts up; None where nothing says
    part: str = ""  # the tariff or the phase
    sources: tuple[str, ...] = ()  # the columns, or the labels of rows, that it is made of

    @property
    def label(self) -> str:
        """Its columns and its meter, for a message."""
        columns = listed((s for s in self.sources if s), quoted=True)
        if self.name and not any(self.name in source for source in self.sources):
            return f"{columns} of {self.name!r}" if columns else repr(self.name)
        return columns or "the series"


@dataclass(frozen=True)
class ColumnUse:
    """What became of one of a file's columns, or of the rows that have one label."""

    name: str
    role: str
    unit: str | None = None


@dataclass
class Readings:
    """A file's values as it has them: a row per time, in rising order, and NaN where missing."""

    path: Path
    times: Times
    values: np.ndarray
    channels: list[Channel]
    notes: Notes
    smooth: bool = False  # intervals are joined by lines through their middles, not held
    metered: bool = False  # the names are meters, each with times of its own
    place: Place | None = None
    by_headers: bool = False  # its columns were given roles, and are not simply a series each
    reader: str = "table"
    layout: Layout | None = None  # the declaration that reads it so, if it is a table
    headers: Sequence[str] = ()
    category: str | None = None  # the column whose labels tell the rows of a meter apart
    unit_column: str | None = None


@dataclass
class AlignedReadings:
    """Readings in kW, kvar, W/m2 or no unit, on common times. NaN is still missing.

    With an `end_s`, each row holds until the next one. `ready_s` is when it had been measured.
    """

    time_s: np.ndarray
    values: np.ndarray
    channels: list[Channel]
    step_s: float
    ready_s: np.ndarray
    end_s: float | None = None


@dataclass(kw_only=True)
class Series(AlignedReadings):
    """Values (rows x columns) at increasing seconds since the first local midnight.

    Only optional weather has NaN, unless the request is not to fill. Inside a column's gaps, spans
    of (start_s, end_s), its values are placeholders.
    """

    column_gaps: list[list[Span]]
    first_day: date | None
    zone: FileZone | None
    typical: bool  # its dates have no year of their own
    metered: bool
    place: Place | None
    notes: Notes
    reader: str
    layout: Layout | None
    columns: list[ColumnUse]

    @cached_property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @cached_property
    def units(self) -> list[str | None]:
        return [channel.unit for channel in self.channels]

    @cached_property
    def quantities(self) -> list[str]:
        return [channel.quantity for channel in self.channels]

    @property
    def is_weather(self) -> bool:
        return self.quantities[0] in LIGHT_QUANTITIES

    def measured(self, col: int) -> np.ndarray:
        """Whether each row lies outside a column's gaps."""
        known = np.ones(len(self.time_s), bool)
        for start_s, end_s in self.column_gaps[col]:
            first = np.searchsorted(self.time_s, start_s, "right" if self.end_s is None else "left")
            known[first : np.searchsorted(self.time_s, end_s)] = False
        return known

    def columns_of(self, quantity: str) -> list[int]:
        return [col for col, own in enumerate(self.quantities) if own == quantity]


def merge_spans(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start_s, end_s in sorted(spans):
        if merged and start_s < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end_s, merged[-1][1]))
        else:
            merged.append((start_s, end_s))
    return merged


def guess_stamps(readings: Readings, request: Request) -> str:
    """Whole days that run from one step past midnight to midnight are stamped at the ends."""
    time_s = readings.times.time_s
    first_s, last_s = time_s[0] % DAY_S, readings.times.wall_s(time_s[-1]) % DAY_S
    at_ends = first_s == usual_step_s(time_s) and last_s == 0
    stamps, other = ("end", "start") if at_ends else ("start", "end")
    readings.notes.info(
        "data",
        f"{readings.path}: each time is taken as the {stamps} of an interval of energy. "
        f'If it is the {other}, set {request.key}_stamps = "{other}".',
    )
    return stamps


def usual_step_s(time_s: np.ndarray) -> float:
    """The lower median of the spacing, which is one that occurs, even in three rows with a gap."""
    steps_s = np.diff(time_s)
    middle = (len(steps_s) - 1) // 2
    return float(np.partition(steps_s, middle)[middle])
