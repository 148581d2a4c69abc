"""The power of the model's PVSystems over time, as OpenDSS works it out."""

from collections import defaultdict

import numpy as np

from ...feeder.elements.pv_systems import Panel, on_curve
from .series import ModelShapes, SeriesSet


class PanelOutput:
    """Equal panels share a series: `column` gives that of each one."""

    def __init__(self, panels: list[Panel], shapes: ModelShapes) -> None:
        index: dict[Panel, int] = {}
        self.column = np.array([index.setdefault(p, len(index)) for p in panels], dtype=np.intp)
        self._panels = distinct = list(index)
        self._series = series = SeriesSet()
        self._irradiance_shapes = [shapes.followed(panel.shapes) for panel in distinct]
        temperatures = [shapes.followed(panel.temperature_shapes, True) for panel in distinct]
        self._irradiance = np.array([series.add(followed) for followed in self._irradiance_shapes])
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
            column: self._states_at_points(column)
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

    def _states_at_points(self, column: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The times of a shape's points, whether the inverter runs at each, and their offset."""
        followed, panel = self._irradiance_shapes[column], self._panels[column]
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
