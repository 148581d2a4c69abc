"""Times as users write them, and the grid of steps that a run walks along.

Study time is in seconds since midnight of the study's first day. Forecast intervals and gain
periods are aligned to that midnight, wherever the run starts.
"""

import datetime
import math
import re
from dataclasses import dataclass

DAY_S = 86_400

_UNIT_S = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600, "d": DAY_S}
_PART = r"(\d+\.?\d*|\.\d+)\s*(ms|sec|s|min|m|hr|h|d)\s*"


def parse_duration(value: object) -> float:
    """Seconds from "100ms", "90s", "1h30min", "2d" or a plain number of seconds."""
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    text = str(value).strip().lower()
    if not re.fullmatch(f"(?:{_PART})+", text):
        raise ValueError('write a duration such as "100ms", "90s", "30min", "24h" or "2d"')
    return round(sum(float(n) * _UNIT_S[unit] for n, unit in re.findall(_PART, text)), 6)


def parse_clock(value: object) -> float:
    """Study time from "11:30" or "11:30:05.5". Hours past 24 reach later days."""
    if isinstance(value, datetime.time):
        value = value.isoformat()
    match = re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", str(value).strip())
    if match is None:
        raise ValueError('write a time of day in quotes, such as "11:30" or "11:30:05"')
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3] or 0)


def format_clock(time_s: float) -> str:
    """The inverse of `parse_clock`, to the millisecond."""
    minutes, ms = divmod(round(time_s * 1000), 60_000)
    seconds = f"{ms / 1000:06.3f}".rstrip("0").rstrip(".")
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds}"


def is_multiple(span_s: float, step_s: float) -> bool:
    return abs(span_s / step_s - round(span_s / step_s)) < 1e-6


@dataclass(frozen=True)
class Timeline:
    """Step k of a run happens at `time_s(k)`, for k in range(steps)."""

    start_s: float
    step_s: float
    steps: int

    @property
    def end_s(self) -> float:
        return self.time_s(self.steps)

    def time_s(self, step: int) -> float:
        return round(self.start_s + step * self.step_s, 6)

    def step_at(self, time_s: float) -> int:
        """The first step at or after a time."""
        return math.ceil((time_s - self.start_s) / self.step_s - 1e-4)

    def count(self, span_s: float) -> int:
        return round(span_s / self.step_s)

    def updates(self, period_s: float) -> list[float]:
        """The run's start, then every later multiple of the period inside the run."""
        return [start for start, _ in spans(self.start_s, self.end_s, period_s, clip=True)]


def floor_to(time_s: float, period_s: float) -> float:
    return round(math.floor(time_s / period_s + 1e-9) * period_s, 6)


def spans(
    start_s: float, end_s: float, period_s: float, *, clip: bool = False
) -> list[tuple[float, float]]:
    """The aligned periods that overlap [start, end), cut to it if `clip`."""
    first, last = math.floor(start_s / period_s + 1e-9), math.ceil(end_s / period_s - 1e-9)
    whole = [(round(i * period_s, 6), round((i + 1) * period_s, 6)) for i in range(first, last)]
    return [(max(a, start_s), min(b, end_s)) for a, b in whole] if clip else whole
