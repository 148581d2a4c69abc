"""Remote control of a device: taking it safely, feeding its timers, and handing it back."""

import logging
import math
import time
from collections.abc import Mapping

from ..errors import InputError, RunError
from .link import Link, RequestRefused
from .nameplate import Nameplate, PercentBases
from .registers import Model
from .setpoints import RIVAL_MODES, Setpoint, limit_setpoint, var_setpoint

logger = logging.getLogger(__name__)

# Unchanged setpoints are repeated this often per reversion time, so a missed turn does no harm.
_FEEDS_PER_REVERSION = 4


class RemoteControl:
    """Holds what the device was doing before, across reconnections. Building it writes nothing."""

    def __init__(
        self,
        link: Link,
        models: Mapping[int, Model],
        nameplate: Nameplate,
        bases: PercentBases,
        *,
        var_sign: int,
        revert_s: int,
        allow_no_reversion: bool,
    ) -> None:
        self._link = link
        self._models = models
        self._nameplate = nameplate
        self._var_sign = var_sign
        self._revert_s = revert_s
        self._allow_no_reversion = allow_no_reversion
        self._model = model = models[704 if nameplate.series == "700" else 123]
        of_var_max = bases.kvar_inject is not None and (
            model.id == 704 or model.value("VArMaxPct") is not None
        )
        self._bases = bases if of_var_max else PercentBases(bases.kw, bases.kw, bases.kw)
        self._limit = limit_setpoint(model)
        self._var = var_setpoint(model, of_var_max)
        self._check_points()

        self._standing = {each: self._standing_raw(each) for each in (self._limit, self._var)}
        # A limit that was there before us may be the site's export limit, so it is never lifted.
        standing, full = self._standing[self._limit], self._raw(self._limit, 100.0)
        self._ceiling_raw = standing if standing is not None and standing < full else None
        for setpoint in self._standing:
            if lacking := self._reversion_gap(setpoint):
                self._tolerate_no_reversion(lacking)

        self._earlier: dict[tuple[int, str], int] = {}
        self._given_up: set[str] = set()
        self._sent: dict[Setpoint, int] = {}
        self._taken = False
        self._fed_at_s = -math.inf
        self.suspended: dict[tuple[int, str], str] = {}

    def take(self) -> None:
        """Arm the timers and turn rival modes off. No setpoint is enabled before `send`."""
        self._sent.clear()
        # Arming alone ends a var setpoint that was there before us, once the timer runs out.
        self._taken |= self._standing[self._var] is not None
        self._arm()
        if self._ceiling_raw is not None:
            logger.warning(
                "The device at %s has a power limit of %g %% in force, which stays as a ceiling.",
                self._link.name,
                self._ceiling_raw * self._step(self._limit),
            )

    def send(self, p_limit_kw: float, q_kvar: float) -> None:
        """Clip to the nameplate, vars first, and write whatever has changed or is due."""
        plate = self._nameplate
        q_kvar = min(max(q_kvar, -plate.kvar_absorb), plate.kvar_inject)
        p_limit_kw = min(max(p_limit_kw, 0.0), plate.kw, math.sqrt(plate.kva**2 - q_kvar**2))
        base_kvar = self._bases.kvar_inject if q_kvar > 0 else self._bases.kvar_absorb
        q_pct = 100 * self._var_sign * q_kvar / base_kvar if base_kvar else 0.0
        limit_raw = self._raw(self._limit, 100 * p_limit_kw / self._bases.kw)
        if self._ceiling_raw is not None:
            limit_raw = min(limit_raw, self._ceiling_raw)

        now_s = time.monotonic()
        if now_s - self._fed_at_s >= self._revert_s / _FEEDS_PER_REVERSION:
            # A device behind a gateway can restart, and lose its timers, with the socket intact.
            self._arm()
            self._check_countdown()
            self._sent.clear()
            self._fed_at_s = now_s
        for setpoint, raw in ((self._limit, limit_raw), (self._var, self._raw(self._var, q_pct))):
            if self._sent.get(setpoint) != raw:
                self._taken = True
                self._link.write(self._model, setpoint.value, raw)
                # Enabling restarts the timer, and some devices adopt a value only then.
                self._link.write(self._model, setpoint.enable, 1)
                self._sent[setpoint] = raw

    def release(self) -> None:
        """Undo every change. The timers stay armed unless our setpoints are surely gone."""
        model = self._model
        if self._taken:
            for setpoint, standing in self._standing.items():
                if setpoint is self._var or standing is None:
                    self._link.write(model, setpoint.enable, 0)
                neutral = self._raw(setpoint, setpoint.neutral_pct)
                self._link.write(model, setpoint.value, neutral if standing is None else standing)
        steps = [(self._models[key], at, raw) for (key, at), raw in reversed(self._earlier.items())]
        if self._taken:
            steps += [
                (model, each.enable, 1) for each, raw in self._standing.items() if raw is not None
            ]
        refusals = []
        for step in steps:
            try:
                self._link.write(*step)
            except RequestRefused as refusal:
                refusals.append(str(refusal))
        if refusals:
            raise RequestRefused(" ".join(refusals))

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
        if not (self._nameplate.kvar_inject or self._nameplate.kvar_absorb):
            raise InputError(
                f"The device at {self._link.name} has var limits of zero. "
                "Raise them with the maker's tool, or set read_only."
            )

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
            f"The device at {self._link.name} {reason}, so a killed run could leave it in the "
            "wrong state for good."
        )
        if not self._allow_no_reversion:
            raise InputError(f"{problem} Set allow_no_reversion to accept that, or set read_only.")
        logger.warning(problem)

    def _arm(self) -> None:
        model = self._model
        self._link.refresh(model)
        for setpoint in (self._limit, self._var):
            for name, raw in self._reversion_settings(setpoint):
                if name not in self._given_up and not self._ensure(model, name, raw):
                    self._tolerate_no_reversion(f"does not accept {raw} for {model.id}.{name}")
                    self._given_up.add(name)
        for setpoint in (self._limit, self._var):
            if setpoint.mode and model.raw(setpoint.mode[0]) != setpoint.mode[1]:
                # A value that was meant for another mode must not come into force.
                self._taken = True
                self._link.write(model, setpoint.enable, 0)
                if not self._ensure(model, *setpoint.mode):
                    raise self._not_accepted(model, *setpoint.mode)
            if setpoint.preference and self._has(name := setpoint.preference[0]):
                if name in self._given_up or self._ensure(model, *setpoint.preference):
                    continue
                self._given_up.add(name)
        self._suspend_rivals()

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

    def _suspend_rivals(self) -> None:
        for key, name, label in RIVAL_MODES:
            if (model := self._models.get(key)) is None or model.raw(name) is None:
                continue
            if model is not self._model:
                self._link.refresh(model)
            if not (state := model.raw(name) or 0) & 1:
                continue
            if not self._ensure(model, name, state & ~1):
                raise InputError(
                    f"The device at {self._link.name} keeps its own {label} mode on "
                    f"({key}.{name}), which would fight the var setpoint. "
                    "Turn it off with the maker's tool, or set read_only."
                )
            if (key, name) not in self.suspended:
                self.suspended[key, name] = f"{label} ({key}.{name})"
                logger.warning(
                    "Turned off %s on the device at %s until the run ends. No timer turns it "
                    "back on: after a killed run, do so yourself.",
                    self.suspended[key, name],
                    self._link.name,
                )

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

    def _ensure(self, model: Model, name: str, raw: int) -> bool:
        """Give a point a value, note the earlier one, and return whether it reads back."""
        before = model.raw(name)
        if before == raw:
            return True
        # Noted first, since a write whose answer is lost may still have been carried out.
        first_change = before is not None and (model.id, name) not in self._earlier
        if before is not None:
            self._earlier.setdefault((model.id, name), before)
        try:
            self._link.write(model, name, raw)
        except RequestRefused:
            if first_change:
                del self._earlier[model.id, name]
            return False
        self._link.refresh(model)
        return model.raw(name) == raw

    def _not_accepted(self, model: Model, name: str, raw: int) -> InputError:
        return InputError(
            f"The device at {self._link.name} does not accept {raw} for {model.id}.{name}. "
            "Allow control in its Modbus settings, or set read_only."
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
