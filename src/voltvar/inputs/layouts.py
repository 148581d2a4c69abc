"""Read a file by its named reader, by what the scenario declares, or by what its headers state."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, suggest
from ..notes import listed
from .days import bare_times, slot_columns
from .declaration import Layout, NothingOfTheKind, offer
from .meters.columns import find_meter_columns, unit_above
from .meters.roles import role_of
from .meters.table import read_meters
from .plain import read_days, read_plain
from .readers import READERS, ExportReader, Reader, TextReader, WeatherReader
from .readers.base import lacking
from .readings import Readings, Request
from .tables import Table, fold, is_archive, is_array, is_parquet, read_table, unpack
from .tables.delimited import split_table
from .tables.pieces import open_pieces
from .text import read_bytes, table_text
from .times.columns import time_columns
from .units import ENERGY_UNITS, V_PER_UNIT, split_meter_unit
from .weather.columns import AMBIENT, has_weather, is_light, quantity_of
from .weather.station import stated_station
from .weather.table import read_weather

BY_HEADERS = "table"  # the format that no named reader is tried for
# The keys of a layout that also apply to a format that is no table.
_FOR_ANY_FORMAT = {"unit", "registers", "scale"}
# For each kind of series, the flow that a plain column cannot be, and the one that it is unlikely
# to be. A plant's meter may call its output delivered, and a market may call a load its export.
_OTHER_FLOWS = {"load": ("generation", "export"), "pv": ("usage", "import")}


def read_layout(path: Path, request: Request) -> Readings:
    readers = _allowed_readers(path, request)
    texts = [reader for reader in readers if isinstance(reader, TextReader)]
    tables = [reader for reader in readers if not isinstance(reader, TextReader)]
    header_at = request.layout.header_line

    def text_reader(text: str) -> TextReader | None:
        forced = texts[0] if request.format and texts and not tables else None
        return next((reader for reader in texts if reader.recognises(text)), forced)

    if pieces := open_pieces(
        path,
        encoding=request.encoding,
        decimal=request.decimal,
        header_at=header_at,
        is_table=lambda text: not text_reader(text),
    ):
        if readings := _from_table(*pieces, tables, request, whole=False):
            return readings
        del pieces
    data = unpack(read_bytes(path), path)
    if is_archive(data) or is_array(data) or is_parquet(data):
        if texts and not tables:
            raise InputError(f"{path}: {request.format} is text. Remove {request.key}_format.")
        table = read_table(
            path, decimal=request.decimal, sheet=request.sheet, data=data, header_at=header_at
        )
    else:
        text, notes = table_text(data, path, request.encoding)
        del data
        if reader := text_reader(text):
            _require_no_columns(path, reader, request)
            return _named(reader.read(text, path, request), reader, request)
        table = split_table(text, path, request.decimal, notes, header_at=header_at)
        del text
    readings = _from_table(table, (), tables, request, whole=True)
    assert readings is not None
    return readings


def _allowed_readers(path: Path, request: Request) -> Sequence[Reader]:
    names = sorted({reader.name for reader in READERS} | {BY_HEADERS})
    if request.format and fold(request.format) not in map(fold, names):
        raise InputError(
            f"{path}: {request.key}_format is {request.format!r}, and there is no such reader."
            f"{suggest(request.format, names)} The readers are {listed(names, len(names))}."
        )
    return [own for own in READERS if not request.format or fold(own.name) == fold(request.format)]


def _require_no_columns(path: Path, reader: Reader, request: Request) -> None:
    if keys := request.layout.model_dump(exclude_defaults=True).keys() - _FOR_ANY_FORMAT:
        raise InputError(
            f"{path}: it is read as {reader.name}, which has its own layout. Remove "
            f"{listed(sorted(keys))} from {request.key}_layout."
        )


def _named(readings: Readings, reader: Reader, request: Request) -> Readings:
    if readings.smooth and not request.for_pv:
        raise _only_weather(readings.path, request)
    return replace(readings, reader=reader.name)


def _only_weather(path: Path, request: Request) -> InputError:
    return NothingOfTheKind(
        f"{path}: this is weather, which cannot give {request.key}. Name another file there."
    )


def _from_table(
    table: Table,
    rest: Iterable[Table],
    readers: Sequence[ExportReader | WeatherReader],
    request: Request,
    *,
    whole: bool,
) -> Readings | None:
    """None if the table is not the `whole` file, and is not one to be read in pieces."""
    if not table.lines:
        raise InputError(f"{table.path}: a series needs at least two rows. Add more.")
    layout = request.layout
    reader = next((r for r in readers if request.format or r.recognises(table)), None)
    if isinstance(reader, ExportReader):
        layout = layout.over(reader.layout(table, request))
    table.zone = layout.timezone
    if request.day_first is None:
        request = replace(request, day_first=layout.day_first)
    lit = isinstance(reader, WeatherReader) or (not reader and has_weather(table, request))
    if lit and not layout.flows and request.for_pv:
        if not whole:
            return None
        if isinstance(reader, WeatherReader) and (weather := reader.read(table, request)):
            return _named(weather, reader, request)
        if reader and request.format and not (request.unit or request.wanted):
            raise lacking(table, reader.name, "a column of irradiance", request)
        if not reader and (weather := read_weather(table, request, stated_station(table))):
            return weather
    elif isinstance(reader, WeatherReader) and not (layout.names_readings or request.wanted):
        raise _only_weather(table.path, request)
    readings = _from_columns(table, rest, layout, request, whole=whole)
    if readings and isinstance(reader, ExportReader):
        if layout.registers is not None:
            readings.channels = [replace(c, cumulative=layout.registers) for c in readings.channels]
        return _named(readings, reader, request)
    return readings


def _from_columns(
    table: Table, rest: Iterable[Table], layout: Layout, request: Request, *, whole: bool
) -> Readings | None:
    above = layout.unit or unit_above(table)
    if above and (above in V_PER_UNIT) != (request.kind == "voltage") and above != "pu":
        above = None
    if slots := slot_columns(table, request, layout):
        return read_days(table, slots, request, above) if whole else None
    if columns := find_meter_columns(table, request, layout, whole):
        return read_meters(table, rest, columns, request)
    if not whole:
        return None
    energy = any(split_meter_unit(name)[1] in ENERGY_UNITS for name in table.names)
    bare = (layout.flows or energy) and not (layout.time or time_columns(table))
    if bare and (readings := _without_stamps(table, layout, request)):
        return readings
    readings = read_plain(table, request, above)
    if not (request.columns or request.mapped or layout.values or request.kind == "voltage"):
        _require_kind(readings, request)
    return readings


def _without_stamps(table: Table, layout: Layout, request: Request) -> Readings | None:
    """Flows, or energy, in rows that have no times."""
    times = bare_times(table, request.step_s, request.key)
    timed = replace(
        table,
        names=[*table.references, "time_s"],
        columns=[*table.columns, list(map(repr, times.time_s.tolist()))],
        notes=table.notes + times.notes,
    )
    declared = layout.but(time=[str(timed.width)], meter="", stamps=layout.stamps or "start")
    if (columns := find_meter_columns(timed, request, declared)) is None:
        return None
    readings = read_meters(timed, (), columns, request)
    read_so = readings.layout and readings.layout.but(time=[], stamps=layout.stamps)
    return replace(readings, layout=read_so, headers=table.references)


def _require_kind(readings: Readings, request: Request) -> None:
    """Refuse plain columns whose headers all state that they are something else."""
    headers = [channel.sources[0] for channel in readings.channels]
    if all(is_light(h) or quantity_of(h) in AMBIENT for h in headers[:100]):
        if not request.for_pv:
            raise _only_weather(readings.path, request)
        return
    flows = {role_of(header, request, keyed=False).flow for header in headers[:100]}
    wrong, unlikely = _OTHER_FLOWS[request.kind]
    what = "the PV" if request.for_pv else "the load"
    if flows == {unlikely}:
        readings.notes.warn(
            "data",
            f"{readings.path}: {listed(headers, quoted=True)} is taken as {what}, though its "
            f"header says {unlikely}. If that is meant, name it in {request.key}_columns.",
        )
    elif flows <= {wrong, "voltage"} and readings.layout:
        options = [(f"If {h!r} is {what}", readings.layout.but(values=[h])) for h in headers[:4]]
        raise NothingOfTheKind(
            f"{readings.path}: {listed(headers, quoted=True)} is not {what}, going by its header. "
            f"Name another file in {request.key}, or the column in {request.key}_columns. Or: "
            f"{offer(request.key, options)}"
        )
