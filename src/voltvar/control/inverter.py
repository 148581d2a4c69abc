"""One inverter, in plain floats: fast for a few phases, and quick to import.

`fleet.py` does the same arithmetic on arrays, and the tests hold the two to equal results.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

from ..errors import RunError
from ..plugins import load_plugin
from . import config as c
from .config import DEAD_PU
from .gains import Gains, GainSchedule


@cache
def load_law(name: str, place: str = "control.law") -> Any:
    return load_plugin(name, "voltvar.laws", c.BUILT_IN_LAWS, place)


@lru_cache(maxsize=4)  # so that the inverters of a process share the numbers in memory
def _terms(gains: Gains) -> tuple[float, float, float, float]:
    keep, push = 1 - (1 - gains.eta) * gains.alpha, gains.eta * gains.base_kva
    return keep, push, gains.low_pu, gains.high_pu


class Overvoltage:
    """The paper's protection, on the highest phase voltage, with timers counted in steps."""

    def __init__(self, config: c.InverterConfig) -> None:
        self._config = config
        self._armed_s = config.start_s + config.start_delay_s - 1e-7
        self._sustained_steps = config.count(config.sustained_s)
        self._reconnect_steps = config.count(config.reconnect_s)
        self.connected, self.count = True, 0

    def update(self, time_s: float, highest_pu: float, dead: bool) -> None:
        config = self._config
        high = config.protection and highest_pu > config.sustained_pu and time_s >= self._armed_s
        if dead:
            self.connected, self.count = False, 0
        elif self.connected:
            self.count = self.count + 1 if high else 0
            if high and (highest_pu > config.instant_pu or self.count > self._sustained_steps):
                self.connected, self.count = False, 0
        else:
            self.count = 0 if high else self.count + 1
            if self.count > self._reconnect_steps:
                self.connected, self.count = True, 0


class Inverter:
    """Call `step` once per period; `p_kw`, `q_kvar` and `state` are then the next output."""

    __slots__ = (
        "_calm_pu", "_config", "_custom", "_free_squared", "_gains", "_kva", "_kva_squared", "_lag",
        "_law", "_mode", "_protection", "_q_max", "_ramp", "_rest_pu", "_share", "_terms", "p_kw",
        "q_kvar", "schedule", "state",
    )  # fmt: skip

    def __init__(self, config: c.InverterConfig, kva: float, phases: int) -> None:
        self._config, self._share = config, 1 / phases
        self._kva = kva * self._share
        self._kva_squared = self._kva * self._kva
        self._q_max = self._kva * config.q_limit
        self._ramp = self._kva * (config.ramp_per_s or 0) * config.step_s
        self._calm_pu = self._rest_pu = config.sustained_pu if config.protection else c.PLAUSIBLE_PU
        self._free_squared = 0.0 if self._ramp else self._q_max**2  # no limit binds below this
        self._protection = Overvoltage(config)
        self.schedule = GainSchedule(config.gains_grace_s)
        self._gains: Gains | None = None
        self._custom = None
        if config.law not in c.BUILT_IN_LAWS:
            self._custom = load_law(config.law)(self._kva, config.step_s, **config.options)
        self.p_kw, self.q_kvar, self.state = [0.0] * phases, [0.0] * phases, c.RUNNING

    def _choose_law(self, time_s: float) -> None:
        config = self._config
        self._gains = gains = self.schedule.in_force(time_s)
        self._law, self._mode = self._droop, c.RUNNING
        self._terms: tuple[float, float, float, float] | None = None
        self._lag = config.lag_share(config.response_s)
        if config.law == "none":
            self._law = self._unity
        elif config.law != "droop" and gains is None:
            self._mode, self._lag = c.FALLBACK, config.lag_share(c.FALLBACK_RESPONSE_S)
        elif self._custom is not None:
            self._law = self._own
        elif config.law != "droop" and gains is not None:
            self._terms = _terms(gains)

    def hold(self) -> None:
        """No usable voltage arrived: keep the output, and let no timer run."""
        if self._protection.connected:
            self.state = c.HOLDING

    def step(self, time_s: float, v_pu: Sequence[float], available_kw: float) -> None:
        if time_s >= self.schedule.next_change_s:
            self._choose_law(time_s)
        for v in v_pu:
            if not DEAD_PU <= v <= self._calm_pu:
                if not self._may_run(time_s, v_pu):
                    return
                break
        self.state = self._mode
        available = available_kw * self._share
        if self._terms is None:
            self._law(v_pu, available)
            return
        # The paper's law, in line for speed: q <- q + eta (clip(v) - v) - (1 - eta) alpha q.
        keep, push, low, high = self._terms
        q_kvar, phase = self.q_kvar, -1
        spare = self._kva_squared - available * available
        if spare > self._free_squared:
            spare = self._free_squared
        for v in v_pu:
            phase += 1
            q = keep * q_kvar[phase]
            if v > high:
                q += push * (high - v)
            elif v < low:
                q += push * (low - v)
            if q * q < spare:
                q_kvar[phase] = q
                self.p_kw[phase] = available
            else:
                self._deliver(phase, q, available)

    def _may_run(self, time_s: float, v_pu: Sequence[float]) -> bool:
        """The slow path, for a voltage that is unusable or high, or while a timer runs."""
        if not all(-0.5 < v < c.PLAUSIBLE_PU for v in v_pu):
            self.hold()
            return False
        protection, dead = self._protection, min(v_pu) < DEAD_PU
        protection.update(time_s, max(v_pu), dead)
        self._calm_pu = self._rest_pu if protection.connected and not protection.count else -1.0
        if not protection.connected:
            self.p_kw, self.q_kvar = [0.0] * len(v_pu), [0.0] * len(v_pu)
            self.state = c.DEAD if dead else c.TRIPPED
        return protection.connected

    def _deliver(self, phase: int, q: float, available: float) -> None:
        """Limit a var setpoint, and give it priority over active power."""
        if self._ramp:
            q = min(max(q, self.q_kvar[phase] - self._ramp), self.q_kvar[phase] + self._ramp)
        q = self.q_kvar[phase] = min(max(q, -self._q_max), self._q_max)
        if q * q > self._kva_squared - available * available:
            available = math.sqrt(max(self._kva_squared - q * q, 0.0))
        self.p_kw[phase] = available

    def _droop(self, v_pu: Sequence[float], available: float) -> None:
        """The static curve, which gives active power priority."""
        p = min(available, self._kva)
        q_max = min(math.sqrt(self._kva_squared - p * p), self._q_max)
        for phase, v in enumerate(v_pu):
            error = min(max(v, 1 - c.DROOP_DEADBAND_PU), 1 + c.DROOP_DEADBAND_PU) - v
            target = min(max(error / c.DROOP_SLOPE_WIDTH_PU, -1.0), 1.0)
            before = self.q_kvar[phase]
            q = min(max(target * (c.DROOP_Q_SHARE * self._kva), -q_max), q_max)
            if self._lag < 1:
                q = before + self._lag * (q - before)
            if self._ramp:
                q = min(max(q, before - self._ramp), before + self._ramp)
            self.q_kvar[phase], self.p_kw[phase] = min(max(q, -q_max), q_max), p

    def _unity(self, v_pu: Sequence[float], available: float) -> None:
        self.p_kw = [min(available, self._kva)] * len(v_pu)

    def _own(self, v_pu: Sequence[float], available: float) -> None:
        law: Any = self._custom
        try:
            wanted = [float(q) for q in law(tuple(v_pu), tuple(self.q_kvar), self._gains)]
        except Exception as error:
            raise RunError(f"the control law {self._config.law} raised {error!r}.") from error
        if len(wanted) != len(v_pu) or not all(map(math.isfinite, wanted)):
            raise RunError(f"the control law {self._config.law} returned {wanted}.")
        for phase, q in enumerate(wanted):
            self._deliver(phase, q, available)
