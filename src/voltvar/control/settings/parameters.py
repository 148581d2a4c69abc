"""A DER's settings by name: the one list of those names, and how they change a curve.

The `[curve]` table, a row of a settings table and an EPRI file are each read into `SettingChanges`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ..codes import DEFAULT_PRESET, PRESETS, GridCode
from ..curves import CosPhi, Curve, Trips, VoltWatt, WattVar

_Value = TypeVar("_Value")
Ratings = tuple[float, float]  # a DER's kVA and its rated kW

V_NAMES = ("v1_pu", "v2_pu", "v3_pu", "v4_pu")
Q_NAMES = ("q1_share", "q2_share", "q3_share", "q4_share")
WATT_V_NAMES = ("watt_v1_pu", "watt_v2_pu")
WATT_P_NAMES = ("watt_p1_share", "watt_p2_share")
WATT_VAR_P_NAMES = ("watt_var_p1_share", "watt_var_p2_share", "watt_var_p3_share")
WATT_VAR_Q_NAMES = ("watt_var_q1_share", "watt_var_q2_share", "watt_var_q3_share")
COS_PHI_P_NAMES = ("cos_phi_p1_share", "cos_phi_p2_share", "cos_phi_p3_share")
COS_PHI_PF_NAMES = ("cos_phi_pf1", "cos_phi_pf2", "cos_phi_pf3")
STAGES = ("ov2", "ov1", "uv1", "uv2")

# Each number's name in a settings table, and in EPRI's common format.
CURVE_NUMBERS = {
    **{name: f"QV_CURVE_V{i}" for i, name in enumerate(V_NAMES, 1)},
    **{name: f"QV_CURVE_Q{i}" for i, name in enumerate(Q_NAMES, 1)},
    "response_s": "QV_OLRT",
}
WATT_NUMBERS = {
    **{name: f"PV_CURVE_V{i}" for i, name in enumerate(WATT_V_NAMES, 1)},
    **{name: f"PV_CURVE_P{i}" for i, name in enumerate(WATT_P_NAMES, 1)},
    "watt_response_s": "PV_OLRT",
}
WATT_VAR_NUMBERS = {
    **{name: f"QP_CURVE_P{i}_GEN" for i, name in enumerate(WATT_VAR_P_NAMES, 1)},
    **{name: f"QP_CURVE_Q{i}_GEN" for i, name in enumerate(WATT_VAR_Q_NAMES, 1)},
}
TRIP_NUMBERS = {
    **{f"{stage}_pu": f"{stage.upper()}_TRIP_V" for stage in STAGES},
    **{f"{stage}_s": f"{stage.upper()}_TRIP_T" for stage in STAGES},
    "enter_low_pu": "ES_V_LOW",
    "enter_high_pu": "ES_V_HIGH",
    "enter_delay_s": "ES_DELAY",
    "enter_ramp_s": "ES_RAMP_RATE",
}
# The power factor has its sign here, so it is not one parameter of EPRI's format.
COS_PHI_NUMBERS = (*COS_PHI_P_NAMES, *COS_PHI_PF_NAMES)
RARE_NUMBERS = (*WATT_VAR_NUMBERS, *COS_PHI_NUMBERS)
NUMBERS = (*CURVE_NUMBERS, *WATT_NUMBERS, *TRIP_NUMBERS, "power_factor", *RARE_NUMBERS)
WORDS = ("preset", "priority")
_VAR_SWITCHES = (
    "fewer_vars_at_low_power",
    "of_spare_vars",
    "power_factor_gives_way",
    "response_assumed",
)
# Switches that qualify some values, and go off when new ones are given without them.
_QUALIFIERS = {
    "of_spare_vars": (*Q_NAMES, *WATT_VAR_Q_NAMES, "watt_var"),
    "watt_of_available": WATT_P_NAMES,
    "power_factor_gives_way": ("power_factor", "volt_var"),
    "response_assumed": ("response_s",),
    "watt_response_assumed": ("watt_response_s",),
}
RARE_SWITCHES = (*_QUALIFIERS, "watt_var", "cos_phi")
SWITCHES = ("volt_watt", "fewer_vars_at_low_power", *RARE_SWITCHES)


@dataclass(frozen=True)
class SettingChanges:
    """Settings by name. One that is left out stays as it is.

    Attributes
    ----------
    numbers
        `NUMBERS`. An EPRI file may add `shift_pu`, its Vref less 1; `kva`, its own
        rating; the limits `p_max_share`, `inject_share`, `absorb_share` and `export_share`; and
        `cease_low_pu`, `cease_high_pu` and `mean_pu`.
    words
        `WORDS`, and an EPRI file's `category` of trips.
    switches
        `SWITCHES`, and an EPRI file's `volt_var` and `momentary_cessation`.
    """

    numbers: dict[str, float] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)
    switches: dict[str, bool] = field(default_factory=dict)

    def __or__(self, later: "SettingChanges") -> "SettingChanges":
        return SettingChanges(
            self.numbers | later.numbers, self.words | later.words, self.switches | later.switches
        )

    def has(self, *names: str) -> bool:
        """Whether any of these numbers or switches is set."""
        return any(name in self.numbers or name in self.switches for name in names)

    def over(self, names: tuple[str, ...], old: tuple[float, ...]) -> tuple[float, ...]:
        """The numbers of these names, with the `old` ones for those that are not set."""
        return tuple(map(self.numbers.get, names, old))


def stated(values: Mapping[str, _Value | None]) -> dict[str, _Value]:
    """Those that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def _code(preset: str, ratings: Ratings | None) -> GridCode:
    code = PRESETS[preset or DEFAULT_PRESET]
    return code.for_der(*ratings) if ratings else code


def with_preset(curve: Curve, preset: str, ratings: Ratings | None = None) -> Curve:
    """A code's default Volt/Var in place of a curve's vars. Volt/Watt stays on or off."""
    code = _code(preset, ratings)
    return replace(
        code.curve,
        volt_watt=curve.volt_watt and code.volt_watt,
        priority=curve.priority,
        fewer_vars_at_low_power=curve.fewer_vars_at_low_power,
    )


def changed_curve(curve: Curve, changes: SettingChanges, ratings: Ratings | None = None) -> Curve:
    """The curve with named settings changed. A point turns on the function that it belongs to.

    `ratings` are the DER's, for a code whose defaults depend on them.
    """
    if "preset" in changes.words:
        curve = with_preset(curve, changes.words["preset"], ratings)
    code = _code(curve.preset, ratings)
    usual = {flag: False for flag, given in _QUALIFIERS.items() if changes.has(*given)}
    switch, number, watt = (usual | changes.switches).get, changes.numbers.get, None
    if switch("volt_watt", bool(curve.volt_watt) or changes.has(*WATT_NUMBERS)):
        old = curve.volt_watt or code.volt_watt
        watt = VoltWatt(
            changes.over(WATT_V_NAMES, old.v_pu),
            changes.over(WATT_P_NAMES, old.p_share),
            number("watt_response_s", old.response_s),
            switch("watt_of_available", old.of_available),
            switch("watt_response_assumed", old.response_assumed),
        )
    return replace(
        _with_var_mode(curve, changes, code),
        v_pu=changes.over(V_NAMES, curve.v_pu),
        response_s=number("response_s", curve.response_s),
        volt_watt=watt,
        priority=changes.words.get("priority", curve.priority),
        fewer_vars_at_low_power=switch("fewer_vars_at_low_power", curve.fewer_vars_at_low_power),
        of_spare_vars=switch("of_spare_vars", curve.of_spare_vars),
        power_factor_gives_way=switch("power_factor_gives_way", curve.power_factor_gives_way),
        response_assumed=switch("response_assumed", curve.response_assumed),
    )


def _with_var_mode(curve: Curve, changes: SettingChanges, code: GridCode) -> Curve:
    """A way of setting the vars that is asked for ends the earlier one. Volt/Var comes last."""
    switch = changes.switches.get
    wants_watt_var = switch("watt_var", changes.has(*WATT_VAR_NUMBERS))
    wants_cos_phi = switch("cos_phi", changes.has(*COS_PHI_NUMBERS))
    stays = not (
        wants_watt_var
        or wants_cos_phi
        or changes.has("power_factor", "volt_var", *V_NAMES, *Q_NAMES)
    )
    watt_var = cos_phi = None
    if wants_watt_var or (stays and curve.watt_var and switch("watt_var", True)):
        old = curve.watt_var or code.watt_var
        watt_var = WattVar(
            changes.over(WATT_VAR_P_NAMES, old.p_share), changes.over(WATT_VAR_Q_NAMES, old.q_share)
        )
    if wants_cos_phi or (stays and curve.cos_phi and switch("cos_phi", True)):
        before = curve.cos_phi or code.cos_phi
        cos_phi = CosPhi(
            changes.over(COS_PHI_P_NAMES, before.p_share),
            changes.over(COS_PHI_PF_NAMES, before.power_factor),
        )
    q_share = code.curve.q_share if curve.watt_var or curve.cos_phi else curve.q_share
    return replace(
        curve,
        q_share=(0.0,) * 4 if watt_var or cos_phi else changes.over(Q_NAMES, q_share),
        power_factor=changes.numbers.get("power_factor", curve.power_factor if stays else None),
        watt_var=watt_var,
        cos_phi=cos_phi,
    )


def curve_values(curve: Curve) -> dict[str, float | str | None]:
    """Every setting of a curve by name, with None for those of a function that is off."""
    curve = curve.on_nominal()
    watt, by_power = curve.volt_watt, dict[str, float | None].fromkeys(RARE_NUMBERS)
    if watt_var := curve.watt_var:
        by_power |= zip(WATT_VAR_NUMBERS, (*watt_var.p_share, *watt_var.q_share), strict=True)
    if cos_phi := curve.cos_phi:
        by_power |= zip(COS_PHI_NUMBERS, (*cos_phi.p_share, *cos_phi.power_factor), strict=True)
    watts = (*watt.v_pu, *watt.p_share, watt.response_s) if watt else (None,) * len(WATT_NUMBERS)
    return {
        "preset": curve.preset or None,
        **dict(zip(CURVE_NUMBERS, (*curve.v_pu, *curve.q_share, curve.response_s), strict=True)),
        "power_factor": curve.power_factor,
        "priority": curve.priority,
        "volt_watt": watt is not None,
        **dict(zip(WATT_NUMBERS, watts, strict=True)),
        **{name: getattr(curve, name) for name in _VAR_SWITCHES},
        "watt_of_available": bool(watt and watt.of_available),
        "watt_response_assumed": bool(watt and watt.response_assumed),
        "watt_var": watt_var is not None,
        "cos_phi": cos_phi is not None,
        **by_power,
    }


def trip_values(trips: Trips) -> dict[str, float]:
    """Every setting of a protection by name."""
    stages = [getattr(trips, stage) for stage in STAGES]
    values = [stage[0] for stage in stages] + [stage[1] for stage in stages]
    values += [*trips.enter_pu, trips.enter_delay_s, trips.enter_ramp_s]
    return dict(zip(TRIP_NUMBERS, values, strict=True))


def changed_trips(trips: Trips, changes: SettingChanges) -> Trips:
    if (ceases := changes.switches.get("momentary_cessation")) is not None:
        window = changes.numbers["cease_low_pu"], changes.numbers["cease_high_pu"]
        trips = replace(trips, cease_pu=window if ceases else None)
    return replace(
        trips,
        ov2=changes.over(("ov2_pu", "ov2_s"), trips.ov2),
        ov1=changes.over(("ov1_pu", "ov1_s"), trips.ov1),
        uv1=changes.over(("uv1_pu", "uv1_s"), trips.uv1),
        uv2=changes.over(("uv2_pu", "uv2_s"), trips.uv2),
        enter_pu=changes.over(("enter_low_pu", "enter_high_pu"), trips.enter_pu),
        enter_delay_s=changes.numbers.get("enter_delay_s", trips.enter_delay_s),
        enter_ramp_s=changes.numbers.get("enter_ramp_s", trips.enter_ramp_s),
        mean_pu=changes.numbers.get("mean_pu", trips.mean_pu),
    )
