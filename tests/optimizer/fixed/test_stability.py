"""Slopes and response times under a code that has only a deadline."""

from dataclasses import replace

import pytest
from support import study_of

from voltvar.control.codes import PRESETS
from voltvar.optimizer.fixed.space import Space, chosen_keys
from voltvar.optimizer.fixed.stability import stabilisable, with_stable_response

CODE = PRESETS["as4777-a"]


@pytest.mark.parametrize(("most_slope", "most_share"), [(20, 0.6), (5, 0.6), (3, 0.36)])
def test_slopes_are_widened_and_then_lose_vars_until_they_are_stable(most_slope, most_share):
    def stable(curves):
        assert all(curve.response_assumed for curve in curves)
        return all(max(map(abs, curve.slopes)) <= most_slope for curve in curves)

    space = stabilisable(Space(CODE.curve, CODE.ranges), stable)
    (steepest,) = space.curves(space.steepest(0.99, 1.1)[None])
    assert most_slope / 1.35 < max(map(abs, steepest.slopes)) <= most_slope
    assert steepest.q_share[0] == pytest.approx(most_share, abs=0.01)


def test_a_response_time_that_is_no_setting_is_never_chosen(scenario):
    own = replace(CODE.curve, response_s=2.0, response_assumed=False)
    found = with_stable_response(
        Space(own, CODE.ranges), [own], lambda c: c[0].response_s > 5, False
    )
    assert found == ([own], False)
    for preset, chosen in (("as4777-a", False), ("ieee1547-b", True)):
        keys = chosen_keys(study_of(scenario(curve__preset=preset)).scenario)
        assert ("response_time" in keys) == chosen
