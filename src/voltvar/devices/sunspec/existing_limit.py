"""Whether a power limit that a device shows on our arrival is really in force."""

import time
from collections.abc import Callable
from enum import Enum, auto

_MARGIN = 0.02  # of the rated power: more than a device misses its own limit by
_SECOND_LOOK_S = 1.0


class Verdict(Enum):
    BELIEVED = auto()
    CONTRADICTED = auto()
    UNKNOWN = auto()


def judge_limit(limit_kw: float, rated_kw: float, measure_kw: Callable[[], float]) -> Verdict:
    """Hold a limit against the measured power.

    Some devices show an enabled limit of 0 % until one is first written. While such a device
    gives no power, as at night, nothing tells that from a real limit.
    """
    margin_kw, first_kw = _MARGIN * rated_kw, measure_kw()
    if first_kw > limit_kw + margin_kw:
        time.sleep(_SECOND_LOOK_S)  # it may be on its way down to a limit that was just set
        second_kw = measure_kw()
        if second_kw > limit_kw + margin_kw:
            falling = second_kw < first_kw - margin_kw / 2
            return Verdict.UNKNOWN if falling else Verdict.CONTRADICTED
    return Verdict.BELIEVED if limit_kw > margin_kw else Verdict.UNKNOWN
