import numpy as np
import pytest
from scipy import stats

from dahjax.errors import InputError
from dahjax.trials.design.interim.boundaries import SPENDING, spending_boundaries


@pytest.mark.parametrize(
    ("looks", "spending", "published"),
    [
        (3, "obrien_fleming", [3.710, 2.511, 1.993]),
        (5, "obrien_fleming", [4.877, 3.357, 2.680, 2.290, 2.031]),
        (5, "pocock", [2.438, 2.427, 2.410, 2.397, 2.386]),
        (1, "pocock", [1.960]),
    ],
)
def test_equally_spaced_looks_give_the_known_boundaries(looks, spending, published):
    bounds = spending_boundaries(np.arange(1, looks + 1) / looks, alpha=0.05, spending=spending, sides=2)
    np.testing.assert_allclose(bounds, published, atol=6e-4)


@pytest.mark.parametrize("spending", SPENDING)
@pytest.mark.parametrize(("sides", "alpha"), [(1, 0.025), (2, 0.05), (1, 0.3), (2, 0.4)])
@pytest.mark.parametrize("fractions", [(0.2, 0.7, 1.0), (0.5, 0.99, 1.0), (0.3, 0.6)])
def test_the_joint_normal_distribution_spends_what_was_planned(spending, sides, alpha, fractions):
    fractions = np.array(fractions)
    bounds = spending_boundaries(fractions, alpha=alpha, spending=spending, sides=sides)
    correlation = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    lower = -bounds if sides == 2 else np.full(len(bounds), -np.inf)
    running = stats.multivariate_normal(cov=correlation, seed=0).cdf(bounds, lower_limit=lower)
    planned = sides * SPENDING[spending](fractions, alpha / sides)[-1]
    assert 1 - running == pytest.approx(planned, abs=3e-5)


def test_very_early_looks_leave_the_last_boundary_alone():
    bounds = spending_boundaries([0.001, 0.01, 0.05, 1])
    first_crossings = stats.norm.isf(SPENDING["obrien_fleming"](np.array([0.01, 0.05]), 0.025))
    np.testing.assert_allclose(bounds, [37, *first_crossings, stats.norm.isf(0.025)], atol=1e-5)


@pytest.mark.parametrize(
    ("fractions", "options", "message"),
    [
        ([0.5, 0.5, 1], {}, "rising"),
        ([100, 200], {}, "at most 1"),
        ([0, 1], {}, "fractions"),
        ([np.nan, 1], {}, "fractions"),
        ([], {}, "fractions"),
        (3, {}, "fractions"),
        ("half", {}, "fractions"),
        ([1], {"alpha": 0.5, "sides": 1}, "alpha"),
        ([1], {"sides": 3}, "sides"),
        ([1], {"spending": "obrien"}, "Did you mean 'obrien_fleming'"),
    ],
)
def test_bad_input_is_refused(fractions, options, message):
    with pytest.raises(InputError, match=message):
        spending_boundaries(fractions, **options)
