"""The forecast models."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from support import study_of

import voltvar
from voltvar.forecast.ensemble import decode, encode
from voltvar.recording.scores import score


def test_forecast_errors_are_correlated_and_calibrated(scenario):
    study = study_of(scenario(design__samples=400, time={"duration": "10d"}))
    inside = []
    for start_s in np.arange(200) * 1800.0:
        totals = study.forecaster.ensemble(start_s, start_s, start_s + 1800).load.sum(1)
        truth = study.profiles.load(start_s + np.arange(0, 1800, 30.0)).sum(1)
        inside.append(
            np.mean((truth > np.quantile(totals, 0.05)) & (truth < np.quantile(totals, 0.95)))
        )
    assert np.mean(inside) == pytest.approx(0.9, abs=0.04)
    (flat := scenario().with_name("flat.csv")).write_text("time_s,a,b,c\n0,1,1,1\n86400,1,1,1\n")
    members = study_of(scenario(profiles__load=flat.name, design__samples=4000)).forecaster.issue(
        46795
    )
    assert np.corrcoef(members[0].load.T)[0, 1] == pytest.approx(0.8, abs=0.03)


def test_the_causal_forecast_cannot_see_the_future(scenario, tmp_path):
    def members(model, later):
        rows = [
            f"{t},{0.3 + t / 5e5 if t <= 46500 else later}" for t in range(40000 - 100, 52000, 600)
        ]
        (tmp_path / "pv.csv").write_text("\n".join(["time_s,pv_pu", *rows]))
        study = study_of(scenario(profiles__pv="pv.csv", forecast__model=model))
        return np.vstack([interval.pv.mean(1) for interval in study.forecaster.issue(46795)])

    assert (members("causal", 0.9) == members("causal", 0.1)).all()
    assert members("degraded", 0.9).mean() > 2 * members("degraded", 0.1).mean()
    assert members("causal", 0.9).mean() == pytest.approx(0.395, abs=0.015)


@pytest.mark.parametrize(
    "text",
    [
        "time,pv,pv_std,load,load_std\n12:00,0.5,0.1,0.6,0.1\n13:00,0.5,0.1,0.6,0.1\n",
        "time,PV mean (kW),PV std (kW),load_kw,load_std_W\n12:00,50.7,10.14,23.4,3900\n"
        "13:00,50.7,10.14,23.4,3900\n",
        "time,member,pv,load\n12:00,1,0.4,0.5\n12:00,2,0.6,0.7\n13:00,1,0.4,0.7\n13:00,2,0.6,0.5\n",
    ],
    ids=["spread", "units", "members"],
)
def test_a_forecast_file(scenario, tmp_path, text):
    (tmp_path / "f.csv").write_text(text)
    study = study_of(scenario(forecast={"model": "file", "path": "f.csv"}, design__samples=4000))
    for interval in study.forecaster.issue(46795):
        for members, mean in ((interval.pv.mean(1), 0.5), (interval.load.mean(1), 0.6)):
            assert (members.mean(), members.std()) == pytest.approx((mean, 0.1), abs=0.006)


def test_a_forecast_model_of_ones_own(scenario, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def Model(loads, ders):\n"
        "    return lambda issued, start, end, n, rng: ([[0.5] * len(loads)] * n, [0.1] * n)\n"
    )
    gains = voltvar.design(scenario(forecast__model="mine.py:Model"), tmp_path / "out").table(
        "gains"
    )
    assert set(gains.status) == {"no_control"}


def cloudy_days(days, seed):
    """Synthetic minutes of PV and load whose weather drifts over hours, as a CSV file's columns."""
    rng, time_s = np.random.default_rng(seed), 60.0 * np.arange(1440 * days)
    drift = lfilter([0.1], [1, -0.995], rng.standard_normal((2, len(time_s))))
    sun = np.maximum(-np.cos(2 * np.pi * time_s / 86400), 0)
    pv = 0.9 * sun * expit(2 * drift[0] + 0.5 * rng.standard_normal(len(time_s)))
    load = (0.6 - 0.2 * sun) * np.exp(0.1 * drift[1] + 0.05 * rng.standard_normal(len(time_s)))
    return pd.DataFrame(
        {"pv": pv, "load": load},
        pd.date_range("2023-03-01", periods=len(pv), freq="min", name="time"),
    )


def history_of(scenario, tmp_path, table, date, **changes):
    table.to_parquet(tmp_path / "data.parquet")
    files = {"pv": "data.parquet", "pv_unit": "pu", "load": "data.parquet", "load_unit": "pu"}
    time = {"date": date, "start": "0:00", "duration": "20h"}
    changes |= {"forecast__model": "history", "design": {}}
    return study_of(scenario(profiles=files, time=time, **changes))


@pytest.mark.parametrize(
    ("date", "issued_s", "changes"),
    [
        ("2023-03-01", 36000, {}),
        ("2023-03-02", 0, {}),
        ("2023-03-09", 45130, {}),
        ("2023-03-09", 43200, {"site": {"latitude": 10, "longitude": 0}}),
    ],
)
def test_no_data_after_the_issue_time_changes_history(scenario, tmp_path, date, issued_s, changes):
    table = cloudy_days(11, 0)
    issue = pd.Timestamp(date) + pd.Timedelta(seconds=issued_s)
    # A value interpolated over a missing reading would reach past the issue time.
    table = table.drop(table.index[abs(table.index - issue) < pd.Timedelta("150s")])
    later, earlier = table.copy(), table.copy()
    later[later.index > issue] = np.random.default_rng(1).random(later[later.index > issue].shape)
    earlier[earlier.index < issue] *= 0.7
    same, future, past = (
        np.hstack(
            [
                np.r_[e.load.ravel(), e.pv.ravel(), e.pv_clear]
                for e in study.forecaster.issue(issued_s)
            ]
        )
        for study in (
            history_of(scenario, tmp_path, t, date, **changes) for t in (table, later, earlier)
        )
    )
    assert np.array_equal(same, future)
    assert np.abs(same - past).max() > 0.01


def test_history_is_calibrated_and_errs_wide_when_short(scenario, tmp_path):
    table, found = cloudy_days(60, 2), {}
    for days in (1, 30):
        rows = []
        for first in (30,) if days > 1 else range(30, 42):
            start = table.index[1440 * first]
            study = history_of(scenario, tmp_path, table[1440 * (first - days) :], start.date())
            assert any("too little history" in note for note in study.notes.texts()) == (days == 1)
            whole = replace(study.scenario.timeline, steps=10**9)
            settings = SimpleNamespace(timeline=whole)
            for day, hour in itertools.product(range(29 if days > 1 else 1), range(8, 16)):
                t = 86400 * day + 3600 * hour
                ensemble = study.forecaster.ensemble(t, t + 1800, t + 3600)
                rows += score(settings, study.feeder, study.profiles, t, ensemble)
        found[days] = pd.DataFrame(rows).groupby("quantity").mean()
    assert found[30].coverage.between(0.86, 0.95).all()
    assert (found[1].coverage > 0.83).all()
    assert (found[1].p95_kw - found[1].p05_kw > found[30].p95_kw - found[30].p05_kw).all()
    assert (found[30].crps_kw < found[1].crps_kw).all()


def test_history_does_not_depend_on_what_was_asked_before(scenario):
    path = scenario(forecast__model="history", profiles__cloud_cover=0.3, time={"duration": "2d"})
    walked, fresh = study_of(path), study_of(path)
    assert not any(
        "history" in note for note in fresh.notes.texts()
    )  # synthetic profiles have a past
    for issued_s in range(79200, 129600, 5400):
        walked.forecaster.issue(issued_s)
    for one, other in zip(*(s.forecaster.issue(129600) for s in (walked, fresh)), strict=True):
        assert np.array_equal(one.pv, other.pv) and np.array_equal(one.load, other.load)


def test_history_learns_the_clear_sky_and_sends_it(scenario):
    study = study_of(scenario(forecast__model="history", profiles__cloud_cover=0.4))
    (noon,) = decode(encode(0, [study.forecaster.ensemble(43200, 45000, 46800)]), 3, 3)
    assert noon.pv_clear == pytest.approx([study.scenario.profiles.pv_peak], abs=0.04)


def test_history_foretells_constants_and_the_night(scenario):
    study = study_of(scenario(forecast__model="history", profiles={"load": 0.4}))
    night = study.forecaster.ensemble(0, 1800, 3600)
    assert np.abs(night.pv).max() < 1e-9
    assert night.load == pytest.approx(0.4)
