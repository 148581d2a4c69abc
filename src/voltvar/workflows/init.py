"""The scenario file that `voltvar init` writes."""

import datetime
import math
import os
import textwrap
from pathlib import Path
from typing import Any

import tomli_w

from ..clock import DAY_S
from ..control.settings.choice import NO_CONTROL, PAPERS, STANDARD
from ..control.settings.starting import code_keys, var_share_keys
from ..errors import InputError, RunError
from ..feeder import QUICK_SHARE, Feeder, too_large
from ..notes import Notes, Severity, listed
from ..profiles.from_model.series import ModelShapes
from ..scenario import Overrides, apply_overrides, merge, validate
from ..scenario.uncertainty import ERRORS
from ..simulation.screening import sizing
from ..simulation.screening.voltages import VoltageScan, hour_of
from ..simulation.study import Study
from ..worlds.starting import usual_errors
from .importing import ImportedModel

_HEADER = """\
# A voltvar study. Paths are relative to this file, and docs/scenario.md lists every key.
# After changing the DERs or [federation], write runner.json again with `voltvar runner`.

"""
_NOTE, _WARNING = "# * ", "# ! "
_MOST_DERS = 200  # placed by default, so that a first run on a large feeder is quick
_MOST_TRIALS = 6
_MOST_DOUBTED_NODES = 5000  # above this, a trial design with margins takes half a minute
_PLAIN_YEAR = 2025  # a yearly shape names no year, and has 365 days
_OPEN_LOOP = {"control": {"law": NO_CONTROL, "options": {}}}


def starter(
    path: Path,
    case: str | None,
    feeder: Path | None,
    overrides: Overrides,
    imported: ImportedModel | None = None,
) -> str:
    """The text of a first scenario.

    Parameters
    ----------
    path
        Where it will be written.
    case
        The bundled case, if there is no `feeder`.
    feeder
        A user's OpenDSS master file, to which the scenario is then fitted.
    overrides
        The user's own keys.
    imported
        A network that was converted for this study, in place of `feeder`.
    """
    feeder = imported.master if imported else feeder
    settings: dict[str, Any] = {
        "format": 1,
        "name": feeder.stem if feeder else case,
        "seed": 0,
        "feeder": {"case": case},
        "time": {"start": "11:30", "duration": "1h"},
        "profiles": {"pv": "synthetic", "load": "synthetic"},
        "control": {"law": PAPERS},
        "forecast": {"model": "history"},
        "design": {"epsilon": 0.05},
        "federation": {"placement": "shared"},
    }
    notes = Notes()
    settings = merge(settings, code_keys(apply_overrides({}, overrides), notes))
    if feeder is not None:
        settings["feeder"] = {"path": _relative(feeder, path.parent), "controls": "held"}
        if imported:
            settings, notes = merge(settings, imported.tables), imported.notes + notes
        year = (imported and imported.year) or _PLAIN_YEAR
        settings = _Fitter(settings, overrides, path, notes).fit(datetime.date(year, 1, 1))
    settings = apply_overrides(settings, overrides)
    study = _study(settings, path)
    settings = merge(settings, var_share_keys(study.scenario, study.inverters, notes))
    marks = [_WARNING if note.severity == Severity.WARNING else _NOTE for note in notes]
    comments = "".join(
        textwrap.fill(note.text, 100, initial_indent=mark, subsequent_indent="#   ") + "\n"
        for note, mark in zip(notes, marks, strict=True)
    )
    return _HEADER + comments + "\n" * bool(notes) + tomli_w.dumps(settings)


def remarks_in(path: Path, *, warnings: bool = False) -> list[str]:
    """What `init` chose and why, or else its `warnings`, from the scenario that it wrote."""
    mark = _WARNING if warnings else _NOTE
    lines = path.read_text(encoding="utf-8").replace("\n#   ", " ").splitlines()
    return [line.removeprefix(mark) for line in lines if line.startswith(mark)]


def _relative(file: Path, folder: Path) -> str:
    """Relative where the two are near, so that they can move together."""
    file, folder = file.resolve(), folder.resolve()
    near = folder.parent in file.parents
    return Path(os.path.relpath(file, folder) if near else file).as_posix()


def _study(settings: dict[str, Any], path: Path) -> Study:
    scenario, problems = validate(settings, path)
    if scenario is None or problems:
        raise InputError(*problems)
    return Study(scenario)


class _Fitter:
    """Suits the DERs, profiles, hour and power base to a feeder. The user's own keys prevail."""

    def __init__(
        self, settings: dict[str, Any], overrides: Overrides, path: Path, notes: Notes
    ) -> None:
        self._settings, self._overrides, self._path = settings, overrides, path
        self._stated, self._notes = apply_overrides({}, overrides), notes

    def _is_stated(self, table: str, *keys: str) -> bool:
        stated = self._stated.get(table)
        return isinstance(stated, dict) and any(key in stated for key in keys)

    def _set(self, table: str, **values: Any) -> None:
        self._settings = merge(self._settings, {table: values})

    def _open(self, *, controlled: bool = False, **tables: object) -> Study:
        """The study so far, with some `tables` changed, and then the user's keys."""
        settings = apply_overrides(merge(self._settings, tables), self._overrides)
        return _study(settings if controlled else merge(settings, _OPEN_LOOP), self._path)

    def fit(self, new_year: datetime.date) -> dict[str, Any]:
        """The scenario's tables, as TOML will hold them. Yearly shapes begin on `new_year`."""
        study = self._open(ders={"count": _MOST_DERS})
        placed = self._follow_model(study.feeder)
        if errors := usual_errors(study.scenario, study.feeder, self._notes):
            self._set("uncertainty", **errors)
        study = self._open()
        is_dated = self._is_stated("time", "date", "start")
        if not is_dated and (date := self._worst_day(study, new_year)):
            self._set("time", date=date)
            year = "name no year" if date.year == _PLAIN_YEAR else f"are of {date.year}"
            self._notes.info(
                "data", f"{date:%d %B} is the worst day of the model's yearly shapes, which {year}."
            )
            study = self._open()
        try:
            self._choose(study, placed and not self._is_stated("ders", "penetration", "sizes_kva"))
        except RunError as error:
            raise study.scenario.refusal("profiles", f"without control, {error}") from None
        return self._settings

    def _follow_model(self, feeder: Feeder) -> bool:
        """Take what the model has. True if the PV is ours to place."""
        placed = any(der.origin == "rule" for der in feeder.ders)
        if placed:
            self._set("ders", rule="loads", penetration=1.0)
            if lumped := sizing.lumped_buses(feeder):
                self._set("ders", except_buses=lumped)
                self._notes.info(
                    "ders",
                    f"No PV is placed at {listed(map(ascii, lumped), len(lumped))}, "
                    "whose load is lumped at the substation.",
                )
            if sum(der.origin == "rule" for der in feeder.ders) == _MOST_DERS:
                self._set("ders", count=_MOST_DERS)
        if feeder.network.controls.names and feeder.loaded.controls_off:
            self._notes.info(
                "model", "Taps and capacitors are held, as the model sets controlmode=off."
            )
        elif feeder.network.controls.names:
            # Held at their peak-load taps, they would cause an overvoltage every noon.
            self._set("feeder", controls="acting")
        acting = apply_overrides(self._settings, self._overrides)["feeder"]["controls"] == "acting"
        if acting and feeder.network.controls.names:
            self._set("tune", regulators=True)
            self._set("design", verify=True)  # which alone allows for their answer to our vars
        if any(load.shapes for load in feeder.injections.loads):
            self._set("profiles", load="feeder")
        if any(system.panel.shapes for system in feeder.ders.adopted):
            self._set("profiles", pv="feeder")
        elif self._settings["feeder"]["controls"] == "acting" and not self._is_stated(
            "profiles", "pv", "cloud_cover"
        ):
            self._set("profiles", cloud_cover=0.0)
            self._notes.info(
                "data",
                "The synthetic sky is clear. Clouds outrun the regulators, and are harder to meet: "
                "try profiles.cloud_cover = 0.15 next.",
            )
        return placed

    def _worst_day(self, study: Study, new_year: datetime.date) -> datetime.date | None:
        """The day with the worst voltage, if the study follows a shape of over a month."""
        scenario, feeder = study.scenario, study.feeder
        shapes = ModelShapes(scenario, feeder, new_year)
        names = [plant.shapes for plant in feeder.injections.plants]
        names += [
            load.shapes for load in feeder.injections.loads if scenario.profiles.load == "feeder"
        ]
        names += [x.panel.shapes for x in feeder.ders.adopted if scenario.profiles.pv == "feeder"]
        followed = filter(None, map(shapes.followed, set(names)))
        long = any(one.shape.time_s[-1] > 31 * DAY_S for one in followed)
        undated = study.profiles.date is None and math.isinf(
            max(study.profiles.load.first_s, study.profiles.pv.first_s)
        )
        if not long or not undated or shapes.mode not in (None, "yearly"):
            return None
        return new_year + datetime.timedelta(sizing.worst_day(self._open(time={"date": new_year})))

    def _choose(self, study: Study, resize: bool) -> None:
        scan, feeder = VoltageScan(study), study.feeder
        retime = not self._is_stated("time", "start") and scan.hours_s(0).size > 0
        retime &= study.scenario.time.duration < DAY_S
        if too_large(feeder, QUICK_SHARE):
            self._set("federation", placement="fleet")
            self._set("control", law=STANDARD)
            self._notes.info(
                "control", "With this many DERs, the first study is of a standard curve."
            )
            if retime:
                day = scan.day(0)
                self._set("time", start=hour_of(day.time_s[day.worst]))
            return
        if len(feeder.ders) > _MOST_DERS:
            self._set("federation", placement="fleet")
        network = sizing.nominal_network(scan)
        self._set("control", base_kva=sizing.round_base_kva(network.norm))
        if not resize and not retime:
            return

        def tables(choice: sizing.Choice) -> dict[str, Any]:
            return ({"ders": {"penetration": choice.penetration}} if resize else {}) | (
                {"time": {"start": hour_of(choice.start_s)}} if retime else {}
            )

        as_it_is, *correctable = sizing.choices(scan, network, resize, retime)
        exact = {"uncertainty": dict.fromkeys(ERRORS, 0), "design": {"verify": False}}
        quick = exact if len(feeder.network.volts) > _MOST_DOUBTED_NODES else {}
        trials = (
            sizing.confirmed(choice, self._open(controlled=True, **tables(choice), **quick))
            for choice in (correctable[:_MOST_TRIALS] if resize else [])
        )
        met = next(filter(None, trials), None)
        self._settings = merge(self._settings, tables(met or as_it_is))
        if resize:
            self._explain_size(met or as_it_is, feeder, met is not None)
        if retime:
            self._explain_hour(met or as_it_is)

    def _explain_size(self, choice: sizing.Choice, feeder: Feeder, met: bool) -> None:
        placed = [der.kva for der in feeder.ders if der.origin == "rule"]
        why = (
            f"That size was chosen so that the voltage passes a limit, by {choice.excess_pu:.3f} "
            "pu, and vars can bring it back on the model. It is no forecast of growth."
            if met
            else "No size was found that gives a violation which vars can mend."
        )
        self._notes.change(
            "ders",
            f"{sum(placed) * choice.penetration:,.0f} kVA of PV that is not in the model is placed "
            f"at {len(placed):,} load buses (ders.penetration = {choice.penetration:g}). {why}",
        )

    def _explain_hour(self, choice: sizing.Choice) -> None:
        start = f"The run starts at {hour_of(choice.start_s)}"
        self._notes.info(
            "run",
            f"{start}, the hour with the day's worst voltage without control."
            if choice.start_s == choice.worst_start_s
            else f"{start}, which is NOT the day's worst hour. That is "
            f"{hour_of(choice.worst_start_s)}, at {choice.worst_excess_pu:.3f} pu past a limit, "
            "but no size of PV was found at which vars mend the worst hour.",
        )
