"""Meters that are not to be believed, and what the user is told of them."""

from collections import defaultdict
from dataclasses import dataclass

from ....notes import listed

_BELIEVABLE_PU = 0.7, 1.3
_STUCK_READINGS, _STUCK_PU = 4, 0.005
_WHY = {
    "unknown": "the optimizer's model judges no voltage of that name",
    "absurd": f"the value was no voltage from {_BELIEVABLE_PU[0]} to {_BELIEVABLE_PU[1]} pu",
    "stuck": f"the value stood still while the voltage moved by over {_STUCK_PU} pu",
    "contradicted": "the other meters and the model put the voltage over 0.01 pu from the value",
}


@dataclass
class _Standstill:
    """How long a meter has read one value, and the range of its voltage meanwhile."""

    read_pu: float
    readings: int = 0
    lowest_pu: float = float("inf")
    highest_pu: float = float("-inf")

    @property
    def stuck(self) -> bool:
        return self.readings >= _STUCK_READINGS and self.highest_pu - self.lowest_pu > _STUCK_PU


class MeterFaults:
    """Judges each reading anew, so a meter that recovers is used again."""

    def __init__(self) -> None:
        self._still: dict[str, _Standstill] = {}
        self._named: set[tuple[str, str]] = set()
        self._news: dict[str, list[str]] = defaultdict(list)
        self._left_out: set[str] = set()

    def usable(self, name: str, read_pu: float, *, known: bool) -> bool:
        """Whether a reading passes the tests that need no other meter."""
        if name not in self._still or self._still[name].read_pu != read_pu:
            self._still[name] = _Standstill(read_pu)
        self._still[name].readings += 1
        faults = {
            "unknown": not known,
            "absurd": not _BELIEVABLE_PU[0] <= read_pu <= _BELIEVABLE_PU[1],
            "stuck": self._still[name].stuck,
        }
        fault = next((fault for fault, found in faults.items() if found), None)
        if fault:
            self.leave_out(name, fault)
        return fault is None

    def follow(self, name: str, v_pu: float) -> None:
        """Note the best estimate of the voltage at the time of a meter's last reading."""
        still = self._still[name]
        still.lowest_pu, still.highest_pu = min(still.lowest_pu, v_pu), max(still.highest_pu, v_pu)

    def leave_out(self, name: str, fault: str) -> None:
        self._left_out.add(name)
        if (name, fault) not in self._named:
            self._named.add((name, fault))
            self._news[fault].append(name)

    def take(self) -> tuple[list[str], list[str]]:
        """The meters left out since the last call, and notes on the faults that are new."""
        left_out, news = sorted(self._left_out), self._news
        self._left_out, self._news = set(), defaultdict(list)
        return left_out, [
            f"Readings of {listed(names, noun='meter', quoted=True)} were left out, as "
            f"{_WHY[fault]}. The column left_out of feedback.csv says in which periods."
            for fault, names in news.items()
        ]
