"""Meters on a feeder: whose they are, the clock they keep, and what is known when."""

import numpy as np
import pandas as pd
import pytest
from support import study_of

import voltvar
from voltvar.profiles.facts import describe_profiles

AT = np.array([46800.0])


def readings(**kwh):
    """An hour's kWh and kvarh of each meter, three times over."""
    return "meter,start,kWh,kvarh\n" + "".join(
        f"{meter.removeprefix('m')},2024-06-21 {hour}:00,{value}\n"
        for meter, value in kwh.items()
        for hour in (12, 13, 14)
    )


@pytest.fixture
def study(scenario, tmp_path):
    def study(text, mapping=None, time=None, files=None, **keys):
        (tmp_path / "meters.csv").write_text(text)
        if mapping:
            (tmp_path / "map.csv").write_text(mapping)
            keys["load_map"] = "map.csv"
        changes = {"time": time} if time else {}
        profiles = {"load": "meters.csv", **keys}
        return study_of(scenario(profiles=profiles, files=files or {}, **changes))

    return study


def load_kw(study, time_s=AT):
    return study.profiles.load(time_s)[0] * study.feeder.injections.load_kw


def test_meters_are_matched_by_name_or_by_a_table(study):
    assert load_kw(study(readings(C="3,", A="1,", b="2,", d="9,"))) == pytest.approx([1, 2, 3])
    text = readings(m007="1,", m8="2,", m9="4,", c="3,", m10="5,")
    mapped = study(text, "Meter ID,Load\n7,a\n8,Load.B\n9,b\n11,a\n")
    assert load_kw(mapped) == pytest.approx([1, 6, 3])
    notes = " ".join(mapped.notes.texts())
    assert "'10', belong to no load" in notes and "'11' is not in meters.csv" in notes
    assert load_kw(study(text, load_columns=["9", "8"])) == pytest.approx([4, 2, 4])


@pytest.mark.parametrize(
    ("text", "mapping", "words"),
    [
        (readings(m1="1,", m2="2,"), None, r"profiles\.load_map"),
        (readings(a="1,"), None, r"no meter for load 'b'(.|\n)*profiles\.unmetered"),
        (readings(m1="1,"), "meter,load\n1,aa\n", r"map\.csv, line 2.*Did you mean 'a'"),
        (readings(m1="1,"), "x,y,z\n1,a,2\n", "needs the columns 'meter' and 'load'"),
    ],
)
def test_unmatched_meters_name_the_key(study, text, mapping, words):
    with pytest.raises(voltvar.InputError, match=words):
        study(text, mapping)


def test_loads_without_a_meter(study):
    text = readings(a="7,", b="10,")
    assert load_kw(study(text, unmetered="follow")) == pytest.approx([7, 10, 2.5])
    assert load_kw(study(text, unmetered="zero")) == pytest.approx([7, 10, 0])


def test_measured_reactive_power_reaches_the_power_flow(study):
    made = study(readings(a="7,-3", b="10,", c="0,1"), load_scale=2)
    feeder = made.feeder
    feeder.injections.set_loads(made.profiles.load(AT)[0], made.profiles.schedule(AT)[0])
    feeder.solve()
    kvar = []
    for name in "abc":
        feeder.engine.circuit.SetActiveElement(f"load.{name}")
        kvar.append(sum(feeder.engine.circuit.ActiveCktElement.Powers[1::2]))
    assert kvar == pytest.approx([-6, 20 * np.tan(np.arccos(0.95)), 2], abs=1e-3)


def test_the_facts_give_the_files_own_energy(study):
    made = study(
        readings(a="1,", b="2,", c="3,").replace("13:00,2,", "13:00,6,"),
        time={"start": "12:00", "duration": "3h"},
    )
    assert describe_profiles(made.scenario, made.feeder, made.profiles)[:2] == [
        "Date: Friday 2024-06-21.",
        "Load (meters.csv): 6 to 10 kW, highest at 13:00:00; 22 kWh.",
    ]


@pytest.mark.parametrize(("form", "files"), [("%F %R", {"timezone": "CET"}), ("%F %R%z", {})])
def test_a_summer_date_in_a_file_that_starts_in_winter(study, form, files):
    stamps = pd.date_range("2024-03-29", periods=120, freq="h", tz="CET")
    text = "time,load_kw\n" + "".join(f"{t.strftime(form)},{t.hour}\n" for t in stamps)
    made = study(text, time={"date": "2024-04-01", "duration": "14h"}, files=files)
    assert load_kw(made).sum() == pytest.approx(13)


def test_a_gap_names_its_meter_and_a_cure_that_works(study):
    stamps = pd.date_range("2024-06-21", periods=72, freq="h")
    text = "meter,start,kWh\n" + "".join(
        f"{meter},{t},{t.day - 20}\n"
        for meter in "abcd"
        for i, t in enumerate(stamps)
        if not (meter == "b" and 30 <= i < 40) and not (meter == "d" and i > 5)
    )
    time = {"duration": "3d"}
    with pytest.raises(voltvar.InputError, match=r"'b' from 2024-06-22 06:00.*fill_gaps = .10h"):
        study(text, time=time)
    filled = study(text, time=time, files={"fill_gaps": "10h"})
    assert load_kw(filled, AT + 86400) == pytest.approx([2, 1, 2])


def test_a_folder_of_exports_that_cover_different_days(scenario, tmp_path):
    (tmp_path / "meters").mkdir()
    for name, day in zip("abc", (19, 20, 21), strict=True):
        stamps = pd.date_range(f"2024-06-{day}", "2024-06-22", freq=f"{day - 18}0min")
        rows = "".join(f"{t},{t.day * (day - 18) / 60}\n" for t in stamps)
        (tmp_path / "meters" / f"{name}.csv").write_text("start,Usage (kWh)\n" + rows)
    made = study_of(scenario(profiles__load="meters", time__date="2024-06-21"))
    assert load_kw(made) == pytest.approx([2.1] * 3)


@pytest.mark.parametrize(
    ("kind", "header"),
    [("load", "time,kW"), ("load", "start,kWh"), ("load", "end,kWh"), ("pv", "time,GHI")],
)
def test_what_is_known_rests_on_nothing_later(scenario, tmp_path, kind, header):
    rng = np.random.default_rng(3)
    stamps_s = np.delete(900 * np.arange(4 * 96), np.r_[100:102, 130, 150:170, 230:233])
    measured_s = stamps_s + 900 * header.startswith("start")

    def profile(values):
        stamps = pd.Timestamp("2024-06-21") + pd.to_timedelta(stamps_s, "s")
        rows = "".join(f"{t},{value:.3f}\n" for t, value in zip(stamps, values, strict=True))
        (tmp_path / "data.csv").write_text(f"{header}\n{rows}")
        path = scenario(profiles={kind: "data.csv"}, files__fill_gaps="1d", time__date="2024-06-21")
        return getattr(study_of(path).profiles, kind)

    values = rng.uniform(3, 9, len(stamps_s))
    before = profile(values)
    for issued_s in 900 * np.array([101, 102.5, 131, 152, 160, 170, 200, 232]):
        known_s = before.known_until(issued_s)
        assert issued_s - 3 * 3600 < known_s <= issued_s
        time_s = np.linspace(0, known_s, 2000)
        assert (profile(values + (measured_s > issued_s))(time_s) == before(time_s)).all()
    assert before.known_until(180_100) >= 180_100 - before.step_s
