"""All DERs of a feeder, as arrays. Those "per phase" have an entry for each phase of each DER."""

from collections.abc import Mapping

import numpy as np

from ..elements.pv_systems import PvSystem
from ..nodes import Bus, Meter, Point
from .der import Der
from .table import DerColumns


class _ErringMeter(Meter):
    """Adds an error of its own to each magnitude."""

    def __init__(self, points: list[Point], error_pu: np.ndarray) -> None:
        super().__init__(points)
        self._error_pu = error_pu

    def __call__(self, volts: np.ndarray) -> np.ndarray:
        return super().__call__(volts) + self._error_pu


class DerLayout(list[Der]):
    """The DERs in order, with their ratings and the voltages at their terminals.

    Attributes
    ----------
    columns
        The further columns of the DER table.
    adopted
        The model's PVSystems that are among the DERs.
    points, meter
        The voltage across each DER phase, and what reads it in pu as the inverter does.
    error_pu
        What each DER phase adds to the voltage that it reads, from each DER's `sensing_pu`.
    first_phase
        Where each DER's phases begin, and at the end how many there are.
    of_phase
        The DER of each phase.
    kva, phase_kva
        The rating of each DER, and of each phase.
    """

    def __init__(
        self,
        ders: list[Der],
        columns: DerColumns,
        adopted: list[PvSystem],
        buses: Mapping[str, Bus],
        sensing_pu: np.ndarray | None = None,
    ) -> None:
        super().__init__(ders)
        self.columns, self.adopted = columns, adopted
        self.points = [buses[der.bus].point(*pair) for der in ders for pair in der.pairs]
        counts = [len(der.pairs) for der in ders]
        self.first_phase = np.cumsum([0, *counts])
        self.of_phase = np.repeat(np.arange(len(counts)), counts)
        self.error_pu = np.repeat(np.zeros(len(ders)) if sensing_pu is None else sensing_pu, counts)
        errs = sensing_pu is not None
        self.meter = _ErringMeter(self.points, self.error_pu) if errs else Meter(self.points)
        self._phase_share = 1 / np.repeat(counts, counts)
        self.kva, self._p_max_kw = np.array([(der.kva, der.p_max_kw) for der in ders]).T.copy()
        self.phase_kva = self.per_phase(self.kva)

    def set_errors(self, sensing_pu: np.ndarray) -> None:
        """Change what each DER adds to its readings, in a layout that was made with errors."""
        assert isinstance(self.meter, _ErringMeter)
        self.error_pu[:] = sensing_pu[self.of_phase]  # in place, as the compiled solver shares it

    def per_phase(self, per_der: np.ndarray) -> np.ndarray:
        """Split each DER's total, along the last axis, equally over its phases."""
        return per_der.take(self.of_phase, axis=-1) * self._phase_share

    def available_kw(self, pv: np.ndarray) -> np.ndarray:
        """What each DER could give within its limit, from PV as shares of its kVA."""
        return np.clip(pv * self.kva, 0, self._p_max_kw)
