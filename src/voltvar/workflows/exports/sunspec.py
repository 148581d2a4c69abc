"""One DER's settings as the points of SunSpec's 700 series, in percent and seconds."""

from ...control import Curve, InverterConfig
from ...control.codes import code_for
from ...control.curves import Trips
from ...control.settings import legal
from ...devices.sunspec import curve_points as sunspec

Points = dict[str, float]
_VARS_OF_VA_MAX = 3  # of 704's VarSetMod


def sunspec_points(config: InverterConfig) -> dict[int, Points]:
    """By model. Volt/Var and Volt/Watt are always there, and the others only if they are on."""
    config = legal.as_loaded(legal.without_cos_phi(config)[0])
    curve, volt_watt = config.curve, Points()
    if watt := curve.volt_watt:
        watt = legal.rounded_volt_watt(watt, code_for(curve).ranges)
        volt_watt = sunspec.volt_watt_points(watt.v_pu, watt.p_share, watt.response_s)
    return {
        sunspec.VOLT_VAR: _curve({}),
        sunspec.VOLT_WATT: _curve(volt_watt),
        **_vars(curve),
        **(_trips(config.trips) if config.trips else {}),
    }


def _curve(points: Points) -> Points:
    return {"Ena": float(bool(points))} | {f"Crv.{name}": value for name, value in points.items()}


def _vars(curve: Curve) -> dict[int, Points]:
    var_priority = curve.priority == "var"
    if (factor := curve.power_factor) is not None:
        points: Points = {"PFWInjEna": 1, "PFWInj.PF": abs(factor), "PFWInj.Ext": int(factor < 0)}
        return {sunspec.CONTROLS: points}
    if curve.watt_var:
        watt_var = legal.rounded_watt_var(curve.watt_var)
        points = sunspec.watt_var_points(
            watt_var.p_share, watt_var.q_share, var_priority=var_priority
        )
        return {sunspec.WATT_VAR: _curve(points)}
    if curve.mode == "constant_vars":
        points = {"VarSetEna": 1, "VarSetMod": _VARS_OF_VA_MAX, "VarSetPri": int(var_priority)}
        return {sunspec.CONTROLS: points | {"VarSetPct": 100 * curve.q_share[0]}}
    if curve.mode == "unity":
        return {}
    v_ref, v_pu = legal.about_reference(curve.v_pu, code_for(curve).ranges)
    points = sunspec.volt_var_points(
        v_pu, curve.q_share, curve.response_s, var_priority=var_priority, v_ref_pu=v_ref
    )
    return {sunspec.VOLT_VAR: _curve(points)}


def _trips(trips: Trips) -> dict[int, Points]:
    cease_low_pu, cease_high_pu = trips.cease_pu or (None, None)
    return {
        sunspec.ENTER_SERVICE: {
            "ESVLo": 100 * trips.enter_pu[0],
            "ESVHi": 100 * trips.enter_pu[1],
            "ESDlyTms": trips.enter_delay_s,
            "ESRmpTms": trips.enter_ramp_s,
        },
        sunspec.TRIP_LOW: _curve(sunspec.trip_points(trips.uv2, trips.uv1, cease_low_pu)),
        sunspec.TRIP_HIGH: _curve(sunspec.trip_points(trips.ov2, trips.ov1, cease_high_pu)),
    }
