"""How the emulated inverter answers its registers: setpoints, timers, curves and a lag.

It names its points itself instead of sharing the client's tables, so that a mistake in one shows
against the other.
"""

import math
from dataclasses import dataclass

from .curves import curve_in_force, finish_adoption
from .register_map import RegisterMap

ADOPTION_S = 0.2  # real devices take a moment, and a client has to wait for the result

# For each model and var mode that it follows: the setpoint, and whether it is of the var limit.
_VAR_MODES: dict[tuple[int, float | None], tuple[str, bool]] = {
    (704, 0): ("VarSetPct", False),
    (704, 1): ("VarSetPct", True),
    (123, 1): ("VArWMaxPct", False),
    (123, 2): ("VArMaxPct", True),
}


@dataclass
class _ReversionTimer:
    """The reversion timer of one function, which any write to `restarted_by` starts afresh."""

    enable: str
    duration: str
    restarted_by: tuple[str, ...]
    # Where each point takes its value from on expiry. Model 123 only switches the function off.
    reverts: tuple[tuple[str, str], ...] = ()
    remaining: str | None = None
    expires_s: float = math.inf


def _timers(legacy: bool) -> list[_ReversionTimer]:
    if legacy:
        return [
            _ReversionTimer("WMaxLim_Ena", "WMaxLimPct_RvrtTms", ("WMaxLimPct",)),
            _ReversionTimer("VArPct_Ena", "VArPct_RvrtTms", ("VArWMaxPct", "VArMaxPct")),
        ]
    return [
        _ReversionTimer(
            f"{function}Ena",
            f"{function}RvrtTms",
            (value,),
            ((value, f"{value}Rvrt"), (f"{function}Ena", f"{function}EnaRvrt")),
            f"{function}RvrtRem",
        )
        for function, value in (("WMaxLimPct", "WMaxLimPct"), ("VarSet", "VarSetPct"))
    ]


class InverterDynamics:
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
        idle_limit: bool = False,
        grid_code: str | None = None,
    ) -> None:
        self._registers = registers
        self._kva = kva
        self._available_kw = available_kw
        self._voltage_pu = voltage_pu
        self._lag_s = lag_s
        self._var_sign = var_sign
        self._now_s = now_s
        self._idle_limit = idle_limit  # the limit that it shows counts only once one is written
        self._grid_code = grid_code  # whose ranges a curve must keep to be adopted
        self._adoptions_s: dict[int, float] = {}
        self._legacy = 701 not in registers.models
        self._controls = 123 if self._legacy else 704
        self._volt_var, self._volt_watt = (126, 132) if self._legacy else (705, 706)
        self._meter = next(key for key in (701, 101, 103, 111, 113) if key in registers.models)
        self._timers = _timers(self._legacy)
        self.p_kw, self.q_kvar = self._target()

    @property
    def controlled(self) -> bool:
        """Whether a remote setpoint is in force."""
        return self._limited or bool(self._control(self._timers[1].enable))

    @property
    def _limited(self) -> bool:
        return bool(self._control(self._timers[0].enable)) and not self._idle_limit

    def advance(self, now_s: float) -> None:
        """Move to a later time, stopping at each expiry, and update the measurements."""
        for timer in sorted(self._timers, key=lambda timer: timer.expires_s):
            if timer.expires_s <= now_s:
                self._follow(timer.expires_s)
                self._revert(timer)
        self._follow(now_s)
        for key, done_s in list(self._adoptions_s.items()):
            if done_s <= now_s:
                del self._adoptions_s[key]
                finish_adoption(self._registers, key, self._grid_code)
        self._report()

    def written(self, points: list[tuple[int, str]]) -> None:
        """Act on a client's write: begin adoptions, and restart or stop timers."""
        for key, name in points:
            if name == "AdptCrvReq" and self._registers.get(key, name):
                self._registers.set(key, "AdptCrvRslt", 0)
                self._adoptions_s[key] = self._now_s + ADOPTION_S
        self._idle_limit &= (self._controls, "WMaxLimPct") not in points
        names = {name for model_id, name in points if model_id == self._controls}
        for timer in self._timers:
            if names & {timer.enable, timer.duration, *timer.restarted_by}:
                duration_s = self._control(timer.enable) and self._control(timer.duration)
                timer.expires_s = self._now_s + duration_s if duration_s else math.inf

    def _revert(self, timer: _ReversionTimer) -> None:
        timer.expires_s = math.inf
        self._registers.set(self._controls, timer.enable, 0)
        for name, source in timer.reverts:
            if (value := self._control(source)) is not None:
                self._registers.set(self._controls, name, value)

    def _follow(self, until_s: float) -> None:
        def decay(key: int) -> float:
            curve = curve_in_force(self._registers, key)
            lag_s = (curve and curve.lag_s) or self._lag_s
            return math.exp((self._now_s - until_s) / lag_s) if lag_s else 0.0

        p_kw, q_kvar = self._target()
        self.p_kw = p_kw + (self.p_kw - p_kw) * decay(self._volt_watt)
        self.q_kvar = q_kvar + (self.q_kvar - q_kvar) * decay(self._volt_var)
        self._now_s = until_s

    def _target(self) -> tuple[float, float]:
        if not self._in_service():
            return 0.0, 0.0
        names = ("VArMaxQ1", "VArMaxQ4") if self._legacy else ("VarMaxInj", "VarMaxAbs")
        inject_kvar, absorb_kvar = map(self._setting, names)
        max_kw, kva = self._setting("WMax"), min(self._setting("VAMax"), self._kva)
        rated_kw, percent = max_kw, 100.0
        if self._limited:
            percent = min(self._control("WMaxLimPct") or 0.0, percent)
        if curve := curve_in_force(self._registers, self._volt_watt):
            percent = min(percent, curve.percent(self._voltage_pu))
        max_kw *= percent / 100
        if self._control("WSetEna"):  # it wins, which exposes a client that leaves it on
            max_kw = (self._control("WSet") or 0.0) / 1e3
        p_kw = min(self._available_kw, max_kw)
        q_pct, reference = self._var_request(p_kw / rated_kw if rated_kw else 0.0)
        var_max_kvar = inject_kvar if q_pct > 0 else absorb_kvar
        base = {0: rated_kw, 3: kva}.get(reference, var_max_kvar)
        q_kvar = min(max(q_pct / 100 * base, -absorb_kvar, -kva), inject_kvar, kva)
        return min(p_kw, math.sqrt(kva**2 - q_kvar**2)), q_kvar

    def _var_request(self, p_share: float) -> tuple[float, int]:
        """Return injected vars in percent, and of what, as a DeptRef of the 700 series."""
        # The device's own curves win, which exposes a client that leaves one on.
        for key, follows in ((self._volt_var, self._voltage_pu), (712, p_share)):
            if curve := curve_in_force(self._registers, key):
                return self._var_sign * curve.percent(follows), curve.reference
        mode = self._control("VArPct_Mod" if self._legacy else "VarSetMod")
        if not self._control(self._timers[1].enable) or (self._controls, mode) not in _VAR_MODES:
            return 0.0, 1
        name, of_var_max = _VAR_MODES[self._controls, mode]
        return self._var_sign * (self._control(name) or 0.0), int(of_var_max)

    def _report(self) -> None:
        on, q_var = self._in_service(), self._var_sign * self.q_kvar * 1e3
        legacy = {"VAr": q_var, "St": 4 if on else 8}
        new = {"Var": q_var, "ConnSt": int(on), "InvSt": 3 if on else 7}
        for name, value in {"W": self.p_kw * 1e3, **(legacy if self._legacy else new)}.items():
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
