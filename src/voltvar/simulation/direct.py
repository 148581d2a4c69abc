"""The direct engine: the federation's models in one loop, without HELICS."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..control.fleet import Fleet, PythonFleet, make_fleet
from ..errors import describe_failure, raise_any
from ..feeder import Feeder
from ..forecast.ensemble import Ensemble
from ..optimizer.hourly.broadcast import Broadcast
from ..optimizer.hourly.designer import Optimizer, design_times
from ..optimizer.hourly.feedback.readings import MeterReadings
from ..recording import DesignSummary, folder as files
from ..scenario import Scenario, scenario_peers
from .description import begin_result
from .meters import DelayLine, SimulatedMeters
from .recorder import Recorder
from .study import Study

Progress = Callable[[int, int], None]

_PROGRESS_VALUES = 600_000  # node voltages between two reports of progress
NO_GRID = (
    "No grid runs here, so no meter is read, and design.feedback has no effect. The designs rest "
    "on [uncertainty] alone. Use `voltvar run` for those that learn from the meters."
)


def refuse_peers(scenario: Scenario) -> None:
    peers = scenario_peers(scenario)
    text = "the direct engine has no peers and no clock. Use --engine helics, or remove this."
    raise_any(scenario.problem(key, text) for key, used in peers.items() if used)


def designs(
    study: Study,
    on_forecast: Callable[[float, list[Ensemble]], None] = lambda *_: None,
    readings: Callable[[float], list[MeterReadings]] = lambda by_s: [],
    optimizer: Optimizer | None = None,
) -> Iterator[Broadcast]:
    """The gain schedule, each design from the newest forecast at the time when it begins.

    `readings` gives those of the meters that have come by such a time, and were not given before.
    """
    study = study.designer
    scenario = study.scenario
    optimizer = optimizer or Optimizer(scenario, Feeder(scenario), study.profiles)
    issues = scenario.timeline.updates(scenario.forecast.period)[::-1]

    def issue() -> list[Ensemble]:
        issued_s = issues.pop()
        ensembles = study.forecaster.issue(issued_s)
        on_forecast(issued_s, ensembles)
        return ensembles

    for begin_s, start_s in design_times(scenario):
        while issues and issues[-1] <= begin_s:
            forecast = issue()
        yield optimizer.design(start_s, forecast, readings=readings(begin_s))
    while issues:
        issue()


def _meters(study: Study, recorder: Recorder) -> Callable[[float], list[MeterReadings]]:
    """What the meter federate does: it records and gives the readings that arrive up to a time."""
    scenario = study.scenario
    if not scenario.metering:
        return lambda by_s: []
    reader, line = SimulatedMeters(scenario, study.designer.feeder), DelayLine(scenario)

    def readings(by_s: float) -> list[MeterReadings]:
        line.send(map(reader.read, recorder.mean_voltages()))
        recorder.readings(arrived := line.arrived(scenario.timeline.step_at(by_s)))
        return arrived

    return readings


@threadpool_limits.wrap(limits=1)
def run_direct(
    study: Study, folder: Path, progress: Progress, optimizer: Optimizer | None = None
) -> None:
    """Run a study into a result folder, in time or settled, as its scenario says.

    An `optimizer` takes the place of the study's own, as a baseline to set that against.
    """
    from .settled_run import SettledRun
    from .stepping import Stepper

    scenario, run = study.scenario, study.scenario.timeline
    fleet: Fleet | PythonFleet
    engine: SettledRun | Stepper
    if scenario.time.settled:  # which the study allows for built-in laws only
        engine = SettledRun(study, folder, fleet := Fleet(study.inverters))
    else:
        engine = Stepper(study, folder, fleet := make_fleet(study.inverters))
    recorder = engine.recorder
    readings = _meters(study, recorder)
    schedule = (
        designs(study, recorder.forecast, readings, optimizer) if study.needs_gains else iter(())
    )
    starts_s = deque(run.updates(scenario.design.period) if study.needs_gains else ())
    step, stride = 0, max(_PROGRESS_VALUES // len(study.feeder.network.volts), 1)
    try:
        while step < run.steps:
            while starts_s and run.step_at(starts_s[0]) <= step:
                starts_s.popleft()
                design = next(schedule)
                fleet.receive(design.gains)
                recorder.design(design)
            stop = min(step + stride, run.step_at(starts_s[0] if starts_s else run.end_s))
            began = time.perf_counter()
            engine.run(step, stop)
            recorder.summary.loop_wall_s += time.perf_counter() - began
            recorder.summary.solver = "opendss" if engine.flow.why_opendss else "compiled"
            recorder.summary.solver_gap_pu = engine.flow.largest_gap_pu
            recorder.tell(engine.flow.notes)
            if not starts_s:  # no design is left to ask for them
                readings(run.time_s(stop - 1))
            progress(step := stop, run.steps)
        for design in schedule:  # also records the forecasts that follow the last design
            recorder.design(design)
        engine.finish()
        recorder.complete()
    except BaseException as error:
        recorder.fail(describe_failure(error))
        raise


@threadpool_limits.wrap(limits=1)
def run_design(study: Study, folder: Path, progress: Progress) -> None:
    """Write the gain schedule alone."""
    summary = begin_result(folder, study, "design")
    if study.scenario.design.learns:
        summary.warnings = [*summary.warnings, NO_GRID]
    begun = summary.as_json()
    count, infeasible = len(design_times(study.scenario)), 0
    for done, design in enumerate(designs(study), 1):
        files.append_design(folder, design)
        infeasible += design.report.status == "infeasible"
        progress(done, count)
    whole = DesignSummary(**begun, status="complete", designs=count, infeasible_designs=infeasible)
    files.write_summary(folder, whole)
