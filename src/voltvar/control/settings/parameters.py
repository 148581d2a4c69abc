"""A DER's settings by name: the one list of those names, and how they change a curve.

The `[curve]` table, a row of a settings table and an EPRI file are each read into `Changes`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..codes import DEFAULT_PRESET, PRESETS
from ..curves import Curve, Trips, VoltWatt

Changes = dict[str, Any]

V_NAMES = ("v1_pu", "v2_pu", "v3_pu", "v4_pu")
Q_NAMES = ("q1_share", "q2_share", "q3_share", "q4_share")
WATT_V_NAMES = ("watt_v1_pu", "watt_v2_pu")
WATT_P_NAMES = ("watt_p1_share", "watt_p2_share")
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
TRIP_NUMBERS = {
    **{f"{stage}_pu": f"{stage.upper()}_TRIP_V" for stage in STAGES},
    **{f"{stage}_s": f"{stage.upper()}_TRIP_T" for stage in STAGES},
    "enter_low_pu": "ES_V_LOW",
    "enter_high_pu": "ES_V_HIGH",
    "enter_delay_s": "ES_DELAY",
    "enter_ramp_s": "ES_RAMP_RATE",
}
# These have no parameter of their own in EPRI's format.
OTHER_NUMBERS = ("power_factor",)
WORDS = ("preset", "priority")
_VAR_SWITCHES = ("fewer_vars_at_low_power", "of_spare_vars", "power_factor_gives_way")
_OPENDSS_WAYS = {
    "of_spare_vars": Q_NAMES,
    "watt_of_available": WATT_P_NAMES,
    "power_factor_gives_way": OTHER_NUMBERS,
}
RARE_SWITCHES = tuple(_OPENDSS_WAYS)
SWITCHES = ("volt_watt", "fewer_vars_at_low_power", *RARE_SWITCHES)


def _points(changes: Mapping[str, Any], names: tuple[str, ...], old: tuple[float, ...]) -> Any:
    return tuple(changes.get(name, value) for name, value in zip(names, old, strict=True))


def with_preset(curve: Curve, preset: str) -> Curve:
    """A code's defaults in place of a curve's points. Volt/Watt stays on or off."""
    code = PRESETS[preset]
    return replace(
        code.curve,
        volt_watt=curve.volt_watt and code.volt_watt,
        priority=curve.priority,
        fewer_vars_at_low_power=curve.fewer_vars_at_low_power,
    )


def changed_curve(curve: Curve, changes: Mapping[str, Any]) -> Curve:
    """The curve with named settings changed. A point turns on the function that it belongs to."""
    if "preset" in changes:
        curve = with_preset(curve, changes["preset"])
    # New values have their usual meaning, even where they replace OpenDSS's.
    usual = {flag: False for flag, given in _OPENDSS_WAYS.items() if changes.keys() & set(given)}
    changes, watt = {**usual, **changes}, curve.volt_watt
    if changes.get("volt_watt", bool(watt or changes.keys() & WATT_NUMBERS)):
        watt = watt or PRESETS[curve.preset or DEFAULT_PRESET].volt_watt
        watt = VoltWatt(
            _points(changes, WATT_V_NAMES, watt.v_pu),
            _points(changes, WATT_P_NAMES, watt.p_share),
            changes.get("watt_response_s", watt.response_s),
            changes.get("watt_of_available", watt.of_available),
        )
    else:
        watt = None
    has_points = not changes.keys().isdisjoint(V_NAMES + Q_NAMES)
    plain = ("response_s", "priority", *_VAR_SWITCHES)
    return replace(
        curve,
        v_pu=_points(changes, V_NAMES, curve.v_pu),
        q_share=_points(changes, Q_NAMES, curve.q_share),
        power_factor=changes.get("power_factor", None if has_points else curve.power_factor),
        volt_watt=watt,
        **{name: changes[name] for name in plain if name in changes},
    )


def curve_values(curve: Curve) -> Changes:
    """Every setting of a curve by name, with None for those of a function that is off."""
    watt = curve.volt_watt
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
    }


def trip_values(trips: Trips) -> dict[str, float]:
    """Every setting of a protection by name."""
    stages = [getattr(trips, stage) for stage in STAGES]
    values = [stage[0] for stage in stages] + [stage[1] for stage in stages]
    values += [*trips.enter_pu, trips.enter_delay_s, trips.enter_ramp_s]
    return dict(zip(TRIP_NUMBERS, values, strict=True))


def changed_trips(trips: Trips, changes: Mapping[str, Any]) -> Trips:
    """The protection with named settings changed."""
    new = {name: changes.get(name, value) for name, value in trip_values(trips).items()}
    stages: dict[str, Any] = {stage: (new[f"{stage}_pu"], new[f"{stage}_s"]) for stage in STAGES}
    return replace(
        trips,
        **stages,
        enter_pu=(new["enter_low_pu"], new["enter_high_pu"]),
        enter_delay_s=new["enter_delay_s"],
        enter_ramp_s=new["enter_ramp_s"],
        cease_pu=changes.get("cease_pu", trips.cease_pu),
    )
