"""A table of irradiance, as readings in standard units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...clock import DAY_S
from ...errors import InputError
from ...notes import Notes
from ..declaration import NothingOfTheKind
from ..plain import in_order, table_times, value_columns
from ..readings import OPTIONAL_QUANTITIES, Channel, Readings, Request, guess_stamps, usual_step_s
from ..tables import Table
from ..times.columns import time_columns
from ..times.zones import FileZone, Times, as_typical
from ..units import per_area, split_meter_unit
from .columns import AMBIENT, has_weather, is_running_sum, weather_columns
from .station import Station

MAX_IRRADIANCE_W_M2 = 2000.0
# A modelled system below this share of the DERs' rating is a sample, and not the feeder's PV.
_SAMPLE_SHARE = 0.1
_M_S_PER_UNIT = {"km": 1 / 3.6, "mph": 1 / 2.237, "mp/h": 1 / 2.237, "(kn": 1 / 1.944}


def read_weather(table: Table, request: Request, station: Station) -> Readings | None:
    """A table's weather, or a PV model's output in it. None for a table of something else."""
    output, has_light = station.output, has_weather(table, request)
    if output is None and not (has_light and request.unit in (None, "W/m2")):
        return None
    notes, layout = Notes(table.notes), request.layout
    request = replace(
        request,
        layout=layout.but(time=layout.time or station.time),
        day_first=request.day_first if station.day_first is None else station.day_first,
    )
    timed = table.columns_named(request.layout.time, f"{request.key}_layout.time")
    chosen = value_columns(table, timed or time_columns(table), request)
    if (
        output is not None
        and output in chosen
        and _is_feeders_pv(table, request, station, has_light, notes)
    ):
        name, unit = split_meter_unit(table.names[output])
        columns, channels = (
            [output],
            [Channel(name, unit or "W", sources=(table.reference(output),))],
        )
    elif quantities := _quantities(table, request, station, chosen):
        columns = list(quantities)
        names = [re.sub(r"\s*[(\[][^)\]]{3,}.*", "", name) for name in table.headers]
        channels = [
            Channel(names[col], None, quantity, sources=(table.reference(col),))
            for col, quantity in quantities.items()
        ]
    else:
        return None
    times = _times(table, request, station)
    readings = in_order(table, times, columns, channels, notes + times.notes, request)
    readings.smooth, readings.place = True, station.place
    if channels[0].quantity != "power":
        _to_standard_units(readings, table, columns, request)
        _select_irradiance(readings, station, request)
        readings.layout = readings.layout and readings.layout.but(values=layout.values)
    return readings


def require_weather(table: Table, request: Request, station: Station) -> Readings:
    """The same, for a format that holds nothing but weather."""
    if not request.for_pv or not (readings := read_weather(table, request, station)):
        raise NothingOfTheKind(
            f"{table.path}: this is weather, which cannot give {request.key}. "
            f"Name a table there, or remove {request.key}_unit."
        )
    return replace(readings, layout=None)


def frame_table(path: Path, stamps: np.ndarray, frame: Any, lines: Sequence[int] = ()) -> Table:
    """What pvlib has read, as a table."""
    columns = [np.datetime_as_string(stamps, "s").tolist()]
    columns += [list(map(str, frame[name].tolist())) for name in frame]
    numbers, word = (lines, "line") if lines else (range(1, len(stamps) + 1), "row")
    return Table(path, ["time", *map(str, frame)], columns, numbers, decimal=".", line_word=word)


def _quantities(
    table: Table, request: Request, station: Station, chosen: list[int]
) -> dict[int, str]:
    if not station.columns:
        return weather_columns(table, request, chosen, station.output is not None)
    found = {c: q for c, q in station.columns.items() if c in chosen or q in AMBIENT}
    return found if set(found.values()) - set(AMBIENT) else {}


def _times(table: Table, request: Request, station: Station) -> Times:
    """A zone that the scenario declares for the file goes before the station's."""
    offset_s = None if request.layout.timezone else station.utc_offset_s
    if offset_s is not None:
        table = replace(table, zone="")
    fixed = offset_s is not None or station.typical
    times = table_times(table, replace(request, timezone=None) if fixed else request)
    local_s = station.local_offset_s
    if offset_s is not None and times.zone:  # Unix time, or stamps with an offset of their own
        local_s, times.notes = (offset_s or None) if local_s is None else local_s, Notes()
    elif offset_s is not None:
        times.zone = FileZone(offset_s)
    if times.zone and local_s is not None:
        times.zone = replace(times.zone, local_offset_s=local_s)
    times = as_typical(times) if station.typical else times
    return replace(times, time_s=times.time_s + station.delay_s, stamps=station.stamps)


def _is_feeders_pv(
    table: Table, request: Request, station: Station, has_light: bool, notes: Notes
) -> bool:
    if request.unit == "W/m2":
        return False
    sample = station.system_kw and station.system_kw < _SAMPLE_SHARE * request.rated_kw
    if request.unit or request.wanted or not (has_light and sample):
        return True
    notes.info(
        "data",
        f"{table.path}: its own system of {station.system_kw:g} kW is far smaller than the DERs, "
        f"so its weather drives their arrays. For its output, name that in {request.key}_columns.",
    )
    return False


def _to_standard_units(
    readings: Readings, table: Table, columns: list[int], request: Request
) -> None:
    step_s = usual_step_s(readings.times.time_s)
    for values, col, channel in zip(readings.values.T, columns, readings.channels, strict=True):
        header = table.headers[col]
        if channel.quantity == "air_temperature":
            if re.search(r"[(\[°_ ](deg ?)?f\b", header, re.I):
                values[:] = (values - 32) / 1.8
            values[values > 200] -= 273.15
            values[np.abs(values) > 70] = np.nan
        elif channel.quantity == "wind_speed":
            values *= next((m_s for unit, m_s in _M_S_PER_UNIT.items() if unit in header), 1)
            values[(values < 0) | (values > 90)] = np.nan
        else:
            values[(values <= -99) | (values == 9999)] = np.nan  # what the formats write for none
            unit = per_area(header)
            if unit and unit[1] and _is_a_sum(values * unit[0], step_s, header, request):
                _to_rises(readings, values, header)
            if unit and unit[1] and not (readings.times.stamps or request.stamps):
                readings.times.stamps = guess_stamps(readings, request)
            if unit:
                values *= unit[0] * (3600 / step_s if unit[1] else 1)
            highest = np.nan_to_num(values).max()
            if not unit and not request.unit and 0 < highest <= 2 and col == columns[0]:
                values *= 1000
                readings.notes.info(
                    "data", f"{table.path}: '{header}' stays under 2, so it is taken as kW/m2."
                )
            _drop_spikes(readings, values, table.where(0, col), request)


def _is_a_sum(wh_m2: np.ndarray, step_s: float, header: str, request: Request) -> bool:
    """A running sum falls only to start again, and as energy per step it would outshine the sun."""
    if request.layout.registers is not None:
        return request.layout.registers
    known = wh_m2[~np.isnan(wh_m2)]
    too_much = (known * 3600 / step_s > MAX_IRRADIANCE_W_M2).sum() > 0.01 * len(known)
    rarely_falls = (np.diff(known) < 0).sum() <= len(known) * step_s / DAY_S + 1
    return bool(rarely_falls and step_s < DAY_S and (too_much or is_running_sum(header)))


def _to_rises(readings: Readings, values: np.ndarray, header: str) -> None:
    """Each step's rise, as that of the usual step. After a reset it is the value itself."""
    steps_s, rises = np.diff(readings.times.time_s), np.diff(values)
    values[1:] = (
        np.where(rises < 0, values[1:], rises) * usual_step_s(readings.times.time_s) / steps_s
    )
    values[0], readings.times.stamps = np.nan, "end"
    readings.notes.info(
        "data", f"{readings.path}: '{header}' is a running sum, so the light is its rise."
    )


def _drop_spikes(readings: Readings, values: np.ndarray, where: str, request: Request) -> None:
    spikes = values > MAX_IRRADIANCE_W_M2
    if spikes.sum() > 0.01 * (values > 0).sum():
        raise InputError(
            f"{where}: the column reaches {np.nanmax(values):,.0f} W/m2, more than the sun "
            f"gives. Correct its unit in the header, or set {request.key}_unit."
        )
    if spikes.any():
        values[spikes] = np.nan
        readings.notes.change(
            "data",
            f"{where}: {int(spikes.sum()):,} value(s) of the column are over "
            f"{MAX_IRRADIANCE_W_M2:,.0f} W/m2 and count as missing.",
        )


def _added(parts: list[tuple[Channel, np.ndarray]]) -> tuple[Channel, np.ndarray]:
    sources = tuple(source for channel, _ in parts for source in channel.sources)
    return Channel("G(i)", None, sources=sources), np.sum([values for _, values in parts], axis=0)


def _select_irradiance(readings: Readings, station: Station, request: Request) -> None:
    """Keep the irradiance that says most of any plane, first, and what refines it."""
    by_quantity: dict[str, list[tuple[Channel, np.ndarray]]] = {}
    for channel, values in zip(readings.channels, readings.values.T, strict=True):
        if not np.isnan(values).all():
            by_quantity.setdefault(channel.quantity, []).append((channel, values))
    if (parts := by_quantity.get("poa_part")) and len(parts) > 1:
        by_quantity.setdefault("poa", [_added(parts)])
    if "flat_beam" in by_quantity and "dhi" in by_quantity:
        by_quantity.setdefault("ghi", [_added([by_quantity[q][0] for q in ("flat_beam", "dhi")])])
    if "ghi" in by_quantity:
        main = {"ghi": "ghi"}
    elif "dni" in by_quantity and "dhi" in by_quantity:
        main = {"dni": "beam", "dhi": "diffuse"}
    elif "poa" in by_quantity:
        main = {"poa": "ghi" if station.slope == 0 else "poa"}
    else:
        raise InputError(
            f"{readings.path}: it has no values of global irradiance, nor of both DNI and DHI. "
            f"Add them, or check {request.key}_columns."
        )
    kept = [
        (replace(channel, unit="W/m2", quantity=meaning), values)
        for quantity, meaning in main.items()
        for channel, values in by_quantity[quantity][: None if len(main) == 1 else 1]
    ]
    optional = sorted(OPTIONAL_QUANTITIES & by_quantity.keys() - main.keys())
    kept += [by_quantity[quantity][0] for quantity in optional]
    readings.channels = [channel for channel, _ in kept]
    readings.values = np.array([values for _, values in kept]).T
