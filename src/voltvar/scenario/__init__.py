"""The scenario: its keys, one file for each group of tables, and its reading and writing."""

from .federation import Device, Federation, Transmission
from .feeder import MAX_DERS, MAX_NODES, FeederSettings, ShapeKind, Switching
from .file import CASES, input_paths, load_leniently, load_scenario, to_toml, validate
from .overrides import Overrides, apply_overrides, as_assignments, merge, parse_value
from .profiles import Site
from .root import Scenario
from .run import Limits, scenario_peers

__all__ = [
    "CASES",
    "MAX_DERS",
    "MAX_NODES",
    "Device",
    "Federation",
    "FeederSettings",
    "Limits",
    "Overrides",
    "Scenario",
    "ShapeKind",
    "Site",
    "Switching",
    "Transmission",
    "apply_overrides",
    "as_assignments",
    "input_paths",
    "load_leniently",
    "load_scenario",
    "merge",
    "parse_value",
    "scenario_peers",
    "to_toml",
    "validate",
]
