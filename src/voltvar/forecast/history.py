"""The `history` forecast, which uses only what was measured before it is issued.

docs/forecasts.md gives the method and its measured skill.
"""

import numpy as np

from ..feeder.model import Feeder
from ..notes import Notes
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .analogs import Analogs, AnalogWeights
from .ensemble import instants
from .past import KEPT_DAYS, PastLoad, PastPv

ENOUGH_DAYS = 7
# Chosen on measured irradiance of February to May, September and October, and on synthetic load.
_PV = AnalogWeights(
    (1, 1, 0.5, 1), level=1, time_of_day=0.02, weekend=0, analogs_per_day=3, memory_s=7200
)
_LOAD = AnalogWeights(
    (0.3, 1, 1, 0), level=0, time_of_day=0.3, weekend=0.3, analogs_per_day=3, memory_s=7200
)


class History:
    def __init__(
        self, scenario: Scenario, feeder: Feeder, profiles: Profiles, notes: Notes
    ) -> None:
        weekday = profiles.date.weekday() if profiles.date else None
        self._load = Analogs(PastLoad(profiles.load, feeder.injections.load_kw), _LOAD, weekday)
        self._pv = Analogs(PastPv(profiles.pv, feeder.ders.kva), _PV, weekday)
        for kind, past in (("load", self._load.past), ("PV", self._pv.past)):
            if (days := past.days_known(scenario.time.start)) < ENOUGH_DAYS:
                notes.info(
                    "forecast",
                    f"The forecast has too little history of the {kind} at the run's start: "
                    f"{days:.1f} days. It errs wide until it has about {ENOUGH_DAYS}, and uses up "
                    f"to {KEPT_DAYS}. Give earlier data, or set a later time.date.",
                )

    def pv_clear(self, issued_s: float, start_s: float, end_s: float) -> np.ndarray:
        profile, time_s = self._pv.past.profile, np.linspace(start_s, end_s, 5)
        if profile.clear_sky is None:
            return np.clip(self._pv.expected_scale(issued_s, time_s).max(keepdims=True), 0, 1)
        return np.clip(profile.expand(profile.clear_sky(time_s)).max(0), 0, 1)

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        time_s, members = instants(start_s, end_s, count, rng), []
        for analogs in (self._load, self._pv):
            draw = analogs.draw(issued_s, time_s, (start_s, end_s), rng)
            members.append(analogs.past.disaggregate(draw.totals, draw.source_s, time_s))
        return members[0], members[1]
