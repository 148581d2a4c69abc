"""The typed summary and network read and write the files of both releases unchanged."""

import json
import shutil

import pytest
from reports import change_summary, charts_of, opening
from support import ROOT, largest_gap

import voltvar
from voltvar.notes import Notes
from voltvar.recording import folder as files
from voltvar.recording.network import NetworkRecord
from voltvar.recording.summary import RunSummary, Summary
from voltvar.recording.tables import TABLES

FIRST, SECOND = ROOT / "tests/stored/format-1", ROOT / "tests/stored/release-0.2/run"


@pytest.fixture(params=[FIRST, SECOND], ids=["0.1", "0.2"])
def stored(request, tmp_path):
    """A copy of a result that an earlier release wrote."""
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture(autouse=True)
def page_only(monkeypatch):
    monkeypatch.setattr("voltvar.analysis.page.save", lambda *_: None)


def canonical(keys):
    """As text, in which 1 and 1.0 differ."""
    return json.dumps(keys, sort_keys=True)


def test_a_rewrite_keeps_every_key_and_adds_none(stored):
    change_summary(stored, from_a_later_release={"count": 1})
    before = voltvar.Result(stored)
    files.write_summary(stored, files.read_as(stored, RunSummary))
    assert canonical(files.read_summary(stored)) == canonical(before.summary)
    assert canonical(NetworkRecord(**before.network).as_json()) == canonical(before.network)

    files.mark_failed(stored, "the disk is full.")
    failed = before.summary | {"status": "failed", "cause": "the disk is full."}
    assert files.read_summary(stored) == failed


@pytest.mark.parametrize("status", ["running", "failed", "complete"])
def test_a_stored_result_reports_in_any_state(stored, status):
    change_summary(stored, status=status)
    text = opening(voltvar.report([stored]))
    assert ("The run did not finish" in text) == (status != "complete")
    assert f"{voltvar.Result(stored).summary['v_max_pu']:.4f} pu" in text
    assert {"envelope", "network", "profile"} <= charts_of(stored).keys()
    assert files.outcome(stored).startswith("complete: " if status == "complete" else "failed: ")


def test_the_last_releases_scenario_gives_the_same_result_today(tmp_path):
    then = voltvar.Result(SECOND)
    now = voltvar.run(SECOND / "scenario.toml", tmp_path / "out", engine="direct")
    assert largest_gap(then, now) < 1e-6 and largest_gap(then, now, "extremes") < 1e-6
    assert then.summary.keys() <= now.summary.keys()
    assert all(type(now.summary[key]) is type(value) for key, value in then.summary.items())
    buses = now.network["buses"]
    assert {bus.pop("base_v") for bus in buses.values()} == {230.94, 11547.005}
    assert canonical(now.network | {"buses": buses}) == canonical(then.network)
    for path in SECOND.glob("*.csv"):
        assert tuple(then.table(path.stem)) == tuple(now.table(path.stem)) == TABLES[path.stem]


def test_a_damaged_summary_is_refused_with_its_key(stored):
    change_summary(stored, reactive_kvarh="much")
    with pytest.raises(voltvar.InputError, match="reactive_kvarh is missing or damaged"):
        voltvar.report([stored])


def test_a_folder_that_was_only_claimed_has_no_steps(tmp_path):
    folder = files.claim(tmp_path / "out")
    assert files.read_summary(folder) == {"format": 1, "status": "running"}
    assert files.steps_done(folder) == 0 and not files.read_run(folder).complete


def test_notes_keep_their_ranking_through_a_summary():
    notes = Notes()
    notes.info("data", "Read as kW.")
    notes.change("model", "A load is left out.")
    notes.warn("run", "It may swing.")
    notes.info("data", "Read as kW.")
    summary = Summary()
    summary.set_notes(notes)
    lines = ["warning: It may swing.", "note: A load is left out.", "note: Read as kW."]
    assert notes.lines() == summary.all_notes().lines() == lines
