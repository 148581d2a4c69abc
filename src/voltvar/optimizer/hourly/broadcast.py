"""What the optimizer sends out for a period: its gains, and a report on their design."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

from ...control import Gains

# Left out of the message where they have no value. The other keys are then null.
_OPTIONAL = ("sca", "verified_risk", "verified_bound", "corrections", "notes", "feedback")


@dataclass(frozen=True)
class ScaIterate:
    """One iteration of the paper's Algorithm 1."""

    iteration: int
    x1: float
    x2: float
    s: float
    cost: float
    constraint: float  # the highest smoothed constraint over all rows; at most 0 where feasible
    gamma: float
    rows: int


@dataclass(frozen=True)
class FeedbackReport:
    """How a design allowed for a wrong model, as docs/feedback.md explains."""

    basis: str  # "meters" or "uncertainty"
    correction_pu: float
    margin_under_pu: float
    margin_over_pu: float
    learned_under_pu: float
    learned_over_pu: float
    source_offset_pu: float
    impedance: float
    sensing_rms_pu: float
    noncompliant: float
    meters: int
    left_out: str
    age_s: float | None
    surprise_pu: float | None


@dataclass(frozen=True)
class DesignReport:
    """How a design went, as docs/method.md explains. Another party's may lack any field."""

    sca: list[ScaIterate] | None
    status: str | None
    epsilon_met: float | None
    verified_risk: float | None
    verified_bound: float | None
    corrections: int | None
    s: float | None
    x_norm: float | None
    epsilon: float | None
    predicted_risk: float | None
    unsolved_samples: int | None
    unsettled_samples: int | None
    calm: bool | None
    delay_s: float | None
    source_pu: float | None
    sample_s: float | None
    notes: list[str] | None
    solve_s: float | None
    feedback: FeedbackReport | None = None

    @property
    def doubtful(self) -> bool:
        """Whether it could not be confirmed, or one of its tests gave up."""
        gave_up = self.calm is False or self.unsolved_samples or self.unsettled_samples
        return self.status == "unconfirmed" or bool(gave_up)


class Broadcast(NamedTuple):
    """A period's gains, and how their design went."""

    gains: Gains
    report: DesignReport

    def encode(self) -> str:
        report = asdict(self.report).items()
        return self.gains.encode({k: v for k, v in report if v is not None or k not in _OPTIONAL})

    @classmethod
    def decode(cls, text: str) -> "Broadcast":
        """Read a gains message. Raises ValueError for bad gains, but takes any report as it is."""
        gains, message = Gains.decode(text), json.loads(text)
        log = message["sca"] if isinstance(message.get("sca"), list) else None
        message["sca"] = log and [_fill(ScaIterate, row) for row in log if isinstance(row, dict)]
        message["notes"] = [str(note) for note in message.get("notes") or ()] or None
        told = message.get("feedback")
        message["feedback"] = _fill(FeedbackReport, told) if isinstance(told, dict) else None
        return cls(gains, _fill(DesignReport, message))


def _fill(record: type, message: dict[str, Any]) -> Any:
    """A dataclass from the keys that it knows, with None for those that are missing."""
    return record(*(message.get(field.name) for field in fields(record)))
