"""Measured voltages, of meters and of the source, in the layouts that power comes in."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import study_of

import voltvar
from voltvar.notes import Notes
from voltvar.profiles.calendar import StudyClock
from voltvar.profiles.voltages import meter_voltages
from voltvar.scenario import load_scenario

AT = np.array([46800.0])
STAMPS = ["2024-06-21 12:00", "2024-06-21 13:00", "2024-06-21 14:00"]


def table(header, *forms):
    return "\n".join([header, *(form.format(t=t) for form in forms for t in STAMPS)]) + "\n"


@pytest.fixture
def meters(scenario, tmp_path):
    def meters(text, mapping=None, **keys):
        (tmp_path / "volts.csv").write_text(text)
        (tmp_path / "map.csv").write_text(mapping or "")
        base, notes = load_scenario(scenario()), Notes()
        keys |= {"voltage_map": str(tmp_path / "map.csv")} if mapping else {}
        section = SimpleNamespace(voltage=str(tmp_path / "volts.csv"), **keys)
        made = SimpleNamespace(**dict(base), meters_of_test=section, timeline=base.timeline)
        found = meter_voltages(made, "meters_of_test.voltage", list("abc"), StudyClock(), notes)
        return found, " ".join(notes.texts())

    return meters


@pytest.mark.parametrize(
    "text",
    [
        table("time,b (V),a (V),a (kWh)", "{t},241,239,1"),
        table("time,b,a", "{t},241,239"),
        table("time,b_kV,a_kV", "{t},0.241,0.239"),
        table("time,b voltage,b power,a voltage", "{t},241,7,239"),
        table("meter,time,kWh,Voltage (V),Max voltage (V)", "b,{t},1,241,250", "a,{t},2,239,250"),
        table("Zählpunkt;Zeit;Spannung [V];Strom [A]", "b;{t};241,0;3", "a;{t};239,0;4"),
        table("meter,time,channel,value,unit", "b,{t},U,241,V", "a,{t},U,239,V", "a,{t},E,2,kWh"),
        "meter,unit," + ",".join(STAMPS) + "\nb,V,241,241,241\na,V,239,239,239\n",
    ],
)
def test_two_meters_in_many_layouts(meters, text):
    found, _ = meters(text)
    assert (found.meters, found.load.tolist(), found.phases) == (["b", "a"], [1, 0], ["", ""])
    assert found.unit == "V" and found.values == pytest.approx(np.tile([241, 239], (3, 1)))


@pytest.mark.parametrize(
    "text",
    [
        table("meter,time,V1,V2,V3", "a,{t},231,232,233"),
        table("meter,time,Voltage L1 (V),Voltage L2 (V),Voltage L3 (V)", "a,{t},231,232,233"),
        table("meter,time,phase,voltage", "a,{t},A,231", "a,{t},B,232", "a,{t},C,233"),
        table("time,a Va,a Vb,a Vc", "{t},231,232,233"),
        table("meter,time,channel,V", "a,{t},L1,231", "a,{t},L2,232", "a,{t},L3,233"),
    ],
)
def test_a_meter_of_three_phases(meters, text):
    found, _ = meters(text)
    assert (found.load.tolist(), found.phases) == ([0, 0, 0], ["1", "2", "3"])
    assert found.values[0].tolist() == [231, 232, 233]


def test_nothing_is_filled_in_and_intervals_have_their_middles(meters):
    text = table("meter,interval end,pu", "007,{t},1.02", "9,{t},1.03", "5,{t},1")
    text = text.replace("12:00,1.02", "12:00,").replace("14:00,1.03", "14:00,0")
    found, notes = meters(text, "meter,load\n7,c\n9,c\n")
    assert (found.unit, found.load.tolist(), found.span_s.tolist()) == ("pu", [2, 2], [3600] * 3)
    assert (found.time_s / 3600).tolist() == [11.5, 12.5, 13.5]
    np.testing.assert_array_equal(found.values.T, [[np.nan, 1.02, 1.02], [1.03, 1.03, np.nan]])
    assert "'5', belong to no load" in notes and "of 0 count as missing" in notes


def test_the_voltage_channels_of_nem12(meters):
    text = (
        "100,NEM12,202406220000,A,B\n200,a,E1V1,1,E1,,M,kWh,720,\n300,20240621,5,6,A,,,,\n"
        "200,a,E1V1,2,V1,,M,,480,\n300,20240621,240,245,242,A,,,,\n900\n"
    )
    found, _ = meters(text)
    assert found.values.ravel().tolist() == [240, 245, 242]
    assert (found.time_s / 3600).tolist() == [4, 12, 20]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("time,x (V),y (V)", "{t},1,2"), "voltage_map"),
        (table("time,a,b", "{t},11,11"), "unit of 'a'.*voltage_unit"),
        (table("meter,time,kWh", "a,{t},1", "b,{t},1"), "no readings of voltage"),
    ],
)
def test_what_is_no_meters_voltage_is_refused(meters, text, words):
    with pytest.raises(voltvar.InputError, match=words):
        meters(text)


@pytest.fixture
def source(scenario, tmp_path):
    def source(text, **keys):
        (tmp_path / "source.csv").write_text(text)
        return study_of(scenario(profiles={"source": "source.csv", **keys})).profiles.source

    return source


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table("time,v_pu", "{t},1.03"), {}),
        (table("time,Busbar (kV),Load (kW)", "{t},0.412,70"), {}),
        (table("time,value", f"{{t}},{412 / 3**0.5}"), {}),
        (table("time,U12 (V),U23 (V),U31 (V)", "{t},410,412,414"), {}),
        (table("time,Volts", "{t},123.6"), {"source_base_v": 120}),
        (table("time,x,y", "{t},9,103"), {"source_layout": {"voltage": "y", "scale": 0.01}}),
        ("1.03\n" * 24, {"source_unit": "pu"}),
    ],
)
def test_the_sources_voltage_is_in_per_unit_of_its_rating(source, text, keys):
    assert source(text, **keys)(AT).ravel() == pytest.approx([1.03])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("time,V", "{t},11200"), "rated 400 V.*source_base_v"),
        (table("time,pu", "{t},1").replace("13:00,1", "13:00,0"), "0 pu at 2024-06-21 13:00"),
        (table("meter,time,V", "a,{t},400", "b,{t},400"), "source_columns"),
        ("time_s,pu\n0,1\n60,1\n", "misses part of the run"),
    ],
)
def test_a_source_that_cannot_be_right_is_refused(source, text, words):
    with pytest.raises(voltvar.InputError, match=words):
        source(text)
