"""`voltvar inspect`: how a file of load, PV, weather or voltage is read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..inputs.declaration import NothingOfTheKind
from ..notes import Notes, listed
from ..profiles.inspection import SLOTS, Inspection, inspect_file
from ..scenario import Overrides, apply_overrides, merge, validate

_KEYS = {"load": "load", "pv": "pv", "voltage": "source"}
_MOST_COLUMNS, _MOST_DAYS, _PLOT_ROWS = 24, 7, 8


def inspect(file: str | Path, *, use: str | None = None, overrides: Overrides = ()) -> Inspection:
    """Show how a file of load, PV, weather or voltage is read. It needs no scenario.

    Parameters
    ----------
    file
        The file, or a folder with a series in each file. It is only read.
    use
        What to read it as: "load", "pv" or "voltage". Left out, it is the first of these that the
        file has, or the one whose keys `overrides` sets.
    overrides
        Scenario keys that bear on reading it, as {"files.timezone": "Europe/Lisbon"} or
        ["profiles.load_unit=kWh"]. The keys of a voltage are those of `profiles.source`.

    Returns
    -------
    Inspection
        Its `reader`; its `columns`, each with a `name`, `role` and `unit`; its `zone`,
        `interval_s` and `gaps`; its `daily_energy` in kWh and its `average_day` in kW, by the half
        hour; the `declaration` that reads it so; and `notes` and `warnings`. Printed, it is the
        command's text.

    Raises
    ------
    InputError
        If a study would refuse the file, with the same message.
    """
    if use is not None and use not in _KEYS:
        raise InputError(f"{file}: it cannot be read as {use!r}. Give load, pv or voltage.")
    settings = apply_overrides({}, overrides)
    keys = settings.get("profiles")
    stated = {key.partition("_")[0] for key in keys} if isinstance(keys, dict) else set()
    uses = [use] if use else [own for own, key in _KEYS.items() if key in stated] or list(_KEYS)
    refusals = []
    for own in uses:
        tables = {"feeder": {"case": "lv42"}, "profiles": {_KEYS[own]: str(Path(file).absolute())}}
        scenario, problems = validate(merge(settings, tables), Path("--set"))
        if scenario is None or problems:
            raise InputError(*problems)
        try:
            return _Printable(**vars(inspect_file(scenario, f"profiles.{_KEYS[own]}")))
        except NothingOfTheKind as refusal:
            refusals.append(refusal)
    raise refusals[0]


@dataclass(frozen=True)
class _Printable(Inspection):
    def __str__(self) -> str:
        notes = Notes.stored(self.notes, self.warnings).lines()
        parts = [self._facts(), self._table(), self._plot(), notes]
        if self.declaration:
            parts.append(["# To read it otherwise, change this in a scenario", self.declaration])
        return "\n\n".join(filter(None, map("\n".join, parts)))

    def _facts(self) -> Iterator[str]:
        reader = (
            "table, by its headers or its declaration" if self.reader == "table" else self.reader
        )
        yield f"File:     {self.path}, read as {self.use}"
        yield f"Reader:   {reader}"
        names = listed(filter(None, self.series), quoted=True)
        yield f"Series:   {len(self.series):,}{f' ({names})' * bool(names)}"
        yield f"Period:   {self.start} to {self.end}"
        yield f"Zone:     {self.zone}"
        minutes = self.interval_s / 60
        step = f"{minutes:g} min" if minutes >= 1 else f"{self.interval_s:g} s"
        yield f"Interval: {step}, {'each value held' if self.held else 'joined by lines'}"
        gaps = listed((f"{start} to {end}" for start, end in self.gaps), 3)
        yield f"Gaps:     {f'{len(self.gaps):,} ({gaps})' if gaps else 'none'}"
        if energy := self.daily_energy:
            unit = "kWh/m2" if self.unit == "W/m2" else "kWh"
            if len(energy) <= _MOST_DAYS:
                days = ", ".join(f"{day}: {_figure(kwh)}" for day, kwh in energy.items())
                yield f"Energy:   {unit} a day. {days}"
            else:
                least, most = (pick(energy, key=energy.__getitem__) for pick in (min, max))
                yield (
                    f"Energy:   {_figure(sum(energy.values()) / len(energy))} {unit} a day over "
                    f"{len(energy):,} days, from {_figure(energy[least])} ({least}) to "
                    f"{_figure(energy[most])} ({most})"
                )

    def _table(self) -> Iterator[str]:
        shown = self.columns[:_MOST_COLUMNS]
        rows = [("Column", "Role", "Unit")] + [(c.name[:50], c.role, c.unit or "") for c in shown]
        widths = [max(len(row[col]) for row in rows) for col in (0, 1)]
        for name, role, unit in rows:
            yield f"{name:{widths[0]}}  {role:{widths[1]}}  {unit}".rstrip()
        if more := len(self.columns) - len(shown):
            yield f"and {more:,} more"

    def _plot(self) -> Iterator[str]:
        """Bars from zero, or for a voltage from its least, in characters that any console has."""
        known = [value for value in self.average_day if not math.isnan(value)]
        if not known:
            return
        base = min(known) if self.use == "voltage" else 0.0
        low, high = min(base, *known), max(base, *known)
        step = (high - low) / _PLOT_ROWS or 1.0
        yield f"The average day{f', in {self.unit}' * bool(self.unit)}"
        for row in reversed(range(_PLOT_ROWS if high > low else 1)):
            level = low + (row + 0.5) * step
            cells = [_cell(value, level, base, step) for value in self.average_day]
            edge = {0: low, _PLOT_ROWS - 1: high}.get(row)
            yield f"{'' if edge is None else _figure(edge):>9} |{''.join(cells)}".rstrip()
        yield f"{'':>9} +{'-' * SLOTS}"
        yield (
            " " * 11
            + "".join(f"{hour:02d}:00".ljust(SLOTS // 4) for hour in (0, 6, 12, 18)).rstrip()
        )


def _cell(value: float, level: float, base: float, step: float) -> str:
    """Part of a bar from `base` to `value`, or a dot on the base line where there is a reading."""
    if base < level <= value or value <= level < base:
        return "#"
    return "." if abs(level - base) <= step / 2 and not math.isnan(value) else " "


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
