"""A few days that stand for the period, and what settings of the feeder do on them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....closed_loop.ac import SettledBlock
from ....control import InverterConfig
from ....feeder.compiled.replay import ProbeModel, Replay
from ..descent import most_critical
from ..goal import Goal, Operations
from ..period import Evaluation, Period, SwitchedFeeder, day_of
from . import ControlSettings, Variables

_SAMPLE_VOLTAGES = 400_000  # instants times points
_FEWEST_INSTANTS, _MOST_INSTANTS, _FEWEST_DAYS = 190, 1500, 4
_LONGEST_STEP_S = 1800
_NEAR_PU = 0.003  # a place this much further from its limit counts 1 / e as much
_MOST_PLACES = 300  # of each limit, in the linear model


class SampleFigures(NamedTuple):
    """`excess_pu` has the worst at each place of each limit, or -inf where it is not known."""

    excess_pu: np.ndarray
    cost_kvarh: float
    operations: Operations
    unsolved: int


def sample_instants(period: Period, result: Evaluation, excesses: list[np.ndarray]) -> np.ndarray:
    """The times of some whole days: half that decide the limits, and half of all kinds."""
    time_s, step_s = result.time_s, period.scenario.time.step
    most = _SAMPLE_VOLTAGES / len(period.feeder.network.points)
    most = float(np.clip(most, _FEWEST_INSTANTS, _MOST_INSTANTS))
    if len(time_s) <= most:
        return time_s
    day = np.unique(day_of(time_s), return_inverse=True)[1]
    per_day = np.bincount(day)
    stride = math.ceil(per_day.max() * min(_FEWEST_DAYS, len(per_day)) / most - 0.05)
    stride = max(min(stride, int(_LONGEST_STEP_S // step_s)), 1)
    count = max(round(most * stride / per_day.max()), _FEWEST_DAYS)

    deciding, by_limit = np.zeros(len(time_s), bool), []
    for found, excess in zip(result.outcomes, excesses, strict=True):
        if np.isfinite(worst := excess.max(initial=-np.inf)):
            weights = np.exp((excess - worst) / _NEAR_PU)
            by_instant = np.bincount(found.aimed_instant.ravel(), weights.ravel(), len(time_s))
            order = np.argsort(-np.bincount(day, by_instant), kind="stable")
            by_limit.append((-worst, order.tolist()))
            deciding[np.argsort(-by_instant)[:count]] = True
    in_turn = zip(*(order for _, order in sorted(by_limit)), strict=True)
    days = list(dict.fromkeys(one for turn in in_turn for one in turn))[: count // 2]
    busy = np.bincount(day, result.tap_operations + result.capacitor_operations)
    others = [one for one in np.argsort(busy, kind="stable").tolist() if one not in days]
    spread = min(count - len(days), len(others))
    days += [others[int((k + 0.5) * len(others) / spread)] for k in range(spread)]
    return time_s[np.isin(day, days) & (deciding | (np.arange(len(time_s)) % stride == 0))]


class Sample:
    """Settles candidates on the AC model at the instants `time_s`, by adjusting the period."""

    def __init__(
        self, period: Period, configs: Sequence[InverterConfig], goal: Goal, time_s: np.ndarray
    ) -> None:
        self.period, self.configs, self.goal, self.time_s = period, configs, goal, time_s
        self._limits = [replace(limit, risk=0.0) for limit in goal.limits]
        self._settled: dict[tuple[bytes, ...], tuple[SampleFigures, np.ndarray]] = {}

    def adjust(self, variables: Variables) -> None:
        self.period.adjust([block.on_feeder for block in variables])

    def settle(self, variables: Variables) -> tuple[SampleFigures, np.ndarray]:
        """The figures, and the positions of the devices at each instant."""
        if (key := variables.choices) not in self._settled:
            self.adjust(variables)
            configs, losses = variables.on_inverters(self.configs), self.goal.loss_price > 0
            result = self.period.evaluate(
                configs, self._limits, self.time_s, losses=losses, by_hour=False
            )
            figures = SampleFigures(
                excess_pu=np.concatenate([found.excess[0] for found in result.outcomes]),
                cost_kvarh=float(self.goal.cost_kvar(result).sum()) * result.step_h,
                operations=Operations.of(result),
                unsolved=int(result.unsolved.sum()),
            )
            self._settled[key] = figures, result.positions
        return self._settled[key]

    @property
    def is_compiled(self) -> bool:
        """Whether the controls are compiled, which a `LinearSample` needs."""
        return all(topology.settler.flow.circuit() for topology in self.period.topologies)


class LinearSample:
    """The sample, linear in the devices' positions around `near`, for trying control settings.

    Each slope is the change from moving one device by one step at that instant, once the inverters
    have answered. `priority` says of each limit's places which matter most.
    """

    def __init__(self, sample: Sample, near: Variables, priority: Sequence[np.ndarray]) -> None:
        self._sample, goal, positions = sample, sample.goal, sample.settle(near)[1]
        sample.adjust(near)
        flow = sample.period.topologies[0].settler.flow
        devices, circuit, count = flow.devices, flow.circuit(), len(flow.moving)
        assert devices is not None
        assert circuit is not None
        self._devices = devices
        self._is_capacitor = np.array([name.startswith("capacitor.") for name in flow.moving])
        nudge = np.where(positions > flow.lowest, -1, 1)
        held = positions[:, None] + np.eye(count + 1, count, -1, int) * nudge[:, None]
        probes: list[np.ndarray] = []
        excesses: list[np.ndarray] = []

        def watch(topology: SwitchedFeeder, block: SettledBlock) -> None:
            probes.append(devices.measured(block.volts, block.positions - flow.lowest))
            moving = topology.settler.moving(block) if "loading" in quantities else None
            read = {one: topology.read(one, block.volts, moving) for one in quantities}
            parts = [(read[x.quantity] - x.bound) * (x.sign * x.weight) for x in goal.limits]
            excesses.append(np.hstack(parts, dtype=np.float32))

        quantities = {limit.quantity for limit in goal.limits}
        result = sample.period.evaluate(
            near.on_inverters(sample.configs),
            [],
            np.repeat(sample.time_s, count + 1),
            losses=goal.loss_price > 0,
            held=held.reshape(-1, count),
            watch=watch,
        )
        usable = ~result.unsolved.reshape(-1, count + 1).any(1)
        self.is_usable, nudge = bool(usable.mean() > 0.5), nudge[usable]

        def linear(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            by_instant = values.reshape(len(positions), count + 1, -1)[usable]
            slopes = (by_instant[:, 1:] - by_instant[:, :1]) * nudge[..., None].astype(np.float32)
            return np.ascontiguousarray(by_instant[:, 0]), np.nan_to_num(slopes, copy=False)

        self._model = ProbeModel((positions - flow.lowest)[usable], *linear(np.vstack(probes)))
        self._replay = Replay(circuit, self._model, flow.columns())
        unpriced = replace(goal, operations=None).cost_kvar(result) * result.step_h
        self._cost_kvarh, self._cost_slopes = linear(unpriced)
        excess, slopes = linear(np.vstack(excesses))
        self._places, self._size = _telling_places(priority, slopes.sum(0)), excess.shape[1]
        self._excess = np.nan_to_num(excess[:, self._places], nan=-np.inf)
        self._slopes = np.ascontiguousarray(slopes[:, :, self._places])

    def figures(self, variables: Variables) -> SampleFigures:
        """Of variables that differ from `near` in their `ControlSettings` alone."""
        block = next(block for block in variables if isinstance(block, ControlSettings))
        columns, hunting = self._replay(self._devices.records(block.by_property()))
        moved = (columns - self._model.columns).astype(np.float32)[:, None]
        excess = np.full(self._size, -np.inf, np.float32)
        excess[self._places] = (self._excess + (moved @ self._slopes)[:, 0]).max(0)
        steps = np.abs(np.diff(columns, axis=0)).sum(0)
        taps, switchings = (float(steps[self._is_capacitor == kind].sum()) for kind in (0, 1))
        cost_kvarh = float(
            np.maximum(self._cost_kvarh + (moved @ self._cost_slopes)[:, 0], 0).sum()
        )
        if limits := self._sample.goal.operations:
            cost_kvarh += limits.tap_price * taps
        return SampleFigures(excess, cost_kvarh, Operations(taps, switchings, hunting.sum()), 0)


def _telling_places(priority: Sequence[np.ndarray], slopes: np.ndarray) -> np.ndarray:
    """The places nearest to each limit, with some from each zone that the same devices move."""
    strong = np.abs(slopes) > 0.5 * np.abs(slopes).max(0)
    zones, found, first = np.unique(strong, axis=1, return_inverse=True)[1].ravel(), [], 0
    for excess in priority:
        found.append(
            first + most_critical(excess, zones[first : first + len(excess)], _MOST_PLACES)
        )
        first += len(excess)
    return np.concatenate(found)
