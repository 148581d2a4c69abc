"""The control laws, one to a file, and the making of one for a DER."""

import os
from dataclasses import replace
from typing import Any

from ...plugins import load_plugin
from ..config import InverterConfig
from ..curves import Curve
from ..gains import Gains
from ..phase import Phase
from ..records import by_kind, merged
from ..volt_watt import set_volt_watt
from . import curve, droop, incremental, unity
from .base import BuiltInLaw, Law
from .own import OwnLaw, VarsOnlyLaw, is_law

# A built-in law is listed here, and nowhere else.
LAWS: tuple[type[BuiltInLaw], ...] = (
    incremental.Incremental,
    incremental.Band,
    curve.Standard,
    droop.Droop,
    unity.Unity,
)
FALLBACK = droop.Droop  # for a law that needs gains and has none
BUILT_IN = {law.name: law for law in LAWS}
AnyPhase = merged(Phase, (law.record for law in LAWS))
settled_kvar = by_kind([law.target_kvar for law in LAWS])
_loaded: dict[tuple[str, object], Any] = {}


def load_law(name: str, place: str = "control.law") -> Any:
    """The class that `name` stands for. A file is run again only after it was edited."""
    try:
        status = os.stat(name.rpartition(":")[0])
        key: tuple[str, object] = name, (status.st_mtime_ns, status.st_size)
    except (OSError, ValueError):
        key = name, None
    if key not in _loaded:
        _loaded[key] = load_plugin(name, "voltvar.laws", BUILT_IN, place)
    return _loaded[key]


def is_built_in(config: InverterConfig) -> bool:
    """Whether a DER's law is one of ours, which can be compiled and has a known equilibrium."""
    return config.law in BUILT_IN


def law_needs_gains(name: str, place: str = "control.law") -> bool:
    kind = BUILT_IN.get(name) or load_law(name, place)
    return bool(getattr(kind, "needs_gains", True))


def law_is_balanced(name: str) -> bool:
    kind = BUILT_IN.get(name) or load_law(name)
    return is_law(kind) and bool(kind.balanced)


def designed_as(name: str) -> type[BuiltInLaw]:
    """The built-in law whose design gives a law its gains. A user's takes the paper's."""
    return BUILT_IN.get(name, incremental.Incremental)


def adopt(phase: Any, name: str, gains: Gains | None) -> None:
    """Put a law's gains in force in a phase or in several, or the fallback curve without them."""
    law = designed_as(name) if gains else FALLBACK
    phase.kind, phase.priority = LAWS.index(law), law.priority
    if gains:
        law.take_gains(phase, gains)


def make_law(config: InverterConfig) -> tuple[Law, list[Phase]]:
    """A DER's law, and its phases, set up for it."""
    share = 1 / config.phases
    kva = config.kva * share
    p_max_kw, inject, absorb = (total * share for total in config.limits())
    phases = [AnyPhase(index, kva, p_max_kw, -absorb, inject) for index in range(config.phases)]
    law: Law
    if config.law in BUILT_IN:
        law = BUILT_IN[config.law](config)
    elif is_law(kind := load_law(config.law)):
        law = OwnLaw(config, kind)
    else:
        law = VarsOnlyLaw(config, kind, phases)
    for phase in phases:
        phase.ramp_kvar = kva * (config.ramp_per_s or 0) * config.step_s
        phase.droop_share = droop.lag_share(droop.FALLBACK_RESPONSE_S, config.step_s)
        if config.curve.volt_watt:
            set_volt_watt(phase, config.curve.volt_watt, config.step_s)
        if isinstance(law, BuiltInLaw):
            phase.kind, phase.priority = LAWS.index(type(law)), law.priority
            law.set_up(phase)
        if not (phase.ramp_kvar or phase.fewer_vars_at_low_power):
            phase.free_kvar_squared = min(inject, absorb) ** 2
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
    own = config.curve
    return settings and replace(settings, volt_watt=own.volt_watt, nominal_pu=own.nominal_pu)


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
