"""Load and PV from the model's own shapes."""

import datetime
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...feeder.model import Feeder
from ...notes import Notes, listed
from ...scenario import Scenario
from ..profile import Profile, per_kw
from .pv import PanelOutput
from .series import ModelShapes, SeriesSet


def from_shapes(
    scenario: Scenario, feeder: Feeder, date: datetime.date | None, notes: Notes
) -> Profile:
    """The loads' kW as their shapes give it. `date` is that of study time zero."""
    loads = feeder.injections.loads
    if not any(load.shapes for load in loads):
        text = 'no load of the model has a load shape. Use "synthetic", a number or a file.'
        raise InputError(scenario.problem("profiles.load", text))
    shapes = ModelShapes(scenario, feeder, date)
    series, followed = SeriesSet(), shapes.of_loads()
    column = np.array([series.add(one) for one in followed], dtype=np.intp)
    actual = np.array([one is not None and one.shape.actual for one in followed])
    if empty := [f"load.{x.name}" for x, a in zip(loads, actual, strict=True) if a and not x.kw]:
        text = (
            f"{listed(empty)}: its shape is in kW, but its nominal kW is 0. Give it a nominal kW."
        )
        raise InputError(scenario.problem("profiles.load", text))
    scale = np.where(actual, per_kw(feeder.injections.load_kw), shapes.load_factors())
    shapes.explain({f"load.{load.name}": load.shapes for load in loads}, notes)
    if fixed := [f"load.{x.name}" for x in loads if x.status == "fixed" and x.shapes]:
        notes.change(
            "model", f"{listed(fixed)}: status=fixed keeps it at nominal power, whatever its shape."
        )
    return Profile(series, column, scale, "the model's load shapes")


def pv_from_shapes(
    scenario: Scenario, feeder: Feeder, date: datetime.date | None, notes: Notes
) -> Profile:
    """The output that OpenDSS would give the adopted PVSystems. Other DERs follow their mean."""
    systems = feeder.ders.adopted
    if not systems:
        text = '"feeder" needs adopted PVSystems, and there is none. Use "synthetic" or a file.'
        raise InputError(scenario.problem("profiles.pv", text))
    shapes = ModelShapes(scenario, feeder, date)
    output = PanelOutput([system.panel for system in systems], shapes)
    shapes.explain({system.name: system.panel.shapes for system in systems}, notes)
    if steady := [system.name for system in systems if not system.panel.shapes]:
        notes.info(
            "model", f"{listed(steady)}: it has no shape, so it gives one power, day and night."
        )
    profile = Profile(
        lambda time_s: np.minimum(output(time_s)[0], 1),
        output.column,
        np.ones(len(systems)),
        "the model's PV shapes",
        np.minimum(output.most, 1),
    )
    others = feeder.ders[len(systems) :]
    if not others:
        return profile
    notes.info(
        "ders", f"DER {listed(der.name for der in others)}: it follows the PVSystems' mean output."
    )
    kva, peak_kw, count = feeder.ders.kva, np.array([d.peak_kw for d in feeder.ders]), len(systems)
    weights = np.bincount(output.column, kva[:count]) / (peak_kw[:count].sum() or 1)

    def with_mean(time_s: np.ndarray) -> np.ndarray:
        series = profile.series(time_s)
        return np.column_stack([series, series @ weights])

    return replace(
        profile,
        series=with_mean,
        column=np.r_[output.column, np.full(len(others), len(weights))],
        scale=np.r_[profile.scale, peak_kw[count:] / kva[count:]],
        ceiling=np.r_[profile.ceiling, profile.ceiling @ weights],
    )
