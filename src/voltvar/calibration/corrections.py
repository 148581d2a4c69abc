"""Corrections to a model, and the files that make them: an OpenDSS script, and a DER table."""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..disk import write_whole
from ..feeder.ders.table import open_der_table
from ..feeder.elements.edits import restated_impedance
from ..inputs.opendss.syntax import write_value
from ..notes import Notes
from ..scenario import Scenario
from .structure import Connection, SeriesSection, Structure

EDITS, DER_TABLE = "edits.dss", "der_table.csv"


@dataclass(frozen=True)
class Corrections:
    """What differs from the model, by its place in the lists of a `Structure`.

    Attributes
    ----------
    phases
        For a connection, which of its pairs it is across.
    factors
        For a section, the factor on its impedance.
    taps
        For a transformer, its tap.
    """

    phases: Mapping[int, int] = field(default_factory=dict)
    factors: Mapping[int, float] = field(default_factory=dict)
    taps: Mapping[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.phases or self.factors or self.taps)


def phase_letters(structure: Structure, connection: Connection, option: int) -> str:
    """Such as "B", or "BC" for a connection between two phases."""
    phases = structure.feeder.network.buses[connection.bus].phases
    return "".join(
        "ABC"[n - 1] if n <= 3 else str(n) for n in connection.pairs[option] if n in phases
    )


def corrected(
    scenario: Scenario, structure: Structure, corrections: Corrections, folder: Path
) -> Scenario:
    """Write the corrections into a folder, and give the scenario that has them."""
    write_whole(folder / EDITS, "\n".join(_script(structure, corrections)) + "\n")
    edits = [*scenario.feeder.edits, str(folder / EDITS)]
    changes: dict[str, object] = {"feeder": scenario.feeder.model_copy(update={"edits": edits})}
    ders = structure.feeder.ders
    places = {
        row: _place(ders[der].bus, ders[der].pairs[0], connection.renumbered[option])
        for index, option in corrections.phases.items()
        for connection in [structure.connections[index]]
        for der in connection.ders
        if (row := ders[der].row) is not None
    }
    if places:
        write_whole(folder / DER_TABLE, _der_table(scenario, places))
        changes["ders"] = scenario.ders.model_copy(update={"table": str(folder / DER_TABLE)})
    return scenario.model_copy(update=changes)


def _word(text: str) -> str:
    return write_value(text, "", EDITS)


def _edit(name: str, settings: str, remark: str = "") -> str:
    kind, _, own = name.partition(".")
    kind = "PVSystem" if kind == "pvsystem" else kind.capitalize()
    line = f"Edit {_word(f'{kind}.{own}')} {settings}"
    return f"{line:<54} ! {remark}" if remark else line


def _place(bus: str, conductors: tuple[int, ...], renumbered: Mapping[int, int]) -> str:
    numbers = [renumbered.get(number, number) for number in conductors]
    return ".".join([bus, *map(str, np.trim_zeros(numbers, "b"))])


def _script(structure: Structure, corrections: Corrections) -> Iterator[str]:
    yield "! Corrections that `voltvar calibrate` found from meters' readings. Run them after the"
    yield "! model, by feeder.edits or by Redirect. Any line can be removed by itself."
    if not corrections:
        yield "! The readings give no reason to change the model."
    if corrections.phases:
        yield "\n! Phases. Beyond a single-phase branch that moves, nodes keep their numbers."
    for index, option in sorted(corrections.phases.items()):
        yield from _moved(structure, structure.connections[index], option)
    if corrections.taps:
        yield "\n! Off-load taps."
    for index, tap in sorted(corrections.taps.items()):
        name, winding, limits = structure.taps[index]
        yield _edit(name, f"wdg={winding} tap={tap:g}", f"was {limits.tap:g}")
    if corrections.factors:
        yield "\n! Impedances. A length stands for all that changes a line's impedance, such as its"
        yield "! conductor. Lines in series get one factor, as only their sum shows."
    for index, factor in sorted(corrections.factors.items()):
        yield from _scaled(structure, structure.sections[index], factor)


def _moved(structure: Structure, connection: Connection, option: int) -> Iterator[str]:
    feeder, renumbered = structure.feeder, connection.renumbered[option]
    remark = "phase {} to {}".format(
        *(phase_letters(structure, connection, i) for i in (0, option))
    )
    if connection.element:
        element = feeder.engine.select(connection.element)
        buses = [name.partition(".")[0].lower() for name in element.BusNames]
        terminals = np.reshape(element.NodeOrder, (len(buses), -1)).tolist()
        wound = connection.element.startswith(("transformer.", "autotrans."))
        settings = [
            (f"wdg={number} bus=" if wound else f"bus{number}=")
            + _word(_place(bus, conductors, renumbered))
            for number, (bus, conductors) in enumerate(zip(buses, terminals, strict=True), 1)
            if bus == connection.bus
        ]
        fed = f", with {len(connection.loads)} load(s)" * connection.is_branch
        yield _edit(connection.element, " ".join(settings), remark + fed)
    for der in (feeder.ders[index] for index in connection.ders):
        if der.element:
            place = _word(_place(der.bus, der.pairs[0], renumbered))
            yield _edit(der.element, f"bus1={place}", remark)
        elif der.origin == "table":
            yield f"! DER {der.name} moves from {remark} in {DER_TABLE}."


def _scaled(structure: Structure, section: SeriesSection, factor: float) -> Iterator[str]:
    engine, change = structure.feeder.engine, f"{100 * (factor - 1):+.0f} %"
    if not section.is_line:
        name = section.branches[0]
        reactances = zip(("xhl", "xht", "xlt"), engine.get_floats(name, "xscarray"), strict=False)
        resistances = " ".join(f"{factor * r:.5g}" for r in engine.get_floats(name, "%rs"))
        settings = " ".join(f"{key}={factor * x:.5g}" for key, x in reactances)
        yield _edit(name, f"{settings} %rs=[{resistances}]", change)
        return
    if len(section.branches) > 1:
        yield f"! {len(section.branches)} lines in series: {change}"
    for name in section.branches:
        length = float(engine.get(name, "length"))
        remark = f"was {length:.5g}" + f": {change}" * (len(section.branches) == 1)
        engine.select(name)
        settings = f"{restated_impedance(engine)} length={factor * length:.5g}"
        yield _edit(name, settings.lstrip(), remark)


def _der_table(scenario: Scenario, places: Mapping[int, str]) -> str:
    """The user's table, in which some rows have another bus and conductors."""
    table, stream = open_der_table(scenario, Notes()), io.StringIO()
    columns = [list(table.texts(column)) for column in range(table.width)]
    for row in places:
        columns[table.find("bus", "bus1") or 0][row] = places[row]
        if (phases := table.find("phases", "phase")) is not None:
            columns[phases][row] = "1"
    commas = scenario.files.decimal == "," or any("," in cell for own in columns for cell in own)
    writer = csv.writer(stream, delimiter=";" if commas else ",", lineterminator="\n")
    writer.writerows([table.names, *zip(*columns, strict=True)])
    return stream.getvalue()
