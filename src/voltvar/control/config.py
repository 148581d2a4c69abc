"""What an inverter is told once, at the start, and the states that it reports."""

import math
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

from .curves import CosPhi, Curve, Trips, VoltWatt, WattVar

TRIPPED = 0  # disconnected by its protection
RUNNING = 1
FALLBACK = 2  # has no valid gains, so follows the static curve
HOLDING = 3  # has no fresh voltage, so keeps its output
DEAD = 4  # its bus is de-energised
STATES = (TRIPPED, RUNNING, FALLBACK, HOLDING, DEAD)

DEAD_PU = 0.3  # a phase below this has no supply
PLAUSIBLE_PU = 5.0  # a reading past this is in the wrong unit
_FUNCTIONS = {"volt_watt": VoltWatt, "watt_var": WattVar, "cos_phi": CosPhi}


@dataclass(frozen=True)
class InverterConfig:
    """One DER's ratings and settings. Times are in seconds, and `start_s` is study time.

    Powers are totals over its phases. The fields are those of the nameplate message, which
    docs/helics-interface.md describes. `curve.volt_watt` acts under every law, and the rest of
    `curve` under the standard inverter's. Where `trips` is None, the protection is the paper's.
    """

    start_s: float
    step_s: float
    steps: int
    law: str
    options: dict[str, Any]
    q_limit: float
    ramp_per_s: float | None
    response_s: float
    gains_grace_s: float
    protection: bool
    instant_pu: float
    sustained_pu: float
    sustained_s: float
    reconnect_s: float
    start_delay_s: float
    name: str = ""
    kva: float = 1.0
    phases: int = 1
    p_max_kw: float | None = None
    kvar_inject: float | None = None
    kvar_absorb: float | None = None
    balanced: bool = False
    needs_gains: bool = True
    fixed: bool = False
    curve: Curve = field(default_factory=Curve)
    trips: Trips | None = None

    def count(self, span_s: float) -> int:
        """The number of steps nearest to a span."""
        return round(span_s / self.step_s)

    def limits(self) -> tuple[float, float, float]:
        """The most kW, injected kvar and absorbed kvar that the DER may give."""
        q_max = self.kva * self.q_limit
        return (
            self.kva if self.p_max_kw is None else min(self.kva, self.p_max_kw),
            q_max if self.kvar_inject is None else min(q_max, self.kvar_inject),
            q_max if self.kvar_absorb is None else min(q_max, self.kvar_absorb),
        )

    @property
    def is_standard(self) -> bool:
        """Whether it is a standard inverter, which follows all of `curve`."""
        return self.law == "curve"

    def trip_window(self) -> tuple[float, float]:
        """The voltages, in pu, between which the DER stays connected for good."""
        if not self.protection:
            return DEAD_PU, math.inf
        if (trips := self.trips) is None:
            return DEAD_PU, self.sustained_pu
        high = min(trips.ov1[0], trips.ov2[0], trips.mean_pu or math.inf)
        return max(trips.uv1[0], trips.uv2[0], DEAD_PU), high

    def with_curve(self, curve: Curve, balanced: bool = True) -> "InverterConfig":
        """The same DER as a standard inverter, on its mean voltage unless `balanced` is false."""
        if curve.nominal_pu != self.curve.nominal_pu:
            curve = replace(curve, nominal_pu=self.curve.nominal_pu)
        return replace(
            self,
            law="curve",
            options={},
            needs_gains=False,
            curve=curve,
            balanced=balanced,
            response_s=curve.response_s,
        )

    def at_fastest(self) -> "InverterConfig":
        """The same DER with no lag wherever its response time is only assumed."""
        watt = self.curve.volt_watt
        if self.curve.response_assumed or (watt and watt.response_assumed):
            return replace(self, curve=self.curve.at_fastest())
        return self

    def plate(self) -> dict[str, Any]:
        """The nameplate: plain data for JSON, with the limits that are in force."""
        limits = zip(("p_max_kw", "kvar_inject", "kvar_absorb"), self.limits(), strict=True)
        return _plain(self) | dict(limits)

    @classmethod
    def from_plate(cls, plate: dict[str, Any]) -> "InverterConfig":
        """The reverse of `plate`. Fields that it does not know are passed over."""
        known = {f.name: plate[f.name] for f in fields(cls) if f.name in plate}
        if curve := known.get("curve"):
            parts = {key: kind(**curve[key]) for key, kind in _FUNCTIONS.items() if curve.get(key)}
            known["curve"] = Curve(**curve | parts)
        if trips := known.get("trips"):
            known["trips"] = Trips(**trips)
        return cls(**known)


def _plain(settings: object) -> dict[str, Any]:
    """As dataclasses.asdict, which takes ten times as long."""
    return {
        name: _plain(value) if is_dataclass(value) else value
        for name, value in vars(settings).items()
    }
