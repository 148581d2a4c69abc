"""The grid's side of the DER messages, packed so that a step handles them all as arrays."""

import json
from collections.abc import Collection
from typing import Any

import helics as h
import numpy as np

from ...clock import format_clock
from ...control.config import STATES
from ...errors import RunError
from ...feeder.model import Feeder
from ...simulation.grid import Grid
from ...simulation.study import Study
from .core import NOT_A_NUMBER, Core, publish, subscribe, what_came
from .raw import VectorBank

Outputs = tuple[np.ndarray, np.ndarray, np.ndarray]


class Selection:
    """The places of some DERs, and of their phases, among the feeder's."""

    def __init__(self, feeder: Feeder, names: Collection[str]) -> None:
        chosen = np.array([der.name in names for der in feeder.ders])
        self.ders, self.phases = (
            np.flatnonzero(chosen),
            np.flatnonzero(chosen[feeder.ders.of_phase]),
        )


class DerLinks:
    """For the selected DERs, each with keys of its own. What it returns is in their order."""

    def __init__(
        self, federate: Any, core: Core, grid: Grid, study: Study, selection: Selection
    ) -> None:
        self._grid, self._scenario, self._run = grid, study.scenario, study.scenario.timeline
        self.selection, self._configs = selection, [study.inverters[i] for i in selection.ders]
        whole = len(self._configs) == len(study.inverters)
        self._phases = slice(None) if whole else selection.phases
        names = [config.name for config in self._configs]
        phases = np.array([config.phases for config in self._configs])
        self._first_phase = np.r_[0, np.cumsum(phases)]
        self._phase_kva = grid.feeder.ders.phase_kva[selection.phases]
        owner = np.repeat(np.arange(len(names)), phases)
        place = np.arange(len(owner)) - self._first_phase[owner]
        self._nameplates = [
            publish(federate, core.keys.der(n, "nameplate"), "string") for n in names
        ]

        widths = 2 + phases
        self._sent_time = np.cumsum(widths) - widths
        self._sent_v = self._sent_time[owner] + 2 + place
        self._sent = np.zeros(widths.sum())
        outputs = [publish(federate, core.keys.der(n, "measurement"), "vector") for n in names]
        self._out = VectorBank(outputs, self._sent, widths.tolist())
        self._sent_available: np.ndarray | None = None

        self._widths = 2 + 2 * phases
        room = self._widths + 1  # one more than is right, to see a message that is too long
        self._first = first = np.cumsum(room) - room
        p_at = first[owner] + 2 + place
        self._gather = np.concatenate([p_at, p_at + phases[owner], first + 1, first])
        self._got = np.zeros(room.sum())
        self._inputs = [subscribe(federate, core.keys.der(name, "output")) for name in names]
        self._in = VectorBank(self._inputs, self._got, room.tolist())
        self._right_sizes = self._widths.astype(np.intc).tobytes()

        # One comparison with these bounds finds NaN, unset values, wrong units and old times.
        self._values, self._centre = np.zeros((2, len(self._gather)))
        self._p, self._q, self._state, self._time = np.split(
            self._values, np.cumsum([len(owner), len(owner), len(names)])
        )
        self._due = self._centre[-len(names) :]
        most = 2 * self._phase_kva
        self._bounds = np.r_[most, most, [max(STATES)] * len(names), [core.step_s / 4] * len(names)]
        self._states_seen = b""

    def publish_nameplates(self) -> None:
        for config, output in zip(self._configs, self._nameplates, strict=True):
            h.helicsPublicationPublishString(output, json.dumps(config.plate()))

    def send(self, time_s: float) -> None:
        grid = self._grid
        self._sent[self._sent_time] = time_s
        self._sent[self._sent_v] = grid.v_pu[self._phases]
        if grid.available_kw is not self._sent_available:
            self._sent_available = grid.available_kw
            self._sent[self._sent_time + 1] = grid.available_kw[self.selection.ders]
        self._due[:] = time_s
        self._out.publish()

    def receive(self) -> Outputs:
        """The answers to the last measurements: P, Q and state."""
        self._in.read()
        self._got.take(self._gather, out=self._values, mode="clip")  # "raise" copies twice
        in_bounds = np.abs(self._values - self._centre) <= self._bounds
        states = self._state.tobytes()
        if (
            self._in.size_memory != self._right_sizes
            or not in_bounds.all()
            or states != self._states_seen
        ):
            self._examine()
            self._states_seen = states
        return self._p, self._q, self._state

    def _examine(self) -> None:
        """Raise for the first answer that cannot be used."""
        due_s = float(self._due[0])
        oldest_s = due_s - self._scenario.federation.max_age - self._run.step_s / 4
        sizes = np.frombuffer(self._in.size_memory, np.intc)
        power = np.maximum(np.abs(self._p), np.abs(self._q)) / self._phase_kva
        power = np.maximum.reduceat(power, self._first_phase[:-1])
        fresh = (self._time >= oldest_s) & (self._time <= due_s + self._run.step_s / 4)
        good = (sizes == self._widths) & fresh & (power <= 2) & np.isin(self._state, STATES)
        for i in np.flatnonzero(~good):
            width, unread = self._widths[i], sizes[i] == 0 or self._time[i] < NOT_A_NUMBER
            came = what_came(self._inputs[i]) if unread else None
            if unread and not came and oldest_s < self._run.start_s - self._run.step_s:
                phases = slice(*self._first_phase[i : i + 2])
                p_kw, _, state = self._grid.first_output()
                self._p[phases], self._q[phases] = p_kw[self._phases][phases], 0
                self._state[i] = state[self.selection.ders[i]]
                continue
            if came:
                fault = f"sent {came}. Its output is a vector of {width} numbers"
            elif unread:
                fault = "has published no output. Check its key and its half-step offset"
            elif sizes[i] != width:
                fault = f"sent {'more' if sizes[i] > width else 'fewer'} than {width} values"
                fault += f": {h.helicsInputGetVector(self._inputs[i])[: 2 * width]}"
            elif not fresh[i] and np.isfinite(self._time[i]):
                fault = (
                    f"last answered for time {self._time[i]:g} s. It has left early, or needs "
                    "federation.max_age because it is slower than the step"
                )
            else:
                values = self._got[self._first[i] :][:width].tolist()
                fault = f"sent {values}, which has NaN, an unknown state, or over twice its kVA"
            raise RunError(f"at {format_clock(due_s)}, inverter {self._configs[i].name} {fault}.")
