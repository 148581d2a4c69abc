"""`voltvar check`: every problem at once, the feeder in brief, and its voltages without control."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..clock import format_clock
from ..closed_loop.stability.nyquist import curve_warnings
from ..devices.saved import unfinished
from ..errors import InputError, RunError
from ..feeder.sensitivity import too_large
from ..notes import Notes
from ..profiles.facts import describe_profiles
from ..simulation.study import Study
from ..simulation.uncontrolled import Uncontrolled, spread_instants, without_control
from .usefulness import why_not_useful

_LEAST_INSTANTS, _MOST_INSTANTS = 144, 2000  # and between the two, one an hour


@dataclass(frozen=True)
class Findings:
    """`facts` and `notes` describe the study. `warnings` do not stop it from running."""

    facts: list[str]
    notes: list[str]
    warnings: list[str]
    v_min_pu: float
    v_max_pu: float


@dataclass(frozen=True)
class _Excess:
    """The worst voltage that vars cannot mend, of `count` such points on one side."""

    left_pu: float
    count: int
    name: str
    v_pu: float
    time_s: float


def check_study(study: Study) -> Findings:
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
    time_s, worst = spread_instants(study, count), dict[str, _Excess]()
    v_min_pu, v_max_pu, sunny, solver_notes = np.inf, -np.inf, False, Notes()
    limits, furthest = scenario.limits, (-np.inf, run.start_s)
    for number, block in enumerate(without_control(study, feeder, time_s)):
        _audit(study, block)
        if not number:
            for text in curve_warnings(scenario, feeder, study.inverters):
                notes.warn("control", text)
        v_min_pu, v_max_pu = min(v_min_pu, block.v_pu.min()), max(v_max_pu, block.v_pu.max())
        past_pu = np.maximum(block.v_pu - limits.v_max_pu, limits.v_min_pu - block.v_pu).max(0)
        furthest = max(furthest, (past_pu.max(), float(block.time_s[past_pu.argmax()])))
        sunny |= bool(block.samples.available_kw.any())
        solver_notes = block.sampler.flow.notes
        for side, excess in _beyond_reach(study, block):
            worst[side] = max(worst.get(side, excess), excess, key=lambda e: e.left_pu)
    gravest = Notes()
    if why := why_not_useful(study, (v_min_pu, v_max_pu), furthest[1]):
        gravest.warn("run", why)
    for side, e in worst.items():
        gravest.warn(
            "run",
            f"{e.count} voltage(s) go {side} the limit by more than all the DERs' vars can mend. "
            f"The worst is {e.name}, {e.v_pu:.4f} pu at {format_clock(round(e.time_s))}. Look at "
            "feeder.source_pu, feeder.taps and feeder.controls, or list the bus in "
            "limits.except_buses.",
        )
    addresses = [(device.host, device.port, device.unit_id) for device in scenario.devices.values()]
    for saved in unfinished(scenario.source, addresses):
        notes.warn(
            "devices",
            "A device is in use, or was never handed back: its earlier settings are in "
            f"{saved.path}. Run `voltvar restore {scenario.source}`.",
        )
    if not sunny:
        notes.warn("data", "The PV gives nothing during this run.")
    notes += solver_notes
    facts += [
        f"Without control, at {len(time_s):,} instants: {v_min_pu:.4f} to {v_max_pu:.4f} pu.",
        f"Audit: the currents balance at every node, to {feeder.worst_mismatch_kva:.2g} kVA.",
    ]
    notes[:0] = gravest
    return Findings(
        facts, notes.texts(), notes.texts(warnings=True), float(v_min_pu), float(v_max_pu)
    )


def _audit(study: Study, block: Uncontrolled) -> None:
    """Solve and audit in OpenDSS an instant that has no power flow, or else the highest."""
    feeder, instant = study.feeder, int(block.v_pu.max(0).argmax())
    sample = block.samples.take(np.array([instant]))
    if sample.positions is not None:
        block.sampler.flow.place(sample.positions[0])
    feeder.injections.set_loads(
        sample.load[0], None if sample.scheduled is None else sample.scheduled[0]
    )
    feeder.injections.set_ders(sample.available_kw[0], np.zeros_like(sample.available_kw[0]))
    try:
        feeder.solve()
        feeder.audit()
        if np.isnan(block.v_pu).any():
            raise RunError("the power flow did not converge.")
    except RunError as error:
        text = f"at {format_clock(round(block.time_s[instant]))} without control, {error}"
        raise InputError(study.scenario.problem("profiles", text)) from None


def _beyond_reach(study: Study, block: Uncontrolled) -> Iterator[tuple[str, _Excess]]:
    """Violations that stay, on the linear model, with all of the DERs' vars against them."""
    limits, feeder, v_pu = study.scenario.limits, study.feeder, block.v_pu
    within = limits.v_min_pu <= v_pu.min() and v_pu.max() <= limits.v_max_pu
    if within or too_large(feeder):
        return
    network = block.sampler.network(block.samples, "ac", with_p=False)
    rises, falls = np.maximum(network.x_rows, 0), np.minimum(network.x_rows, 0)
    names = [
        point.name for point in itertools.compress(feeder.network.points, feeder.topology.judged)
    ]
    for side, left in (
        ("above", v_pu.T + rises @ network.q_min + falls @ network.q_max - limits.v_max_pu),
        ("below", limits.v_min_pu - v_pu.T - rises @ network.q_max - falls @ network.q_min),
    ):
        if count := int((left.max(0) > 0).sum()):
            instant, row = np.unravel_index(left.argmax(), left.shape)
            place = names[row], float(v_pu[row, instant]), float(block.time_s[instant])
            yield side, _Excess(left.max(), count, *place)
