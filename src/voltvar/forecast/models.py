"""Choosing the scenario's forecast model: one of ours, or one that the user wrote."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..feeder import Feeder
from ..notes import Notes
from ..plugins import load_plugin
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .causal import Causal
from .degraded import DegradedTruth
from .ensemble import ForecastModel, checked_members
from .file import FileForecast
from .history import History

PLUGIN_GROUP = "voltvar.forecasts"
BUILT_IN: dict[str, Callable[[Scenario, Feeder, Profiles, Notes], ForecastModel]] = {
    "history": History,
    "degraded": DegradedTruth,
    "causal": Causal,
    "file": FileForecast,
}


def make_model(
    scenario: Scenario, feeder: Feeder, profiles: Profiles
) -> tuple[ForecastModel, Notes]:
    """The model, and its notes for the user."""
    name, notes = scenario.forecast.model, Notes()
    if name in BUILT_IN:
        return BUILT_IN[name](scenario, feeder, profiles, notes), notes
    place = f"{scenario.source}: forecast.model"
    return OwnModel(place, load_plugin(name, PLUGIN_GROUP, BUILT_IN, place), feeder), notes


class OwnModel:
    """Guards a user's forecast model, which is made as Model(load_names, der_names)."""

    def __init__(self, place: str, make: Any, feeder: Feeder) -> None:
        self._sizes = len(feeder.injections.loads), len(feeder.ders)
        try:
            self._model = make(
                [x.name for x in feeder.injections.loads], [x.name for x in feeder.ders]
            )
        except Exception as error:
            raise InputError(
                f"{place}: making it raised {error!r}. It is called as Model(loads, ders)."
            ) from error

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            load, pv = self._model(issued_s, start_s, end_s, count, rng)
            return checked_members(load, pv, *self._sizes)
        except Exception as error:
            raise RunError(f"the forecast model failed: {error!r}.") from error
