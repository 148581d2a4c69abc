"""NEM12 in intervals of six hours, so that 6 kWh is 1 kW."""

import numpy as np
import pytest

from inputs.exports import kw
from voltvar.errors import InputError

HOURS = [3, 9, 15, 21]


def channel(suffix, *days, configuration="E1", serial="M1", unit="kWh"):
    """A day is its values, or a date and then those. None is a null interval."""
    text = ""
    for day in days:
        date, values = day if isinstance(day[0], str) else ("20230817", day)
        text = text or (
            f"200,7001,{configuration},1,{suffix},,{serial},{unit},{1440 // len(values)},\n"
        )
        cells = ",".join(str(value or 0) for value in values)
        text += f"300,{date},{cells},{'V' if None in values else 'A'},,,20230901000000,\n"
        for number, value in enumerate(values if None in values else (), 1):
            text += f"400,{number},{number},{'N' if value is None else 'A'},,\n"
    return text


def nem12(*channels):
    return "100,NEM12,202309010000,X,Y\n" + "".join(channels) + "900\n"


SIX = [6, 6, 6, 6]


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        ([channel("E1", SIX), channel("E2", [6, 0, 0, 6]), channel("B1", [0, 12])], [2, 1, 0, 1]),
        ([channel("EA", SIX), channel("EB", SIX), channel("BA", [0, 18, 18, 0])], [2, -1, -1, 2]),
        ([channel("E2", SIX), channel("B2", [0, 18, 18, 0])], [1, -2, -2, 1]),
        ([channel("F1", [7] * 4), channel("E1", SIX), channel("D1", [6.5] * 4)], [1] * 4),
        ([channel("E1", SIX), channel("B1", [3] * 4), channel("C1", [3] * 4)], [0.5] * 4),
        ([channel("E1", [6, None, 6, 6]), channel("F1", [12] * 4)], [1, 2, 1, 1]),
        ([channel("D1", SIX), channel("A1", [0, 0, 12, 0])], [1, 1, -1, 1]),
        ([channel("N1", [6, -6, -6, 6])], [1, -1, -1, 1]),
        ([channel("E1", SIX), channel("N1", SIX)], [1] * 4),
        ([channel("E1", [6000] * 4, unit="WH"), channel("E2", [0.006] * 4, unit="MWh")], [2] * 4),
        ([channel("E1", [3] * 4, unit="kW")], [3] * 4),
        ([channel("E1", SIX), channel("B1", [None] * 4)], [1] * 4),
        ([channel("E1", SIX), channel("E1", SIX)], [1] * 4),
        (
            [
                channel("E1", SIX),
                channel("V1", [240] * 3, unit=""),
                channel("G1", [1], unit="pf"),
                channel("T1", SIX, unit="kVAh"),
                channel("V2", [9], unit="A"),
            ],
            [1] * 4,
        ),
        (
            [channel("E1", [6, 6, None, None]), channel("E1", [None, None, 12, 12], serial="M2")],
            [1, 1, 2, 2],
        ),
        (
            [channel("E1", [6, 6, None, None])]
            + [
                channel(suffix, [None, None, kwh, kwh], configuration="E2B2", serial="M2")
                for suffix, kwh in (("E2", 6), ("B2", 18))
            ],
            [1, 1, -2, -2],
        ),
    ],
)
def test_the_channels_of_a_site_make_one_load(export, channels, expected):
    series = export(nem12(*channels))
    assert (series.reader, series.names, series.zone.offset_s) == ("nem12", ["7001"], 36000)
    assert kw(series, HOURS) == pytest.approx(expected) and not any(series.column_gaps)


@pytest.mark.parametrize("null", ["E1", "E2", "B1"])
def test_a_null_interval_of_any_channel_is_a_gap(export, null):
    days = {suffix: [6, None, 6, 6] if suffix == null else SIX for suffix in ("E1", "E2", "B1")}
    series = export(nem12(*(channel(suffix, day) for suffix, day in days.items())))
    assert series.column_gaps == [[(6 * 3600, 12 * 3600)]]


def test_vars_pv_and_a_unit_of_the_scenario(export):
    vars_ = [channel(s, [v] * 4, unit="kVArh") for s, v in (("Q1", 6), ("K1", 18), ("R1", 7))]
    text = nem12(channel("E1", [6000] * 4, unit="Wh"), channel("BA", [0, 6, 12, 0]), *vars_)
    assert kw(export(text), HOURS, "reactive") == pytest.approx([-2] * 4)
    assert kw(export(text, "pv"), HOURS) == pytest.approx([0, 1, 2, 0])
    assert kw(export(nem12(channel("E1", [6000] * 4, unit="Wh")), unit="Wh"), 3) == 1


def test_as_a_spreadsheet_saves_it(export):
    text = "sep=;\n" + nem12(channel("E1", [1.5] * 4)).replace(",", ";").replace("1.5", "1,5")
    assert kw(export(text.replace("\n300;", "\n300.0;").replace("\n", ";;\r\n")), 3) == 0.25


def test_a_revised_day_replaces_the_earlier(export):
    later = channel("E1", [12] * 4).replace("20230901", "20230902")
    for order in (1, -1):
        assert kw(export(nem12(*[channel("E1", SIX), later][::order])), 3) == 2


def test_the_energy_of_random_sites_is_kept(export):
    rng = np.random.default_rng(0)
    for _ in range(20):
        suffixes = ["E1", *rng.choice(["E2", "EA", "B1", "BC", "F1", "V1"], 3, replace=False)]
        kwh = {s: rng.integers(0, 99, rng.choice([4, 48, 96, 144])).tolist() for s in suffixes}
        series = export(nem12(*(channel(suffix, day) for suffix, day in kwh.items())))
        net = sum({"E": 1, "B": -1}.get(suffix[0], 0) * sum(day) for suffix, day in kwh.items())
        hours = np.diff(series.time_s, append=series.end_s) / 3600
        assert hours @ series.values[:, 0] == pytest.approx(net)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (nem12(channel("E1", SIX), channel("E1", [7] * 4)), "line 5: line 3 has other readings"),
        (nem12(channel("E1", SIX), channel("E1", [7] * 4, serial="M2")), "two meters of 7001"),
        (nem12(channel("E1", SIX), "400,3,9,N,,\n"), "line 4: .*does not fit"),
        (nem12(channel("E1", SIX).replace("360", "720")), "line 3: .*does not fit"),
        (nem12(channel("E1", [6, "x"])), "line 3: .*no number"),
        (nem12(channel("E1", [None] * 4)), "are null"),
        (nem12(channel("V1", [240], unit="V")), "'V1' are not active or reactive energy"),
        ("100,NEM13,202309010000,X,Y\n250,7001,11\n900\n", "NEM13"),
    ],
    ids=range(8),
)
def test_refusals(export, text, words):
    with pytest.raises(InputError, match=words):
        export(text)
