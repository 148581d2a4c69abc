"""Choosing the scenario's forecast model."""

from collections.abc import Callable

from ..feeder.model import Feeder
from ..notes import Notes
from ..plugins import load_plugin
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .causal import Causal
from .degraded import DegradedTruth
from .ensemble import ForecastModel
from .file import FileForecast
from .history import History
from .own import OwnModel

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
