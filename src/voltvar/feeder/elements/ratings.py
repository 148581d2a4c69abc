"""What the model says of its branches beyond their admittance: ratings and lengths."""

import json
from dataclasses import dataclass
from functools import cache

from ..engine import Engine

_DEFAULT_LINE_A, _DEFAULT_TRANSFORMER_KVA = 400.0, 1000.0
_RATING_KEYS = {"normamps", "kva", "normhkva"}
# By the number that OpenDSS gives each unit: miles, kft, km, m, ft, inches, cm and mm.
_KM = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_SWITCH_LENGTH = 0.001


@dataclass(frozen=True)
class Rating:
    """The normal rating of the first `phases` conductors of a branch's first terminal."""

    name: str
    phases: int
    amps: float
    is_default: bool


def read_ratings(engine: Engine, names: list[str]) -> list[Rating]:
    """The ratings of the lines and transformers among `names`, leaving out those rated at zero."""
    circuit, found = engine.circuit, []

    @cache
    def states_rating(kind: str, name: str) -> bool:
        circuit.SetActiveClass(kind)
        circuit.ActiveClass.Name = name
        own = {k.lower(): v for k, v in json.loads(circuit.ActiveDSSElement.ToJSON(0)).items()}
        for code in ("linecode", "xfmrcode"):
            if own.get(code):  # which copies its rating into the element, stated or not
                return states_rating(code, own[code])
        return bool(_RATING_KEYS & own.keys())

    for name in names:
        kind, _, short = name.partition(".")
        if kind not in ("line", "transformer", "autotrans"):
            continue
        phases, amps = engine.select(name).NumPhases, circuit.ActiveCktElement.NormalAmps
        if kind == "line":
            suspect = amps == _DEFAULT_LINE_A
        else:
            suspect = engine.get_floats(name, "kvas")[0] == _DEFAULT_TRANSFORMER_KVA
        if amps > 0:
            found.append(Rating(name, phases, amps, suspect and not states_rating(kind, short)))
    return found


def read_lengths(engine: Engine) -> tuple[dict[str, float], str]:
    """Each line's length, and their unit: "km", or "" where the model does not state one."""
    circuit, lengths = engine.circuit, {}
    code_units = {code.Name.lower(): int(code.Units) for code in circuit.LineCodes}
    for line in circuit.Lines:
        unit = int(line.Units) or code_units.get(line.LineCode.lower(), 0)
        if unit or not (line.IsSwitch or line.Length <= _SWITCH_LENGTH):
            lengths[f"line.{line.Name.lower()}"] = line.Length, unit
    known = sum(bool(unit) for _, unit in lengths.values())
    if known > len(lengths) / 2:  # the few without a unit are jumpers, as a rule
        return {name: size * _KM.get(unit, 0) for name, (size, unit) in lengths.items()}, "km"
    return {name: size for name, (size, _) in lengths.items()}, ""
