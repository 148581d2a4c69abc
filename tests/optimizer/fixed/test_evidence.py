"""The bound on the risk, against the binomial distribution."""

import itertools

from scipy import stats

from voltvar.optimizer.fixed import evidence
from voltvar.recording.tuning import Verification


def test_the_bound_by_days_covers_the_truth():
    assert evidence.mean_bound(0, 59) < 0.05 < evidence.mean_bound(0, 58)
    verification = Verification.model_construct(epsilon=0.05, confidence=evidence.CONFIDENCE)
    assert (verification.days_needed, evidence.mean_bound(1.0, 9)) == (59, 1)
    for risk, days in itertools.product((0.02, 0.3), (5, 40)):  # whole days vary most
        too_low = [k for k in range(days + 1) if evidence.mean_bound(k / days, days) < risk]
        assert stats.binom.pmf(too_low, days, risk).sum() <= 0.05


def test_the_days_that_confirm_a_risk_are_the_fewest_whose_bound_is_within_it():
    for mean in (0.0, 0.004, 0.02, 0.045):
        days = evidence.days_to_confirm(mean, 0.05)
        assert evidence.mean_bound(mean, days) <= 0.05 < evidence.mean_bound(mean, days - 1)
    assert evidence.days_to_confirm(0.05, 0.05) is None
