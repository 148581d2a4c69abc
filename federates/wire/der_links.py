"""The grid's side of the inverters' messages, packed so that a step handles them all as arrays."""

import json
from collections.abc import Collection, Sequence
from typing import Any

import helics as h
import numpy as np

from ...clock import format_clock
from ...control import PER_PHASE, STATES, InverterOutput
from ...errors import RunError
from ...simulation.grid import Grid
from ...simulation.study import Study
from .core import NOT_A_NUMBER, Core, publish, subscribe, what_came
from .messages import MEASUREMENTS, OUTPUT, places, width
from .raw import VectorBank


class DerLinks:
    """A link to the federate of each DER, and one to the `fleet`, which answers for those named."""

    def __init__(
        self, federate: Any, core: Core, grid: Grid, study: Study, fleet: Collection[str]
    ) -> None:
        self._grid, self._scenario, self._run = grid, study.scenario, study.scenario.timeline
        self._configs, self._ders = study.inverters, study.feeder.ders
        alone = {der.name: [i] for i, der in enumerate(self._ders) if der.name not in fleet}
        self._links: dict[str | None, list[int]] = dict(alone.items())
        if fleet:
            self._links[None] = [i for i, der in enumerate(self._ders) if der.name in fleet]
        self._nameplates = {
            i: publish(federate, core.keys.der(name, "nameplate"), "string")
            for name, (i,) in alone.items()
        }
        prefixes = [core.keys.inverters(name) for name in self._links]
        self._senders = []
        for key, fields in MEASUREMENTS.items():
            widths, starts, at = self._pack(fields, spare=0)
            outputs = [publish(federate, prefix + key, "vector") for prefix in prefixes]
            sent = np.zeros(widths.sum())
            self._senders.append((VectorBank(outputs, sent, widths.tolist()), sent, starts, at))

        # One place more than is right, to see a message that is too long.
        self._widths, self._starts, at = self._pack(OUTPUT, spare=1)
        self._gather = np.concatenate([*at.values(), self._starts])
        self._got = np.zeros((self._widths + 1).sum())
        self._inputs = [subscribe(federate, prefix + "output") for prefix in prefixes]
        self._in = VectorBank(self._inputs, self._got, (self._widths + 1).tolist())
        self._right_sizes = self._widths.astype(np.intc).tobytes()
        # One comparison with these bounds finds NaN, unset values, wrong units and old times.
        self._values, self._centre = np.zeros((2, len(self._gather)))
        *values, self._time = np.split(self._values, np.cumsum([len(x) for x in at.values()]))
        self._output, self._due = InverterOutput(*values), self._centre[-len(prefixes) :]
        most_kva = 2 * self._ders.phase_kva
        most = InverterOutput([max(STATES)] * len(self._ders), most_kva, most_kva)
        self._bounds = np.concatenate([*most, [core.step_s / 4] * len(prefixes)])
        self._states_seen = b""

    def _phases(self, ders: list[int]) -> list[int]:
        return [j for i in ders for j in range(*self._ders.first_phase[i : i + 2])]

    def _pack(
        self, fields: Sequence[str], spare: int
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Lay the links' messages end to end, with `spare` places after each.

        Returns their widths, where each starts, and where each of the feeder's values lies.
        """
        members = [[self._configs[i] for i in ders] for ders in self._links.values()]
        widths = np.array([width(fields, configs) for configs in members])
        starts = np.cumsum(widths + spare) - widths - spare
        at = {
            f: np.zeros(len(self._ders.points if f in PER_PHASE else self._ders), int)
            for f in fields
        }
        for ders, configs, start in zip(self._links.values(), members, starts, strict=True):
            for field, span in places(fields, configs).items():
                rows = self._phases(ders) if field in PER_PHASE else ders
                at[field][rows] = range(start + span.start, start + span.stop)
        return widths, starts, at

    def publish_nameplates(self) -> None:
        for i, output in self._nameplates.items():
            h.helicsPublicationPublishString(output, json.dumps(self._configs[i].plate()))

    def send(self, time_s: float) -> None:
        self._due[:] = time_s
        for bank, sent, starts, at in self._senders:
            sent[starts] = time_s
            for field, where in at.items():
                sent[where] = getattr(self._grid.measured, field)
            bank.publish()

    def receive(self) -> InverterOutput:
        """The answers to the last measurements."""
        self._in.read()
        self._got.take(self._gather, out=self._values, mode="clip")  # "raise" copies twice
        in_bounds = np.abs(self._values - self._centre) <= self._bounds
        states = self._output.state.tobytes()
        if (
            self._in.size_memory != self._right_sizes
            or not in_bounds.all()
            or states != self._states_seen
        ):
            self._examine()
            self._states_seen = states
        return self._output

    def _examine(self) -> None:
        """Raise for the first answer that cannot be used."""
        due_s, (state, p_kw, q_kvar) = float(self._due[0]), self._output
        oldest_s = due_s - self._scenario.federation.max_age - self._run.step_s / 4
        sizes = np.frombuffer(self._in.size_memory, np.intc)
        power = np.maximum(np.abs(p_kw), np.abs(q_kvar)) / self._ders.phase_kva
        sound = (np.maximum.reduceat(power, self._ders.first_phase[:-1]) <= 2) & np.isin(
            state, STATES
        )
        fresh = (self._time >= oldest_s) & (self._time <= due_s + self._run.step_s / 4)
        if (good := (sizes == self._widths) & fresh).all() and sound.all():
            return
        for i, (name, ders) in enumerate(self._links.items()):
            if good[i] and sound[ders].all():
                continue
            if name is None:
                raise RunError(f"at {format_clock(due_s)}, the fleet did not answer.")
            size, unread = self._widths[i], sizes[i] == 0 or self._time[i] < NOT_A_NUMBER
            came = what_came(self._inputs[i]) if unread else None
            if unread and not came and oldest_s < self._run.start_s - self._run.step_s:
                phases, first = self._phases(ders), self._grid.first_output()
                state[ders], p_kw[phases], q_kvar[phases] = first.state[ders], first.p_kw[phases], 0
                continue
            if came:
                fault = f"sent {came}. Its output is a vector of {size} numbers"
            elif unread:
                fault = "has published no output. Check its key and its half-step offset"
            elif sizes[i] != size:
                fault = f"sent {'more' if sizes[i] > size else 'fewer'} than {size} values"
                fault += f": {h.helicsInputGetVector(self._inputs[i])[: 2 * size]}"
            elif not fresh[i] and np.isfinite(self._time[i]):
                fault = (
                    f"last answered for time {self._time[i]:g} s. It has left early, or needs "
                    "federation.max_age because it is slower than the step"
                )
            else:
                values = self._got[self._starts[i] :][:size].tolist()
                fault = f"sent {values}, which has NaN, an unknown state, or over twice its kVA"
            raise RunError(f"at {format_clock(due_s)}, inverter {name} {fault}.")
