"""What settings do besides holding the voltage, what they change, and what is taken as given."""

from collections.abc import Iterator
from pathlib import Path

from ...analysis.result import Result
from ...analysis.wording import count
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
        max_loading=loading and loading.max,
        max_loading_element=loading and loading.element,
        default_rating=run.stated_loading is None,
        max_curtailed_share=float(shares[worst]),
        max_curtailed_kwh=float(lost_kwh[worst]),
        max_curtailed_der=ders.name[worst] if shares[worst] else None,
    )


def der_changes(design: CurveDesign, old: Contender, new: Contender) -> Iterator[ChangeRow]:
    """Every setting of each DER that is ours to set, changed or not."""
    ders, ours = design.study.feeder.ders, {config.name for config in design.tunable}
    for before, after, first in zip(old.configs, new.configs, ders.first_phase, strict=False):
        if after.name in ours:
            was, now = (
                {(x.name, x.unit): x.value for x in device_settings(c, ders.points[first].base_v)}
                for c in (before, after)
            )
            for key in now | was:
                yield ChangeRow("inverter", after.name, *key, was.get(key), now.get(key))


def network_changes(blocks: Variables) -> Iterator[ChangeRow]:
    """Every setting of a regulator, capacitor or transformer that may be chosen, changed or not."""
    return (ChangeRow("network", *setting) for setting in blocks.settings())


def held_constant(design: CurveDesign) -> Iterator[str]:
    """What no strategy could change, and the verdict takes to be true."""
    scenario, feeder = design.scenario, design.study.feeder
    if scenario.feeder.source_pu is None and feeder.injections.sources.shapes[0]:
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
