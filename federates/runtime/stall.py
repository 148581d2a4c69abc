"""Noticing that the grid has waited too long for its next time, and finding out for whom."""

from typing import Any

import helics as h

from ...clock import format_clock
from ...notes import listed
from ...scenario import Scenario
from ..keys import Keys
from ..wire import ask
from .meeting import POLL_S


class StallWatch:
    """Call it once per poll, from another thread. The grid keeps `waiting_for` up to date."""

    def __init__(self, federate: Any, keys: Keys, scenario: Scenario) -> None:
        self._core, self._keys = h.helicsFederateGetCore(federate), keys
        self._settings, self._run = scenario.federation, scenario.timeline
        self.waiting_for: int | None = None
        self._seen: int | None = None
        self._polls = 0

    def __call__(self) -> str | None:
        step, settings = self.waiting_for, self._settings
        self._polls = self._polls + 1 if step is not None and step == self._seen else 0
        self._seen = step
        if step is None or not self._polls or self._polls % round(settings.timeout / POLL_S):
            return None
        late = self._late(step * self._run.step_s)
        designing = bool(late) and set(late) <= {
            self._keys.name(r) for r in ("forecast", "optimizer")
        }
        key = "design_timeout" if designing else "timeout"
        if self._polls * POLL_S < getattr(settings, key) - POLL_S or self.waiting_for != step:
            return None
        return (
            f"{listed(late) or 'a federate'} stopped answering at "
            f"{format_clock(self._run.time_s(step - 1))}. If it is only slow, raise "
            f"federation.{key} from {getattr(settings, key):g} s."
        )

    def _late(self, wanted_s: float) -> list[str]:
        """The federates furthest behind, as this core last heard. Dead ones cannot be asked."""
        try:
            here = ask(self._core, "core", "global_time_debugging")["federates"]
            everyone = ask(self._core, "root", "current_state")["federates"]
            names = {f["attributes"]["id"]: f["attributes"]["name"] for f in everyone}
            heard = {d["id"]: d["next"] for f in here for d in f.get("dependencies", [])}
        except (KeyError, TypeError):
            return []
        behind = {i: t for i, t in heard.items() if t < wanted_s - 1e-7 and i in names}
        earliest = min(behind.values(), default=0)
        return sorted(names[i] for i, t in behind.items() if t <= earliest)
