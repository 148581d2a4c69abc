"""Readings that cannot be what they are used for, and years without dates."""

import numpy as np
import pandas as pd
import pytest
from inputs.exports import lines, offered, warnings_of
from support import study_of

import voltvar

HOURS = pd.date_range("2023-08-17", periods=48, freq="h")
ROME = {"site": {"latitude": 41.9, "longitude": 12.5}, "files": {"timezone": "Europe/Rome"}}


@pytest.fixture
def study(scenario, tmp_path):
    def study(kind, text, keys=None, **changes):
        (tmp_path / "data.csv").write_text(text)
        return study_of(scenario(profiles={kind: "data.csv", **(keys or {})}, **changes))

    return study


def sunny(noon, width=6.0, peak=50):
    def value(hour):
        from_noon = (hour - noon + 12) % 24 - 12
        return peak * max(1 - (from_noon / width) ** 2, 0)

    return "time,Roof (kW)\n" + lines(lambda a, b, i: f"{a},{value(i)}", HOURS)


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        (sunny(13), ROME, None),
        (sunny(11.5, 5), ROME, None),
        (sunny(13), {}, None),
        (sunny(13, 11), ROME, "of the energy in 'Roof (kW)' comes while the sun is down at lat"),
        (sunny(9.5, 3), ROME, "'Roof (kW)' is at 09:30, and solar noon is at 13:10"),
        (sunny(22), {}, "of the energy in 'Roof (kW)' comes while the sun is down from 23:00"),
        (sunny(18, 3), {}, "'Roof (kW)' is at 18:00"),
        (sunny(13, peak=200), {}, "'Roof (kW)' peak(s) at over 1.5 times the kVA"),
        (sunny(13, peak=0.05), {}, "'Roof (kW)' peak(s) at under 1.0% of the kVA"),
    ],
    ids=range(9),
)
def test_pv_is_checked_against_the_sun_and_the_rating(study, text, changes, words):
    said = warnings_of(study("pv", text, **changes))
    assert words in said if words else "data.csv" not in said


def test_pv_that_is_far_from_possible_is_refused_by_its_column(study):
    with pytest.raises(voltvar.InputError, match=r"'Roof \(kW\)' comes while the sun is down"):
        study("pv", sunny(0, 4), **ROME)
    with pytest.raises(voltvar.InputError, match=r"493 times.*'Roof \(kW\)'.*pv_unit"):
        study("pv", sunny(13, peak=50_000))


def test_a_load_that_only_rises_or_is_far_from_its_rating_is_named(study):
    text = "time,a (kW),b (kW),c (kW)\n" + lines(
        lambda a, b, i: f"{a},{i},{i % 2},{i % 2}e3", HOURS
    )
    said = warnings_of(study("load", text))
    assert "'a (kW)' only rise(s)" in said and "'b (kW)'" not in said
    assert "'c (kW)' peak(s) at over 25 times the nominal kW of 'c'" in said


def test_a_load_that_never_takes_power_is_named(study):
    def said(cells, **keys):
        text = "time,a (kW),b (kW),c (kW)\n" + lines(lambda a, b, i: f"{a},{cells}", HOURS)
        return warnings_of(study("load", text, keys))

    assert "data.csv: 'b (kW)' only give(s) power" in said("0,-2,3")
    assert "is zero throughout" in said("0,0,0")
    assert "data.csv" not in said("0,-2,-3", load_layout={"scale": -1})


def test_a_series_without_a_unit_is_scaled_only_with_a_warning(study):
    text = "time,Valor\n" + lines(lambda a, b, i: f"{a},{i % 5}", HOURS)
    assert "unit of 'Valor'" in warnings_of(study("load", text))
    assert "data.csv" not in warnings_of(study("load", text, {"load_unit": "peak"}))


def test_a_declaration_from_a_refusal_can_be_pasted(scenario, tmp_path):
    (tmp_path / "m.csv").write_text("time,Ein (kW),Aus (kW)\n" + lines(lambda a, b, i: f"{a},9,2"))
    path = scenario(profiles__load="m.csv")
    with pytest.raises(voltvar.InputError, match="load_map") as refusal:
        study_of(path)
    table = str(refusal.value).split("\n\n")[-2]
    assert "'Aus (kW)' is the export" in table and len(offered(refusal.value)) == 5
    path.write_text(f"{path.read_text()}\n{table}")
    made = study_of(path)
    assert made.profiles.load(np.array([46800.0]))[
        0
    ] @ made.feeder.injections.load_kw == pytest.approx(7)


def numbered_days(days, per_day=4):
    return "pv_pu\n" + "".join(f"{(day + 1) / 1000}\n" * per_day for day in range(days))


@pytest.mark.parametrize(
    ("days", "date", "first_day", "number"),
    [
        (365, None, None, 1),
        (365, "2025-01-01", None, 1),
        (365, "2025-07-04", None, 185),
        (365, "2024-07-04", None, 185),
        (366, "2024-07-04", None, 186),
        (365, "2025-12-31", None, 365),
        (364, "2025-07-04", None, 185),
        (365, "2025-07-04", "2025-07-01", 4),
        (365, None, "2025-07-01", 1),
        (14, "2025-07-04", None, 1),
        (14, "2025-07-04", "2025-07-01", 4),
    ],
)
def test_the_date_picks_the_day_of_a_file_without_dates(study, days, date, first_day, number):
    keys = {"pv_step": "6h"} | ({"pv_first_day": first_day} if first_day else {})
    made = study("pv", numbered_days(days), keys, **({"time__date": date} if date else {}))
    assert made.profiles.pv(np.array([46800.0]))[0, 0] == pytest.approx(number / 1000)


@pytest.mark.parametrize(("date", "warned"), [("2025-07-04", True), ("2025-01-01", False)])
def test_months_without_dates_start_at_the_studys_date_with_a_warning(study, date, warned):
    made = study("pv", numbered_days(730), {"pv_step": "6h"}, time__date=date)
    assert ("pv_first_day" in warnings_of(made)) == warned


def test_a_year_without_dates_follows_the_other_files_dates(study, tmp_path):
    (tmp_path / "load.csv").write_text("time,kW\n" + lines(lambda a, b, i: f"{a},{i % 3}", HOURS))
    made = study("pv", numbered_days(365), {"pv_step": "6h", "load": "load.csv"})
    assert made.profiles.pv(np.array([46800.0]))[0, 0] == pytest.approx(0.229)
