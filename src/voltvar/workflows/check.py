"""`voltvar check`: every problem at once, the feeder in brief, and its voltages without control."""

from dataclasses import dataclass

from ..clock import format_clock
from ..devices.saved import unfinished
from ..notes import Notes
from ..profiles.facts import describe_profiles
from ..simulation.screening.violations import screen_run
from ..simulation.screening.voltages import spread_instants
from ..simulation.study import Study

_LEAST_INSTANTS, _MOST_INSTANTS = 144, 2000  # and between the two, one an hour


@dataclass(frozen=True)
class Findings:
    """`facts` and `notes` describe the study. `warnings` do not stop it from running."""

    facts: list[str]
    notes: list[str]
    warnings: list[str]
    v_min_pu: float
    v_max_pu: float


def check_study(study: Study) -> Findings:
    """Describe an opened study, and solve it without control on its own feeder."""
    scenario, feeder, run = study.scenario, study.feeder, study.scenario.timeline
    facts = [
        f"Feeder: {len(feeder.network.buses):,} buses, {int(feeder.topology.judged.sum()):,} "
        f"judged voltages, {len(feeder.injections.loads):,} loads of "
        f"{feeder.injections.load_kw.sum():,.0f} kW, {len(feeder.network.controls.names)} "
        f"regulators and switched capacitors ({scenario.feeder.controls}).",
        f"DERs: {len(feeder.ders):,} on {len(feeder.ders.phase_kva):,} phases, "
        f"{feeder.ders.kva.sum():,.0f} kVA, such as '{feeder.ders[-1].name}'.",
        *describe_profiles(scenario, feeder, study.profiles),
        f"Run: {format_clock(run.start_s)} to {format_clock(run.end_s)}, {run.steps:,} "
        f"{'settled ' * scenario.time.settled}steps, law {scenario.control.law}.",
    ]
    notes = Notes(study.notes)
    if feeder.injections.source_pu > scenario.limits.v_max_pu - 0.002:
        notes.warn(
            "model",
            f"The source is at {feeder.injections.source_pu:g} pu, so buses near it pass the upper "
            "limit as soon as the feeder exports. Lower feeder.source_pu, or raise "
            "limits.v_max_pu.",
        )
    count = min(max(round(scenario.time.duration / 3600), _LEAST_INSTANTS), _MOST_INSTANTS)
    time_s = spread_instants(study, count)
    v_min_pu, v_max_pu = screen_run(study, time_s, notes)
    addresses = [device.address for device in scenario.devices.values()]
    for saved in unfinished(scenario.source, addresses):
        notes.warn(
            "devices",
            "A device is in use, or was never handed back: its earlier settings are in "
            f"{saved.path}. Run `voltvar restore {scenario.source}`.",
        )
    facts += [
        f"Without control, at {len(time_s):,} instants: {v_min_pu:.4f} to {v_max_pu:.4f} pu.",
        f"Audit: the currents balance at every node, to {feeder.worst_mismatch_kva:.2g} kVA.",
    ]
    return Findings(facts, notes.texts(), notes.texts(warnings=True), v_min_pu, v_max_pu)
