"""The voltage that an InvControl senses, against the one across its DER, which is what we use."""

import math
from typing import NamedTuple

import numpy as np

from ..engine import Engine

# Between two voltages of one bus: to neutral, between lines, and across a split-phase service.
_RATIOS = (1 / 2, 1 / math.sqrt(3), 1.0, math.sqrt(3), 2.0)


class Sensing(NamedTuple):
    """`monbus` as "bus.1" or "bus.1.2", and the base of each in volts."""

    places: tuple[str, ...] = ()
    bases_v: tuple[float, ...] = ()


def read_sensing(engine: Engine) -> Sensing:
    """That of the active InvControl."""
    places = tuple(engine.words("monbus"))
    is_based = places and engine.is_stated("monbusesvbase")
    return Sensing(places, tuple(map(float, engine.words("monbusesvbase"))) if is_based else ())


def voltage_ratio(engine: Engine, name: str, sensing: Sensing) -> tuple[float, list[str]]:
    """The voltage across a PVSystem, in pu of its rating, at which its control senses 1 pu.

    It also gives what is left out. The model must be solved.
    """
    element = engine.select(name)
    bus, order = element.BusNames[0].partition(".")[0].lower(), element.NodeOrder
    own = [(int(order[one]), int(order[other])) for one, other in engine.legs()]
    rating_v, stated = engine.leg_rating_v(), f"monbus=[{' '.join(sensing.places)}]"
    if not sensing.places:
        across = len(own) == 1 and order[0] and order[1] in (1, 2, 3)
        return 1.0, ["sensing one conductor to ground (we use the voltage across the DER)"] * bool(
            across
        )
    if len(sensing.bases_v) != len(sensing.places) or not min(sensing.bases_v) > 0:
        return 1.0, [f"{stated}, which lacks a base in monbusesvbase,"]
    engine.circuit.SetActiveBus(bus)
    active = engine.circuit.ActiveBus
    volts = {0: 0j, **dict(zip(active.Nodes, np.array(active.Voltages).view(complex), strict=True))}
    sensed = [_pair(place, bus) for place in sensing.places]
    if not all(pair[0] and {*pair} <= volts.keys() for pair in sensed):
        return 1.0, [f"{stated} with its bases (we use the voltage across the DER)"]
    own_v = np.mean([abs(volts[one] - volts[other]) for one, other in own])
    # OpenDSS takes the mean of the voltages, each in pu of its own base.
    sensed_pu = np.mean(
        [
            _nearest_ratio(abs(volts[one] - volts[other]), own_v) * rating_v / base_v
            for (one, other), base_v in zip(sensed, sensing.bases_v, strict=True)
        ]
    )
    is_own = set(map(frozenset, sensed)) == set(map(frozenset, own))
    if is_own and len(set(sensing.bases_v)) == 1:
        return float(1 / sensed_pu), []
    return float(1 / sensed_pu), [
        f"{stated} in so far as it differs from the voltage across the DER by unbalance,"
    ]


def _pair(place: str, bus: str) -> tuple[int, int]:
    """The conductors that OpenDSS reads for a place, or (0, 0) if it is not on `bus`."""
    name, *numbers = place.split(".")
    if name != bus or not numbers or not all(map(str.isdecimal, numbers)):
        return 0, 0
    return int(numbers[0]), int(numbers[1]) if len(numbers) == 2 else 0


def _nearest_ratio(sensed_v: float, own_v: float) -> float:
    return min(_RATIOS, key=lambda ratio: abs(ratio * own_v - sensed_v)) if own_v else 1.0
