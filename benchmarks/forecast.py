"""The skill of the `history` forecast on measured irradiance. docs/forecasts.md has the figures."""

from pathlib import Path
from typing import Any

import pandas as pd
from harness import Bench, Rows

from voltvar.recording.scores import score
from voltvar.recording.tables import ForecastRow
from voltvar.simulation.study import open_study

SEASONS = {"summer": "2016-06-10", "winter": "2016-11-02"}  # the model was not fitted on these
DAYLIGHT = 0.01  # of the rating, in the interval's mean output


def daylight_scores(path: Path, model: str) -> pd.DataFrame:
    """The rows of forecasts.csv for PV by day, with each one's lead in seconds."""
    study = open_study(path, {"forecast.model": model})
    scenario, feeder, profiles = study.scenario, study.feeder, study.profiles
    rows: list[ForecastRow] = []
    for issued_s in scenario.timeline.updates(scenario.forecast.period):
        for start_s, end_s in study.forecaster.horizon(issued_s):
            if (
                profiles.pv(pd.RangeIndex(int(start_s), int(end_s), 60).to_numpy()).mean()
                > DAYLIGHT
            ):
                ensemble = study.forecaster.ensemble(issued_s, start_s, end_s)
                rows += score(scenario, feeder, profiles, issued_s, ensemble)
    return pd.DataFrame(rows).query("quantity == 'pv'").eval("lead_s = start_s - issued_s")


def forecast_skill(bench: Bench) -> Rows:
    if bench.data is None:
        return
    weather = bench.data / "irradiance/dtu_2016_1min.parquet"
    plain = (
        pd.read_parquet(weather).set_index("time").filter(regex="(?i)ghi").interpolate().clip(0)
        / 1000
    )
    plain.set_axis(["pv"], axis=1).to_parquet(bench.scratch / "pv.parquet")
    sources: dict[str, dict[str, Any]] = {
        "with a site": {
            "profiles__pv": str(weather),
            "site": {"latitude": 55.79, "longitude": 12.53},
        },
        "GHI / 1000, no site": {"profiles": {"pv": "pv.parquet", "pv_unit": "pu"}},
    }
    for source, settings in sources.items():
        for season, date in SEASONS.items():
            path = bench.scenario(
                feeder__case="lv42",
                time={"date": date, "duration": "60d", "step": "1s"},
                **settings,
                profiles__load=0.5,
            )
            ours, causal = (daylight_scores(path, model) for model in ("history", "causal"))
            for leads, least_s in (("all leads", 0), ("30 min or more ahead", 1800)):
                one, other = (rows[rows.lead_s >= least_s] for rows in (ours, causal))
                label = f"{season}, {source}, {leads}"
                yield f"{label}: in the central 90 %", one.coverage.mean()
                yield f"{label}: CRPS / causal's", one.crps_kw.mean() / other.crps_kw.mean()


GROUPS = [forecast_skill]
