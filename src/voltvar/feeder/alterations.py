"""How a real feeder differs from its model: in lines' lengths, in phases, and in what DERs read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .ders.layout import DerLayout
from .engine import Engine
from .nodes import Bus


class PhaseMove(NamedTuple):
    """Loads, DERs or a single-phase branch that take other conductors of their bus.

    Attributes
    ----------
    conductors
        The number that takes the place of each phase's number.
    elements, ders
        The full names of the loads or of the branch, and the names of the DERs.
    """

    bus: str
    conductors: Mapping[int, int]
    elements: Sequence[str]
    ders: Sequence[str]


@dataclass(frozen=True)
class Alterations:
    """They are made once the model's taps have settled, so that held taps stay the model's.

    Attributes
    ----------
    ders
        The model's DERs. No rule places them again, as it would follow the moved loads.
    lengths
        The factor on the length of some lines, by their full names.
    moves
        What is on another phase.
    sensing_pu
        What each DER adds to the voltage that it reads.
    """

    ders: DerLayout
    lengths: Mapping[str, float]
    moves: Sequence[PhaseMove]
    sensing_pu: np.ndarray

    def apply(self, engine: Engine) -> None:
        """Change the lines and the connections in a loaded model."""
        if self.lengths:
            stretch(engine, self.lengths)
        for move in self.moves:
            for name in move.elements:
                _reconnect(engine, name, move)

    def der_layout(self, buses: Mapping[str, Bus]) -> DerLayout:
        """The DERs on the altered feeder's buses."""
        moved = {name: move.conductors for move in self.moves for name in move.ders}
        ders = [
            replace(der, pairs=tuple((to.get(a, a), to.get(b, b)) for a, b in der.pairs))
            if (to := moved.get(der.name))
            else der
            for der in self.ders
        ]
        return DerLayout(ders, self.ders.columns, self.ders.adopted, buses, self.sensing_pu)


def stretch(engine: Engine, factors: Mapping[str, float]) -> None:
    """Multiply the lengths of some lines, which are given by their full names."""
    from_geometry = False
    for name in engine.each("line"):
        engine.write("length", engine.number("length") * factors.get(name.lower(), 1.0))
        from_geometry = from_geometry or bool(engine.read("geometry") or engine.read("spacing"))
    if from_geometry:  # such a line keeps its whole impedance until the frequency changes
        own_hz = engine.circuit.Solution.Frequency
        for frequency_hz in (2 * own_hz, own_hz):
            engine.circuit.Solution.Frequency = frequency_hz
            engine.rebuild()


def _reconnect(engine: Engine, name: str, move: PhaseMove) -> None:
    element = engine.select(name)
    places = list(element.BusNames)
    for terminal, numbers in enumerate(np.reshape(element.NodeOrder, (len(places), -1)).tolist()):
        if places[terminal].partition(".")[0].lower() == move.bus:
            conductors = (str(move.conductors.get(number, number)) for number in numbers)
            places[terminal] = ".".join([move.bus, *conductors])
    element.BusNames = places
