"""A model with some corrections, and the voltages that its meters would read, by AC power flows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..feeder import Feeder
from ..feeder.compiled.cases import Cases
from ..feeder.compiled.flow import PowerFlow
from ..feeder.elements.load_models import voltage_factors
from ..feeder.engine import tap_step
from ..feeder.nodes import Meter, Point
from ..scenario import Scenario
from .corrections import Corrections
from .fits.noise import plain_noise
from .powers import IntervalPowers
from .structure import Structure

# One unit of a device's pattern: about how far it may be from where the model holds it.
REGULATOR_UNIT, CAPACITOR_UNIT = 0.03, 0.7
_MOST_INTERVALS, _MOST_READINGS, _MOST_VOLTAGES = 3000, 1_500_000, 8_000_000


class SupplyState(NamedTuple):
    """For each interval, the source's voltage and the position of each regulator and capacitor."""

    source_pu: np.ndarray
    positions: np.ndarray


class TrialModel:
    """The feeder of a scenario that has these corrections, read by the structure's channels."""

    def __init__(
        self, scenario: Scenario, structure: Structure, corrections: Corrections, feeder: Feeder
    ) -> None:
        self.structure, self.corrections, self.feeder = structure, corrections, feeder
        self.flow = PowerFlow(feeder, scenario.feeder.model_copy(update={"controls": "acting"}))
        self._acting, self._held = scenario.feeder.controls == "acting", self.flow.positions()
        devices = np.reshape(list(map(self._device, self.flow.moving)), (-1, 3)).T
        self._steps_per_unit, self._range, buses = devices[0], devices[1:], feeder.network.buses
        renumbered = {
            channel: connection.renumbered[option]
            for index, option in corrections.phases.items()
            if not (connection := structure.connections[index]).is_branch
            for channel in connection.channels.tolist()
        }
        self.points: list[Point] = []
        for index, channel in enumerate(structure.channels):
            bus, to = buses[feeder.injections.loads[channel.load].bus], renumbered.get(index, {})
            self.points += [bus.point(to.get(a, a), to.get(b, b)) for a, b in channel.pairs]
        counts = np.array([len(channel.pairs) for channel in structure.channels])
        entries = np.repeat(1 / counts, counts), np.arange(counts.sum()), np.r_[0, counts.cumsum()]
        self.averaging, self._meter = sparse.csr_array(entries), Meter(self.points)

    @property
    def rows_at_once(self) -> int:
        """How many intervals to hold in memory."""
        nodes, channels = len(self.feeder.network.volts), len(self.structure.channels)
        return min(_MOST_INTERVALS, _MOST_READINGS // channels, _MOST_VOLTAGES // nodes)

    def _device(self, name: str) -> tuple[float, float, float]:
        """Its steps in one unit of its pattern, and its lowest and highest position."""
        engine = self.feeder.engine
        if winding := self.feeder.network.controls.tap_windings.get(name):
            step = tap_step(unit := engine.winding(name, winding))
            return (
                REGULATOR_UNIT / step,
                round((unit.MinTap - 1) / step),
                round((unit.MaxTap - 1) / step),
            )
        steps = int(engine.get(name, "numsteps"))
        return -CAPACITOR_UNIT * steps, 0, steps

    def held(self, powers: IntervalPowers) -> SupplyState:
        """The scenario's source, and the devices where they settle at nominal load."""
        return SupplyState(powers.source_pu, np.tile(self._held, (len(powers.load), 1)))

    def _as_run(self, powers: IntervalPowers, source_pu: np.ndarray) -> Cases:
        p_kw = self.feeder.ders.per_phase(powers.der_kw)
        return Cases(powers.load, p_kw, np.zeros_like(p_kw), powers.scheduled, source_pu)

    def load_factors(self, volts: np.ndarray) -> np.ndarray:
        """Each load's kW and kvar over what it is set to, for each row of node voltages."""
        injections = self.feeder.injections
        legs = injections.legs[injections.legs["owner"] < len(injections.loads)]
        shares = sparse.csr_array((legs["share"], (legs["owner"], np.arange(len(legs)))))
        legs_pu = np.abs(volts[:, legs["plus"]] - volts[:, legs["minus"]]) / legs["rating_v"]
        factors = np.array([shares @ voltage_factors(legs, row) for row in legs_pu])
        return np.where(factors > 0.1, factors, 1).transpose(2, 0, 1)

    def solve(self, powers: IntervalPowers, point: SupplyState) -> tuple[Cases, np.ndarray]:
        """The cases in which the loads draw what their meters read, and their node voltages.

        An interval that has no solution has NaN.
        """
        cases, injections = self._as_run(powers, point.source_pu), self.feeder.injections
        if (point.positions != self._held).any():
            cases = replace(cases, positions=point.positions)
        volts = self.flow.volts(cases)[0]
        p_factor, q_factor = np.where(powers.drawn, self.load_factors(volts), 1)
        if max(np.abs(p_factor - 1).max(), np.abs(q_factor - 1).max()) < 1e-3:
            return cases, volts
        load, scheduled = powers.load / p_factor, powers.scheduled.copy()
        extra_kvar = scheduled[:, injections.schedule_columns.extra_kvar]
        kvar = (powers.load * injections.load_kvar + extra_kvar) / q_factor
        extra_kvar[:] = kvar - load * injections.load_kvar
        cases = replace(cases, load=load, scheduled=scheduled)
        return cases, self.flow.volts(cases)[0]

    def read(self, volts: np.ndarray) -> np.ndarray:
        """What each channel would read, in pu, for each row of node voltages."""
        return self._meter(volts) @ self.averaging.T

    def run(self, powers: IntervalPowers, source_pu: np.ndarray, *, acting: bool) -> np.ndarray:
        """What the channels would read in a study, in which the loads keep their own models.

        Regulators and capacitors move only if they are `acting`, and do so in the scenario too.
        """
        cases = self._as_run(powers, source_pu)
        if acting and self._acting and self.flow.moving:
            cases = replace(cases, positions=self.flow.rest_positions(cases))
        return self.read(self.flow.volts(cases)[0])

    def as_held(self, v_pu: np.ndarray, point: SupplyState, patterns: np.ndarray) -> np.ndarray:
        """Voltages at an operating point, less the linear effect of the devices' moves.

        The moves are then still to be estimated from the readings, but their curvature is exact.
        `patterns` are the operating patterns, with a row for each channel.
        """
        return v_pu - ((point.positions - self._held) / self._steps_per_unit) @ patterns[:, 1:].T

    def nearer(
        self, point: SupplyState, residuals_pu: np.ndarray, patterns: np.ndarray
    ) -> SupplyState:
        """The operating point that readings ask for, given them less `as_held` at `point`."""
        shared = plain_noise(np.isfinite(residuals_pu), patterns).shared(
            np.nan_to_num(residuals_pu)
        )
        positions = np.rint(self._held + shared[:, 1:] * self._steps_per_unit).clip(*self._range)
        return SupplyState((point.source_pu + shared[:, 0]).clip(0.7, 1.3), positions.astype(int))

    def track(
        self, powers: IntervalPowers, read_pu: np.ndarray, patterns: np.ndarray
    ) -> tuple[SupplyState, np.ndarray]:
        """An operating point near the real one, and the readings less `as_held` there."""

        def residuals_pu(point: SupplyState) -> np.ndarray:
            return read_pu - self.as_held(self.read(self.solve(powers, point)[1]), point, patterns)

        point = self.held(powers)
        for _ in range(2 if self.flow.moving else 1):
            point = self.nearer(point, residuals_pu(point), patterns)
        return point, residuals_pu(point)
