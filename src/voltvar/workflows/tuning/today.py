"""The settings in force, which every recommendation is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...control import Curve, InverterConfig
from ...control.laws import curve_of
from ...control.settings.choice import FROM_MODEL, STANDARD
from ...control.settings.resolve import inverter_configs
from ...errors import InputError
from ...feeder import Feeder
from ...notes import Notes, listed
from ...scenario import Scenario
from .setup import on_curves, varied


@dataclass(frozen=True)
class Today:
    """What the tunable DERs run now.

    Attributes
    ----------
    curves
        By the DERs' names.
    per_phase
        Whether each phase acts alone, which a settings table cannot say.
    stated
        False if the scenario's law is no setting, so that the model's own had to be taken.
    """

    curves: dict[str, Curve]
    per_phase: bool
    stated: bool


def has_vars(curve: Curve) -> bool:
    return curve.mode != "unity" and abs(curve.power_factor or 0) < 1


def settings_in_force(
    given: Scenario, feeder: Feeder, tunable: Sequence[InverterConfig], notes: Notes
) -> Today:
    """Today's settings of the `tunable` DERs, which are given as under `on_curves`."""
    now = {config.name: config for config in inverter_configs(given, feeder.ders)}
    curves = {config.name: curve_of(now[config.name]) for config in tunable}
    unknown = [name for name, curve in curves.items() if curve is None]
    own = _of_the_model(given, feeder, unknown, notes) if unknown else {}
    found = {}
    for config in tunable:
        curve = curves[config.name] or own.get(config.name, Curve())
        # Without vars, a curve's other settings make no difference.
        curve = curve if has_vars(curve) else Curve(volt_watt=curve.volt_watt)
        found[config.name] = replace(curve, nominal_pu=config.curve.nominal_pu)
    per_phase = any(
        c.phases > 1 and c.balanced and not now[c.name].balanced and has_vars(found[c.name])
        for c in tunable
        if c.name not in unknown
    )
    return Today(found, per_phase, stated=not unknown)


def _of_the_model(
    given: Scenario, feeder: Feeder, names: Sequence[str], notes: Notes
) -> dict[str, Curve]:
    """The model's InvControls and power factors, for DERs whose law no inverter holds."""
    why = (
        f"control.law is '{given.control.law.rpartition(':')[2]}', which is no fixed setting. So "
        f"today's settings of {listed(names, noun='DER')} are taken to be"
    )
    cure = "If they run something else, state it in control.law and [curve]."
    changes = {"control.law": STANDARD, "curve.preset": FROM_MODEL}
    try:
        configs = inverter_configs(varied(on_curves(given), changes), feeder.ders)
    except InputError:
        notes.warn(
            "design",
            f"{why} unity power factor, as no standard inverter can follow the model's own. {cure}",
        )
        return {}
    curves = {config.name: config.curve for config in configs}
    own = any(has_vars(curves[name]) for name in names)
    what = "the model's own InvControls and power factors" if own else "unity power factor"
    notes.info("design", f"{why} {what}. {cure}")
    return curves
