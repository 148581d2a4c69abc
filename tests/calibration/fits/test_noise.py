import numpy as np
import pytest

from voltvar.calibration.fits.noise import NoiseModel, fit_noise


def test_a_left_out_reading_is_predicted_by_the_other_meters_alone():
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 4, (5, 7)) * (rng.random((5, 7)) > 0.2)
    patterns, variances, residuals = (
        rng.normal(size=(7, 2)),
        np.array([3, 0.5]),
        rng.normal(size=(5, 7)),
    )
    found = NoiseModel(weights, patterns, variances, np.arange(2)).left_out(residuals)
    shared = patterns * variances @ patterns.T
    for row, meter in np.argwhere(weights):
        others = [m for m in np.flatnonzero(weights[row]) if m != meter]
        covariance = shared[np.ix_(others, others)] + np.diag(1 / weights[row, others])
        expected = shared[meter, others] @ np.linalg.solve(covariance, residuals[row, others])
        assert found[row, meter] == pytest.approx(residuals[row, meter] - expected)


def test_it_learns_the_noise_through_gaps_offsets_and_spikes():
    rng = np.random.default_rng(1)
    patterns = np.column_stack([np.ones(20), 0.003 * rng.normal(size=(20, 2))])
    noise_pu, offsets_pu = np.linspace(0.001, 0.003, 20), rng.normal(0, 0.005, 20)
    shared = rng.normal(size=(1000, 3)) * [0.01, 2, 0]
    residuals = shared @ patterns.T + offsets_pu + noise_pu * rng.normal(size=(1000, 20))
    residuals[::100, 3] += 0.05
    seen = rng.random(residuals.shape) > 0.3
    model = fit_noise(residuals * seen, seen, patterns, free_source=True)
    assert model.noise_pu == pytest.approx(noise_pu, rel=0.15)
    assert model.variances[1] == pytest.approx(4, rel=0.15)
    assert not model.weights[::100, 3].any()
    assert np.std(model.offsets(residuals) - offsets_pu) < 3e-4
