"""All inverters at once, on arrays with an entry for each DER or each DER phase."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from . import config as c
from .gains import Gains, GainSchedule
from .inverter import Inverter
from .kernels import settle_fleet, step_fleet
from .laws import BUILT_IN, AnyPhase, adopt, is_built_in, make_law
from .protection import MEAN_PARTS
from .signals import InverterOutput, Measurement
from .sources import AnyDerState, make_der

_TYPES: dict[Any, Any] = {float: "f8", int: "i8", bool: "?", list[float]: ("f8", MEAN_PARTS)}


@cache  # numba recognises the very same dtype far more quickly than an equal one
def _layout(record: Any) -> np.dtype:
    return np.dtype([(field.name, _TYPES[field.type]) for field in fields(record)], align=True)


def as_array(record: Any, objects: Sequence[object]) -> np.ndarray:
    """Objects of the dataclass `record`, as an array of records with the same fields."""
    return np.array(list(map(attrgetter(*_layout(record).names or ()), objects)), _layout(record))


def _places(configs: Sequence[c.InverterConfig]) -> list[tuple[c.InverterConfig, int, int]]:
    """Each DER with its index, and that of its first phase."""
    firsts = np.cumsum([0, *(config.phases for config in configs)]).tolist()
    return [(config, index, firsts[index]) for index, config in enumerate(configs)]


class Fleet:
    """DERs on built-in laws. `ders` and `phases` hold all settings and memory, for `kernels`."""

    def __init__(self, configs: Sequence[c.InverterConfig]) -> None:
        self.configs = list(configs)
        self.ders = as_array(AnyDerState, [make_der(*place) for place in _places(configs)])
        self.phases = as_array(AnyPhase, [x for config in configs for x in make_law(config)[1]])
        self._windows = np.array([config.trip_window() for config in configs]).T
        laws = np.array([config.law for config in configs])
        self._designed = {law: laws == law for law in set(laws) if BUILT_IN[law].needs_gains}
        self._schedule = GainSchedule(configs[0].gains_grace_s)
        self.set_gains(None)

    def receive(self, gains: Gains) -> None:
        self._schedule.receive(gains)

    def update(self, time_s: float) -> float:
        """Put in force the gains for this time. Returns the time until which they stay."""
        if time_s >= self._schedule.next_change_s:
            self.set_gains(self._schedule.in_force(time_s))
        return self._schedule.next_change_s

    def set_gains(self, gains: Gains | None) -> None:
        """Put gains in force now. With None, the DERs that need them follow the static curve."""
        self.gains = gains
        for law, ders in self._designed.items():
            self.ders["mode"][ders] = c.RUNNING if gains else c.FALLBACK
            adopt(_Selected(self.phases, np.repeat(ders, self.ders["count"])), law, gains)

    def step(self, time_s: float, measured: Measurement, output: InverterOutput) -> None:
        """Write the answer to a measurement, which was taken at the study time `time_s`."""
        self.update(time_s)
        measured = Measurement(*(np.ascontiguousarray(values, float) for values in measured))
        output = InverterOutput(*map(np.asarray, output))
        step_fleet(self.ders, self.phases, float(time_s), measured, output)

    def compile(self) -> None:
        """Load or make the machine code of `step`, which its first call would wait for."""
        measured = Measurement(*np.zeros((len(Measurement._fields), 1)))
        step_fleet(self.ders[:0], self.phases, 0.0, measured, InverterOutput(*np.zeros((3, 1))))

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

    def would_trip(self, v_pu: np.ndarray) -> np.ndarray:
        """Whether each DER disconnects if these voltages last: (phases, ...) to (DERs, ...)."""
        low, high = self._windows
        lowest, highest = (f.reduceat(v_pu, self.ders["first"]).T for f in (np.minimum, np.maximum))
        return ((lowest < low) | (highest > high)).T


class _Selected:
    """Some records of an array, which take a value for a field as one Phase does."""

    def __init__(self, records: np.ndarray, chosen: np.ndarray) -> None:
        vars(self).update(records=records, chosen=chosen)

    def __setattr__(self, name: str, value: float) -> None:
        vars(self)["records"][name][vars(self)["chosen"]] = value


class PythonFleet:
    """The same steps run as Python, for a fleet with a user's law in it."""

    def __init__(self, configs: Sequence[c.InverterConfig]) -> None:
        self._inverters = [Inverter(*place) for place in _places(configs)]

    def receive(self, gains: Gains) -> None:
        for inverter in self._inverters:
            inverter.receive(gains)

    def step(self, time_s: float, measured: Measurement, output: InverterOutput) -> None:
        """As `Fleet.step`. A law is given plain floats, as it is in a federate."""
        measured = Measurement(*(values.tolist() for values in measured))
        for inverter in self._inverters:
            inverter.step(time_s, measured, output)


def make_fleet(configs: Sequence[c.InverterConfig]) -> Fleet | PythonFleet:
    """The quickest fleet that can run these DERs."""
    return (Fleet if all(map(is_built_in, configs)) else PythonFleet)(configs)
