"""Warnings about vars that inverters may lack, and about responses that they may beat."""

from pathlib import Path

import pytest
from support import study_of

import voltvar
from voltvar.control.settings.advice import warn_of_unstated_vars
from voltvar.control.settings.strategies import strategy_overrides
from voltvar.control.settings.table import write_settings
from voltvar.notes import Notes
from voltvar.scenario import load_scenario


@pytest.mark.parametrize(
    ("curve", "said"),
    [
        ({}, "44 % of its kVA, and has 40 %"),
        ({"q_share": [0.4, 0, 0, -0.4]}, None),
        ({"q_share": [0.3, 0, 0, -0.5]}, "absorb 50 %"),
        ({"power_factor": 0.8}, "inject 60 %"),
        ({"power_factor": -0.92}, None),
        ({"watt_var": True}, "absorb 44 %"),
        ({"cos_phi_power_factor": [1, 1, -0.8]}, "absorb 60 %"),
    ],
)
def test_check_warns_of_vars_past_the_nameplate(scenario, curve, said):
    study = study_of(scenario(control={"law": "curve", "q_limit": 0.4}, curve=curve))
    found = [text for text in study.notes.texts(warnings=True) if "past the nameplate" in text]
    assert len(found) == bool(said) and (not said or said in found[0])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({}, "tune.max_q_share = 0.44"),
        ({"curve__preset": "as4777-a"}, "tune.max_q_share = 0.6,"),
        ({"tune__max_q_share": 0.75}, None),
        ({"control__q_limit": 0.6}, None),
    ],
)
def test_a_share_that_is_left_out_stays_and_is_warned_of(scenario, keys, said):
    study, notes = study_of(scenario(**keys)), Notes()
    warn_of_unstated_vars(study.scenario, study.inverters, notes)
    assert study.scenario.tune.max_q_share == 0.75
    assert [said in text for text in notes.texts(warnings=True)] == [True] * bool(said)


def test_a_deadline_is_checked_with_no_lag_unless_the_response_is_stated(scenario, tmp_path):
    keys = {
        "control__law": "curve",
        "protection__enabled": False,
        "time__duration": "20s",
        "curve": {"preset": "as4777-a", "v_pu": [0.9, 0.96, 1.04, 1.055]},
    }

    def oscillation_warnings(path):
        return [text for text in voltvar.check(path).warnings if "can oscillate" in text]

    (warning,) = oscillation_warnings(scenario(**keys))
    assert "curve.response_time" in warning
    assert not oscillation_warnings(scenario(**keys, curve__response_time=10))
    for response_s, swings in ((0, True), (10, False)):
        path = scenario(**keys, curve__response_time=response_s)
        run = voltvar.run(path, tmp_path / str(response_s), engine="direct")
        assert (run.trace("voltages")["b.1"].diff().abs().iloc[-1] > 0.001) == swings


@pytest.mark.parametrize(
    ("curve", "said"),
    [
        ({"watt_var": True, "cos_phi": True}, "Keep one of them"),
        ({"cos_phi": True, "power_factor": 0.9}, "Keep one of them"),
        ({"watt_var": True, "q_share": [0.4, 0, 0, -0.4]}, "replace Volt/Var"),
        ({"watt_var_p_share": [20, 50, 100]}, "shares of the rated power"),
        ({"watt_var_q_share": [0, 0, -44]}, "shares of the kVA"),
        ({"cos_phi_power_factor": [1, 1, 0]}, "power factor 0 must be"),
    ],
)
def test_vars_by_power_that_make_no_sense_are_refused(scenario, curve, said):
    with pytest.raises(voltvar.InputError, match=said):
        study_of(scenario(control__law="curve", curve=curve))


def test_a_table_switches_each_der_between_the_ways_of_setting_vars(scenario, tmp_path):
    (tmp_path / "s.csv").write_text(
        "der,v3,cos_phi_pf3,QP_CURVE_Q3_GEN\npva,1.01,,\npvb,,-0.95,\npvc,,,-0.3\n"
    )
    path = scenario(control__law="curve", curve={"watt_var": True, "settings": "s.csv"})
    a, b, c = (config.curve for config in study_of(path).inverters)
    assert (a.mode, a.q_share, a.v_pu[2]) == ("volt_var", (0.44, 0, 0, -0.44), 1.01)
    assert (b.mode, b.cos_phi.power_factor) == ("cos_phi", (1, 1, -0.95))
    assert (c.mode, c.watt_var.q_share) == ("watt_var", (0, 0, -0.3))
    write_settings(tmp_path / "s.csv", {"pva": c, "pvb": a, "pvc": b})
    assert [config.curve for config in study_of(path).inverters] == [c, a, b]


def test_tuned_settings_bring_their_changes_to_the_network(scenario, tmp_path):
    (folder := tmp_path / "tuned").mkdir()
    for name in ("settings.csv", "network.dss", "tuned.csv", "tuned.dss", "common.csv"):
        (folder / name).touch()
    path = scenario(feeder__edits="own.dss")

    def edits(name):
        overrides = strategy_overrides(str(folder / name), load_scenario(path))
        return [Path(file).name for file in load_scenario(path, overrides).feeder.edits]

    assert edits("") == ["own.dss"]  # it is no result folder yet
    (folder / "summary.json").touch()
    assert edits("") == edits("settings.csv") == ["own.dss", "network.dss"]
    assert (edits("tuned.csv"), edits("common.csv")) == (["own.dss", "tuned.dss"], ["own.dss"])


@pytest.mark.parametrize(
    ("preset", "said"), [("vde4105", "category B, are assumed"), ("as4777-nz", "older profile")]
)
def test_a_preset_says_what_is_doubtful_about_it(scenario, preset, said):
    study = study_of(scenario(control__law="curve", curve__preset=preset))
    assert any(said in note.text for note in study.notes)
