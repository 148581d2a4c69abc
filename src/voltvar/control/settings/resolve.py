"""Each DER's settings, from the scenario, the DER table, the model and the settings files.

A later one of those overrides an earlier one.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError, collecting, raise_any, suggest
from ...notes import Note, Notes, Severity, listed
from ...scenario import Scenario
from ..codes import NOMINAL_V, PRESETS, TRIPS, is_in_volts
from ..config import InverterConfig
from ..curves import Curve
from ..laws import BUILT_IN, designed_as, law_is_balanced, law_needs_gains, load_law, make_law
from ..laws.own import is_law
from . import parameters as names
from .advice import note_idle_keys, note_on_presets
from .choice import (
    FROM_MODEL,
    LAW_COLUMN,
    NO_CONTROL,
    PRESET_COLUMN,
    STANDARD,
    law_in_cell,
)
from .curve_keys import common_curve, scenario_changes, with_stated_responses
from .from_model import curve_from_model, differences
from .parameters import SettingChanges, changed_curve, changed_trips, with_preset
from .supply import code_nominal_pu
from .table import DerSettings, read_settings

if TYPE_CHECKING:
    from ...feeder.ders.layout import DerLayout

_FILE_CATEGORY = "ieee1547-iii"  # fills in a file's trips, where nothing names a category


def common_config(scenario: Scenario) -> InverterConfig:
    """What the scenario alone says, for a single-phase DER of 1 kVA. Raises InputError."""
    control, protection, step_s = scenario.control, scenario.protection, scenario.time.control_step
    config = InverterConfig(
        start_s=scenario.time.start,
        step_s=step_s,
        steps=round(scenario.time.duration / step_s),
        law=control.law,
        options=control.options,
        q_limit=control.q_limit,
        ramp_per_s=control.ramp_per_s,
        response_s=control.response_time,
        gains_grace_s=control.gains_grace,
        protection=protection.enabled,
        instant_pu=protection.instant_pu,
        sustained_pu=protection.sustained_pu,
        sustained_s=protection.sustained_time,
        reconnect_s=protection.reconnect_time,
        start_delay_s=protection.start_delay,
        trips=TRIPS.get(protection.preset),
    )
    curve = common_curve(scenario)
    problems = [scenario.problem("curve", text) for text in curve.problems()]
    if (curve.watt_var or curve.cos_phi) and (scenario.curve.v_pu or scenario.curve.q_share):
        text = "Watt/Var and cos phi(P) replace Volt/Var. Remove them, or v_pu and q_share."
        problems.append(scenario.problem("curve", text))
    if control.law in BUILT_IN and control.options:
        problems.append(
            scenario.problem("control.options", "only a law of your own takes options.")
        )
    with collecting(problems):
        place = scenario.problem("control.law", "").removesuffix(": ")
        config = _on_law(replace(config, curve=curve), control.law, scenario, place)
    raise_any(problems)
    return config


def law_problems(scenario: Scenario) -> Iterator[str]:
    """The problems of [control] and [curve] that show without the feeder."""
    try:
        common_config(scenario)
    except InputError as error:
        yield from error.problems


def _on_law(config: InverterConfig, law: str, scenario: Scenario, place: str) -> InverterConfig:
    """The config on a law, which is tried once if it is a user's."""
    needs_gains, balanced = law_needs_gains(law, place), scenario.control.balanced
    config = replace(
        config,
        law=law,
        needs_gains=needs_gains,
        options=scenario.control.options if law == scenario.control.law else {},
        balanced=law_is_balanced(law) if balanced is None else balanced,
    )
    if law not in BUILT_IN:
        try:
            make_law(config)
        except Exception as error:
            arguments = "der" if is_law(load_law(law)) else "kva, step_s"
            raise InputError(
                f"{place}: making the law raised {error!r}. "
                f"It is called as Law({arguments}, **options)."
            ) from error
    return config


def on_preset(config: InverterConfig, preset: str, base_v: float) -> InverterConfig:
    """A DER on a grid code's default Volt/Var. `base_v` is 1 pu across one of its phases, in V."""
    code = PRESETS[preset].for_der(config.kva, config.limits()[0])
    nominal_pu = (code_nominal_pu(base_v) or 1.0) if is_in_volts(code.curve, config.trips) else 1.0
    curve = code.curve.on_nominal(nominal_pu)
    return replace(config, curve=curve).with_curve(curve, config.balanced)


def inverter_configs(
    scenario: Scenario, ders: "DerLayout", notes: Notes | None = None
) -> list[InverterConfig]:
    """The ratings and settings of every DER, or one InputError with all problems.

    Parameters
    ----------
    scenario
        The study's scenario.
    ders
        Its feeder's DERs.
    notes
        Takes what the user should know about the choices made.
    """
    return _Resolver(scenario, ders, Notes() if notes is None else notes).configs()


class _Resolver:
    def __init__(self, scenario: Scenario, ders: "DerLayout", notes: Notes) -> None:
        self._scenario, self._notes = scenario, notes
        self._ders, self._columns = ders, ders.columns
        self._common = common_config(scenario)
        self._laws = {self._common.law: self._common}
        self._designed = designed_as(self._common.law).name if self._common.needs_gains else None
        self._problems: dict[str, None] = {}
        self._ders_by_note: dict[Note, list[str]] = defaultdict(list)

    def configs(self) -> list[InverterConfig]:
        scenario, files = self._scenario, self._scenario.files
        entries: dict[str, DerSettings] = {}
        if path := scenario.curve.settings:
            try:
                entries = read_settings(
                    Path(path),
                    [der.name for der in self._ders],
                    self._notes,
                    encoding=files.encoding,
                    decimal=files.decimal,
                )
            except InputError as error:
                self._problems |= dict.fromkeys(error.problems)
        cells = zip(
            self._columns.texts(LAW_COLUMN), self._columns.texts(PRESET_COLUMN), strict=True
        )
        configs = []
        for index, (der, (law, preset)) in enumerate(zip(self._ders, cells, strict=True)):
            try:
                configs.append(self._config(index, law, preset.lower(), entries.get(der.name)))
            except InputError as error:
                self._problems |= dict.fromkeys(error.problems)
        raise_any(self._problems)
        for note, ders in self._ders_by_note.items():
            self._notes.append(
                note._replace(text=note.text.replace("{}", listed(ders, noun="DER")))
            )
        note_idle_keys(scenario, configs, self._notes)
        note_on_presets(configs, self._notes)
        return configs

    def _note(self, der: str, text: str, severity: Severity = Severity.INFO) -> None:
        """A note that is said once, with all the DERs that it is about in place of its {}."""
        self._ders_by_note[Note("control", text, severity)].append(der)

    def _config(
        self, index: int, law: str, preset: str, entry: DerSettings | None
    ) -> InverterConfig:
        der = self._ders[index]
        config = self._base(index, law, preset)
        config = replace(
            config,
            name=der.name,
            kva=der.kva,
            phases=len(der.pairs),
            p_max_kw=der.p_max_kw,
            kvar_inject=der.q_inject_kvar,
            kvar_absorb=der.q_absorb_kvar,
            fixed=bool(preset or (law and not config.is_standard)),
        )
        if not config.is_standard:
            legacy = law and config.law == NO_CONTROL  # an inverter with no functions at all
            if entry:
                self._note(
                    der.name,
                    'curve.settings is not used for {}, whose law is not "curve".',
                    Severity.CHANGE,
                )
            config = self._in_volts(index, config)
            watt = None if legacy else config.curve.volt_watt
            return replace(config, curve=Curve(volt_watt=watt, nominal_pu=config.curve.nominal_pu))
        ratings = config.kva, config.limits()[0]
        if (preset or self._scenario.curve.preset) == FROM_MODEL:
            config = replace(config, curve=self._from_model(index, config))
        elif preset:
            config = replace(config, curve=with_preset(config.curve, preset, ratings))
        elif PRESETS[config.curve.preset].by_size:
            config = replace(config, curve=common_curve(self._scenario, ratings))
        if entry:
            config = self._with_entry(config, entry)
        elif self._scenario.curve.settings and not config.fixed:
            self._note(der.name, "curve.settings has nothing for {}, which follow [curve].")
        return replace(self._in_volts(index, config), response_s=config.curve.response_s)

    def _base_v(self, index: int) -> float:
        return self._ders.points[self._ders.first_phase[index]].base_v

    def _in_volts(self, index: int, config: InverterConfig) -> InverterConfig:
        """Settings in pu of 230 V, if its code is written in volts, as pu of the DER's bus."""
        if not is_in_volts(config.curve, config.trips):
            return config
        base_v = self._base_v(index)
        if (nominal_pu := code_nominal_pu(base_v)) is None:
            self._note(
                config.name,
                f"The grid code of {{}} is for {NOMINAL_V:g} V, and they are at {base_v:,.0f} V, "
                f"which is taken to stand for {NOMINAL_V:g} V.",
            )
        if nominal_pu is None or nominal_pu == 1:
            return config
        self._note(
            config.name,
            f"The settings of {{}} are in pu of {NOMINAL_V:g} V, as their grid code is written in "
            f"volts. The limits and results are in pu of {NOMINAL_V / nominal_pu:.4g} V. "
            f"feeder.nominal_v = {NOMINAL_V:g} makes the two the same.",
        )
        return replace(
            config,
            curve=config.curve.on_nominal(nominal_pu),
            trips=config.trips and config.trips.times(nominal_pu),
        )

    def _base(self, index: int, cell: str, preset: str) -> InverterConfig:
        """The common settings, on the law that the DER's row of the DER table asks for."""
        scenario = self._scenario
        if preset and preset not in (*PRESETS, FROM_MODEL):
            raise InputError(
                f"{self._columns.where(index, PRESET_COLUMN)}: there is no preset {preset[:60]!r}."
                f"{suggest(preset, PRESETS)} Use one of {listed(PRESETS, len(PRESETS))}."
            )
        if not cell and not preset:
            return self._common
        place = self._columns.where(index, LAW_COLUMN if cell else PRESET_COLUMN)
        law = law_in_cell(cell, Path(scenario.ders.table or "").parent) if cell else STANDARD
        if law not in self._laws:
            self._laws[law] = _on_law(self._common, law, scenario, place)
        if preset and law != STANDARD:
            raise InputError(
                f"{place}: a preset is for the law '{STANDARD}'. Clear one of the two."
            )
        if self._laws[law].needs_gains:
            self._designed = self._designed or designed_as(law).name
            if designed_as(law).name != self._designed:
                raise InputError(
                    f"{place}: one broadcast cannot serve both '{self._designed}' and '{cell}'. "
                    "Leave the cell blank, and the DER follows control.law."
                )
        return self._laws[law]

    def _from_model(self, index: int, config: InverterConfig) -> Curve:
        der, changes = self._ders[index], scenario_changes(self._scenario)
        own = der.own
        if own is None:
            self._note(der.name, "{} are not the model's own, so run at unity power factor.")
            return changed_curve(Curve(response_s=config.curve.response_s), changes)
        try:
            curve = curve_from_model(own, config, der.peak_kw)
            if problem := next(curve.problems(), None):
                raise ValueError(problem.removesuffix("."))
        except ValueError as error:
            raise self._scenario.refusal(
                "curve.preset",
                f"{own.control or der.name}: {error}. Change it, or use another preset.",
            ) from None
        unlike = differences(own, replace(config, curve=curve), der.peak_kw)
        for what in (*own.unsupported, *unlike):
            self._note(
                der.name, f"{what} is not modelled, and is left out for {{}}.", Severity.CHANGE
            )
        if own.volt_var and own.response_s is None and not changes.has("response_s"):
            self._note(
                der.name, f"The model gives {{}} no response time, so it is {curve.response_s:g} s."
            )
        if is_in_volts(curve, config.trips):  # its voltages are the bus's, and must stay so
            curve = curve.times(1 / (code_nominal_pu(self._base_v(index)) or 1.0))
        return changed_curve(curve, changes)

    def _with_entry(self, config: InverterConfig, entry: DerSettings) -> InverterConfig:
        changes, name = with_stated_responses(entry.changes, self._scenario), config.name
        curve = changed_curve(config.curve, changes, (config.kva, config.limits()[0]))
        if shift := changes.numbers.get("shift_pu"):
            curve = replace(curve, v_pu=tuple(round(v + shift, 12) for v in curve.v_pu))
        problems = list(curve.problems())
        if changes.has(*names.TRIP_NUMBERS):
            trips = (
                TRIPS.get(changes.words.get("category", ""))
                or config.trips
                or TRIPS[_FILE_CATEGORY]
            )
            if config.trips and config.trips.mean_pu and not trips.mean_pu:
                trips = replace(trips, mean_pu=config.trips.mean_pu)  # EPRI's format lacks it
            trips = changed_trips(trips, changes)
            problems += trips.problems()
            if trips != config.trips and config.protection:
                self._note(name, "{} trip as curve.settings says, not as [protection].")
            config = replace(config, trips=trips)
        raise_any(f"{entry.place}: {problem}" for problem in problems)
        if abs(changes.numbers.get("kva", config.kva) / config.kva - 1) > 0.01:
            self._note(
                name,
                "NP_VA_MAX in curve.settings is not the study's rating for {}. The study's is "
                "used, and the file's limits are scaled to it.",
                Severity.CHANGE,
            )
        return _with_limits(replace(config, curve=curve), changes)


def _with_limits(config: InverterConfig, changes: SettingChanges) -> InverterConfig:
    """A file's nameplate can only tighten what the model says."""
    own = {"p_max": config.p_max_kw, "inject": config.kvar_inject, "absorb": config.kvar_absorb}
    p_max_kw, inject, absorb = (
        min(
            config.kva * changes.numbers.get(f"{name}_share", 1.0),
            config.kva,
            config.kva if x is None else x,
        )
        for name, x in own.items()
    )
    curve, share = config.curve, changes.numbers.get("export_share", 1.0)
    if share < 1:
        p_max_kw *= share
        if (watt := curve.volt_watt) and share:
            curve = replace(curve, volt_watt=watt.scaled(1 / share))
    return replace(config, p_max_kw=p_max_kw, kvar_inject=inject, kvar_absorb=absorb, curve=curve)
