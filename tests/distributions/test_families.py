import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.distributions.families import FAMILIES, family

PLAIN = ["PO", "NBI", "PIG", "BI", "BB"]


def reference_cases(reference, code, dtype):
    """Parameters, y, limit and the expected log-probability: each row as a point, then as a tail."""
    rows = pd.read_csv(reference / "log_pmf.csv").query("family == @code")
    values = {name: rows[name].to_numpy(dtype) for name in family(code).parameters}
    y = rows.y.to_numpy()
    if code in ("BI", "BB"):
        return values, y, rows.n.to_numpy(int), rows.log_pmf.to_numpy()
    values = {name: np.tile(value, 2) for name, value in values.items()}
    return values, np.tile(y, 2), np.r_[y + 1, y], np.r_[rows.log_pmf, rows.log_p_at_least_y]


@pytest.mark.parametrize("code", PLAIN)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_log_prob_matches_mpmath_with_finite_gradients(reference, x64, code, dtype, tolerance):
    values, y, limit, expected = reference_cases(reference, code, dtype)
    got, pullback = jax.vjp(lambda d: d.log_prob(y, limit), family(code).build(**values))
    assert got.dtype == dtype
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=tolerance)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(pullback(jnp.ones_like(got))))


@pytest.mark.parametrize("code", ["BI", "BB"])
def test_binomial_tails_match_mpmath(reference, x64, code):
    values, y, limit, _ = reference_cases(reference, code, np.float64)
    expected = pd.read_csv(reference / "log_pmf.csv").query("family == @code").log_p_at_least_y
    pmf = np.asarray(family(code).build(**values).pmf(limit))
    tails = np.where(np.arange(pmf.shape[1]) >= y[:, None], pmf, 0).sum(1)
    np.testing.assert_allclose(tails, np.exp(expected), rtol=1e-9, atol=1e-300)


def textbook(code, limit):
    """The pmf of `example(code)` from SciPy."""
    k, base = np.arange(limit + 1), family(code).base
    if base is dj.DiscreteBeta:
        pmf = np.r_[0, stats.beta.pdf((k[1:] - 0.5) / limit, 0.3 / 0.5, 0.7 / 0.5)]
        pmf /= pmf.sum()
    elif base is dj.PoissonInverseGaussian:
        mixing = stats.invgauss(0.5, scale=2)
        pmf = np.array([mixing.expect(lambda z, y=y: stats.poisson.pmf(y, 3 * z), epsabs=1e-13) for y in k])
    else:
        pmf = {
            dj.Poisson: stats.poisson.pmf(k, 3),
            dj.NegativeBinomial: stats.nbinom.pmf(k, 2, 1 / 2.5),
            dj.Binomial: stats.binom.pmf(k, limit, 0.3),
            dj.BetaBinomial: stats.betabinom.pmf(k, limit, 0.6, 1.4),
            dj.DiscreteLogNormal: np.diff(stats.lognorm.cdf(np.r_[0, k + 0.5], 0.5, scale=np.exp(1.2))),
        }[base]
    pmf[-1] = 1 - pmf[:-1].sum()
    if family(code).wrapper is dj.Hurdle:
        return np.r_[0.2, 0.8 * pmf[1:] / (1 - pmf[0])]
    return 0.2 * (k == 0) + 0.8 * pmf if family(code).wrapper else pmf


def example(code):
    mu = {"logit": 0.3, "log": 3.0, "identity": 1.2}[family(code).links["mu"].name]
    values = {"mu": mu, "sigma": 0.5, "p_zero": 0.2}
    return family(code).build(**{name: values[name] for name in family(code).parameters})


@pytest.mark.parametrize("code", FAMILIES)
def test_every_variant_matches_scipy_with_limits_by_patient(x64, code):
    limits, y = np.array([[0], [1], [6]]), np.arange(-1, 8)[None, :]
    expected = np.zeros((3, 9))
    expected[0, 1], expected[1, 1:3], expected[2, 1:8] = 1, textbook(code, 1), textbook(code, 6)
    everything = jax.jit(lambda d, n: (d.pmf(n[:, 0], size=7), d.log_prob(y, n), d.cdf(y, n)))
    pmf, log_prob, cdf = everything(example(code), limits)
    np.testing.assert_allclose(pmf, expected[:, 1:8], atol=1e-9)
    np.testing.assert_allclose(np.exp(log_prob), expected, atol=1e-9)
    np.testing.assert_allclose(cdf, expected.cumsum(1), atol=1e-9)


@pytest.mark.parametrize("code", ["ZIPIG", "ZANBI", "ZABB", "ZABE", "LOGNO"])
def test_gradients_match_finite_differences(x64, code):
    y, limit = np.array([0, 2, 9, 60]), np.array([9, 9, 9, 60])
    leaves, structure = jax.tree.flatten(example(code))

    @jax.jit
    def outputs(values):
        d = structure.unflatten(list(values))
        return d.log_prob(y, limit).sum() + d.cdf(y, limit).sum() + d.pmf(5) @ jnp.arange(6.0)

    point, steps = np.array(leaves), 1e-6 * np.eye(len(leaves))
    expected = [(outputs(point + step) - outputs(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(outputs))(point), expected, rtol=1e-6)


def slopes(kind, parameter, y, limit):
    """The derivatives of the pmf, cdf and log-probability of `y` days, by reverse mode."""

    def outputs(value):
        d = kind(value)
        return jnp.stack([d.pmf(limit)[y], d.cdf(y, limit), d.log_prob(y, limit)])

    return np.asarray(jax.jit(jax.jacrev(outputs))(parameter))


def test_gradients_are_right_where_p_zero_is_0_or_1(x64):
    f0, tail = stats.poisson.pmf(0, 2), stats.poisson.sf(2, 2)
    inflated = slopes(lambda p: dj.ZeroInflated(dj.Poisson(2.0), p), 0.0, 0, 3)
    np.testing.assert_allclose(inflated, [1 - f0, 1 - f0, (1 - f0) / f0])
    censored = slopes(lambda p: dj.Hurdle(dj.Poisson(2.0), p), 1.0, 3, 3)
    assert censored[0] == pytest.approx(-tail / (1 - f0))


def test_categorical_gradients_with_a_day_that_cannot_occur(x64):
    pmf, cdf, log_prob = slopes(dj.Categorical, np.array([0.2, 0.3, 0.0, 0.5]), 1, 3)
    np.testing.assert_allclose(pmf, np.array([0, 1, 0, 0]) - 0.3)  # The pmf is scaled to add up to 1.
    np.testing.assert_allclose(cdf, [1, 1, 0, 0])
    np.testing.assert_allclose(log_prob, [0, 1 / 0.3, 0, 0])


def test_second_derivatives_in_reverse_mode(x64):
    curvature = jax.jit(jax.grad(jax.grad(lambda mu: dj.Poisson(mu).log_prob(4, 10))))(2.0)
    assert curvature == pytest.approx(-4 / 2.0**2)


@pytest.mark.parametrize("kind", [dj.NegativeBinomial, dj.PoissonInverseGaussian])
def test_score_for_dispersion_is_right_at_the_boundary(x64, kind):
    score = jax.jit(jax.grad(lambda sigma: kind(7.0, sigma).log_prob(3, 86)))(np.exp(-36.075))
    assert score == pytest.approx(((3 - 7) ** 2 - 3) / 2, rel=1e-9)


def test_hurdle_keeps_its_digits_when_the_base_is_almost_all_zero(x64):
    care = dj.Hurdle(dj.BetaBinomial(mu=1e-14, sigma=0.2), p_zero=0.5)
    assert np.exp(care.log_prob(np.arange(41), 40)).sum() == pytest.approx(1, abs=1e-12)


def test_a_heavy_tail_that_is_tiny_in_absolute_terms(x64):
    expected = stats.nbinom.logsf(85, 1e-8, 1 / (1 + 1e8))
    assert dj.NegativeBinomial(1.0, 1e8).log_prob(86, 86) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dj.Poisson(-1.0), "mu of Poisson is -1.0"),
        (lambda: dj.Binomial([0.2, 1.5]), "holds 1.5"),
        (lambda: dj.NegativeBinomial(1.0, np.nan), "sigma of NegativeBinomial is nan"),
        (lambda: dj.Hurdle(dj.Poisson(1.0), p_zero=1.2), "p_zero of Hurdle is 1.2"),
        (lambda: dj.Hurdle(dj.Hurdle(dj.Poisson(1.0), 0.1), 0.1), "plain families"),
        (lambda: dj.Poisson("3"), "Give a number"),
        (lambda: dj.Poisson([[1.0], [1.0, 2.0]]), "rows of one length"),
        (lambda: dj.Poisson(3.0).pmf(-1), "limit is -1"),
        (lambda: dj.Poisson(3.0).pmf(5, size=3), "cuts the pmf short"),
        (lambda: dj.Categorical([0.2, 0.2]), "add up to 0.4"),
        (lambda: family("ZIPOG"), "Did you mean 'ZIPIG'"),
    ],
)
def test_impossible_input_is_named(build, message):
    with pytest.raises(dj.InputError, match=message):
        build()
