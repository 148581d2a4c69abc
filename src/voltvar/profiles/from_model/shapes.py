"""Load and PV from the model's own shapes."""

import datetime
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...feeder import Feeder
from ...feeder.elements.pv_systems import Panel, on_curve
from ...notes import Notes, listed
from ...scenario import Scenario
from ..profile import Profile, per_kw
from .series import AlignedShape, ModelShapes, SeriesSet


def from_shapes(
    scenario: Scenario, feeder: Feeder, date: datetime.date | None, notes: Notes
) -> Profile:
    """The loads' kW as their shapes give it. `date` is that of study time zero."""
    loads = feeder.injections.loads
    if not any(load.shapes for load in loads):
        raise scenario.refusal(
            "profiles.load",
            'no load of the model has a load shape. Use "synthetic", a number or a file.',
        )
    shapes = ModelShapes(scenario, feeder, date)
    series, followed = SeriesSet(), shapes.of_loads()
    column = np.array([series.add(one) for one in followed], dtype=np.intp)
    actual = np.array([one is not None and one.shape.actual for one in followed])
    if empty := [f"load.{x.name}" for x, a in zip(loads, actual, strict=True) if a and not x.kw]:
        raise scenario.refusal(
            "profiles.load",
            f"{listed(empty)}: its shape is in kW, but its nominal kW is 0. Give it a nominal kW.",
        )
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
        raise scenario.refusal(
            "profiles.pv",
            '"feeder" needs adopted PVSystems, and there is none. Use "synthetic" or a file.',
        )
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


class PanelOutput:
    """The power of the model's PVSystems over time, as OpenDSS works it out.

    Equal panels share a series: `column` gives that of each one.
    """

    def __init__(self, panels: list[Panel], shapes: ModelShapes) -> None:
        index: dict[Panel, int] = {}
        self.column = np.array([index.setdefault(p, len(index)) for p in panels], dtype=np.intp)
        distinct = list(index)
        self._series = series = SeriesSet()
        irradiances = [shapes.followed(panel.shapes) for panel in distinct]
        temperatures = [shapes.followed(panel.temperature_shapes, True) for panel in distinct]
        self._irradiance = np.array([series.add(followed) for followed in irradiances])
        self._temperature = np.array([series.add(followed) for followed in temperatures])
        # Without a shape the series is 1, and the element's own temperature holds.
        self._temperature_scale = np.array(
            [1 if w else panel.temperature for w, panel in zip(temperatures, distinct, strict=True)]
        )
        self._rated, self.most, self._cut_in, self._cut_out = np.array(
            [(p.rated * p.irradiance, p.most, p.cut_in, p.cut_out) for p in distinct]
        ).T
        self._by_factor, self._by_efficiency = defaultdict(list), defaultdict(list)
        for column, panel in enumerate(distinct):
            self._by_factor[panel.temperature_factor].append(column)
            self._by_efficiency[panel.efficiency].append(column)
        self._states = {
            column: self._states_at_points(column, distinct[column], irradiances[column])
            for column in np.flatnonzero(self._cut_in > self._cut_out).tolist()
        }

    def _dc_power(self, time_s: np.ndarray) -> np.ndarray:
        series = self._series(time_s)
        power = series[:, self._irradiance] * self._rated
        for points, columns in self._by_factor.items():
            if points:
                temperature = (
                    series[:, self._temperature[columns]] * self._temperature_scale[columns]
                )
                power[:, columns] *= on_curve(points, temperature)
        return power

    def _states_at_points(
        self, column: int, panel: Panel, followed: AlignedShape | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The times of a shape's points, whether the inverter runs at each, and their offset."""
        if followed is None:
            return np.ones(1), np.ones(1, dtype=bool), 0.0
        time_s, irradiance = self._series.points(self._irradiance[column])
        power = irradiance * self._rated[column]
        if panel.temperature_factor:
            temperature = self._series.column(self._temperature[column], time_s - followed.offset_s)
            power = power * on_curve(
                panel.temperature_factor, temperature * self._temperature_scale[column]
            )
        decided = np.flatnonzero((power >= panel.cut_in) | (power < panel.cut_out))
        if not decided.size:
            return np.ones(1), np.ones(1, dtype=bool), 0.0
        last = decided[np.searchsorted(decided, np.arange(len(power)), side="right") - 1]
        return time_s, power[last] >= panel.cut_in, followed.offset_s

    def __call__(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power before the kVA limit, as a share of the kVA, and whether each inverter runs."""
        power = self._dc_power(time_s)
        running = power >= self._cut_out
        for column, (known_s, ran, offset_s) in self._states.items():
            before = np.searchsorted(known_s, (time_s + offset_s) % known_s[-1], side="right") - 1
            running[:, column] &= ran[before] | (power[:, column] >= self._cut_in[column])
        for points, columns in self._by_efficiency.items():
            if points:
                power[:, columns] *= on_curve(points, power[:, columns])
        return np.clip(power * running, 0, self.most), running
