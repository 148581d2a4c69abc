"""Choosing the scenario's forecast model."""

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
BUILT_IN = ("history", "degraded", "causal", "file")


def make_model(
    scenario: Scenario, feeder: Feeder, profiles: Profiles
) -> tuple[ForecastModel, Notes]:
    """The model, and its notes for the user."""
    match name := scenario.forecast.model:
        case "history":
            history = History(feeder, profiles)
            return history, history.notes(scenario.time.start)
        case "degraded":
            return DegradedTruth(scenario, profiles), Notes()
        case "causal":
            return Causal(scenario, profiles), Notes()
        case "file":
            table = FileForecast(scenario, feeder, profiles)
            return table, table.notes
    place = scenario.problem("forecast.model", "").removesuffix(": ")
    return OwnModel(place, load_plugin(name, PLUGIN_GROUP, BUILT_IN, place), feeder), Notes()
