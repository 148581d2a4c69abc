"""All inverters at once, on arrays with one entry per DER phase, for the direct engine."""

import numpy as np

from . import config as c
from .gains import Gains, GainSchedule
from .inverter import Inverter


def curtail(q: np.ndarray, available: np.ndarray, rating_squared: np.ndarray) -> np.ndarray:
    """Active power under reactive priority: min(available, sqrt(S^2 - q^2))."""
    q_squared = q * q
    short = q_squared > rating_squared - available * available
    if not short.any():
        return available
    return np.where(short, np.sqrt(np.maximum(rating_squared - q_squared, 0.0)), available)


def _clip(x: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.maximum(x, low), high)  # np.clip takes longer on short arrays


class Fleet:
    def __init__(self, config: c.InverterConfig, der_kva: np.ndarray, phases: np.ndarray) -> None:
        self._config = config
        self._der_of_phase = np.repeat(np.arange(len(phases)), phases)
        self._first_phase = np.cumsum(phases) - phases
        self._share = 1 / phases[self._der_of_phase]
        self._kva = der_kva[self._der_of_phase] * self._share
        self._kva_squared = self._kva * self._kva
        self._q_max = self._kva * config.q_limit
        self._q_min = -self._q_max
        self._q_droop = c.DROOP_Q_SHARE * self._kva
        self._ramp = self._kva * (config.ramp_per_s or 0) * config.step_s
        self._calm_pu = config.sustained_pu if config.protection else c.PLAUSIBLE_PU
        self._timer_steps = config.count(config.sustained_s), config.count(config.reconnect_s)
        self._none_dead = np.zeros(len(phases), dtype=bool)
        self._count = np.zeros(len(phases), dtype=np.intp)
        self._calm = True
        self._available_kw: np.ndarray | None = None
        self._schedule = GainSchedule(config.gains_grace_s)
        self._mode = c.RUNNING
        self.p_kw, self.q_kvar = np.zeros_like(self._kva), np.zeros_like(self._kva)
        self._connect(~self._none_dead, self._none_dead)

    def receive(self, gains: Gains) -> None:
        self._schedule.receive(gains)

    def step(self, time_s: float, v_pu: np.ndarray, available_kw: np.ndarray) -> None:
        config = self._config
        if time_s >= self._schedule.next_change_s:
            self._gains = self._schedule.in_force(time_s)
            lost = self._gains is None and config.law not in ("droop", "none")
            self._mode = c.FALLBACK if lost else c.RUNNING
            self._calm, self._stale = False, True  # `state` has to be worked out again
            self._lag = config.lag_share(c.FALLBACK_RESPONSE_S if lost else config.response_s)
        if available_kw is not self._available_kw:  # the grid replaces the array when it changes
            self._available_kw = available_kw
            self._available = np.minimum(available_kw[self._der_of_phase] * self._share, self._kva)
            spare = np.sqrt(self._kva_squared - self._available * self._available)
            self._q_spare = np.minimum(spare, self._q_max)
        if not self._calm or v_pu.max() > self._calm_pu or v_pu.min() < c.DEAD_PU:
            self._protect(time_s, v_pu)

        q, p = self.q_kvar, self._available
        if config.law == "droop" or self._mode == c.FALLBACK:
            q = self._droop(v_pu)
        elif config.law != "none" and (gains := self._gains):
            keep, push = 1 - (1 - gains.eta) * gains.alpha, gains.eta * gains.base_kva
            q = keep * q + push * (_clip(v_pu, gains.low_pu, gains.high_pu) - v_pu)
            q = _clip(self._ramped(q), self._q_min, self._q_max)
            p = curtail(q, p, self._kva_squared)
        if self._off is not None:
            q, p = np.where(self._off, 0.0, q), np.where(self._off, 0.0, p)
        self.q_kvar, self.p_kw = q, p

    def _ramped(self, q: np.ndarray) -> np.ndarray:
        if not self._config.ramp_per_s:
            return q
        return _clip(q, self.q_kvar - self._ramp, self.q_kvar + self._ramp)

    def _droop(self, v_pu: np.ndarray) -> np.ndarray:
        error = _clip(v_pu, 1 - c.DROOP_DEADBAND_PU, 1 + c.DROOP_DEADBAND_PU) - v_pu
        q_min, q_max = -self._q_spare, self._q_spare
        q = _clip(_clip(error / c.DROOP_SLOPE_WIDTH_PU, -1.0, 1.0) * self._q_droop, q_min, q_max)
        if self._lag < 1:
            q = self.q_kvar + self._lag * (q - self.q_kvar)
        elif not self._config.ramp_per_s:
            return q
        return _clip(self._ramped(q), q_min, q_max)

    def _protect(self, time_s: float, v_pu: np.ndarray) -> None:
        config, was_on = self._config, self._connected
        highest = np.maximum.reduceat(v_pu, self._first_phase)
        armed = time_s >= config.start_s + config.start_delay_s - 1e-7
        high = highest > (self._calm_pu if armed else np.inf)
        # A connected DER counts steps above the limit; a disconnected one, steps below it.
        self._count += 1
        self._count *= high == was_on
        flips = (self._count > self._patience) | (high & was_on & (highest > config.instant_pu))
        dead, any_dead = self._none_dead, v_pu.min() < c.DEAD_PU
        if any_dead:
            dead = np.minimum.reduceat(v_pu, self._first_phase) < c.DEAD_PU
            flips = np.where(dead, was_on, flips)
        if any_dead or self._stale or flips.any():
            self._count[flips | dead] = 0
            self._connect(was_on ^ flips, dead)
        self._calm = self._off is None and not self._count.any()

    def _connect(self, connected: np.ndarray, dead: np.ndarray) -> None:
        self._connected = connected
        self._stale = bool(dead.any())
        self._patience = np.where(connected, *self._timer_steps)
        self._off = None if connected.all() else ~connected[self._der_of_phase]
        self.state = np.where(connected, float(self._mode), dead * float(c.DEAD))


class EachInverter:
    """The same interface over separate inverters, for laws that have no array form."""

    def __init__(self, config: c.InverterConfig, der_kva: np.ndarray, phases: np.ndarray) -> None:
        counts = phases.tolist()
        self._units = [Inverter(config, *der) for der in zip(der_kva.tolist(), counts, strict=True)]
        ends = np.cumsum(phases).tolist()
        self._slices = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]

    def receive(self, gains: Gains) -> None:
        for unit in self._units:
            unit.schedule.receive(gains)

    def step(self, time_s: float, v_pu: np.ndarray, available_kw: np.ndarray) -> None:
        voltages, units = v_pu.tolist(), self._units
        for unit, phases, available in zip(units, self._slices, available_kw.tolist(), strict=True):
            unit.step(time_s, voltages[phases], available)
        self.p_kw = np.array([p for unit in units for p in unit.p_kw])
        self.q_kvar = np.array([q for unit in units for q in unit.q_kvar])
        self.state = np.array([float(unit.state) for unit in units])
