"""The DERs on the linear model. Their laws are the inverters' own, from `control`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..control import Gains, InverterConfig
from ..control.fleet import Fleet
from ..control.laws import curve_of, is_built_in

ETA_MAX = 0.99
_UNLIMITED = 1e6  # times a rating


@dataclass(frozen=True)
class Setting:
    """The part of the gains that fixes the equilibrium: s q = clip(v, low, high) - v.

    s = inf is no control.
    """

    s: float
    low: float = 1.0
    high: float = 1.0

    def gains(self, eta: float, base_kva: float, start_s: float = 0, end_s: float = 1) -> Gains:
        """The gains that get there at a speed of `eta`, on a base of `base_kva` or a larger."""
        # The same loop on a larger power base has a smaller eta, and s and X larger in step.
        scale = max(1.0, eta / ETA_MAX)
        eta, s, base_kva = eta / scale, self.s * scale, base_kva * scale
        # Without control, alpha = 1 drives q to zero, where alpha = 0 would freeze it.
        alpha = s * eta / (1 - eta) if eta else 1.0
        return Gains(
            start_s, end_s, eta, alpha, base_kva, low_pu=float(self.low), high_pu=float(self.high)
        )


def plain_inverter(kva: float, q_limit: float = 1.0, **fields: object) -> InverterConfig:
    """One phase on the paper's law, with any other `fields` of an InverterConfig."""
    config = InverterConfig(
        start_s=0,
        step_s=0.1,
        steps=0,
        law="incremental",
        options={},
        q_limit=q_limit,
        ramp_per_s=None,
        response_s=0,
        gains_grace_s=math.inf,
        protection=False,
        instant_pu=2,
        sustained_pu=2,
        sustained_s=0,
        reconnect_s=0,
        start_delay_s=0,
        kva=kva,
    )
    return replace(config, **fields) if fields else config  # type: ignore[arg-type]


def as_modelled(der: InverterConfig) -> InverterConfig:
    """A DER without its protection and ramp, and with a stand-in for a user's law.

    One that takes gains is designed for as the paper's law, and any other is taken to give no vars.
    """
    if not is_built_in(der):
        der = replace(der, law="incremental" if der.needs_gains else "none", options={})
    return replace(der, protection=False, trips=None, ramp_per_s=None)


def senses_voltage(der: InverterConfig) -> bool:
    """False for a DER whose output follows from its available power alone."""
    if der.needs_gains or (curve := curve_of(der)) is None:
        return True
    return bool(curve.volt_watt or (curve.power_factor is None and any(curve.slopes)))


class Response:
    """Some DERs on built-in laws. Each array has an entry per phase, in pu of `base_kva`.

    Attributes
    ----------
    rating
        The apparent power.
    p_max
        The most active power.
    q_max, q_min
        The limits on vars. `q_min` is negative, as absorbed vars are.
    ours
        Whether the phase takes our gains.
    linear
        Whether all follow the paper's linear equilibrium until they saturate.
    """

    def __init__(self, inverters: Sequence[InverterConfig], base_kva: float) -> None:
        self.inverters, self.base_kva = list(inverters), base_kva
        self._counts = np.array([der.phases for der in inverters], dtype=np.intp)
        totals = np.array([(der.kva, *der.limits()) for der in inverters]).reshape(-1, 4)
        shares = np.repeat(totals / self._counts[:, None], self._counts, axis=0) / base_kva
        self.rating, self.p_max, self.q_max, absorbs = np.ascontiguousarray(shares.T)
        self.q_min = -absorbs
        self.ours = self.each_phase([der.needs_gains for der in inverters])
        self.has_volt_watt = any(der.curve.volt_watt for der in inverters)
        both_ways = bool((self.q_max > 0).all() and (absorbs > 0).all())
        self.linear = bool(self.ours.all()) and both_ways and not self.has_volt_watt

    def each_phase(self, of_ders: Sequence[bool]) -> np.ndarray:
        return np.repeat(np.array(of_ders, dtype=bool), self._counts)

    def totals(self, of_phases: np.ndarray) -> np.ndarray:
        """The sum over each DER's phases, along the first axis."""
        return np.add.reduceat(of_phases, np.cumsum(self._counts) - self._counts)

    def sensed(self, of_phases: np.ndarray) -> np.ndarray:
        """Along the first axis, the mean over a balanced DER's phases in place of each."""
        return of_phases if self._mean is None else self._mean @ of_phases

    @cached_property
    def _mean(self) -> sparse.csr_array | None:
        if not any(der.balanced and der.phases > 1 for der in self.inverters):
            return None
        parts = [
            np.full((der.phases,) * 2, 1 / der.phases) if der.balanced else np.eye(der.phases)
            for der in self.inverters
        ]
        return sparse.csr_array(sparse.block_diag(parts))

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.inverters)

    def records(self, setting: Setting, saturating: bool = True) -> np.ndarray:
        """The fleet's record of each phase, under gains that have the setting's equilibrium."""
        self.fleet.set_gains(setting.gains(1 / (1 + setting.s), self.base_kva))
        phases = self.fleet.phases
        if not saturating:
            phases = phases.copy()
            for limit in ("kva", "q_min_kvar", "q_max_kvar"):
                phases[limit][self.ours] *= _UNLIMITED
        return phases
