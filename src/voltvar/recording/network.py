"""What network.json holds: the feeder's shape, with the names that its parts have in the traces.

A field with a default is missing in results of the first release.
"""

from ..control import Curve
from .summary import JsonRecord


class BusRecord(JsonRecord):
    xy: tuple[float, float] | None
    distance: float | None = None  # from the nearest source, along closed branches
    points: list[str]  # the names of its voltages
    base_v: float | None = None  # their 1 pu


class BranchRecord(JsonRecord):
    name: str
    buses: list[str]
    open: bool


class DerRecord(JsonRecord):
    bus: str
    kva: float
    p_max_kw: float | None = None
    law: str | None = None
    balanced: bool = False
    curve: Curve | None = None
    phases: dict[str, str]  # for each of its phases, the name of the voltage that it senses


class NetworkRecord(JsonRecord):
    sources: list[str]
    distance_unit: str = ""
    buses: dict[str, BusRecord]
    branches: list[BranchRecord]
    ders: dict[str, DerRecord]
