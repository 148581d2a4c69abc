"""All DERs of a feeder, as arrays. Those "per phase" have an entry for each phase of each DER."""

from collections.abc import Mapping

import numpy as np

from ..elements.pv_systems import PvSystem
from ..nodes import Bus, Meter
from .der import Der
from .table import DerColumns


class DerLayout(list[Der]):
    """The DERs in order, with their ratings and the voltages at their terminals.

    Attributes
    ----------
    columns
        The further columns of the DER table.
    adopted
        The model's PVSystems that are among the DERs.
    points, meter
        The voltage across each DER phase, and what reads it in pu.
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
    ) -> None:
        super().__init__(ders)
        self.columns, self.adopted = columns, adopted
        self.points = [buses[der.bus].point(*pair) for der in ders for pair in der.pairs]
        self.meter = Meter(self.points)
        counts = [len(der.pairs) for der in ders]
        self.first_phase = np.cumsum([0, *counts])
        self.of_phase = np.repeat(np.arange(len(counts)), counts)
        self._phase_share = 1 / np.repeat(counts, counts)
        self.kva, self._p_max_kw = np.array([(der.kva, der.p_max_kw) for der in ders]).T.copy()
        self.phase_kva = self.per_phase(self.kva)

    def per_phase(self, per_der: np.ndarray) -> np.ndarray:
        """Split each DER's total, along the last axis, equally over its phases."""
        return per_der.take(self.of_phase, axis=-1) * self._phase_share

    def available_kw(self, pv: np.ndarray) -> np.ndarray:
        """What each DER could give within its limit, from PV as shares of its kVA."""
        return np.clip(pv * self.kva, 0, self._p_max_kw)
