"""The keys of a run's time, its limits and what it records."""

import datetime
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from ..clock import DAY_S, is_multiple
from .section import Clock, Conflicts, Names, Period, Section

if TYPE_CHECKING:
    from .root import Scenario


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

    def conflicts(self, scenario: "Scenario") -> Conflicts:
        s = scenario
        on_steps = {"time.duration": self.duration}
        if self.settled:
            yield from self._settled_conflicts(scenario)
        else:
            on_steps |= {
                "time.start": self.start,
                "time.profile_step": self.profile_step,
                "output.trace_step": s.output.trace_step,
                "forecast.period": s.forecast.period,
                "design.lead": s.design.lead,
                "design.extra_delay": s.design.extra_delay,
                "control.delay": s.control.delay,
                "transmission.period": s.transmission.period if s.transmission else 0,
                **{f"switching.{i}.time": event.time for i, event in enumerate(s.switching, 1)},
            }
        for key, span_s in on_steps.items():
            if not is_multiple(span_s, self.step):
                yield (
                    key,
                    f"{span_s:g} s is not a multiple of time.step ({self.step:g} s). Round it.",
                )

    def _settled_conflicts(self, scenario: "Scenario") -> Conflicts:
        if not is_multiple(scenario.control.delay, self.loop_step):
            yield (
                "control.delay",
                f"{scenario.control.delay:g} s is not a multiple of time.loop_step "
                f"({self.loop_step:g} s). Round it.",
            )
        for key, used in scenario_peers(scenario).items():
            if used:
                yield key, "a settled study has no peers and no clock. Remove it, or time.settled."


def scenario_peers(scenario: "Scenario") -> dict[str, object]:
    """The settings that only a federation can honour, by key."""
    return {
        "federation.external": scenario.federation.external,
        "transmission": scenario.transmission,
        "time.wall_clock": scenario.time.wall_clock,
    }


class Limits(Section):
    """The voltages that count as a violation."""

    v_min_pu: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """The lowest voltage allowed, in pu."""
    v_max_pu: Annotated[float, Field(gt=1, le=1.5)] = 1.05
    """The highest voltage allowed, in pu."""
    except_buses: Names = []
    """Buses whose voltages are not judged. A source's bus never is."""


class Output(Section):
    """What a run records."""

    trace_step: Period = 1.0
    """The time between rows of the voltage, DER and feeder traces, and at least `time.step`.
    Metrics use every step."""
    buses: Names = []
    """The buses whose voltages are traced. Without any, all are."""
    report: bool = True
    """Write the report when the run ends."""
