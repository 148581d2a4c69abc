"""Mean voltages as a message. The grid sends the true ones in this form, and the meters theirs."""

import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple


class MeterReadings(NamedTuple):
    """The mean voltage of some nodes, in pu by name, from `start_s` to `end_s` of study time."""

    start_s: float
    end_s: float
    v_pu: dict[str, float]


def encode(intervals: Iterable[MeterReadings]) -> str:
    return json.dumps({"intervals": [interval._asdict() for interval in intervals]})


def decode(text: str) -> list[MeterReadings]:
    """Read a message, or raise ValueError.

    One meter's fault does not spoil the others' readings: null is left out, and any other value
    that is no number becomes NaN.
    """
    try:
        return [_interval(interval) for interval in json.loads(text)["intervals"]]
    except KeyError as error:
        raise ValueError(f"it lacks {error}") from None
    except (TypeError, AttributeError, RecursionError, json.JSONDecodeError):
        raise ValueError(
            'it is not of the form {"intervals": [{"start_s": 0, "end_s": 900, "v_pu": {...}}]}'
        ) from None


def _interval(given: dict[str, Any]) -> MeterReadings:
    start_s, end_s = _number(given["start_s"]), _number(given["end_s"])
    if not -math.inf < start_s < end_s < math.inf:
        raise ValueError("start_s and end_s must be numbers, with the start before the end")
    v_pu = {name.lower(): _number(v) for name, v in given["v_pu"].items() if v is not None}
    return MeterReadings(start_s, end_s, v_pu)


def _number(value: object) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number and abs(value) < 1e30 else math.nan  # type: ignore[arg-type]
