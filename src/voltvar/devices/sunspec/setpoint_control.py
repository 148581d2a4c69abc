"""Driving a device by setpoints: taking control safely, and restarting its reversion timers."""

import math
import time
from collections.abc import Callable

from ...errors import InputError, RunError
from ...scenario import Device
from ..base import logger
from .changes import Changes, Undo
from .existing_limit import LimitStatus, limit_status
from .link import RequestRefused
from .nameplate import SunSpecNameplate
from .setpoints import (
    CONFLICTS_WITH_SETPOINTS,
    POWER_LIMITS,
    POWER_SETPOINT,
    VARS_OF_VAR_MAX,
    VARS_OF_W_MAX,
    Setpoint,
)

# The timers are restarted this often per reversion time, so a missed turn does no harm.
_RENEWALS_PER_REVERSION = 4


class SetpointControl:
    """Writes a power limit and vars, and remembers across reconnections what they replaced.

    Building it writes nothing. `measure_kw` reads the device's active power.
    """

    def __init__(
        self,
        changes: Changes,
        nameplate: SunSpecNameplate,
        settings: Device,
        measure_kw: Callable[[], float],
    ) -> None:
        self._changes, self._link = changes, changes.link
        self._nameplate, self._settings = nameplate, settings
        self._revert_s = round(settings.revert_time)
        self._model = model = changes.models[704 if nameplate.series == "700" else 123]
        self._limit = POWER_LIMITS[model.id]
        self._var, self._base_kvar = VARS_OF_W_MAX[model.id], (nameplate.base_kw,) * 2
        if nameplate.base_kvar and (model.id == 704 or model.value("VArMaxPct") is not None):
            self._var, self._base_kvar = VARS_OF_VAR_MAX[model.id], nameplate.base_kvar
        self._check_points()

        # The setpoints that we drive, each with the value that was in force before us, if any.
        self._existing = {each: self._existing_raw(each) for each in (self._limit, self._var)}
        # A limit that was there before us may be the site's export limit, so it is never lifted.
        self._ceiling_raw: int | None = None
        self._replaces_w_set = False
        self._check_existing_limit(measure_kw)
        self._check_power_setpoint(measure_kw)
        for setpoint in self._existing:
            if lacking := self._why_no_reversion(setpoint):
                self._tolerate_no_reversion(lacking)

        self._hand_back = self._plan_hand_back()
        self._refused: set[str] = set()
        self._sent: dict[Setpoint, int] = {}
        self._renewed_at_s = -math.inf

    @property
    def ceiling_kw(self) -> float:
        """The most that the device will be allowed to give."""
        if self._ceiling_raw is None:
            return self._nameplate.kw
        return self._ceiling_raw * self._step(self._limit) / 100 * self._nameplate.base_kw

    def take(self) -> None:
        """Arm the timers and turn conflicting modes off. No setpoint is enabled before `send`."""
        self._sent.clear()
        # Arming alone ends a setpoint that was there before us, once the timer runs out.
        if any(raw is not None for raw in self._existing.values()):
            self._save_hand_back()
        self._arm()

    def send(self, p_limit_kw: float, q_kvar: float) -> None:
        """Clip to the nameplate, vars first, and write whatever has changed or is due."""
        model, now_s = self._model, time.monotonic()
        due = now_s - self._renewed_at_s >= self._revert_s / _RENEWALS_PER_REVERSION
        if due:
            # A device behind a gateway can restart, and lose its timers, with the socket intact.
            self._arm()
            self._check_countdown()
            self._sent = {s: raw for s, raw in self._sent.items() if model.raw(s.enable) == 1}
            self._renewed_at_s = now_s
        for setpoint, raw in self._raws(p_limit_kw, q_kvar).items():
            sent = self._sent.get(setpoint)
            # A reading of 0 proves nothing: some devices never show what they were sent.
            replaced = due and model.raw(setpoint.value) not in (sent, 0)
            if moved := replaced or self._has_moved(setpoint, sent, raw):
                self._save_hand_back()
                self._link.write(model, setpoint.value, raw)
            # Enabling is what restarts the timer.
            renew = due and bool(model.raw(setpoint.timer))
            if sent is None or renew or (moved and self._settings.repeat_enable):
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
        base_kvar = self._base_kvar[q_kvar < 0]
        percent = {
            self._limit: 100 * min(p_limit_kw, self.ceiling_kw) / self._nameplate.base_kw,
            self._var: 100 * self._settings.var_sign * q_kvar / base_kvar if base_kvar else 0.0,
        }
        return {each: self._raw(each, percent[each]) for each in self._existing}

    def _has_moved(self, setpoint: Setpoint, sent: int | None, raw: int) -> bool:
        if sent is None or raw == 0:  # a trip is never held back
            return sent != raw
        return abs(raw - sent) * self._step(setpoint) > 100 * self._settings.deadband

    def _plan_hand_back(self) -> Undo:
        """The writes that end our setpoints, and bring back the earlier ones."""
        model, undo = self._model, Undo()
        for setpoint, raw in self._existing.items():
            if setpoint is self._var or raw is None:
                undo.first.append((model.id, setpoint.enable, 0))
            if raw is not None:
                undo.last.append((model.id, setpoint.enable, 1))
            elif model.raw(setpoint.enable) == 1:  # it was running on a timer
                raw = self._raw(setpoint, setpoint.neutral_pct)
            else:
                raw = model.raw(setpoint.value) or 0
            undo.first.append((model.id, setpoint.value, raw))
        return undo

    def _save_hand_back(self) -> None:
        """Call this before the first write that can change a setpoint."""
        if not (undo := self._changes.undo).first:
            undo.first += self._hand_back.first
            undo.last += self._hand_back.last
            self._changes.save()

    def _check_existing_limit(self, measure_kw: Callable[[], float]) -> None:
        existing, full = self._existing[self._limit], self._raw(self._limit, 100.0)
        if existing is None or existing >= full:
            return
        percent = existing * self._step(self._limit)
        status = limit_status(
            percent / 100 * self._nameplate.base_kw, self._nameplate.base_kw, measure_kw
        )
        if status is LimitStatus.IN_FORCE:
            self._ceiling_raw, outcome = existing, "which stays as a ceiling"
        elif status is LimitStatus.NOT_IN_FORCE:
            self._existing[self._limit] = full
            outcome = "but gives more than that. It is not in force, and 100 % is handed back"
        else:
            del self._existing[self._limit]
            outcome = (
                "and its power does not show whether that is in force. The limit is left alone, "
                "so the run sets only vars"
            )
        logger.warning(
            "The device at %s shows a power limit of %g %%, %s.", self._link.name, percent, outcome
        )

    def _check_power_setpoint(self, measure_kw: Callable[[], float]) -> None:
        """An enabled WSet would hold the power whatever our limit says."""
        model, rated_kw = self._model, self._nameplate.base_kw
        if model.id != 704 or model.raw("WSetEna") != 1:
            return
        in_watts = model.raw("WSetMod") == 1 or model.value("WSetPct") is None
        value = model.value("WSet" if in_watts else "WSetPct") or 0.0
        set_kw = value / 1e3 if in_watts else value / 100 * rated_kw
        in_force = limit_status(set_kw, rated_kw, measure_kw) is LimitStatus.IN_FORCE
        outcome = "It is left alone, and may override the run's power limit"
        if in_force and self._limit in self._existing:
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
        model, setpoints = self._model, (self._limit, self._var)
        names = [name for each in setpoints for name in (each.value, each.enable)]
        names += [each.mode[0] for each in setpoints if each.mode]
        if missing := [f"{model.id}.{name}" for name in names if model.value(name) is None]:
            raise InputError(
                f"The device at {self._link.name} does not implement {', '.join(missing)}. "
                "Allow control in its Modbus settings, or set read_only."
            )
        for setpoint in setpoints:
            self._step(setpoint)

    def _existing_raw(self, setpoint: Setpoint) -> int | None:
        """Return the value that the device would keep if left alone, or None for "off"."""
        model = self._model
        if model.raw(setpoint.enable) != 1:
            return None
        if not model.raw(setpoint.timer):
            return model.raw(setpoint.value)
        # A timed setpoint, such as a killed run's, must not be brought back on close.
        stays_on = setpoint.revert_enable and model.raw(setpoint.revert_enable)
        return model.raw(setpoint.revert_value) if stays_on and setpoint.revert_value else None

    def _why_no_reversion(self, setpoint: Setpoint) -> str | None:
        model = self._model
        targets = [model.has(setpoint.revert_value), model.has(setpoint.revert_enable)]
        if not model.has(setpoint.timer):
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
        if not self._settings.allow_no_reversion:
            raise InputError(f"{problem} Set allow_no_reversion to accept that, or set read_only.")
        logger.warning(problem)

    def _arm(self) -> None:
        model, ensure = self._model, self._changes.ensure
        self._link.refresh(model)
        for setpoint in self._existing:
            for name, raw in self._reversion_settings(setpoint):
                if name not in self._refused and ensure(model, {name: raw}):
                    self._tolerate_no_reversion(f"does not accept {raw} for {model.id}.{name}")
                    self._refused.add(name)
        for setpoint in self._existing:
            if setpoint.mode and model.raw(setpoint.mode[0]) != setpoint.mode[1]:
                if model.raw(setpoint.enable):  # a value for another mode must not come into force
                    self._save_hand_back()
                    self._link.write(model, setpoint.enable, 0)
                if refused := ensure(model, dict([setpoint.mode])):
                    raise InputError(
                        f"The device at {self._link.name} does not accept {setpoint.mode[1]} for "
                        f"{model.id}.{refused}. Allow control in its Modbus settings, or set "
                        "read_only."
                    )
            name, raw = setpoint.preference or ("", 0)
            if model.has(name) and name not in self._refused and ensure(model, {name: raw}):
                self._refused.add(name)
        self._changes.suspend(CONFLICTS_WITH_SETPOINTS, model)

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
        if ceiling is not None and self._why_no_reversion(setpoint):
            return []
        return [(name, raw) for name, raw in settings if name and self._model.has(name)]

    def _check_countdown(self) -> None:
        """Catch a device that stores a reversion time but does not count it down."""
        # Whole seconds may be rounded down, so a zero proves nothing near the end.
        if (
            self._revert_s - (time.monotonic() - self._renewed_at_s) < 2
            or self._settings.allow_no_reversion
        ):
            return
        for setpoint in self._sent:
            enabled = self._model.raw(setpoint.enable) == 1
            if enabled and setpoint.remaining and self._model.raw(setpoint.remaining) == 0:
                raise RunError(
                    f"The device at {self._link.name} does not run its reversion timer "
                    f"(704.{setpoint.remaining} is 0). Set allow_no_reversion to accept that."
                )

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
