"""Meter exports in each layout, against the power that they were written from."""

import gzip
import io
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from voltvar.errors import InputError
from voltvar.inputs.series import read_series
from voltvar.inputs.tables import containers, pieces
from voltvar.notes import Severity


@pytest.fixture
def read(tmp_path):
    def read(content, key="profiles.load", **options):
        path = tmp_path / "meters.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, key=key, **options)

    return read


def kw_at(series, hours, name=None, quantity="power"):
    col = next(c for c in series.columns_of(quantity) if name in (None, series.names[c]))
    factor = {"W": 1e-3, "MW": 1e3}.get(series.units[col], 1)
    time_s = 3600 * np.asarray(hours)
    if series.end_s is None:
        return np.interp(time_s, series.time_s, series.values[:, col]) * factor
    assert series.time_s[0] <= time_s.min() and time_s.max() < series.end_s
    return series.values[np.searchsorted(series.time_s, time_s, "right") - 1, col] * factor


def rows(form, scale=1.0):
    """Three quarter hours from noon, of 2, 4 and 6 kW."""
    starts = pd.date_range("2024-06-21 12:00", periods=3, freq="15min")
    quarter, minute = pd.Timedelta("15min"), pd.Timedelta("1min")
    return "".join(
        form.format(
            a=a, b=a + quarter, last=a + quarter - minute, v=scale * kw / 4, kw=kw, n=48 + kw // 2
        )
        + "\n"
        for a, kw in zip(starts, (2, 4, 6), strict=True)
    )


ONE_METER = {
    "start": "Interval Start,Consumption (kWh)\n" + rows("{a},{v}"),
    "end": "interval_end,energy_Wh\n" + rows("{b},{v}", 1000),
    "unmarked": "timestamp,MWh\n" + rows("{a},{v}", 1e-3),
    "unit row": "time,house\n,kWh\n" + rows("{a},{v}"),
    "both": "Consumption (kWh), Start, End\n" + rows("{v}, {a:%FT%T}+01:00, {b:%FT%T}+01:00"),
    "green button": 'Name,A\nAddress,"1 Main St, Town"\nAccount Number,12\nService,Service 1\n\n'
    "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
    + rows("Electric usage,{a:%F},{a:%R},{last:%R},{v},kWh,$0.15,")
    + rows("Natural gas usage,{a:%F},{a:%R},{last:%R},9,therms,$1.00,"),
    "import and export": "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),NOTES\n"
    + rows("Electric usage,{a:%F},{a:%R},{last:%R},{v},{v},", 2)
    .replace(",1.0,\n", ",0.5,\n")
    .replace(",2.0,\n", ",1.0,\n")
    .replace(",3.0,\n", ",1.5,\n"),
    "long preamble": "Name,A\nAddress,1 Main St\nAccount Number,12\nDisclaimer,As is\n"
    "Title,CSV Export Meter(s)\nResource,Electric\nMeter Number,05\nInterval UOM,Minute(s)\n"
    "Reading Start,6/21/2024 00:00\nReading End,6/21/2024 23:45\nTotal Duration,1 Days\n"
    "Total Usage,3.0\nUOM,kWh\nMeter Number,Date,Start Time,Duration,Consumption,Generation,Net\n"
    + rows('"05","{a:%m/%d/%Y}","{a:%I:%M %p}","15","{v}","","{v}"'),
    "dated start and end": "Energy Usage Information\n\nDetailed Usage\n"
    "Date,Energy Consumption time Period Start,"
    "Energy Consumption time Period End,Delivered,Received\n"
    + rows('"{a:%m/%d/%Y} ","{a:%m/%d/%Y %I:%M%p} ","{b:%m/%d/%Y %I:%M%p} ","{v}","0.000"'),
    "range": "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
    + rows('"{a} to {b}","{v}",""\nData for period starting: 2024-06-22 00:00:00  for 24 hours'),
    "clock range": "Datum;Zeitraum;Verbrauch [kWh]\n"
    + rows("{a:%d.%m.%Y};{a:%R} - {b:%R};{v}").replace(".0\n", ",0\n").replace(".5\n", ",5\n"),
    "revision date": "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,"
    "ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION\n"
    + rows("1044,{a:%m/%d/%Y},06/23/2024 07:10:00,{a:%R},{b:%R},{v},A,Consumption")
    + "1044,06/21/2024,06/23/2024 07:10:00,12:00,12:15,0,A,Surplus Generation\n",
    "unit in the category": "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n"
    + rows("10,24,{kw},Active Import Interval (kW),{b:%d-%m-%Y %R}"),
    "per half hour": "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \n"
    + rows("MAC01,Std,{a}.0000000,{v} "),
    "with weather": "Date,Time,kWh,Demand (kW),Temp (F)\n" + rows("{a:%F},{a:%R},{v},9,71"),
    "day numbers": "Date,Start Time,kWh\n" + rows("45464,{a:%R},{v}"),
    "an empty meter": "time,a (kWh),b (kWh)\n" + rows("{a},{v},"),
    "net generation": "CUSTOMER_ID,READING_DATETIME,GENERAL_SUPPLY_KWH,CONTROLLED_LOAD_KWH,"
    "GROSS_GENERATION_KWH,NET_GENERATION_KWH\n" + rows("101,{a},{v},0.25,0.75,0.25"),
    "register": "time,Reading (kWh)\n2024-06-21 12:00,9000\n2024-06-21 12:15,9000.5\n"
    "2024-06-21 12:30,9001.5\n2024-06-21 12:45,9003\n",
    "unix": "start,duration,value (Wh)\n"
    + "".join(f"{1718971200 + 900 * i},900,{500 * (i + 1)}\n" for i in range(3)),
    "times across": "meter,unit,2024-06-21 12:00,2024-06-21 12:15,2024-06-21 12:30\n"
    "h,kWh,0.5,1,1.5\n",
    "nem12": "100,NEM12,202406220000,A,B\n200,6001,E1,1,E1,N1,77,KWH,15,\n300,20240621,"
    + ",".join(["0"] * 48 + ["0.5", "1", "1.5"] + ["0"] * 45)
    + ",A,,,20240622000000,\n900\n",
}


@pytest.mark.parametrize("layout", ONE_METER)
def test_one_meter_in_many_layouts(read, layout):
    series = read(ONE_METER[layout])
    assert series.first_day == date(2024, 6, 21)
    assert series.quantities == ["power"]
    assert kw_at(series, [12, 12.24, 12.25, 12.74]) == pytest.approx([2, 2, 4, 6])


def test_unmarked_stamps_are_noted_and_can_be_set(read):
    assert "load_stamps" in " ".join(read(ONE_METER["unmarked"]).notes.texts())
    assert kw_at(read(ONE_METER["unmarked"], stamps="end"), [12.1]) == pytest.approx([4])
    whole_day = pd.date_range("2024-06-21 01:00", periods=24, freq="h")
    series = read("time,kWh\n" + "".join(f"{t},{t.hour}\n" for t in whole_day))
    assert kw_at(series, [0.5, 22.5]) == pytest.approx([1, 23])


def test_stated_stamps_make_intervals_of_what_looks_like_a_register(read):
    assert "load_stamps" in " ".join(read(ONE_METER["register"]).notes.texts())
    assert kw_at(read(ONE_METER["register"], stamps="start"), [12.1]) == 36000


def test_a_stated_unit_cannot_make_power_of_energy(read):
    series = read(ONE_METER["start"], unit="kW")
    assert kw_at(series, [12.1]) == pytest.approx([2])
    assert kw_at(read(rows("{a},{v}"), unit="kWh"), [12.1]) == pytest.approx([2])


@pytest.mark.parametrize(
    ("header", "first"), [("Hour", 1), ("Hour", 0), ("Hour Ending", 1), ("Settlement Period", 1)]
)
def test_numbered_intervals(read, header, first):
    body = "".join(f"2024-06-21,{hour + first},{hour}\n" for hour in range(24))
    assert kw_at(read(f"Date,{header},kWh\n{body}"), [0, 12.5, 23.9]) == pytest.approx([0, 12, 23])


@pytest.mark.parametrize("header", ["meter_id,time,kW", "Tag,time,kW", None])
@pytest.mark.parametrize("late", ["00", "07"])
def test_meters_are_never_merged(read, header, late):
    body = "".join(
        f"{name},2024-06-21 {hour}:{minute},{kw}\n"
        for name, minute, kw in (("north", "00", 2), ("south", late, 8))
        for hour in (11, 12, 13)
    )
    series = read(f"{header}\n{body}" if header else body, unit="kW")
    assert series.names == ["north", "south"]
    assert (series.values == [2, 8]).all() and not any(series.column_gaps)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("id,time,pv\n" + rows("row{kw},{a},{kw}"), ["pv"]),
        ("site,time,sky,pv\n" + rows("A,{a},cloud{v},{kw}"), ["pv"]),
        ("time,pv_kw,Yield today (kWh)\n" + rows("{a},{kw},{n}"), ["pv"]),
        ("time,Power (kW),Energy (kWh)\n" + rows("{a},{kw},{n}"), [""]),
    ],
)
def test_labels_and_totals_leave_power_as_it_is(read, text, names):
    series = read(text, key="profiles.pv")
    assert (series.names, series.end_s, series.values[:, 0].tolist()) == (names, None, [2, 4, 6])


def test_each_meter_keeps_its_own_interval_and_its_reactive_power(read):
    text = "meter,start,kWh,kvarh\n" + rows("a,{a},{v},0.25")
    series = read(text + "b,2024-06-21 12:00,3,\nb,2024-06-21 13:00,5,\n")
    assert kw_at(series, [12.3], "a") == 4 and kw_at(series, [12.3], "a", "reactive") == 1
    assert kw_at(series, [12.3, 13.9], "b") == pytest.approx([3, 5])
    assert [series.names[col] for col in series.columns_of("reactive")] == ["a"]
    wide = read("time,a_P (kW),a_Q (kvar),b (kW)\n" + rows("{a},{kw},-1,7"))
    assert read("time,power_house_kwh,mill_kwh\n" + rows("{a},1,2")).names == [
        "power_house",
        "mill",
    ]
    assert (wide.names, wide.values[0].tolist()) == (["a", "a", "b"], [2, -1, 7])


def test_meters_that_are_left_out_are_named_in_a_note_of_change(read):
    series = read("start,a (kWh),b (kWh),c (kWh)\n" + rows("{a},{v},,"))
    (note,) = [note for note in series.notes if note.severity == Severity.CHANGE]
    assert note.text.endswith("2 meter(s) ('b' and 'c') have no values and are left out.")


def test_a_meter_that_changes_its_interval(read):
    hourly = pd.date_range("2024-06-21", periods=12, freq="h")
    quarters = pd.date_range("2024-06-21 12:00", periods=48, freq="15min").delete(20)
    text = "".join([f"{t},4\n" for t in hourly] + [f"{t},1\n" for t in quarters])
    series = read("start,kWh\n" + text)
    assert (series.values == 4).all() and (series.time_s[0], series.end_s) == (0, 86400)


def day_rows(headers, *lines):
    cells = [f"{line}," + ",".join(str(scale * i) for i in range(48)) for line, scale in lines]
    return "\n".join([headers, *cells]) + "\n"


ENDS = ",".join(f"{i // 2 % 24}:{i % 2 * 30:02d}" for i in range(1, 49))
STARTS = ",".join(f"{i // 2:02d}:{i % 2 * 30:02d}" for i in range(48))


def test_a_row_per_day_with_categories(read):
    text = (
        "Solar homes"
        + "," * 52
        + "\n"
        + day_rows(
            f"Customer,Generator Capacity,Postcode,Consumption Category,date,{ENDS}",
            *(
                (f"{customer},3.78,2076,{category},{day}-Jul-12", scale * customer)
                for customer in (1, 2)
                for day in (1, 2)
                for category, scale in (("GC", 1), ("CL", 0.5), ("GG", 0.25))
                if (customer, category) != (2, "CL")
            ),
        )
    )
    load, pv = read(text), read(text, key="profiles.pv", columns=["2"])
    assert kw_at(load, [0.2, 1.2, 47.9], "1") == pytest.approx([0, 6, 141])
    assert kw_at(load, [1.2], "2") == 8
    assert (pv.names, kw_at(pv, [25.2])) == (["2"], 2)


@pytest.mark.parametrize("slots", [STARTS, ENDS, ",".join(f"hh_{i}" for i in range(48))])
def test_a_row_per_day_needs_a_unit(read, slots):
    text = day_rows(f"Date,{slots}", ("2024-06-21", 1), ("2024-06-22", 2))
    with pytest.raises(InputError, match=r"profiles\.load_unit"):
        read(text)
    assert kw_at(read(text, unit="kWh"), [1.2, 25.2]) == pytest.approx([4, 8])


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("direction", [1, -1])
def test_energy_is_kept_across_a_clock_change(read, day, direction):
    starts = pd.date_range(day, periods=24, freq="15min", tz="America/Denver")
    body = [
        f"{meter},{t:%F},{t:%R},{t + pd.Timedelta('15min'):%R},{i}"
        for meter in "ab"
        for i, t in enumerate(starts)
    ]
    text = "\n".join(["meter,date,start time,end time,kWh", *body[::direction]])
    series = read(text, timezone="America/Denver")
    assert series.time_s.tolist() == [900 * i for i in range(24)]
    assert (4 * np.arange(24) == series.values.T).all()
    if day.startswith("2024-11"):
        with pytest.raises(InputError, match=r"line \d+.*files\.timezone"):
            read(text)


def test_a_row_per_day_follows_the_wall_clock(read):
    text = day_rows(f"Date,{ENDS}", *((f"2012-10-0{day}", 1) for day in (6, 7, 8)))
    series = read(text, unit="kWh", timezone="Australia/Sydney")
    assert series.end_s == 71 * 3600
    assert kw_at(series, [12, 24 + 11, 48 + 11]) == pytest.approx([48] * 3)


def test_gaps_are_listed_or_filled_from_the_day_before(read):
    stamps = pd.date_range("2024-06-21", periods=72, freq="h")
    text = "meter,start,kWh\n" + "".join(
        f"{meter},{t},{t.hour + 100 * (t.day - 21)}\n"
        for meter in "ab"
        for i, t in enumerate(stamps)
        if not (30 <= i < 40 or (meter == "b" and i == 50))
    )
    assert read(text).column_gaps == [[(30 * 3600, 40 * 3600)]] * 2
    series = read(text, fill_gaps_s=86400)
    assert not any(series.column_gaps)
    assert kw_at(series, [29, 30, 39, 40, 50], "b").tolist() == [105, 6, 15, 116, 202]


def espi(readings, points=("Home",), clock=True, doctype=""):
    """`readings` are a usage point's number, a ReadingType's fields, and (start, span, value)."""

    def entry(href, kind, body, title="", related=()):
        links = "".join(f'<link rel="related" href="{link}"/>' for link in related)
        return (
            f'<entry><link rel="self" href="{href}"/>{links}<title>{title}</title><content>'
            f'<{kind} xmlns="http://naesb.org/espi">{body}</{kind}></content></entry>'
        )

    def tags(**fields):
        return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())

    entries = [
        entry(f"/UsagePoint/{i}", "UsagePoint", tags(ServiceCategory=tags(kind=0)), title)
        for i, title in enumerate(points)
    ]
    rules = tags(dstEndRule="B40E2000", dstOffset=3600, dstStartRule="360E2000", tzOffset=-28800)
    entries += [entry("/LocalTimeParameters/1", "LocalTimeParameters", rules)] * clock
    for i, (point, _, values) in enumerate(readings):
        href = f"/UsagePoint/{point}/MeterReading/{i}"
        block = "".join(
            tags(IntervalReading=tags(timePeriod=tags(duration=span, start=start), value=value))
            for start, span, value in values
        )
        entries.append(entry(href, "MeterReading", "", related=[f"/ReadingType/{i}"]))
        entries.append(entry(f"{href}/IntervalBlock/1", "IntervalBlock", block))
    for i, (_, kind, _) in enumerate(readings):
        entries.append(entry(f"/ReadingType/{i}", "ReadingType", tags(**kind)))
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n{doctype}'
        f'<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'
    )


@pytest.mark.parametrize("day", ["2024-01-15", "2024-03-10", "2024-03-11", "2024-11-04"])
def test_green_button_xml(read, day):
    midnight = int(pd.Timestamp(day, tz="America/Los_Angeles").timestamp())
    hours = [(midnight + 3600 * i, 3600, 1000 * i) for i in range(6)]
    text = espi(
        [
            (0, {"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": 1}, hours),
            (0, {"uom": 72, "flowDirection": 19}, hours),
            (0, {"uom": 72, "flowDirection": 1}, [(midnight, 86400, 5)]),
            (1, {"uom": 72, "powerOfTenMultiplier": -3}, hours),
            (1, {"uom": 73}, hours),
            (1, {"uom": 169}, hours),
        ],
        points=("Home", "Barn"),
    )
    series = read(text)
    assert (series.first_day, series.time_s[0]) == (date.fromisoformat(day), 0)
    assert kw_at(series, [4.5], "Home") == pytest.approx(36)
    assert kw_at(series, [4.5], "Barn") == pytest.approx(0.004)
    assert kw_at(series, [4.5], "Barn", "reactive") == pytest.approx(4)


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def saved(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


SHEET = [["Account", 12], [], ["Date", "Start Time", "Usage (kWh)"]] + [
    [datetime(2024, 6, 21), time(12, 15 * i), 0.5 * (i + 1)] for i in range(3)
]


def test_containers(read):
    text = ONE_METER["green button"]
    for content, options in (
        (workbook(About=[["Read me"]], Usage=SHEET), {"decimal": ","}),
        (workbook(Old=[[1], [2]], Usage=SHEET), {"sheet": ["DERs", "usage"]}),
        (zipped(usage=text), {}),
        (gzip.compress(text.encode("utf-16")), {}),
        (saved(np.r_[np.zeros(48), 0.5, 1, 1.5, np.zeros(45)].astype(">f4")), {"unit": "kWh"}),
    ):
        assert kw_at(read(content, **options), [12.1, 12.3, 12.6]) == pytest.approx([2, 4, 6])
    assert read(saved(np.arange(48).reshape(24, 2) % 5), step_s=60).values[1].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(A=SHEET, B=SHEET), r"files\.sheet"),
        (
            workbook(A=[*SHEET, [datetime(2024, 6, 21), time(13), "#DIV/0!"]]),
            "row 7, column 'Usage",
        ),
        (workbook(A=SHEET)[:900], "Excel workbook"),
        (zipped(a="1", b="2"), "holds 2 files"),
        (zipped(a="0" * 200_000), "unpacks to more than"),
        (gzip.compress(b"0" * 200_000), "unpacks to more than"),
        (saved(np.array([{}, {}])), "Python objects"),
        (saved(np.zeros((2, 2, 2))), "shape"),
        (saved(np.zeros(9)).replace(b"(9,), }" + b" " * 9, b"(2000000000,), }"), "limit"),
        (espi([], doctype='<!DOCTYPE feed [<!ENTITY a "b">]>'), "entities"),
        (espi([])[:-9], "not whole XML"),
        ("<html><body>Sign in</body></html>", "not Green Button"),
        (("1," * 2_000_000 + "\n") * 2, "columns and the limit"),
        (("1 " * 200_000 + "\n") * 2, "columns and the limit"),
        ("meter,time,value\n" + rows("a,{a},1") + rows("b,{a},1"), r"profiles\.load_unit"),
        ("meter,time,kWh\n" + rows("a,{a},1") + rows(",{a},1"), "line 5: the reading has no meter"),
        ("meter,time,kWh\n" + rows("a,{a},1") + "a,noon,1\n", "line 5.*'noon' is not a time"),
        ("start,end,kWh\n" + rows("{b},{a},1"), "line 2.*does not end after"),
        ("meter,channel,time,kWh\n" + rows("a,X,{a},1") + rows("a,Y,{a},1"), "several kinds"),
        ("time,Generation (kWh)\n" + rows("{a},1"), "no readings of consumption"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_refusals_name_the_cause(read, monkeypatch, content, message):
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("form", ["plain", "windows", "utf-16", "parquet"])
def test_a_file_in_pieces_equals_the_whole(read, monkeypatch, form):
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2024-06-11", periods=300, freq="15min")
    kwh = rng.integers(0, 999, (5, 300)) / 100
    frame = pd.DataFrame(
        {"meter": np.repeat(list("abcdé"), 300), "start": np.tile(stamps, 5), "kWh": kwh.ravel()}
    )
    if form == "parquet":
        content = frame.sample(frac=1, random_state=0).to_parquet()
    elif form == "windows":
        options = {"sep": ";", "decimal": ",", "index": False, "date_format": "%d/%m/%Y %H:%M"}
        parts = [
            part.to_csv(lineterminator="\r\n", **options) for part in (frame[:700], frame[700:])
        ]
        content = ("Readings\r\n" + ";;\r\n".join(parts) + "Total;;9\r\n").encode("cp1252")
    else:
        content = frame.to_csv(index=False).encode("utf-16" if form == "utf-16" else "utf-8")
    monkeypatch.setattr(pieces, "PIECE_BYTES", 4096)
    monkeypatch.setattr(pieces, "PIECE_ROWS", 200)
    monkeypatch.setattr("voltvar.inputs.layouts.read_bytes", None)
    series = read(content)
    assert series.first_day == date(2024, 6, 11)
    assert pytest.approx(4 * kwh) == series.values[:, np.argsort(series.names)].T
    if form == "plain":
        with pytest.raises(InputError, match="line 1002, column 'kWh'"):
            read(content.replace(b"d,2024-06-12 01:00:00,", b"d,2024-06-12 01:00:00,x"))
