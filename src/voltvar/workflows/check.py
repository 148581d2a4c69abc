"""`voltvar check`: every problem at once, the feeder in brief, and its voltages without control."""

from dataclasses import dataclass
from itertools import compress

from ..clock import format_clock
from ..control.settings.advice import warn_of_unstated_vars
from ..devices.saved import unfinished
from ..feeder.nodes import range_in_volts
from ..notes import Notes
from ..profiles.facts import describe_profiles
from ..simulation.plausibility import compare_with_reference, doubt_regulators, doubt_voltages
from ..simulation.screening.violations import screen_run
from ..simulation.screening.voltages import spread_instants
from ..simulation.study import Study

_LEAST_INSTANTS, _MOST_INSTANTS = 144, 2000  # and between the two, one an hour


@dataclass(frozen=True)
class Findings:
    """`facts` and `notes` describe the study. `warnings` do not stop it from running.

    `model_in_doubt` says that the first warnings are of a model that looks wrong.
    """

    facts: list[str]
    notes: list[str]
    warnings: list[str]
    v_min_pu: float
    v_max_pu: float
    model_in_doubt: bool = False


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
    notes, of_model = Notes(study.notes), Notes()
    if scenario.feeder.reference:
        agreement = compare_with_reference(scenario, of_model, study.designer)
        facts.append(f"Against feeder.reference, {agreement}.")
    doubt_regulators(scenario, study.designer.feeder, of_model)
    doubt_voltages(scenario, study.designer.feeder, of_model)
    if "tune" in scenario.model_fields_set:
        warn_of_unstated_vars(scenario, study.inverters, notes)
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
    judged = compress(feeder.network.points, feeder.topology.judged)
    facts += [
        f"Without control, at {len(time_s):,} instants: {v_min_pu:.4f} to {v_max_pu:.4f} pu"
        f"{range_in_volts(v_min_pu, v_max_pu, (point.base_v for point in judged))}.",
        f"Audit: the currents balance at every node, to {feeder.worst_mismatch_kva:.2g} kVA.",
    ]
    in_doubt, notes = bool(of_model.texts(warnings=True)), of_model + notes
    return Findings(facts, notes.texts(), notes.texts(warnings=True), v_min_pu, v_max_pu, in_doubt)
