"""One inverter, in plain floats: fast for a few phases, and quick to import.

`kernels.py` runs the same laws, limits and protection for a whole fleet, compiled.
"""

import math
from collections.abc import Callable, Sequence

from . import config as c
from .gains import GainSchedule
from .laws import BuiltInLaw, droop, incremental, make_law
from .limits import free_kvar, limit
from .phase import Phase, rest
from .protection import make_relay, protect
from .volt_watt import permitted_kw

Update = Callable[[Phase, float, float], tuple[float, float]]


class Inverter:
    """Call `step` once per period; `p_kw`, `q_kvar` and `state` are then the next output."""

    __slots__ = (
        "_acting",
        "_available_kw",
        "_calm_high_pu",
        "_calm_low_pu",
        "_config",
        "_free_squared",
        "_law",
        "_mode",
        "_offered_kw",
        "_phases",
        "_relay",
        "_sense",
        "_share",
        "_simple",
        "_unlimited_squared",
        "_update",
        "p_kw",
        "q_kvar",
        "schedule",
        "state",
    )

    def __init__(self, config: c.InverterConfig) -> None:
        self._config, self._share = config, 1 / config.phases
        self._law, self._phases = make_law(config)
        first = self._phases[0]
        self._acting = [first] if config.balanced else self._phases
        self._offered_kw, self._unlimited_squared = math.nan, free_kvar(first) ** 2
        self._relay = make_relay(config)
        self._calm_low_pu, self._calm_high_pu = self._relay.calm_low_pu, self._relay.calm_high_pu
        self.schedule = GainSchedule(config.gains_grace_s)
        self.p_kw, self.q_kvar = [0.0] * config.phases, [0.0] * config.phases
        self.state = c.RUNNING

    def hold(self) -> None:
        """No usable voltage arrived: keep the output, and let no timer run."""
        if self._relay.state == c.RUNNING:
            self.state = c.HOLDING

    def step(self, time_s: float, v_pu: Sequence[float], available_kw: float) -> None:
        """Answer the voltage of each phase, given the DER's whole available power."""
        if time_s >= self.schedule.next_change_s:
            self._choose_law(time_s)
        simple = self._simple
        for v in v_pu:
            if not self._calm_low_pu <= v <= self._calm_high_pu:
                if not self._may_run(time_s, v_pu):
                    return
                simple = False
                break
        self.state = self._mode
        if not simple:
            if self._sense:
                self._sense(v_pu)
            if self._config.balanced:
                v_pu = (sum(v_pu) / len(v_pu),)
        if available_kw != self._offered_kw:
            self._offer(available_kw)
        update, available, free = self._update, self._available_kw, self._free_squared
        for phase in self._acting:
            index = phase.index
            p, q = update(phase, v_pu[index], available)
            if q * q >= free:  # otherwise no limit binds
                p, q = limit(phase, p, q)
            self.p_kw[index] = p
            self.q_kvar[index] = phase.q_kvar = q
        if not simple:
            if self._relay.ceased:
                self._give_nothing()
            elif self._config.balanced:
                self.p_kw, self.q_kvar = [p] * len(self.p_kw), [q] * len(self.p_kw)

    def _offer(self, available_kw: float) -> None:
        """Work out what follows from the available power, which changes only now and then."""
        first, self._offered_kw = self._phases[0], available_kw
        most_kw = first.p_max_kw * self._relay.power_share
        self._available_kw = kw = min(available_kw * self._share, most_kw)
        self._free_squared = min(first.kva * first.kva - kw * kw, self._unlimited_squared)

    def _choose_law(self, time_s: float) -> None:
        law, gains = self._law, self.schedule.in_force(time_s)
        needs_gains = law.needs_gains if isinstance(law, BuiltInLaw) else self._config.needs_gains
        if needs_gains:
            law.gains = gains
            for phase in self._phases:
                incremental.adopt(phase, gains)
        lost = needs_gains and gains is None
        self._mode = c.FALLBACK if lost else c.RUNNING
        self._sense = None if lost or isinstance(law, BuiltInLaw) else law.sense
        self._simple = self._sense is None and len(self._acting) == len(self._phases)
        update: Update = droop.update if lost else law.update

        def after_volt_watt(phase: Phase, v_pu: float, kw: float) -> tuple[float, float]:
            return update(phase, v_pu, permitted_kw(phase, v_pu, kw))

        self._update = after_volt_watt if self._phases[0].has_volt_watt else update

    def _may_run(self, time_s: float, v_pu: Sequence[float]) -> bool:
        """The slow path, for a voltage that is unusable or abnormal, or while a timer runs."""
        for v in v_pu:
            if not -0.5 < v < c.PLAUSIBLE_PU:
                self.hold()
                return False
        relay = self._relay
        protect(relay, time_s, min(v_pu), max(v_pu))
        self._calm_low_pu, self._calm_high_pu = relay.calm_low_pu, relay.calm_high_pu
        self._offered_kw = math.nan  # the ramp on entering service may have moved
        if relay.state == c.RUNNING:
            return True
        self.state = relay.state
        self._give_nothing()
        for phase in self._phases:
            rest(phase)
        return False

    def _give_nothing(self) -> None:
        self.p_kw, self.q_kvar = [0.0] * len(self.p_kw), [0.0] * len(self.p_kw)
        for phase in self._phases:
            phase.q_kvar = 0.0
