"""Profiles and forecasts: synthetic statistics, units, columns, dates, and causality."""

import numpy as np
import pytest
from support import SMALL_FEEDER, study_of

import voltvar
from voltvar.profiles.synthetic import DECLINATION_DEG, LATITUDE_DEG, SyntheticPv, clear_sky

NOON = np.array([46800.0])


def test_clear_sky_is_pvlibs_haurwitz():
    from pandas import Series
    from pvlib import clearsky, solarposition

    hours = np.arange(7, 19.5, 0.5)
    angles = np.radians([LATITUDE_DEG, DECLINATION_DEG])
    zenith = solarposition.solar_zenith_analytical(
        angles[0], np.radians(15 * (hours - 13)), angles[1]
    )
    ghi = clearsky.haurwitz(Series(np.degrees(zenith))).ghi.to_numpy()
    assert clear_sky(3600 * hours) == pytest.approx(ghi / ghi.max())


def test_synthetic_ramps_are_like_the_measured_ones(reference_data):
    measured = np.loadtxt(reference_data / "pv/pcloud.csv")
    days = [SyntheticPv(seed, 0.15)(np.arange(86400.0))[:, 0] for seed in range(3)]
    for lag in (1, 10, 60):
        ramps = [
            np.abs(x[lag:] - x[:-lag])[8 * 3600 : 16 * 3600]
            for x in (measured / measured.max(), *days)
        ]
        for statistic in (np.std, lambda x: np.quantile(x, 0.99)):
            assert np.mean([statistic(x) for x in ramps[1:]]) == pytest.approx(
                statistic(ramps[0]), rel=0.25
            )


@pytest.mark.parametrize(
    ("text", "changes", "shares"),
    [
        ("time_s,pv\n0,-1\n46800,100\n86400,200\n", {}, [0.45] * 3),
        ("time_s,pv\n0,0\n46800,0.5\n86400,0\n", {"pv_unit": "pu"}, [0.5] * 3),
        ("time_s,pv (kW)\n0,0\n46800,50.7\n86400,0\n", {}, [0.5] * 3),
        ("time_s,pv\n0,0\n46800,50700\n86400,0\n", {"pv_unit": "W"}, [0.5] * 3),
        ("time_s,PVC_kW,pva_W,pvb_kW\n46700,13,0,26\n46900,13,0,26\n", {}, [0, 0.5, 1]),
        ("time_s,temperature,pv\n0,9,0\n46800,20,3\n86400,40,0\n", {}, [0.9] * 3),
        ("0\n4\n2\n", {"pv_step": "13h"}, [0.9] * 3),
    ],
)
def test_pv_units_and_columns(scenario, tmp_path, text, changes, shares):
    (tmp_path / "pv.csv").write_text(text)
    study = study_of(scenario(profiles={"pv": "pv.csv", **changes}))
    assert study.profiles.pv(NOON)[0] == pytest.approx(shares)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,pv\n0,1\n60,1\n", "misses part of the run"),
        ("time_s,pva,pvb,pcv\n0,1,1,1\n86400,1,1,1\n", "no column for DER 'pvc'"),
        ("time_s,north,south\n0,1,1\n86400,1,1\n", "profiles.pv_columns"),
        ("time_s,pv_kw\n0,9000\n86400,9000\n", "its true unit"),
        ("time_s,pv\n0,-5\n86400,-9\n", "mostly negative"),
        ("time_s,pv\n0,5\n60,5\n120,5\n60000,5\n60060,5\n", "no data from"),
    ],
)
def test_unusable_profiles_are_refused(scenario, tmp_path, text, words):
    (tmp_path / "pv.csv").write_text(text)
    with pytest.raises(voltvar.InputError, match=words):
        study_of(scenario(profiles__pv="pv.csv"))


def test_dated_files_are_aligned_by_the_calendar(scenario, tmp_path):
    for name, days in (("load", (1, 2, 3)), ("pv", (2, 3))):
        rows = [f"2024-06-0{day} {hour:02d}:00,{day / 10}" for day in days for hour in range(24)]
        (tmp_path / f"{name}.csv").write_text("\n".join([f"time,{name}_pu", *rows]))
    for changes, value in (({}, 0.2), ({"time__date": "2024-06-03"}, 0.3)):
        profiles = study_of(
            scenario(profiles={"load": "load.csv", "pv": "pv.csv"}, **changes)
        ).profiles
        assert (profiles.load(NOON)[0, 0], profiles.pv(NOON)[0, 0]) == pytest.approx((value, value))


@pytest.mark.parametrize(("longitude", "in_utc"), [(0, True), (-105, False)])
def test_times_are_said_to_be_in_utc_unless_the_site_gives_a_clock(
    scenario, tmp_path, longitude, in_utc
):
    (tmp_path / "load.csv").write_text("time,load\n2024-06-21T00:00Z,1\n2024-06-23T00:00Z,1\n")
    path = scenario(profiles__load="load.csv", site={"latitude": 40, "longitude": longitude})
    assert ("the times are in UTC" in " ".join(study_of(path).notes.texts())) == in_utc


def test_attached_load_shapes(scenario):
    shapes = (
        "New LoadShape.day npts=2 interval=13 mult=[0.5 0.1]\nLoad.a.daily=day\n"
        "New LoadShape.kw npts=2 interval=13 mult=[4 8] useactual=yes\nLoad.b.yearly=kw\n"
    )
    study = study_of(scenario(feeder=SMALL_FEEDER + shapes, profiles__load="feeder"))
    assert study.profiles.load(NOON)[0] * study.feeder.injections.load_kw == pytest.approx(
        [7, 4, 5]
    )


@pytest.mark.parametrize("name", ["pclear.csv", "pcloud.csv", "serf_east_1min_ac_power.csv"])
def test_measured_files_drive_a_run_as_they_are(scenario, tmp_path, reference_data, name):
    households = reference_data / "feeders/LVTestCase/Daily_1min_100profiles"
    path = scenario(profiles={"pv": str(reference_data / "pv" / name), "load": str(households)})
    totals = voltvar.run(path, tmp_path / "out", engine="direct").trace("feeder")
    assert 20 < totals.filter(like="pv_kw").sum(axis=1).mean() < 0.9 * 101.4
    assert study_of(path).profiles.pv(np.array([3600.0])).max() == 0
    assert voltvar.check(path, overrides=["time.start=0:00", "time.duration=24h"]).v_max_pu > 1.03


def test_the_seed_fixes_the_result_and_a_window_is_part_of_its_day(scenario, tmp_path):
    def run(name, **changes):
        path = scenario(profiles__cloud_cover=0.5, **changes)
        return voltvar.run(path, tmp_path / name, engine="direct")

    first, longer = run("a"), run("d", time={"start": "12:59:00", "duration": "65s"})
    assert first.trace("voltages").equals(run("b").trace("voltages"))
    assert not first.trace("voltages").equals(run("c", seed=1).trace("voltages"))
    assert first.table("gains").s[1] == pytest.approx(longer.table("gains").s[1], rel=1e-3)
