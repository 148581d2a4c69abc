"""How the emulated inverter answers its registers: setpoints, reversion timers and a lag.

It names its points itself instead of sharing the client's tables, so that a mistake in one shows
against the other.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from .emulated_map import VOLT_VAR_CURVE, RegisterMap


@dataclass
class _Timer:
    """The reversion timer of one function, which any write to `restarted_by` starts afresh."""

    enable: str
    duration: str
    restarted_by: tuple[str, ...]
    # Where each point takes its value from on expiry. Model 123 only switches the function off.
    reverts: tuple[tuple[str, str], ...] = ()
    remaining: str | None = None
    expires_s: float = math.inf


def _timers(legacy: bool) -> list[_Timer]:
    if legacy:
        return [
            _Timer("WMaxLim_Ena", "WMaxLimPct_RvrtTms", ("WMaxLimPct",)),
            _Timer("VArPct_Ena", "VArPct_RvrtTms", ("VArWMaxPct", "VArMaxPct")),
        ]
    return [
        _Timer(
            f"{function}Ena",
            f"{function}RvrtTms",
            (value,),
            ((value, f"{value}Rvrt"), (f"{function}Ena", f"{function}EnaRvrt")),
            f"{function}RvrtRem",
        )
        for function, value in (("WMaxLimPct", "WMaxLimPct"), ("VarSet", "VarSetPct"))
    ]


class Plant:
    """The inverter's state, brought up to date on demand, so an idle emulator uses no CPU."""

    def __init__(
        self,
        registers: RegisterMap,
        *,
        kva: float,
        available_kw: float,
        voltage_pu: float,
        lag_s: float,
        var_sign: int,
        now_s: float,
    ) -> None:
        self._registers = registers
        self._kva = kva
        self._available_kw = available_kw
        self._voltage_pu = voltage_pu
        self._lag_s = lag_s
        self._var_sign = var_sign
        self._now_s = now_s
        self._legacy = 123 in registers.models
        self._controls = 123 if self._legacy else 704
        self._meter = next(key for key in (701, 101, 103) if key in registers.models)
        self._timers = _timers(self._legacy)
        self.p_kw, self.q_kvar = self._target()

    @property
    def controlled(self) -> bool:
        """Whether a remote setpoint is in force."""
        return any(self._control(timer.enable) for timer in self._timers)

    def advance(self, now_s: float) -> None:
        """Move to a later time, stopping at each expiry, and update the measurements."""
        for timer in sorted(self._timers, key=lambda timer: timer.expires_s):
            if timer.expires_s <= now_s:
                self._follow(timer.expires_s)
                self._revert(timer)
        self._follow(now_s)
        self._report()

    def written(self, points: list[tuple[int, str]]) -> None:
        """Restart or stop the timers of the functions that a client has just written to."""
        names = {name for model_id, name in points if model_id == self._controls}
        for timer in self._timers:
            if names & {timer.enable, timer.duration, *timer.restarted_by}:
                duration_s = self._control(timer.enable) and self._control(timer.duration)
                timer.expires_s = self._now_s + duration_s if duration_s else math.inf

    def _revert(self, timer: _Timer) -> None:
        timer.expires_s = math.inf
        self._registers.set(self._controls, timer.enable, 0)
        for name, source in timer.reverts:
            if (value := self._control(source)) is not None:
                self._registers.set(self._controls, name, value)

    def _follow(self, until_s: float) -> None:
        left = math.exp((self._now_s - until_s) / self._lag_s) if self._lag_s else 0.0
        p_kw, q_kvar = self._target()
        self.p_kw = p_kw + (self.p_kw - p_kw) * left
        self.q_kvar = q_kvar + (self.q_kvar - q_kvar) * left
        self._now_s = until_s

    def _target(self) -> tuple[float, float]:
        if not self._in_service():
            return 0.0, 0.0
        names = ("VArMaxQ1", "VArMaxQ4") if self._legacy else ("VarMaxInj", "VarMaxAbs")
        inject_kvar, absorb_kvar = map(self._setting, names)
        max_kw, kva = self._setting("WMax"), min(self._setting("VAMax"), self._kva)
        q_pct, of_var_max = self._var_request()
        base = (inject_kvar if q_pct > 0 else absorb_kvar) if of_var_max else max_kw
        q_kvar = min(max(q_pct / 100 * base, -absorb_kvar, -kva), inject_kvar, kva)
        if self._control(self._timers[0].enable):
            max_kw *= min(self._control("WMaxLimPct") or 0.0, 100.0) / 100
        return min(self._available_kw, max_kw, math.sqrt(kva**2 - q_kvar**2)), q_kvar

    def _var_request(self) -> tuple[float, bool]:
        """Return injected vars in percent, and whether of the var limit rather than of WMax."""
        # The device's own curve wins, which exposes a client that leaves it on.
        if self._registers.get(*((126, "ModEna") if self._legacy else (705, "Ena"))):
            return _curve_pct(100 * self._voltage_pu), True
        if not self._control(self._timers[1].enable):
            return 0.0, True
        if self._legacy:
            mode = self._control("VArPct_Mod")
            name = {1: "VArWMaxPct", 2: "VArMaxPct"}.get(int(mode or 0))
            of_var_max = mode == 2
        else:
            mode = self._control("VarSetMod")
            name = "VarSetPct" if mode in (0, 1) else None
            of_var_max = mode == 1
        return self._var_sign * ((self._control(name) if name else None) or 0.0), of_var_max

    def _report(self) -> None:
        on = self._in_service()
        values = {"W": self.p_kw * 1e3}
        q_var = self._var_sign * self.q_kvar * 1e3
        if self._legacy:
            values |= {"VAr": q_var, "St": 4 if on else 8}
        else:
            values |= {"Var": q_var, "ConnSt": int(on), "InvSt": 3 if on else 7}
        for name, value in values.items():
            self._update(self._meter, name, value)
        for timer in self._timers:
            if timer.remaining:
                left_s = timer.expires_s - self._now_s
                seconds = math.ceil(left_s) if left_s < math.inf else 0
                self._update(self._controls, timer.remaining, seconds)

    def _update(self, model_id: int, name: str, value: float) -> None:
        if self._registers.get(model_id, name) is not None:
            self._registers.set(model_id, name, value)

    def _in_service(self) -> bool:
        return self._registers.get(*((123, "Conn") if self._legacy else (703, "ES"))) != 0

    def _control(self, name: str) -> float | None:
        return self._registers.get(self._controls, name)

    def _setting(self, name: str) -> float:
        value = self._registers.get(121 if self._legacy else 702, name)
        return self._kva if value is None else abs(value) / 1e3


def _curve_pct(v_pct: float) -> float:
    v_pct = max(v_pct, VOLT_VAR_CURVE[0][0])
    for (low_v, low_q), (high_v, high_q) in pairwise(VOLT_VAR_CURVE):
        if v_pct <= high_v:
            return low_q + (high_q - low_q) * (v_pct - low_v) / (high_v - low_v)
    return VOLT_VAR_CURVE[-1][1]
