"""The keys that say how the real feeder may differ from its model."""

from typing import Annotated

from pydantic import Field

from .section import Section

VoltageError = Annotated[float, Field(ge=0, le=0.1)]
LengthError = Annotated[float, Field(ge=0, le=0.9)]
Fraction = Annotated[float, Field(ge=0, le=1)]

# Each kind of error, in words. Its place here chooses its random stream, so add new ones last.
ERRORS = {
    "source_pu": "the source's offset",
    "source_wander_pu": "the source's movement through the day",
    "impedance": "the single lines' impedances",
    "impedance_common": "the impedance of all lines together",
    "sensing_pu": "the single inverters' readings",
    "sensing_common_pu": "the readings of all inverters together",
    "noncompliant": "the inverters at unity power factor",
    "wrong_phase": "the customers on another phase",
    "load": "the loads' sizes",
}


class Uncertainty(Section):
    """How the real feeder may differ from the model. A [world](uncertainty.md) is one draw of all
    these errors. Each is uniform within its half-width, or happens with its share as the chance."""

    source_pu: VoltageError = 0.0
    """The half-width of the source's steady offset, in pu."""
    source_wander_pu: VoltageError = 0.0
    """The half-width of its movement through the day, in pu, as under a tap changer upstream."""
    impedance: LengthError = 0.0
    """The half-width of each line's own error in length, as a share."""
    impedance_common: LengthError = 0.0
    """The half-width of the error that all lines' lengths have together, as a share."""
    sensing_pu: VoltageError = 0.0
    """The half-width of each inverter's own error in the voltage that it reads, in pu."""
    sensing_common_pu: VoltageError = 0.0
    """The half-width of the error that all inverters' readings have together, in pu."""
    noncompliant: Fraction = 0.0
    """The share of the inverters that stay at unity power factor, with no Volt/Watt."""
    wrong_phase: Fraction = 0.0
    """The share of the single-phase customers who are on another phase."""
    load: Fraction = 0.0
    """The half-width of the error in each load's size, as a share."""
    world: Annotated[int, Field(ge=0, le=1_000_000_000)] = 0
    """The draw in which the grid and the inverters run, counted from 1, or 0 for none. The
    forecast, the optimizer and the tuner never see it."""
    confidence: Annotated[float, Field(ge=0.5, le=0.99)] = 0.9
    """The share of the worlds in which `tune`, `capacity` and the hourly design make the
    limits hold."""

    @property
    def stated(self) -> list[str]:
        """The keys of the errors that are not zero."""
        return [key for key in ERRORS if getattr(self, key)]
