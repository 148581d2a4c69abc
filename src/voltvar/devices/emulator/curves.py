"""The emulated inverter's own curves: adopting a stored one, and following the one in force."""

import math
from dataclasses import dataclass
from itertools import pairwise

from .register_map import RESPONSE_POINTS, RegisterMap

ADOPTION_S = 0.2  # real devices take a moment, and a client has to wait for the result


@dataclass(frozen=True)
class OwnCurve:
    """Points in percent. `reference` is the 700 series' DeptRef, and `lag_s` a time constant."""

    points: list[tuple[float, float]]
    reference: int
    lag_s: float | None

    def percent(self, v_pu: float) -> float:
        v_pct = max(100 * v_pu, self.points[0][0])
        for (low_v, low), (high_v, high) in pairwise(self.points):
            if v_pct < high_v:
                return low + (high - low) * (v_pct - low_v) / (high_v - low_v)
        return self.points[-1][1]


def curve_in_force(registers: RegisterMap, key: int) -> OwnCurve | None:
    """The curve of model 705, 706, 126 or 132, if the device has it and it is on."""
    if not registers.get(key, "Ena" if key > 700 else "ModEna"):
        return None
    return _stored(registers, key, 1 if key > 700 else int(registers.get(key, "ActCrv") or 1))


def _stored(registers: RegisterMap, key: int, slot: int) -> OwnCurve:
    legacy, quantity = key < 700, {705: "Var", 126: "VAr"}.get(key, "W")

    def get(name: str) -> float:
        return registers.get(key, f"{'curve' if legacy else 'Crv'}.{slot}.{name}") or 0.0

    points = [
        (get(f"V{n}"), get(f"{quantity}{n}"))
        if legacy
        else (get(f"Pt.{n}.V"), get(f"Pt.{n}.{quantity}"))
        for n in range(1, max(int(get("ActPt")), 1) + 1)
    ]
    # The time to 95 % in the legacy models, and to 90 % in the 700 series.
    lag_s = get(RESPONSE_POINTS[key]) / math.log(20 if legacy else 10)
    return OwnCurve(points, int(get("DeptRef")) - legacy, lag_s or None)


def finish_adoption(registers: RegisterMap, key: int, standard_only: bool) -> None:
    """Copy the requested curve of model 705 or 706 to curve 1, or report a failure."""
    model, slot = registers.models[key], int(registers.get(key, "AdptCrvReq") or 0)
    curve = _stored(registers, key, slot)
    volts = [v for v, _ in curve.points]
    fit = 1 < slot <= (registers.get(key, "NCrv") or 0) and volts == sorted(volts)
    if fit and standard_only and key == 705:
        # IEEE 1547's least width of a slope, and its quickest response.
        wide = len(volts) == 4 and min(volts[1] - volts[0], volts[3] - volts[2]) > 1.999
        fit = wide and (curve.lag_s or 0) * math.log(10) > 0.999
    for name in model.points if fit else ():
        if name.startswith("Crv.1.") and not name.endswith("ReadOnly"):
            registers.set(key, name, registers.get(key, name.replace("1", str(slot), 1)))
    registers.set(key, "AdptCrvRslt", 1 if fit else 2)
