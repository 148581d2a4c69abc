"""The three kinds of named reader. `name` is what a key such as `profiles.load_format` takes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...notes import Notes
from ..declaration import Layout
from ..meters.columns import MeterColumns
from ..meters.table import read_meters
from ..meters.time_columns import TimeColumns
from ..meters.vocabulary import Role
from ..readings import Readings, Request
from ..tables import Table

SPLIT_IT = "Split it into a folder with a file per meter, or export it as a table."

# A meter, the label of a channel, the start with its UTC offset, the length in s, and the value.
Row = tuple[str, str, str, str, str]


@dataclass(frozen=True)
class TextReader:
    """For a format that is no table under a header. It recognises the start of the text."""

    name: str
    recognises: Callable[[str], bool]
    read: Callable[[str, Path, Request], Readings]


@dataclass(frozen=True)
class ExportReader:
    """For a table of power or energy. It gives the declaration that a user would have to write."""

    name: str
    recognises: Callable[[Table], bool]
    layout: Callable[[Table, Request], Layout]


@dataclass(frozen=True)
class WeatherReader:
    """For a table of weather. It gives None if the table has none after all."""

    name: str
    recognises: Callable[[Table], bool]
    read: Callable[[Table, Request], Readings | None]


Reader = TextReader | ExportReader | WeatherReader


def read_rows(
    path: Path,
    rows: list[Row],
    roles: Mapping[str, Role],
    request: Request,
    notes: Notes,
    lines: Sequence[int] = (),
) -> Readings:
    """Readings that a format has been taken apart into, with what each label of a channel holds."""
    table = Table(
        path,
        ["meter", "channel", "start", "duration (s)", "value"],
        list(map(list, zip(*rows, strict=True))),
        lines or range(1, len(rows) + 1),
        decimal=".",
        line_word="line" if lines else "row",
        notes=notes,
    )
    times = TimeColumns([2], "start", duration=[3])
    columns = MeterColumns(times, 0, 1, None, {4: Role()}, request.wanted, labels=roles)
    readings = read_meters(table, (), columns, replace(request, stamps=None))
    return replace(readings, layout=None, headers=(), category=None)


def headed(table: Table, columns: Iterable[int]) -> list[str]:
    """Some columns, as a declaration names them."""
    return list(map(table.reference, columns))


def lacking(table: Table, source: str, what: str, request: Request) -> InputError:
    return InputError(
        f"{table.path}: as a file of {source} it should have {what}, and does not. Download that, "
        f'or set {request.key}_format = "table" to go by its headers.'
    )
