"""Meters' voltages and powers on the same intervals, screened, and split by days."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..clock import DAY_S
from ..errors import InputError
from ..feeder import Feeder
from ..notes import Notes, listed
from ..profiles.profile import Profiles
from ..profiles.voltages import MeterVoltages
from ..scenario import Scenario
from .alignment import IntervalGrid, align_meters, common_intervals, on_power_clock
from .corrections import Corrections
from .meters import (
    VoltageChannel,
    absurd_readings,
    medians,
    place_channels,
    stuck_readings,
)
from .powers import MeteredPowers
from .structure import Structure, find_structure
from .trial import TrialModel

LEAST_METERS, MOST_CHANNELS = 3, 3000
_LEAST_READINGS = 24  # of a meter, and of all intervals, on the days that are fitted
_MOST_VALUES = 50_000_000  # channels times nodes, and channels times intervals


@dataclass(frozen=True)
class Observations:
    """A row for each interval, and a column for each of the structure's channels.

    Attributes
    ----------
    given
        The model as it was given.
    middle_s, step_s
        The middle of each interval in study time, and their length.
    v_pu
        The readings, with NaN for what is missing or left out.
    fitted, unseen
        The rows of the days that are fitted, and of the later ones on which the fit is judged.
    doubtful_pv
        Whether the model as it was given fits better without the PV.
    """

    given: TrialModel
    powers: MeteredPowers
    middle_s: np.ndarray
    step_s: float
    v_pu: np.ndarray
    fitted: np.ndarray
    unseen: np.ndarray
    doubtful_pv: bool

    @property
    def structure(self) -> Structure:
        return self.given.structure

    def blocks(self) -> Iterator[np.ndarray]:
        """All rows that have readings, as many at a time as the memory takes."""
        rows = np.flatnonzero(np.isfinite(self.v_pu).any(1))
        return iter(np.array_split(rows, -(-len(rows) // self.given.rows_at_once)))


def observe(
    scenario: Scenario, feeder: Feeder, profiles: Profiles, found: MeterVoltages, notes: Notes
) -> Observations:
    """Raises InputError if the readings cannot calibrate anything."""
    path = Path(str(scenario.measurements.voltage))
    with_pv = scenario.profiles.is_file("pv") or scenario.profiles.pv == "feeder"
    powers = MeteredPowers(feeder, profiles, with_pv)
    if not powers.metered.any():
        raise scenario.refusal(
            "profiles.load",
            "no load has a power series of its own. Give each meter's readings under its load's "
            "name or by profiles.load_map, and their unit in the header or profiles.load_unit.",
        )
    channels, read_pu = _screened(path, feeder, found, notes)
    if any(profiles.load.series_gaps):
        notes.info(
            "data",
            "No gap in the power is interpolated here. A load without a reading has its usual "
            "power of that hour, and an interval that lacks half of the load is left out.",
        )
    grid = common_intervals(path, found, powers)
    if (size := len(channels) * max(len(grid.middle_s), len(feeder.network.volts))) > _MOST_VALUES:
        raise InputError(
            f"{path}: its channels times its intervals, or times the feeder's nodes, are {size:,}, "
            f"and the limit is {_MOST_VALUES:,}. Give fewer days, or choose meters with "
            "measurements.voltage_columns."
        )
    given = TrialModel(scenario, find_structure(scenario, feeder, channels), Corrections(), feeder)
    grid, v_pu = on_power_clock(path, given, powers, grid, replace(found, values=read_pu), notes)
    v_pu[~powers.covers(*grid) | (np.isfinite(v_pu).sum(1) < LEAST_METERS)] = np.nan
    fitted, unseen = _split(scenario, path, grid, v_pu, given.rows_at_once)

    then = IntervalGrid(grid.middle_s[fitted], grid.step_s)
    modelled_pu, doubtful_pv = _modelled(given, powers, then, v_pu[fitted])
    if align_meters(
        path,
        channels,
        v_pu,
        fitted=fitted,
        modelled_pu=modelled_pu,
        step_s=grid.step_s,
        notes=notes,
    ):
        v_pu[~powers.covers(*grid)] = np.nan
    if (few := np.isfinite(v_pu[fitted]).sum(0) < _LEAST_READINGS).any():
        names = listed([channels[column].name for column in np.flatnonzero(few)], noun="meter")
        notes.change("data", f"{path.name}: {names} have too few readings, and are left out.")
        channels, v_pu = list(itertools.compress(channels, ~few)), v_pu[:, ~few]
        _require_meters(path, channels)
        given = TrialModel(
            scenario, find_structure(scenario, feeder, channels), Corrections(), feeder
        )
    return Observations(
        given, powers, *grid, v_pu, fitted=fitted, unseen=unseen, doubtful_pv=doubtful_pv
    )


def _require_meters(path: Path, channels: list[VoltageChannel], cause: str = "") -> None:
    if (count := len({channel.load for channel in channels})) < LEAST_METERS:
        raise InputError(
            f"{path}: it has usable voltages of {count} load(s), and it takes {LEAST_METERS} to "
            f"tell the source from the feeder. {cause or 'Add more meters.'}"
        )


def _screened(
    path: Path, feeder: Feeder, found: MeterVoltages, notes: Notes
) -> tuple[list[VoltageChannel], np.ndarray]:
    """The channels that fit the model, and their readings in pu without the impossible ones."""
    if len(found.meters) > MOST_CHANNELS:
        raise InputError(
            f"{path}: it has {len(found.meters):,} channels, and the limit is {MOST_CHANNELS:,}. "
            "Choose some with measurements.voltage_columns."
        )
    usual, cause = medians(found.values, 0), ""
    placed = place_channels(
        feeder, found.meters, found.load.tolist(), found.phases, usual, in_volts=found.unit == "V"
    )
    if unfit := [i for i, channel in enumerate(placed) if channel is None]:
        load = feeder.injections.loads[found.load[unfit[0]]]
        cause = (
            f"{listed([found.meters[i] for i in unfit], noun='meter')} read no voltage that their "
            f"load has in the model: the first reads about {usual[unfit[0]]:.4g} {found.unit}, and "
            f"bus '{load.bus}' has {feeder.network.buses[load.bus].base_v:,.0f} V to neutral. "
            "Check measurements.voltage_unit. Behind a transformer that the model lacks, give pu."
        )
        notes.change("data", f"{path.name}: {cause} They are left out.")
    channels = [channel for channel in placed if channel]
    _require_meters(path, channels, cause)
    v_pu = np.delete(found.values, unfit, axis=1) / np.array([c.base for c in channels])

    def leave_out(which: np.ndarray, why: str) -> None:
        if which.any():
            names = listed([channels[i].name for i in np.flatnonzero(which.any(0))], noun="meter")
            notes.change("data", f"{path.name}: {which.sum():,} reading(s) of {names} {why}")
            v_pu[which] = np.nan

    leave_out(stuck_readings(found.time_s, v_pu), "stay the same for hours, and are left out.")
    leave_out(absurd_readings(v_pu), "are far from any usual voltage, and are left out.")
    read = list(itertools.compress(channels, np.isfinite(v_pu).any(0)))
    _require_meters(path, read, "The others' readings never change, or are far from any voltage.")
    return channels, v_pu


def _split(
    scenario: Scenario, path: Path, grid: IntervalGrid, v_pu: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the earlier days and of the later ones, thinned by whole days to `most` each."""
    day, read = grid.day, np.isfinite(v_pu).any(1)
    days = np.flatnonzero(np.bincount(day, read) >= DAY_S / grid.step_s / 4)
    held = min(max(round(scenario.calibrate.holdout * len(days)), 1), len(days) - 1)

    def rows(chosen: np.ndarray) -> np.ndarray:
        count = min(len(chosen), max(int(most * grid.step_s / DAY_S), 1))
        spread = chosen[np.linspace(0, len(chosen) - 1, count).round().astype(int)]
        return np.flatnonzero(np.isin(day, spread))

    if len(days) < 2 or read[fitted := rows(days[:-held])].sum() < _LEAST_READINGS:
        raise InputError(
            f"{path}: only {len(days)} day(s) have both the voltages of {LEAST_METERS} meters and "
            "the power of half the metered load, which is too little for a fit and a test. "
            "Give both for the same days, and better for two weeks."
        )
    return fitted, rows(days[-held:])


def _modelled(
    given: TrialModel, powers: MeteredPowers, grid: IntervalGrid, v_pu: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The model's voltages, with or without the PV, and whether they fit better without."""
    tried = []
    for known in [powers, *[replace(powers, with_pv=False)] * powers.with_pv]:
        then = known.over(*grid)
        modelled_pu = given.run(then, then.source_pu, acting=False)
        left = v_pu - modelled_pu
        left -= medians(left, 0)
        tried.append((np.nanmean((left - medians(left, 1)[:, None]) ** 2), modelled_pu))
    dark = bool(tried[-1][0] < tried[0][0])
    return tried[dark][1], dark
