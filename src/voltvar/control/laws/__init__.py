"""The control laws, one to a file, and the making of one for a DER."""

from dataclasses import replace

from ..config import InverterConfig
from ..curves import Curve
from ..gains import Gains
from ..phase import Phase
from ..volt_watt import set_volt_watt
from . import curve, droop, incremental, unity
from .base import BuiltInLaw, Law
from .own import OwnLaw, VarsOnlyLaw, is_law, load_law

BUILT_IN: dict[str, type[BuiltInLaw]] = {
    "incremental": incremental.Incremental,
    "band": incremental.Band,
    "curve": curve.Standard,
    "droop": droop.Droop,
    "none": unity.Unity,
}


def update_built_in(phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
    """The `update` of the law in force, for compiled code, which cannot look up a method."""
    if phase.law == curve.CODE:
        return curve.update(phase, v_pu, available_kw)
    if phase.law == incremental.CODE:
        return incremental.update(phase, v_pu, available_kw)
    if phase.law == droop.CODE:
        return droop.update(phase, v_pu, available_kw)
    return unity.update(phase, v_pu, available_kw)


def settled_kvar(phase: Phase, v_pu: float, p_kw: float) -> float:
    """The vars that the law in force asks for in the end, at a steady voltage and power."""
    if phase.law == curve.CODE:
        return curve.target_kvar(phase, v_pu, p_kw)
    if phase.law == incremental.CODE:
        return incremental.target_kvar(phase, v_pu)
    if phase.law == droop.CODE:
        return droop.target_kvar(phase, v_pu, p_kw)
    return 0.0


def law_needs_gains(name: str, place: str = "control.law") -> bool:
    kind = BUILT_IN.get(name) or load_law(name, place)
    return bool(getattr(kind, "needs_gains", True))


def law_is_balanced(name: str) -> bool:
    kind = BUILT_IN.get(name) or load_law(name)
    return is_law(kind) and bool(kind.balanced)


def make_law(config: InverterConfig) -> tuple[Law, list[Phase]]:
    """A DER's law, and its phases, set up for it."""
    share = 1 / config.phases
    kva = config.kva * share
    p_max_kw, inject, absorb = (total * share for total in config.limits())
    phases = [Phase(index, kva, p_max_kw, -absorb, inject) for index in range(config.phases)]
    law: Law
    if config.law in BUILT_IN:
        law = BUILT_IN[config.law](config)
    elif is_law(kind := load_law(config.law)):
        law = OwnLaw(config, kind)
    else:
        law = VarsOnlyLaw(config, kind)
        law.phases = phases
    for phase in phases:
        phase.ramp_kvar = kva * (config.ramp_per_s or 0) * config.step_s
        phase.droop_share = droop.lag_share(droop.FALLBACK_RESPONSE_S, config.step_s)
        if config.curve.volt_watt:
            set_volt_watt(phase, config.curve.volt_watt, config.step_s)
        if isinstance(law, BuiltInLaw):
            law.set_up(phase)
    return law, phases


def curve_of(config: InverterConfig, gains: Gains | None = None) -> Curve | None:
    """The standard inverter's settings that behave as a DER does, with its Volt/Watt.

    Parameters
    ----------
    config
        The DER.
    gains
        The broadcast in force, for a law that needs one.

    Returns
    -------
    Curve | None
        None for a user's law, and for a law that needs gains and is given none.
    """
    settings = BUILT_IN[config.law](config).curve(gains) if config.law in BUILT_IN else None
    return settings and replace(settings, volt_watt=config.curve.volt_watt)


def var_lag(
    config: InverterConfig, gains: Gains | None, least_response_s: float = 0.0
) -> tuple[float, float, float]:
    """How a built-in law's vars follow their target, for a test of stability.

    Parameters
    ----------
    config
        The DER.
    gains
        The broadcast in force, for a law that needs one.
    least_response_s
        Takes the place of a shorter response time, where the law has one.

    Returns
    -------
    tuple[float, float, float]
        The weights on the last output, on the target, and on the last target.
    """
    return BUILT_IN[config.law](config).lag(gains, least_response_s)
