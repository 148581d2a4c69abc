"""What `check` says of a study that has nothing to show."""

import pytest
from odd_feeders import model, short_study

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
