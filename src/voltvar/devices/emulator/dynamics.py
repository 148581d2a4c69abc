"""How the emulated inverter answers its registers: setpoints, timers, curves and a lag.

It names its points itself instead of sharing the client's tables, so that a mistake in one shows
against the other.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .register_map import RESPONSE_POINTS, RegisterMap, point_names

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


class _StoredCurve(NamedTuple):
    """Points in percent. `reference` is the 700 series' DeptRef, and `lag_s` a time constant."""

    v_pct: list[float]
    output_pct: list[float]
    reference: int
    lag_s: float | None

    def percent(self, v_pu: float) -> float:
        return float(np.interp(100 * v_pu, self.v_pct, self.output_pct))


def _curve_in_force(registers: RegisterMap, key: int) -> _StoredCurve | None:
    """The curve of model 705, 706, 126 or 132, if the device has it and it is on."""
    if not registers.get(key, "Ena" if key > 700 else "ModEna"):
        return None
    return _stored(registers, key, 1 if key > 700 else int(registers.get(key, "ActCrv") or 1))


def _stored(registers: RegisterMap, key: int, slot: int) -> _StoredCurve:
    legacy = key < 700

    def get(name: str) -> float:
        return registers.get(key, f"{'curve' if legacy else 'Crv'}.{slot}.{name}") or 0.0

    names = [point_names(key, n) for n in range(1, max(int(get("ActPt")), 1) + 1)]
    # The time to 95 % in the legacy models, and to 90 % in the 700 series.
    lag_s = get(RESPONSE_POINTS[key]) / math.log(20 if legacy else 10)
    return _StoredCurve(
        v_pct=[get(voltage) for voltage, _ in names],
        output_pct=[get(output) for _, output in names],
        reference=int(get("DeptRef")) - legacy,
        lag_s=lag_s or None,
    )


def _finish_adoption(registers: RegisterMap, key: int, standard_only: bool) -> None:
    """Copy the requested curve of model 705 or 706 to curve 1, or report a failure."""
    model, slot = registers.models[key], int(registers.get(key, "AdptCrvReq") or 0)
    curve = _stored(registers, key, slot)
    volts = curve.v_pct
    fit = 1 < slot <= (registers.get(key, "NCrv") or 0) and volts == sorted(volts)
    if fit and standard_only and key == 705:
        # IEEE 1547's least width of a slope, and its quickest response.
        wide = len(volts) == 4 and min(volts[1] - volts[0], volts[3] - volts[2]) > 1.999
        fit = wide and (curve.lag_s or 0) * math.log(10) > 0.999
    for name in model.points if fit else ():
        if name.startswith("Crv.1.") and not name.endswith("ReadOnly"):
            registers.set(key, name, registers.get(key, name.replace("1", str(slot), 1)))
    registers.set(key, "AdptCrvRslt", 1 if fit else 2)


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
        standard_curves_only: bool = False,
    ) -> None:
        self._registers = registers
        self._kva = kva
        self._available_kw = available_kw
        self._voltage_pu = voltage_pu
        self._lag_s = lag_s
        self._var_sign = var_sign
        self._now_s = now_s
        self._idle_limit = idle_limit  # the limit that it shows counts only once one is written
        self._standard_curves_only = standard_curves_only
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
                _finish_adoption(self._registers, key, self._standard_curves_only)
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
            curve = _curve_in_force(self._registers, key)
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
        q_pct, of_var_max = self._var_request()
        base = (inject_kvar if q_pct > 0 else absorb_kvar) if of_var_max else max_kw
        q_kvar = min(max(q_pct / 100 * base, -absorb_kvar, -kva), inject_kvar, kva)
        percent = min(self._control("WMaxLimPct") or 0.0, 100.0) if self._limited else 100.0
        if curve := _curve_in_force(self._registers, self._volt_watt):
            percent = min(percent, curve.percent(self._voltage_pu))
        max_kw *= percent / 100
        if self._control("WSetEna"):  # it wins, which exposes a client that leaves it on
            max_kw = (self._control("WSet") or 0.0) / 1e3
        return min(self._available_kw, max_kw, math.sqrt(kva**2 - q_kvar**2)), q_kvar

    def _var_request(self) -> tuple[float, bool]:
        """Return injected vars in percent, and whether of the var limit rather than of WMax."""
        # The device's own curve wins, which exposes a client that leaves it on.
        if curve := _curve_in_force(self._registers, self._volt_var):
            return self._var_sign * curve.percent(self._voltage_pu), curve.reference != 0
        mode = self._control("VArPct_Mod" if self._legacy else "VarSetMod")
        if not self._control(self._timers[1].enable) or (self._controls, mode) not in _VAR_MODES:
            return 0.0, True
        name, of_var_max = _VAR_MODES[self._controls, mode]
        return self._var_sign * (self._control(name) or 0.0), of_var_max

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
