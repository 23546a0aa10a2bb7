from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from gpuwave import ggd


def prior(sigma_x, shape):
    return stats.gennorm(shape, scale=sigma_x * np.sqrt(special.gamma(1 / shape) / special.gamma(3 / shape)))


@pytest.mark.parametrize("shape", [0.7, 1, 2, 3])
def test_fit_recovers_the_prior_through_noise(shape):
    rng = np.random.default_rng(0)
    noisy = prior(5, shape).rvs(400_000, rng) + rng.normal(0, 3, 400_000)
    assert ggd.fit(noisy, 3) == pytest.approx((5, shape), rel=0.06)
    assert ggd.fit(noisy, 9) == (0, 2)


@pytest.mark.parametrize(("threshold", "sigma_x"), [(0.3, 2), (1, 1), (2.5, 0.5)])
def test_gaussian_risk_is_equation_10(threshold, sigma_x):
    spread = np.hypot(1, sigma_x)
    expected = sigma_x**2 + 2 * (threshold**2 + 1 - sigma_x**2) * stats.norm.sf(threshold / spread)
    expected -= 2 * threshold * spread**2 * stats.norm.pdf(threshold, 0, spread)
    assert ggd.bayes_risk(3 * threshold, 3 * sigma_x, 2, sigma=3) == pytest.approx(9 * expected, rel=1e-7)


def excess(sigma_x, shape):
    best = ggd.bayes_risk(ggd.optimal_threshold(sigma_x, shape), sigma_x, shape)
    return ggd.bayes_risk(1 / sigma_x, sigma_x, shape) / best - 1


@pytest.mark.parametrize("shape", [0.6, 1, 2, 3, 4])
def test_bayesshrink_is_within_five_percent_of_the_least_risk(shape):
    assert all(-1e-9 < excess(sigma_x, shape) < 0.05 for sigma_x in np.geomspace(0.1, 10, 15))


def test_centroids_are_conditional_means():
    edges, density = np.array([0, 1.5, 4, np.inf]), prior(2, 0.8).pdf
    pairs = pairwise(edges)
    expected = [
        integrate.quad(lambda x: x * density(x), *ends)[0] / integrate.quad(density, *ends)[0] for ends in pairs
    ]
    np.testing.assert_allclose(ggd.centroids(edges, 2, 0.8), expected, rtol=1e-6)


@pytest.mark.parametrize(("threshold", "sigma_x"), [(0.3, 2), (1, 1), (2.5, 0.5)])
def test_gaussian_risk_of_the_hard_rule_is_equation_13(threshold, sigma_x):
    spread = np.hypot(1, sigma_x)
    bracket = 2 * threshold * stats.norm.pdf(threshold, 0, spread) + 2 * stats.norm.sf(threshold / spread) - 1
    expected = 1 + (1 - sigma_x**2) * bracket
    assert ggd.bayes_risk(3 * threshold, 3 * sigma_x, 2, sigma=3, rule="hard") == pytest.approx(9 * expected, rel=1e-7)


def test_the_hard_rule_under_a_laplacian_prior():
    rng = np.random.default_rng(0)
    clean = prior(1.2, 1).rvs(1_000_000, rng)
    noisy = clean + rng.normal(size=clean.size)
    best = ggd.optimal_threshold(1.2, 1, rule="hard")
    errors = [np.mean((noisy * (np.abs(noisy) > t) - clean) ** 2) for t in (best, 0.5 * best, 1.5 * best)]
    assert errors[0] == min(errors) == pytest.approx(ggd.bayes_risk(best, 1.2, 1, rule="hard"), rel=0.005)
    with pytest.raises(ValueError, match="'soft' or 'hard'"):
        ggd.bayes_risk(1, 1, 1, rule="firm")
