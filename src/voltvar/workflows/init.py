"""The scenario file that `voltvar init` writes."""

import datetime
import math
import os
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..clock import DAY_S
from ..control.settings.choice import NO_CONTROL, PAPERS, STANDARD
from ..errors import InputError, RunError
from ..feeder.model import Feeder
from ..feeder.sensitivity import QUICK_SHARE, too_large
from ..optimizer.hourly.designer import Optimizer
from ..profiles.from_model.series import ModelShapes
from ..scenario.file import validate
from ..scenario.overrides import Overrides, apply_overrides, merge
from ..simulation.study import Study
from .sizing import SEEN_PU, Choice, choices, lumped_buses
from .survey import HOUR_S, Survey, hour_of

Settings = dict[str, Any]

_HEADER = """\
# A voltvar study. Paths are relative to this file, and docs/scenario.md lists every key.
# After changing the DERs or [federation], write runner.json again with `voltvar runner`.

"""
_REMARK = "# * "
_MOST_DERS = 200  # placed by default, so that a first run on a large feeder is quick
_MOST_TRIALS, _RUN_INSTANTS = 6, 24
_PLAIN_YEAR = datetime.date(2025, 1, 1)  # a yearly shape names no year, and has 365 days
_EXTREME_HOURS = 24
_OPEN_LOOP = {"control": {"law": NO_CONTROL, "options": {}}}


def starter(path: Path, case: str | None, feeder: Path | None, overrides: Overrides) -> str:
    """The text of a scenario at `path`, for a bundled case or a user's feeder."""
    settings: Settings = {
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
    header = _HEADER
    if feeder is not None:
        settings["feeder"] = {"path": _relative(feeder, path.parent), "controls": "held"}
        fitter = _Fitter(settings, overrides, path)
        settings = fitter.fit()
        for remark in fitter.remarks:
            header += (
                textwrap.fill(remark, 100, initial_indent=_REMARK, subsequent_indent="#   ") + "\n"
            )
        header += "\n" * bool(fitter.remarks)
    settings = apply_overrides(settings, overrides)
    _study(settings, path)
    return header + tomli_w.dumps(settings)


def remarks_in(path: Path) -> list[str]:
    """What `init` chose for a feeder, and why, from the top of the scenario that it wrote."""
    lines = path.read_text(encoding="utf-8").replace("\n#   ", " ").splitlines()
    return [line.removeprefix(_REMARK) for line in lines if line.startswith(_REMARK)]


def _relative(file: Path, folder: Path) -> str:
    """Relative where the two are near, so that they can move together."""
    file, folder = file.resolve(), folder.resolve()
    near = folder.parent in file.parents
    return Path(os.path.relpath(file, folder) if near else file).as_posix()


def _study(settings: Settings, path: Path) -> Study:
    scenario, problems = validate(settings, path)
    if scenario is None or problems:
        raise InputError(*problems)
    return Study(scenario)


class _Fitter:
    """Suits the DERs, profiles, hour and power base to a feeder. The user's own keys prevail."""

    def __init__(self, settings: Settings, overrides: Overrides, path: Path) -> None:
        self._settings, self._overrides, self._path = settings, overrides, path
        self._stated = apply_overrides({}, overrides)
        self.remarks: list[str] = []

    def _is_stated(self, table: str, *keys: str) -> bool:
        stated = self._stated.get(table)
        return isinstance(stated, dict) and any(key in stated for key in keys)

    def _set(self, table: str, **values: Any) -> None:
        self._settings = merge(self._settings, {table: values})

    def _open(self, first: Settings | None = None, last: Settings | None = None) -> Study:
        """The study so far, with changes before and after the user's keys."""
        settings = apply_overrides(merge(self._settings, first or {}), self._overrides)
        return _study(merge(settings, last or {}), self._path)

    def fit(self) -> Settings:
        study = self._open({"ders": {"count": _MOST_DERS}}, _OPEN_LOOP)
        placed = self._follow_model(study.feeder)
        study = self._open(last=_OPEN_LOOP)
        if not self._is_stated("time", "date", "start") and (date := self._worst_day(study)):
            self._set("time", date=date)
            self.remarks.append(
                f"{date:%d %B} is the worst day of the model's yearly shapes, which name no year."
            )
            study = self._open(last=_OPEN_LOOP)
        try:
            self._choose(study, placed and not self._is_stated("ders", "penetration", "sizes_kva"))
        except RunError as error:
            raise InputError(
                study.scenario.problem("profiles", f"without control, {error}")
            ) from None
        return self._settings

    def _follow_model(self, feeder: Feeder) -> bool:
        """Take what the model has. True if the PV is ours to place."""
        placed = any(der.origin == "rule" for der in feeder.ders)
        if placed:
            self._set("ders", rule="loads", penetration=1.0)
            if lumped := lumped_buses(feeder):
                self._set("ders", except_buses=lumped)
                self.remarks.append(
                    f"No PV is placed at {', '.join(map(ascii, lumped))}, whose load is lumped at "
                    "the substation."
                )
            if sum(der.origin == "rule" for der in feeder.ders) == _MOST_DERS:
                self._set("ders", count=_MOST_DERS)
        if feeder.network.controls.names and feeder.loaded.controls_off:
            self.remarks.append("Taps and capacitors are held, as the model sets controlmode=off.")
        elif (
            feeder.network.controls.names
        ):  # held at their peak-load taps, they would overvolt every noon
            self._set("feeder", controls="acting")
        if any(load.shapes for load in feeder.injections.loads):
            self._set("profiles", load="feeder")
        if any(system.panel.shapes for system in feeder.ders.adopted):
            self._set("profiles", pv="feeder")
        elif self._settings["feeder"]["controls"] == "acting" and not self._is_stated(
            "profiles", "pv", "cloud_cover"
        ):
            self._set("profiles", cloud_cover=0.0)
            self.remarks.append(
                "The synthetic sky is clear. Clouds outrun the regulators, and are harder to meet: "
                "try profiles.cloud_cover = 0.15 next."
            )
        return placed

    def _worst_day(self, study: Study) -> datetime.date | None:
        """The day with the worst voltage, if the study follows a shape of over a month."""
        scenario, feeder = study.scenario, study.feeder
        shapes = ModelShapes(scenario, feeder, _PLAIN_YEAR)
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
        study = self._open({"time": {"date": _PLAIN_YEAR}}, _OPEN_LOOP)
        profiles, time_s = study.profiles, HOUR_S * np.arange(8760.0)
        net_kw = np.concatenate(
            [
                profiles.load(month_s) @ feeder.injections.load_kw
                - feeder.ders.available_kw(profiles.pv(month_s)).sum(1)
                for month_s in np.split(time_s, 12)
            ]
        )
        order = np.argsort(net_kw, kind="stable")
        voltages = Survey(study).at(time_s[np.r_[order[:_EXTREME_HOURS], order[-_EXTREME_HOURS:]]])
        return _PLAIN_YEAR + datetime.timedelta(int(voltages.time_s[voltages.worst] // DAY_S))

    def _choose(self, study: Study, resize: bool) -> None:
        survey, feeder = Survey(study), study.feeder
        retime = not self._is_stated("time", "start") and survey.hours_s(0).size > 0
        retime &= study.scenario.time.duration < DAY_S
        if too_large(feeder, QUICK_SHARE):
            self._set("federation", placement="fleet")
            self._set("control", law=STANDARD)
            self.remarks.append("With this many DERs, the first study is of a standard curve.")
            if retime:
                day = survey.day(0)
                self._set("time", start=hour_of(day.time_s[day.worst]))
            return
        if len(feeder.ders) > _MOST_DERS:
            self._set("federation", placement="fleet")
        sampler = survey.sampler
        network = sampler.network(sampler.samples(np.ones((1, 1)), np.zeros((1, 1))), "ac", False)
        self._set("control", base_kva=_round_base_kva(network.norm))
        if not resize and not retime:
            return
        as_it_is, *useful = choices(survey, network, resize, retime)
        tried = useful[:_MOST_TRIALS] if resize else []
        confirmed = (self._confirm(one, self._keys(one, resize, retime)) for one in tried)
        met = next(filter(None, confirmed), None)
        self._settings = merge(self._settings, self._keys(met or as_it_is, resize, retime))
        if resize:
            self._explain_size(met or as_it_is, feeder, met is not None)
        if retime:
            self._explain_hour(met or as_it_is)

    @staticmethod
    def _keys(choice: Choice, resize: bool, retime: bool) -> Settings:
        keys: Settings = {"ders": {"penetration": choice.penetration}} if resize else {}
        return keys | ({"time": {"start": hour_of(choice.start_s)}} if retime else {})

    def _confirm(self, choice: Choice, keys: Settings) -> Choice | None:
        """The choice with its run's own excess, if it has one and its first design is feasible.

        Regulators may stand elsewhere when a run starts than after the hours before it.
        """
        study = self._open(keys)
        at_nominal = study.feeder.network.controls.positions()
        excess_pu = float(Survey(study).run(_RUN_INSTANTS).excess_pu.max())
        if not excess_pu > SEEN_PU:
            return None
        if study.needs_gains:
            study.feeder.network.controls.restore(at_nominal)
            study.feeder.network.refresh(list(at_nominal))
            start_s = study.scenario.time.start
            optimizer = Optimizer(study.scenario, study.feeder, study.profiles)
            design = optimizer.design(start_s, study.forecaster.issue(start_s))
            if design.report["status"] == "infeasible":
                return None
        return replace(choice, excess_pu=excess_pu)

    def _explain_size(self, choice: Choice, feeder: Feeder, met: bool) -> None:
        placed = [der.kva for der in feeder.ders if der.origin == "rule"]
        why = (
            f"That size was chosen so that the voltage passes a limit, by {choice.excess_pu:.3f} "
            "pu, and vars can bring it back. It is no forecast of growth."
            if met
            else "No size was found that gives a violation which vars can mend."
        )
        self.remarks.append(
            f"{sum(placed) * choice.penetration:,.0f} kVA of PV that is not in the model is placed "
            f"at {len(placed):,} load buses (ders.penetration = {choice.penetration:g}). {why}"
        )

    def _explain_hour(self, choice: Choice) -> None:
        start = f"The run starts at {hour_of(choice.start_s)}"
        self.remarks.append(
            f"{start}, the hour with the day's worst voltage without control."
            if choice.start_s == choice.worst_start_s
            else f"{start}, which is NOT the day's worst hour. That is "
            f"{hour_of(choice.worst_start_s)}, at {choice.worst_excess_pu:.3f} pu past a limit, "
            "but no size of PV was found at which vars mend the worst hour."
        )


def _round_base_kva(norm_per_kvar: float) -> float:
    """A round base that puts ||X|| between 0.3 and 0.8, where the paper's bounds leave room."""
    most = 0.8 / max(norm_per_kvar, 1e-7)
    decade = 10.0 ** math.floor(math.log10(most))
    return max(digit * decade for digit in (1, 2, 5) if digit * decade <= most)
