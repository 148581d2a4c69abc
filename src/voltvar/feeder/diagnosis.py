"""Finding the element that keeps a model from solving."""

import re
from collections.abc import Iterator

import numpy as np

from .engine import Element, Engine, connected_groups

_SOLID_OHM = 0.01  # OpenDSS's switches have 0.0014


def refusal(error: Exception) -> str:
    """What OpenDSS said, in fewer words where it blames a later command for an element."""
    text = " ".join(str(error.args[-1]).split())
    if found := re.search(r'Inversion Error for (\w+) "([^"]*)"', text):
        return f"{found[1].lower()}.{found[2]} has no impedance, or a length of zero."
    return text


def faults_of_elements(engine: Engine) -> Iterator[str]:
    """Values that OpenDSS accepts, and on which no power flow can be based."""
    if not engine.enabled("vsource"):
        yield "every Vsource is disabled. Enable the one that feeds the network."
    elif engine.circuit.NumBuses < 2:
        yield (
            "it has only the source's bus, so there is no network to study. Add the lines and "
            "loads, or the `Redirect` to their files."
        )
    for name in engine.each("load", "generator", "pvsystem", "storage"):
        factor = engine.number("pf")
        # A factor of 0 is what OpenDSS shows for an element of vars alone.
        if abs(factor) > 1 or (not factor and not abs(engine.number("kvar")) < 1e15):
            cure = "Give it as a fraction, such as 0.95." if factor else "Give its kvar."
            yield f"{name} has pf={factor:g}, which is no power factor. {cure}"
        for key in ("kv", "kva") if name.startswith("pvsystem.") else ("kv",):
            if not engine.number(key) > 0:
                yield f"{name} has {key}={engine.read(key)}. Give it its rating."
        if name.startswith("load.") and engine.read("model") == "8":
            if not engine.is_stated("zipv"):
                yield f"{name} has model=8 and no zipv. Give its seven ZIPV values."
        elif not name.startswith("pvsystem.") and not np.isfinite(engine.number("kw")):
            yield f"{name} has a kW that is no number. Correct it."


def faults_of_branches(
    engine: Engine, branches: dict[str, Element], controlled: bool
) -> Iterator[str]:
    """Branches without impedance, and shorted regulators. `controlled` is whether taps may move."""
    links = []
    for name, branch in branches.items():
        # OpenDSS replaces a transformer that it cannot invert with next to nothing.
        void = name.startswith("transformer.") and not branch.is_open and _has_no_coupling(branch)
        if void or not np.isfinite(branch.y).all():
            yield f"{name} has no impedance, or a rating of zero. Give it a small one."
        elif name.startswith(("line.", "reactor.")) and len(branch.buses) == 2:
            half = len(branch.nodes) // 2
            solid = np.abs(branch.y.diagonal(half)) > 1 / _SOLID_OHM
            ends = zip(branch.nodes[:half][solid], branch.nodes[half:][solid], strict=True)
            links += [(one, other, name) for one, other in ends]
    joint = connected_groups([link[:2] for link in links], engine.circuit.NumNodes + 1)
    regulated = {
        f"transformer.{engine.read('transformer').lower()}" for _ in engine.each("regcontrol")
    }
    for name, branch in branches.items():
        if not name.startswith("transformer.") or branch.is_open:
            continue
        first, second = joint[branch.nodes].reshape(len(branch.buses), -1)[:2]
        joined = first[:-1][first[:-1] == second[:-1]]  # the phases that meet across it
        if len(set(second)) == 1:
            yield f"{name} is shorted: all conductors of its second winding meet. Correct its bus."
        elif (
            (joined != joint[0]).any()
            and first[-1] == second[-1]
            and (
                len(set(engine.get_floats(name, "taps"))) > 1 or (controlled and name in regulated)
            )
        ):
            across = [link for one, _, link in links if joint[one] in joined]
            own = [link for link in across if set(branches[link].buses) <= set(branch.buses)]
            cure = (
                "Both of its windings are on one bus: give the second its own."
                if branch.buses[0] == branch.buses[1]
                else f"Open the bypass, which includes {(own or across)[-1]}."
            )
            yield f"{name} is shorted: its two sides are joined, so any tap is a fault. {cure}"


def _has_no_coupling(transformer: Element) -> bool:
    width = len(transformer.nodes) // len(transformer.buses)
    return bool(np.abs(transformer.y[:width, width:]).max() < 1e-10)


def heaviest_shunt(engine: Engine) -> str:
    """A sentence on the load, or the branch to ground, that draws the most current in per unit."""
    base_kv = {bus.Name.lower(): bus.kVBase for bus in engine.circuit.ActiveBus}
    shunts = [
        name
        for name, branch in engine.delivery_elements().items()
        if len(set(branch.buses)) == 1 and not name.startswith("transformer.")
    ]
    found = []
    for name in [*engine.enabled("load"), *engine.enabled("fault"), *shunts]:
        bus = engine.element(name).buses[0]
        found.append((np.nan_to_num(np.abs(engine.currents()[1]).max()) * base_kv[bus], name, bus))
    if not found or not max(found)[0]:
        return ""
    _, name, bus = max(found)
    if not name.startswith("load."):
        return f"The largest current flows to ground through {name}, at bus '{bus}'."
    return (
        f"The largest current flows into {name}, which has kW={float(engine.get(name, 'kw')):,.0f} "
        f"and kV={engine.read('kv')}, on a bus of {base_kv[bus] * 3**0.5:.3g} kV from line to line."
    )
