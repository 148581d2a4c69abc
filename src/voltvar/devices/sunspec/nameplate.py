"""Which models a device is driven through, and its limits from their ratings and settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from ...errors import InputError
from ..base import Nameplate
from .meter import phase_count, phase_volts
from .registers import Model

# The reactive capability that IEEE 1547-2018 asks of a category B DER, as a share of its kVA.
_ASSUMED_VAR_SHARE = 0.44
_LINE_TO_LINE = {1: 1.0, 2: 2.0, 3: math.sqrt(3)}
_HIGHEST_PLAUSIBLE_PU = 1.5

# Per series and quantity: the model and point of the rating, then of the setting.
_LIMITS: dict[str, dict[str, tuple[tuple[int, str], ...]]] = {
    "700": {
        "w": ((702, "WMaxRtg"), (702, "WMax")),
        "va": ((702, "VAMaxRtg"), (702, "VAMax")),
        "inject": ((702, "VarMaxInjRtg"), (702, "VarMaxInj")),
        "absorb": ((702, "VarMaxAbsRtg"), (702, "VarMaxAbs")),
        "v": ((702, "VNomRtg"), (702, "VNom")),
    },
    "legacy": {
        "w": ((120, "WRtg"), (121, "WMax")),
        "va": ((120, "VARtg"), (121, "VAMax")),
        "inject": ((120, "VArRtgQ1"), (121, "VArMaxQ1")),
        "absorb": ((120, "VArRtgQ4"), (121, "VArMaxQ4")),
        "v": ((121, "VRef"),),
    },
}


@dataclass(frozen=True)
class SunSpecNameplate(Nameplate):
    """A device's limits, each the lower of rating and setting, and what its percentages refer to.

    Attributes
    ----------
    nominal_v
        Line to neutral. It is None if a device that is only read states none.
    base_kw, base_kvar
        What 100 % means to the device: the setting, or else the rating. `base_kvar` is for
        injected and for absorbed vars, and is None if it states no var limits.
    """

    phases: int
    nominal_v: float | None
    series: Literal["700", "legacy"]
    base_kw: float
    base_kvar: tuple[float, float] | None


def choose_meter(models: Mapping[int, Model], name: str, controls: tuple[int, int] | None) -> Model:
    """Return the measurement model of the newest series that the device has in full.

    `controls` is the model that will be written in the 700 series and in the legacy one, or None
    for a device that is only read.
    """
    new = models.get(701)
    legacy = next((models[key] for key in (103, 102, 101, 113, 112, 111) if key in models), None)
    if new and 702 in models and (controls is None or controls[0] in models):
        return new
    if legacy and (120 in models or 121 in models) and (controls is None or controls[1] in models):
        return legacy
    if controls is None and (meter := new or legacy):
        return meter
    needs = "701, or one of 101 to 103 or 111 to 113"
    cure = "Turn SunSpec's inverter models on in its Modbus settings."
    if controls:
        needs = (
            f"701, 702 and {controls[0]}, or else one of 101 to 103 or 111 to 113, with 120 or "
            f"121, and {controls[1]}"
        )
        cure = "Allow control in its Modbus settings, choose another mode, or set read_only."
    raise InputError(
        f"The device at {name} lacks SunSpec models. It needs {needs}; of the models that voltvar "
        f"uses it has {', '.join(map(str, sorted(models))) or 'none'}. {cure}"
    )


def read_nameplate(
    models: Mapping[int, Model],
    meter: Model,
    name: str,
    nominal_v: float | None,
    *,
    read_only: bool,
) -> SunSpecNameplate:
    """Read the limits of the device at `name`. `nominal_v`, if given, replaces its own figure."""
    series: Literal["700", "legacy"] = "700" if meter.id == 701 else "legacy"

    def stated(quantity: str) -> list[float]:
        values = (models[key].value(at) for key, at in _LIMITS[series][quantity] if key in models)
        # Quadrant 4 limits come with either sign.
        magnitudes = [abs(value) for value in values if value is not None]
        # No vars is a possible limit; no watts or volts is a setting that nobody filled in.
        return [value for value in magnitudes if value or quantity in ("inject", "absorb")]

    unstated = [math.inf] if read_only else []
    watts = stated("w") or stated("va") or unstated
    if not watts:
        raise InputError(
            f"The device at {name} states neither a W nor a VA rating. "
            "Set its maximum power with the maker's tool."
        )
    inject, absorb = stated("inject") or stated("absorb"), stated("absorb") or stated("inject")
    kva = min(stated("va") or watts) / 1e3
    assumed_var = _ASSUMED_VAR_SHARE * kva * 1e3
    phases = phase_count(meter)
    description = describe(models)
    if not inject and not read_only:
        description += f" (no var rating: {_ASSUMED_VAR_SHARE:.0%} of its kVA assumed)"
    try:
        nominal_v = nominal_v or _nominal_v(stated("v"), meter, phases, name)
    except InputError:
        if not read_only:
            raise
    return SunSpecNameplate(
        kva=kva,
        kw=min(kva, min(watts) / 1e3),
        kvar_inject=min(kva, min(inject, default=assumed_var) / 1e3),
        kvar_absorb=min(kva, min(absorb, default=assumed_var) / 1e3),
        phases=phases,
        nominal_v=nominal_v,
        series=series,
        description=description,
        base_kw=watts[-1] / 1e3,
        base_kvar=(inject[-1] / 1e3, absorb[-1] / 1e3) if inject else None,
    )


def check_voltage_base(meter: Model, nameplate: SunSpecNameplate, name: str) -> None:
    """Refuse a nominal voltage that cannot belong to what the device measures."""
    measured_v = max(phase_volts(meter, nameplate.phases), default=0.0)
    if nameplate.nominal_v and measured_v > _HIGHEST_PLAUSIBLE_PU * nameplate.nominal_v:
        raise InputError(
            f"The device at {name} measures {measured_v:.1f} V, against a nominal "
            f"{nameplate.nominal_v:.1f} V. Set nominal_v to its line-to-neutral voltage in V."
        )


def describe(models: Mapping[int, Model]) -> str:
    """The maker, the model and the serial number."""
    if (common := models.get(1)) is None:
        return "unnamed device"
    label = f"{common.text('Mn')} {common.text('Md')}".strip() or "unnamed device"
    return f"{label}, serial {serial}" if (serial := common.text("SN")) else label


def _nominal_v(stated_v: list[float], meter: Model, phases: int, name: str) -> float:
    if not stated_v:
        raise InputError(
            f"The device at {name} states no nominal voltage. "
            "Set nominal_v to its line-to-neutral voltage in V."
        )
    candidates_v = (stated_v[-1] / _LINE_TO_LINE[phases], stated_v[-1])
    if meter.id == 701 or phases == 1:
        return candidates_v[0]
    # Model 121 does not say whether VRef is line-to-line, so the measured voltage decides.
    measured_v = max(phase_volts(meter, phases), default=0.0)
    if measured_v < candidates_v[0] / 2:
        raise InputError(
            f"The device at {name} measures no voltage that shows whether its VRef of "
            f"{stated_v[-1]:g} V is line-to-line. Set nominal_v to its line-to-neutral voltage."
        )
    return min(candidates_v, key=lambda volts: abs(math.log(measured_v / volts)))
