"""The one message that the optimizer broadcasts to every inverter."""

import json
import math
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Gains:
    """Gains for q in per unit of `base_kva` on each phase, in force from `start_s` to `end_s`.

    The law acts on voltage outside [low_pu, high_pu]; with both at 1 it is the paper's law.
    """

    start_s: float
    end_s: float
    eta: float
    alpha: float
    base_kva: float
    low_pu: float = 1.0
    high_pu: float = 1.0

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, vars(self).values())):
            raise ValueError("every value must be finite")
        if not (0 <= self.eta <= 1 and self.alpha >= 0 and (1 - self.eta) * self.alpha < 2):
            raise ValueError("gains need 0 <= eta <= 1 and 0 <= (1 - eta) alpha < 2")
        if not 0.5 <= self.low_pu <= self.high_pu <= 1.5:
            raise ValueError("the band needs 0.5 <= low_pu <= high_pu <= 1.5")
        if self.base_kva <= 0 or self.end_s <= self.start_s:
            raise ValueError("base_kva must be positive, and end_s after start_s")

    def encode(self, report: dict[str, Any]) -> str:
        """JSON for the broadcast. `report` says how the design went; inverters ignore it."""
        return json.dumps({**report, **asdict(self)})

    @classmethod
    def decode(cls, text: str) -> "Gains":
        """Raises ValueError for a message that is malformed or out of range."""
        try:
            data = json.loads(text)
            wanted = [f.name for f in fields(cls) if f.default is MISSING or f.name in data]
            return cls(**{name: float(data[name]) for name in wanted})
        except (KeyError, TypeError) as error:
            raise ValueError(f"not a gains message: {error!r}") from None


class GainSchedule:
    """Holds broadcasts until their start, and drops them some grace after their end."""

    def __init__(self, grace_s: float) -> None:
        self._grace_s = grace_s
        self._held: list[Gains] = []
        self.next_change_s = -math.inf

    def receive(self, gains: Gains) -> None:
        self._held = [held for held in self._held if held.start_s < gains.start_s] + [gains]
        self.next_change_s = -math.inf

    def in_force(self, time_s: float) -> Gains | None:
        """The gains for a step. The answer stays the same until `next_change_s`."""
        time_s += 1e-7
        waiting = [gains for gains in self._held if gains.start_s > time_s]
        started = [gains for gains in self._held if gains.start_s <= time_s][-1:]
        started = [gains for gains in started if time_s < gains.end_s + self._grace_s]
        self._held = started + waiting
        changes = [g.start_s for g in waiting] + [g.end_s + self._grace_s for g in started]
        self.next_change_s = min(changes, default=math.inf) - 1e-7
        return started[0] if started else None
