"""Signs at nominal load that a model is wrong, as a converted one often is."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...feeder import Feeder
from ...feeder.engine import Element, tap_step
from ...notes import Notes, listed
from ...scenario import Scenario
from ..screening.voltages import past_limits_pu

FAR_OUTSIDE_PU = 0.03  # the IEEE test feeders, which were chosen to be hard, stay within this
_NUDGE_PU = 0.05  # of a tap: more than any regulator's band
_REGULATOR_XHL_PERCENT = 1.0  # a transformer between two levels has 2 % or more
_REGULATOR_NAME = re.compile(r"reg|(?<![a-z])s?vr(?![a-z])")
_NO_LOAD_A, _LIGHT_LOAD = 1e-3, 0.25


def doubt_voltages(scenario: Scenario, feeder: Feeder, notes: Notes) -> None:
    """Warn if a feeder that is still at nominal load with no PV is far outside the limits."""
    v_pu = feeder.topology.judged_meter(feeder.network.volts)
    past_pu = past_limits_pu(scenario.limits, v_pu)
    if past_pu.max(initial=0) <= FAR_OUTSIDE_PU:
        return
    worst = int(past_pu.argmax())
    point = feeder.network.points[np.flatnonzero(feeder.topology.judged)[worst]]
    notes.warn(
        "model",
        f"At its own nominal load with no PV, the model is far outside the limits: {point.name} is "
        f"at {v_pu[worst]:.3f} pu, and {(past_pu > 0).sum():,} of {len(v_pu):,} voltages are "
        "outside. Few real feeders are. Look at its regulators, taps, source voltage, and the "
        "units of lengths and loads, and compare it with other voltages by feeder.reference.",
    )


def doubt_regulators(scenario: Scenario, feeder: Feeder, notes: Notes) -> None:
    """Warn of each regulator that does not regulate. `feeder` is at nominal load, and stays so."""
    names_by_cause = defaultdict(list)
    for name, cause in (*_without_control(scenario, feeder), *_with_control(feeder)):
        names_by_cause[cause].append(name)
    for cause, names in names_by_cause.items():
        notes.warn("model", f"{listed(names)}: this regulator does not regulate. {cause}")


def _without_control(scenario: Scenario, feeder: Feeder) -> Iterator[tuple[str, str]]:
    """A tap away from neutral, on any phase, shows that the model's author fixed it there."""
    if scenario.feeder.path is None:
        return  # the bundled cases say that theirs are at neutral
    engine, network = feeder.engine, feeder.network
    fixed = {f"transformer.{name.lower()}" for name in scenario.feeder.taps}
    excepted = {name.lower() for name in scenario.limits.except_buses}
    controlled, banks = network.controls.tap_windings, defaultdict(list)
    for name, branch in network.branches.items():
        if _is_step_regulator(feeder, branch) and not excepted & {*branch.buses}:
            banks[frozenset(branch.buses)].append(name)
    for names in banks.values():
        idle = [name for name in names if name not in controlled or feeder.loaded.controls_off]
        if any(name in fixed or {*engine.get_floats(name, "taps")} != {1} for name in idle):
            continue
        for name in idle:
            why = "the model sets controlmode=off" if name in controlled else "no RegControl acts"
            yield name, f"It is at neutral, and {why}. Give it a control, or a tap in feeder.taps."


def _is_step_regulator(feeder: Feeder, branch: Element) -> bool:
    if not branch.name.startswith("transformer.") or branch.is_open or len(branch.buses) != 2:
        return False
    one_v, other_v = (feeder.network.buses[bus].base_v for bus in branch.buses)
    return abs(one_v / other_v - 1) < 0.01 and (
        branch.name in feeder.network.controls.tap_windings
        or bool(_REGULATOR_NAME.search(branch.name.partition(".")[2]))
        or 0 < float(feeder.engine.get(branch.name, "xhl")) < _REGULATOR_XHL_PERCENT
    )


def _with_control(feeder: Feeder) -> Iterator[tuple[str, str]]:
    """Each tap is moved by hand, in a copy of the feeder. A control that works moves it back."""
    if not feeder.network.controls.tap_windings or feeder.loaded.controls_off:
        return
    copy = feeder.reloaded()
    engine, network, controls = copy.engine, copy.network, copy.network.controls
    controls.settle()
    at_rest, volts = controls.positions(), np.abs(engine.voltages())
    branches = {
        name: network.branches[name] for name in controls.tap_windings.keys() & network.branches
    }
    # One without a supply has nothing to regulate.
    live = [name for name, b in branches.items() if not b.is_open and volts[b.nodes].max() > 1]
    unloaded = {name for name in live if _least_current_a(copy, name) < _NO_LOAD_A}
    at_an_end = {}
    for name in sorted(live):
        unit = engine.winding(name, controls.tap_windings[name])
        step, below, above = tap_step(unit), unit.Tap - unit.MinTap, unit.MaxTap - unit.Tap
        if name in unloaded:
            yield name, "No load is fed through it. Look at its buses, and for a line beside it."
        elif min(below, above) < step / 2:
            at_an_end[name] = "lowest" if below < above else "highest"
        else:
            nudge = round(min(_NUDGE_PU, max(below, above)) / step) * (1 if above > below else -1)
            controls.restore({name: at_rest[name] + nudge})
            controls.settle()
            if controls.positions()[name] == at_rest[name] + nudge:
                yield (
                    name,
                    (
                        f"Moved by {abs(nudge)} steps, it stays there. Look at its control's "
                        "winding, band and maxtapchange, and for a line beside it."
                    ),
                )
            controls.restore(at_rest)
    if at_an_end:  # a sound one may run out of taps at the peak, but not at light load too
        copy.injections.set_loads(np.full(len(copy.injections.loads), _LIGHT_LOAD))
        controls.settle()
    for name, end in at_an_end.items():
        if controls.positions()[name] == at_rest[name]:
            yield (
                name,
                (
                    f"It is at its {end} tap at nominal load, and at {_LIGHT_LOAD:.0%} of it. Look "
                    "at its control's vreg, ptratio, winding and line-drop compensation."
                ),
            )


def _least_current_a(feeder: Feeder, name: str) -> float:
    """Of the windings of a transformer, as a core draws current on one side only."""
    terminals = feeder.engine.select(name).NumTerminals
    return float(np.abs(feeder.engine.currents()[1]).reshape(terminals, -1).max(1).min())
