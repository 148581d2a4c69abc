"""The report's tables: the headline figures, and the paper's claims checked against these runs."""

import numpy as np
import pandas as pd

from .figures_design import shares
from .runs import Run

# Column of headline.csv -> its label on the page, and its format.
HEADLINE = {
    "violation_fraction": ("Steps in violation", "{:.3%}"),
    "worst_node_violation_fraction": ("Worst node and interval", "{:.2%}"),
    "longest_violation_s": ("Longest violation (s)", "{:,.1f}"),
    "trips": ("Trips", "{:,.0f}"),
    "reactive_kvarh": ("Reactive energy (kvarh)", "{:,.1f}"),
    "curtailed_kwh": ("Curtailed (kWh)", "{:,.1f}"),
    "curtailed_fraction": ("Curtailed, share of PV", "{:.2%}"),
    "loss_kwh": ("Losses (kWh)", "{:,.1f}"),
    "promise_kept_fraction": ("Feasible intervals within ε", "{:.1%}"),
    "infeasible_designs": ("Infeasible designs", "{:,.0f}"),
    "q_squared_over_yardstick": ("Sum of q², times the yardstick's", "{:.2f}"),
    "kvarh_over_yardstick": ("kvarh, times the yardstick's", "{:.2f}"),
    "effort_gini": ("Gini of effort (0 is even)", "{:.2f}"),
    "curtailment_gini": ("Gini of curtailment", "{:.2f}"),
    "tap_operations": ("Tap operations", "{:,.0f}"),
    "capacitor_operations": ("Capacitor operations", "{:,.0f}"),
    "late_steps": ("Late steps", "{:,.0f}"),
}


def gini(values: np.ndarray) -> float:
    if not values.sum() > 0:
        return np.nan
    ranks = np.arange(1, len(values) + 1)
    return float((2 * ranks - len(values) - 1) @ np.sort(values) / (len(values) * values.sum()))


def promises(run: Run) -> np.ndarray:
    """For each interval whose design was marked feasible, whether its risk was within epsilon."""
    gains, intervals, design = (
        run.result.table("gains"),
        run.result.table("intervals"),
        run.scenario["design"],
    )
    kept = []
    for row in intervals.itertuples():
        in_force = gains[(gains.time_s < row.end_s) & (gains.end_s > row.start_s)]
        if len(in_force) and in_force.status.isin(["optimal", "no_control"]).all():
            side = "epsilon_v_max" if row.worst_side == "over" else "epsilon_v_min"
            risk = row.violation_fraction if design["joint"] else row.worst_node_violation_fraction
            kept.append(
                risk
                <= (design["epsilon"] if design["joint"] else design.get(side, design["epsilon"]))
            )
    return np.array(kept, dtype=bool)


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else np.nan


def headline(runs: list[Run]) -> pd.DataFrame:
    rows = []
    for run in runs:
        row, ders, kept = dict(run.summary), shares(run), promises(run)
        row["curtailed_fraction"] = _ratio(row["curtailed_kwh"], row["available_kwh"])
        row["promise_kept_fraction"] = kept.mean() if kept.size else np.nan
        row["effort_gini"], row["curtailment_gini"] = (
            gini(ders[k].to_numpy(float)) for k in ("effort", "curtailed")
        )
        if run.yardstick and row["status"] == "complete":
            best = run.yardstick.summary
            row["q_squared_over_yardstick"] = _ratio(
                row["q_squared_kvar2h"], best["q_squared_kvar2h"]
            )
            row["kvarh_over_yardstick"] = _ratio(row["reactive_kvarh"], best["reactive_kvarh"])
        if run.scenario["feeder"]["controls"] != "acting":
            del row["tap_operations"], row["capacitor_operations"]
        rows.append(
            {"run": run.label, "status": row["status"]} | {k: row.get(k, np.nan) for k in HEADLINE}
        )
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def claims(runs: list[Run]) -> list[tuple[str, bool, str]]:
    """The claims of the paper that these runs can test: words, whether it holds, and figures."""
    by_label = {run.label: run.summary for run in runs if run.summary["status"] == "complete"}
    strict, loose = by_label.get("incremental-0.05"), by_label.get("incremental-0.2")
    if not strict or not loose or len({run.scenario["seed"] for run in runs}) > 1:
        return []

    def figure(key: str, summary: dict[str, float]) -> str:
        return HEADLINE[key][1].format(summary[key]) if key in HEADLINE else f"{summary[key]:,.1f}"

    found = [
        (
            f"Violations stay under ε = {epsilon}",
            summary["violation_fraction"] <= epsilon,
            figure("violation_fraction", summary),
        )
        for epsilon, summary in ((0.05, strict), (0.2, loose))
    ]

    def less(
        words: str, key: str, small: dict[str, float] | None, large: dict[str, float] | None
    ) -> None:
        if small and large:
            small, large = (
                s | {"lost_kwh": s["loss_kwh"] + s["curtailed_kwh"]} for s in (small, large)
            )
            found.append(
                (
                    words,
                    small[key] < large[key],
                    f"{figure(key, small)} against {figure(key, large)}",
                )
            )

    less("ε = 0.2 uses less reactive energy than 0.05", "reactive_kvarh", loose, strict)
    less("ε = 0.05 has fewer violations than 0.2", "violation_fraction", strict, loose)
    less("ε = 0.05 has a shorter longest violation than 0.2", "longest_violation_s", strict, loose)
    for label, name in (
        ("droop", "the instant static curve"),
        ("droop-5s", "the static curve with a 5 s response"),
    ):
        less(
            f"ε = 0.05 uses less reactive energy than {name}",
            "reactive_kvarh",
            strict,
            by_label.get(label),
        )
        less(
            f"ε = 0.05 has fewer violations than {name}",
            "violation_fraction",
            strict,
            by_label.get(label),
        )
    others = [summary for label, summary in by_label.items() if label != "none"]
    worst = max(others, key=lambda summary: summary["violation_fraction"])
    less(
        "Every control has fewer violations than none",
        "violation_fraction",
        worst,
        by_label.get("none"),
    )
    less(
        "ε = 0.05 loses less energy (lines and curtailment) than no control",
        "lost_kwh",
        strict,
        by_label.get("none"),
    )
    return found
