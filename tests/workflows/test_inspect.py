"""`voltvar inspect`, against the figures that its files were written from."""

import math

import pandas as pd
import pytest
from inputs.exports import lines
from support import cli

import voltvar

HOURS = pd.date_range("2023-08-17", periods=72, freq="h").delete(range(26, 30))
PORTAL = "Interval start (UTC+2),Import (Wh),Export (Wh),Solar (Wh),Voltage (V),Note\n" + lines(
    lambda a, b, i: f"{a},{'0,3000,4000' if 10 <= a.hour < 14 else '1000,0,0'},{230 + a.hour},x",
    HOURS,
)


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return file


def test_a_meters_export(file):
    found = voltvar.inspect(file(PORTAL))
    assert (found.use, found.reader, found.zone, found.interval_s) == (
        "load",
        "table",
        "UTC+2",
        3600,
    )
    assert [(column.role, column.unit) for column in found.columns] == [
        ("time", None),
        ("import", "Wh"),
        ("export", "Wh"),
        ("generation (not used)", "Wh"),
        ("not used", None),
        ("not used", None),
    ]
    assert found.gaps == [("2023-08-18 02:00", "2023-08-18 06:00")]
    assert found.daily_energy == {"2023-08-17": 8, "2023-08-18": 4, "2023-08-19": 8}
    assert found.average_day == pytest.approx([1] * 20 + [-3] * 8 + [1] * 20)


def test_the_same_file_as_pv_and_as_voltage(file):
    pv = voltvar.inspect(file(PORTAL), use="pv")
    assert list(pv.daily_energy.values()) == [16] * 3
    volts = voltvar.inspect(file(PORTAL), overrides={"profiles.source_stamps": "start"})
    assert (volts.use, volts.unit, volts.average_day[25]) == ("voltage", "V", 242)


def test_a_file_is_read_as_what_it_has(file):
    weather = "time,GHI (W/m2)\n" + lines(lambda a, b, i: f"{a},{500 * (10 <= a.hour < 14)}", HOURS)
    found = voltvar.inspect(file(weather))
    assert (found.use, found.daily_energy["2023-08-17"]) == ("pv", pytest.approx(2))
    bare = voltvar.inspect(file("time_s,x\n0,1\n600,2\n"))
    assert "load_unit" in bare.warnings[0] and not bare.daily_energy
    assert math.isnan(bare.average_day[9])
    with pytest.raises(voltvar.InputError, match="Give load, pv or voltage"):
        voltvar.inspect(file(weather), use="wind")


def test_the_command(file):
    said = cli("inspect", file(PORTAL), "--set", "files.max_gap=5h").stdout
    assert "Gaps:     none" in said and 'exports = ["Export (Wh)"]' in said
    assert f"-3 |{' ' * 20}{'#' * 8}\n" in said
    refused = cli("inspect", file("time,kW\nnoon,1\n12:00,2\n13:00,2\n"))
    assert refused.returncode == 2 and "data.csv" in refused.stderr
