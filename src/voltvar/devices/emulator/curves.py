"""The emulated inverter's stored curves: what they ask for, and which of them it adopts.

It has the grid codes' ranges by itself, so that a mistake in the client's shows against them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .register_map import RESPONSE_POINTS, RegisterMap, point_names

_SLACK = 1e-6
_COUNT_PCT = 0.1  # the resolution of a curve's vars


class StoredCurve(NamedTuple):
    """Points in percent. `reference` is the 700 series' DeptRef, and `lag_s` a time constant.

    The input is the voltage, or in model 712 the power. `v_ref_pct` shifts the points.
    """

    input_pct: list[float]
    output_pct: list[float]
    reference: int
    lag_s: float | None
    v_ref_pct: float

    def percent(self, input_pu: float) -> float:
        unshifted_pct = 100 * input_pu - (self.v_ref_pct - 100)
        return float(np.interp(unshifted_pct, self.input_pct, self.output_pct))

    @property
    def response_s(self) -> float:
        return (self.lag_s or 0.0) * math.log(10)


def curve_in_force(registers: RegisterMap, key: int) -> StoredCurve | None:
    """The curve of model 705, 706, 712, 126 or 132, if the device has it and it is on."""
    if not registers.get(key, "Ena" if key > 700 else "ModEna"):
        return None
    return _stored(registers, key, 1 if key > 700 else int(registers.get(key, "ActCrv") or 1))


def _stored(registers: RegisterMap, key: int, slot: int) -> StoredCurve:
    legacy = key < 700

    def get(name: str) -> float:
        return registers.get(key, f"{'curve' if legacy else 'Crv'}.{slot}.{name}") or 0.0

    names = [point_names(key, n) for n in range(1, max(int(get("ActPt")), 1) + 1)]
    # The time to 95 % in the legacy models, and to 90 % in the 700 series.
    lag_s = get(RESPONSE_POINTS.get(key, "")) / math.log(20 if legacy else 10)
    return StoredCurve(
        input_pct=[get(follows) for follows, _ in names],
        output_pct=[get(output) for _, output in names],
        reference=int(get("DeptRef")) - legacy,
        lag_s=lag_s or None,
        v_ref_pct=get("VRef") or 100.0,
    )


def finish_adoption(registers: RegisterMap, key: int, grid_code: str | None) -> None:
    """Copy the requested curve to curve 1, or report a failure. It must keep a `grid_code`."""
    model, slot = registers.models[key], int(registers.get(key, "AdptCrvReq") or 0)
    curve = _stored(registers, key, slot)
    fit = 1 < slot <= (registers.get(key, "NCrv") or 0) and _rising(*curve.input_pct)
    if fit and grid_code:
        fit = len(curve.input_pct) == {705: 4, 706: 2, 712: 6}[key]
        fit = fit and GRID_CODES[grid_code](registers, key, curve)
        fit = fit and (key == 706 or _has_the_vars(registers, curve))
    for name in model.points if fit else ():
        if name.startswith("Crv.1.") and not name.endswith("ReadOnly"):
            registers.set(key, name, registers.get(key, name.replace("1", str(slot), 1)))
    registers.set(key, "AdptCrvRslt", 1 if fit else 2)


def _rising(*values: float) -> bool:
    return bool((np.diff(values) >= -_SLACK).all())


def _vars(registers: RegisterMap, curve: StoredCurve) -> list[float]:
    """A curve's vars in percent of the VA rating."""

    def var(percent: float) -> float:
        limit = "VarMaxInj" if percent > 0 else "VarMaxAbs"
        base = registers.get(702, {0: "WMax", 3: "VAMax"}.get(curve.reference, limit)) or 0.0
        return percent * base / (registers.get(702, "VAMax") or 1.0)

    return [var(percent) for percent in curve.output_pct]


def _has_the_vars(registers: RegisterMap, curve: StoredCurve) -> bool:
    q_pct, va = _vars(registers, curve), registers.get(702, "VAMax") or 1.0
    inject, absorb = (100 * (registers.get(702, n) or 0) / va for n in ("VarMaxInj", "VarMaxAbs"))
    return _rising(-absorb - _COUNT_PCT, min(q_pct), max(q_pct), inject + _COUNT_PCT)


def _keeps_ieee1547(registers: RegisterMap, key: int, curve: StoredCurve) -> bool:
    if key == 712:
        p1, p2, p3 = curve.input_pct[3:]
        return _rising(0, p1, p2 - 10) and _rising(40, p2, 80) and _rising(p2 + 10, p3, 100)
    if key == 706:
        v1, v2 = curve.input_pct
        in_time = _rising(0.5, curve.response_s, 60)
        return in_time and _rising(105, v1, 109) and _rising(v1 + 1, v2, 110)
    v1, v2, v3, v4 = curve.input_pct
    return (
        _rising(95, curve.v_ref_pct, 105)
        and _rising(97, v2, 100, v3, 103)
        and _rising(82, v1, v2 - 2)
        and _rising(v3 + 2, v4, 118)
        and _rising(1, curve.response_s, 90)
    )


def _keeps_as4777(registers: RegisterMap, key: int, curve: StoredCurve) -> bool:
    if key == 712:
        return True  # we know no ranges
    line_v = registers.get(702, "VNomRtg") or 0.0
    phase_v = line_v / (math.sqrt(3) if registers.get(701, "ACType") == 2 else 1)
    # The ranges are whole volts, and a count of the curve's voltages is a quarter of one.
    volts = [round((v + curve.v_ref_pct - 100) / 100 * phase_v) for v in curve.input_pct]
    if not _rising(curve.response_s, 10):
        return False
    if key == 706:
        at_end = _rising(0, curve.output_pct[1], 20)
        return at_end and _rising(235, volts[0], 255) and _rising(240, volts[1], 265)
    q_pct = _vars(registers, curve)
    ends = _rising(30 - _COUNT_PCT, *sorted((q_pct[0], -q_pct[3])), 60 + _COUNT_PCT)
    return ends and _rising(180, *volts[:2], 230, *volts[2:], 265)


GRID_CODES: dict[str, Callable[[RegisterMap, int, StoredCurve], bool]] = {
    "ieee1547": _keeps_ieee1547,
    "as4777": _keeps_as4777,
}
