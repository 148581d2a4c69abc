"""One DER, and the names that it may have."""

import re
from dataclasses import dataclass

from ..elements.own_control import OwnControl

ROLES = ("broker", "grid", "forecast", "optimizer")
# A DER's name becomes part of HELICS keys, runner commands, file names and CSV cells.
NAME = re.compile(r"\w[\w. -]{0,63}")


@dataclass(frozen=True)
class Der:
    """One inverter. Each of its phases joins a pair of conductors and has an equal share.

    The three limits are totals of at most `kva`. `origin` is "model", "table" or "rule".
    """

    name: str
    bus: str
    pairs: tuple[tuple[int, int], ...]
    kva: float
    peak_kw: float
    p_max_kw: float
    q_inject_kvar: float
    q_absorb_kvar: float
    origin: str
    dc_kw: float | None = None  # the array's rating, where the model or the table states one
    element: str = ""  # the PVSystem that it was adopted from, as "pvsystem.name"
    own: OwnControl | None = None
    row: int | None = None  # in the DER table


class NameMaker:
    """Makes names that are safe to use, and differ from each other in more than letter case."""

    def __init__(self, taken: list[str]) -> None:
        self._taken = {name.lower() for name in [*taken, *ROLES]}
        self._last: dict[str, int] = {}

    def __call__(self, wanted: str) -> str:
        name = stem = re.sub(r"[^\w-]|^-", "_", wanted)[:58]
        while name.lower() in self._taken:
            self._last[stem] = self._last.get(stem, 1) + 1
            name = f"{stem}_{self._last[stem]}"
        self._taken.add(name.lower())
        return name
