"""The zones and the means of weather services: each file has 500 W/m2 at 11:30 UTC."""

import io
import json

import numpy as np
import pandas as pd
import pvlib
import pytest

from inputs.exports import lines
from voltvar.errors import InputError

STARTS = pd.date_range("2023-08-17 08:00", periods=8, freq="h")
HALF = pd.Timedelta("30min")


def light(i):
    return 200 + 100 * i


def open_meteo(header, row, offset_h=0):
    place = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    place += f"48.2,16.4,170.0,{int(3600 * offset_h)},Europe/Vienna,X\n\n"
    return f"{place}{header}\n" + lines(row, STARTS + pd.Timedelta(hours=offset_h))


def open_meteo_json():
    hourly = {"time": [f"{t:%FT%R}" for t in STARTS + pd.Timedelta("3h")]}
    hourly["shortwave_radiation"] = list(map(light, range(8)))
    about = {"latitude": 48.2, "longitude": 16.4, "utc_offset_seconds": 7200}
    return json.dumps(about | {"hourly_units": {"shortwave_radiation": "W/m²"}, "hourly": hourly})


def solaranywhere(method="End", shift=2 * HALF, tmy3=False):
    first = (
        "0,Somewhere,NA,-5,41.9,-72.7,50,Data Version: 3.6 / Type: Timeseries / LatLon Resolution: "
        f"0.010 / Time Resolution: 60 minutes / Averaging Method: {method} of Period\n"
    )
    local = STARTS + shift - pd.Timedelta("5h")
    if tmy3:
        header = "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)\n"
        return first + header + lines(lambda a, b, i: f"{a:%m/%d/%Y,%R},{light(i)}", local)
    return (
        first + "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,AmbientTemperature "
        "(deg C),Clear Sky GHI,ObservationTime(GMT)\n"
    ) + lines(
        lambda a, b, i: f"{a:%m/%d/%Y %R},{light(i)},-999,999,{a + pd.Timedelta('5h'):%m/%d/%Y %R}",
        local,
    )


MEANS = "time,shortwave_radiation (W/m²)"
FILES = [
    ("open-meteo", open_meteo(MEANS, lambda a, b, i: f"{b:%FT%R},{light(i)}")),
    ("open-meteo", open_meteo(MEANS, lambda a, b, i: f"{b:%FT%R},{light(i)}", 1)),
    ("open-meteo", open_meteo(MEANS, lambda a, b, i: f"{b:%FT%R},{light(i)}", 5.5)),
    ("open-meteo", open_meteo(MEANS, lambda a, b, i: f"{b.timestamp() - 7200:.0f},{light(i)}", 2)),
    (
        "open-meteo",
        open_meteo(
            "time,terrestrial_radiation (W/m²),shortwave_radiation_instant (W/m²)",
            lambda a, b, i: f"{a:%FT%R},1100,{light(i) - 50}",
        ),
    ),
    (
        "open-meteo",
        open_meteo(
            "time,direct_radiation (W/m²),diffuse_radiation (W/m²),direct_radiation_instant (W/m²)",
            lambda a, b, i: f"{b:%FT%R},{light(i) - 80},80,7",
        ),
    ),
    (
        "open-meteo",
        open_meteo(MEANS, lambda a, b, i: f"{b:%FT%R},{light(i)}")
        + "\ntime,shortwave_radiation_sum (MJ/m²)\n2023-08-17,21.5\n",
    ),
    ("open-meteo", open_meteo_json()),
    ("solaranywhere", solaranywhere()),
    ("solaranywhere", solaranywhere("Middle", HALF)),
    ("solaranywhere", solaranywhere(tmy3=True)),
    (
        "midc",
        "DATE (MM/DD/YYYY),CST,Global CM22 (Accumulated) [kWhr/m^2],Global CM22 [W/m^2],"
        "Global LI-200 [W/m^2],Global UVA [W/m^2]\n"
        + lines(lambda a, b, i: f"{a:%m/%d/%Y,%R},{i / 2},{light(i)},3,40", STARTS - 11 * HALF),
    ),
    ("table", "PeriodEnd,Ghi\n" + lines(lambda a, b, i: f"{b:%FT%T}Z,{light(i)}", STARTS)),
    (
        "table",
        "Time (UTC),Pyranometer total (kWh/m2),Pyranometer (W/m2)\n"
        + lines(lambda a, b, i: f"{a + HALF},{i / 2},{light(i)}", STARTS),
    ),
    (
        "table",
        "time_utc,Irradiation today (Wh/m²)\n"
        + lines(lambda a, b, i: f"{b},{sum(map(light, range(i + 1)))}", STARTS),
    ),
]


def at_utc(series, hour):
    time_s = 3600 * hour + series.zone.offset_s
    return np.interp(time_s, series.time_s, series.values[:, 0])


@pytest.mark.parametrize(("reader", "text"), FILES, ids=lambda value: value[:12])
@pytest.mark.parametrize("zone", [None, "Europe/Vienna"])
def test_the_light_comes_at_its_time(export, reader, text, zone):
    series = export(text, "pv", timezone=zone)
    assert (series.reader, series.columns_of("ghi")) == (reader, [0])
    assert at_utc(series, 11.5) == pytest.approx(500)


def test_solaranywhere_has_pvlibs_zone_and_place(export, tmp_path):
    series = export(solaranywhere(), "pv")
    frame, about = pvlib.iotools.read_solaranywhere(tmp_path / "export.csv")
    middles = frame.index - HALF - frame.index[0].normalize()
    assert series.time_s.tolist() == middles.total_seconds().tolist()
    assert (series.zone.offset_s, series.place.latitude) == (3600 * about["TZ"], about["latitude"])
    assert not series.typical and series.values[:, 0].tolist() == frame.ghi.tolist()


def test_midc_has_pvlibs_zone(export):
    text = FILES[11][1]
    frame, series = pvlib.iotools.read_midc(io.StringIO(text)), export(text, "pv")
    assert series.zone.offset_s == frame.index[0].utcoffset().total_seconds()


def test_a_reader_of_weather_that_is_forced_needs_weather(export):
    with pytest.raises(InputError, match="solaranywhere it should have a column"):
        export("time,pv\n12:00,1\n13:00,2\n", "pv", format="Solar Anywhere")


@pytest.mark.parametrize("number", [0, 7, 8, 11, 12])
def test_weather_is_no_load(export, number):
    with pytest.raises(InputError, match="this is weather"):
        export(FILES[number][1])


def test_open_meteos_clear_sky_is_not_the_weather(export):
    header = "time,shortwave_radiation_clear_sky (W/m²),shortwave_radiation (W/m²)"
    series = export(open_meteo(header, lambda a, b, i: f"{b:%FT%R},999,{light(i)}"), "pv")
    assert series.values[:, 0].tolist() == list(map(light, range(8)))
