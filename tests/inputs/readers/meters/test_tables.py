"""The tables of portals and utilities. The site uses 2 kW and its PV gives 5, so 3 go out."""

import pytest

from inputs.exports import kw, lines
from voltvar.errors import InputError

SMA = (
    "sep=;\nVersion CSV1|Tool SE|Linebreaks CR/LF|Delimiter semicolon|Decimalpoint dot|Precision 3"
    "\n\n;SN: 71;SN: 71;SN: 72;SN: 72\n;SB 5;SB 5;SB 5;SB 5\n;71;71;72;72\n;{0};{1};{0};{1}\n"
    ";Counter;Analog;Counter;Analog\ndd.MM.yyyy HH:mm:ss;kWh;{2};kWh;{2}\n"
) + lines(lambda a, b, i: f"{a:%d.%m.%Y %T};{640 + i:.3f};4.000;{90 + i / 4:.3f};1.000")
FLUVIUS = (
    "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter type;Register;Volume;"
    "Unit;Validation status\n"
) + lines(
    lambda a, b, i: "\n".join(
        f'{a:%d/%m/%Y;%T};{b:%d/%m/%Y;%T};="541000000000000077";1X{int(i > 9)};D;{row};kWh;Read'
        for row in (f"Offtake {'Day' if i % 8 else 'Night'};0,000", "Injection Day;0,750")
    )
)
ENEDIS = (
    "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Grandeur metier;"
    "Etape metier;Unite;Pas en minutes\n00000000000077;{};17/08/2023;18/08/2023;Energie active;{};"
    "Comptage Brut;W;\nHorodate;Valeur\n"
) + lines(lambda a, b, i: f"{b:%FT%T}+02:00;{2000 if i == 12 else 9000}")

# The reader, the text, and its kW as load and as PV.
EXPORTS = [
    (
        "enphase",
        "Date/Time,Imported from Grid (Wh),Energy Consumed (Wh),Energy Produced (Wh),"
        "Exported to Grid (Wh),Stored in batteries (Wh)\n"
        + lines(lambda a, b, i: f"{a} -0700,0,500,1250,750,0"),
        2,
        5,
    ),
    (
        "fronius",
        "Datum und Uhrzeit,Gesamt Erzeugung,Gesamt Verbrauch,Eigenverbrauch,"
        "Energie ins Netz eingespeist,Energie vom Netz bezogen\n[dd.MM.yyyy HH:mm]"
        + ",[Wh]" * 5
        + "\n"
        + lines(lambda a, b, i: f"{a:%d.%m.%Y %R},1250,500,500,750,0"),
        2,
        5,
    ),
    (
        "fronius",
        "Date and time,Energy | Primo 3 (1),Energy MPP1 | Primo 3 (1),Energy | Symo 4 (2),"
        "Specific yield | Symo 4 (2)\n[MM/dd/yyyy HH:mm],[Wh],[Wh],[Wh],[kWh/kWp]\n"
        + lines(lambda a, b, i: f"{a:%m/%d/%Y %R},500,300,750,0.2"),
        None,
        5,
    ),
    ("sma", SMA.format("Gesamtertrag", "Leistung", "kW"), None, 5),
    ("sma", SMA.format("Total yield", "Day yield", "kWh"), None, 5),
    (
        "homewizard",
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W\n"
        + lines(lambda a, b, i: f"{a:%F %R},17,3,0,{0.75 * i},900"),
        -3,
        3,
    ),
    (
        "dsmr",
        "timestamp,electricity_delivered_1,electricity_returned_1,electricity_delivered_2,"
        "electricity_returned_2,electricity_currently_delivered\n"
        + lines(lambda a, b, i: f"{a},70,{0.75 * i},80,9,0"),
        -3,
        3,
    ),
    (
        "dsmr",
        "Hour Start,Electricity 1 (Low Tariff),Electricity 2 (Normal Tariff),"
        "Electricity 1 Returned (Low Tariff),Electricity 2 Returned (Normal Tariff),Gas\n"
        + lines(lambda a, b, i: f"{a},0,0,0.25,0.5,0.1"),
        -3,
        3,
    ),
    ("fluvius", FLUVIUS, -3, 3),
    ("enedis", ENEDIS.format("Courbe de charge", "Consommation"), 2, None),
    ("enedis", ENEDIS.format("Courbe de charge", "Production"), None, 2),
    (
        "e-redes",
        "Dados\nCPE;PT77\n\nData;Hora;Consumo registado (kW);Estado;Injeção registada (kW);Estado\n"
        + lines(lambda a, b, i: f"{b:%Y/%m/%d;%R};0;Real;{3 if i == 12 else 1},0;Real"),
        -3,
        3,
    ),
]


@pytest.mark.parametrize(("reader", "text", "load", "pv"), EXPORTS, ids=lambda v: str(v)[:10])
def test_each_source_gives_its_load_and_its_pv(export, reader, text, load, pv):
    for kind, expected in (("load", load), ("pv", pv)):
        if expected is None:
            with pytest.raises(InputError, match="has no readings of"):
                export(text, kind)
            continue
        series = export(text, kind)
        assert (series.reader, kw(series)) == (reader, pytest.approx(expected))
        assert kw(export(text, kind, format=reader)) == pytest.approx(expected)
        if reader != "sma":  # whose decimal mark is no part of a layout
            declared = export(text, kind, series.layout, format="table")
            assert (declared.reader, kw(declared)) == ("table", pytest.approx(expected))


@pytest.mark.parametrize(("reader", "text", "load", "pv"), EXPORTS, ids=lambda v: str(v)[:10])
def test_the_columns_may_be_in_any_order(export, reader, text, load, pv):
    mark = ";" if ";" in text else ","
    rows = (
        line if "sep=" in line else mark.join(line.split(mark)[::-1]) for line in text.split("\n")
    )
    series = export("\n".join(rows), "pv" if load is None else "load")
    assert kw(series) == pytest.approx(load or pv)


def test_fluvius_is_one_connection_through_a_change_of_meter_unless_the_map_says_meters(export):
    assert export(FLUVIUS).names == ["541000000000000077"]
    assert export(FLUVIUS).zone.offset_s == 7200
    assert export(FLUVIUS, mapped=["1X0", "1X1"]).names == ["1X0", "1X1"]


def test_a_column_that_is_chosen_goes_before_the_readers(export):
    assert kw(export(EXPORTS[0][1], columns=["Exported to Grid"])) == pytest.approx(3)
    net = {"imports": "Imported from Grid", "exports": "Exported to Grid"}
    assert kw(export(EXPORTS[0][1], layout=net)) == pytest.approx(-3)


@pytest.mark.parametrize(
    ("text", "reader", "words"),
    [
        (FLUVIUS, "enphas", "no such reader. Did you mean 'enphase'.*nem12"),
        (FLUVIUS, "sma", "should have an inverter's power.*load_format"),
        (FLUVIUS, "nem12", "no 300 records"),
        (FLUVIUS, "green-button", "not whole XML"),
        (FLUVIUS, "epw", "starts with LOCATION"),
        (ENEDIS.format("Index", "Consommation"), None, "should have a courbe de charge"),
    ],
    ids=lambda v: str(v)[:12],
)
def test_a_file_that_is_not_its_readers_is_refused(export, text, reader, words):
    with pytest.raises(InputError, match=words):
        export(text, format=reader)
