"""Putting the voltages on the same intervals as the powers, and on the same clock."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..notes import Notes, listed
from ..profiles.voltages import MeterVoltages
from .fits.clocks import ClockFit, feeder_lags, meter_lags, shifted
from .meters import VoltageChannel, interval_means
from .powers import MeteredPowers
from .trial import TrialModel

_SHORTEST_STEP_S, _LONGEST_STEP_S = 300.0, 7200.0
_LONGEST_LAG_S = 14 * 3600
_CLOCK_METERS = 100
_LEAST_SOLVED = 0.8
_CLEAR_SIGNAL = 0.3  # the model's steps over the readings', from which these must follow them


class IntervalGrid(NamedTuple):
    """Intervals of one length, by their middles in study time."""

    middle_s: np.ndarray
    step_s: float

    @property
    def day(self) -> np.ndarray:
        return (self.middle_s // DAY_S - self.middle_s[0] // DAY_S).astype(int)

    def row_of(self, time_s: np.ndarray) -> np.ndarray:
        return np.floor((time_s - self.middle_s[0]) / self.step_s + 0.5 + 1e-6).astype(int)


def common_intervals(path: Path, found: MeterVoltages, powers: MeteredPowers) -> IntervalGrid:
    """Those of the voltages or of the powers, whichever are longer, while both have readings."""
    load, spell = powers.profiles.load, powers.profiles.clock.spell
    times = [found.time_s[np.isfinite(values)] for values in found.values.T[:_CLOCK_METERS]]
    own_s = float(np.median([np.median(np.diff(t)) for t in times if len(t) > 1] or [np.inf]))
    first_s, row_s, held = load.rows or (0.0, 0.0, False)
    step_s, origin_s = row_s, first_s + held * row_s / 2
    if own_s > 0.99 * row_s:
        turns = np.exp(2j * np.pi * np.concatenate(times) / own_s)
        step_s, origin_s = own_s, np.round(np.angle(turns.sum()) / (2 * np.pi) * own_s)
    if step_s > _LONGEST_STEP_S:
        raise InputError(
            f"{path}: its readings, or those of the power, are over {_LONGEST_STEP_S / 3600:g} h "
            "apart. Calibration needs their variation through the day: export shorter intervals."
        )
    joined = np.ceil(_SHORTEST_STEP_S / step_s - 1e-6)
    step_s, origin_s = joined * step_s, origin_s + (joined - 1) * step_s / 2
    start_s = max(found.time_s[0], load.first_s - _LONGEST_LAG_S)
    end_s = min(found.time_s[-1], load.last_s + _LONGEST_LAG_S)
    if end_s - start_s < DAY_S:
        covered = f"it reaches from {spell(found.time_s[0])} to {spell(found.time_s[-1])}"
        if load.rows:
            covered += f", and the power from {spell(load.first_s)} to {spell(load.last_s)}"
        raise InputError(
            f"{path}: {covered}. "
            "Give both for the same two days at least, and better for two weeks."
        )
    first, last = np.round((np.array([start_s, end_s]) - origin_s) / step_s)
    return IntervalGrid(origin_s + step_s * np.arange(first, last + 1), float(step_s))


def on_power_clock(
    path: Path,
    given: TrialModel,
    powers: MeteredPowers,
    grid: IntervalGrid,
    found: MeterVoltages,
    notes: Notes,
) -> tuple[IntervalGrid, np.ndarray]:
    """The intervals and their mean readings, at the times at which they follow the powers.

    `found` has a column in pu for each of the model's channels.
    """
    count, half_s, load = len(grid.middle_s), grid.step_s / 2, powers.profiles.load
    v_pu = interval_means(grid.row_of(found.time_s), found.values, count)
    unstamped = not found.span_s.any() or not (load.rows and load.rows[2])
    fit = _fit_clock(path, given, powers, grid, v_pu, unstamped=unstamped)
    if not fit.follows:
        notes.warn(
            "data",
            f"{path.name}: the loads move the voltages too little to show in the readings, so the "
            "clock is not checked, and little but the source and the taps can be learnt.",
        )
    if not fit.half_steps.any():
        return grid, v_pu

    lags_s, day = fit.half_steps * half_s, grid.day
    if unstamped and np.abs(lags_s).max() == half_s and np.ptp(lags_s) == 0:
        notes.info(
            "data",
            f"{path.name}: its times are moved by {lags_s[0] / 60:+g} min to match the power, as "
            "if one of the files were stamped at the edges of its intervals.",
        )
    else:
        changes = np.flatnonzero(np.r_[True, np.diff(lags_s) != 0])
        since = [powers.profiles.clock.spell(grid.middle_s[day == d][0])[:10] for d in changes]
        moves = [f"{lags_s[d] / 3600:+g} h from {at}" for d, at in zip(changes, since, strict=True)]
        notes.warn(
            "data",
            f"{path.name} is not on the clock of the power, so its times are moved by "
            f"{listed(moves)}. Check files.timezone, measurements.voltage_stamps and "
            "profiles.load_stamps: the power's clock is taken to be the right one.",
        )
    time_s = found.time_s + lags_s[day[grid.row_of(found.time_s).clip(0, count - 1)]]
    # Readings that fill an interval each keep their own, and finer ones go to the power's.
    finer = np.isfinite(found.values).sum() > 1.5 * np.isfinite(v_pu).sum()
    usual_s = np.sort(lags_s)[len(lags_s) // 2]
    grid = grid._replace(middle_s=grid.middle_s + usual_s - finer * (usual_s % grid.step_s))
    return grid, interval_means(grid.row_of(time_s), found.values, count)


def _fit_clock(
    path: Path,
    given: TrialModel,
    powers: MeteredPowers,
    grid: IntervalGrid,
    v_pu: np.ndarray,
    *,
    unstamped: bool,
) -> ClockFit:
    """Raises InputError if the voltages should follow the powers, and do not at any lag."""
    some = np.unique(np.linspace(0, v_pu.shape[1] - 1, _CLOCK_METERS).astype(int))
    loads, half_s = [given.structure.channels[index].load for index in some], grid.step_s / 2
    reach = int(_LONGEST_LAG_S / half_s) + 1
    times_s = grid.middle_s[0] + half_s * np.arange(-reach, 2 * len(v_pu) - 1 + reach)
    modelled_pu, own_kw = np.full((2, len(times_s), len(some)), np.nan)
    covered = np.flatnonzero(powers.covers(times_s, grid.step_s))
    for first in range(0, len(covered), given.rows_at_once):
        rows = covered[first : first + given.rows_at_once]
        then = powers.over(times_s[rows], grid.step_s)
        modelled_pu[rows] = given.run(then, then.source_pu, acting=False)[:, some]
        net_kw = np.where(powers.metered & ~then.missing, powers.net_kw(then), np.nan)
        own_kw[rows] = net_kw[:, loads]
        if np.isfinite(modelled_pu[rows, 0]).mean() < _LEAST_SOLVED:
            raise InputError(
                f"{path}: the model has no power flow for much of the metered power. Check "
                "profiles.load_unit, and that each meter is on its own load."
            )
    fit = feeder_lags(v_pu[:, some], modelled_pu, own_kw, grid.day, free_half_step=unstamped)
    if not fit.follows and fit.signal > _CLEAR_SIGNAL:
        raise InputError(
            f"{path}: its voltages do not follow the loads' power, at any lag of up to "
            f"{_LONGEST_LAG_S / 3600:g} h. Check that both are of the same meters and days "
            "(measurements.voltage_map, files.day_first), and that consumption is positive."
        )
    return fit


def align_meters(
    path: Path,
    channels: Sequence[VoltageChannel],
    v_pu: np.ndarray,
    *,
    fitted: np.ndarray,
    modelled_pu: np.ndarray,
    step_s: float,
    notes: Notes,
) -> bool:
    """Move, in place, the columns that keep another time on the `fitted` rows. True if any does."""
    lags = meter_lags(v_pu[fitted], modelled_pu, round(_LONGEST_LAG_S / step_s))
    moved = []
    for column in np.flatnonzero(lags).tolist():
        v_pu[:, column] = shifted(v_pu[:, column], lags[column])
        moved.append(f"{channels[column].name} by {lags[column] * step_s / 3600:+g} h")
    if moved:
        notes.warn(
            "data",
            f"{path.name}: some meters keep another time than the rest, so their voltages are "
            f"moved: {listed(moved)}. Their powers are not: correct those if they share the clock.",
        )
    return bool(moved)
