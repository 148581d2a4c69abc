"""Figures of the design and what it cost: gains, risk, energy, trips and effort."""

import numpy as np
import pandas as pd

from .figures_network import tree_layout
from .plotting import MOST_PANELS, Drawn, Plot, clock_axis, legend, panels
from .runs import COLOURS, Run

_MARKERS = "os^Dv<>"


def _stairs(table: pd.DataFrame, start: str, values: pd.Series) -> pd.Series:
    """Values that hold until the next row's start, or their own end."""
    ends = np.fmin(table.end_s.to_numpy(float), table[start].shift(-1).to_numpy(float))
    time_s = np.column_stack([table[start].to_numpy(float), ends]).ravel()
    return pd.Series(np.repeat(pd.to_numeric(values, errors="coerce").to_numpy(float), 2), time_s)


def _gains(run: Run) -> pd.DataFrame:
    gains = run.result.table("gains")
    return gains.assign(end_s=np.minimum(gains.end_s, run.extremes.index.max()))


def gain_schedule(runs: list[Run]) -> Plot:
    banded = any(run.scenario["control"]["law"] == "band" for run in runs)
    rows = [(["eta"], "η"), (["alpha"], "α"), (["s"], "s")] + [
        (["low_pu", "high_pu"], "Band (pu)")
    ] * banded
    figure, grid = panels(len(rows), 1, 0.7 + 1.1 * len(rows), sharex=True)
    drawn = Drawn("time_s")
    for run in runs:
        gains = _gains(run)
        for (axes,), (names, label) in zip(grid, rows, strict=True):
            for name in names:
                drawn.line(axes, run, name, _stairs(gains, "time_s", gains[name]), **run.line)
            axes.set_ylabel(label)
            axes.margins(x=0)
        bad = gains[gains.status == "infeasible"]
        if len(bad):
            grid[0, 0].plot(
                (bad.time_s + bad.end_s) / 2, bad.eta, "x", color="black", label="infeasible"
            )
        if gains.s.notna().any():
            grid[2, 0].set_yscale("log")
            grid[2, 0].yaxis.set_major_formatter("{x:g}")
            grid[2, 0].yaxis.set_minor_formatter(
                lambda s, _: f"{s:g}" if f"{s:e}"[0] == "3" else ""
            )
    clock_axis(grid[-1, 0], runs[0])
    legend(figure)
    caption = "One broadcast per period. s = (1 - η) α / η is left out where no control is needed."
    return Plot("gains", "Gain schedule", caption, figure, drawn.data)


def promised_risk(runs: list[Run]) -> Plot:
    runs, drawn = runs[:MOST_PANELS], Drawn("time_s")
    figure, grid = panels(len(runs), 1, 0.9 + 1.3 * len(runs), sharex=True)
    for (axes,), run in zip(grid, runs, strict=True):
        gains, intervals, design = (
            _gains(run),
            run.result.table("intervals"),
            run.scenario["design"],
        )
        realised = intervals[
            "violation_fraction" if design["joint"] else "worst_node_violation_fraction"
        ]
        stairs = _stairs(intervals, "start_s", 100 * realised)
        axes.fill_between(stairs.index, stairs.to_numpy(), color=COLOURS[0], alpha=0.35, lw=0)
        drawn.line(axes, run, "realised_percent", stairs, color=COLOURS[0], label="realised")
        for name, label, colour, dashes in (
            ("predicted_risk", "predicted", COLOURS[1], "--"),
            ("verified_bound", "verified, 95 % bound", COLOURS[2], "-."),
        ):
            if gains[name].notna().any():
                values = 100 * _stairs(gains, "time_s", gains[name])
                drawn.line(
                    axes, run, f"{name}_percent", values, color=colour, ls=dashes, label=label
                )
        axes.axhline(100 * design["epsilon"], color="black", lw=0.7, ls=(0, (4, 3)), label="ε")
        for bad in gains[gains.status == "infeasible"].itertuples():
            axes.axvspan(bad.time_s, bad.end_s, color="#dddddd", zorder=0, label="infeasible")
        axes.set_title(run.label, loc="left")
        axes.set(ylabel="Risk (%)", ylim=(0, None))
        axes.margins(x=0)
    clock_axis(grid[-1, 0], runs[0])
    legend(figure)
    caption = (
        "The share of each forecast interval that the worst node-phase spent past one limit (with "
        "a joint constraint: that any did), against what the design promised."
    )
    return Plot("risk", "Promised and realised risk", caption, figure, drawn.data)


def energy(runs: list[Run]) -> Plot:
    labels = {
        "loss_kwh": "Line losses (kWh)",
        "curtailed_kwh": "Curtailed (kWh)",
        "reactive_kvarh": "Reactive energy (kvarh)",
    }
    data = pd.DataFrame([{"run": r.label} | {key: r.summary[key] for key in labels} for r in runs])
    figure, (row,) = panels(1, 3, 0.8 + 0.28 * len(runs), sharey=True)
    for axes, (key, label) in zip(row, labels.items(), strict=True):
        bars = axes.barh(range(len(runs)), data[key], 0.65, color=[run.colour for run in runs])
        axes.bar_label(
            bars, [f"{x:,.0f}" if x >= 100 else f"{x:.1f}" for x in data[key]], padding=2
        )
        axes.set(xlabel=label, xlim=(0, 1.3 * max(data[key].max(), 0.1)))
        axes.locator_params(axis="x", nbins=3)
        axes.grid(axis="y", visible=False)
    row[0].set_yticks(range(len(runs)), data.run)
    row[0].invert_yaxis()
    caption = "Losses include transformers. Curtailment includes what tripped DERs did not deliver."
    return Plot("energy", "Losses, curtailment and reactive energy", caption, figure, data)


def trips(runs: list[Run]) -> Plot | None:
    events = [run.result.table("events") for run in runs]
    if not any(table.event.isin(["trip", "de-energised"]).any() for table in events):
        return None
    figure, ((axes,),) = panels(1, 1, 2.3)
    drawn = Drawn("time_s")
    for run, table in zip(runs, events, strict=True):
        off, counts = set(), {run.extremes.index.min(): 0}
        for event in table[table.event.isin(["trip", "de-energised", "reconnect"])].itertuples():
            off.discard(event.name) if event.event == "reconnect" else off.add(event.name)
            counts[event.time_s] = len(off)
        counts[run.extremes.index.max()] = len(off)
        style = run.line | {"label": f"{run.label} ({run.summary['trips']:,} trips)", "lw": 0.8}
        drawn.line(axes, run, "disconnected", pd.Series(counts), **style, drawstyle="steps-post")
    axes.set_ylabel("DERs disconnected")
    axes.locator_params(axis="y", integer=True)
    axes.margins(x=0)
    clock_axis(axes, runs[0])
    legend(figure)
    caption = "DERs that are off, after an overvoltage trip or in a de-energised section."
    return Plot("trips", "Trips", caption, figure, drawn.data)


def shares(run: Run) -> pd.DataFrame:
    """Each DER's mean vars as a share of its rating, and the share of its PV that was lost."""
    ders = run.result.table("ders")
    hours = run.summary["steps"] * run.scenario["time"]["step"] / 3600
    curtailed = ders.curtailed_kwh.clip(lower=0) / ders.available_kwh.where(ders.available_kwh > 0)
    return ders.assign(
        effort=ders.reactive_kvarh / ders.kva / hours, curtailed=curtailed.astype(float).fillna(0)
    )


def effort(runs: list[Run]) -> Plot:
    figure, grid = panels(2, 1, 3.6, sharex=True)
    drawn = Drawn("rank")
    for run in runs:
        places, ders = tree_layout(run.result.network), shares(run)
        ders = ders.iloc[np.argsort([places[bus][0] for bus in ders.bus], kind="stable")]
        style = run.line | {"ls": "none", "marker": _MARKERS[run.index % 7], "ms": 3, "mew": 0}
        for (axes,), name in zip(grid, ("effort", "curtailed"), strict=True):
            values = pd.Series(100 * ders[name].to_numpy(), np.arange(1, len(ders) + 1))
            drawn.line(axes, run, f"{name}_percent", values, **style, ders=ders.name.tolist())
    grid[0, 0].set_ylabel("Mean |Q| (% of kVA)")
    grid[1, 0].set(
        ylabel="Curtailed (% of PV)", xlabel="DERs, by the number of branches from the source"
    )
    legend(figure)
    caption = "Who does the work. The headline table gives the Gini coefficient of each panel."
    return Plot("effort", "Effort and curtailment per DER", caption, figure, drawn.data)


def frontier(runs: list[Run]) -> Plot:
    figure, (row,) = panels(1, 2, 2.8, sharex=True)
    risks = {
        "violation_fraction": "Steps in violation (%)",
        "worst_node_violation_fraction": "Worst node and interval (%)",
    }
    rows = []
    for run in runs:
        control, settings = run.scenario["control"], dict(run.scenario["design"])
        designed = control["law"] not in ("droop", "none")
        epsilon = settings.pop("epsilon")
        rows.append(
            {
                "run": run.label,
                "law": control["law"].rpartition(":")[2] if designed else run.label,
                "epsilon": epsilon if designed else np.nan,
                "curve": repr(run.scenario | {"design": settings}),  # alike in all but epsilon
                **{key: run.summary[key] for key in ("reactive_kvarh", *risks)},
            }
        )
    data = pd.DataFrame(rows)
    for axes, (key, label) in zip(row, risks.items(), strict=True):
        for _, curve in data.sort_values("epsilon").groupby("curve", sort=False):
            i = runs[data.law.tolist().index(curve.law.iloc[0])].index % 7
            style = {
                "color": COLOURS[i],
                "marker": _MARKERS[i],
                "ms": 4,
                "label": curve.law.iloc[0],
            }
            axes.plot(curve.reactive_kvarh, 100 * curve[key], **style, clip_on=False)
            for _, point in curve.dropna().iterrows():
                place = point.reactive_kvarh, 100 * point[key]
                axes.annotate(
                    f"ε {point.epsilon:g}", place, (4, 2), textcoords="offset points", size=6.5
                )
        for best in {run.yardstick.summary["reactive_kvarh"] for run in runs if run.yardstick}:
            axes.axvline(best, color="black", lw=0.7, ls=":", label="yardstick")
        axes.set_yscale("symlog", linthresh=0.1 if key == "violation_fraction" else 1)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="Reactive energy (kvarh)", ylabel=label, ylim=(0, 100))
        axes.margins(x=0.15)
    legend(figure)
    caption = "What less risk costs. Lines join runs that differ in ε alone; lower left is better."
    return Plot(
        "frontier", "Risk against reactive energy", caption, figure, data.drop(columns="curve")
    )
