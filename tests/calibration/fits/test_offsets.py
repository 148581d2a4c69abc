import numpy as np
import pytest

from voltvar.calibration.fits.offsets import TapRange, find_taps, fit_steady

STEPS = TapRange(1.0, 0.025, 0.9, 1.1)


def taps_for(errors_pu, source_error_pu=None):
    """One transformer feeds all 30 meters. Those beyond it feed one, two and three."""
    responses = np.zeros((30, 4))
    responses[:, 0] = responses[0, 1] = responses[1:3, 2] = responses[3:6, 3] = -1
    offsets_pu = 0.02 + np.random.default_rng(0).normal(0, 0.001, 30)
    offsets_pu[: len(errors_pu)] += errors_pu
    steady = fit_steady(offsets_pu, np.ones((30, 1)), np.ones(1))
    assert steady.shared[0] == pytest.approx(0.02, abs=0.001)
    found = find_taps(
        steady, responses, [STEPS] * 4, customers=np.arange(30), source_error_pu=source_error_pu
    )
    return [own.tap for own in found]


@pytest.mark.parametrize(
    ("errors_pu", "taps"),
    [
        ([0], [1, 1, 1, 1]),
        ([0.0253, -0.049, -0.049], [1, 0.975, 1.05, 1]),
        ([0.036], [1, 1, 1, 1]),  # a lone meter between two steps is a biased meter
        ([0, 0.05, 0], [1, 1, 1, 1]),  # and so is one of two
        ([0, 0, 0, -0.037, -0.037, -0.037], [1, 1, 1, pytest.approx(1.038, abs=0.002)]),
    ],
)
def test_a_tap_takes_meters_that_agree(errors_pu, taps):
    assert taps_for(errors_pu) == taps


def test_the_tap_that_feeds_all_shows_only_against_a_measured_source():
    assert taps_for([0], source_error_pu=0.024) == [0.975, 1, 1, 1]
