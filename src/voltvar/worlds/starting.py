"""The `[uncertainty]` table that `init` writes for a user's own feeder, with the reasons."""

from ..feeder import Feeder
from ..notes import Notes
from ..scenario import Scenario
from .customers import possible_moves

_LEAST_CUSTOMERS = 20  # with fewer, each is a whole lateral or a large load, whose phase is known


def usual_errors(scenario: Scenario, feeder: Feeder, notes: Notes) -> dict[str, float]:
    """Errors that are usual where nobody has measured the feeder. Those of `scenario` prevail."""
    measured = bool(scenario.profiles.source or scenario.transmission)
    moving = measured or bool(feeder.injections.sources.shapes[0])
    customers = len(possible_moves(feeder))
    usual = {
        "source_pu": (
            (0.002, "as its voltage is given")
            if measured
            else (0.01, "as the setpoint upstream is seldom known better")
        ),
        "source_wander_pu": (0.005 * (not moving), "as a tap changer upstream has a band"),
        "impedance": (0.15, "as records of lengths and conductors err"),
        "impedance_common": (0.1, "as temperature changes every line's resistance"),
        "sensing_pu": (0.01, "the error that IEEE 1547 allows an inverter"),
        "noncompliant": (0.1, "as some inverters never get their settings"),
        "wrong_phase": (
            0.05 * (customers >= _LEAST_CUSTOMERS),
            f"as {customers:,} single-phase customers could be on another phase",
        ),
        "load": (0.2 * (not scenario.profiles.is_file("load")), "as the loads are not metered"),
    }
    stated = scenario.uncertainty.model_fields_set
    chosen = {key: pair for key, pair in usual.items() if pair[0] and key not in stated}
    if chosen:
        reasons = "; ".join(f"{key} = {value:g}, {why}" for key, (value, why) in chosen.items())
        notes.info(
            "design",
            f"No model is exact, so designs allow for the errors in [uncertainty]: {reasons}. "
            "These are assumptions, and not measurements of your feeder. `voltvar calibrate` "
            "narrows them, and without the table the model is taken as exact.",
        )
    return {key: value for key, (value, _) in chosen.items()}
