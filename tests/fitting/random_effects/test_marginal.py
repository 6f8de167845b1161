"""The marginal likelihood against integration on a grid, with SciPy's densities."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import dahjax as dj
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.random_effects.quadrature import gauss_hermite
from dahjax.fitting.random_effects.random_terms import Terms
from dahjax.fitting.random_effects.shared_integral import marginal_of, transform_of
from dahjax.formulas.matrices import ranked_labels
from tests.fitting.random_effects.clustered import WINDOW, clustered_pilot

COUNTS = np.array([1.0, 2, 0, 1, 3])
POINT = np.array([-1.2, 1.3, -0.2, -1.0, 0.9, 0.3, 0.4])


@pytest.fixture(scope="module")
def pilot():
    return clustered_pilot(0, clusters=5, size=6, sds=(1, 0.5, 0))[0]


def posed(pilot, **parts):
    fit = dj.fit(pilot, window=WINDOW, care=None, **parts)
    cohort, cluster = Cohort.checked(pilot, WINDOW, 0), ranked_labels(pilot["hospital"])[0]
    terms = [Terms.of(cohort.outcome(name), fit.parts[name], cluster) for name in parts]
    return terms, marginal_of(terms, COUNTS, correlated=True)


@pytest.fixture(scope="module")
def joint(pilot):
    return posed(pilot, death="(1 | hospital)", extension=dj.Part("NBI", mu="treatment + (1 | hospital)"))


def brute_force(pilot, death, intercept, slope, log_sigma, covariance):
    axis = np.linspace(-7, 7, 201)
    grid = np.stack(np.meshgrid(*(axis * sd for sd in np.sqrt(np.diag(covariance)))), -1).reshape(-1, 2)
    prior = stats.multivariate_normal(cov=covariance).logpdf(grid)
    size, totals = np.exp(-log_sigma), []
    for _, patients in pilot.groupby("hospital"):
        total = prior - logsumexp(prior)
        for patient in patients.itertuples():
            total += stats.bernoulli.logpmf(patient.died, expit(death + grid[:, 0]))
            if not patient.died:
                mean = np.exp(intercept + slope * patient.treatment + grid[:, 1])
                total += stats.nbinom.logpmf(patient.initial_stay, size, size / (size + mean))
        totals.append(logsumexp(total))
    return COUNTS @ totals


def test_quadrature_closes_in_on_the_integral(pilot, joint):
    terms, marginal = joint
    stretches = zip(terms, marginal.coefficients, strict=True)
    coefficients = np.concatenate([each.rows.problem.transform @ POINT[own] for each, own in stretches])
    factor = transform_of(terms) @ marginal.factor(POINT)
    exact = brute_force(pilot, *coefficients, factor @ factor.T)
    errors = [abs(marginal.loss(POINT, gauss_hermite([order] * 2)).value + exact) for order in (1, 4, 16)]
    assert errors[0] < 0.2
    assert errors[1] < errors[0] / 5
    assert errors[2] < 1e-6


def assert_gradient_is_exact(marginal, point, order):
    rule = gauss_hermite([order] * len(marginal.free))
    steps = 1e-5 * np.eye(len(point))
    rises = [
        marginal.loss(point + step, rule).value - marginal.loss(point - step, rule).value for step in steps
    ]
    np.testing.assert_allclose(marginal.loss(point, rule).gradient, np.array(rises) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_gradient_is_that_of_the_approximation_itself(joint, order):
    assert_gradient_is_exact(joint[1], POINT, order)


@pytest.mark.parametrize("order", [1, 2])
def test_the_gradient_with_slopes_and_effects_on_several_parameters(pilot, order):
    part = dj.Part("ZANBI", mu="(1 + treatment | hospital)", p_zero="(1 | hospital)")
    _, marginal = posed(pilot, extension=part)
    assert_gradient_is_exact(marginal, np.array([1.4, -1, -2, 0.4, 0.1, 0.2, -0.3, 0.2, 0.5]), order)


def test_the_working_hessian_is_exact_where_the_variances_vanish(joint):
    marginal, rule = joint[1], gauss_hermite([1, 1])
    point = marginal.point(POINT, np.zeros((2, 2)))
    steps = 1e-4 * np.eye(len(point))
    changes = [
        marginal.loss(point + h, rule).gradient - marginal.loss(point - h, rule).gradient for h in steps
    ]
    working = marginal.working_hessian(point, marginal.loss(point, rule).modes)
    np.testing.assert_allclose(working, np.array(changes) / 2e-4, atol=1e-3)
