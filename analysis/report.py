"""report.html: one file with everything in it, and its figures beside it."""

import base64
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
import matplotlib
import pandas as pd

from ..clock import format_clock
from ..errors import InputError, suggest
from ..recording.folder import write_whole, writing
from . import figures_design, figures_network, figures_voltage, tables
from .plotting import MOST_PANELS, STYLE, Plot, write_csv
from .runs import Run, find_runs

_MOST_EVENTS = 60


def _buses(runs: list[Run], nodes: Sequence[str]) -> list[str]:
    """Those asked for; or else the DERs that work hardest and that are nearest the source."""
    network = runs[0].result.network
    known = {name: der["bus"] for name, der in network["ders"].items()} | {
        b: b for b in network["buses"]
    }
    for node in nodes:
        if node not in known and node.lower() not in known:
            raise InputError(f"--node {node}: no such bus or DER.{suggest(node, known)}")
    if len(nodes) > 4:
        raise InputError("--node: a figure has room for four. Choose fewer.")
    if nodes:
        return list(dict.fromkeys(known.get(node) or known[node.lower()] for node in nodes))
    if traced := runs[0].scenario["output"]["buses"]:
        return [bus.lower() for bus in traced[:2]]
    places = figures_network.tree_layout(network)
    by_distance = sorted((der["bus"] for der in network["ders"].values()), key=places.__getitem__)
    ders = figures_design.shares(runs[0])
    hardest = ders.bus[ders.effort.idxmax()] if ders.effort.any() else by_distance[-1]
    return list(dict.fromkeys([hardest, by_distance[0]]))


def _hours(runs: list[Run], hours: Sequence[float]) -> list[float]:
    """Those asked for; or else, in a long run, those with the highest and the lowest voltages."""
    extremes = runs[0].extremes.dropna()
    hourly = extremes.groupby(extremes.index // 3600).mean()
    for hour in hours:
        if not ((extremes.index >= 3600 * hour) & (extremes.index < 3600 * (hour + 1))).any():
            raise InputError(f"--hour {hour:g}: the run has no step in it. Choose one that it has.")
    if hours or len(hourly) < 3:
        return list(hours)
    return sorted({float(hourly.v_max_pu.idxmax()), float(hourly.v_min_pu.idxmin())})


def _plots(runs: list[Run], buses: list[str], hours: list[float]) -> Iterator[Plot | None]:
    designed = [run for run in runs if len(run.result.table("gains"))]
    static = [run for run in runs if run.scenario["control"]["law"] == "droop"]
    yield figures_voltage.envelope(runs)
    yield figures_design.energy(runs)
    if len(runs) > 1:
        yield figures_design.frontier(runs)
    yield figures_voltage.voltage_cdfs(runs, hours)
    yield figures_voltage.violation_durations(runs)
    yield figures_network.network_map(runs[0], buses)
    yield figures_network.aggregate_profiles(runs[0])
    yield figures_voltage.at_nodes(runs, buses, "voltage")
    yield figures_voltage.at_nodes(runs, buses, "reactive")
    if designed:
        yield figures_design.gain_schedule(designed)
        yield figures_voltage.gain_transient(designed[0])
        yield figures_design.promised_risk(designed)
        yield figures_network.forecast_coverage(designed[0])
    if static:
        yield figures_voltage.droop_oscillation(
            min(static, key=lambda run: run.scenario["control"]["response_time"])
        )
    yield figures_design.trips(runs)
    yield figures_design.effort(runs)


def _events(runs: list[Run]) -> list[tuple[str, ...]]:
    """Events other than routine trips and taps, with those of one kind and time in one row."""
    rows: list[tuple[str, ...]] = []
    for run in runs:
        events = run.result.table("events")
        events = events[~events.event.isin(["trip", "reconnect", "tap", "capacitor"])]
        for (time_s, event, detail), group in events.groupby(["time_s", "event", "detail"]):
            more = f" and {len(group) - 4} more" if len(group) > 4 else ""
            names = ", ".join(group.name[:4]) + more
            rows.append((run.label, format_clock(time_s), event, names, detail))
    return rows


def write_report(
    folders: list[Path], out: Path | None, nodes: Sequence[str], hours: Sequence[float]
) -> Path:
    runs = find_runs(folders)
    out = out or (folders[0] if len(folders) == 1 else Path("report"))
    # A run that was killed may have its summary but no trace yet.
    traced = [run for run in runs if len(run.extremes) and len(run.result.trace("feeder", []))]
    headline, figures = tables.headline(runs), []
    chosen = (_buses(traced, nodes), _hours(traced, hours)) if traced else None
    with writing(out), matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        (out / "figures").mkdir(parents=True, exist_ok=True)
        write_csv(headline, out / "headline.csv")
        for plot in filter(None, _plots(traced, *chosen) if chosen else ()):
            png = base64.b64encode(plot.save(out / "figures")).decode()
            figures.append(
                {"name": plot.name, "title": plot.title, "caption": plot.caption, "png": png}
            )

    first, events = runs[0], _events(runs)
    template = (Path(__file__).parent / "templates" / "report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        runs=runs,
        first=first,
        start=first.scenario["time"]["start"],
        hours=first.scenario["time"]["duration"] / 3600,
        headline=[
            (label, ["–" if pd.isna(x) else form.format(x) for x in headline[key]])
            for key, (label, form) in tables.HEADLINE.items()
            if key in headline
        ],
        claims=tables.claims(runs),
        figures=figures,
        panels=MOST_PANELS,
        events=events[:_MOST_EVENTS],
        more_events=max(len(events) - _MOST_EVENTS, 0),
        notes=list(dict.fromkeys(note for run in runs for note in run.summary["notes"])),
    )
    write_whole(out / "report.html", page)
    return out / "report.html"
