"""Keeping the system matrix regular where nodes are cut off from every source.

A section with nothing to ground makes the matrix singular. OpenDSS then reports every later power
flow as converged, and leaves the voltages as they were.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .engine import Element, Engine, assemble

ANCHOR = "reactor.voltvar_anchor_"
# Far above rounding beside the node's own admittance, and far too weak to move a neutral.
_SHARE, _LEAST_SIEMENS = 1e-10, 1e-9


class Islands:
    """Adds and removes *anchors*: weak shunts to ground at the nodes that have no supply."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._anchors: dict[str, str] = {}  # by node name
        self._in_force: set[str] = set()
        self._replaced: list[str] = []

    def anchor(self, branches: dict[str, Element]) -> None:
        """Give each node that no source reaches a weak shunt, and take it from those now fed.

        `branches` holds the engine's delivery elements, and is brought up to date.
        """
        engine = self._engine
        fed, own = self._supplied(branches)
        self._replace_model_7(fed)
        if fed[1:].all() and not self._in_force:
            return
        names = engine.circuit.YNodeOrder
        unfed = {names[node - 1].lower(): own[node] for node in np.flatnonzero(~fed)[1:]}
        for node in self._in_force - unfed.keys():
            engine.set(self._anchors[node], "enabled", "no")
            del branches[self._anchors[node]]
        for node in [node for node in unfed if node not in self._in_force]:
            if node not in self._anchors:
                self._anchors[node] = f"{ANCHOR}{len(self._anchors)}"
                engine.command(f"New {self._anchors[node]} phases=1 r=1 x=0")
                engine.set(self._anchors[node], "bus1", node)
            engine.set(self._anchors[node], "r", 1 / max(_SHARE * unfed[node], _LEAST_SIEMENS))
            engine.write("enabled", "yes")
        self._in_force = set(unfed)
        engine.rebuild(nodes=True)
        branches.update({self._anchors[n]: engine.element(self._anchors[n]) for n in unfed})

    def stranded_current_sources(self, branches: dict[str, Element]) -> list[str]:
        """The Isources that no voltage source reaches, and whose current has nowhere to go."""
        engine = self._engine
        if not (names := engine.enabled("isource")):
            return []
        fed = self._supplied(branches)[0]
        return [name for name in names if not fed[engine.element(name).nodes].any()]

    def _supplied(self, branches: dict[str, Element]) -> tuple[np.ndarray, np.ndarray]:
        """Whether a voltage source reaches each node, and each node's own admittance."""
        engine = self._engine
        sources = [engine.element() for _ in engine.each("vsource")]
        network = [e for name, e in branches.items() if not name.startswith(ANCHOR)]
        y = abs(assemble(network + sources, engine.circuit.NumNodes + 1))
        y.data[~(y.data > 0)] = 0
        y.eliminate_zeros()
        part = np.r_[-1, connected_components(y[1:, 1:], directed=False)[1]]
        fed = np.isin(part, [part[node] for source in sources for node in source.nodes if node])
        return fed, y.diagonal()

    def _replace_model_7(self, fed: np.ndarray) -> None:
        """A generator of model 7 divides by its voltage, so it is model 1 while it has none."""
        engine, replaced = self._engine, []
        if fed[1:].all() and not self._replaced:
            return
        for name in engine.each("generator"):
            if name in self._replaced or engine.read("model") == "7":
                nodes = engine.element().nodes
                dead = not all(fed[nodes[one]] or fed[nodes[other]] for one, other in engine.legs())
                engine.write("model", 1 if dead else 7)
                replaced += [name] * dead
        self._replaced = replaced
