"""Typical years, whose months come from different years, or from none."""

import numpy as np

from ...clock import DAY_S

# The years that such data are put in: the second if they have a 29 February.
PLAIN_YEAR, LEAP_YEAR = 2023, 2024


def mixes_years(wall_s: np.ndarray) -> bool:
    """Tell whether each month is from one year, and some month runs on into another year's."""
    # A stamp at midnight may close the day before.
    days = np.unique(wall_s[(wall_s % DAY_S != 0) & (np.abs(wall_s) < 1e10)] // DAY_S)
    dates = days.astype("datetime64[D]")
    months = np.unique(dates.astype("datetime64[M]")).astype(int)
    if len(months) < 2 or len(set(months % 12)) < len(months):
        return False
    in_year_s = _in_year_s(days * DAY_S, PLAIN_YEAR)
    order = np.argsort(in_year_s)
    years = dates.astype("datetime64[Y]").astype(int)[order]
    adjacent = np.diff(in_year_s[order]) <= DAY_S
    joints = int((adjacent & (np.diff(years) != 0)).sum())
    # A measured year from July to June also has one such joint, but it has no hole.
    return bool(joints > 1 or (joints and np.diff(days).max() > 300))


def into_one_year(wall_s: np.ndarray) -> np.ndarray:
    """The same months, days and times of day in one year, as seconds since 1970."""
    month, into_month_s = _months(wall_s)
    leap_day = ((month == 1) & (into_month_s > 28 * DAY_S)).any()
    moved_s = _in_year_s(wall_s, LEAP_YEAR if leap_day else PLAIN_YEAR)
    # 24:00 on 31 December closes the year, if that is where the file has it.
    new_year = np.flatnonzero((month == 0) & (into_month_s == 0))
    for row in new_year[(new_year > 0) & (month[new_year - 1] == 11)]:
        moved_s[row] += (365 + leap_day) * DAY_S
    return moved_s


def _months(wall_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's month from 0 to 11, and the seconds since that began."""
    months = (wall_s // DAY_S).astype("datetime64[D]").astype("datetime64[M]")
    return months.astype(int) % 12, wall_s - months.astype("datetime64[s]").astype(float)


def _in_year_s(wall_s: np.ndarray, year: int) -> np.ndarray:
    month, into_month_s = _months(wall_s)
    starts = np.datetime64(f"{year}-01") + month
    return starts.astype("datetime64[s]").astype(float) + into_month_s
