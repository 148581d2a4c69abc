"""Figures of what control cost: energy, trips, and each DER's part."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..charts import BLUE, COLOURS, Axis, Chart, Marks, Rule, Subplot, span
from ..reduction import thin_line
from ..runs import Run
from .voltage import TIME

_MOST_BARS, _MOST_DOTS, _MOST_KEYS = 24, 1000, 12
_ENERGIES = {
    "reactive_kvarh": "Reactive energy (kvarh)",
    "curtailed_kwh": "Curtailed PV (kWh)",
    "loss_kwh": "Losses (kWh)",
}


def energy(runs: Sequence[Run]) -> Chart | None:
    if not 1 < len(runs) <= _MOST_BARS:
        return None
    data = pd.DataFrame(
        [{"run": r.label} | {k: getattr(r.summary, k) for k in _ENERGIES} for r in runs]
    )
    names = Axis("", names=[run.label for run in runs])
    panels = [
        Subplot(
            label,
            Axis("", limits=(0, 1.3 * data[key].max())),
            names,
            [
                Marks(key, [data[key][i]], [i], "bars", colour=run.colour)
                for i, run in enumerate(runs)
            ],
        )
        for key, label in _ENERGIES.items()
        if data[key].max() > 1e-4
    ]
    return Chart(
        "energy",
        "Energy",
        caption="Losses include transformers. Curtailment includes what tripped DERs did not "
        "deliver.",
        panels=panels,
        columns=len(panels),
        height=60 + 28 * len(runs),
        table=data,
    )


def frontier(runs: Sequence[Run]) -> Chart | None:
    data = pd.DataFrame(
        {
            "run": run.label,
            "epsilon": run.scenario["design"]["epsilon"] if run.designed else np.nan,
            # The same for runs that are alike in all but epsilon.
            "family": repr(run.scenario | {"design": run.scenario["design"] | {"epsilon": None}}),
            "reactive_kvarh": run.summary.reactive_kvarh,
            "violation_fraction": run.summary.violation_fraction,
            "risk": run.summary.risk,
        }
        for run in runs
    )
    if len(runs) < 3 or not data.violation_fraction.any():
        return None
    best = sorted({run.yardstick.reactive_kvarh for run in runs if run.yardstick})
    x = Axis(_ENERGIES["reactive_kvarh"], limits=span(0, best, data.reactive_kvarh, margin=0.08))
    panels = []
    for key, words in (
        ("violation_fraction", "Steps in violation"),
        ("risk", "Worst node and hour"),
    ):
        series = [
            Marks("", family.reactive_kvarh, 100 * family[key], colour=COLOURS[-1], width=0.6)
            for _, family in data.sort_values("epsilon").groupby("family")
            if len(family) > 1
        ]
        dots = data.reactive_kvarh, 100 * data[key]
        if len(runs) > _MOST_KEYS:
            series.append(Marks(key, *dots, "dots", colour=BLUE, width=7, texts=data.run.tolist()))
        else:
            for run, kvarh, share in zip(runs, *dots, strict=True):
                symbol = "circle" if run.index < len(COLOURS) else "square"
                series.append(run.marks(key, [kvarh], [share], "dots", width=11, symbol=symbol))
        rules = [Rule(kvarh, "yardstick", upright=True, dash="dot") for kvarh in best]
        panels.append(Subplot(words, x, Axis("Share of time (%)"), series, rules))
    caption = (
        "What less risk costs: lower left is better. A line joins runs that differ in ε alone."
    )
    table = data.drop(columns="family")
    return Chart(
        "frontier", "Risk against reactive energy", caption, panels, 2, height=280, table=table
    )


def would_trip(runs: Sequence[Run]) -> Chart | None:
    """A settled study counts trips, but leaves the DERs connected."""
    series = []
    for run in (run for run in runs if run.settled and run.summary.trips):
        times_s, counts = np.unique(run.events("trip").time_s, return_counts=True)
        so_far = np.r_[0, counts.cumsum(), counts.sum()]
        x, y = thin_line([np.r_[run.span_s[0], times_s, run.span_s[1]], so_far], run.span_s, 500)
        series.append(run.marks("trips", x, y, "steps"))
    panel = Subplot("", TIME, Axis("Trips so far", kind="count"), series)
    caption = "How often an equilibrium took a DER past a trip threshold. It was left connected."
    return Chart("settled_trips", "Trips", caption, [panel], height=220) if series else None


def trips(runs: Sequence[Run]) -> Chart | None:
    series = []
    for run in runs:
        if run.settled or (events := run.events("trip", "de-energised", "reconnect")).empty:
            continue
        off, counts = set(), {run.span_s[0]: 0}
        for time_s, event, name in zip(events.time_s, events.event, events.name, strict=True):
            off.discard(name) if event == "reconnect" else off.add(name)
            counts[time_s] = len(off)
        counts[run.span_s[1]] = len(off)
        x, y = thin_line([list(counts), list(counts.values())], run.span_s, 1000)
        label = f"{run.label} ({run.summary.trips:,} trips)"
        series.append(run.marks("disconnected", x, y, "steps", label=label, width=1.1))
    panel = Subplot("", TIME, Axis("DERs disconnected", kind="count"), series)
    caption = "DERs that are off, after a trip or in a de-energised section."
    return Chart("trips", "Trips", caption, [panel], height=220) if series else None


def effort(runs: Sequence[Run]) -> Chart:
    panels = []
    for name, label in (("effort", "Mean |Q| (% of kVA)"), ("curtailed", "Curtailed (% of PV)")):
        series = []
        for run in runs:
            ders = run.ders.assign(x=run.ders.bus.map(run.topology.distance)).dropna(subset="x")
            if len(ders) > 2 and ders[name].max() > 1e-4:
                y, width = 100 * ders[name], 7 if len(ders) < 50 else 4.5
                dots = run.marks(f"{name}_percent", ders.x, y, "dots", texts=ders.name, width=width)
                series.append(dots.thinned(y, _MOST_DOTS))
        if series:
            y_axis = Axis(label, limits=span(0, *(s.y for s in series)))
            panels.append(
                Subplot("", Axis(runs[0].topology.distance_label, "distance"), y_axis, series)
            )
    return Chart(
        "effort",
        "Effort and curtailment per DER",
        caption="Who does the work, with a dot for each DER. Those far from the source often do "
        "most.",
        panels=panels,
        columns=len(panels),
        height=260,
    )
