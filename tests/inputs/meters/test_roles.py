"""Exports of no known source, by what their headers state. The site uses 2 kW; its PV gives 5."""

import numpy as np
import pandas as pd
import pytest

from inputs.exports import kw, lines, offered, warnings_of
from voltvar.errors import InputError


def table(header, cells, above=""):
    """`cells` follow each stamp. A function makes them from the row's number."""
    mark = ";" if ";" in header else ","
    own = cells if callable(cells) else lambda i: cells
    return f"{above}{header}\n" + lines(lambda a, b, i: f"{a}{mark}{own(i)}")


def by_label(header, *rows):
    return header + "\n" + lines(lambda a, b, i: "\n".join(r.format(a=a, b=b, i=i) for r in rows))


# Each with its kW as load and as PV.
STATED = [
    (
        table(
            "Time,Import (Wh),Production (Wh),Export (Wh),Consumption (Wh),Self Consumption (Wh)",
            "0,1250,750,500,500",
        ),
        2,
        5,
    ),
    (table("Time,System Production (W),Consumption (W),Battery (W)", "5000,2000,0"), 2, 5),
    (table("Time,House consumption (kWh),Feed-in (kWh),PV yield (kWh)", "0.5,0.75,1.25"), 2, 5),
    (table("Time,Energy to grid (kWh),Energy from grid (kWh),Solar (kWh)", "0.75,0,1.25"), -3, 5),
    (table("Heure;Soutirage (kWh);Injection (kWh);Production (kWh)", "0;0,75;1,25"), -3, 5),
    (table("Ora;Energia immessa (kWh);Energia prelevata (kWh)", "0,75;0"), -3, 3),
    (table("Aika;Kulutus (kWh);Tuotanto (kWh)", "0,5;1,25"), 2, 5),
    (table("Time,Grid (W),Energy Produced (Wh)", "-3000,1250"), -3, 5),
    (table("Time,Power (kW),Voltage (V),Current (A),Frequency (Hz)", "5,230,21,50"), 5, 5),
    (table("Tijd,Geëxporteerd naar net (Wh),Geïmporteerd van net (Wh)", "750,0"), -3, 3),
    (table("Time,Grid to load (kW),PV to load (kW),PV to grid (kW)", "0,2,3"), -3, 3),
    (table("Time,Energy (kWh),Export (kWh),Solar (kWh)", "0.5,0.75,1.25"), 2, 5),
    # Consumption is the import where it stops during export, and at a utility's meter.
    (table("Time,Consumption (kW),Export (kW)", lambda i: "0,3" if i > 9 else "2,0"), -3, 3),
    (by_label("MPAN,Time,Consumption (kWh),Export (kWh)", "1200000000077,{a},0.25,1"), -3, 4),
    # Tariffs and phases add up, unless their total is there.
    (
        table("Tijd;Levering normaal (kWh);Levering dal (kWh);Teruglevering dal (kWh)", "0,5;0;0"),
        2,
        0,
    ),
    (table("Time,Peak (kWh),Off-peak (kWh),Shoulder (kWh)", "0.25,0,0.25"), 2, 2),
    (
        table("Time,Import 1 (kWh),Export 1 (kWh),Import 2 (kWh),Export 2 (kWh)", "0,0.25,0,0.5"),
        -3,
        3,
    ),
    (table("Time,Import L1 (W),Import L2 (W),Import L3 (W)", "500,600,900"), 2, None),
    (table("Zeit;1.8.1 [kWh];1.8.2 [kWh];1.8.0 [kWh]", lambda i: f"{i};7;{7 + i}"), 4, None),
    (
        by_label("Meter,Time,Tariff,Direction,kWh", "m,{a},1,Import,0.25", "m,{a},2,Import,0.25"),
        2,
        None,
    ),
    (by_label("Time,Phase,kW", "{a},A,0.5", "{a},B,1.5", "{a},Total,2"), 2, 2),
    # Registers, of which some stand still.
    (
        table("Zeit;Bezug HT (kWh);Bezug NT (kWh);Einspeisung (kWh)", lambda i: f"{900 + i};40;3"),
        4,
        0,
    ),
    (table("Time,Delivered (kWh),Received (kWh)", lambda i: f"61,{7400 + 0.75 * i}"), -3, 3),
    (table("Time,Delivered (kWh),Received (kWh)", lambda i: f"{610 + i},{0.5 * i}"), 2, 2),
    (by_label("NMI,Start,ProfileReadValue,RegisterReadValue,UOM", "61,{a},0.5,0,kWh"), 2, 2),
    (table("Time,Daily yield (kWh),Consumption (kW)", lambda i: f"{1.25 * i},2"), 2, 5),
    (table("Time,Reading (kWh),Usage (kWh)", lambda i: f"{610 + i / 2},0.5"), 2, 2),
    (table("Time,Yield today (kWh)", lambda i: 1.25 * i), None, 5),
    (
        by_label("meter,time,obis,reading,unit", "m,{a},1.8.0,9{i:02d},kWh", "m,{a},2.8.0,3,kWh"),
        4,
        0,
    ),
    (table("Time,In (kWh)", lambda i: 610 + i / 2 if i != 12 else 0), 2, 2),
    (table("Time,In (kWh)", lambda i: 610 + i / 2 if i < 11 else i / 2 - 5), 2, 2),
    # Numbers that identify, and units in other places.
    (
        by_label("MPAN,Serial,Account,Time,Value,Unit", "1200000000077,21L4,884412,{a},0.5,kWh"),
        2,
        2,
    ),
    (
        by_label(
            "Tunnus;Tuote;Yksikkötyyppi;Aika;Määrä", "643000000000000077;8716867000030;kWh;{a};0,5"
        ),
        2,
        2,
    ),
    (
        by_label(
            "Van;Tot;EAN;Soort;Volume;Maat",
            "{a};{b};541000000000000077;Afname;0;kWh",
            "{a};{b};541000000000000077;Injectie;0,75;kWh",
        ),
        -3,
        3,
    ),
    (table("Zeit;Wert", "2000", "Zähler;77\nEinheit;W\n\n"), 2, 2),
    (table("Zeit;Wert", "0,5", "Zählpunkt;Einheit\nAT77;kWh\n"), 2, 2),
    (table("Zeit;Wert", "2,0", "Lastgang, Werte in kW\n"), 2, 2),
    (table("Time,Value", "2", "Site,Channel,Units,Interval\nA1,Main,kW,15\n\n"), 2, 2),
    (table("time,value", "0.5", "# unit: kWh\n"), 2, 2),
    (table("time,Power (kW) main", "2"), 2, 2),
    (table("update time,Energy Wh total", "500"), 2, 2),
    (table("Time,Value", "2", "Measurement: Active power [kW]\n"), 2, 2),
    (by_label("EAN;Meter;Tijd;Hoeveelheid;Eenheid", "5,41E+17;1X;{a};0,5;kWh"), 2, 2),
    (
        by_label(
            "Mätare;Tid;Riktning;Mängd;Enhet", "4711;{a};Uttag;0;kWh", "4711;{a};Inmatning;0,75;kWh"
        ),
        -3,
        3,
    ),
    # Several rows of header.
    (table("Time,Consumption,Production\nISO 8601,kW,kW", "2,5"), 2, 5),
    (table("Time,Consumption,Generation\nyyyy-mm-dd hh:mm,kWh,kWh", "0.5,1.25"), 2, 5),
    (table(",Consumption,Production\nTime,Energy,Energy\n,Wh,Wh", "500,1250"), 2, 5),
    (
        table(",Total yield,Power\n,Counter,Analog\nyyyy-MM-dd HH:mm,kWh,kW", "90,5", ",Inv,Inv\n"),
        None,
        5,
    ),
    (
        table(
            "TIMESTAMP,RECORD,AC_Power,Batt\nTS,RN,kW,V\n,,Avg,Smp", "1,5,12", "TOA5,a,CR6,1,b,c\n"
        ),
        5,
        5,
    ),
]


@pytest.mark.parametrize(("text", "load", "pv"), STATED, ids=lambda value: str(value)[:25])
def test_headers_state_what_each_column_is(export, text, load, pv):
    for kind, expected in (("load", load), ("pv", pv)):
        if expected is not None:
            series = export(text, kind)
            assert kw(series) == pytest.approx(expected), kind
            assert kw(export(text, kind, series.layout)) == pytest.approx(expected), series.layout


def test_the_order_of_the_columns_does_not_matter(export):
    rng = np.random.default_rng(0)
    for text, load, _ in STATED[:8]:
        mark = ";" if ";" in text else ","
        rows = [line.split(mark) for line in text.splitlines()]
        order = rng.permutation(len(rows[0]))
        shuffled = "\n".join(mark.join(row[col] for col in order) for row in rows)
        assert kw(export(shuffled)) == pytest.approx(load)


def test_the_period_of_an_export_is_not_its_stamps(export):
    text = "Start date,End date,Time,kWh\n" + lines(
        lambda a, b, i: f"2023-08-01,2023-09-01,{a},{i % 5}"
    )
    assert kw(export(text), [9.1, 9.3]) == pytest.approx([0, 4])


def test_a_column_named_load_is_kept_beside_the_flows(export):
    series = export(table("Time,PV (W),Load (W),Purchased (W),Feed-in (W)", "5000,2000,0,3000"))
    assert series.values[0, series.names.index("Load")] == 2000


def test_short_headers_of_values_are_not_taken_for_something_else(export):
    assert kw(export(table("t,v", "5"), "pv", unit="kW")) == 5
    assert kw(export(by_label("Customer ID,time,load,pv", "77,{a},1.5,4.5"), unit="kW")) == 1.5


def test_names_of_the_study_are_not_taken_for_flows_or_tariffs(export):
    text = table("time,T1 (kWh),solar (kWh),import (kWh)", "1,2,3")
    series = export(text, elements=["t1", "solar", "import"])
    assert (series.names, series.values[0].tolist()) == (["T1", "solar", "import"], [4, 8, 12])
    text = table(
        "time,Inverter 1,,Inverter 2,\n,Power,Voltage,Power,Voltage\n,kW,V,kW,V", "1,230,2,231"
    )
    series = export(text, "pv", elements=["Inverter 1", "Inverter 2"])
    assert (series.names, series.values[0].tolist()) == (["Inverter 1", "Inverter 2"], [1, 2])


# Each with the load of each reading that is offered.
OPEN = [
    (table("Time,Consumed (kWh),Exported (kWh),Solar (kWh)", "0.5,0.25,1.25"), [2, 1]),
    (table("Time,Consumed (kWh),Exported (kWh)", lambda i: f"0.5,{0.75 * (i > 9)}"), [2, -1]),
    (table("Time,Consumption (kWh),Export (kWh)", "0.5,0.75"), [2, -1]),
    (table("Time,Energy (kWh),Export (kWh)", "0.5,0.75"), [2, -1]),
    (table("Time,Import (kWh)", lambda i: 5200 + (i > 12) / 2), [2, 20800]),
    # An empty house under a large array, and one that uses less by day.
    (table("Time,Usage (kW),Export (kW)", lambda i: f"0.1,{9 * (i > 9)}"), [0.1, -8.9]),
    (table("Time,Usage (kW),Export (kW)", lambda i: "1,4" if i > 9 else "3,0"), [1, -3]),
    (table("Time,Energy (kWh)", lambda i: 12 + i / 2), [2, 72]),
    (by_label("meter,time,a,b,unit", "m,{a},0.5,1.5,kWh"), [2, 6]),
    (by_label("meter,time,value", "m,{a},0.5", "n,{a},0.5"), None),
    (by_label("time,channel,kWh", "{a},X,0.25", "{a},Y,0.75"), [1, 3, 4, -2, 2]),
    (by_label("time,channel,kWh", "{a},Import,0.25", "{a},Lieferung,0.75"), [1, 3, 4, -2, 2]),
    (table("Time,Energy (kWh),Total (kWh)", "0.25,0.75"), [1, 3, 4, -2, 2]),
    (table("Time,Production (kW)", "5"), [5]),
    (table("Time,Generation (kWh),Export (kWh)", "1.25,0.75"), [5, 3]),
]


@pytest.mark.parametrize(("text", "loads"), OPEN, ids=lambda value: str(value)[:25])
def test_two_plausible_readings_are_refused_with_a_declaration_for_each(export, text, loads):
    with pytest.raises(InputError) as refusal:
        export(text)
    readings = [export(text, layout=layout) for layout in offered(refusal.value).values()]
    if loads is None:  # the unit is open
        assert [series.values[0, 0] for series in readings] == [2, 0.5]
    else:
        assert list(map(kw, readings)) == pytest.approx(loads)


def test_import_and_export_in_unknown_words_do_not_add_up(export):
    text = "time,channel,kWh\n" + lines(lambda a, b, i: f"{a},X,{int(i < 9)}\n{a},Y,{int(i >= 9)}")
    with pytest.raises(InputError, match=r"several kinds of reading \('X' and 'Y'\)"):
        export(text)


def test_consumption_is_not_pv_unless_it_is_chosen(export):
    text = table("Time,Consumption (kW)", "2")
    with pytest.raises(InputError, match=r"'Consumption \(kW\)' is not the PV.*pv_columns"):
        export(text, "pv")
    assert kw(export(text, "pv", columns=["Consumption"])) == 2


def day(header, cells):
    hours = pd.date_range("2023-08-17", periods=24, freq="h")
    return header + "\n" + lines(lambda a, b, i: f"{a},{cells(9 <= i < 16)}", hours)


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("Import (kW),Export (kW)", lambda sun: "0,3" if sun else "2,0", None),
        ("Usage (kWh),Export (kWh)", lambda sun: "0.1,3" if sun else "2,0", "whenever they export"),
        ("Usage (kW),Generation (kW)", lambda sun: "0,3" if sun else "2,0", "as import and export"),
        ("Usage (kW),Generation (kW)", lambda sun: "1,3" if sun else "2,0", None),
        ("Import (kW),Export (kW)", lambda sun: "3,0" if sun else "0,2", "'Export (kW)' at night"),
        ("Import (kW),Export (kW)", lambda sun: "-3,3" if sun else "2,0", "may count twice"),
        ("Import (kW),Export (kW),Net (kW)", lambda sun: "0,3,3" if sun else "2,0,-2", "is not"),
        ("Import (kW),Export (kW),Solar (kW)", lambda sun: "0,3,1" if sun else "2,0,0", "generate"),
        (
            "Import (kW),Export (kW),Solar (kW),Consumption (kW)",
            lambda sun: "0,3,9,2" if sun else "2,0,0,2",
            "'Consumption (kW)' and 'Export (kW)' that do not add up",
        ),
    ],
)
def test_flows_that_contradict_each_other_are_named(export, header, cells, words):
    said = warnings_of(export(day(f"time,{header}", cells)))
    assert words in said if words else not said
