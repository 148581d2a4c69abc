"""The OpenDSS model as it is being written: its files, its names and its buses."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass

from ..notes import Note, Notes, Severity, listed
from .solved import Row, SolvedNet, cell

# OpenDSS has no ideal source or switch. This moves a voltage by about 1e-6 pu at full load.
SOLID_OHM_PER_KV = 2e-7
_SPELLED = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "æ": "ae", "ł": "l"})
_LONGEST_NAME = 48


def figure(value: float) -> str:
    """A number as it is written, to well within what moves a voltage."""
    return f"{value + 0.0:.8g}"


def impedance(z: complex) -> str:
    return f"[{figure(z.real)} {figure(z.imag)}]"


@dataclass(eq=False)
class DraftBus:
    """One without a ground has its loads and generators in delta."""

    name: str
    kv: float
    origin: str
    in_service: bool = True
    grounded: bool = True
    xy: tuple[float, float] | None = None
    is_used: bool = False

    def terminal(self) -> str:
        """Its name, for an element that connects to it."""
        self.is_used = True
        return self.name


class Draft:
    """`files` has each file's lines. `buses` has pandapower's by index, and our own by name."""

    def __init__(self, solved: SolvedNet, notes: Notes) -> None:
        self.solved, self.net, self.notes = solved, solved.net, notes
        self.files: dict[str, list[str]] = defaultdict(list)
        self._taken: dict[tuple[str, str], int] = {}
        self._subjects: dict[Note, list[str]] = defaultdict(list)
        self.buses: dict[int | str, DraftBus] = {
            row.Index: DraftBus(
                self.name("bus", name_of("bus", row)),
                float(row.vn_kv),
                origin_of("bus", row),
                bool(row.in_service),
            )
            for row in solved.rows("bus")
        }
        self._open_ends = {
            (row.et, row.element, row.bus) for row in solved.rows("switch") if not row.closed
        }

    def name(self, kind: str, wanted: str) -> str:
        """A name like the one wanted that nothing else of its kind has."""
        name = wanted
        while (kind, name) in self._taken:
            self._taken[kind, wanted] += 1
            name = f"{wanted}_{self._taken[kind, wanted]}"
        self._taken[kind, name] = 1
        return name

    def new(self, file: str, kind: str, wanted: str, properties: str, origin: str = "") -> str:
        """Add an element, and give its full name."""
        name = f"{kind}.{self.name(kind, wanted)}"
        self.files[file].append(f"New {name} {properties}" + f"  ! {origin}" * bool(origin))
        return name

    def is_open(self, kind: str, row: Row, bus: int) -> bool:
        """Whether a branch, of the kind "l", "t" or "t3", is cut off from one of its buses."""
        return (kind, row.Index, bus) in self._open_ends or not self.buses[bus].in_service

    def open(self, element: str, terminals: list[bool]) -> None:
        self.files["open_points.dss"] += [
            f"Open {element} term={number}" for number, cut in enumerate(terminals, 1) if cut
        ]

    def shunt(self, file: str, name: str, bus: DraftBus, drawn_kva: complex, origin: str) -> str:
        """An impedance that draws a power at its bus's voltage. Gives its name, or "" for none."""
        if abs(drawn_kva) < 1e-9:
            return ""
        place = f"bus1={bus.terminal()}" + " conn=delta" * (not bus.grounded)
        if not drawn_kva.real and drawn_kva.imag < 0:
            size = f"kv={figure(bus.kv)} kvar={figure(-drawn_kva.imag)}"
            return self.new(file, "Capacitor", name, f"{place} {size}", origin)
        z_ohm = 1000 * bus.kv**2 / drawn_kva.conjugate() * (1 if bus.grounded else 3)
        size = f"r={figure(z_ohm.real)} x={figure(z_ohm.imag)}"
        return self.new(file, "Reactor", name, f"{place} {size}", origin)

    def note(self, table: str, row: Row, text: str, severity: Severity = Severity.CHANGE) -> None:
        """A note that is made once, after the list of all the elements that it is about."""
        self._subjects[Note("model", text, severity)].append(f"{table} {row.Index}")

    def finish_notes(self) -> None:
        for note, names in self._subjects.items():
            self.notes.append(note._replace(text=f"{listed(names)}: {note.text}"))


def safe_name(text: object) -> str:
    """Lower-case letters, digits and underscores, which mean nothing to OpenDSS. It may be ""."""
    letters = unicodedata.normalize("NFKD", str(text).casefold().translate(_SPELLED))
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    name = re.sub("[^a-z0-9]+", "_", plain).strip("_")[:_LONGEST_NAME]
    return "" if name == "none" or name.startswith("voltvar_") else name


def name_of(table: str, row: Row) -> str:
    """An element's own name made safe, or else its table and index."""
    return safe_name(cell(row, "name", "")) or safe_name(f"{table}_{row.Index}")


def origin_of(table: str, row: Row) -> str:
    """The comment that leads back to an element's row. No character of it can end a line."""
    name = str(cell(row, "name", ""))[:100]
    text = f"{table} {row.Index}" + f' "{name}"' * bool(name)
    return "".join(c if c.isprintable() else "?" for c in text)
