"""The ordinary runs inside a `tune` folder: the strategies side by side, and the worst days."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...clock import DAY_S, format_clock
from ...control import Curve
from ...control.codes import PRESETS
from ...control.settings.table import write_settings
from ...disk import writing
from ...optimizer.fixed.blocks import Variables
from ...optimizer.fixed.space import code_of
from ...recording import RunSummary, folder as files
from ...scenario import Scenario
from ...simulation.direct import run_direct
from ...simulation.study import Study
from ..jobs import Pool
from .setup import on_steps, varied

_TRACE_VALUES = 5_000_000  # in one run's trace of voltages


def _run_into(scenario: Scenario, folder: Path) -> RunSummary:
    """A job: run a scenario on the direct engine, and return its summary."""
    with files.filling(folder, True, []):
        run_direct(Study(scenario), folder, lambda done, total: None)
    return files.read_as(folder, RunSummary)


def run_all(
    pool: Pool, study: Study, folder: Path, cases: Sequence[tuple[Scenario, str]]
) -> list[RunSummary]:
    """Run scenarios of a study's feeder, each into its own place in `folder`."""
    points = len(study.feeder.network.points)
    done = dict(pool.run(_run_into, [(_thinned(s, points), folder / place) for s, place in cases]))
    return [done[index] for index in range(len(cases))]


def with_blocks(scenario: Scenario, variables: Variables, stem: Path, script: Path) -> Scenario:
    """Write the blocks' files, and return the scenario with the keys that apply them."""
    for keys in variables.save(scenario, stem, script):
        scenario = varied(scenario, keys)
    return scenario


def movable(scenario: Scenario, folder: Path) -> Scenario:
    """The scenario with its settings and scripts in `folder` named from there, to move with it."""

    def near(path: str) -> str:
        return Path(path).name if Path(path).parent == folder else path

    curve = scenario.curve.model_copy(update={"settings": near(str(scenario.curve.settings))})
    feeder = scenario.feeder.model_copy(update={"edits": list(map(near, scenario.feeder.edits))})
    return scenario.model_copy(update={"curve": curve, "feeder": feeder})


def with_settings(scenario: Scenario, path: Path, curves: Mapping[str, Curve]) -> Scenario:
    """Write a settings table, and return the scenario that uses it."""
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        write_settings(path, curves)
    return varied(scenario, {"curve.settings": str(path.resolve())})


def _thinned(scenario: Scenario, points: int) -> Scenario:
    """The scenario with traces that stay small. Its figures still count every step."""
    run = scenario.timeline
    every = math.ceil(run.steps * points / _TRACE_VALUES)
    while scenario.time.settled and math.gcd(every, 30) > 1:
        every += 1  # so that the samples fall on every time of day in turn
    return varied(scenario, {"output.trace_step": round(every * run.step_s, 6)})


def one_day(settled: Scenario, day: int, response_s: float) -> Scenario:
    """A day of a settled scenario, step by step."""
    time, step_s = settled.time, settled.time.control_step
    start_s = on_steps(max(time.start, day * DAY_S), step_s)
    end_s = min(time.start + time.duration, (day + 1) * DAY_S)
    events = [
        e.model_dump() | {"time": format_clock(on_steps(e.time, step_s))} for e in settled.switching
    ]
    periods = settled.design.period / settled.forecast.period
    spans = {
        "time.duration": max(end_s - start_s, step_s),
        "time.profile_step": time.profile_step,
        "forecast.period": settled.forecast.period,
        "design.lead": settled.design.lead,
        "output.trace_step": step_s,
    }
    changes = {key: on_steps(span_s, step_s) for key, span_s in spans.items()}
    return varied(
        settled,
        {
            **changes,
            "time.settled": False,
            "time.step": step_s,
            "time.start": format_clock(start_s),
            "design.period": changes["forecast.period"] * round(periods),
            "switching": events,
            "protection.start_delay": start_delay_s(settled, response_s),
        },
    )


def start_delay_s(scenario: Scenario, response_s: float) -> float:
    """A run starts without vars, which real inverters would have had all along."""
    return max(scenario.protection.start_delay, 2 * response_s)


def label(scenario: Scenario, name: str) -> str:
    """What strategies.csv calls a strategy."""
    return {
        "tuned": "Tuned",
        "common": "Best common curve",
        "default": f"Default of {PRESETS[code_of(scenario)].title}",
        "none": "No control",
        "current": "Today's settings",
        "network": "Tuned network, with today's inverters",
        "network-none": "Tuned network, without vars",
        "incremental": "The paper's law",
        "band": "The band law",
    }[name]
