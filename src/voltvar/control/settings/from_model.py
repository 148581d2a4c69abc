"""The settings that an OpenDSS model gives its own PVSystems, as a standard inverter's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..config import InverterConfig
from ..curves import Curve, VoltWatt

Points = Sequence[tuple[float, float]]
# InvControl is static unless it has a filter, and a static curve needs some lag to settle.
RESPONSE_S, WATT_RESPONSE_S = 5.0, 10.0


def curve_from_model(own: Any, config: InverterConfig, peak_kw: float) -> Curve:
    """Raises ValueError, with the cause, for a curve that a standard inverter cannot follow.

    Parameters
    ----------
    own
        The feeder's OwnControl of the DER.
    config
        The DER, for its rating.
    peak_kw
        Its panels' peak power.
    """
    curve = Curve(
        response_s=RESPONSE_S if own.response_s is None else own.response_s,
        priority="watt" if own.priority == "watt" else "var",
        volt_watt=_volt_watt(own, config, peak_kw) if own.volt_watt else None,
    )
    if own.volt_var:
        spare = own.q_reference == "available"
        inject, absorb = (
            1.0 if spare or most is None else most / config.kva
            for most in (config.kvar_inject, config.kvar_absorb)
        )
        points = _corners(own.volt_var)
        if inject != absorb:
            points = _with_zero_crossing(points)
        v_pu, q = zip(*_four(points), strict=True)
        q_share = tuple(x * (inject if x > 0 else absorb) for x in q)
        return replace(curve, v_pu=v_pu, q_share=q_share, of_spare_vars=spare)
    if own.kvar is not None:
        share = min(max(own.kvar / config.kva, -1.0), 1.0)
        return replace(curve, q_share=(share,) * 4, response_s=0.0)
    if abs(own.power_factor) < 1:
        return replace(
            curve,
            power_factor=own.power_factor,
            response_s=0.0,
            power_factor_gives_way=own.priority == "var",
        )
    return curve


def _volt_watt(own: Any, config: InverterConfig, peak_kw: float) -> VoltWatt | None:
    rated_kw = config.limits()[0]
    base_kw = {"peak": peak_kw, "kva": config.kva}.get(own.p_reference, rated_kw)
    base_kw = base_kw if own.p_base_kw is None else own.p_base_kw
    points = _corners(own.volt_watt)
    if len(points) == 1:
        points.append((points[0][0] + 0.01, points[0][1]))
    if len(points) != 2:
        raise ValueError(f"its Volt/Watt curve has {len(points)} corners, and an inverter's has 2")
    v_pu, shares = zip(*points, strict=True)
    response_s = WATT_RESPONSE_S if own.response_s is None else own.response_s
    volt_watt = VoltWatt(v_pu, shares, response_s, own.p_reference == "available")
    return volt_watt.scaled(base_kw / rated_kw if rated_kw else 1.0)


def _corners(points: Points) -> list[tuple[float, float]]:
    """The same curve without its level ends, and without points that lie on a straight part."""
    kept = list(dict.fromkeys(points))
    while len(kept) > 1 and kept[0][1] == kept[1][1]:
        del kept[0]
    while len(kept) > 1 and kept[-1][1] == kept[-2][1]:
        del kept[-1]
    for i in range(len(kept) - 2, 0, -1):
        (v0, y0), (v1, y1), (v2, y2) = kept[i - 1 : i + 2]
        if abs((y1 - y0) * (v2 - v0) - (y2 - y0) * (v1 - v0)) <= 1e-6 * (v2 - v0):
            del kept[i]
    return kept


def _with_zero_crossing(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for i in range(len(points) - 1):
        (v0, y0), (v1, y1) = points[i : i + 2]
        if y0 * y1 < 0:
            return [*points[: i + 1], (v0 + (v1 - v0) * y0 / (y0 - y1), 0.0), *points[i + 1 :]]
    return points


def _four(points: list[tuple[float, float]]) -> Points:
    if len(points) > 4:
        raise ValueError(f"its Volt/Var curve has {len(points)} corners, and an inverter's has 4")
    if len(points) == 1:
        return [(v, points[0][1]) for v in Curve().v_pu]
    if len(points) == 2:
        (v0, y0), (v1, y1) = points
        points = [points[0], ((v0 + v1) / 2, (y0 + y1) / 2), points[1]]
    return points if len(points) == 4 else [points[0], points[1], points[1], points[2]]
