"""What changes with time besides the loads' kW and the DERs' PV, as one row of numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .elements.plants import Plant


class ScheduleColumns:
    """The parts of a row.

    `extra_kvar`: what each load draws beyond its nominal kvar times its multiplier.
    `plant_kw`, `plant_kvar`: each plant's generation at its rated voltage.
    `source_scale`: a factor on each source's voltage or current.
    """

    def __init__(self, loads: int, plants: list[Plant], sources: int) -> None:
        self.extra_kvar = slice(0, loads)
        self.plant_kw = slice(loads, loads + len(plants))
        self.plant_kvar = slice(self.plant_kw.stop, self.plant_kw.stop + len(plants))
        self.source_scale = slice(self.plant_kvar.stop, self.plant_kvar.stop + sources)
        self.width: int = self.source_scale.stop
        powers = [plant.kw for plant in plants] + [plant.kvar for plant in plants]
        self.nominal = np.r_[np.zeros(loads), powers, np.ones(sources)]


@dataclass(frozen=True)
class Schedule:
    """Gives a row for each instant of study time, in seconds.

    `foreseen` is the same without anything measured in the last day, for use in a design.
    """

    realised: Callable[[np.ndarray], np.ndarray]
    foreseen: Callable[[np.ndarray], np.ndarray]

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        return self.realised(time_s)
