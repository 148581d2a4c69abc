"""The date, power and energy that a study will use, in words."""

import numpy as np

from ..clock import DAY_S, format_clock
from ..feeder import Feeder
from ..scenario import Scenario
from .profile import Profile, Profiles

_MOST_INSTANTS = 40_000  # a year at 15 min
_BLOCK_VALUES = 200_000


def describe_profiles(scenario: Scenario, feeder: Feeder, profiles: Profiles) -> list[str]:
    """One line for the run's dates, if it has any, one for its load and one for its PV."""
    run, lines = scenario.timeline, []
    dates = profiles.dates(np.array([run.start_s, run.end_s - run.step_s]))
    if dates is not None:
        first, last = (f"{day:%A} {day}" for day in dates.tolist())
        lines.append(f"Date: {first}." if first == last else f"Dates: {first} to {last}.")
    step_s = scenario.time.profile_step
    ticks = max(round((run.end_s - run.start_s) / step_s), 1)
    count = min(ticks, _MOST_INSTANTS)
    time_s = run.start_s + (np.arange(count) + 0.5) * ticks // count * step_s
    for title, profile, rated_kw, most in (
        ("Load", profiles.load, feeder.injections.load_kw, np.inf),
        ("Available PV", profiles.pv, feeder.ders.kva, 1.0),
    ):
        total_kw = _total_kw(profile, rated_kw, most, time_s)
        peak_s = time_s[total_kw.argmax()]
        day = profiles.dates(peak_s) if run.end_s > DAY_S else None
        when = format_clock(round(peak_s if day is None else peak_s % DAY_S))
        energy_kwh = total_kw.mean() * (run.end_s - run.start_s) / 3600
        lines.append(
            f"{title} ({profile.origin}): {_figure(total_kw.min())} to {_figure(total_kw.max())} "
            f"kW, highest at {when}{'' if day is None else f' on {day}'}; "
            f"{'about ' * (count < ticks)}{_figure(energy_kwh)} kWh."
        )
    return lines


def _total_kw(
    profile: Profile, rated_kw: np.ndarray, most: float, time_s: np.ndarray
) -> np.ndarray:
    blocks = np.array_split(time_s, 1 + len(time_s) * len(rated_kw) // _BLOCK_VALUES)
    return np.concatenate([np.minimum(profile(t), most) @ rated_kw for t in blocks if len(t)])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
