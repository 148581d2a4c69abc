"""The grid codes' default settings and legal ranges. docs/inverters.md names each one's source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from .curves import CosPhi, Curve, Trips, VoltWatt, WattVar

Span = tuple[float, ...]
DEFAULT_PRESET = "ieee1547-b"
NOMINAL_V = 230.0  # line to neutral: 1 pu in the codes that are written in volts
# IEEE 1547's range for Watt/Var's middle power, and the least distance of the others from it.
WATT_VAR_P2, WATT_VAR_WIDTH = (0.4, 0.8), 0.1
_TOLERANCE = 1e-6  # a setting rounded for a file is still on the edge of its range


@dataclass(frozen=True)
class Ranges:
    """What a code lets the operator set. Voltages are in pu, and each pair is (least, most).

    Attributes
    ----------
    v_ref
        The voltage that the curve is centred on.
    dead_low
        Vref - V2.
    dead_high
        V3 - Vref.
    min_width
        The least V2 - V1, and V4 - V3.
    v4_offset
        The most V4 - Vref.
    v1_offset
        The most Vref - V1, which is never less.
    q_inject
        Q1, as a share of the kVA. The DER's own var limit also holds.
    q_absorb
        -Q4, likewise.
    response_s
        The time to 90 %.
    watt_v1
        Where Volt/Watt begins.
    watt_v2
        Where it ends.
    watt_min_width
        The least distance between those two.
    watt_p2
        Its limit at the end, as a share of rated power.
    watt_response_s
        Its time to 90 %.
    sets_response
        Whether the response times are settings. Otherwise they are the inverter's own.
    """

    v_ref: Span = (0.95, 1.05)
    dead_low: Span = (0.0, 0.03)
    dead_high: Span = (0.0, 0.03)
    min_width: float = 0.02
    v4_offset: float = 0.18
    v1_offset: float = 0.18
    q_inject: Span = (0.0, 1.0)
    q_absorb: Span = (0.0, 1.0)
    response_s: Span = (1.0, 90.0)
    watt_v1: Span = (1.05, 1.09)
    watt_v2: Span = (1.06, 1.10)
    watt_min_width: float = 0.01
    watt_p2: Span = (0.0, 1.0)
    watt_response_s: Span = (0.5, 60.0)
    sets_response: bool = True

    def on_nominal(self, nominal_pu: float) -> "Ranges":
        """The same ranges for an inverter whose nominal voltage is `nominal_pu` of the base."""
        spans = ("v_ref", "dead_low", "dead_high", "watt_v1", "watt_v2")
        widths = ("min_width", "v4_offset", "v1_offset", "watt_min_width")
        scaled: dict[str, Any] = {name: getattr(self, name) * nominal_pu for name in widths}
        scaled |= {name: tuple(v * nominal_pu for v in getattr(self, name)) for name in spans}
        return replace(self, **scaled)


_IEEE_WATT_VAR = WattVar((0.2, 0.5, 1.0), (0.0, 0.0, -0.44))
# VDE-AR-N 4105 asks less of an inverter up to this size. Each has its power factor at rated power,
# and the vars that go with it as a share of that power: pandapower's PQArea4105.
_VDE_SMALL_KVA, _VDE_SMALL, _VDE_LARGE = 4.6, (0.95, 0.329), (0.9, 0.484)


def _vde_cos_phi(power_factor: float) -> CosPhi:
    """The standard curve, from the manual of SolaX's X3-ULTRA."""
    return CosPhi((0.2, 0.5, 1.0), (1.0, 1.0, -power_factor))


@dataclass(frozen=True)
class GridCode:
    """A code's defaults. `curve` has Volt/Var on, and the other functions off.

    Attributes
    ----------
    guaranteed_share
        The vars that every inverter must have either way, as a share of its kVA.
    supply
        The standard of supply voltage that goes with it, as a key of `supply.STANDARDS`.
    by_size
        Whether its vars depend on the DER's ratings. See `for_der`.
    """

    title: str
    curve: Curve
    volt_watt: VoltWatt
    ranges: Ranges
    guaranteed_share: float = 0.44
    supply: str = "ansi"
    watt_var: WattVar = _IEEE_WATT_VAR
    cos_phi: CosPhi = _vde_cos_phi(_VDE_LARGE[0])  # noqa: RUF009
    by_size: bool = False

    @property
    def in_volts(self) -> bool:
        """Whether its 1 pu is `NOMINAL_V`, whatever the network's rating."""
        return self.supply != "ansi"

    def for_der(self, kva: float, rated_kw: float) -> "GridCode":
        """What it asks of a DER with these ratings."""
        if not self.by_size:
            return self
        power_factor, of_rated_kw = _VDE_SMALL if kva <= _VDE_SMALL_KVA else _VDE_LARGE
        share = round(of_rated_kw * rated_kw / kva, 6)
        return replace(
            self,
            curve=replace(self.curve, q_share=(share, 0.0, 0.0, -share)),
            guaranteed_share=share,
            cos_phi=_vde_cos_phi(power_factor),
        )


def _in_pu(*volts: float) -> tuple[float, ...]:
    return tuple(v / NOMINAL_V for v in volts)


def _curve(v_pu: tuple[float, ...], inject: float, absorb: float, response_s: float) -> Curve:
    return Curve(v_pu, (inject, 0.0, 0.0, -absorb), response_s)


_AS4777_RANGES = Ranges(
    v_ref=(1.0, 1.0),
    dead_low=_in_pu(0, 50),
    dead_high=_in_pu(0, 35),
    min_width=1 / 230,
    v4_offset=35 / 230,
    v1_offset=50 / 230,
    q_inject=(0.3, 0.6),
    q_absorb=(0.3, 0.6),
    response_s=(0.0, 10.0),
    watt_v1=_in_pu(235, 255),
    watt_v2=_in_pu(240, 265),
    watt_min_width=1 / 230,
    watt_p2=(0.0, 0.2),
    watt_response_s=(0.0, 10.0),
    sets_response=False,
)


def _as4777(region: str, curve: Curve, *watt_volts: float, supply: str = "as61000") -> GridCode:
    """Its 10 s are a deadline, which real inverters beat."""
    return GridCode(
        f"AS/NZS 4777.2:2020, {region}",
        replace(curve, response_assumed=True),
        VoltWatt(_in_pu(*watt_volts), (1.0, 0.2), 10.0, response_assumed=True),
        _AS4777_RANGES,
        guaranteed_share=0.6,
        supply=supply,
    )


_IEEE_VOLT_WATT = VoltWatt((1.06, 1.10), (1.0, 0.0), 10.0)
_CODES = {
    # From EPRI's OpenDER 2.2.
    "ieee1547-a": GridCode(
        "IEEE 1547-2018, category A",
        _curve((0.90, 1.0, 1.0, 1.10), 0.25, 0.25, 10.0),
        _IEEE_VOLT_WATT,
        Ranges(dead_low=(0.0, 0.0), dead_high=(0.0, 0.0)),
        guaranteed_share=0.25,
        watt_var=replace(_IEEE_WATT_VAR, q_share=(0.0, 0.0, -0.25)),
    ),
    "ieee1547-b": GridCode(
        "IEEE 1547-2018, category B",
        _curve((0.92, 0.98, 1.02, 1.08), 0.44, 0.44, 5.0),
        _IEEE_VOLT_WATT,
        Ranges(),
    ),
    # From PNNL's i2x, with the response time from Duracell's installation manual.
    "hawaii-14h": GridCode(
        "Hawaii Rule 14H",
        _curve((0.94, 0.97, 1.03, 1.06), 0.44, 0.44, 10.0),
        _IEEE_VOLT_WATT,
        Ranges(),
    ),
    # From CanmetENERGY's test scripts, BuiMCanmet/DR_AS-NZS-Scripts.
    "as4777-a": _as4777(
        "Australia A", _curve(_in_pu(207, 220, 240, 258), 0.44, 0.60, 10.0), 253, 260
    ),
    "as4777-b": _as4777(
        "Australia B", _curve(_in_pu(205, 220, 235, 255), 0.30, 0.40, 10.0), 250, 260
    ),
    "as4777-c": _as4777(
        "Australia C", _curve(_in_pu(215, 230, 240, 255), 0.44, 0.60, 10.0), 253, 260
    ),
    "as4777-nz": _as4777(
        "New Zealand's older profile",
        _curve(_in_pu(207, 220, 235, 244), 0.60, 0.60, 10.0),
        242,
        250,
        supply="nz",
    ),
    # From Hoymiles's profile DE_VDE4105_2018. We have no source for its response time or its
    # ranges, and it has no Volt/Watt. For those, IEEE 1547's category B stands in.
    "vde4105": GridCode(
        "VDE-AR-N 4105:2018",
        replace(
            _curve((0.93, 0.97, 1.03, 1.07), _VDE_LARGE[1], _VDE_LARGE[1], 5.0),
            response_assumed=True,
        ),
        _IEEE_VOLT_WATT,
        Ranges(response_s=(0.0, 90.0), sets_response=False),
        guaranteed_share=_VDE_LARGE[1],
        supply="en50160",
        by_size=True,
    ),
}
PRESETS = {
    name: replace(code, curve=replace(code.curve, preset=name)) for name, code in _CODES.items()
}

_CATEGORY_I = Trips(
    ov2=(1.2, 0.16),
    ov1=(1.1, 2.0),
    uv1=(0.7, 2.0),
    uv2=(0.45, 0.16),
    enter_pu=(0.917, 1.05),
    enter_delay_s=300.0,
    enter_ramp_s=300.0,
)
_TRIPS = {
    "ieee1547-i": _CATEGORY_I,
    "ieee1547-ii": replace(_CATEGORY_I, uv1=(0.7, 10.0)),
    "ieee1547-iii": replace(
        _CATEGORY_I, ov1=(1.1, 13.0), uv1=(0.88, 21.0), uv2=(0.5, 2.0), cease_pu=(0.5, 1.1)
    ),
    "as4777": Trips(
        ov2=(275 / 230, 0.2),
        ov1=(265 / 230, 2.0),
        uv1=(180 / 230, 11.0),
        uv2=(70 / 230, 2.0),
        enter_pu=_in_pu(205, 253),
        enter_delay_s=60.0,
        enter_ramp_s=360.0,
        mean_pu=258 / 230,
    ),
    # It has one instant trip above, which stands for both stages.
    "vde4105": Trips(
        ov2=(1.25, 0.1),
        ov1=(1.25, 0.1),
        uv1=(0.8, 3.0),
        uv2=(0.45, 0.3),
        enter_pu=(0.85, 1.10),
        enter_delay_s=60.0,
        enter_ramp_s=625.0,
        mean_pu=1.10,
    ),
}
TRIPS = {name: replace(trips, preset=name) for name, trips in _TRIPS.items()}
# The protections that are written in volts, each with the preset that it belongs to.
TRIPS_IN_VOLTS = {"as4777": "as4777-a", "vde4105": "vde4105"}


def code_for(curve: Curve) -> GridCode:
    """The code whose ranges a curve should keep: its own, or else IEEE 1547's category B."""
    return PRESETS[curve.preset or DEFAULT_PRESET]


def is_in_volts(curve: Curve, trips: Trips | None) -> bool:
    """Whether a DER with these settings follows a code that is written in volts."""
    return code_for(curve).in_volts or bool(trips and trips.preset in TRIPS_IN_VOLTS)


def reference_pu(curve: Curve, ranges: Ranges, slack_pu: float = 0.0) -> float | None:
    """The Vref nearest to 1 pu with which the voltages are legal within `slack_pu`, or None."""
    v1, v2, v3, v4 = curve.v_pu
    least = max(
        ranges.v_ref[0], v2 + ranges.dead_low[0], v3 - ranges.dead_high[1], v4 - ranges.v4_offset
    )
    most = min(
        ranges.v_ref[1], v2 + ranges.dead_low[1], v3 - ranges.dead_high[0], v1 + ranges.v1_offset
    )
    return min(max(1.0, least), most) if least <= most + max(slack_pu, _TOLERANCE) else None


def range_problems(curve: Curve, preset: str | None = None) -> list[str]:
    """Where settings leave a code's ranges, each as a phrase. Empty if they are legal.

    Parameters
    ----------
    curve
        The settings, with their Volt/Watt.
    preset
        The code. By default it is the curve's own, or else IEEE 1547's category B.
    """
    code, curve = PRESETS[preset] if preset else code_for(curve), curve.on_nominal()
    problems = list(_watt_problems(curve.volt_watt, code.ranges)) if curve.volt_watt else []
    if curve.mode == "volt_var":
        problems[:0] = _var_problems(curve, code.ranges)
    elif curve.watt_var and not code.in_volts:  # we know the ranges of IEEE 1547 only
        problems[:0] = _watt_var_problems(curve.watt_var)
    return problems


def _outside(what: str, value: float, span: Span, unit: str = "") -> Iterator[str]:
    if not span[0] - _TOLERANCE <= value <= span[1] + _TOLERANCE:
        yield f"{what} is {value:.4g}{unit}, outside {span[0]:.4g} to {span[1]:.4g}{unit}"


def _var_problems(curve: Curve, ranges: Ranges) -> Iterator[str]:
    v1, v2, v3, v4 = curve.v_pu
    for what, width in (("V2 - V1", v2 - v1), ("V4 - V3", v4 - v3)):
        if width < ranges.min_width - _TOLERANCE:
            yield f"{what} is {width:.4g} pu, under {ranges.min_width:g} pu"
    if reference_pu(curve, ranges) is None:
        # Say it of the Vref that comes nearest to the middle of the deadband.
        v_ref = min(max((v2 + v3) / 2, ranges.v_ref[0]), ranges.v_ref[1])
        for what, value, least, most in (
            ("V1", v1, -ranges.v1_offset, 0.0),
            ("V2", v2, -ranges.dead_low[1], -ranges.dead_low[0]),
            ("V3", v3, ranges.dead_high[0], ranges.dead_high[1]),
            ("V4", v4, 0.0, ranges.v4_offset),
        ):
            for text in _outside(what, value, (v_ref + least, v_ref + most), " pu"):
                yield f"{text} for a Vref of {v_ref:.4g}"
    yield from _outside("Q1", curve.q_share[0], ranges.q_inject)
    yield from _outside("-Q4", -curve.q_share[3], ranges.q_absorb)
    yield from _outside("the response time", curve.response_s, ranges.response_s, " s")


def _watt_var_problems(watt_var: WattVar) -> Iterator[str]:
    p1, p2, p3 = watt_var.p_share
    yield from _outside("Watt/Var's P1", p1, (0.0, p2 - WATT_VAR_WIDTH))
    yield from _outside("Watt/Var's P2", p2, WATT_VAR_P2)
    yield from _outside("Watt/Var's P3", p3, (p2 + WATT_VAR_WIDTH, 1.0))


def _watt_problems(volt_watt: VoltWatt, ranges: Ranges) -> Iterator[str]:
    v1, v2 = volt_watt.v_pu
    least, most = ranges.watt_v2
    least = min(max(least, v1 + ranges.watt_min_width), most)
    yield from _outside("Volt/Watt's V1", v1, ranges.watt_v1, " pu")
    yield from _outside("Volt/Watt's V2", v2, (least, most), " pu")
    yield from _outside("Volt/Watt's P2", volt_watt.p_share[1], ranges.watt_p2)
    yield from _outside(
        "Volt/Watt's response time", volt_watt.response_s, ranges.watt_response_s, " s"
    )
