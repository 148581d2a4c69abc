"""The standards of supply voltage, and what 1 pu is under a grid code that is written in volts."""

import math
from typing import NamedTuple

from ...notes import Note, Notes, Severity, listed
from ...scenario import Limits, Scenario
from ..codes import NOMINAL_V, PRESETS, TRIPS_IN_VOLTS

NOMINAL_SPAN = 0.15  # a voltage level this near to a nominal voltage is meant to have it


class SupplyStandard(NamedTuple):
    """The range that a low-voltage customer is promised, in pu of `nominal_v` if it has one."""

    name: str
    title: str
    v_min_pu: float
    v_max_pu: float
    nominal_v: float | None = NOMINAL_V


STANDARDS = {
    standard.name: standard
    for standard in (
        SupplyStandard("ansi", "ANSI C84.1", 0.95, 1.05, nominal_v=None),
        SupplyStandard("en50160", "EN 50160", 0.9, 1.1),
        SupplyStandard("as61000", "AS 61000.3.100", 0.94, 1.1),
        SupplyStandard("nz", "New Zealand's range", 0.9, 1.1),
    )
}


def standard_with(preset: str, protection: str, judged_by: str | None = None) -> SupplyStandard:
    """The standard that is stated, or else the one that goes with a curve's or a trip's preset."""
    codes = (PRESETS.get(name) for name in (preset, TRIPS_IN_VOLTS.get(protection, "")))
    return STANDARDS[judged_by or next((c.supply for c in codes if c and c.in_volts), "ansi")]


def standard_of(scenario: Scenario, preset: str | None = None) -> SupplyStandard:
    """The standard that judges a scenario, or would with another `preset` of the curve."""
    keys = scenario.curve
    return standard_with(preset or keys.preset, scenario.protection.preset, keys.judged_by)


def code_nominal_pu(base_v: float) -> float | None:
    """230 V, or the same between two phases, in pu of a base. None if the base is near neither."""
    for nominal_v in (NOMINAL_V, NOMINAL_V * math.sqrt(3)):
        if abs(nominal_v / base_v - 1) <= NOMINAL_SPAN:
            return round(nominal_v / base_v, 12)
    return None


def note_on_base(scenario: Scenario, bases_v: set[float], notes: Notes) -> None:
    """Say that 230 V replaces these bases, and where the defaults in pu then fall in volts."""
    standard, limits, protection = standard_of(scenario), scenario.limits, scenario.protection
    if others := sorted(bases_v - {NOMINAL_V}):
        notes.change(
            "model",
            f"The grid code is written in volts, so 1 pu is {NOMINAL_V:g} V where the model's "
            f"base is {listed(f'{v:.4g}' for v in others)} V, as if feeder.nominal_v said so.",
        )
    usual = Limits()
    if (limits.v_min_pu, limits.v_max_pu) == (usual.v_min_pu, usual.v_max_pu):
        text = (
            f"The limits are {_in_volts(limits)}, and {standard.title} is {_in_volts(standard)}. "
            f"For that, set limits.v_min_pu = {standard.v_min_pu:g} and limits.v_max_pu = "
            f"{standard.v_max_pu:g}."
        )
        stated = limits.model_fields_set & {"v_min_pu", "v_max_pu"}
        notes.append(Note("control", text, Severity.INFO if stated else Severity.WARNING))
    if protection.enabled and protection.preset == "paper" and protection.sustained_pu < 1.1:
        notes.warn(
            "control",
            f"The paper's protection trips from {protection.sustained_pu * NOMINAL_V:.1f} V, "
            f"which {standard.title} allows. Set protection.preset to the grid code's.",
        )


def _in_volts(limits: Limits | SupplyStandard) -> str:
    return f"{limits.v_min_pu * NOMINAL_V:.1f} to {limits.v_max_pu * NOMINAL_V:.1f} V"
