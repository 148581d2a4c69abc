import numpy as np
import pytest

from voltvar.calibration.fits.impedances import FactoredJacobian, fit_impedances
from voltvar.calibration.fits.noise import fit_noise


def chain(seed, errors):
    """Lines in a row with a load and a meter after each, and one more line with no load."""
    rng, count = np.random.default_rng(seed), len(errors)
    flows = np.cumsum(rng.exponential(1, (400, count))[:, ::-1], axis=1)[:, ::-1]
    flows[:, -1] = 0
    factors = [(flows[:, [i]], -0.002 * (np.arange(count) >= i)[:, None]) for i in range(count)]
    residuals = sum(e * a @ b.T for e, (a, b) in zip(errors, factors, strict=True))
    residuals += rng.normal(0, 0.001, residuals.shape) + rng.normal(0, 0.01, (400, 1))
    noise = fit_noise(residuals, np.isfinite(residuals), np.ones((count, 1)), free_source=True)
    zeros = np.zeros(count)
    effects = FactoredJacobian.of(factors, least_pu=1e-6)
    return fit_impedances(
        effects, residuals, noise, now=zeros, kinds=zeros.astype(int), shares=zeros + 1
    )


def test_the_ranges_hold_the_truth_about_as_often_as_they_say():
    scores = []
    for seed in range(20):
        errors = np.random.default_rng([seed, 1]).uniform(-0.3, 0.3, 10)
        fit = chain(seed, errors)
        scores.append((fit.mean - errors) / fit.deviation)
        # The first line is in series with the source, and the last carries nothing.
        assert fit.identified.tolist() == [False, *[True] * 8, False]
        assert fit.deviation[1:8].max() < 0.06  # against 0.17 before any reading
    assert np.mean(np.abs(scores) < 2) > 0.93


def test_a_right_model_is_left_alone():
    assert not any(chain(seed, np.zeros(10)).chosen.any() for seed in range(10))


def test_one_bad_line_is_not_smeared_over_its_neighbours():
    errors = np.where(np.arange(10) == 4, 1.0, 0)
    assert chain(0, errors).chosen == pytest.approx(errors, abs=0.08)
