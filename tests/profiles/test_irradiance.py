"""Weather files and the power made of them, against pvlib's own readers and its ModelChain."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from support import study_of

import voltvar
from voltvar.inputs.series import read_series

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
DENVER = {"latitude": 39.7, "longitude": -105.2}
HOURS = 3600.0 * np.arange(24)


def test_a_typical_year_is_what_pvlib_reads():
    series = read_series(TMY3)
    frame, station = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023)
    middles = frame.index - pd.Timedelta("30min") - pd.Timestamp("2023-01-01", tz=frame.index.tz)
    assert series.time_s.tolist() == middles.total_seconds().tolist()
    assert (series.values == frame[["ghi", "temp_air", "dhi", "dni", "wind_speed"]]).all(axis=None)
    assert (series.place.latitude, series.zone.offset_s) == (station["latitude"], -5 * 3600)


def test_a_year_of_power_is_that_of_pvlibs_model_chain(scenario, tmp_path):
    arrays = [(20, 180, 1.2), (35, 250, 1.6), (0, 180, 0.9)]
    (tmp_path / "ders.csv").write_text(
        "bus,kva,kw,tilt,azimuth,DC/AC ratio\na,10,,,,\nb,10,,35,250,1.6\nc,10,9,0,,\n"
    )
    time = {"date": "2023-01-01", "duration": "365d"}
    study = study_of(scenario(profiles__pv=str(TMY3), ders={"table": "ders.csv"}, time=time))
    ours = study.profiles.pv(1800 + 3600.0 * np.arange(8760))
    weather, station = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023)
    weather = weather[["ghi", "dni", "dhi", "temp_air", "wind_speed"]].shift(freq="-30min")
    for own, (tilt, azimuth, ratio) in zip(ours.T, arrays, strict=True):
        system = pvlib.pvsystem.PVSystem(
            surface_tilt=tilt,
            surface_azimuth=azimuth,
            albedo=0.2,
            module_parameters={"pdc0": ratio, "gamma_pdc": -0.0037},
            inverter_parameters={"pdc0": 1 / 0.96},
            temperature_model_parameters={"u0": 25, "u1": 6.84},
        )
        chain = pvlib.modelchain.ModelChain(
            system,
            pvlib.location.Location(station["latitude"], station["longitude"]),
            aoi_model="physical",
            spectral_model="no_loss",
            losses_model="pvwatts",
        )
        theirs = chain.run_model(weather).results.ac.to_numpy()
        assert own.sum() == pytest.approx(theirs.sum(), rel=0.004)
        assert np.quantile(np.abs(own - theirs), 0.99) < 0.005


def sunny_day():
    """21 June 2019 at Denver, as the hourly means of a clear sky, stamped at their middles."""
    middles = pd.date_range("2019-06-21 00:30", periods=24, freq="h", tz="Etc/GMT+7")
    return pvlib.location.Location(**DENVER).get_clearsky(middles, linke_turbidity=3).round()


def lines(form, shift="0min", zone="Etc/GMT+7"):
    day = sunny_day().shift(freq=shift).tz_convert(zone)
    return "".join(
        form.format(t=t, h=t.hour + 1, kw=row.ghi / 1000, **row) + "\n" for t, row in day.iterrows()
    )


def epw(zone="Etc/GMT+7", comment=""):
    return (
        "LOCATION,Denver,CO,USA,TMY3,725650,39.7,-105.2,-7.0,0\nDESIGN CONDITIONS,0\n"
        "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
        f"COMMENTS 1,Synthetic\nCOMMENTS 2,{comment}\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    ) + lines(
        "1991,{t.month},{t.day},{h},0,?9?9,20.0,5,40,83000,0,0,300,{ghi},{dni},{dhi},0,0,0,0,0,1.0"
        + ",0" * 13,
        zone=zone,
    )


def pvgis_json():
    day = sunny_day().shift(freq="-30min").tz_convert("UTC")
    hours = [
        {"time(UTC)": f"{t:%Y%m%d:%H%M}", "G(h)": r.ghi, "Gb(n)": r.dni, "Gd(h)": r.dhi}
        for t, r in day.iterrows()
    ]
    location = {**DENVER, "elevation": 0, "irradiance_time_offset": 0.5}
    outputs = {"months_selected": [], "tmy_hourly": hours}
    return json.dumps({"inputs": {"location": location}, "outputs": outputs, "meta": {"inputs": 0}})


NSRDB = (
    "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
    "NSRDB,1,-,39.7,-105.2,{},0,-7,w/m2\n"
    "Year,Month,Day,Hour,Minute,DHI,DNI,GHI,Clearsky GHI,Temperature,Wind Speed,,\n"
)
NSRDB_ROW = "{t.year},{t.month},{t.day},{t.hour},30,{dhi},{dni},{ghi},999,20,1,,"
PVGIS = "Latitude (decimal degrees):\t39.700\nLongitude (decimal degrees):\t-105.200\n"
PVWATTS = (
    '"PVWatts: Hourly PV Performance Data"\n"Requested Location:","denver"\n"Lat (deg N):","39.7"\n'
    '"Long (deg W):","105.2"\n"Elev (m):","0"\n"DC System Size (kW):","{}"\n"Tilt (deg):","20"'
    '\n\n"Month","Day","Hour","Beam Irradiance (W/m^2)","Diffuse Irradiance (W/m^2)",'
    '"Ambient Temperature (C)","Wind Speed (m/s)","Plane of Array Irradiance (W/m^2)",'
    '"Cell Temperature (C)","DC Array Output (W)","AC System Output (W)"\n'
)
PVWATTS_ROW = '"6","21","{t.hour}","{dni}","{dhi}","20","1","7","45","9","{ghi}"'
FORMATS = {
    "tmy3": lambda: (
        '725650,"DENVER, CO",CO,-7.0,39.7,-105.2,0\n'
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source,"
        "DNI (W/m^2),DHI (W/m^2)\n" + lines("06/21/1988,{h:02d}:00,1300,{ghi},1,{dni},{dhi}")
    ),
    "epw": epw,
    "epw from a spreadsheet": lambda: epw().replace(",", ";").replace(".", ","),
    "epw of pvgis": lambda: epw("UTC", "Irradiance Time Offset (h):-0.5"),
    "nsrdb": lambda: NSRDB.format(-7) + lines(NSRDB_ROW),
    "nsrdb in utc": lambda: NSRDB.format(0) + lines(NSRDB_ROW, zone="UTC"),
    "pvgis typical": lambda: (
        PVGIS
        + "Irradiance Time Offset (h): 0.5\nmonth,year\n"
        + "".join(f"{month},2019\n" for month in range(1, 13))
        + "time(UTC),T2m,RH,G(h),Gb(n),Gd(h),IR(h),WS10m\n"
        + lines("{t:%Y%m%d:%H%M},20,50,{ghi},{dni},{dhi},300,1", "-30min", "UTC")
        + "\nT2m: 2-m air temperature (degree Celsius)\n\nPVGIS (c) European Union, 2001-2025\n"
    ),
    "pvgis json": pvgis_json,
    "pvwatts": lambda: PVWATTS.format(4) + lines(PVWATTS_ROW) + '"Totals"' + ',"1"' * 10 + "\n",
}


def power_of(scenario, tmp_path, text, **changes):
    (tmp_path / "weather.csv").write_text(text)
    changes = {"time": {"date": "2024-06-21", "start": "12:00", "duration": "1h"}, **changes}
    study = study_of(scenario(profiles__pv="weather.csv", **changes))
    return study.profiles.pv(HOURS + 1800)[:, 0], study


@pytest.mark.parametrize("name", FORMATS)
def test_one_day_in_each_format_gives_the_same_power(scenario, tmp_path, name):
    plain = "time,ghi,dni,dhi\n" + lines("{t},{ghi},{dni},{dhi}")
    expected, _ = power_of(scenario, tmp_path, plain, site=DENVER)
    found, study = power_of(scenario, tmp_path, FORMATS[name]())
    assert expected[11] > 0.8 and expected[3] == 0
    assert found == pytest.approx(expected, abs=0.003)
    assert study.profiles.clock.utc_offset_s == -7 * 3600
    summer, _ = power_of(scenario, tmp_path, FORMATS[name](), files__timezone="America/Denver")
    assert summer[1:] == pytest.approx(expected[:-1], abs=0.003)


def test_a_models_output_is_the_total_unless_it_is_far_too_small(scenario, tmp_path):
    shares, study = power_of(scenario, tmp_path, PVWATTS.format(50) + lines(PVWATTS_ROW))
    assert shares * study.feeder.ders.kva.sum() == pytest.approx(sunny_day().ghi.to_numpy() / 1000)


def test_a_few_rows_among_much_text(tmp_path):
    rows = "".join(f"20190621:{hour}10,{hour}00,500,60\n" for hour in (18, 19))
    legend = "P: PV system power (W)\nG(i): Irradiance on the plane (W/m2)\nH_sun: Sun height\n"
    (tmp_path / "pv.csv").write_text(f"{PVGIS * 3}time,P,G(i),H_sun\n{rows}\n{legend * 2}")
    series = read_series(tmp_path / "pv.csv")
    assert (series.values.tolist(), series.units) == ([[1800], [1900]], ["W"])


def test_pvgis_series_in_a_plane(scenario, tmp_path):
    def series(slope):
        return (
            f"{PVGIS}Radiation database:\tPVGIS-ERA5\n\n\nSlope: {slope} deg. \nAzimuth: 0 deg. \n"
            "time,Gb(i),Gd(i),Gr(i),H_sun,T2m,WS10m,Int\n"
            + lines("{t:%Y%m%d:%H%M},{ghi},0,0,10,20,1,0.0", zone="UTC")
        )

    flat, _ = power_of(scenario, tmp_path, series(0))
    tilted, study = power_of(scenario, tmp_path, series(30))
    from_ghi, _ = power_of(scenario, tmp_path, "time,GHI\n" + lines("{t},{ghi}"), site=DENVER)
    assert flat == pytest.approx(from_ghi, abs=0.001)
    assert "on one plane" in " ".join(study.notes.texts()) and np.abs(tilted - flat).max() > 0.02


@pytest.mark.parametrize("site", [{}, DENVER])
def test_a_dull_day_gives_dull_output(scenario, tmp_path, site):
    text = "time,Irradiance (kW/m²)\n" + lines("{t},{kw}")
    dull = "time,Irradiance (kW/m²)\n" + "".join(
        f"{t},{ghi / 5000}\n" for t, ghi in sunny_day().ghi.items()
    )
    peaks = [power_of(scenario, tmp_path, t, site=site)[0].max() for t in (text, dull)]
    assert peaks[0] > 0.8 and peaks[1] == pytest.approx(peaks[0] / 5, rel=0.12)


def test_light_at_night_shows_a_wrong_place(scenario, tmp_path):
    with pytest.raises(voltvar.InputError, match=r"sun is down.*site\.longitude"):
        power_of(scenario, tmp_path, FORMATS["tmy3"](), site={"latitude": 39.7, "longitude": 90})


def test_a_typical_year_fits_any_date(scenario):
    def noons(date, days):
        time = {"date": date, "duration": f"{days}d"}
        pv = study_of(scenario(profiles__pv=str(TMY3), time=time)).profiles.pv
        return pv(45000 + 86400.0 * np.arange(days))[:, 0], pv.first_s

    plain, _ = noons("2023-01-01", 365)
    leap, first_s = noons("2024-02-27", 366)
    assert leap == pytest.approx(np.r_[plain[57:59], plain[58:], plain[:57]], abs=0.015)
    assert first_s == pytest.approx(-57 * 86400, abs=3600)


def test_a_measured_year_drives_a_run_as_it_is(scenario, reference_data):
    changes = {
        "profiles__pv": str(reference_data / "irradiance/dtu_2016_1min.parquet"),
        "site": {"latitude": 55.79, "longitude": 12.53},
        "time": {"date": "2016-01-05", "duration": "366d"},
    }
    study = study_of(scenario(**changes))
    pv, time_s = study.profiles.pv, np.arange(0, 366 * 86400, 600.0)
    assert not pv.gaps and "16.6 h" in " ".join(study.notes.texts())
    # Danish arrays yield about 900 kWh per kW of DC rating.
    assert 850 < pv(time_s)[:, 0].sum() / 6 / 1.2 < 1000
    bright = pv.clear_sky(time_s) > 0.5
    assert np.quantile(pv.series(time_s)[bright] / pv.clear_sky(time_s)[bright], 0.8) == (
        pytest.approx(1, abs=0.1)
    )
