"""Volt/Var and Volt/Watt curves as the points of SunSpec models 705 and 706.

Names are those inside one `Crv` group, such as `Pt.2.V`. Values are in SunSpec's units, which are
percent and seconds, before any scale factor.
"""

from collections.abc import Sequence

VOLT_VAR, VOLT_WATT = 705, 706

# The codes of 705's DeptRef: what its vars are a percentage of.
OF_W_MAX, OF_VAR_MAX, OF_VA_MAX = 0, 1, 3


def volt_var_points(
    v_pu: Sequence[float],
    q_share: Sequence[float],
    response_s: float,
    *,
    var_priority: bool = True,
    reference: int = OF_VA_MAX,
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
    """
    return {
        "ActPt": len(v_pu),
        "DeptRef": reference,
        "Pri": int(var_priority),
        "VRef": 100.0,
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


def _pairs(v_pu: Sequence[float], name: str, shares: Sequence[float]) -> dict[str, float]:
    points = {}
    for number, (v, share) in enumerate(zip(v_pu, shares, strict=True), start=1):
        points[f"Pt.{number}.V"] = round(100 * float(v), 6)
        points[f"Pt.{number}.{name}"] = round(100 * float(share), 6)
    return points
