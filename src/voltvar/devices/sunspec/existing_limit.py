"""Whether a power limit that a device shows when we connect is really in force."""

import time
from collections.abc import Callable
from enum import Enum, auto

_MARGIN = 0.02  # of the rated power: more than a device misses its own limit by
_SECOND_READING_S = 1.0


class LimitStatus(Enum):
    IN_FORCE = auto()
    NOT_IN_FORCE = auto()
    UNKNOWN = auto()


def limit_status(limit_kw: float, rated_kw: float, measure_kw: Callable[[], float]) -> LimitStatus:
    """Compare a limit with the measured power.

    Some devices show an enabled limit of 0 % until one is first written. While such a device
    gives no power, as at night, nothing tells that from a real limit.
    """
    margin_kw, first_kw = _MARGIN * rated_kw, measure_kw()
    if first_kw > limit_kw + margin_kw:
        time.sleep(_SECOND_READING_S)  # it may be on its way down to a limit that was just set
        second_kw = measure_kw()
        if second_kw > limit_kw + margin_kw:
            falling = second_kw < first_kw - margin_kw / 2
            return LimitStatus.UNKNOWN if falling else LimitStatus.NOT_IN_FORCE
    return LimitStatus.IN_FORCE if limit_kw > margin_kw else LimitStatus.UNKNOWN
