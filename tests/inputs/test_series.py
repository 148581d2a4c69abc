import random

import numpy as np
import pandas as pd
import pytest

from voltvar.errors import InputError
from voltvar.inputs.series import read_series


@pytest.mark.parametrize(
    "content",
    [
        "time_s,pv\n46800,-1\n48600,2.5\n",
        "Time (h)   P (kW)\n13   -1\n13.5   2,5\n",
        "t,pv\nmin,kW\n780,-1\n810,2.5\n",
        "# time_s,pv\n46800,-1\n48600,2.5\n",
        "46800,-1\n48600,2.5\n",
        "time,pv\n1:00 PM,-1\n1:30 PM,2.5\n",
        "time,pv\n13:30,2.5\n13:00,-1\n",
        ",pv\n2024-06-21T13:00:00+02:00,-1\n2024-06-21T11:30:00Z,2.5\n",
        "Datum;Zeit;pv\n01.06.2024;13:00;-1\n01.06.2024;13:30;2,5\nSumme;;1,5\n",
        'site,stamp,pv\nA,"Jun 21, 2024 1:00 PM",-1\nA,"Jun 21, 2024 1:30 PM",2.5\n',
        "time pv\n6/21/2024 13:00 -1\n6/21/2024 13:30 2.5\n",
        "time,pv\n20240621:1300,-1\n20240621:1330,2.5\n\nSource: a model, 2024\n",
        "timestamp,pv\n1718974800000,-1\n1718976600000,2.5\n",
        "time,pv\n45464.541667,-1\n45464.5625,2.5\n",
        "Id,Lat,Lon,Zone,Height,Kind,State\nx,1,2,3,4,y,z\n"
        "Year,Month,Day,Hour,Minute,pv,\n2024,6,21,13,0,-1,\n2024,6,21,13,30,2.5,\n",
    ],
)
def test_one_series_in_many_forms(read, content):
    series = read(content)
    assert series.time_s.tolist() == [46800, 48600]
    assert series.values.tolist() == [[-1], [2.5]]
    assert series.step_s == 1800


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time_s,pv\n0,1\n60,1\n60,2\n", {}, r"line 4.*line 3.*files\.timezone"),
        ("time,pv\n2024-03-31 02:30,1\n2024-03-31 04:00,1\n", {"timezone": "CET"}, "skip"),
        ("time_s,pv\n0,1\n60,1\n", {"timezone": "Europe/Berln"}, "Europe/Berlin"),
        ("time,pv\n10:00,1\n10:75,1\n", {}, "line 3"),
        ("time,pv\n" + "".join(f"{h},1\n" for h in range(24)), {}, "time_h"),
        ("1\n2\n3\n", {"key": "profiles.load"}, r"profiles\.load_step"),
        ("time_s,roof\n0,1\n60,1\n", {"columns": ["rof"]}, "pv_columns.*Did you mean 'roof'"),
        ("time_s,pv\n0,1\n60,#DIV/0!\n", {}, "line 3, column 'pv'"),
        ("time_s,pv\n0,\n60,\n", {}, "no values"),
    ],
)
def test_bad_series_name_the_cure(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_short_gaps_are_filled_and_long_ones_listed(read):
    series = read("time_s,pv\n0,0\n60,\n120,4\n180,-9999\n240,8\n9000,1\n9060,1\n")
    assert series.values[:, 0].tolist() == [0, 2, 4, 6, 8, 1, 1]
    assert series.column_gaps == [[(240, 9000)]]
    assert read("time_h,pv\n0,1\n1,\n2,1\n3,1\n").column_gaps == [[(0, 7200)]]
    assert read("time_h,pv\n0,1\n3,1\n6,1\n").column_gaps == [[]]


@pytest.mark.parametrize(("count", "step_s"), [(24, 3600), (97, 900), (1440, 60), (8760, 3600)])
def test_bare_values_of_a_day_or_a_year(read, count, step_s):
    series = read("0,5\n" * count)
    assert (series.step_s, series.names, series.values[0, 0]) == (step_s, [""], 0.5)
    assert "pv_step" in series.notes[0].text


def test_blank_line_in_a_day_of_bare_values_keeps_its_place(read):
    series = read("\n".join("" if hour == 5 else str(hour) for hour in range(24)), step_s=3600)
    np.testing.assert_array_equal(series.time_s, 3600 * series.values[:, 0])


def test_unnamed_pandas_series(read):
    assert read(pd.Series([1.5, 2.5]).to_csv(), step_s=5).values.tolist() == [[1.5], [2.5]]


def test_units_and_chosen_columns(read):
    content = "time_s,a_kw,B (MW),c [p.u.],flow\n0,1,2,3,4\n60,1,2,3,4\n"
    series = read(content)
    assert (series.names, series.units) == (["a", "B", "c", "flow"], ["kW", "MW", "pu", None])
    assert read(content, columns=["b", "a_kw"]).values[0].tolist() == [2, 1]


def test_parquet_with_a_time_index(tmp_path):
    index = pd.date_range("2024-11-03", periods=4, freq="h", tz="America/Denver")
    pd.DataFrame({"pv_w": [1, 2, None, 4]}, index).to_parquet(tmp_path / "pv.parquet")
    series = read_series(tmp_path / "pv.parquet")
    assert series.time_s.tolist() == [0, 3600, 7200, 10800]
    assert (series.values[:, 0].tolist(), series.units) == ([1, 2, 3, 4], ["W"])


def test_folder_in_natural_order(tmp_path):
    for number in (10, 2):
        (tmp_path / f"house_{number}.txt").write_text(f"{number}\n" * 24)
    series = read_series(tmp_path)
    assert (series.names, series.values[0].tolist()) == (["house_2", "house_10"], [2, 10])
    (tmp_path / "house_3.txt").write_text("1\n" * 25)
    with pytest.raises(InputError, match=r"house_3\.txt: covers other times"):
        read_series(tmp_path)


def test_damaged_files_give_a_series_or_a_message(read):
    rng = random.Random(2)
    samples = [
        "time,pv\n2024-06-21 13:00+02:00,1.5\n2024-06-21 13:30+02:00,2\n",
        'Title\ndate;time;pv\n21.06.24;13:00;"1,5"\n21.06.24;13:30;2\n',
        "time_s pv\n0 1\n60 2\n120 3\n",
        "0,5\n60,7\n",
    ]
    pieces = [*',;\t|"\n #:-.9e', "", "", "1e999", "nan", "²", "99999999999"]
    for _ in range(1500):
        characters = list(rng.choice(samples))
        for _ in range(rng.randint(1, 6)):
            characters[rng.randrange(len(characters))] = rng.choice(pieces)
        try:
            series = read("".join(characters), timezone=rng.choice([None, "CET"]))
        except InputError as error:
            assert "pv.csv" in str(error)
        else:
            assert np.isfinite(series.values).all() and (np.diff(series.time_s) > 0).all()


@pytest.mark.parametrize(
    ("name", "shape", "start_s", "step_s"),
    [
        ("pv/pclear.csv", (86401, 1), 0, 1),
        ("pv/pcloud.csv", (86401, 1), 0, 1),
        ("pv/serf_east_1min_ac_power.csv", (2607, 1), 16380, 60),
        ("feeders/LVTestCase/Daily_1min_100profiles", (1440, 100), 0, 60),
    ],
)
def test_reference_profiles(reference_data, name, shape, start_s, step_s):
    series = read_series(reference_data / name)
    assert (series.values.shape, series.time_s[0], series.step_s) == (shape, start_s, step_s)
    assert not any(series.column_gaps)
