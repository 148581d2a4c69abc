"""SimBench's profiles, as yearly load shapes."""

import numpy as np
import pandas as pd

from .draft import Draft, safe_name
from .solved import Row, cell

FILE = "shapes.dss"
_TABLES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("powerplants", "renewables"),
    "storage": ("storage",),
}


class ShapeWriter:
    """Writes each profile that an element names, once. `year` is theirs, or None without any."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._profiles = draft, draft.net.get("profiles") or {}
        self._names: dict[tuple[str, str], str] = {}
        self.year: int | None = None

    def of(self, table: str, row: Row) -> str:
        """The property that makes an element follow its profile, or ""."""
        profile = cell(row, "profile")
        if table not in _TABLES or not isinstance(profile, str) or not profile:
            return ""
        if (table, profile) not in self._names:
            self._names[table, profile] = self._write(table, profile)
        if name := self._names[table, profile]:
            return f" yearly={name}"
        text = "its profile is left out, as net.profiles has no year of it in SimBench's form."
        self._draft.note(table, row, text)
        return ""

    def _write(self, table: str, profile: str) -> str:
        columns = {"mult": profile}
        if table == "load":
            columns = {"mult": f"{profile}_pload", "qmult": f"{profile}_qload"}
        for frame in (self._profiles.get(key, pd.DataFrame()) for key in _TABLES[table]):
            if not {"time", *columns.values()} <= set(frame.columns) or len(frame) < 2:
                continue
            times = pd.to_datetime(frame.time.iloc[:2], dayfirst=True, errors="coerce")
            values = frame[list(columns.values())].apply(pd.to_numeric, errors="coerce")
            start, step_s = times.iloc[0], times.diff().dt.total_seconds().iloc[1]
            if (
                step_s > 0
                and start == pd.Timestamp(start.year, 1, 1)
                and values.notna().all(axis=None)
            ):
                self.year = start.year
                return self._shape(
                    f"{table}_{profile}",
                    dict(zip(columns, values.to_numpy().T, strict=True)),
                    step_s,
                )
        return ""

    def _shape(self, profile: str, series: dict[str, np.ndarray], step_s: float) -> str:
        name = self._draft.name("profile", safe_name(profile))
        words = [f"New LoadShape.{name} npts={len(series['mult'])} minterval={step_s / 60:g}"]
        for key, values in series.items():
            file = f"profiles/{name}.{'q' if key == 'qmult' else 'p'}.csv"
            # OpenDSS puts a shape's first value one interval after midnight, and its last at it.
            self._draft.files[file] = [f"{value:.6g}" for value in np.roll(values, -1)]
            words.append(f"{key}=(file={file})")
        self._draft.files[FILE].append(" ".join(words))
        return name
