"""How well a forecast foretold what happened."""

from collections.abc import Iterator

import numpy as np

from ..feeder import Feeder
from ..forecast.ensemble import Ensemble
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .tables import ForecastRow

_INSTANTS = 300


def crps(members: np.ndarray, realised: np.ndarray) -> float:
    """The continuous ranked probability score of an ensemble, averaged over realised values.

    It is E|X - y| - E|X - X'| / 2 (Gneiting and Raftery, 2007), in the unit of its arguments.
    """
    ordered, count = np.sort(members), len(members)
    sums = np.concatenate([[0], np.cumsum(ordered)])
    below = np.searchsorted(ordered, realised)
    miss = (realised * (2 * below - count) + sums[-1] - 2 * sums[below]) / count
    half_spread = ordered @ (2 * np.arange(count) + 1 - count) / count**2
    return max(float(miss.mean() - half_spread), 0.0)


def score(
    scenario: Scenario, feeder: Feeder, profiles: Profiles, issued_s: float, ensemble: Ensemble
) -> Iterator[ForecastRow]:
    """Rows of forecasts.csv: total load and total PV, over the part of an interval in the run."""
    run = scenario.timeline
    start_s, end_s = max(ensemble.start_s, run.start_s), min(ensemble.end_s, run.end_s)
    if start_s >= end_s:
        return
    count = min(max(run.count(end_s - start_s), 1), _INSTANTS)
    time_s = np.linspace(start_s, end_s, count, endpoint=False)
    for quantity, members, profile, total_kw in (
        ("load", ensemble.load, profiles.load, lambda x: (x * feeder.injections.load_kw).sum(1)),
        ("pv", ensemble.pv, profiles.pv, lambda x: feeder.ders.available_kw(x).sum(1)),
    ):
        totals, realised = total_kw(members), total_kw(profile(time_s))
        low, high = np.quantile(totals, [0.05, 0.95])
        yield ForecastRow(
            issued_s=issued_s,
            start_s=start_s,
            end_s=end_s,
            quantity=quantity,
            mean_kw=totals.mean(),
            p05_kw=low,
            p95_kw=high,
            coverage=np.mean((realised >= low - 1e-6) & (realised <= high + 1e-6)),
            crps_kw=crps(totals, realised),
        )
