"""All inverters at once, on arrays with an entry for each DER or each DER phase."""

from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np

from . import config as c
from .gains import Gains, GainSchedule
from .inverter import Inverter
from .kernels import settle_fleet, step_fleet
from .laws import BUILT_IN, incremental, make_law
from .phase import Phase
from .protection import MEAN_PARTS, Relay, make_relay

_TYPES: dict[Any, Any] = {float: "f8", int: "i8", bool: "?", list[float]: ("f8", MEAN_PARTS)}
_PHASE_FIELDS = [(field.name, _TYPES[field.type]) for field in fields(Phase)]
_RELAY_FIELDS = [(field.name, _TYPES[field.type]) for field in fields(Relay)]
# A DER's record says which phases are its own, and what it reports while it runs.
_PLACE_FIELDS = [
    ("first", "i8"),
    ("count", "i8"),
    ("share", "f8"),
    ("mode", "i8"),
    ("balanced", "?"),
]
PHASE_RECORD = np.dtype(_PHASE_FIELDS, align=True)
DER_RECORD = np.dtype(_PLACE_FIELDS + _RELAY_FIELDS, align=True)
_phase_values = attrgetter(*(name for name, _ in _PHASE_FIELDS))
_relay_values = attrgetter(*(name for name, _ in _RELAY_FIELDS))


def curtail(q: np.ndarray, available: np.ndarray, rating_squared: np.ndarray) -> np.ndarray:
    """Active power under reactive priority: min(available, sqrt(S^2 - q^2))."""
    q_squared = q * q
    short = q_squared > rating_squared - available * available
    if not short.any():
        return available
    return np.where(short, np.sqrt(np.maximum(rating_squared - q_squared, 0.0)), available)


class _Outputs:
    """`step` writes each phase's next `p_kw` and `q_kvar`, and each DER's `state`, in place."""

    def __init__(self, configs: Sequence[c.InverterConfig]) -> None:
        self.configs = list(configs)
        counts = np.array([config.phases for config in configs])
        self._first = np.cumsum(counts) - counts
        self.p_kw, self.q_kvar = np.zeros(counts.sum()), np.zeros(counts.sum())
        self.state = np.full(len(counts), float(c.RUNNING))
        self._windows = np.array([config.trip_window() for config in configs]).T

    def would_trip(self, v_pu: np.ndarray) -> np.ndarray:
        """Whether each DER disconnects if these voltages last: (phases, ...) to (DERs, ...)."""
        low, high = self._windows
        lowest, highest = (f.reduceat(v_pu, self._first).T for f in (np.minimum, np.maximum))
        return ((lowest < low) | (highest > high)).T


class Fleet(_Outputs):
    """DERs on built-in laws. `ders` and `phases` hold all settings and memory, for `kernels`."""

    compiled = True

    def __init__(self, configs: Sequence[c.InverterConfig]) -> None:
        super().__init__(configs)
        ders: list[tuple] = []
        rows: list[tuple] = []
        for config, first in zip(configs, self._first.tolist(), strict=True):
            place = (first, config.phases, 1 / config.phases, c.RUNNING, config.balanced)
            ders.append(place + _relay_values(make_relay(config)))
            rows += map(_phase_values, make_law(config)[1])
        self.ders, self.phases = np.array(ders, DER_RECORD), np.array(rows, PHASE_RECORD)
        self._designed = np.array([BUILT_IN[config.law].needs_gains for config in configs])
        self._designed_phases = np.flatnonzero(np.repeat(self._designed, self.ders["count"]))
        self._schedule = GainSchedule(configs[0].gains_grace_s)
        self.set_gains(None)

    def receive(self, gains: Gains) -> None:
        """Hold a broadcast until its time comes."""
        self._schedule.receive(gains)

    def update(self, time_s: float) -> float:
        """Put in force the gains for this time. Returns the time until which they stay."""
        if time_s >= self._schedule.next_change_s:
            self.set_gains(self._schedule.in_force(time_s))
        return self._schedule.next_change_s

    def set_gains(self, gains: Gains | None) -> None:
        """Put gains in force now. With None, the DERs that need them follow the static curve."""
        self.gains = gains
        self.ders["mode"][self._designed] = c.RUNNING if gains else c.FALLBACK
        chosen: Any = _Rows(self.phases, self._designed_phases)
        incremental.adopt(chosen, gains)

    def step(self, time_s: float, v_pu: np.ndarray, available_kw: np.ndarray) -> None:
        """Answer the voltage of each phase, given each DER's available power."""
        self.update(time_s)
        step_fleet(
            self.ders,
            self.phases,
            float(time_s),
            np.ascontiguousarray(v_pu, float),
            np.ascontiguousarray(available_kw, float),
            self.p_kw,
            self.q_kvar,
            self.state,
        )

    def settled(self, v_pu: np.ndarray, available_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the laws end if these conditions last, leaving protection aside.

        Parameters
        ----------
        v_pu
            (phases,) or (phases, cases).
        available_kw
            (DERs,) or (DERs, cases).

        Returns
        -------
        tuple[numpy.ndarray, numpy.ndarray]
            kW and kvar, each in the shape of `v_pu`.
        """
        v = np.ascontiguousarray(v_pu, float).reshape(len(self.phases), -1)
        available = np.empty((len(self.ders), v.shape[1]))
        available[:] = np.reshape(available_kw, (len(self.ders), -1))
        p_kw, q_kvar = np.empty_like(v), np.empty_like(v)
        settle_fleet(self.ders, self.phases, v, available, p_kw, q_kvar)
        return p_kw.reshape(np.shape(v_pu)), q_kvar.reshape(np.shape(v_pu))


class _Rows:
    """Some records of an array, which take a value for a field as one Phase does."""

    def __init__(self, records: np.ndarray, rows: np.ndarray) -> None:
        vars(self).update(records=records, rows=rows)

    def __setattr__(self, name: str, value: float) -> None:
        vars(self)["records"][name][vars(self)["rows"]] = value


class PythonFleet(_Outputs):
    """The same steps over separate inverters, for a fleet with a user's law in it."""

    compiled = False

    def __init__(self, configs: Sequence[c.InverterConfig]) -> None:
        super().__init__(configs)
        self._units = [Inverter(config) for config in configs]
        places = zip(self._first.tolist(), configs, strict=True)
        self._slices = [slice(first, first + config.phases) for first, config in places]

    def receive(self, gains: Gains) -> None:
        """Hold a broadcast until its time comes."""
        for unit in self._units:
            unit.schedule.receive(gains)

    def step(self, time_s: float, v_pu: np.ndarray, available_kw: np.ndarray) -> None:
        """Answer the voltage of each phase, given each DER's available power."""
        voltages, units = v_pu.tolist(), self._units
        for unit, phases, available in zip(units, self._slices, available_kw.tolist(), strict=True):
            if available >= 0.0:
                unit.step(time_s, voltages[phases], available)
            else:
                unit.hold()
        self.p_kw[:] = [p for unit in units for p in unit.p_kw]
        self.q_kvar[:] = [q for unit in units for q in unit.q_kvar]
        self.state[:] = [unit.state for unit in units]


def make_fleet(configs: Sequence[c.InverterConfig]) -> Fleet | PythonFleet:
    """The quickest fleet that can run these DERs."""
    return (Fleet if all(config.is_built_in for config in configs) else PythonFleet)(configs)
