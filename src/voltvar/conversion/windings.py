"""Each transformer as two windings about a pi section, whatever table it is from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .draft import Draft, DraftBus, name_of, origin_of
from .solved import PiSection, Row, cell

_SIDES = ("hv", "mv", "lv")


@dataclass(frozen=True)
class Winding:
    """`letters` are those of the vector group: "d", "y", "yn", "z" or "zn", or "" if unknown."""

    bus: DraftBus
    kv: float
    is_open: bool
    letters: str = ""


@dataclass(frozen=True, eq=False)
class TwoWindings:
    """`tapped` is the winding that takes any ratio off the nameplate's, and `steps` has the least
    and the most ratio of its tap changer and their number.
    """

    table: str
    row: Row
    position: int
    name: str
    windings: tuple[Winding, Winding]
    kva: float
    section: PiSection
    tapped: int = 1
    steps: tuple[float, float, int] | None = None

    @property
    def is_closed(self) -> bool:
        return bool(self.row.in_service) and not any(w.is_open for w in self.windings)


def find_transformers(draft: Draft) -> list[TwoWindings]:
    """It adds to the draft's buses the star point of each three-winding transformer."""
    return [*_two_windings(draft), *_three_windings(draft), *_between_levels(draft)]


def _two_windings(draft: Draft) -> Iterator[TwoWindings]:
    for position, row in enumerate(draft.solved.rows("trafo")):
        letters = _letters(row, 2)
        yield TwoWindings(
            "trafo",
            row,
            position,
            name_of("trafo", row),
            (
                _winding(draft, "t", row, "hv", letters[0]),
                _winding(draft, "t", row, "lv", letters[1]),
            ),
            kva=1000 * row.sn_mva * row.parallel,
            section=draft.solved.section("trafo", position),
            tapped=int(cell(row, "tap_side") != "hv"),
            steps=_steps(row),
        )


def _three_windings(draft: Draft) -> Iterator[TwoWindings]:
    """As in pandapower: three transformers about a star point, each with its own rating."""
    rows = draft.solved.rows("trafo3w")
    for position, row in enumerate(rows):
        name, high = name_of("trafo3w", row), draft.buses[row.hv_bus]
        origin = f"the star point of {origin_of('trafo3w', row)}"
        bus = DraftBus(draft.name("bus", f"{name}_star"), high.kv, origin, xy=high.xy)
        draft.buses[bus.name], star = bus, Winding(bus, row.vn_hv_kv, False, "yn")
        for leg, (side, letters) in enumerate(zip(_SIDES, _letters(row, 3), strict=True)):
            outer = _winding(draft, "t3", row, side, letters)
            has_steps = cell(row, "tap_side") == side and not cell(row, "tap_at_star_point")
            yield TwoWindings(
                "trafo3w",
                row,
                position,
                f"{name}_{side}",
                (star, outer) if leg else (outer, star),
                kva=1000 * getattr(row, f"sn_{side}_mva"),
                section=draft.solved.section("trafo3w", leg * len(rows) + position),
                tapped=int(leg > 0),
                steps=_steps(row) if has_steps else None,
            )


def _between_levels(draft: Draft) -> Iterator[TwoWindings]:
    """pandapower works in per unit, so any branch between two voltage levels is a transformer."""
    for table in ("line", "impedance"):
        for position, row in enumerate(draft.solved.rows(table)):
            one, other = (
                Winding(draft.buses[bus], draft.buses[bus].kv, draft.is_open(table[0], row, bus))
                for bus in (row.from_bus, row.to_bus)
            )
            if one.kv != other.kv:
                draft.note(table, row, "it joins two voltage levels, so it is a transformer.")
                kva = 1000 * cell(row, "sn_mva", math.sqrt(3) * one.kv * cell(row, "max_i_ka", 1))
                section = draft.solved.section(table, position)
                name = name_of(table, row)
                yield TwoWindings(
                    table, row, position, name, (one, other), kva=kva or 1000, section=section
                )


def _winding(draft: Draft, kind: str, row: Row, side: str, letters: str) -> Winding:
    bus = getattr(row, f"{side}_bus")
    kv = getattr(row, f"vn_{side}_kv")
    return Winding(draft.buses[bus], kv, draft.is_open(kind, row, bus), letters)


def _letters(row: Row, count: int) -> list[str]:
    """Each winding's part of a vector group such as "Dyn5" or "YN0yn0d5"."""
    found: list[str] = []
    for letter in str(cell(row, "vector_group", "")).lower():
        if letter in "dyz":
            found.append(letter)
        elif letter == "n" and found and found[-1] in ("y", "z"):
            found[-1] += letter
    return found if len(found) == count else [""] * count


def _steps(row: Row) -> tuple[float, float, int] | None:
    """The range of a tap changer that moves only the ratio."""
    low, high, neutral, step = (
        cell(row, f"tap_{key}") for key in ("min", "max", "neutral", "step_percent")
    )
    if (
        None in (low, high, neutral)
        or not step
        or low == high
        or cell(row, "tap_step_degree")
        or cell(row, "tap_dependency_table")
        or cell(row, "tap_changer_type") == "Ideal"
    ):
        return None
    least, most = sorted(1 + (end - neutral) * step / 100 for end in (low, high))
    return least, most, round(abs(high - low))
