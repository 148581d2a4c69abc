"""How each DER gets its law and settings: keys, the DER table, settings tables and EPRI files."""

import csv
import importlib.util
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import largest_gap, study_of, write_scenario

import voltvar
from voltvar.control.codes import PRESETS, TRIPS, range_problems
from voltvar.control.curves import Curve, VoltWatt
from voltvar.control.settings.choice import designed_law
from voltvar.control.settings.epri import epri_rows
from voltvar.control.settings.parameters import SettingChanges, changed_curve
from voltvar.control.settings.strategies import strategy_name, strategy_overrides
from voltvar.control.settings.table import write_settings
from voltvar.scenario.control import CurveSettings, Protection
from voltvar.scenario.file import load_scenario

B = PRESETS["ieee1547-b"].curve
CURVES = {
    "pva": Curve((0.97, 0.99, 1.05, 1.07), (0.4, 0, 0, -0.3), 2.5, preset="ieee1547-b"),
    "pvb": replace(B, volt_watt=VoltWatt((1.05, 1.08), (1, 0.2), 3), priority="watt"),
    "pvc": replace(B, power_factor=-0.95, response_s=2, fewer_vars_at_low_power=True),
}


@pytest.fixture
def study(scenario, tmp_path):
    """Opens a study on the law "curve", with files written beside it."""

    def opened(files=(), **changes):
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        return study_of(scenario(**{"control__law": "curve", **changes}))

    return opened


def curves_of(study):
    return {der.name: der.curve for der in study.inverters}


def test_the_keys_offer_every_preset_and_each_is_legal_by_its_own_code():
    assert set(CurveSettings.model_fields["preset"].annotation.__args__) == {*PRESETS, "feeder"}
    assert set(Protection.model_fields["preset"].annotation.__args__) == {*TRIPS, "paper"}
    for code in PRESETS.values():
        whole = replace(code.curve, volt_watt=code.volt_watt)
        assert [*whole.problems(), *range_problems(whole)] == []
    assert [problem for trips in TRIPS.values() for problem in trips.problems()] == []


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"v_pu": (0.97, 0.99, 1.05, 1.07)}, ""),  # legal about a Vref of 1.02
        ({"v_pu": (0.93, 0.95, 1.04, 1.06)}, "V2 is 0.95 pu, outside 0.965 to 0.995 pu"),
        ({"v_pu": (0.92, 0.98, 1.02, 1.03)}, "V4 - V3 is 0.01 pu, under 0.02"),
        ({"v_pu": (1.0, 1.09, 1.09, 1.2)}, "V2 is 1.09"),
        ({"response_s": 0.5}, "response time is 0.5 s, outside 1 to 90 s"),
        ({"volt_watt": VoltWatt((1.04, 1.1), (1, 0))}, "Volt/Watt's V1 is 1.04"),
    ],
)
def test_the_ranges_of_category_b(changes, said):
    text = "; ".join(range_problems(replace(B, **changes)))
    assert said in text
    assert bool(text) == bool(said)


def test_check_warns_of_a_curve_out_of_range_and_advises_a_response_that_settles(
    scenario, tmp_path
):
    steep = {"v_pu": [0.97, 0.99, 1.02, 1.035], "q_share": [0.6, 0, 0, -0.6], "response_time": 0}
    keys = {"control__law": "curve", "control__delay": "300ms", "protection__enabled": False}
    keys |= {"time__duration": "60s", "profiles": {"pv": 0.7, "load": 0.5}}

    def tried(curve):
        path = scenario(curve=curve, **keys)
        result = voltvar.run(path, tmp_path / "out", engine="direct", overwrite=True)
        swing = np.ptp(result.trace("voltages").iloc[-50:].to_numpy(), axis=0).max()
        return " ".join(voltvar.check(path).warnings), swing

    said, swing = tried(steep)
    assert "outside the ranges of IEEE 1547-2018, category B" in said
    assert swing > 0.005
    advised_s = float(said.partition("With a response time of ")[2].split()[0])
    said, swing = tried(steep | {"response_time": advised_s})
    assert "oscillate" not in said
    assert swing < 1e-5


def test_a_written_table_reads_back_exactly_whatever_the_scenario_says(study, tmp_path):
    write_settings(tmp_path / "s.csv", CURVES)
    curve = {"settings": "s.csv", "volt_watt": True, "power_factor": 0.9, "preset": "as4777-a"}
    assert curves_of(study(curve=curve)) == CURVES


def test_written_epri_files_read_back(study, tmp_path):
    (tmp_path / "epri").mkdir()
    trips = replace(TRIPS["ieee1547-ii"], ov1=(1.12, 3))
    for number, der in enumerate(study().inverters):
        der = replace(der.with_curve(CURVES[der.name]), kvar_inject=0.5 * der.kva, trips=trips)
        with (tmp_path / "epri" / f"{number}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("PARAMETER", "VALUE"), *epri_rows(der, 400)])
    read = study(curve__settings="epri")
    assert curves_of(read) == CURVES
    for der in read.inverters:
        assert der.trips == trips
        assert der.limits() == pytest.approx((der.kva, der.kva / 2, der.kva))


def test_epris_own_sample_loads_unedited(study, tmp_path):
    opender = importlib.util.find_spec("opender") or pytest.skip("OpenDER is not installed")
    (tmp_path / "epri").mkdir()
    sample = Path(opender.origin).with_name("Parameters") / "AS-with std-values.csv"
    shutil.copy(sample, tmp_path / "epri" / "PVB.csv")
    read = study(curve__settings="epri")
    a, b, _ = read.inverters
    assert (a.curve, a.trips) == (B, None)
    assert (b.curve.q_share, b.trips) == ((0, 0, 0, 0), TRIPS["ieee1547-iii"])
    assert b.kvar_absorb == pytest.approx(0.44 * b.kva)
    for said in (
        "unity power factor",
        "NP_VA_MAX",
        "nothing for 2 DER(s) (pva and pvc)",
        "trip as",
    ):
        assert said in " ".join(read.notes.texts())


@pytest.mark.parametrize(
    "text",
    [
        "der,v3_pu,response_s,pf\npva,1.03,2.5,\npvb,,,-0.9\n",
        "\ufeffName;V3 (pu);Response time (s);Power factor\r\nPVSystem.PVA;1,03;2,5;\r\npvb;;;-0,9",
        "der,QV_CURVE_V3-AS,QV_OLRT-AS,pf\npva,1.03,2.5,\npvb,,,-0.9\n",
        "der,QV_MODE_ENABLE,QV_CURVE_V3,QV_OLRT,CONST_PF_MODE_ENABLE,CONST_PF,CONST_PF_EXCITATION\n"
        "pva,ENABLED,1.03,2.5,DISABLED,1,INJ\npvb,DISABLED,1.04,9,ENABLED,0.9,ABS\n",
    ],
)
def test_a_table_gives_only_what_differs_in_any_spelling(study, text):
    assert curves_of(study({"s.csv": text}, curve__settings="s.csv")) == {
        "pva": replace(B, v_pu=(0.92, 0.98, 1.03, 1.08), response_s=2.5),
        "pvb": replace(B, power_factor=-0.9),
        "pvc": B,
    }


def test_an_applied_setting_counts_before_a_specified_one_and_vref_shifts_the_curve(study):
    text = "PARAMETER,VALUE\nQV_MODE_ENABLE-SS,ENABLED\nQV_VREF-AS,1.01\nQV_VREF-SS,1.03\n"
    read = study({"all.csv": text}, curve__settings="all.csv")
    assert set(curves_of(read).values()) == {replace(B, v_pu=(0.93, 0.99, 1.03, 1.09))}


EPRI = "PARAMETER,VALUE\nQV_MODE_ENABLE-AS,ENABLED\n"


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("s.csv", "der,v1\npvaa,0.9\n", r"line 2: there is no DER 'pvaa'. Did you mean 'pva'"),
        ("s.csv", "der,v1\npva,0.9\nPVA,0.8\n", r"line 3: 'pva' also has settings at .*line 2"),
        ("s.csv", "der,v5_pu\npva,0.9\n", r"column 2, 'v5_pu', is unknown"),
        ("s.csv", "der,v1\npva,0.9\npvb,0.99\n", r"line 3: the voltages .* out of order"),
        ("s.csv", "der,v4\npva,258\n", r"line 2: .* must be in pu"),
        ("s.csv", "der,q1\npva,44\n", r"0.44 for 44 %"),
        ("s.csv", "der,q1,q4\npva,-0.44,0.44\n", r"Injection is positive"),
        ("s.csv", "der,v1\npva,low\n", r"line 2, column 'v1': 'low' is not a number"),
        ("s.csv", "der,preset\npva,ieee\n", r"column 'preset': 'ieee' is unknown"),
        ("s.csv", "v1,v2\n0.9,0.95\n", r"needs a column 'der'"),
        ("d/pvx.csv", EPRI, r"pvx.csv: there is no DER 'pvx'"),
        ("d/pva.csv", EPRI + "QV_CURVE_V5-AS,1\n", r"line 3: 'QV_CURVE_V5' is not a parameter"),
        ("d/pva.csv", EPRI + "QV_CURVE_V3-AS,0.9\n", r"pva.csv: the voltages .* out of order"),
        ("d/pva.csv", EPRI + "QV_OLRT-AS,nan\n", r"line 3: QV_OLRT is 'nan'"),
        ("d/pva.csv", EPRI + "QP_MODE_ENABLE-AS,ENABLED\n", r"line 3: .*Enable only one"),
        ("d/pva.csv", EPRI + "DVS_MODE_ENABLE-AS,ENABLED\n", r"line 3: dynamic.*not modelled"),
        ("d/pva.csv", EPRI + "CONST_Q_MODE_ENABLE-AS,ENABLED\n", r"Enable only one"),
        ("d/pva.csv", EPRI + "OV1_TRIP_V-AS,264\n", r"must be in pu"),
        ("d/pva.csv", EPRI + 'COMMENT,"a\nQV_OLRT-AS,9\n', r"stray quotation mark"),
        ("d/pva.csv", EPRI + "QV_OLRT-AS,2,5\n", r"QV_OLRT is '2, 5'"),
        ("s.csv", "der,v1\npva,0.9\npvb,inf\n", r"line 3, column 'v1': enter a finite"),
        ("d/pva.pdf", EPRI, r"no .csv files"),
    ],
)
def test_bad_settings_are_refused_with_their_place(study, name, text, said):
    with pytest.raises(voltvar.InputError, match=said):
        study({name: text}, curve__settings=name.split("/")[0])


MIXED = "name,bus,kva,law,preset\nold,a,20,None,\nfixed,b,30,,hawaii-14h\nours,b,30,,\nc,c,8,{},\n"


def test_a_mixed_fleet_needs_gains_only_if_one_of_its_laws_does(study):
    keys = {"ders": {"table": "ders.csv"}, "curve__volt_watt": True, "control__law": "droop"}
    mixed = study({"ders.csv": MIXED.format("band")}, **keys)
    facts = [(d.law, d.fixed, d.balanced, bool(d.curve.volt_watt)) for d in mixed.inverters]
    assert facts == [
        ("none", True, False, False),
        ("curve", True, True, True),
        ("droop", False, False, True),
        ("band", True, False, True),
    ]
    assert mixed.inverters[1].curve.v_pu == (0.94, 0.97, 1.03, 1.06)
    assert designed_law(mixed.scenario) == "band"
    assert designed_law(study({"ders.csv": MIXED.format("curve")}, **keys).scenario) is None
    for law, said in (
        ("band", "one broadcast cannot serve both"),
        ("curv", "Did you mean 'curve'"),
    ):
        with pytest.raises(voltvar.InputError, match=f"line 5, column 'law': .*{said}"):
            study({"ders.csv": MIXED.format(law)}, **keys | {"control__law": "incremental"})


def test_a_mixed_fleet_gives_the_same_through_helics(tmp_path):
    (tmp_path / "ders.csv").write_text(MIXED.format("droop"))
    path = write_scenario(
        tmp_path,
        ders={"table": "ders.csv"},
        protection__preset="as4777",
        time__duration="3s",
        curve={"volt_watt_v_pu": [1.02, 1.06], "volt_watt_response_time": 1},
        control__balanced=True,
        limits__v_max_pu=1.03,
    )
    direct, federated = (voltvar.run(path, tmp_path / e, engine=e) for e in ("direct", "helics"))
    assert largest_gap(direct, federated, "ders") < 1e-3
    last = direct.trace("ders").iloc[-1]
    assert last["q_kvar:old.1"] == 0
    assert last["q_kvar:ours.1"] == last["q_kvar:ours.2"] < 0
    assert last["p_kw:ours.1"] / 30 < last["p_kw:old.1"] / 20 - 0.01


def test_strategies_are_laws_presets_and_files(scenario, tmp_path, monkeypatch):
    path = scenario(curve={"v_pu": [0.9, 1, 1, 1.1], "volt_watt": True})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tuned").mkdir()
    for file in ("tuned/settings.csv", "band-a, 2.csv"):
        write_settings(tmp_path / file, CURVES)
    for name in ("band-0.2", "droop-5s", "droop", "none", "as4777-nz", "tuned", "band-a, 2.csv"):
        chosen = load_scenario(path, strategy_overrides(name, load_scenario(path)))
        assert strategy_name(chosen.model_dump(exclude_none=True)) == name.removesuffix(".csv")
        assert chosen.curve.volt_watt == (name != "none")
    with pytest.raises(voltvar.InputError, match="Did you mean 'hawaii-14h'"):
        strategy_overrides("hawaii14h")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"curve__volt_watt": True}, "Volt/Watt never acts on 3 DER(s)"),
        ({"control__law": "band", "curve__preset": "as4777-a"}, "curve.preset: not used"),
        ({"control__response_time": 3}, "The curve has curve.response_time"),
        ({"protection": {"preset": "as4777", "instant_pu": 1.2}}, "instant_pu: not used"),
    ],
)
def test_a_key_without_effect_gets_a_note(study, keys, said):
    assert said in " ".join(study(**keys).notes.texts())
    assert study().notes == []


def test_new_points_over_the_models_are_shares_of_the_rating():
    model = replace(B, of_spare_vars=True)
    assert changed_curve(model, SettingChanges({"response_s": 2})).of_spare_vars
    assert not changed_curve(model, SettingChanges({"q4_share": -0.3})).of_spare_vars
