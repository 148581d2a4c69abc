"""A user's law, held to its contract, so that its faults are reported as its own."""

import math
from collections.abc import Sequence
from typing import Any

from ...errors import RunError
from ..config import InverterConfig
from ..phase import Phase
from .base import Law


def is_law(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Law)


class OwnLaw(Law):
    """Wraps a subclass of Law."""

    def __init__(self, der: InverterConfig, kind: type[Law]) -> None:
        self.der = der
        self._law = kind(der, **der.options)
        self._law.der = der

    def sense(self, v_pu: Sequence[float]) -> None:
        self._law.gains = self.gains
        try:
            self._law.sense(tuple(v_pu))
        except Exception as error:
            raise _failure(self.der, f"raised {error!r}") from error

    def update(self, phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
        try:
            answer = self._law.update(phase, v_pu, available_kw)
        except Exception as error:
            raise _failure(self.der, f"raised {error!r}") from error
        try:
            p_kw, q_kvar = map(float, answer)
        except (TypeError, ValueError):
            p_kw = q_kvar = math.nan
        if math.isnan(p_kw) or not math.isfinite(q_kvar):
            raise _failure(self.der, f"returned {answer!r}, not the two numbers p_kw, q_kvar")
        return min(max(p_kw, phase.p_min_kw), available_kw), q_kvar


class VarsOnlyLaw(Law):
    """Wraps the simpler kind, made as Name(kva, step_s) and called as law(v_pu, q_kvar, gains)."""

    def __init__(self, der: InverterConfig, kind: Any, phases: list[Phase]) -> None:
        self.der, self._phases = der, phases
        self._law = kind(der.kva * (1 / der.phases), der.step_s, **der.options)

    def sense(self, v_pu: Sequence[float]) -> None:
        q_kvar = tuple(phase.q_kvar for phase in self._phases)
        if self.der.balanced:
            v_pu, q_kvar = [sum(v_pu) / len(v_pu)] * len(v_pu), q_kvar[:1] * len(v_pu)
        try:
            self._q_kvar = [float(q) for q in self._law(tuple(v_pu), q_kvar, self.gains)]
        except Exception as error:
            raise _failure(self.der, f"raised {error!r}") from error
        if len(self._q_kvar) != len(v_pu) or not all(map(math.isfinite, self._q_kvar)):
            raise _failure(self.der, f"returned {self._q_kvar}")

    def update(self, phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
        return available_kw, self._q_kvar[phase.index]


def _failure(der: InverterConfig, what: str) -> RunError:
    return RunError(f"the control law {der.law} {what}.")
