"""What the verdict says of unseen days, and its colour."""

import pytest

from voltvar.optimizer.fixed.evidence import mean_bound
from voltvar.recording import Verification
from voltvar.workflows.tuning.verdict import confirmation


def verified(days, mean=0.0, **changes):
    keys = {"independent": True, "holds": True, "trips": 0, "confidence": 0.95, "epsilon": 0.05}
    return Verification(
        design_days=3 * days,
        unseen_days=days,
        worst_hour_violation_fraction=2 * mean,
        mean_violation_fraction=mean,
        risk_bound=mean_bound(mean, days),
        **keys | changes,
    )


def test_days_are_too_few_only_if_there_are_fewer_than_it_takes():
    assert (
        "too few days to confirm 5%, which takes at least 59" in list(confirmation(verified(58)))[1]
    )
    assert "too few" not in " ".join(confirmation(verified(91)))
    text = " ".join(confirmation(verified(91, mean=0.01)))
    assert "too few" not in text
    assert "59" not in text
    # ln(20) / (0.01 ln(0.01 / 0.05) + 0.99 ln(0.99 / 0.95)) = 121.1
    assert "1.00% of the time on those days. At that rate it would take 122 unseen days" in text


@pytest.mark.parametrize("fault", [{"holds": False}, {"independent": False}])
def test_a_low_bound_confirms_nothing_that_failed_or_was_designed_again(fault):
    assert verified(91).confirmed
    assert not verified(91, **fault).confirmed
