"""The connections that give each transformer its phase shift, and what they leave ungrounded.

An OpenDSS transformer shifts by 0 degrees, or by 30 either way between wye and delta, and by 120
more if its phases are rotated. What remains of a shift moves no voltage unless it is in a loop.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from ..feeder.engine import connected_groups
from ..notes import Severity
from .draft import Draft, DraftBus
from .windings import TwoWindings

_NO_ANGLE_DEG = 1e-4


@dataclass(frozen=True)
class VectorGroup:
    """The second winding lags the first by `lag_deg`, which is -30, 0 or 30, and `turns` of 120."""

    is_delta: tuple[bool, bool]
    lag_deg: int
    turns: int
    missing_deg: float


def connect(
    draft: Draft, units: list[TwoWindings], sources: list[DraftBus]
) -> tuple[dict[TwoWindings, VectorGroup], dict[DraftBus, float]]:
    """Each transformer's connection, and the angle to add to each source for the missing shifts.

    It also marks the buses that have no ground.
    """
    area = _areas(draft, closed_only=True)
    plans = []
    for as_stated in (True, False):  # a vector group may contradict the stated shift
        connections = {unit: _connection(unit, as_stated) for unit in units}
        plans.append((connections, *_offsets(connections, area, sources)))
    connections, offsets_deg, in_loops = min(plans, key=lambda plan: len(plan[2]))
    for unit in in_loops:
        text = (
            "it closes a loop whose phase shifts OpenDSS cannot give, as it has only those of "
            "vector groups. The power that they drive round the loop is left out."
        )
        draft.note(unit.table, unit.row, text, Severity.WARNING)
    for unit, connection in connections.items():
        stated = [winding.letters for winding in unit.windings]
        written = ["d" if is_delta else "yn" for is_delta in connection.is_delta]
        if all(stated) and stated != written and draft.solved.unbalanced:
            draft.note(unit.table, unit.row, "its windings are written as delta or earthed wye.")
        elif all(stated) and stated != written:
            text = "its windings are written as delta or earthed wye, with the same balanced flow."
            draft.note(unit.table, unit.row, text)
    _mark_ungrounded(connections, _areas(draft, closed_only=False), sources)
    return connections, {bus: offsets_deg[area[bus]] for bus in sources}


def _connection(unit: TwoWindings, as_stated: bool) -> VectorGroup:
    shift_deg, (first, second) = unit.section.shift_deg, (w.letters for w in unit.windings)
    if as_stated and first and second:
        # A zigzag grounds its side and shifts as a wye behind a delta does.
        is_delta = (first == "d" or second[0] == "z", second == "d" or first[0] == "z")
    else:
        is_delta = (round(shift_deg / 30) % 2 == 1, False)
    choices = [
        VectorGroup(is_delta, lag, turns, (shift_deg - lag - 120 * turns + 180) % 360 - 180)
        for turns in range(3)
        for lag in ((30, -30) if is_delta[0] != is_delta[1] else (0,))
    ]
    return min(choices, key=lambda choice: round(abs(choice.missing_deg), 6))


def _areas(draft: Draft, closed_only: bool) -> dict[DraftBus, int]:
    """A label that the buses share which are joined without a transformer."""
    rows, place = draft.solved.rows, {key: number for number, key in enumerate(draft.buses)}
    links = [(r.bus, r.element, r.closed) for r in rows("switch") if r.et == "b"]
    for table in ("line", "impedance", "tcsc"):
        for row in rows(table):
            is_cut = any(
                draft.is_open(table[0] * (table == "line"), row, bus) for bus in _ends(row)
            )
            links.append((*_ends(row), row.in_service and not is_cut))
    pairs = [
        (place[one], place[other])
        for one, other, closed in links
        if (closed or not closed_only) and draft.buses[one].kv == draft.buses[other].kv
    ]
    return dict(zip(draft.buses.values(), connected_groups(pairs, len(place)), strict=True))


def _ends(row: object) -> tuple[int, int]:
    return row.from_bus, row.to_bus  # type: ignore[attr-defined]


def _offsets(
    connections: dict[TwoWindings, VectorGroup],
    area: dict[DraftBus, int],
    sources: Iterable[DraftBus],
) -> tuple[dict[int, float], list[TwoWindings]]:
    """How far each area's angles are ahead of pandapower's, and the units that contradict that."""
    joined = defaultdict(list)
    for unit, connection in connections.items():
        if unit.is_closed:
            first, second = (area[winding.bus] for winding in unit.windings)
            joined[first].append((second, connection.missing_deg, unit))
            joined[second].append((first, -connection.missing_deg, unit))
    offsets_deg: dict[int, float] = {}
    in_loops: dict[TwoWindings, None] = {}
    for start in (area[bus] for bus in sources):
        reached = [] if start in offsets_deg else [start]
        offsets_deg.setdefault(start, 0.0)
        for near in reached:
            for far, missing_deg, unit in joined[near]:
                if far not in offsets_deg:
                    offsets_deg[far] = offsets_deg[near] + missing_deg
                    reached.append(far)
                gap_deg = offsets_deg[near] + missing_deg - offsets_deg[far]
                if abs((gap_deg + 180) % 360 - 180) > _NO_ANGLE_DEG:
                    in_loops[unit] = None
    return offsets_deg, list(in_loops)


def _mark_ungrounded(
    connections: dict[TwoWindings, VectorGroup], area: dict[DraftBus, int], sources: list[DraftBus]
) -> None:
    """A source grounds its area, and so does a wye winding opposite a delta or a grounded wye."""
    grounded, passing = {area[bus] for bus in sources}, []
    for unit, connection in connections.items():
        ends = [area[winding.bus] for winding in unit.windings]
        if unit.is_closed and not any(connection.is_delta):
            passing.append(set(ends))
        elif unit.is_closed and not all(connection.is_delta):
            grounded.add(ends[connection.is_delta[0]])
    while more := [ends for ends in passing if ends & grounded and ends - grounded]:
        grounded.update(*more)
    for bus, label in area.items():
        bus.grounded = label in grounded
