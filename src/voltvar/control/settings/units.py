"""A DER's settings in its own units, as whoever sets or signs for it reads them."""

from collections.abc import Iterator
from typing import NamedTuple

from ..codes import code_for, reference_pu
from ..config import InverterConfig
from ..curves import Curve, Trips, VarMode
from ..laws import curve_of
from .legal import as_loaded
from .parameters import STAGES

MODE_NAMES: dict[VarMode, str] = {
    "unity": "Unity power factor",
    "volt_var": "Volt/Var",
    "constant_vars": "Constant vars",
    "power_factor": "Constant power factor",
    "watt_var": "Watt/Var",
    "cos_phi": "cos φ(P)",
}


class DeviceSetting(NamedTuple):
    """One setting. Injected vars are positive, and a negative power factor absorbs."""

    name: str
    value: float | str
    unit: str = ""


def device_settings(config: InverterConfig, base_v: float) -> list[DeviceSetting]:
    """A DER's settings in volts, kW, kvar and seconds, within its nameplate as in an export.

    Volt/Var's points are the voltages at which it acts, so they include the shift by Vref.

    Parameters
    ----------
    config
        The DER. If its law has no fixed curve, only that law is named.
    base_v
        The study's 1 pu across one of its phases, in V.

    Returns
    -------
    list of DeviceSetting
        Those of the functions that are on. A response time that is only assumed is left out.
    """
    if (curve := curve_of(config)) is None:
        return [DeviceSetting("Mode", config.law)]
    nominal_v, config = base_v * curve.nominal_pu, as_loaded(config.with_curve(curve))
    found = [
        DeviceSetting("Mode", MODE_NAMES[config.curve.mode]),
        *_vars(config.curve, nominal_v, config.kva, config.limits()[0]),
        *_volt_watt(config.curve, nominal_v, config.limits()[0]),
        *(_trips(config.trips, nominal_v) if config.trips else ()),
    ]
    return [x if isinstance(x.value, str) else x._replace(value=round(x.value, 6)) for x in found]


def _points(
    name: str, values: tuple[float, ...], scale: float, unit: str = ""
) -> Iterator[DeviceSetting]:
    for number, value in enumerate(values, 1):
        yield DeviceSetting(f"{name}{number}", value * scale + 0.0, unit)


def _vars(curve: Curve, nominal_v: float, kva: float, rated_kw: float) -> Iterator[DeviceSetting]:
    if curve.power_factor is not None:
        yield DeviceSetting("Power factor", curve.power_factor)
    elif curve.watt_var:
        yield from _points("Watt/Var P", curve.watt_var.p_share, rated_kw, "kW")
        yield from _points("Watt/Var Q", curve.watt_var.q_share, kva, "kvar")
    elif curve.cos_phi:
        yield from _points("cos φ(P) P", curve.cos_phi.p_share, rated_kw, "kW")
        yield from _points("cos φ(P) power factor ", curve.cos_phi.power_factor, 1.0)
    elif curve.mode == "constant_vars":
        yield DeviceSetting("Vars", curve.q_share[0] * kva, "kvar")
    elif curve.mode == "volt_var":
        if not (code := code_for(curve)).in_volts:
            v_ref = reference_pu(curve, code.ranges) or 1.0
            yield DeviceSetting("Volt/Var Vref", v_ref * nominal_v, "V")
        yield from _points("Volt/Var V", curve.v_pu, nominal_v, "V")
        yield from _points("Volt/Var Q", curve.q_share, kva, "kvar")
    else:
        return
    if not curve.response_assumed:
        yield DeviceSetting("Response time", curve.response_s, "s")
    yield DeviceSetting("Priority", curve.priority)


def _volt_watt(curve: Curve, nominal_v: float, rated_kw: float) -> Iterator[DeviceSetting]:
    if watt := curve.volt_watt:
        yield from _points("Volt/Watt V", watt.v_pu, nominal_v, "V")
        yield from _points("Volt/Watt P", watt.p_share, rated_kw, "kW")
        if not watt.response_assumed:
            yield DeviceSetting("Volt/Watt response time", watt.response_s, "s")


def _trips(trips: Trips, nominal_v: float) -> Iterator[DeviceSetting]:
    for stage in STAGES:
        v_pu, time_s = getattr(trips, stage)
        yield DeviceSetting(f"Trip {stage.upper()}", v_pu * nominal_v, "V")
        yield DeviceSetting(f"Trip {stage.upper()} time", time_s, "s")
    if trips.mean_pu:
        yield DeviceSetting("Trip on the 10 min mean", trips.mean_pu * nominal_v, "V")
    for name, window in (("Enter service", trips.enter_pu), ("Gives nothing", trips.cease_pu)):
        words = ("from", "to") if window is trips.enter_pu else ("below", "above")
        for word, v_pu in zip(words, window or (), strict=False):
            yield DeviceSetting(f"{name} {word}", v_pu * nominal_v, "V")
    yield DeviceSetting("Enter service delay", trips.enter_delay_s, "s")
    yield DeviceSetting("Enter service ramp", trips.enter_ramp_s, "s")
