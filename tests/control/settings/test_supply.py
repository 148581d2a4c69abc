"""Grid codes that are written in volts, on a network whose base is 250 V."""

import tomllib

import numpy as np
import pytest
from reports import opening
from support import study_of

import voltvar
from voltvar.control.codes import PRESETS
from voltvar.control.settings.resolve import on_preset
from voltvar.control.settings.strategies import strategy_overrides
from voltvar.control.settings.table import write_settings
from voltvar.control.settings.units import device_settings
from voltvar.simulation.study import open_study
from voltvar.workflows.init import starter

BASE_V = 433 / np.sqrt(3)
STIFF = """\
New Circuit.street basekv=0.433 bus1=head mvasc3=100000 mvasc1=100000
New Line.short bus1=head bus2=home r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0
New Load.home bus1=home kv=0.433 kw=1
Set VoltageBases=[0.433]
CalcVoltageBases
"""


@pytest.fixture
def street(scenario, tmp_path):
    """One 10 kVA DER at a given voltage, with more cells in its row of the DER table."""

    def at(volts, row=(), **changes):
        cells = {"name": "pv", "bus": "home", "kva": 10, **dict(row)}
        text = f"{','.join(cells)}\n{','.join(map(str, cells.values()))}\n"
        (tmp_path / "ders.csv").write_text(text)
        keys = {
            "feeder": STIFF,
            "feeder__source_pu": volts / BASE_V,
            "ders": {"table": "ders.csv"},
            "time": {"start": "12:00", "duration": "20min", "step": "10min", "settled": True},
            "profiles": {"pv": 0.5, "load": 1.0},
            "control__law": "curve",
            "protection__enabled": False,
        }
        return scenario(**keys | changes)

    return at


def kvar_of(path):
    result = voltvar.run(path, path.parent / "out", engine="direct", overwrite=True)
    return result.trace("ders").filter(like="q_kvar").iloc[-1].sum()


WAYS = {
    "scenario": {"curve__preset": "as4777-a"},
    "another-nominal": {"curve__preset": "as4777-a", "feeder__nominal_v": 240},
    "der-table": {"row": {"preset": "as4777-a"}},
    "delta": {"row": {"preset": "as4777-a", "connection": "delta"}},
    "settings": {"curve__settings": "settings.csv"},
}


@pytest.mark.parametrize("way", WAYS)
def test_the_curve_acts_at_its_volts_however_the_code_is_named(street, tmp_path, way):
    (tmp_path / "settings.csv").write_text("der,preset\npv,as4777-a\n")
    assert kvar_of(street(249, **WAYS[way])) == pytest.approx(-3, abs=0.01)  # half of 240 to 258 V


@pytest.mark.parametrize("way", WAYS)
def test_settings_are_shown_written_and_read_back_in_volts(street, tmp_path, way):
    (tmp_path / "settings.csv").write_text("der,preset\npv,as4777-a\n")
    path = street(249, **WAYS[way], curve__volt_watt=True)
    study = study_of(path)
    (config,), base_v = study.inverters, study.feeder.ders.points[0].base_v
    across = np.sqrt(3) if way == "delta" else 1
    shown = {x.name: x.value for x in device_settings(config, base_v)}
    volts = [shown[name] / across for name in ("Volt/Var V1", "Volt/Var V4", "Volt/Watt V1")]
    assert volts == pytest.approx([207, 258, 253]) and shown["Volt/Var Q4"] == -6
    assert not any("outside the ranges" in note.text for note in study.notes)
    write_settings(tmp_path / "again.csv", {"pv": config.curve})
    (again,) = open_study(path, {"curve.settings": tmp_path / "again.csv"}).inverters
    assert again.curve.v_pu == pytest.approx(config.curve.v_pu, abs=1e-9)
    assert again.curve.response_assumed and again.curve.volt_watt.response_assumed
    keys = {"curve.settings": tmp_path / "again.csv", "curve.response_time": 2}
    (stated,) = open_study(path, keys).inverters
    assert (stated.curve.response_s, stated.curve.response_assumed) == (2, False)


@pytest.mark.parametrize("nominal_v", [[], 240])
@pytest.mark.parametrize(("preset", "trip_v"), [("as4777", 258), ("vde4105", 253)])
def test_the_protection_trips_at_its_volts(street, preset, trip_v, nominal_v):
    keys = {"protection": {"preset": preset}, "feeder__nominal_v": nominal_v}
    study = study_of(street(250, **keys))
    window_v = np.multiply(study.inverters[0].trip_window(), study.feeder.ders.points[0].base_v)
    assert window_v == pytest.approx([180 if preset == "as4777" else 184, trip_v])


def test_the_report_gives_volts_and_judges_by_the_codes_own_standard(street, tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.analysis.page.save", lambda *_: None)  # the figures' files
    path = street(256, curve__preset="as4777-a", limits__v_max_pu=1.15)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    found = result.summary["compliance"]
    assert found["standard"] == "as61000" and not found["as61000"]["met"]
    assert found["as61000"]["v_pu"] == pytest.approx(256 / 230, abs=1e-4)
    page = voltvar.report([result.folder])
    assert "did not meet AS 61000.3.100" in opening(page)
    text = page.read_text(encoding="utf-8")
    assert "1.1130 pu (256.0 V)" in text and "(218.5 to 264.5 V)" in text
    assert "ANSI C84.1" not in text


def test_limits_and_protection_that_are_left_out_stay_and_are_warned_of(street):
    study = study_of(street(250, curve__preset="as4777-a", protection__enabled=True))
    warnings = " ".join(study.notes.texts(warnings=True))
    assert study.scenario.limits.v_max_pu == 1.05
    assert "218.5 to 241.5 V, and AS 61000.3.100 is 216.2 to 253.0 V" in warnings
    assert "trips from 241.5 V" in warnings
    assert "1 pu is 230 V where the model's base is 250 V" in " ".join(study.notes.texts())


@pytest.mark.parametrize("own", ["ieee1547-b", "as4777-a"])
def test_strategies_keep_the_scenarios_1_pu_and_their_own_volts(street, own):
    path = street(250, curve__preset=own)
    study = study_of(path)
    base_v = study.feeder.ders.points[0].base_v
    for name in ("none", "ieee1547-b", "as4777-b", "vde4105"):
        other = open_study(path, strategy_overrides(name, study.scenario))
        assert other.feeder.ders.points[0].base_v == base_v
        if name in PRESETS:
            assert on_preset(study.inverters[0], name, base_v).curve == other.inverters[0].curve
    assert other.inverters[0].curve.v_pu[3] * base_v == pytest.approx(1.07 * 230)


@pytest.mark.parametrize(("kva", "factor"), [(4.6, -0.95), (4.7, -0.9)])
def test_vde4105_asks_for_the_vars_of_a_power_factor_by_size(street, kva, factor):
    path = street(248, {"kva": kva, "kw_max": 4}, curve__preset="vde4105")
    assert kvar_of(path) == pytest.approx(4 * np.tan(np.arccos(factor)), abs=0.002)
    (config,) = open_study(path, {"curve.cos_phi": True}).inverters
    assert config.curve.cos_phi.power_factor == (1, 1, factor)


@pytest.mark.parametrize(
    ("keys", "share", "limits", "protection"),
    [
        ({}, 0.44, None, None),
        ({"curve.preset": "ieee1547-a"}, 0.25, None, None),
        ({"curve.preset": "as4777-b"}, 0.6, [0.94, 1.1], "as4777"),
        ({"curve.preset": "vde4105", "limits.v_max_pu": 1.08}, 0.484, [0.9, 1.08], "vde4105"),
        ({"tune.max_q_share": 0.7}, 0.7, None, None),
        ({"control.q_limit": 0.5}, None, None, None),
    ],
)
def test_init_writes_what_goes_with_the_code(tmp_path, keys, share, limits, protection):
    written = tomllib.loads(starter(tmp_path / "scenario.toml", "lv42", None, keys))
    assert written.get("tune", {}).get("max_q_share") == share
    assert list(written.get("limits", {}).values()) == (limits or [])
    assert written.get("protection", {}).get("preset") == protection
