"""What a scenario asks of a design: the settled study, whose curves are chosen, and inside what."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import numpy as np

from ...control import Curve, InverterConfig
from ...control.laws import curve_of
from ...control.settings.choice import STANDARD
from ...control.settings.resolve import inverter_configs
from ...errors import InputError, raise_any, suggest
from ...feeder import Feeder
from ...notes import Notes, listed
from ...optimizer.fixed.space import chosen_keys, code_of
from ...scenario import Overrides, Scenario, apply_overrides, scenario_peers, validate


def varied(scenario: Scenario, changes: Overrides, without: Iterable[str] = ()) -> Scenario:
    """The scenario with some dotted keys changed, and others left out, checked again."""
    data = apply_overrides(scenario.model_dump(exclude_none=True), changes)
    for *sections, name in (key.split(".") for key in without):
        reduce(dict.__getitem__, sections, data).pop(name, None)
    found, problems = validate(data, scenario._source)
    if found is None or problems:
        raise InputError(*problems)
    return found


def on_curves(scenario: Scenario) -> Scenario:
    """The scenario with its DERs on the grid code's own curve, which settings then replace."""
    changes: dict[str, object] = {f"curve.{key}": None for key in chosen_keys(scenario)}
    changes |= {"curve.preset": code_of(scenario)}
    return varied(scenario, changes | {"control.law": STANDARD, "control.options": {}})


def on_steps(span_s: float, step_s: float) -> float:
    """A span, rounded up to whole steps."""
    return round(math.ceil(span_s / step_s - 1e-6) * step_s, 6)


def settled(scenario: Scenario, step_s: float, notes: Notes) -> Scenario:
    """The scenario as a settled study of the designer's feeder alone, with planned switching."""
    scenario = scenario.for_designer()
    time, loop_s = scenario.time, scenario.tune.loop_step or max(scenario.time.control_step, 1.0)
    if scenario.transmission is not None:
        notes.change(
            "design", "The transmission system is left out: the source keeps the model's voltage."
        )
    if scenario.devices or scenario.federation.external:
        notes.change("design", "Devices and external federates are replaced by modelled inverters.")
    if unplanned := sum(not event.planned for event in scenario.switching):
        notes.change("design", f"{unplanned} unplanned switching event(s) are left out.")
    step_s = min(step_s, time.duration)
    changes = {
        "time.settled": True,
        "time.step": step_s,
        "time.loop_step": loop_s,
        "time.duration": round(math.floor(time.duration / step_s + 1e-6) * step_s, 6),
        "control.delay": on_steps(scenario.control.delay, loop_s),
        "design.extra_delay": on_steps(scenario.design.extra_delay, loop_s),
        "switching": [event.model_dump() for event in scenario.switching if event.planned],
        "output.report": False,
    }
    return varied(scenario, changes, without=["devices", *scenario_peers(scenario)])


def kept_curves(
    scenario: Scenario, feeder: Feeder, configs: Sequence[InverterConfig], notes: Notes
) -> dict[str, Curve]:
    """The curves of the DERs that are not to be tuned, where a settings table can hold them.

    `configs` are the DERs under `on_curves(scenario)`.
    """
    names, problems = {der.name.lower(): der.name for der in feeder.ders}, []
    for name in scenario.tune.fixed:
        if name.lower() not in names:
            cure = suggest(name, names.values()) or f" One that exists is '{configs[0].name}'."
            problems.append(scenario.problem("tune.fixed", f"there is no DER {name!r}.{cure}"))
    fixed, kept, altered = {name.lower() for name in scenario.tune.fixed}, {}, []
    unfixed: dict[tuple[str, str], list[str]] = defaultdict(list)
    for now, later in zip(inverter_configs(scenario, feeder.ders), configs, strict=True):
        if (now.trips, now.limits()) != (later.trips, later.limits()):
            altered.append(now.name)
        if not later.is_standard:
            if curve_of(later) is None:
                unfixed["ders.table", later.law].append(now.name)
        elif later.fixed or now.name.lower() in fixed:
            if curve := curve_of(now):
                kept[now.name] = curve
            else:
                unfixed["tune.fixed", now.law].append(now.name)
    for (key, law), ders in unfixed.items():
        where = "control.law" if key == "tune.fixed" else "the table's column 'law'"
        text = (
            f"{listed(ders, noun='DER')} would stay on '{law.rpartition(':')[2]}', which is no "
            f"fixed curve, so the others cannot be set to suit them. Set {where} to what they "
            'run, such as "none" or "curve", or let them be set too.'
        )
        problems.append(scenario.problem(key, text))
    raise_any(problems)
    if altered:
        notes.change(
            "design",
            f"The trips and ratings that curve.settings gives {listed(altered, noun='DER')} are "
            "not kept. State them in [protection] and the DER table.",
        )
    return kept


def fleet_with(
    configs: Sequence[InverterConfig], kept: Mapping[str, Curve]
) -> tuple[list[InverterConfig], np.ndarray]:
    """The DERs with the curves that they keep, and which of them are tunable."""
    fleet = [c.with_curve(kept[c.name], c.balanced) if c.name in kept else c for c in configs]
    return fleet, np.array([c.is_standard and c.name not in kept for c in configs])


def groups_of(scenario: Scenario, feeder: Feeder, tunable: np.ndarray, notes: Notes) -> np.ndarray:
    """The number of each DER's curve, or -1."""
    key, columns = scenario.tune.groups, feeder.ders.columns
    if not tunable.any():
        raise scenario.refusal(
            "tune", "no DER is left to set. Clear tune.fixed, or a law or preset in the DER table."
        )
    if key in ("one", "each"):
        labels = np.arange(len(tunable)) * (key == "each")
    elif columns.has(key):
        labels = np.array([text.strip().casefold() for text in columns.texts(key)])
        if blank := [
            d.name for d, x, on in zip(feeder.ders, labels, tunable, strict=True) if on and not x
        ]:
            notes.info(
                "design",
                f"The column '{key}' is blank for {listed(blank, noun='DER')}, which share a "
                "curve.",
            )
    else:
        cure = suggest(key, ["one", "each", *columns.names])
        raise scenario.refusal(
            "tune.groups", f'{key!r} is not "one", "each" or a column of the DER table.{cure}'
        )
    groups = np.full(len(tunable), -1)
    groups[tunable] = np.unique(labels[tunable], return_inverse=True)[1]
    return groups
