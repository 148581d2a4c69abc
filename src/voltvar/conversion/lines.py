"""Lines, switches between buses, and series impedances."""

import math

from ..notes import Severity
from .draft import SOLID_OHM_PER_KV, Draft, DraftBus, figure, name_of, origin_of, safe_name
from .solved import Row, cell


def write_lines(draft: Draft) -> None:
    """Those between two voltage levels are left to `transformers`."""
    codes: dict[str, str] = {}
    for row in draft.solved.rows("line"):
        if ends := _ends(draft, row.from_bus, row.to_bus):
            _line(draft, row, ends, codes)
    for row in draft.solved.rows("switch"):
        if row.et == "b":
            _switch(draft, row)
    for position, row in enumerate(draft.solved.rows("impedance")):
        section = draft.solved.section("impedance", position)
        if section.z != section.z_back:
            text = "it differs by direction, and has its from-to impedance in both."
            draft.note("impedance", row, text, Severity.WARNING)
        if ends := _ends(draft, row.from_bus, row.to_bus):
            base_kva = 1000 * draft.net.sn_mva
            if _series(draft, "impedance", row, section.z * 1000 * ends[0].kv ** 2 / base_kva):
                for bus, y in zip(ends, (section.y_from, section.y_to), strict=True):
                    name = f"{name_of('impedance', row)}_shunt"
                    draft.shunt("lines.dss", name, bus, y.conjugate() * base_kva, "its shunt")
    for row in draft.solved.rows("tcsc"):
        if row.in_service:
            _series(draft, "tcsc", row, 1j * draft.solved.result("tcsc", row, "x_ohm"))
            draft.note("tcsc", row, "it keeps the reactance that it has in pandapower's solution.")


def _ends(draft: Draft, one: int, other: int) -> tuple[DraftBus, DraftBus] | None:
    ends = draft.buses[one], draft.buses[other]
    return ends if ends[0].kv == ends[1].kv else None


def _between(one: DraftBus, other: DraftBus) -> str:
    return f"bus1={one.terminal()} bus2={other.terminal()}"


def _line(draft: Draft, row: Row, ends: tuple[DraftBus, DraftBus], codes: dict[str, str]) -> None:
    if (data := _line_data(row)) not in codes:
        wanted = safe_name(cell(row, "std_type", "")) or "line_type"
        wanted += f"_times_{row.parallel:g}" * (row.parallel != 1)
        codes[data] = draft.new("line_codes.dss", "LineCode", wanted, data).partition(".")[2]
    name = name_of("line", row)
    text = f"{_between(*ends)} linecode={codes[data]} length={figure(row.length_km)} units=km"
    element = draft.new("lines.dss", "Line", name, text, origin_of("line", row))
    cut = [not row.in_service or draft.is_open("l", row, bus) for bus in (row.from_bus, row.to_bus)]
    draft.open(element, cut)
    # An OpenDSS line has no conductance. At an open end it acts almost as it would at the other.
    leak_kw = cell(row, "g_us_per_km", 0) * row.length_km * row.parallel * ends[0].kv ** 2 / 1000
    closed = [bus for bus, is_cut in zip(ends, cut, strict=True) if not is_cut]
    for bus in closed:
        draft.shunt("lines.dss", f"{name}_leak", bus, complex(leak_kw / len(closed)), "its g")


def _line_data(row: Row) -> str:
    """All of a line's parallel circuits as one. Without zero-sequence data, they are uncoupled."""
    words = ["nphases=3 units=km"]
    for key, unit, factor in (
        ("r", "ohm", 1 / row.parallel),
        ("x", "ohm", 1 / row.parallel),
        ("c", "nf", row.parallel),
    ):
        positive = getattr(row, f"{key}_{unit}_per_km")
        zero = cell(row, f"{key}0_{unit}_per_km", positive)
        zero = zero if cell(row, "r0_ohm_per_km") or cell(row, "x0_ohm_per_km") else positive
        words.append(f"{key}1={figure(positive * factor)} {key}0={figure(zero * factor)}")
    amps = 1000 * cell(row, "max_i_ka", 0) * cell(row, "df", 1) * row.parallel
    return " ".join([*words, _rating(amps)])


def _rating(amps: float) -> str:
    """A rating of zero is none."""
    text = figure(amps if math.isfinite(amps) else 0)
    return f"normamps={text} emergamps={text}"


def _switch(draft: Draft, row: Row) -> None:
    ends = draft.buses[row.bus], draft.buses[row.element]
    z_ohm = cell(row, "z_ohm", 0)
    z = z_ohm * (2 + 1j) / math.sqrt(5) if z_ohm > 0 else complex(SOLID_OHM_PER_KV * ends[0].kv)
    r, x = figure(z.real), figure(z.imag)
    text = f"{_between(*ends)} switch=yes r1={r} r0={r} x1={x} x0={x} c1=0 c0=0 length=1 units=m"
    text += f" {_rating(1000 * cell(row, 'in_ka', 0))}"
    name, origin = name_of("switch", row), origin_of("switch", row)
    is_open = not (row.closed and all(bus.in_service for bus in ends))
    draft.open(draft.new("switches.dss", "Line", name, text, origin), [is_open] * 2)


def _series(draft: Draft, table: str, row: Row, z_ohm: complex) -> bool:
    """True if it is closed."""
    ends = draft.buses[row.from_bus], draft.buses[row.to_bus]
    text = f"{_between(*ends)} r={figure(z_ohm.real)} x={figure(z_ohm.imag)}"
    element = draft.new("lines.dss", "Reactor", name_of(table, row), text, origin_of(table, row))
    is_open = not (row.in_service and all(bus.in_service for bus in ends))
    draft.open(element, [is_open] * 2)
    return not is_open
