"""Figures of what the feeder went through: its load and PV, and how well they were forecast."""

import numpy as np

from ...clock import DAY_S
from ..charts import AMBER, BLACK, BLUE, GREEN, SKY, Axis, Chart, Marks, Subplot
from ..runs import Run
from ..wording import percent
from .voltage import TIME

_MOST_INTERVALS = 1000


def load_and_pv(run: Run) -> Chart | None:
    if len(run.totals.get("load_kw", ())) < 2:
        return None
    styles = {
        "pv_kw": ("available PV", AMBER),
        "load_kw": ("load", BLUE),
        "source_kw": ("from the source", GREEN),
    }
    series = [
        Marks(
            name,
            run.totals[name].index,
            run.totals[name],
            label=label,
            colour=colour,
            width=1,
            run=run.label,
        )
        for name, (label, colour) in styles.items()
    ]
    caption = (
        "The feeder's totals, with loads at nominal voltage. Power from the source is "
        "negative while the feeder exports."
    )
    # Over weeks the lines would hide each other.
    groups = [[line] for line in series] if run.duration_s > 7 * DAY_S else [series]
    panels = [Subplot("", TIME, Axis("Power (kW)"), group) for group in groups]
    return Chart("profiles", "Load and PV", caption, panels, height=140 if groups[1:] else 260)


def forecast_coverage(run: Run) -> Chart | None:
    # The earliest forecast of an interval is the one that its gains were designed from.
    forecasts = run.table("forecasts").sort_values("issued_s")
    forecasts = forecasts.drop_duplicates(["start_s", "quantity"]).sort_values("start_s")
    if forecasts.start_s.nunique() < 3 or not run.totals:
        return None
    panels, shares = [], []
    for quantity, label in (("pv", "PV"), ("load", "load")):
        rows = forecasts[forecasts.quantity == quantity]
        if (active := rows[(rows.p95_kw > 0) | (rows.coverage < 1)]).empty:
            continue
        share = np.average(active.coverage, weights=active.end_s - active.start_s)
        shares.append(f"{percent(share)} of the time for {label}")
        widest = {"start_s": "min", "end_s": "max", "p05_kw": "min", "p95_kw": "max"}
        rows = rows.groupby(np.arange(len(rows)) * _MOST_INTERVALS // len(rows)).agg(widest)
        time_s = rows[["start_s", "end_s"]].to_numpy().ravel()
        low, high = (np.repeat(rows[edge].to_numpy(), 2) for edge in ("p05_kw", "p95_kw"))
        realised = run.totals[f"{quantity}_kw"]
        series = [
            Marks(
                "forecast",
                time_s,
                low,
                "band",
                label="forecast, 5 to 95 %",
                colour=SKY,
                values=high,
            ),
            Marks("realised", realised.index, realised, label="realised", colour=BLACK, width=0.8),
        ]
        panels.append(Subplot("", TIME, Axis(f"Total {label} (kW)"), series))
    return Chart(
        "forecast",
        "Forecast coverage",
        caption=f"The central 90 % of the {run.scenario['forecast']['model']} forecast held what "
        f"happened {' and '.join(shares)}, leaving out intervals with no power.",
        panels=panels,
        height=190,
        table=forecasts,
    )
