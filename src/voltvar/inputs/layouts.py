"""Tell which layout a file of load or PV has, and hand it to that layout's reader."""

from pathlib import Path

from ..errors import InputError
from .meters.columns import find_meter_columns
from .meters.formats import green_button_table, is_nem12, is_xml, nem12_table
from .meters.table import read_meters
from .plain import read_plain
from .readings import Readings, Request
from .tables import Table, is_archive, is_array, is_parquet, read_table, unpack
from .tables.delimited import split_table
from .tables.pieces import open_pieces
from .text import read_bytes, table_text
from .weather.formats import is_epw, is_json, read_epw, read_pvgis_json
from .weather.table import has_weather, read_weather


def read_layout(path: Path, request: Request) -> Readings:
    if pieces := open_pieces(path, encoding=request.encoding, decimal=request.decimal):
        head, rest = pieces
        weather = request.for_pv and has_weather(head, request)
        if not weather and (columns := find_meter_columns(head, request, whole=False)):
            return read_meters(head, rest, columns, request)
        del pieces, head, rest
    data = unpack(read_bytes(path), path)
    if is_archive(data) or is_array(data) or is_parquet(data):
        table = read_table(path, decimal=request.decimal, sheet=request.sheet, data=data)
        return _from_table(table, request)
    text, notes = table_text(data, path, request.encoding)
    del data
    if is_epw(text) or is_json(text):
        read = read_epw if is_epw(text) else read_pvgis_json
        if not request.for_pv or not (readings := read(text, path, request)):
            raise InputError(
                f"{path}: this is JSON or weather, which cannot give {request.key}. "
                f"Name a table there, or remove {request.key}_unit."
            )
        return readings
    if is_xml(text):
        table = green_button_table(text, path, request)
    elif is_nem12(text):
        table = nem12_table(text, path)
    else:
        table = split_table(text, path, request.decimal, notes)
    del text
    return _from_table(table, request)


def _from_table(table: Table, request: Request) -> Readings:
    if request.for_pv and (weather := read_weather(table, request)):
        return weather
    if columns := find_meter_columns(table, request):
        return read_meters(table, (), columns, request)
    return read_plain(table, request)
