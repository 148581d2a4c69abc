"""A file of load, PV or voltage on the study's clock, and whether it covers the run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..clock import DAY_S, format_clock
from ..errors import InputError
from ..inputs.declaration import Layout
from ..inputs.readings import Series, Span, merge_spans
from ..inputs.series import read_series
from ..inputs.tables import Table, read_table
from ..notes import Notes
from ..scenario import Scenario
from .calendar import StudyClock, from_other_years, in_study_time, on_the_calendar
from .profile import Profile

_DARK_SHARE = 0.02  # of a series' peak
_DARK_W_M2 = 5.0
_LONGEST_NIGHT_S = 18 * 3600

RowLookup = Callable[[np.ndarray], np.ndarray]  # from row numbers or times to rows of values


def file_setting(scenario: Scenario, key: str, name: str = "") -> Any:
    """The file that a key names, or one of the keys beside it. None if there is no such key."""
    section, _, own = key.partition(".")
    return getattr(getattr(scenario, section), f"{own}_{name}" if name else own, None)


def read_map(scenario: Scenario, key: str) -> Table | None:
    """The table that says whose each meter is. Meters of voltage are those of load, by default."""
    path = file_setting(scenario, key, "map")
    path = path or (scenario.profiles.load_map if key.endswith("voltage") else None)
    files = scenario.files
    if not path:
        return None
    return read_table(Path(path), encoding=files.encoding, decimal=files.decimal, sheet=files.sheet)


def read_file(
    scenario: Scenario,
    key: str,
    *,
    elements: Sequence[str] = (),
    rated_kw: float = 0.0,
    fill: bool = True,
) -> Series:
    """The file that `key` names, as the scenario's keys say. The rest are fields of `Request`."""
    files, setting, mapping = (
        scenario.files,
        partial(file_setting, scenario, key),
        read_map(scenario, key),
    )
    return read_series(
        Path(setting()),
        key=key,
        step_s=setting("step"),
        unit=setting("unit"),
        stamps=setting("stamps"),
        columns=setting("columns"),
        format=setting("format"),
        layout=setting("layout") or Layout(),
        first_day=setting("first_day"),
        timezone=files.timezone,
        day_first=files.day_first,
        decimal=files.decimal,
        encoding=files.encoding,
        sheet=files.sheet,
        max_gap_s=files.max_gap,
        fill_gaps_s=files.fill_gaps,
        mapped=[cell for col in range(mapping.width) for cell in mapping.texts(col)]
        if mapping
        else (),
        elements=elements,
        rated_kw=rated_kw,
        fill=fill,
    )


@dataclass(frozen=True)
class Source:
    """`key` names the file, as "profiles.load" does. Assumptions are added to `notes`."""

    scenario: Scenario
    key: str
    series: Series
    clock: StudyClock
    notes: Notes
    cover: bool = True  # whether its profiles must cover the run

    @property
    def kind(self) -> str:
        """The last word of the key, such as "load" or "pv"."""
        return self.key.rpartition(".")[2]

    @property
    def path(self) -> Path:
        return Path(file_setting(self.scenario, self.key))

    def setting(self, name: str) -> Any:
        """The value of a key such as `profiles.pv_unit`, for the name "unit"."""
        return file_setting(self.scenario, self.key, name)

    def placed(self) -> "Source":
        """With the series in study time. Weather and typical years serve for any year."""
        series = on_the_calendar(self.series, self.scenario, self.key, self.clock, self.notes)
        run = self.scenario.timeline
        own = replace(self, series=in_study_time(series, self.clock))
        movable = series.first_day and self.clock.date and (series.typical or series.is_weather)
        first_s, last_s = own._cover([0])
        if not movable or (first_s <= run.start_s and run.end_s <= last_s):
            return own
        moved = from_other_years(
            series, self.clock, run.start_s, run.end_s, self.scenario.files.max_gap
        )
        if moved is None:
            return own
        if not series.typical:
            self.notes.change(
                "data",
                f"{self.path.name} covers {self.clock.spell(first_s)} to "
                f"{self.clock.spell(last_s)}. The run's days outside that have the weather of the "
                "same day in its own year.",
            )
        return replace(self, series=moved)

    def profile(
        self,
        rows: RowLookup,
        column: np.ndarray,
        scale: np.ndarray,
        used: list[int],
        ceiling: np.ndarray | float = math.inf,
        clear_sky: RowLookup | None = None,
    ) -> Profile:
        """A profile whose `rows`, one for each time of the series, rest on its `used` columns.

        Those must cover the run.
        """
        series = self.series
        first_s, last_s = self._cover(used)
        gaps = [(gap, col) for col in used for gap in self._gaps(col)]
        if self.cover:
            self._require_cover(first_s, last_s, gaps)
        known_s = series.time_s
        if series.end_s is not None:  # a row is known up to the instant before the next
            known_s = np.r_[known_s[1:], series.end_s] - 1e-3
        # An interval's mean is known only at its end, and may be joined to the next by a line.
        lag_s = 0.0 if series.end_s is not None else float(np.min(series.ready_s - series.time_s))
        return Profile(
            partial(_interpolate if series.end_s is None else _hold, series.time_s, rows),
            column,
            scale,
            origin=self.path.name,
            ceiling=ceiling,
            first_s=first_s,
            last_s=last_s,
            gaps=merge_spans([gap for gap, _ in gaps]),
            step_s=series.step_s + min(lag_s, series.step_s),
            clear_sky=clear_sky,
            availability=(known_s, series.ready_s),
            rows=(float(series.time_s[0]), series.step_s, series.end_s is not None),
        )

    def gaps_of(self, columns: list[int]) -> list[Span]:
        return merge_spans([gap for col in columns for gap in self._gaps(col)])

    def _cover(self, used: list[int]) -> Span:
        series = self.series
        time_s = series.time_s
        first_s, last_s = time_s[0] - series.step_s, time_s[-1] + series.step_s
        if series.end_s is not None:
            first_s, last_s = time_s[0], series.end_s
        if self.kind == "pv":  # many loggers write nothing at night
            dark = _DARK_W_M2 if series.is_weather else 0
            if not (series.values[0, used] > dark).any():
                first_s = min(first_s, time_s[0] // DAY_S * DAY_S)
            if not (series.values[-1, used] > dark).any():
                last_s = max(last_s, -(-time_s[-1] // DAY_S) * DAY_S)
        return float(first_s), float(last_s)

    def _gaps(self, col: int) -> list[Span]:
        """A column's gaps, but for PV's nights."""
        series, gaps = self.series, self.series.column_gaps[col]
        if self.kind != "pv" or not gaps:
            return gaps
        values = series.values[:, col]
        edges = np.interp(np.array(gaps), series.time_s, values)
        lit = (edges > _DARK_SHARE * values.max()).any(axis=1)
        return [g for g, on in zip(gaps, lit, strict=True) if on or g[1] - g[0] > _LONGEST_NIGHT_S]

    def _require_cover(self, first_s: float, last_s: float, gaps: list[tuple[Span, int]]) -> None:
        run, clock = self.scenario.timeline, self.clock
        spell = clock.spell if clock.date else format_clock
        window = f"the run, {spell(run.start_s)} to {spell(run.end_s)}"
        if run.start_s < first_s or run.end_s > last_s + 1e-6:
            raise InputError(
                f"{self.path}: it covers {clock.spell(first_s if clock.date else max(first_s, 0))} "
                f"to {clock.spell(last_s)}{' of study time' * (clock.date is None)}, which misses "
                f"part of {window}. Change time.date, time.start or time.duration."
            )
        inside = sorted(g for g in gaps if g[0][0] < run.end_s and g[0][1] > run.start_s)
        if not inside:
            return
        (start_s, end_s), col = inside[0]
        name = self.series.names[col]
        whose = f" of '{name}'" if name and len(set(self.series.names)) > 1 else ""
        more = f", and in {len(inside) - 1:,} more gap(s)" * (len(inside) > 1)
        longest_s = max(end_s - start_s for (start_s, end_s), _ in inside)
        cure = (
            f'Set files.fill_gaps = "{math.ceil(longest_s / 3600)}h" to repeat the day before, or'
        )
        tried_s = self.scenario.files.fill_gaps
        if longest_s <= (DAY_S * self.series.is_weather if tried_s is None else tried_s):
            cure = "No whole day beside it can stand in. Move the run with time.date, or"
        raise InputError(
            f"{self.path}: no data{whose} from {clock.spell(start_s)} to {clock.spell(end_s)}"
            f"{more}, inside {window}. {cure} raise files.max_gap to interpolate across it."
        )


def _interpolate(known_s: np.ndarray, rows: RowLookup, time_s: np.ndarray) -> np.ndarray:
    """Straight lines between the `rows` at `known_s`, and the nearest row beyond them."""
    if len(known_s) == 1:
        return rows(np.zeros(len(time_s), np.intp))
    after = np.clip(np.searchsorted(known_s, time_s, side="right"), 1, len(known_s) - 1)
    weight = np.clip((time_s - known_s[after - 1]) / (known_s[after] - known_s[after - 1]), 0, 1)
    both = rows(np.r_[after - 1, after])
    low, high = both[: len(after)], both[len(after) :]
    return low + (high - low) * weight[:, None]


def _hold(known_s: np.ndarray, rows: RowLookup, time_s: np.ndarray) -> np.ndarray:
    """The latest of the `rows` that begin at `known_s`."""
    latest = np.searchsorted(known_s, time_s + 1e-7, side="right") - 1
    return rows(np.maximum(latest, 0)).astype(float, copy=False)
