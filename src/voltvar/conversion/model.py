"""A whole network as the files of an OpenDSS model, with pandapower's voltages beside them."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from ..errors import InputError
from ..notes import Notes, Severity, listed
from . import injections, shapes, transformers
from .draft import SOLID_OHM_PER_KV, Draft, figure, impedance, name_of, origin_of, safe_name
from .lines import write_lines
from .reading import Net
from .solved import Row, SolvedNet, cell, tables_in_use
from .vector_groups import connect
from .windings import find_transformers

MASTER, REFERENCE = "master.dss", "reference.csv"
_ELEMENT_FILES = (
    *("line_codes.dss", "lines.dss", "switches.dss", transformers.FILE, "shunts.dss"),
    *(shapes.FILE, "loads.dss", "generators.dss"),
)
_WRITTEN = {"bus", "ext_grid", "line", "trafo", "trafo3w", "impedance", "tcsc", *injections.TABLES}


@dataclass(frozen=True)
class ConvertedModel:
    """
    Attributes
    ----------
    files
        The text of each file, by its path from the model's folder.
    star_points
        The buses that stand for the insides of three-winding transformers.
    year
        That of the yearly shapes, if there are any.
    """

    files: dict[str, str]
    star_points: list[str]
    year: int | None


def convert(net: Net, source: str, notes: Notes) -> ConvertedModel:
    """Solve a pandapower network, and write it for OpenDSS.

    Parameters
    ----------
    net
        The network, which is changed by being solved.
    source
        What messages call it: its file, or its SimBench code.
    notes
        Takes all that is left out or changed.
    """
    solved = SolvedNet(net, source, notes)
    try:
        return _convert(Draft(solved, notes), source)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # pandapower's power flow never looks at much of what is out of service.
        raise InputError(
            f"{source}: a table lacks a value, or names a bus that does not exist ({error!r}). "
            "`pandapower.diagnostic` finds the usual faults."
        ) from None


def _convert(draft: Draft, source: str) -> ConvertedModel:
    _read_coordinates(draft)
    slacks = [("ext_grid", row) for row in draft.solved.rows("ext_grid")]
    slacks += [("gen", row) for row in draft.solved.rows("gen") if row.slack and row.in_service]
    live = [(t, row) for t, row in slacks if row.in_service and draft.buses[row.bus].in_service]
    for table, row in slacks:
        if not (row.in_service and draft.buses[row.bus].in_service):
            draft.note(table, row, "it is out of service, so it is left out.")
    units = find_transformers(draft)
    connections, offsets_deg = connect(draft, units, [draft.buses[row.bus] for _, row in live])
    write_lines(draft)
    draft.files[transformers.FILE] += [transformers.HEADING] * bool(units)
    for unit in units:
        transformers.write_transformer(draft, unit, connections[unit])
    shape_writer = shapes.ShapeWriter(draft)
    injections.InjectionWriter(draft, shape_writer).write()
    sources = [
        _source(draft, table, row, offsets_deg[draft.buses[row.bus]], is_first=not number)
        for number, (table, row) in enumerate(live)
    ]
    _write_buses(draft)
    draft.files[MASTER] = list(_master(draft, source, sources))
    draft.files[REFERENCE] = list(_reference(draft))
    _note_the_rest(draft)
    draft.finish_notes()
    files = {name: "\n".join(lines) + "\n" for name, lines in draft.files.items() if lines}
    stars = [bus.name for key, bus in draft.buses.items() if isinstance(key, str)]
    return ConvertedModel(files, stars, shape_writer.year)


def _read_coordinates(draft: Draft) -> None:
    for row in draft.solved.rows("bus"):
        if geo := cell(row, "geo"):
            with suppress(ValueError, TypeError, LookupError):
                x, y = map(
                    float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
                )
                draft.buses[row.Index].xy = (x, y) if math.isfinite(x + y) else None
            if draft.buses[row.Index].xy is None:
                draft.note("bus", row, "its coordinates are no point, so they are left out.")


def _source(draft: Draft, table: str, row: Row, offset_deg: float, is_first: bool) -> str:
    bus = draft.buses[row.bus]
    name = f"Circuit.{safe_name(draft.net.name or '') or 'network'}"
    if is_first:
        draft.name("Vsource", "source")
    else:
        name = f"Vsource.{draft.name('Vsource', name_of(table, row))}"
    angle_deg = round(draft.net.res_bus.at[row.bus, "va_degree"] + offset_deg, 9)
    solid = impedance(1j * SOLID_OHM_PER_KV * bus.kv)
    sequences = f"z1={solid} z0={solid}"
    if draft.solved.unbalanced:
        # pandapower's source is ideal in the positive sequence alone. 1.1 is IEC 60909's c.
        x_ohm = 1.1 * bus.kv**2 / row.s_sc_max_mva / math.hypot(row.rx_max, 1)
        z2, z0 = x_ohm * complex(row.rx_max, 1), row.x0x_max * x_ohm * complex(row.r0x0_max, 1)
        z1 = impedance(4e-4j * abs(z0))  # any less, and the source would pass for ungrounded
        sequences = f"z1={z1} z2={impedance(z2)} z0={impedance(z0)}"
    elif cell(row, "s_sc_max_mva"):
        text = "it is an ideal source, as in pandapower's power flow, whatever its s_sc_max_mva."
        draft.note(table, row, text, Severity.INFO)
    return (
        f"New {name} bus1={bus.terminal()} basekv={figure(bus.kv)} pu={figure(row.vm_pu)} "
        f"angle={figure(angle_deg)} {sequences}  ! {origin_of(table, row)}"
    )


def _write_buses(draft: Draft) -> None:
    for bus in draft.buses.values():
        if bus.is_used:
            draft.files["buses.dss"].append(
                f"SetkVBase bus={bus.name} kvll={figure(bus.kv)}  ! {bus.origin}"
            )
        if bus.is_used and bus.xy:
            draft.files["coordinates.csv"].append(f"{bus.name},{bus.xy[0]:.10g},{bus.xy[1]:.10g}")
    for row in draft.solved.rows("bus"):
        if not draft.buses[row.Index].is_used:
            draft.note("bus", row, "nothing is connected to it, so it is left out.")


def _master(draft: Draft, source: str, sources: list[str]) -> Iterator[str]:
    levels = sorted({bus.kv for bus in draft.buses.values() if bus.is_used}, reverse=True)
    yield f"! Converted by voltvar from {source!a}."
    yield "! The comment on each element gives its table, index and name in pandapower."
    if draft.net.get("profiles") or source.startswith("SimBench"):
        yield "! SimBench's grids and profiles are under the Open Database License 1.0."
    yield from ("Clear", f"Set DefaultBaseFrequency={figure(draft.net.f_hz)}", *sources, "")
    yield from (f"Redirect {name}" for name in _ELEMENT_FILES if draft.files[name])
    yield from ("", f"Set VoltageBases=[{' '.join(map(figure, levels))}]", "CalcVoltageBases")
    yield from (
        f"Redirect {name}" for name in ("buses.dss", "open_points.dss") if draft.files[name]
    )
    yield from ["BusCoords coordinates.csv"] * bool(draft.files["coordinates.csv"])


def _reference(draft: Draft) -> Iterator[str]:
    yield f"bus,{'va_pu,vb_pu,vc_pu' if draft.solved.unbalanced else 'v_pu'},pandapower_index"
    for index, *v_pu in draft.solved.v_pu.itertuples():
        if draft.buses[index].is_used:
            yield ",".join([draft.buses[index].name, *(f"{v:.8f}" for v in v_pu), str(index)])


def _note_the_rest(draft: Draft) -> None:
    net, notes = draft.net, draft.notes
    if others := [ascii(f"net.{key}") for key in tables_in_use(net) if key not in _WRITTEN]:
        notes.change("model", f"These tables are left out: {listed(others, 20)}.")
    for table in ("trafo", "trafo3w"):
        for row in draft.solved.rows(table):
            if cell(row, "autoTap") or cell(row, "oltc"):
                text = "its tap changer stays at its position, and regulates no voltage."
                draft.note(table, row, text)
    unused = [key for key in ("measurement", "poly_cost", "pwl_cost") if len(net.get(key, ()))]
    unused += ["loadcases"] * bool(len(net.get("loadcases", ())))
    if unused:
        notes.info("model", f"No power flow needs {listed(f'net.{key}' for key in unused)}.")
    if any(net.bus[key].notna().any() for key in ("min_vm_pu", "max_vm_pu") if key in net.bus):
        notes.change(
            "model", "The buses' min_vm_pu and max_vm_pu are left out. The study's are in [limits]."
        )
