"""Synthetic profiles at a site: the sun, moving clouds, weekdays and seasons."""

import numpy as np
import pandas as pd
import pytest
from support import SMALL_FEEDER, study_of

from voltvar.profiles.clouds import Clouds

MINUTES = np.arange(0, 86400, 60.0)


def profiles_at(scenario, date, latitude=50.0, longitude=8.0, cover=0.0, **changes):
    site = {"latitude": latitude, "longitude": longitude, **changes.pop("site", {})}
    path = scenario(site=site, time__date=date, profiles__cloud_cover=cover, **changes)
    return study_of(path).profiles


@pytest.mark.parametrize(
    ("date", "place", "zone", "noon_h", "day_h"),
    [
        ("2024-06-21", (52.5, 13.4), "Europe/Berlin", 13.13, 16.8),
        ("2024-12-21", (52.5, 13.4), "Europe/Berlin", 12.08, 7.65),
        ("2024-12-21", (-33.9, 151.2), "Australia/Sydney", 12.89, 14.4),
    ],
)
def test_the_sun_follows_the_date_and_place(scenario, date, place, zone, noon_h, day_h):
    pv = profiles_at(scenario, date, *place, files__timezone=zone).pv(MINUTES)[:, 0]
    assert pv @ MINUTES / pv.sum() / 3600 == pytest.approx(noon_h, abs=0.03)
    # The inverter needs some light before it starts.
    assert day_h - 1.7 < (pv > 0).sum() / 60 < day_h


def test_a_date_has_its_weather_in_any_run(scenario):
    one, other = (profiles_at(scenario, day, cover=0.5) for day in ("2024-06-21", "2024-06-24"))
    for kind in ("pv", "load"):
        assert getattr(one, kind)(MINUTES) == pytest.approx(
            getattr(other, kind)(MINUTES - 3 * 86400), abs=1e-4
        )
    assert (one.pv.series(MINUTES) <= one.pv.clear_sky(MINUTES)).all()


@pytest.mark.parametrize(
    ("coordinates", "unit"),
    [([(0, 0), (0.6, 0)], "km"), ([(8, 50), (8.008395, 50)], None), ([(0, 0), (5, 0)], None)],
)
def test_clouds_cross_the_feeder_at_their_speed(scenario, coordinates, unit):
    feeder = SMALL_FEEDER.replace("length=0.12", "length=0.6").replace("kw=20", "kw=2") + "".join(
        f"SetBusXY {bus} {x} {y}\n" for bus, (x, y) in zip("ab", coordinates, strict=True)
    )
    site = {"cloud_speed_m_s": 5} | ({"coordinate_unit": unit} if unit else {})
    pv = profiles_at(scenario, "2024-06-21", cover=0.5, feeder=feeder, site=site).pv
    time_s = (np.arange(36000, 50000, 10.0) + 86400 * np.arange(5)[:, None]).ravel()
    west, east = (
        (pv.series(time_s + lag) / pv.clear_sky(time_s + lag))[:, der]
        for der, lag in ((0, 0), (1, 120))
    )
    assert west.std() > 0.1 and east == pytest.approx(west, abs=0.02)
    assert np.abs(np.diff(pv.series(time_s)[:, :2])).max() > 0.3


def test_weather_varies_from_day_to_day():
    passed = Clouds(0, 0.3, np.zeros((1, 2)), 10, 270)(np.arange(0, 400 * 86400, 600.0))
    days = passed.reshape(400, -1).mean(axis=1)
    assert (passed < 0.85).mean() == pytest.approx(0.3, abs=0.04)
    assert days.min() < 0.3 and days.max() > 0.99 and days.std() > 0.1


def test_ramps_part_with_distance_as_measured_ones_do(reference_data):
    folder = reference_data / "irradiance"
    measured = pd.read_parquet(folder / "melpitz_1s.parquet").drop(columns="time")
    places = pd.read_csv(folder / "melpitz_positions.csv", index_col=0)
    places_m = places.loc[measured.columns.astype(int), ["E", "N"]].to_numpy()
    # That hour's clouds came from the south at 20 m/s, by the lags between the sensors.
    skies = [Clouds(seed, 0.5, places_m, 20, 180)(np.arange(10_000.0)) for seed in range(6)]
    pairs = np.triu_indices(len(places_m), 1)
    apart_m = np.hypot(*(places_m[pairs[0]] - places_m[pairs[1]]).T)
    band = np.digitize(apart_m, (50, 100, 200, 400, 800))

    def by_distance(runs, lag):
        ramps = np.vstack([run[lag:] - run[:-lag] for run in runs])
        return np.bincount(band, np.corrcoef(ramps.T)[pairs]) / np.bincount(band)

    for lag in (10, 30, 60):
        expected = by_distance([measured.to_numpy(float)], lag)
        assert by_distance(skies, lag) == pytest.approx(expected, abs=0.12)


def test_loads_have_weekdays_and_seasons(scenario):
    def by_day_and_hour(latitude):
        load = profiles_at(scenario, "2024-01-01", latitude).load  # a Monday
        return load(np.arange(0, 364 * 86400, 900.0)).mean(axis=1).reshape(364, 24, 4).mean(axis=2)

    north, south, tropics = map(by_day_and_hour, (55, -50, 15))
    weekend = np.arange(364) % 7 >= 5
    assert north[weekend, 7].mean() < 0.9 * north[~weekend, 7].mean()
    assert north[weekend, 11].mean() > 1.15 * north[~weekend, 11].mean()
    january, july = slice(0, 31), slice(182, 213)
    assert north[january].mean() > 1.2 * north[july].mean()
    assert south[july].mean() > 1.2 * south[january].mean()
    assert tropics[july, 15].mean() > 1.4 * tropics[january, 15].mean()
    assert 0.9 < north[january, 20].mean() < 1.05
