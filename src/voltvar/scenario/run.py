"""The keys of a run's time, its limits and what it records."""

import datetime
from operator import attrgetter
from typing import Annotated

from pydantic import Field

from ..clock import DAY_S
from .section import Clock, NameList, Period, Section


class Time(Section):
    """When the study runs, and in what steps."""

    start: Clock = 0.0
    """The time of day at which the run starts."""
    duration: Period = float(DAY_S)
    """How long the run lasts, in simulated time."""
    date: datetime.date | None = None
    """The date of the study's first day. Without it, measured profiles start on their first day."""
    step: Period = 0.1
    """The time between power flows. Unless `settled` is on, the inverters act once per step, so a
    long step makes their loop slow."""
    profile_step: Period = 1.0
    """How long loads and available PV power are held before they take their next values."""
    wall_clock: bool = False
    """Pace the federation so that a simulated second takes a real one."""
    settled: bool = False
    """Take every step to the equilibrium of the inverters and regulators, so that steps of a minute
    to an hour are right. See [long studies](long-studies.md)."""
    loop_step: Period = 0.1
    """In a settled study, how often the real inverters act. It decides whether they would reach an
    equilibrium or oscillate."""

    @property
    def control_step(self) -> float:
        """The seconds between two actions of an inverter."""
        return self.loop_step if self.settled else self.step


def scenario_peers(scenario: Section) -> dict[str, bool]:
    """The keys that only a federation can honour, and whether a scenario uses each."""
    keys = ("federation.external", "transmission", "time.wall_clock")
    return {key: bool(attrgetter(key)(scenario)) for key in keys}


class Limits(Section):
    """The voltages that count as a violation."""

    v_min_pu: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """The lowest voltage allowed, in pu."""
    v_max_pu: Annotated[float, Field(gt=1, le=1.5)] = 1.05
    """The highest voltage allowed, in pu."""
    except_buses: NameList = []
    """Buses whose voltages are not judged. A source's bus never is."""


class OutputSettings(Section):
    """What a run records."""

    trace_step: Period = 1.0
    """The time between rows of the voltage, DER and feeder traces, and at least `time.step`.
    Metrics use every step."""
    buses: NameList = []
    """The buses whose voltages are traced. Without any, all are."""
    report: bool = True
    """Write the report when the run ends."""
