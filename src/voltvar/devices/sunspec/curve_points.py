"""Curves and trips as the points of SunSpec's 700 series.

Names are those inside one `Crv` group, such as `Pt.2.V`. Values are in SunSpec's units, which are
percent and seconds, before any scale factor.
"""

from collections.abc import Sequence

VOLT_VAR, VOLT_WATT, WATT_VAR = 705, 706, 712
ENTER_SERVICE, CONTROLS, TRIP_LOW, TRIP_HIGH = 703, 704, 707, 708

# The codes of 705's DeptRef: what its vars are a percentage of.
OF_W_MAX, OF_VAR_MAX, OF_VA_MAX = 0, 1, 3
_CHARGING_SHARES = (-1.0, -0.5, -0.2)  # IEEE 1547's defaults


def volt_var_points(
    v_pu: Sequence[float],
    q_share: Sequence[float],
    response_s: float,
    *,
    var_priority: bool = True,
    reference: int = OF_VA_MAX,
    v_ref_pu: float = 1.0,
) -> dict[str, float]:
    """One curve of model 705.

    Parameters
    ----------
    v_pu
        The points' voltages, in per unit of nominal.
    q_share
        Their vars, injection positive, as shares of what `reference` names.
    response_s
        The time to 90 % of a step, in seconds.
    var_priority
        Whether active power gives way to vars at the kVA limit.
    reference
        The model's DeptRef.
    v_ref_pu
        The device moves every point by this less 1.
    """
    return {
        "ActPt": len(v_pu),
        "DeptRef": reference,
        "Pri": int(var_priority),
        "VRef": _percent(v_ref_pu),
        "VRefAutoEna": 0,
        "RspTms": response_s,
        **_pairs(v_pu, "Var", q_share),
    }


def volt_watt_points(
    v_pu: Sequence[float], p_share: Sequence[float], response_s: float
) -> dict[str, float]:
    """One curve of model 706.

    Parameters
    ----------
    v_pu
        The points' voltages, in per unit of nominal.
    p_share
        Their power limits, as shares of the rated active power.
    response_s
        The time to 90 % of a step, in seconds.
    """
    return {
        "ActPt": len(v_pu),
        "DeptRef": OF_W_MAX,
        "RspTms": response_s,
        **_pairs(v_pu, "W", p_share),
    }


def watt_var_points(
    p_share: Sequence[float],
    q_share: Sequence[float],
    *,
    var_priority: bool = True,
    reference: int = OF_VA_MAX,
) -> dict[str, float]:
    """One curve of model 712, which has no response time.

    IEEE 1547's profile has six points. The first three are for charging.

    Parameters
    ----------
    p_share
        Three active powers, as shares of the rated power.
    q_share, var_priority, reference
        As for `volt_var_points`.
    """
    points: dict[str, float] = {"ActPt": 6, "DeptRef": reference, "Pri": int(var_priority)}
    # They are level with the first point, so that the curve is flat down to no power.
    pairs = zip((*_CHARGING_SHARES, *p_share), (*[q_share[0]] * 3, *q_share), strict=True)
    for number, (p, q) in enumerate(pairs, start=1):
        points |= {f"Pt.{number}.W": _percent(p), f"Pt.{number}.Var": _percent(q)}
    return points


def trip_points(
    far: Sequence[float], near: Sequence[float], cease_pu: float | None
) -> dict[str, float]:
    """One set of curves of model 707 or 708, laid out as in IEEE 1547's profile.

    Parameters
    ----------
    far, near
        The voltage in pu and the time in seconds of the second stage, and of the first.
    cease_pu
        Where momentary cessation begins, if it does.
    """
    (far_pu, far_s), (near_pu, near_s) = far, near
    beyond_pu = 0.0 if near_pu < 1 else far_pu + 0.01
    corners = (beyond_pu, far_s), (far_pu, far_s), (far_pu, near_s), (near_pu, near_s)
    curves = {
        "MustTrip": (*corners, (near_pu, near_s + 1)),
        "MomCess": ((cease_pu, 0.0), (cease_pu, near_s)) if cease_pu else (),
    }
    points: dict[str, float] = {}
    for name, curve in curves.items():
        points[f"{name}.ActPt"] = len(curve)
        for number, (v_pu, time_s) in enumerate(curve, start=1):
            points |= {f"{name}.Pt.{number}.V": _percent(v_pu), f"{name}.Pt.{number}.Tms": time_s}
    return points


def _percent(share: float) -> float:
    return round(100 * float(share), 9) + 0.0


def _pairs(v_pu: Sequence[float], name: str, shares: Sequence[float]) -> dict[str, float]:
    points: dict[str, float] = {}
    for number, (v, share) in enumerate(zip(v_pu, shares, strict=True), start=1):
        points |= {f"Pt.{number}.V": _percent(v), f"Pt.{number}.{name}": _percent(share)}
    return points
