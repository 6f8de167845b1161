import numpy as np
import pytest
from scipy import stats

import dahjax as dj
from benchmarks.peers import design_peer
from dahjax.trials.design.interim.boundaries import crossing_chance
from tests.monte_carlo import assert_rate
from tests.trials.design.arms import CONTROL, HIGH, LOW, ONE_SIDED, assert_same_mean, pmfs


def test_a_flat_prior_gives_pococks_constant_bound():
    found = dj.interim_summary(CONTROL, LOW, n=600, interim=dj.Bayesian(looks=5), **ONE_SIDED)
    assert found.looks.efficacy_z.tolist() == pytest.approx([2.4132] * 5, abs=1e-4)
    assert found.looks.superiority_probability.tolist() == pytest.approx([0.99209] * 5, abs=1e-5)
    assert_rate(found.type1_error, 0.025)
    assert "0.99209" in str(found)


def test_the_chance_of_crossing_is_scipys():
    fractions, lower, upper = np.array([0.2, 0.7, 1]), np.array([-1.0, -2, -3]), np.array([3, 2.5, 1.5])
    correlation = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    inside = stats.multivariate_normal(cov=correlation, seed=1).cdf(upper, lower_limit=lower)
    assert crossing_chance(fractions, lower, upper) == pytest.approx(1 - inside, abs=5e-5)


@pytest.mark.parametrize("superiority", [None, 0.9])
def test_a_prior_on_the_mean_agrees_with_numpy(superiority):
    rule = dj.Bayesian(prior_mean=0.3, prior_sd=0.5, superiority=superiority, futility=0.6)
    found = dj.interim_summary(CONTROL, LOW, n=900, test="welch", interim=rule, **ONE_SIDED)
    peer = {"evidence": design_peer.posterior_of_means(0.3, 0.5), "trials": 6_000}
    sizes, thresholds = [[150, 300, 450]] * 2, [found.looks.superiority_probability]
    better, last = design_peer.simulate(pmfs(CONTROL, LOW), sizes, thresholds, 0.6, **peer)
    assert_same_mean(found.power, better[0])
    assert_same_mean(found.expected_n, 300 * (last[0] + 1))
    assert_same_mean(
        found.type1_error, design_peer.simulate(pmfs(CONTROL, CONTROL), sizes, thresholds, **peer)[0][0]
    )
    if superiority is None:
        assert_rate(found.type1_error, 0.025)
    else:
        assert thresholds[0].tolist() == pytest.approx([0.9] * 3)
        assert "does not hold its size" in found.warnings[0]


def test_a_prior_on_the_win_odds_weighs_as_its_large_sample_variance_says():
    rule = dj.Bayesian(prior_mean=0.1, prior_sd=0.2, superiority=0.975)
    found = dj.interim_summary(CONTROL, LOW, n=900, interim=rule, **ONE_SIDED)
    # With no effect, the log win odds of n patients has the variance 16 (1 − Σp³) / 3n.
    information = found.looks.n * 3 / (16 * (1 - np.sum(pmfs(CONTROL)[0] ** 3)))
    z = (1.959964 * np.sqrt(information + 25) - 0.1 * 25) / np.sqrt(information)
    assert found.looks.efficacy_z.tolist() == pytest.approx(z.tolist(), rel=1e-4)


def test_a_two_sided_threshold_under_an_optimistic_prior_spends_alpha():
    rule = dj.Bayesian(prior_mean=0.2, prior_sd=0.15)
    found = dj.interim_summary(CONTROL, LOW, n=900, interim=rule)
    assert_rate(found.type1_error, 0.05)
    assert (
        crossing_chance(np.arange(1, 4) / 3, np.full(3, -np.inf), found.looks.efficacy_z.to_numpy()) > 0.045
    )
    assert "false claims of benefit take more than half" in found.warnings[-1]


def test_one_prior_is_not_read_on_the_scales_of_several_tests():
    options = {"n": 900, "interim": dj.Bayesian(prior_sd=0.5), "trials": 1, **ONE_SIDED}
    with pytest.raises(dj.InputError, match="prior is on one test's own scale"):
        dj.compare_tests(CONTROL, LOW, **options)
    assert len(dj.compare_tests(CONTROL, LOW, tests=["mann_whitney"], **options)) == 1


def test_a_prior_for_fewer_days_mirrors_one_for_more():
    def first_bound(alternative, mean):
        rule = dj.Bayesian(prior_mean=mean, prior_sd=0.5, superiority=0.95)
        options = {"test": "welch", "alternative": alternative, "trials": 1}
        return dj.interim_summary(CONTROL, LOW, n=900, interim=rule, **options).looks.efficacy_z[0]

    assert first_bound("less", -0.3) == pytest.approx(first_bound("greater", 0.3))
    assert first_bound("greater", 0.3) < first_bound("greater", -0.3)


def test_small_looks_are_warned_of():
    found = dj.interim_summary(CONTROL, LOW, n=200, interim=dj.Bayesian(), trials=1, **ONE_SIDED)
    assert "large-sample posterior" in found.warnings[-1]


@pytest.mark.parametrize(
    ("rule", "treated", "options", "message"),
    [
        ({"prior_mean": 1}, LOW, {}, "Give prior_sd too"),
        ({"superiority": 0.9, "futility": 0.95}, LOW, {}, "futility is not below"),
        ({"superiority": [0.99, 0.9]}, LOW, {}, "Give 3"),
        ({"superiority": 97.5}, LOW, {}, "superiority is 97.5"),
        ({"prior_sd": 1}, LOW, {"test": "median"}, "the test median"),
        ({"prior_sd": 1}, [LOW, HIGH], {}, "several treatments"),
        ({"prior_mean": 2, "prior_sd": 0.1}, LOW, {}, "certain of the answer"),
        ({"superiority": 0.99}, [LOW, HIGH], {}, "multiplicity='none'"),
    ],
)
def test_bad_input_is_refused(rule, treated, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power(CONTROL, treated, n=300, interim=dj.Bayesian(**rule), **options)
