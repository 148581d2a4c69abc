"""The emulated inverter's own curves: adopting a stored one, and following the one in force."""

import math
from typing import NamedTuple

import numpy as np

from .register_map import RESPONSE_POINTS, RegisterMap, point_names

ADOPTION_S = 0.2  # real devices take a moment, and a client has to wait for the result


class StoredCurve(NamedTuple):
    """Points in percent. `reference` is the 700 series' DeptRef, and `lag_s` a time constant."""

    v_pct: list[float]
    output_pct: list[float]
    reference: int
    lag_s: float | None

    def percent(self, v_pu: float) -> float:
        return float(np.interp(100 * v_pu, self.v_pct, self.output_pct))


def curve_in_force(registers: RegisterMap, key: int) -> StoredCurve | None:
    """The curve of model 705, 706, 126 or 132, if the device has it and it is on."""
    if not registers.get(key, "Ena" if key > 700 else "ModEna"):
        return None
    return _stored(registers, key, 1 if key > 700 else int(registers.get(key, "ActCrv") or 1))


def _stored(registers: RegisterMap, key: int, slot: int) -> StoredCurve:
    legacy = key < 700

    def get(name: str) -> float:
        return registers.get(key, f"{'curve' if legacy else 'Crv'}.{slot}.{name}") or 0.0

    names = [point_names(key, n) for n in range(1, max(int(get("ActPt")), 1) + 1)]
    # The time to 95 % in the legacy models, and to 90 % in the 700 series.
    lag_s = get(RESPONSE_POINTS[key]) / math.log(20 if legacy else 10)
    return StoredCurve(
        v_pct=[get(voltage) for voltage, _ in names],
        output_pct=[get(output) for _, output in names],
        reference=int(get("DeptRef")) - legacy,
        lag_s=lag_s or None,
    )


def finish_adoption(registers: RegisterMap, key: int, standard_only: bool) -> None:
    """Copy the requested curve of model 705 or 706 to curve 1, or report a failure."""
    model, slot = registers.models[key], int(registers.get(key, "AdptCrvReq") or 0)
    curve = _stored(registers, key, slot)
    volts = curve.v_pct
    fit = 1 < slot <= (registers.get(key, "NCrv") or 0) and volts == sorted(volts)
    if fit and standard_only and key == 705:
        # IEEE 1547's least width of a slope, and its quickest response.
        wide = len(volts) == 4 and min(volts[1] - volts[0], volts[3] - volts[2]) > 1.999
        fit = wide and (curve.lag_s or 0) * math.log(10) > 0.999
    for name in model.points if fit else ():
        if name.startswith("Crv.1.") and not name.endswith("ReadOnly"):
            registers.set(key, name, registers.get(key, name.replace("1", str(slot), 1)))
    registers.set(key, "AdptCrvRslt", 1 if fit else 2)
