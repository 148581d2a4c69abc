"""A design says what it could not establish."""

from dataclasses import replace

import numpy as np
import pytest
from support import SMALL_FEEDER, hour_problem

import voltvar
from voltvar.closed_loop import defect_correction, gauss_seidel
from voltvar.closed_loop.stability import chatter
from voltvar.errors import RunError
from voltvar.optimizer.hourly import doubts, verify

NOON_S = 12 * 3600


def design_with(path, change):
    """The report of noon's design, from a forecast whose ensembles went through `change`."""
    optimizer, forecast, _ = hour_problem(path, 12)
    return optimizer.design(NOON_S, list(map(change, forecast))).report


def members(rows):
    return lambda ensemble: replace(ensemble, load=ensemble.load[rows], pv=ensemble.pv[rows])


def collapsing(rows):
    def change(ensemble):
        load = ensemble.load.copy()
        load[rows] = 300
        return replace(ensemble, load=load)

    return change


@pytest.mark.parametrize("law", ["incremental", "band"])
def test_the_predicted_risk_allows_for_saturation(scenario, tmp_path, law):
    path = scenario(
        control={"law": law, "q_limit": 0.02},
        protection__enabled=False,
        limits__v_max_pu=1.04,
        time={"start": "12:00", "duration": "5s"},
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert result.summary["violation_fraction"] == 1
    assert result.table("gains").predicted_risk[0] > 0.9


@pytest.mark.parametrize("law", ["incremental", "band"])
@pytest.mark.parametrize("rows", [np.arange(10), np.arange(240) % 10], ids=["few", "repeated"])
def test_too_few_members_are_no_confirmation(scenario, law, rows):
    path = scenario(control__law=law, design__verify=True)
    report = design_with(path, members(rows))
    assert report.status == "unconfirmed"
    assert report.epsilon_met == report.verified_bound > 0.25
    assert "at least 59" in report.notes[0]
    assert design_with(path, lambda ensemble: ensemble).status == "optimal"


def test_the_members_needed_are_the_fewest_that_confirm():
    for epsilon in (0.001, 0.05, 0.3):
        needed = verify.members_needed(epsilon)
        assert verify.upper_bound(0, needed) <= epsilon < verify.upper_bound(0, needed - 1)


def test_a_sample_without_a_power_flow_counts_against_the_design(scenario):
    stiff = SMALL_FEEDER.replace("vminpu=0.7", "vminpu=0.01 vlowpu=0.001")
    path = scenario(feeder=stiff, design={"epsilon": 0.1, "samples": 20})
    clean, rare, many = (design_with(path, collapsing(slice(count))) for count in (0, 1, 3))
    assert [r.unsolved_samples for r in (clean, rare, many)] == [0, 2, 6]
    assert [r.status for r in (clean, rare, many)] == ["optimal", "optimal", "infeasible"]
    assert rare.s < clean.s and 0.05 <= rare.predicted_risk <= 0.1
    assert many.epsilon_met == pytest.approx(3 / 20) and many.predicted_risk >= 3 / 20
    assert rare.notes == [doubts.UNSOLVED] and clean.notes is None
    with pytest.raises(RunError, match="on a forecast sample"):
        design_with(path, collapsing(slice(11)))


def test_held_out_samples_without_a_power_flow_are_failures(scenario):
    stiff = SMALL_FEEDER.replace("vminpu=0.7", "vminpu=0.01 vlowpu=0.001")
    path = scenario(feeder=stiff, control__law="band")
    rare, many = (design_with(path, collapsing(slice(-count, None))) for count in (1, 5))
    assert rare.status == "optimal" and rare.verified_risk >= 1 / 200
    assert many.status == "infeasible" and many.verified_bound > 0.05


@pytest.mark.parametrize("search", ["linear", "ac"])
def test_a_search_that_gives_up_says_so(scenario, monkeypatch, search):
    if search == "linear":
        monkeypatch.setattr(gauss_seidel, "_MOST_SWEEPS", 1)
    else:
        monkeypatch.setattr(defect_correction, "_MOST_FLOWS", 1)
    report = design_with(scenario(control__law="band", limits__v_max_pu=1.035), lambda e: e)
    assert report.unsettled_samples > 0 and doubts.UNSETTLED in report.notes


def test_a_chatter_test_that_gives_up_reaches_the_result(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr(chatter, "_MOST_HALVINGS", 0)
    cable = SMALL_FEEDER.replace("x1=0.3", "x1=0.02").replace("x0=0.6", "x0=0.02")
    path = scenario(
        feeder=cable.replace("=0.012", "=0.002"),
        profiles={"pv": 0.95, "load": 0.2},
        control__base_kva=1000,
        time={"start": "12:00", "duration": "1s"},
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert not result.table("gains").calm[0]
    said = result.summary["notes"] + result.summary["warnings"]
    assert doubts.CHATTER in said and result.summary["doubtful_designs"] == 1
