"""EnergyPlus weather (EPW): a typical year of hourly means, which pvlib reads."""

import csv
import io
import re
from pathlib import Path

from ....errors import InputError
from ...limits import require_size
from ...readings import Readings, Request
from ...weather.station import Station, make_place
from ...weather.table import frame_table, require_weather
from ..base import TextReader

_EPW_HEADER_LINES = 8
_EPW_COLUMNS = ("ghi", "dni", "dhi", "temp_air", "wind_speed")


def _recognises(text: str) -> bool:
    return bool(re.match(r'\s*"?LOCATION"?[,;\t]', text, re.I)) and (
        "DATA PERIODS" in text[:50_000].upper()
    )


def _read(text: str, path: Path, request: Request) -> Readings:
    from pvlib import iotools

    if not _recognises(text):
        raise InputError(f"{path}: EPW starts with LOCATION. Check {request.key}_format.")
    require_size(path, text.count("\n"), 35)
    lines, numbers = _comma_separated(text, path)
    for number, line in zip(numbers, lines[_EPW_HEADER_LINES:], strict=True):
        if not re.match(r"\d{4},\d\d?,\d\d?,\d\d?,\d\d?(,[^,]*){17,30}$", line):
            raise InputError(
                f"{path}, line {number}: this is not a row of an EPW file, which has 35 cells and "
                "starts with the year, month, day, hour and minute. Correct it or remove it."
            )
    try:
        # 2024 has every day that a row can name.
        frame, header = iotools.read_epw(io.StringIO("\n".join(lines)), coerce_year=2024)
    except (ValueError, KeyError, OverflowError) as error:
        raise InputError(
            f"{path}: cannot be read as EPW ({str(error).splitlines()[0][:150]}). Check its "
            "LOCATION line and its dates, or download it again."
        ) from None
    starts = frame.index.tz_localize(None).to_numpy()
    if frame.index.has_duplicates and frame["minute"].nunique() > 1:  # several rows an hour
        minutes = frame["minute"].to_numpy()
        starts = starts + (minutes - minutes.min()).astype("timedelta64[m]")
    units = {name: f"{name} (W/m2)" for name in _EPW_COLUMNS[:3]}
    table = frame_table(path, starts, frame[list(_EPW_COLUMNS)].rename(columns=units), numbers)
    # PVGIS names the local zone here, and yet writes its rows in UTC.
    delay = re.search(r"Irradiance Time Offset \(h\): *(-?\d+\.?\d*)", text[:50_000])
    station = Station(
        make_place(table, header["latitude"], header["longitude"], header["altitude"]),
        utc_offset_s=0.0 if delay else 3600 * header["TZ"],
        local_offset_s=3600 * header["TZ"],
        stamps=None if delay else "start",
        delay_s=3600 * (1 + float(delay[1])) if delay else 0.0,
        typical=True,
    )
    return require_weather(table, request, station)


def _comma_separated(text: str, path: Path) -> tuple[list[str], list[int]]:
    """An EPW file as the standard has it, even from a spreadsheet; and its data rows' lines."""
    delimiter = text.lstrip().replace('"', "")[len("LOCATION")]
    lines, numbers = list[str](), list[int]()
    header_ends = False
    for number, line in enumerate(text.split("\n"), 1):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
        except csv.Error:
            raise InputError(f"{path}, line {number}: a cell is too long. Remove it.") from None
        if header_ends and any(cells):
            numbers.append(number)
        elif lines or not any(cells):
            header_ends |= bool(cells) and cells[0].upper() == "DATA PERIODS"
            continue
        lines.append(",".join(cell.replace(",", ".") for cell in cells[:35]))
    if not numbers:
        raise InputError(f"{path}: there are no rows under DATA PERIODS. Download it again.")
    return [lines[0], *["-" + "," * 34] * (_EPW_HEADER_LINES - 1), *lines[1:]], numbers


READER = TextReader("epw", _recognises, _read)
