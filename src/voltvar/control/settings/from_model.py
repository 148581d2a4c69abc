"""The settings that an OpenDSS model gives its own PVSystems, as a standard inverter's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from ..config import InverterConfig
from ..curves import CosPhi, Curve, VoltWatt, WattVar
from .legal import asked_shares

Points = Sequence[tuple[float, float]]
# InvControl is static unless it has a filter, and a static curve needs some lag to settle.
RESPONSE_S, WATT_RESPONSE_S = 5.0, 10.0
_STEP = 0.011  # of Pmpp: a change of the power factor's sign within this is meant as a step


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
    if sum(map(bool, (own.volt_var, own.watt_var, own.watt_pf))) > 1:
        raise ValueError("two InvControls set its vars, and an inverter has one way at a time")
    spare = own.q_reference == "available"
    if own.volt_var:
        v_pu, q_share = zip(*_four(_of_kva(own.volt_var, config, spare)), strict=True)
        return replace(curve, v_pu=v_pu, q_share=q_share, of_spare_vars=spare)
    if own.watt_var:
        flat = [(min(own.watt_var[0][0], 0) - 1, own.watt_var[0][1]), *own.watt_var]
        flat.append((flat[-1][0] + 1, flat[-1][1]))
        points = _by_power(flat, min(config.kva, own.pmpp_kw), own.pmpp_share, config)
        watt_var = WattVar(*_three(_of_kva(points, config, spare), "Watt/Var"))
        return replace(
            curve, watt_var=watt_var, of_spare_vars=spare, response_s=0.0, priority="var"
        )
    if own.watt_pf:
        points = _by_power(_off_unity(own.watt_pf), own.pmpp_kw, own.pmpp_share, config)
        p_share, offsets = _three(_corners(points), "Watt/PF")
        factors = tuple(round(math.copysign(1 - abs(x), x), 9) if x else 1.0 for x in offsets)
        return replace(curve, cos_phi=CosPhi(p_share, factors), response_s=0.0)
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


def differences(own: Any, config: InverterConfig, peak_kw: float) -> Iterator[str]:
    """What OpenDSS does with vars by active power, and a standard inverter on `config` does not."""
    if not (own.watt_var or own.watt_pf):
        return
    rated_kw, *limits_kvar = config.limits()
    asked_kvar = [share * config.kva for share in asked_shares(config)]
    at_limit = any(
        0 < most <= asked + 1e-9 for asked, most in zip(asked_kvar, limits_kvar, strict=True)
    )
    if own.watt_var and at_limit and not config.curve.of_spare_vars:
        yield f"{own.control}'s cutting of active power where the vars reach their limit"
    if own.volt_watt:
        yield f"{own.control}'s taking the vars from the power before Volt/Watt"
    if own.watt_pf and math.hypot(min(peak_kw, rated_kw), max(asked_kvar)) > config.kva:
        yield f"{own.control}'s leaving its curve at the kVA rating"
    if own.pmpp_share != 1:
        yield f"{own.control}'s use of %Pmpp as a factor on the power, and not as its limit"


def _of_kva(points: Points, config: InverterConfig, spare: bool) -> list[tuple[float, float]]:
    """The corners of a curve in shares of each side's var limit, as shares of the kVA."""
    inject, absorb = (
        1.0 if spare or most is None else most / config.kva
        for most in (config.kvar_inject, config.kvar_absorb)
    )
    corners = _corners(points)
    if inject != absorb:
        corners = _with_zero_crossing(corners)
    return [(x, q * (inject if q > 0 else absorb)) for x, q in corners]


def _off_unity(points: Points) -> Points:
    """Power factors as in `CosPhi.off_unity`."""
    for (x0, before), (x1, after) in pairwise(points):
        if before * after < 0 and x1 - x0 > _STEP:
            raise ValueError(
                f"its Watt/PF curve goes from {before:g} to {after:g}, which OpenDSS takes through "
                "a power factor of 0. To begin absorbing from unity, it should start at -1"
            )
    return [(x, math.copysign(1 - abs(factor), factor) + 0.0) for x, factor in points]


def _by_power(points: Points, base_kw: float, factor: float, config: InverterConfig) -> Points:
    """The part of a curve from no power to the rated power, over shares of that.

    The curve's own first axis is the power times `factor`, over `base_kw`.
    """
    rated = config.limits()[0] * factor / base_kw if base_kw else 0.0
    pairs = [(a, b) for a, b in pairwise(points) if b[0] > a[0]]
    if not rated or not pairs:
        return [(0.0, points[0][1])]

    def at(x: float) -> float:
        (x0, y0), (x1, y1) = next((pair for pair in pairs if x <= pair[1][0]), pairs[-1])
        return round(y0 + (x - x0) / (x1 - x0) * (y1 - y0), 12) + 0.0

    inside = [(x / rated, y) for x, y in points if 1e-9 < x / rated < 1 - 1e-9]
    return [(0.0, at(0.0)), *inside, (1.0, at(rated))]


def _three(points: Points, what: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The powers of a curve's corners, and the values there."""
    if len(points) > 3:
        raise ValueError(f"its {what} curve has {len(points)} corners, and an inverter's has 3")
    if len(points) == 1:
        return (0.2, 0.5, 1.0), (points[0][1],) * 3
    (x0, y0), (x1, y1) = points[0], points[-1]
    x, y = points[1] if len(points) == 3 else ((x0 + x1) / 2, (y0 + y1) / 2)
    return (x0, x, x1), (y0, y, y1)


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
