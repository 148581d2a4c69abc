"""The customers' meters, for every engine: the grid's mean voltages, and what is read of them."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import suggest
from ..feeder import Feeder
from ..feeder.nodes import Meter, Point
from ..optimizer.hourly.feedback.readings import MeterReadings
from ..periods import period_numbers, stretches
from ..scenario import Scenario


def customers(feeder: Feeder) -> list[list[Point]]:
    """The voltages that each customer's meter reads. Each load is one, or else each DER."""
    connections = [(load.bus, load.conductors) for load in feeder.injections.loads]
    found = []
    for name, conductors in connections or [(der.bus, sum(der.pairs, ())) for der in feeder.ders]:
        bus = feeder.network.buses[name]
        pairs = [pair for pair in bus.pairs(bus.phases, not bus.grounded) if pair[0] in conductors]
        across = [pair for pair in pairs if pair[1] in conductors]
        found.append([bus.point(*pair) for pair in across or pairs])
    return found


def _judged_customers(scenario: Scenario, feeder: Feeder) -> list[list[Point]]:
    """A meter is of use only where the optimizer has the voltage in its problem."""
    unjudged = {source.buses[0] for source in feeder.network.sources}
    unjudged |= {bus.lower() for bus in scenario.limits.except_buses}
    return [points for points in customers(feeder) if points and points[0].bus not in unjudged]


def meter_problems(scenario: Scenario, feeder: Feeder) -> Iterator[str]:
    """What is wrong with the names in a scenario that has meters."""
    assert scenario.metering
    buses = list(dict.fromkeys(points[0].bus for points in _judged_customers(scenario, feeder)))
    if not buses:
        text = "no customer is at a bus whose voltage is judged. Remove this and design.feedback."
        yield scenario.problem("meters", text)
    for bus in scenario.metering.buses if buses else ():
        if bus.lower() not in buses:
            cure = suggest(bus, buses) or f" One that has is '{buses[-1]}'."
            yield scenario.problem("meters.buses", f"no judged bus {bus!r} has a customer.{cure}")
    if "meters" in scenario.federation.external and "meters" in (der.name for der in feeder.ders):
        text = "'meters' names both the meters' role and a DER. Rename the DER."
        yield scenario.problem("federation.external", text)


def meter_periods(scenario: Scenario) -> list[tuple[int, int]]:
    """For each period whose readings arrive in the run: its last step, and the step of arrival."""
    run, meters = scenario.timeline, scenario.metering
    assert meters
    ends = [run.step_at(end_s) for end_s in run.updates(meters.period)[1:]]
    due = [(end - 1, run.step_at(run.time_s(end) + meters.delay)) for end in ends]
    return [steps for steps in due if steps[1] < run.steps]


def listening_steps(scenario: Scenario) -> list[int]:
    """A step in every period of the meters, from the run's start. Our readings arrive at these."""
    run, meters = scenario.timeline, scenario.metering
    assert meters
    due = [step for _, step in meter_periods(scenario)]
    stride = run.count(meters.period)
    return [*reversed(range((due[0] if due else run.steps) - stride, -1, -stride)), *due]


class MeanVoltages:
    """The true mean voltage at every customer, over each period of the meters.

    Parameters
    ----------
    scenario
        The study's.
    feeder, model
        The real feeder and the designer's. A meter reads the phase that its customer is really on,
        under the name that the model gives it.

    Attributes
    ----------
    names, recorded
        Those of all customers' voltages, and of the ones whose readings a result keeps.
    """

    def __init__(self, scenario: Scenario, feeder: Feeder, model: Feeder) -> None:
        assert scenario.metering
        self._run, self._period_s = scenario.timeline, scenario.metering.period
        points: dict[str, Point] = {}
        for believed, real in zip(customers(model), customers(feeder), strict=True):
            for named, point in zip(believed, real, strict=False):
                points.setdefault(named.name, point)
        self.names, self._meter = list(points), Meter(list(points.values()))
        ours = "meters" not in scenario.federation.external
        self.recorded = metered_nodes(scenario, model) if ours else self.names
        self._sum_pu, self._first_step, self._steps = np.zeros(len(points)), 0, 0
        self._ended: list[MeterReadings] = []

    def add(self, time_s: np.ndarray, volts: np.ndarray) -> None:
        """Take the node voltages of the run's next steps, a row for each."""
        run, v_pu = self._run, self._meter(volts)
        for number, part in stretches(period_numbers(time_s, self._period_s)):
            self._sum_pu += v_pu[part].sum(0)
            self._steps += part.stop - part.start
            next_s = run.time_s(next_step := self._first_step + self._steps)
            if period_numbers(np.array(next_s), self._period_s) > number:
                means = dict(zip(self.names, (self._sum_pu / self._steps).tolist(), strict=True))
                self._ended.append(MeterReadings(run.time_s(self._first_step), next_s, means))
                self._sum_pu[:], self._first_step, self._steps = 0, next_step, 0

    def take(self) -> list[MeterReadings]:
        """The periods that have ended since the last call."""
        ended, self._ended = self._ended, []
        return ended


def metered_nodes(scenario: Scenario, model: Feeder) -> list[str]:
    """The names of the voltages that are read. A larger share adds to those of a smaller."""
    meters = scenario.metering
    assert meters
    buses = {bus.lower() for bus in meters.buses}
    able = [ps for ps in _judged_customers(scenario, model) if not buses or ps[0].bus in buses]
    order = np.random.default_rng([meters.seed, 21]).permutation(len(able))
    chosen = np.sort(order[: max(round(meters.share * len(able)), 1)])
    return list(dict.fromkeys(point.name for index in chosen for point in able[index]))


class SimulatedMeters:
    """Turns the true mean voltages into what the meters of some customers read."""

    def __init__(self, scenario: Scenario, model: Feeder) -> None:
        meters = scenario.metering
        assert meters
        self._seeds, self._error_pu = (scenario.seed, meters.seed), meters.error_pu
        self.names = metered_nodes(scenario, model)
        rng = np.random.default_rng([meters.seed, 22])
        self._bias_pu = meters.bias_pu * rng.standard_normal(len(self.names))

    def read(self, means: MeterReadings) -> MeterReadings:
        """The errors depend on the period alone, so every engine has the same."""
        rng = np.random.default_rng([*self._seeds, 23, abs(round(means.start_s * 1000))])
        errors_pu = self._bias_pu + self._error_pu * rng.standard_normal(len(self.names))
        pairs = zip(self.names, errors_pu.tolist(), strict=True)
        return means._replace(v_pu={k: means.v_pu[k] + e for k, e in pairs if k in means.v_pu})


class DelayLine:
    """Holds each period's readings until the step at which they arrive."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.metering
        self._run, self._delay_s = scenario.timeline, scenario.metering.delay
        self._waiting = deque[MeterReadings]()

    def send(self, periods: Iterable[MeterReadings]) -> None:
        self._waiting += periods

    def arrived(self, step: int) -> list[MeterReadings]:
        """Those that have come by a step, and have not been taken."""
        waiting, found = self._waiting, []
        while waiting and self._run.step_at(waiting[0].end_s + self._delay_s) <= step:
            found.append(waiting.popleft())
        return found


def too_late(scenario: Scenario) -> str | None:
    """Words for a run that asks for feedback, and has its last design before any reading."""
    run, design = scenario.timeline, scenario.design
    if not design.learns or "meters" in scenario.federation.external:
        return None
    last_s = run.updates(design.period)[-1] - design.lead
    if any(run.time_s(due) <= last_s for _, due in meter_periods(scenario)[:1]):
        return None
    return (
        "No reading arrives before the last design begins, so all designs rest on [uncertainty] "
        "alone. Lengthen time.duration, or shorten meters.delay."
    )
