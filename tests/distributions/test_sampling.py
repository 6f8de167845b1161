import jax
import numpy as np
import pytest

import dahjax as dj
from tests.goodness_of_fit import assert_follows

COUNT_MEANS = np.array([1e-4, 0.8, 7.0, 7.0, 150.0, 150.0])
SHARES = np.array([1e-4, 0.12, 0.12, 0.5, 0.95, 1.0])
SIGMAS = np.array([0.15, 400.0, 3.5, 2e-16, 1e-6, 3.5])
LIMITS = np.array([26, 86, 86, 361, 361, 26])
PLAIN = [
    dj.Poisson(COUNT_MEANS),
    dj.NegativeBinomial(COUNT_MEANS, SIGMAS),
    dj.PoissonInverseGaussian(COUNT_MEANS, SIGMAS),
    dj.Binomial(SHARES),
    dj.BetaBinomial(SHARES, SIGMAS),
    dj.DiscreteLogNormal(np.log(COUNT_MEANS), 0.9),
]
OTHERS = [
    dj.Hurdle(PLAIN[2], 0.3),
    dj.Hurdle(PLAIN[4], 0.763),
    dj.ZeroInflated(PLAIN[1], 0.3),
    dj.Hurdle(dj.DiscreteBeta(SHARES, 0.2), 0.1),
    dj.Categorical([0.1, 0.0, 0.5, 0.4]),
]


@pytest.mark.parametrize("distribution", PLAIN + OTHERS, ids=lambda d: type(d).__name__)
def test_float32_draws_follow_the_float64_pmf_at_extreme_parameters(distribution):
    draw = jax.jit(lambda d, key, limits: d.sample(key, limits, (100_000, 6)))
    draws = np.asarray(draw(distribution, jax.random.key(1), LIMITS))
    with jax.enable_x64():
        pmfs = np.asarray(distribution.pmf(LIMITS))
    for column, pmf in zip(draws.T, pmfs, strict=True):
        assert_follows(column, pmf)


def test_vmap_over_keys_and_limits_with_no_days_left():
    care = dj.Hurdle(dj.Poisson(50.0), p_zero=0.0)
    draws = jax.vmap(lambda key, limit: care.sample(key, limit, 5))(
        jax.random.split(jax.random.key(0), 3), np.array([0, 1, 3])
    )
    np.testing.assert_array_equal(draws, np.repeat([[0], [1], [3]], 5, axis=1))


def test_categorical_is_censored_at_the_limit():
    protocol = dj.Categorical([0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(protocol.pmf(2), [0.1, 0.2, 0.7], rtol=1e-6)
    np.testing.assert_allclose(protocol.cdf(np.arange(3), 2), [0.1, 0.3, 1], rtol=1e-6)
