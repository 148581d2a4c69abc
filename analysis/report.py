"""What goes into a report, and in which order."""

from collections.abc import Sequence
from pathlib import Path

from ..clock import DAY_S
from ..errors import InputError, suggest
from ..recording.folder import COMPARISON
from . import answer, tables
from .charts import MOST_RUNS
from .claims import claims
from .figures import cost, curves, design, dynamics, feeder, inputs, voltage
from .judgement import Judgement, best, judge
from .page import Page, Parts, write_page
from .pages.calibration import calibration_page
from .pages.hosting import hosting_page
from .pages.tuning import tuned_runs, tuning_page
from .pages.worlds import with_worlds
from .result import Result
from .runs import Run, comparable, find_runs

_MOST_BUSES = 4


def _buses(run: Run, nodes: Sequence[str]) -> list[str]:
    """Those asked for; or else those of the DER with most vars and the one nearest the source."""
    of_ders = {name: der.bus for name, der in run.network.ders.items()}
    known = of_ders | {bus: bus for bus in run.network.buses}
    for node in nodes:
        if node not in known and node.lower() not in known:
            raise InputError(f"--node {node}: no such bus or DER.{suggest(node, known)}")
    if len(nodes) > _MOST_BUSES:
        raise InputError("--node: a figure has room for four. Choose fewer.")
    if nodes:
        return list(dict.fromkeys(known.get(node) or known[node.lower()] for node in nodes))
    if traced := run.scenario["output"]["buses"]:
        return [bus.lower() for bus in traced[:2]]
    by_distance = sorted(of_ders.values(), key=run.topology.distance)
    busiest = run.ders.bus[run.ders.effort.idxmax()] if run.ders.effort.any() else by_distance[-1]
    return list(dict.fromkeys([busiest, by_distance[0]]))


def _check_hours(run: Run, hours: Sequence[float]) -> None:
    first_s, last_s = run.span_s
    for hour in hours:
        if not first_s - 3600 < 3600 * hour <= last_s:
            raise InputError(f"--hour {hour:g}: the run has no step in it. Choose one that it has.")


def _plots(
    subject: Run, judgements: Sequence[Judgement], nodes: Sequence[str], hours: Sequence[float]
) -> Parts:
    """The figures. One that has room for a single run shows `subject`."""
    runs = [j.run for j in judgements]
    # A run that was killed may have its summary but no trace yet.
    shown = [run for run in runs if (run.result.folder / "traces" / "extremes").is_dir()]
    if subject not in shown:
        return {}
    # Where there is room for only a few, the worst run is the best contrast.
    others = sorted(shown, key=lambda run: -run.summary.violation_fraction)
    subject_first = list(dict.fromkeys([subject, others[0], *shown]))[:MOST_RUNS]
    shown = [run for run in shown if run in subject_first]
    buses, designed = _buses(subject, nodes), [run for run in shown if run.designed]
    _check_hours(subject, hours)
    # Over days, or for many runs, lines at single buses are too dense, unless they are asked for.
    at_buses = shown if nodes else [subject] * (subject.duration_s <= 3 * DAY_S)
    forecasting = subject if subject.designed or not designed else designed[0]
    return {
        "Voltage": [
            voltage.envelope(shown),
            voltage.day_by_hour(subject_first),
            voltage.distributions(shown, hours),
            voltage.violation_durations(shown),
            cost.trips(shown),
            cost.would_trip(shown),
        ],
        "On the feeder": [
            feeder.voltage_map(subject, runs),
            feeder.voltage_profile(subject_first),
            feeder.loading_map(subject, runs),
        ],
        "Inverters": [
            curves.volt_var(shown, buses),
            curves.volt_watt(shown, buses),
            dynamics.oscillation([j.oscillation for j in judgements if j.oscillation]),
            voltage.at_nodes(at_buses, runs, buses, "voltages"),
            voltage.at_nodes(at_buses, runs, buses, "ders"),
        ],
        "Cost": [cost.frontier(runs), cost.energy(runs), cost.effort(shown)],
        "Design": [
            tables.gains_table(designed),
            design.gain_schedule(designed),
            design.correction(designed, runs),
            design.promised_risk(designed, runs),
            dynamics.gain_transient(designed[0]) if designed else None,
        ],
        "Load and PV": [inputs.load_and_pv(subject), inputs.forecast_coverage(forecasting)],
    }


def _runs_page(
    runs: list[Run],
    nodes: Sequence[str],
    hours: Sequence[float],
    subject: Run | None = None,
    comparison: Path | None = None,
) -> Page:
    """The page of some runs. Its subject is the best of them, or the worst if they are unlike."""
    # The strategies of a tuning share their conditions, though some edit the network's settings.
    judgements, ranked = judge(runs), subject is not None or comparable(runs)
    if subject:
        chosen = judgements[runs.index(subject)]
    elif ranked:
        chosen = best(judgements)
    else:
        chosen = max(judgements, key=lambda j: (not j.passes, j.run.summary.risk))
    run, figures = chosen.run, tables.headline(judgements)
    parts: Parts = {
        # A single run's figures of voltage come before its tables.
        **({} if runs[1:] else {"Voltage": [], "On the feeder": []}),
        "In numbers": [
            tables.headline_table(figures),
            tables.limits_table(run, runs),
            claims(runs),
        ],
        **_plots(run, judgements, nodes, hours),
        "Events": [tables.events_table(runs)],
    }
    about = answer.about(run) + ("" if ranked else f" These are the settings of {run.label}.")
    if len(runs) > MOST_RUNS:
        about += f" Figures that draw runs one by one show {MOST_RUNS} of them."
    page = Page(
        title=run.summary.name,
        about=about,
        answer=answer.comparison(chosen, judgements, ranked) if runs[1:] else answer.single(chosen),
        calendar=run.calendar,
        headline=figures,
        parts=parts,
        notes=answer.notes(runs),
        versions=run.scenario["versions"],
    )
    return with_worlds(page, comparison, run) if comparison else page


def _page(folders: list[Path], nodes: Sequence[str], hours: Sequence[float]) -> Page:
    for result in (Result(folder) for folder in folders if not (folder / COMPARISON).exists()):
        engine = result.summary.get("engine")
        if engine in ("tune", "capacity", "calibrate") and len(folders) > 1:
            raise InputError(f"{result.folder}: it is from `voltvar {engine}`. Report on it alone.")
        if engine == "tune":
            runs = tuned_runs(result)
            return tuning_page(result, runs, _runs_page(runs, nodes, hours, subject=runs[0]))
        if engine == "capacity":
            return hosting_page(result)
        if engine == "calibrate":
            return calibration_page(result)
    alone = len(folders) == 1 and (folders[0] / COMPARISON).exists()
    return _runs_page(find_runs(folders), nodes, hours, comparison=folders[0] if alone else None)


def write_report(
    folders: list[Path], out: Path | None, nodes: Sequence[str], hours: Sequence[float]
) -> Path:
    if not folders:
        raise InputError("there is nothing to report on. Give a result folder.")
    out = out or (folders[0] if len(folders) == 1 else Path("report"))
    return write_page(_page(folders, nodes, hours), out)
