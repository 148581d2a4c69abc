"""What `check` says of a study that has nothing to show."""

import pytest
from odd_feeders import model, short_study
from support import SMALL_FEEDER, write_scenario

import voltvar

SUNNY_DAY = {"profiles": {"load": 0.1, "cloud_cover": 0}, "time__start": "02:00"}


@pytest.mark.parametrize(
    ("pv", "changes", "words"),
    [
        (False, {"ders__penetration": 0.2}, "by themselves: raise ders.penetration."),
        (True, {}, 'add PV with ders.rule = "loads".'),
        (True, SUNNY_DAY, 'set time.start = "13:00"'),
        (True, {"feeder__source_pu": 1.08, "control__q_limit": 0.01}, "lower feeder.source_pu."),
        (False, {"ders__penetration": 4, "control__q_limit": 0.02}, "lower ders.penetration."),
    ],
)
def test_check_says_why_a_study_is_of_no_use(tmp_path, pv, changes, words):
    assert words in voltvar.check(short_study(tmp_path, model(pv=pv), **changes)).warnings[0]


def test_pv_that_is_idle_only_in_the_worst_hour_is_not_said_to_give_nothing(tmp_path):
    """With little PV, the voltage is nearest to a limit under the evening's load."""
    keys = {"feeder__source_pu": 1.0, "ders__penetration": 0.2, "time": {"duration": "3d"}}
    found = voltvar.check(write_scenario(tmp_path, **keys))
    assert found.warnings[0].endswith("by themselves: raise ders.penetration.")
    dark = voltvar.check(write_scenario(tmp_path, profiles__pv=0.0, **keys))
    assert "the PV gives nothing" in dark.warnings[0]


def test_shapes_of_a_single_point_are_named(tmp_path):
    shapes = (
        "New LoadShape.short npts=1 interval=1 mult=[0.5 0.7]\n"
        "New LoadShape.whole npts=2 interval=12 mult=[0.5 0.7]\n"
        "New LoadShape.night npts=1 interval=1 mult=[0]\n"
        "Load.a.daily=short\nLoad.b.daily=whole\n"
        "New PVSystem.roof bus1=b kv=0.4 kva=20 pmpp=20 daily=night\n"
    )
    profiles = {"load": "feeder", "pv": "feeder"}
    found = voltvar.check(write_scenario(tmp_path, SMALL_FEEDER + shapes, profiles=profiles))
    named = [text.partition(":")[0] for text in found.warnings if "a single point" in text]
    assert sorted(named) == ["loadshape.night", "loadshape.short"]
