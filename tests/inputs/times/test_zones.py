"""Zones that a file states, and the hour that comes twice."""

import pandas as pd
import pytest

from inputs.exports import lines, offered, warnings_of
from voltvar.errors import InputError


@pytest.mark.parametrize(
    ("above", "header", "hours"),
    [
        ("", "Time (UTC+10)", 10),
        ("", "Timestamp [UTC-03:30]", -3.5),
        ("", '"Date Time, GMT-07:00"', -7),
        ("", "time_utc+0545", 5.75),
        ("", "Time (UTC +9.5)", 9.5),
        ("", "Time (+08:00)", 8),
        ("", "Interval (AEST)", 10),
        ("", "time_nzst", 12),
        ("", "Zeit (MESZ)", 2),
        ("", "Time GMT", 0),
        ("", "MTU (CET/CEST)", 2),
        ("", "Time Bucket (America/Denver)", -6),
        ("Time zone: Asia/Tokyo\n", "Time", 9),
        ("# timezone = UTC-5\n", "Time", -5),
        ("Dates (month/day/year): 08/17/2023 through 08/17/2023 in UTC\n", "Time", 0),
        ("# All times are in GMT +3\n", "Time", 3),
        ("Timezone,Europe/Paris\n", "Time (UTC)", 0),
    ],
)
@pytest.mark.parametrize("values", ["kW", "kWh"])
def test_a_stated_zone_places_the_stamps(export, above, header, hours, values):
    text = f"{above}{header},{values}\n" + lines(lambda a, b, i: f"{a},{i % 3}")
    assert export(text).zone.offset_s == 3600 * hours
    in_utc = export(text, timezone="UTC")
    assert in_utc.time_s[0] % 86400 == 3600 * (9 - hours) % 86400


def test_a_name_of_several_zones_is_the_studys(export):
    text = "Time (CST),kW\n" + lines(lambda a, b, i: f"{a},1")
    assert export(text).zone is None
    assert export(text, timezone="Asia/Shanghai").time_s[0] == 9 * 3600


def test_standard_time_in_a_header_holds_in_summer_unless_the_stamps_show_otherwise(export):
    summer = export("Time (EST),kW\n" + lines(lambda a, b, i: f"{a},1"), timezone="US/Eastern")
    assert summer.time_s[0] == 10 * 3600 and 'timezone = "US/Eastern"' in warnings_of(summer)
    for day in ("2023-03-12", "2023-11-05"):
        hours = pd.date_range(day, periods=9, freq="h", tz="US/Eastern")
        text = "Time (EST),kW\n" + "".join(f"{t:%F %R},1\n" for t in hours)
        for unit in ("kW", "kWh"):
            series = export(text.replace("kW", unit), timezone="US/Eastern")
            assert series.time_s.tolist() == [3600 * h for h in range(9)]


@pytest.mark.parametrize("values", ["kW", "kWh"])
@pytest.mark.parametrize(
    ("name", "zone", "hours"),
    [
        ("CET", "Europe/Paris", [9, 10]),
        ("MEZ", "UTC", [7, 8]),
        ("EET", "Europe/Helsinki", [9, 10]),
        ("WET", "Europe/Lisbon", [9, 10]),
    ],
)
def test_a_european_zone_in_summer_has_two_readings(export, name, zone, hours, values):
    text = f"Time ({name}),{values}\n" + lines(lambda a, b, i: f"{a},{i % 3}")
    with pytest.raises(InputError, match=f"headed {name}") as refusal:
        export(text, timezone=zone)
    readings = [export(text, layout=own, timezone=zone) for own in offered(refusal.value).values()]
    assert [series.time_s[0] / 3600 for series in readings] == hours
    assert "daylight saving" in warnings_of(export(text))
    assert not warnings_of(export(text.replace("-08-", "-01-"), timezone=zone))


@pytest.mark.parametrize("values", ["kW", "kWh"])
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize(
    ("day", "clock"), [("03-26", "CET"), ("03-26", "Etc/GMT-1"), ("10-29", "CET")]
)
def test_a_change_of_the_clocks_settles_what_cet_means(export, day, clock, step, values):
    stamps = pd.date_range(f"2023-{day}", periods=24, freq=step, tz=clock)
    text = f"Time (CET),{values}\n" + "".join(f"{t:%F %R},1\n" for t in stamps)
    series = export(text, timezone="Europe/Berlin")
    assert series.time_s.tolist() == (stamps - stamps[0]).total_seconds().tolist()
    assert not warnings_of(series)


@pytest.mark.parametrize("zone", ["Europe/Lisbon", "America/Chicago", "Australia/Adelaide"])
@pytest.mark.parametrize("header", ["time,kW", "end,kWh"])
@pytest.mark.parametrize("order", ["time", "clock", "clock, falling"])
@pytest.mark.parametrize("closing", [False, True])
def test_the_hour_that_comes_twice_in_any_order(export, zone, header, order, closing):
    day = {"E": "2023-10-29", "Am": "2023-11-05", "Au": "2023-04-02"}[zone[: 1 + (zone[0] == "A")]]
    starts = pd.date_range(day, periods=24, freq="15min", tz=zone)
    step = pd.Timedelta("15min")
    # An end may be written on the clock of its start, so that the hour closes at 03:00 twice.
    ends = starts.tz_localize(None) + step if closing else (starts + step).tz_localize(None)
    rows = [(f"{end:%F %R}", i % 7) for i, end in enumerate(ends)]
    rows = rows if order == "time" else sorted(rows, key=lambda row: row[0])
    body = "".join(f"{end},{value}\n" for end, value in rows[:: -1 if "falling" in order else 1])
    series = export(f"{header}\n{body}", timezone=zone)
    factor, first = (4, 0) if "kWh" in header else (1, 1)
    assert series.time_s.tolist() == [900 * (i + first) for i in range(24)]
    assert series.values[:, 0].tolist() == [factor * (i % 7) for i in range(24)]


@pytest.mark.parametrize(("first", "hours"), [("2023-10-28", 25), ("2023-03-25", 23)])
@pytest.mark.parametrize(("header", "per_hour"), [("Hora", 1), ("Settlement Period", 2)])
def test_periods_are_counted_through_a_day_of_23_or_25_hours(
    export, first, hours, header, per_hour
):
    days = zip(pd.date_range(first, periods=3), (24, hours, 24), strict=True)
    rows = [(day, n + 1) for day, length in days for n in range(length * per_hour)]
    text = f"Fecha,{header},kWh\n" + "".join(
        f"{d:%F},{n},{i % 7}\n" for i, (d, n) in enumerate(rows)
    )
    series = export(text, timezone="Europe/Madrid")
    assert series.time_s.tolist() == [3600 / per_hour * i for i in range(len(rows))]
    assert series.values[:, 0].tolist() == [per_hour * (i % 7) for i in range(len(rows))]
    if hours == 25:
        with pytest.raises(InputError, match=r"25 hours.*files\.timezone"):
            export(text)


@pytest.mark.parametrize(("unit", "first"), [("kW", 1), ("kWh", 0)])
@pytest.mark.parametrize(("form", "minutes"), [("{:04d}", 60), ("{:d}", 15)])
def test_an_hour_may_be_written_as_hhmm(export, form, minutes, unit, first):
    ends = range(minutes, 1441, minutes)
    rows = (f"2023-08-17,{form.format(m // 60 * 100 + m % 60)},{m % 7}\n" for m in ends)
    series = export(f"Date,Hour,{unit}\n" + "".join(rows))
    assert series.time_s.tolist() == [60 * minutes * (i + first) for i in range(len(ends))]


def test_a_calendar_in_short_headers_is_on_the_zone_above_it(export):
    text = "Dates: 08/17/2023 through 08/17/2023 in UTC\nYEAR,MO,DY,HR,kW\n"
    series = export(text + "2023,8,17,9,1\n2023,8,17,10,2\n", timezone="Europe/Rome")
    assert (str(series.first_day), series.time_s[0]) == ("2023-08-17", 11 * 3600)
