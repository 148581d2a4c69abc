"""Layouts that no reader knows, as the scenario declares them."""

import datetime
import tomllib

import numpy as np
import pandas as pd
import pytest

from inputs.exports import kw, lines, offered
from voltvar.errors import InputError
from voltvar.inputs.declaration import Layout
from voltvar.inputs.tables import pieces

from .meters.test_exports import ONE_METER


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        (
            "時刻,買電,売電\n"
            + lines(lambda a, b, i: f"{a:%Y年%m月%d日 %H時%M分},{750 + i % 2},250"),
            {"time": "時刻", "time_format": "%Y年%m月%d日 %H時%M分", "imports": "買電"}
            | {"exports": "売電", "unit": "Wh"},
        ),
        (
            lines(lambda a, b, i: f"7;{i};{a:%d.%m.%y};{a:%R};{0.2 * i};{0.3 * i}"),
            {"header_line": 0, "time": [3, 4], "imports": [5, 6], "unit": "kWh", "registers": True},
        ),
        (
            "a,b,c\n1,2,3\n4,5,6\nx,y,z\n" + lines(lambda a, b, i: f"{a},{b},{-20 * (i == 12)}"),
            {"header_line": 4, "time": "x", "end": "y", "net": "z", "unit": "kW", "scale": -0.1},
        ),
        (
            "k,t,v\n" + lines(lambda a, b, i: f"11,{a},3\n12,{a},1\n13,{a},230"),
            {"channel": "k", "values": "v", "imports": "11", "exports": "12", "unit": "kW"},
        ),
        (
            "a,b\n" + lines(lambda a, b, i: f"{b.timestamp():.0f},{2 * (i == 12)}"),
            {"time": "a", "values": "b", "unit": "kW", "stamps": "end"},
        ),
        (
            "Gün,Saat,Çekiş\n" + "".join(f"2023-08-17,{h},{2 * (h == 13)}\n" for h in range(1, 25)),
            {"time": ["Gün", "Saat"], "imports": "Çekiş", "unit": "kWh"},
        ),
        ("p,q\n" + "3,1\n" * 24, {"imports": "p", "exports": "q", "unit": "kW"}),
        ("d,a,b,c,n\n2023-08-17,0,16,0,x\n", {"time": "d", "slots": ["a", "c"], "unit": "kWh"}),
        (
            "time,in,out\n" + lines(lambda a, b, i: f"{a},2,7"),
            {"consumption": "in", "exports": "out", "unit": "kW"},
        ),
    ],
    ids=range(9),
)
def test_any_layout_can_be_declared(export, text, layout):
    assert kw(export(text, layout=layout)) == pytest.approx(2)


def test_meters_and_vars(export):
    text = "w,t,p,q1,q4\n" + lines(lambda a, b, i: f"7,{a},500,100,350\n8,{a},250,0,0")
    keys = {"meter": "w", "imports": "p", "vars": "q1", "leading_vars": "q4", "unit": "Wh"}
    series = export(text, layout=keys)
    assert (series.names, series.values[0].tolist()) == (["7", "7", "8", "8"], [2, -1, 1, 0])


def test_a_large_file_is_declared_alike(export, monkeypatch):
    starts = pd.date_range("2023-08-17", periods=400, freq="15min")
    text = "about\nw,t,p\n" + lines(lambda a, b, i: f"7,{a:%j/%Y %H%M},{i % 9}", starts)
    layout = {"header_line": 2, "time": "t", "time_format": "%j/%Y %H%M", "timezone": "UTC+3"}
    monkeypatch.setattr(pieces, "PIECE_BYTES", 4096)
    monkeypatch.setattr("voltvar.inputs.layouts.read_bytes", None)
    series = export(text, layout=layout | {"meter": "w", "imports": "p", "unit": "kW"})
    assert series.values[:, 0].tolist() == [i % 9 for i in range(400)]
    assert (series.first_day, series.zone.offset_s) == (datetime.date(2023, 8, 17), 10800)


@pytest.mark.parametrize("name", [name for name in ONE_METER if name != "nem12"])
def test_the_declaration_of_a_reading_gives_that_reading(export, name):
    read = export(ONE_METER[name])
    pasted = tomllib.loads(read.layout.as_toml("profiles.load"))["profiles"]["load_layout"]
    again = export(ONE_METER[name], layout=pasted)
    assert (again.time_s.tolist(), again.values.tolist()) == (
        read.time_s.tolist(),
        read.values.tolist(),
    )


def test_a_header_stays_text_in_a_declaration():
    layout = Layout(values=['a "b" \\ \n[x] # \x7f é'])
    assert Layout(**tomllib.loads(layout.as_toml("p"))["p_layout"]) == layout


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ({"imports": "kWj"}, r"load_layout\.imports names 'kWj'.*Did you mean 'kWh'"),
        ({"time": "kWh", "values": "t", "time_format": "%Y"}, "line 2.*does not fit"),
        ({"timezone": "Mars/Base"}, "not a time zone"),
        ({"unit": "kV"}, "cannot be in kV"),
        ({"time": ["t", "1"]}, "a column twice"),
        ({"time": "t", "slots": ["kWh", "2"]}, "a column twice"),
        ({"header_line": 99}, "no rows of data"),
        ({"unit": "pu", "registers": True}, "nothing in it is energy"),
        ({"registers": True}, "falls in 48% of its readings"),
    ],
)
def test_a_declaration_that_does_not_fit_is_refused(export, layout, words):
    with pytest.raises(InputError, match=words):
        export("t,kWh\n" + lines(lambda a, b, i: f"{a},{i % 2}"), layout=layout)


def test_declared_columns_need_rows(export):
    with pytest.raises(InputError, match="at least two rows"):
        export("1,1\n1,1\n", layout={"header_line": 1, "imports": 2})


def test_a_format_that_is_no_table_takes_no_columns(export):
    with pytest.raises(InputError, match=r"nem12.*Remove imports"):
        export(ONE_METER["nem12"], layout={"imports": "E1"})


def test_headers_state_energy_in_rows_without_times_too(export):
    text = "shop (kWh),mill (Wh)\n" + "".join(f"{i % 3},500\n" for i in range(48))
    series = export(text, elements=["shop", "mill"])
    assert (series.names, series.units) == (["shop", "mill"], ["kW", "W"])
    assert (series.values[:2].tolist(), series.end_s) == ([[0, 1000], [2, 1000]], 86400)


def days_by_slots(days, slots):
    """Day d has d kW at noon, and less before and after."""
    return np.arange(1, days + 1)[:, None] * np.sin(np.pi * np.arange(slots) / slots) ** 2


def as_text(array, header="", index=False):
    rows = (
        ",".join([str(n)] * index + [f"{v:.4f}" for v in row]) for n, row in enumerate(array, 1)
    )
    return header + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (as_text(days_by_slots(365, 24)), {}),
        (as_text(days_by_slots(366, 48)), {"step_s": 1800}),
        (as_text(days_by_slots(365, 24), index=True), {}),
        (
            as_text(
                days_by_slots(365, 24), "day," + ",".join(f"h{h}" for h in range(24)) + "\n", True
            ),
            {},
        ),
        (as_text(days_by_slots(9, 24), ",".join(f"{h}:00" for h in range(24)) + "\n"), {}),
        (as_text(days_by_slots(9, 24)), {"layout": {"slots": [1, 24]}}),
    ],
    ids=range(6),
)
def test_an_array_of_days_by_slots_is_one_series(export, text, options):
    series = export(text, unit="kW", **options)
    assert kw(series, [12.1, 7 * 24 + 12.1]) == pytest.approx([1, 8])


def test_an_array_that_may_be_either_is_refused(export):
    text = as_text(days_by_slots(48, 24))
    with pytest.raises(InputError, match="may be days of 24 slots") as refusal:
        export(text, step_s=3600)
    readings = [export(text, layout=own, step_s=3600) for own in offered(refusal.value).values()]
    assert [series.values.shape for series in readings] == [(48 * 24, 1), (48, 24)]
    with pytest.raises(InputError, match="Transpose it"):
        export(as_text(days_by_slots(365, 24).T))


def test_a_day_of_many_households_stays_a_series_each(export):
    households = np.random.default_rng(0).uniform(0, 1, 48) * days_by_slots(1, 96).T
    assert export(as_text(households)).values.shape == (96, 48)
