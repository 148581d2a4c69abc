"""What settings do besides holding the voltage, what they change, and what is taken as given."""

from collections.abc import Iterator
from pathlib import Path

from ...analysis.result import Result
from ...analysis.wording import count
from ...control import InverterConfig
from ...control.codes import is_in_volts
from ...control.settings.units import device_settings
from ...notes import listed
from ...optimizer.fixed.blocks import Variables
from ...recording import RunSummary
from ...recording.tuning import ChangeRow, Effects
from .candidates import Contender
from .design import CurveDesign


def effects_of(run: RunSummary, folder: Path) -> Effects:
    """Those of the run in `folder`. A rating that the model states counts before a default one."""
    ders = Result(folder).table("ders")
    lost_kwh = ders.curtailed_kwh.clip(lower=0).round(3)
    shares = (lost_kwh / ders.available_kwh).fillna(0)
    worst, loading = shares.idxmax(), run.stated_loading or run.loading
    return Effects(
        tap_operations=run.tap_operations,
        capacitor_operations=run.capacitor_operations,
        loss_kwh=run.loss_kwh,
        max_loading=loading.max if loading else None,
        max_loading_element=loading.element if loading else None,
        default_rating=run.stated_loading is None,
        max_curtailed_share=float(shares[worst]),
        max_curtailed_kwh=float(lost_kwh[worst]),
        max_curtailed_der=ders.name[worst] if shares[worst] else None,
    )


def _in_own_units(
    config: InverterConfig, base_v: float, in_volts: bool
) -> dict[tuple[str, str], float | str]:
    """A DER's settings by name and unit. Voltages are in pu, unless its code is `in_volts`."""
    nominal_v = base_v * config.curve.nominal_pu
    found: dict[tuple[str, str], float | str] = {
        ("Rating", "kVA"): round(config.kva, 2),
        ("Nominal voltage", "V"): round(nominal_v, 1),
    }
    for name, value, unit in device_settings(config, base_v):
        if isinstance(value, str):
            found[name, unit] = value
        elif unit == "V" and not in_volts:
            found[name, "pu"] = round(value / nominal_v, 5)
        else:
            found[name, unit] = float(f"{value:.5g}")
    return found


def der_changes(design: CurveDesign, old: Contender, new: Contender) -> Iterator[ChangeRow]:
    """Every setting of each DER that is ours to set, changed or not."""
    ders = design.study.feeder.ders
    in_volts = {c.name: is_in_volts(c.curve, c.trips) for c in design.tunable}
    for before, after, first in zip(old.configs, new.configs, ders.first_phase[:-1], strict=True):
        if (name := after.name) in in_volts:
            base_v = ders.points[first].base_v
            was, now = (_in_own_units(c, base_v, in_volts[name]) for c in (before, after))
            for key in now | was:
                yield ChangeRow("inverter", name, *key, was.get(key), now.get(key))


def network_changes(blocks: Variables) -> Iterator[ChangeRow]:
    """Every setting of a regulator, capacitor or transformer that may be chosen, changed or not."""
    return (ChangeRow("network", *setting) for setting in blocks.settings())


def held_constant(design: CurveDesign) -> Iterator[str]:
    """What no strategy could change, and the verdict takes to be true."""
    scenario, feeder = design.scenario, design.study.feeder
    if scenario.profiles.source:
        yield f"the source's voltage, as measured in {Path(scenario.profiles.source).name}"
    elif scenario.feeder.source_pu is None and feeder.injections.sources.shapes[0]:
        yield "the source's voltage, which follows the model's shape"
    else:
        yield f"the source's voltage, at {feeder.injections.source_pu:g} pu"
    if names := feeder.network.controls.names:
        devices = count(len(names), "regulator or capacitor", "regulators and capacitors")
        if scenario.feeder.controls == "held":
            yield f"the positions of {devices}"
        elif not scenario.tune.regulators:
            yield f"the settings of {devices}"
    if any(name.startswith("transformer.") for name in feeder.network.branches.keys() - names):
        yield "the off-load taps" + " but for those of tune.taps" * bool(scenario.tune.taps)
    if others := [
        c.name for c, g in zip(design.study.inverters, design.groups, strict=True) if g < 0
    ]:
        yield f"the settings of {listed(others, noun='other DER')}"
    yield "the switches" + ", but for the planned events" * bool(scenario.switching)
    yield "the period's load and PV"
    if scenario.uncertainty.stated:
        yield "the model, but for the errors that [uncertainty] states"
    else:
        yield "the model, which is taken to be exact"
