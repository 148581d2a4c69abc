"""Driving a device by setpoints: taking it safely, and feeding its reversion timers."""

import logging
import math
import time
from collections.abc import Callable

from ...errors import InputError, RunError
from .changes import Changes
from .existing_limit import Verdict, judge_limit
from .link import RequestRefused
from .nameplate import Nameplate, PercentBases
from .setpoints import POWER_SETPOINT, RIVAL_MODES, Setpoint, limit_setpoint, var_setpoint

logger = logging.getLogger(__name__)

# The timers are restarted this often per reversion time, so a missed turn does no harm.
_FEEDS_PER_REVERSION = 4


class RemoteControl:
    """Holds what the device was doing before, across reconnections. Building it writes nothing.

    `measure_kw` reads the device's active power. A setpoint is written again once it has moved by
    more than `deadband`, a share of its base; with `repeat_enable`, its enable follows each time.
    """

    def __init__(
        self,
        changes: Changes,
        nameplate: Nameplate,
        bases: PercentBases,
        measure_kw: Callable[[], float],
        *,
        var_sign: int,
        revert_s: int,
        allow_no_reversion: bool,
        deadband: float,
        repeat_enable: bool,
    ) -> None:
        self._changes, self._link = changes, changes.link
        self._nameplate = nameplate
        self._var_sign = var_sign
        self._revert_s = revert_s
        self._allow_no_reversion = allow_no_reversion
        self._deadband, self._repeat_enable = deadband, repeat_enable
        self._model = model = changes.models[704 if nameplate.series == "700" else 123]
        of_var_max = bases.kvar_inject is not None and (
            model.id == 704 or model.value("VArMaxPct") is not None
        )
        self._bases = bases if of_var_max else PercentBases(bases.kw, bases.kw, bases.kw)
        self._limit = limit_setpoint(model)
        self._var = var_setpoint(model, of_var_max)
        self._check_points()

        # The setpoints that we drive, each with the value that was in force before us, if any.
        self._standing = {each: self._standing_raw(each) for each in (self._limit, self._var)}
        self._idle_raw = {each: self._idle(each) for each in self._standing}
        # A limit that was there before us may be the site's export limit, so it is never lifted.
        self._ceiling_raw: int | None = None
        self._replaces_w_set = False
        self._weigh_limit(measure_kw)
        self._weigh_power_setpoint(measure_kw)
        for setpoint in self._standing:
            if lacking := self._reversion_gap(setpoint):
                self._tolerate_no_reversion(lacking)

        self._given_up: set[str] = set()
        self._sent: dict[Setpoint, int] = {}
        self._fed_at_s = -math.inf

    @property
    def ceiling_kw(self) -> float:
        """The most that the device will be allowed to give."""
        if self._ceiling_raw is None:
            return self._nameplate.kw
        return self._ceiling_raw * self._step(self._limit) / 100 * self._bases.kw

    def take(self) -> None:
        """Arm the timers and turn rival modes off. No setpoint is enabled before `send`."""
        self._sent.clear()
        # Arming alone ends a setpoint that was there before us, once the timer runs out.
        if any(raw is not None for raw in self._standing.values()):
            self._plan_release()
        self._arm()

    def send(self, p_limit_kw: float, q_kvar: float) -> None:
        """Clip to the nameplate, vars first, and write whatever has changed or is due."""
        model, now_s = self._model, time.monotonic()
        due = now_s - self._fed_at_s >= self._revert_s / _FEEDS_PER_REVERSION
        if due:
            # A device behind a gateway can restart, and lose its timers, with the socket intact.
            self._arm()
            self._check_countdown()
            self._sent = {s: raw for s, raw in self._sent.items() if model.raw(s.enable) == 1}
            self._fed_at_s = now_s
        for setpoint, raw in self._raws(p_limit_kw, q_kvar).items():
            sent = self._sent.get(setpoint)
            # A reading of 0 proves nothing: some devices never show what they were sent.
            replaced = due and model.raw(setpoint.value) not in (sent, 0)
            if moved := replaced or self._has_moved(setpoint, sent, raw):
                self._plan_release()
                self._link.write(model, setpoint.value, raw)
            # Enabling is what restarts the timer.
            feed = due and bool(model.raw(setpoint.timer))
            if sent is None or feed or (moved and self._repeat_enable):
                self._link.write(model, setpoint.enable, 1)
            if moved:
                self._sent[setpoint] = raw
        if due and self._replaces_w_set:
            self._suspend_w_set()

    def _suspend_w_set(self) -> None:
        """It goes off after our limit has begun, and comes back before that ends."""
        self._changes.suspend([POWER_SETPOINT], self._model)
        first, back_on = self._changes.undo.first, (*POWER_SETPOINT[:2], 1)
        if back_on not in first:
            first.insert(0, back_on)
            self._changes.save()

    def _raws(self, p_limit_kw: float, q_kvar: float) -> dict[Setpoint, int]:
        plate = self._nameplate
        q_kvar = min(max(q_kvar, -plate.kvar_absorb), plate.kvar_inject)
        p_limit_kw = min(max(p_limit_kw, 0.0), plate.kw, math.sqrt(plate.kva**2 - q_kvar**2))
        base_kvar = self._bases.kvar_inject if q_kvar > 0 else self._bases.kvar_absorb
        percent = {
            self._limit: 100 * min(p_limit_kw, self.ceiling_kw) / self._bases.kw,
            self._var: 100 * self._var_sign * q_kvar / base_kvar if base_kvar else 0.0,
        }
        return {each: self._raw(each, percent[each]) for each in self._standing}

    def _has_moved(self, setpoint: Setpoint, sent: int | None, raw: int) -> bool:
        if sent is None or raw == 0:  # a trip is never held back
            return sent != raw
        return abs(raw - sent) * self._step(setpoint) > 100 * self._deadband

    def _plan_release(self) -> None:
        """Save how to end our setpoints and bring back the earlier ones, before the first write."""
        undo, key = self._changes.undo, self._model.id
        if undo.first:
            return
        for setpoint, standing in self._standing.items():
            if setpoint is self._var or standing is None:
                undo.first.append((key, setpoint.enable, 0))
            value = self._idle_raw[setpoint] if standing is None else standing
            undo.first.append((key, setpoint.value, value))
            if standing is not None:
                undo.last.append((key, setpoint.enable, 1))
        self._changes.save()

    def _weigh_limit(self, measure_kw: Callable[[], float]) -> None:
        standing, full = self._standing[self._limit], self._raw(self._limit, 100.0)
        if standing is None or standing >= full:
            return
        percent = standing * self._step(self._limit)
        verdict = judge_limit(percent / 100 * self._bases.kw, self._bases.kw, measure_kw)
        if verdict is Verdict.BELIEVED:
            self._ceiling_raw, outcome = standing, "which stays as a ceiling"
        elif verdict is Verdict.CONTRADICTED:
            self._standing[self._limit] = full
            outcome = "but gives more than that. It is not in force, and 100 % is handed back"
        else:
            del self._standing[self._limit]
            outcome = (
                "and its power does not show whether that is in force. The limit is left alone, "
                "so the run sets only vars"
            )
        name = self._link.name
        logger.warning("The device at %s shows a power limit of %g %%, %s.", name, percent, outcome)

    def _weigh_power_setpoint(self, measure_kw: Callable[[], float]) -> None:
        """An enabled WSet would hold the power whatever our limit says."""
        model, rated_kw = self._model, self._bases.kw
        if model.id != 704 or model.raw("WSetEna") != 1:
            return
        in_watts = model.raw("WSetMod") == 1 or model.value("WSetPct") is None
        value = model.value("WSet" if in_watts else "WSetPct") or 0.0
        set_kw = value / 1e3 if in_watts else value / 100 * rated_kw
        believed = judge_limit(set_kw, rated_kw, measure_kw) is Verdict.BELIEVED
        outcome = "It is left alone, and may override the run's power limit"
        if believed and self._limit in self._standing:
            self._replaces_w_set = True
            outcome = "The run's power limit takes its place, and never goes above it"
            if set_kw < self.ceiling_kw:
                self._ceiling_raw = self._raw(self._limit, 100 * set_kw / rated_kw)
        logger.warning(
            "The device at %s has an active power setpoint of %g kW enabled (704.WSet). %s.",
            self._link.name,
            set_kw,
            outcome,
        )

    def _check_points(self) -> None:
        model, missing = self._model, []
        for setpoint in (self._limit, self._var):
            names = [setpoint.value, setpoint.enable]
            if setpoint.mode:
                names.append(setpoint.mode[0])
            missing += [f"{model.id}.{name}" for name in names if model.value(name) is None]
        if missing:
            raise InputError(
                f"The device at {self._link.name} does not implement {', '.join(missing)}. "
                "Allow control in its Modbus settings, or set read_only."
            )
        for setpoint in (self._limit, self._var):
            self._step(setpoint)

    def _standing_raw(self, setpoint: Setpoint) -> int | None:
        """Return the value that the device would keep if left alone, or None for "off"."""
        model = self._model
        if model.raw(setpoint.enable) != 1:
            return None
        if not model.raw(setpoint.timer):
            return model.raw(setpoint.value)
        # A timed setpoint, such as a killed run's, must not be brought back on close.
        if setpoint.revert_enable and setpoint.revert_value and model.raw(setpoint.revert_enable):
            return model.raw(setpoint.revert_value)
        return None

    def _idle(self, setpoint: Setpoint) -> int:
        """The value to leave in a setpoint that is off: its own, unless that was a timed one."""
        if self._model.raw(setpoint.enable) == 1:
            return self._raw(setpoint, setpoint.neutral_pct)
        return self._model.raw(setpoint.value) or 0

    def _reversion_gap(self, setpoint: Setpoint) -> str | None:
        model = self._model
        targets = [self._has(setpoint.revert_value), self._has(setpoint.revert_enable)]
        if not self._has(setpoint.timer):
            return f"has no reversion timer {model.id}.{setpoint.timer}"
        if model.id == 704 and not any(targets):
            return f"has neither 704.{setpoint.revert_value} nor 704.{setpoint.revert_enable}"
        if setpoint is self._limit and self._ceiling_raw is not None and not all(targets):
            return "has a power limit in force that its reversion timer cannot bring back"
        return None

    def _tolerate_no_reversion(self, reason: str) -> None:
        problem = (
            f"The device at {self._link.name} {reason}, so if this machine or the link fails it "
            "keeps our last setpoint until `voltvar restore`."
        )
        if not self._allow_no_reversion:
            raise InputError(f"{problem} Set allow_no_reversion to accept that, or set read_only.")
        logger.warning(problem)

    def _arm(self) -> None:
        model, ensure = self._model, self._changes.ensure
        self._link.refresh(model)
        for setpoint in self._standing:
            for name, raw in self._reversion_settings(setpoint):
                if name not in self._given_up and ensure(model, {name: raw}):
                    self._tolerate_no_reversion(f"does not accept {raw} for {model.id}.{name}")
                    self._given_up.add(name)
        for setpoint in self._standing:
            if setpoint.mode and model.raw(setpoint.mode[0]) != setpoint.mode[1]:
                if model.raw(setpoint.enable):  # a value for another mode must not come into force
                    self._plan_release()
                    self._link.write(model, setpoint.enable, 0)
                if refused := ensure(model, dict([setpoint.mode])):
                    raise InputError(
                        f"The device at {self._link.name} does not accept {setpoint.mode[1]} for "
                        f"{model.id}.{refused}. Allow control in its Modbus settings, or set "
                        "read_only."
                    )
            if setpoint.preference and self._has(name := setpoint.preference[0]):
                if name in self._given_up or not ensure(model, dict([setpoint.preference])):
                    continue
                self._given_up.add(name)
        self._changes.suspend(RIVAL_MODES, model)

    def _reversion_settings(self, setpoint: Setpoint) -> list[tuple[str, int]]:
        ceiling = self._ceiling_raw if setpoint is self._limit else None
        neutral = self._raw(setpoint, setpoint.neutral_pct)
        # The timer comes last, so that it never runs towards somebody else's revert values.
        settings = (
            (setpoint.revert_value, neutral if ceiling is None else ceiling),
            (setpoint.revert_enable, int(ceiling is not None)),
            (setpoint.timer, self._revert_s),
        )
        # Here the timer would lift the site's limit, which is worse than keeping our last one.
        if ceiling is not None and self._reversion_gap(setpoint):
            return []
        return [(name, raw) for name, raw in settings if name and self._has(name)]

    def _check_countdown(self) -> None:
        """Catch a device that stores a reversion time but does not count it down."""
        # Whole seconds may be rounded down, so a zero proves nothing near the end.
        if self._revert_s - (time.monotonic() - self._fed_at_s) < 2 or self._allow_no_reversion:
            return
        for setpoint in self._sent:
            enabled = self._model.raw(setpoint.enable) == 1
            if enabled and setpoint.remaining and self._model.raw(setpoint.remaining) == 0:
                raise RunError(
                    f"The device at {self._link.name} does not run its reversion timer "
                    f"(704.{setpoint.remaining} is 0). Set allow_no_reversion to accept that."
                )

    def _has(self, name: str | None) -> bool:
        return name is not None and self._model.raw(name) is not None

    def _step(self, setpoint: Setpoint) -> float:
        step = self._model.step(setpoint.value)
        # Below 0.01 % a count, 100 % would not fit in a register.
        if step is None or step < 0.005:
            raise RequestRefused(
                f"The device at {self._link.name} has no usable scale factor for "
                f"{self._model.id}.{setpoint.value}."
            )
        return step

    def _raw(self, setpoint: Setpoint, percent: float) -> int:
        return round(min(max(percent, -100.0), 100.0) / self._step(setpoint))
