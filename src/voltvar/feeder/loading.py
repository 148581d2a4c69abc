"""Bringing a feeder file into an engine, solved and checked for faults."""

import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError, raise_any, suggest
from ..inputs.opendss.last_resort import blame
from ..inputs.opendss.script import Script, read_script
from ..inputs.opendss.trial import refuse_crashes
from ..notes import Notes, listed
from ..scenario import CASES, MAX_NODES, Scenario
from .diagnosis import faults_of_branches, faults_of_elements, refusal
from .elements.edits import EditChecker, note_taps_that_move
from .elements.own_control import OwnControls
from .elements.plants import Plant, take_over
from .elements.properties import note_ignored
from .elements.pv_systems import PvSystem
from .engine import DSSException, Engine, tap_step
from .islands import Islands
from .slow_controls import settle_controls
from .solving import TOLERANCES_PU, Solver

_SNAPSHOT = "miniterations=2 maxiterations=200 maxcontroliter=200 algorithm=normal"
_NOT_SIMULATED = {
    "invcontrol": "InvControl",
    "expcontrol": "ExpControl",
    "storagecontroller": "StorageController",
    "gendispatcher": "GenDispatcher",
    "fuse": "Fuse",
    "recloser": "Recloser",
    "relay": "Relay",
}


def feeder_path(scenario: Scenario) -> Path:
    return Path(scenario.feeder.path or CASES / str(scenario.feeder.case) / "feeder.dss")


@dataclass(frozen=True)
class LoadedModel:
    """A model at nominal load with its controls settled, as plain OpenDSS would settle them."""

    engine: Engine
    script: Script  # without its commands
    islands: Islands
    plants: list[Plant]
    adopted: list[PvSystem]  # disabled in the engine, for DERs to take their place
    controls_off: bool


def load_model(scenario: Scenario, notes: Notes) -> LoadedModel:
    """Run the scenario's model in a new engine. `notes` takes what is changed or left out."""
    path, engine = feeder_path(scenario), Engine()
    script = _run_script(engine, path, scenario, notes)
    engine.command("MakeBusList")
    if engine.circuit.NumNodes > MAX_NODES:
        raise InputError(f"{path}: over the limit of {MAX_NODES:,} nodes. Study a part of it.")
    if problems := list(faults_of_elements(engine)):
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    _leave_out_opened(engine, notes)
    own_controls = OwnControls(engine)
    for class_name, label in _NOT_SIMULATED.items():
        if names := engine.disable(class_name):
            notes.change(
                "model",
                f"{len(names)} {label} object(s) of the model are switched off: {listed(names)}.",
            )
    note_ignored(engine, scenario, notes)
    controls_off = _take_options(engine, scenario, notes)
    _set_sources(engine, scenario, notes)
    _set_taps(engine, scenario)
    if faults := engine.enabled("fault"):
        notes.info(
            "model",
            f"The model ends with {listed(faults)} applied, which stays on for the whole run.",
        )
    islands = Islands(engine)
    held = _solve_nominal(engine, islands, path, notes)
    if engine.tolerance_pu > TOLERANCES_PU[0]:
        notes.info(
            "model",
            f"Power flows are solved to {engine.tolerance_pu:g} pu only, as rounding keeps some "
            "voltages moving. That is usually a section with next to no path to ground.",
        )
    plants, adopted = take_over(engine, own_controls, held, scenario)
    return LoadedModel(engine, script, islands, plants, adopted, controls_off=controls_off)


def _run_script(engine: Engine, path: Path, scenario: Scenario, notes: Notes) -> Script:
    """Run the master file and then the edits, as if each were redirected to in turn."""
    edits, checker = list(map(Path, scenario.feeder.edits)), EditChecker(engine)
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        script = read_script(path, Path(scratch), encoding=scenario.files.encoding, edits=edits)
        refuse_crashes(script, Path(scratch), _NOT_SIMULATED)
        for number, command in enumerate(script.commands):
            blame(command.where)
            if number >= script.edits_from:
                checker.check(command)
            try:
                if command.verb == "solve":
                    _solve_in_script(engine)
                else:
                    engine.command(command.text)
            except (DSSException, UnicodeError) as error:
                raise InputError(
                    f"{command.where}: OpenDSS refuses this line: {refusal(error)} "
                    "Correct or remove it."
                ) from None
    blame(str(path))
    if not engine.dss.NumCircuits:
        raise InputError(f"{path}: it defines no circuit. Give the file with `New Circuit`.")
    notes.extend(script.notes)
    note_taps_that_move(engine, script.commands[script.edits_from :], scenario, notes)
    return replace(script, commands=[])


def _leave_out_opened(engine: Engine, notes: Notes) -> None:
    """OpenDSS keeps some of the current of a load or generator whose terminal is open."""
    opened = []
    for name in engine.each("load", "generator", "pvsystem", "storage"):
        if engine.circuit.ActiveCktElement.IsOpen(1, 0):
            engine.circuit.ActiveCktElement.Enabled = False
            opened.append(name)
    if opened:
        notes.change(
            "model", f"{listed(opened)}: the model opens its terminal, so all of it is left out."
        )


def _ground_neutrals(engine: Engine) -> None:
    """Make a branch of each load's neutral impedance, which OpenDSS's iteration slowly cancels."""
    count = 0
    for _ in engine.each("load"):
        element = engine.circuit.ActiveCktElement
        if engine.number("rneut") >= 0 and not engine.is_delta() and element.NodeOrder[-1]:
            node = f"{element.BusNames[0].partition('.')[0]}.{element.NodeOrder[-1]}"
            r_ohm, x_ohm = max(engine.number("rneut"), 1e-6), engine.number("xneut")
            engine.write("rneut", -1)
            count += 1
            engine.command(f"New reactor.voltvar_neutral_{count} phases=1 r={r_ohm!r} x={x_ohm!r}")
            engine.write("bus1", node)
    if count:
        engine.rebuild(nodes=True)


def _take_options(engine: Engine, scenario: Scenario, notes: Notes) -> bool:
    """Deal with the options that the script leaves set. True if it turns the controls off."""
    if engine.option("loadmodel") == "admittance":
        engine.command("Set loadmodel=powerflow")
        notes.change(
            "model",
            "`Set loadmodel=admittance` is not followed, as it would keep the DERs out of the "
            "power flow. For loads of constant impedance, give them model=2.",
        )
    if engine.reported_phases > 1:
        notes.info(
            "model",
            "The model is of the positive sequence (cktmodel=positive). Powers are those of the "
            "phases that it holds, where OpenDSS reports three times as much.",
        )
    controls_off = engine.option("controlmode") == "off"
    if controls_off and scenario.feeder.controls == "acting":
        notes.change(
            "model",
            '`Set controlmode=off` is not followed, as feeder.controls is "acting". '
            'Set it to "held" to keep the model\'s own taps.',
        )
    return controls_off


def _solve_in_script(engine: Engine) -> None:
    """A script's own Solve moves its regulators, so the final taps depend on it."""
    engine.command(f"Set {_SNAPSHOT}")
    # A half-built model may not solve. `_solve_nominal` judges the whole.
    with suppress(DSSException):
        engine.circuit.Solution.SolveSnap()


def _set_sources(engine: Engine, scenario: Scenario, notes: Notes) -> None:
    sources = engine.enabled("vsource")
    if scenario.feeder.source_pu is not None:
        for name in sources:
            engine.set(name, "pu", scenario.feeder.source_pu)
    if len(sources) > 1 and (scenario.feeder.source_pu is not None or scenario.transmission):
        key = "[transmission]" if scenario.transmission else "feeder.source_pu"
        notes.change("model", f"{key} sets the voltage of every source: {listed(sources)}.")


def _set_taps(engine: Engine, scenario: Scenario) -> None:
    """Fix the taps that the scenario names, and take their controls off."""
    known = [name.partition(".")[2] for name in engine.enabled("transformer")]
    problems = []
    for name, position in scenario.feeder.taps.items():
        if name.lower() not in known:
            text = f"the feeder has no transformer '{name}'.{suggest(name, known)}"
            problems.append(scenario.problem("feeder.taps", text))
            continue
        for control in engine.enabled("regcontrol"):
            if engine.get(control, "transformer").lower() == name.lower():
                engine.set(control, "enabled", "no")
        unit = engine.winding(f"transformer.{name}", 2)
        tap = 1 + position * tap_step(unit)
        if not unit.MinTap - 1e-9 <= tap <= unit.MaxTap + 1e-9:
            text = f"position {position} is beyond the taps of '{name}'. Count from neutral."
            problems.append(scenario.problem("feeder.taps", text))
        unit.Tap = tap
    raise_any(problems)


def _solve_nominal(engine: Engine, islands: Islands, path: Path, notes: Notes) -> set[str]:
    """Gives the names of the generators whose vars were fixed on the way."""
    engine.command(f"Set {_SNAPSHOT}")
    held, solver = set[str](), Solver(engine)
    try:
        engine.rebuild(nodes=True)
        _ground_neutrals(engine)
        branches, controlled = engine.delivery_elements(), engine.option("controlmode") != "off"
        if problems := list(faults_of_branches(engine, branches, controlled)):
            raise InputError(*(f"{path}: {problem}" for problem in problems))
        if stranded := islands.stranded_current_sources(branches):
            for name in stranded:
                engine.set(name, "amps", 0)
            notes.change(
                "model", f"{listed(stranded)}: no voltage source reaches it, so it is left out."
            )
        islands.anchor(branches)
        engine.start_afresh()
        if not any(bus.kVBase for bus in engine.circuit.ActiveBus):
            # OpenDSS measures convergence against the bases; nodes.py then derives the true ones.
            engine.command("CalcVoltageBases")
        held = _hold_voltage_regulation(engine, notes)
        settle_controls(engine, solver)
    except DSSException as error:
        if "control" not in str(error).lower():
            raise InputError(f"{path}: OpenDSS cannot solve it: {refusal(error)}") from None
        notes.info("model", "The regulators and capacitors do not come to rest at nominal load.")
    engine.command("Set controlmode=static")
    if not any(_converges_reliably(engine, tolerance_pu) for tolerance_pu in TOLERANCES_PU):
        engine.tolerance_pu = TOLERANCES_PU[0]  # the Feeder's own solver takes it from here
    volts = np.abs(engine.voltages())
    if np.isfinite(volts).all() and volts.max() < 1:
        raise InputError(
            f"{path}: every voltage solves to zero. The source is off, or its frequency is not "
            "the circuit's: put `Set DefaultBaseFrequency` before `New Circuit`."
        )
    return held


def _hold_voltage_regulation(engine: Engine, notes: Notes) -> set[str]:
    """Fix the vars of model 3 generators, whose own iteration in OpenDSS often never ends."""
    names = [name for name in engine.enabled("generator") if engine.get(name, "model") == "3"]
    if not names:
        return set()
    for _ in range(4):
        with suppress(DSSException):  # the next solve says why
            engine.circuit.Solution.SolveSnap()
        if engine.circuit.Solution.Converged:
            break
        for name in names:
            engine.set(name, "pvfactor", float(engine.get(name, "pvfactor")) / 5)
    else:
        return set()
    # All are read before any generator is changed.
    kvars = [
        -np.reshape(engine.select(name).Powers, (-1, 2)).sum(0)[1] / engine.reported_phases
        for name in names
    ]
    for name, kvar in zip(names, kvars, strict=True):
        scaled = engine.get(name, "status").lower() == "variable"
        engine.write("model", 1)
        engine.write("kvar", kvar / ((scaled and engine.circuit.Solution.GenMult) or 1))
    notes.change(
        "model",
        f"{len(names)} generator(s) that regulate their voltage (model=3) keep the vars that they "
        f"give at nominal load: {listed(names)}.",
    )
    return set(names)


def _converges_reliably(engine: Engine, tolerance_pu: float) -> bool:
    """Whether the power flow converges, and not by luck: solving again must be quick each time."""
    engine.tolerance_pu = tolerance_pu
    if not engine.solve():
        return False
    volts, solution = engine.voltages(), engine.circuit.Solution
    found, quick = volts.copy(), solution.MinIterations + 1
    at_rest = all(engine.solve() and solution.Iterations <= quick for _ in range(8))
    volts[:] = found
    return at_rest or tolerance_pu == TOLERANCES_PU[-1]
