"""The user's own forecast: a table of means and spreads, or of ensemble members."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..feeder import Feeder
from ..inputs.tables import read_table
from ..inputs.times.columns import require_times
from ..inputs.units import KW_PER_UNIT, split_unit
from ..notes import Notes, listed
from ..profiles.profile import Profiles
from ..scenario import Scenario
from .ensemble import correlated

_SPREADS = ("std", "sd", "sigma", "spread")


class FileForecast:
    """Each row holds from its time until the next time in the file. Values are feeder totals."""

    def __init__(
        self, scenario: Scenario, feeder: Feeder, profiles: Profiles, notes: Notes
    ) -> None:
        path, options = Path(str(scenario.forecast.path)), scenario.files
        self._table = read_table(
            path, encoding=options.encoding, decimal=options.decimal, sheet=options.sheet
        )
        self._correlation = scenario.forecast.correlation
        times = require_times(self._table, timezone=options.timezone, day_first=options.day_first)
        notes += self._table.notes
        time_s = times.time_s + profiles.clock.shift_s(times.first_day, times.zone)
        self._order = np.argsort(time_s, kind="stable")
        self._time_s, self._first, self._rows = np.unique(
            time_s[self._order], return_index=True, return_counts=True
        )
        self._kinds = [
            self._read(
                "load",
                scenario.forecast.unit,
                feeder.injections.load_kw.sum(),
                max(len(feeder.injections.loads), 1),
            ),
            self._read("pv", scenario.forecast.unit, feeder.ders.kva.sum(), 1),
        ]
        if self._rows.max() == 1 and not any(spread.any() for _, spread, _ in self._kinds):
            raise InputError(
                f"{path}: it states no uncertainty. Add the columns pv_std and load_std, or give "
                "several rows for each time, one per ensemble member."
            )
        for kind, (_, spread, _) in zip(("load", "pv"), self._kinds, strict=True):
            if self._rows.max() == 1 and not spread.any():
                notes.info(
                    "forecast", f"{path.name} has no {kind}_std, so {kind} is taken as certain."
                )
        steps = np.diff(self._time_s)
        step_s = float(np.median(steps)) if steps.size else scenario.design.period
        run = scenario.timeline
        holes = (steps > max(step_s, options.max_gap)) & (self._time_s[:-1] < run.end_s)
        holes &= self._time_s[1:] > run.start_s
        if self._time_s[0] > run.start_s or self._time_s[-1] + step_s < run.end_s or holes.any():
            raise InputError(
                f"{path}: its rows, from {self._time_s[0] / 3600:.2f} h to "
                f"{self._time_s[-1] / 3600:.2f} h of study time, leave part of the run without a "
                "forecast. Add rows, or change time.date, time.start or time.duration."
            )

    def _read(
        self, kind: str, unit: str | None, nominal_kw: float, width: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        table = self._table

        def column(*stems: str) -> np.ndarray | None:
            for suffix in ("", "pu", *KW_PER_UNIT):
                index = table.find(*(f"{stem}{suffix}" for stem in stems))
                if index is None:
                    continue
                stated = unit or suffix or split_unit(table.names[index])[1] or "pu"
                values = table.numbers(index)
                values = values * (KW_PER_UNIT[stated] / nominal_kw if stated != "pu" else 1)
                if values.max() > 5:
                    raise InputError(
                        f"{table.where(int(values.argmax()), index)}: read in {stated}, this is "
                        f"{values.max():,.0f} times the nominal power. Set forecast.unit."
                    )
                return values
            return None

        mean = column(kind, f"{kind}_mean")
        if mean is None:
            raise InputError(
                f"{table.path}: no column '{kind}' or '{kind}_mean' among "
                f"{listed(table.names, 20, quoted=True) or 'its columns'}. Add one."
            )
        spread = column(*(f"{kind}_{word}" for word in _SPREADS))
        if spread is not None and spread.min() < 0:
            raise InputError(f"{table.where(int(spread.argmin()))}: a spread cannot be negative.")
        return mean, np.zeros_like(mean) if spread is None else spread, width

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        at = np.searchsorted(self._time_s[1:], rng.uniform(start_s, end_s, count), side="right")
        rows = self._order[self._first[at] + rng.integers(0, self._rows[at])]
        members = []
        for mean, spread, width in self._kinds:
            # The stated spread is that of the total, which independent parts would average out.
            of_total = np.sqrt(self._correlation + (1 - self._correlation) / width)
            error = correlated(rng, (count, width), self._correlation) / of_total
            members.append(np.maximum(mean[rows, None] + spread[rows, None] * error, 0))
        return members[0], members[1]
