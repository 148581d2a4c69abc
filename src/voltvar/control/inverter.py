"""One inverter, run as Python: fast for a few phases, and quick to import."""

from . import config as c
from .gains import Gains, GainSchedule
from .laws import FALLBACK, BuiltInLaw, adopt, make_law
from .phase import Phase
from .signals import InverterOutput, Measurement
from .sources import SOURCES, make_der
from .step import make_step


class Inverter:
    """A DER on any law.

    Parameters
    ----------
    config
        Its ratings and settings.
    index, first
        Its place in a measurement and an output, and that of its first phase.
    """

    __slots__ = ("_der", "_law", "_measured", "_phases", "_schedule", "_step")

    def __init__(self, config: c.InverterConfig, index: int = 0, first: int = 0) -> None:
        self._der, (self._law, phases) = make_der(config, index, first), make_law(config)
        self._phases = dict(enumerate(phases, first))
        self._schedule = GainSchedule(config.gains_grace_s)

    def receive(self, gains: Gains) -> None:
        """Hold a broadcast until its time comes."""
        self._schedule.receive(gains)

    def step(self, time_s: float, measured: Measurement, output: InverterOutput) -> None:
        """Write the answer to a measurement, which was taken at the study time `time_s`."""
        if time_s >= self._schedule.next_change_s:
            self._set_gains(self._schedule.in_force(time_s))
        self._measured = measured
        self._step(self._der, self._phases, time_s, measured, output)

    def _set_gains(self, gains: Gains | None) -> None:
        law, der, source = self._law, self._der, SOURCES[self._der.kind]
        built_in = isinstance(law, BuiltInLaw)
        if law.needs_gains if built_in else law.der.needs_gains:
            law.gains, der.mode = gains, c.RUNNING if gains else c.FALLBACK
            for phase in self._phases.values():
                adopt(phase, law.der.law, gains)
        update = law.update if built_in else self._sense_and_update
        self._step = make_step(
            FALLBACK.update if der.mode == c.FALLBACK else update, source.bounds, source.advance
        )

    def _sense_and_update(self, phase: Phase, v_pu: float, kw: float) -> tuple[float, float]:
        if phase.index == 0:
            self._law.sense([self._measured.v_pu[j] for j in self._phases])
        return self._law.update(phase, v_pu, kw)
