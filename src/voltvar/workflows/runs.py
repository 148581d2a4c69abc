"""One run of a study into a result folder, on whichever engine."""

from pathlib import Path

from ..errors import InputError
from ..recording import folder as files
from ..scenario import Scenario
from ..simulation.direct import Progress, refuse_peers, run_design, run_direct
from ..simulation.screening.voltages import write_uncontrolled
from ..simulation.study import Study

DESIGN, YARDSTICK = "design", "yardstick"  # engines that have commands of their own


def quiet(*_: object) -> None:
    """The default for callbacks of progress and of messages."""


def choose_engine(scenario: Scenario, engine: str | None) -> str:
    """The engine that was asked for, if it can run the scenario, or else the default."""
    if engine is None:
        engine = "direct" if scenario.time.settled else "helics"
    if engine not in ("helics", "direct"):
        raise InputError(f"no engine '{engine}'. Use helics or direct.")
    if engine == "direct":
        refuse_peers(scenario)
    elif scenario.time.settled:
        raise scenario.refusal(
            "time.settled",
            "a settled study does not run through HELICS. Use --engine direct, or remove this.",
        )
    return engine


def run_study(
    study: Study,
    scenario: Path,
    overrides: list[str],
    out: Path,
    engine: str,
    overwrite: bool,
    progress: Progress = quiet,
) -> None:
    """Claim `out` and fill it. `study` was opened from `scenario` with `overrides`."""
    with files.filling(out, overwrite, [scenario, *study.input_files()]):
        if engine == "helics":
            from ..federates.runtime.launch import run_federation

            run_federation(study, scenario, overrides, out, progress)
        elif engine == YARDSTICK:
            from ..simulation.yardstick import run_yardstick

            run_yardstick(study, out, progress)
        else:
            (run_design if engine == DESIGN else run_direct)(study, out, progress)


def report_run(study: Study, folder: Path) -> None:
    """Write a finished run's report, which sets it against the same period without control."""
    from ..analysis.report import write_report

    if not files.steps_done(folder):  # the grid was another party's
        return
    if study.scenario.transmission is None:  # or else the source's voltage was a peer's
        write_uncontrolled(study, folder)
    write_report([folder], None, (), ())
